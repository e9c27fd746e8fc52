"""The Hessian of the loss by central differences of its gradient, and what it says of a fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.linalg import dot
from sunjax.runtime.compiling import select


class Probe(NamedTuple):
    """A Hessian, measured one gradient at a time. Turn 2i goes up parameter i, 2i + 1 down."""

    hessian: Array
    turn: Array
    width: Array  # Relative to max(|parameter|, 1).

    def offset(self, centre: Array) -> Array:
        """Where the next gradient is wanted, from the centre."""
        here = jnp.arange(len(centre)) == self.turn // 2
        step = jnp.where(self.turn % 2 == 0, self.width, -self.width)
        return jnp.where(here, step * jnp.maximum(jnp.abs(centre), 1), 0)

    def record(self, centre: Array, change: Array) -> "Probe":
        """Take in the change of the gradient over `offset`.

        A step of more than half a standard error, or to an invalid model, is tried again shorter.
        """
        offset, i = self.offset(centre), self.turn // 2
        too_wide = ~(dot(change, offset) < 0.25) & (self.width > 1e-5)
        again = Probe(self.hessian.at[i].set(0), 2 * i, self.width / 5)
        width = jnp.where(self.turn % 2 == 0, self.width, _FIRST_WIDTH)
        onward = Probe(self.hessian.at[i].add(change / offset.sum() / 2), self.turn + 1, width)
        return select(too_wide, again, onward)

    def foretold(self, centre: Array, move: Array, change: Array) -> Array:
        """Whether a move no longer than a probe's changed the gradient as this Hessian says."""
        short = (jnp.abs(move) < _FIRST_WIDTH * jnp.maximum(jnp.abs(centre), 1)).all()
        units = natural_units(self.hessian, 0 * change)
        miss = (change - dot(self.hessian, move)) * units
        return short & (jnp.abs(miss).max() < _AGREEMENT * jnp.abs(change * units).max())


_FIRST_WIDTH = 0.02
_AGREEMENT = 0.03  # In the curvature, and so half that in a standard error.
MAX_TURNS_PER_PARAMETER = 14


def first_probe(centre: Array) -> Probe:
    """Nothing measured yet."""
    hessian = jnp.zeros((len(centre),) * 2, centre.dtype)
    return Probe(hessian, jnp.zeros((), jnp.int32), jnp.array(_FIRST_WIDTH, centre.dtype))


def _is_interior(hessian: Array, gradient: Array) -> Array:
    return jnp.diag(hessian) > 3 * jnp.abs(gradient) + 1e-4


def natural_units(hessian: Array, gradient: Array) -> Array:
    """Each parameter's standard error given the others, or 1 where that is unknown."""
    return 1 / jnp.sqrt(jnp.where(_is_interior(hessian, gradient), jnp.diag(hessian), 1))


def assess(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """The parameters' covariance, and the gain in log likelihood that is predicted to remain.

    A parameter that runs off to a boundary, like the log of a variance that tends to zero, has a
    curvature no larger than its slope. It is held fixed, and its rows of the covariance are NaN.
    """
    interior = _is_interior(hessian, gradient)
    pairs = interior[:, None] & interior
    scale = jnp.sqrt(jnp.where(interior, jnp.diag(hessian), 1))
    unit = jnp.eye(len(scale), dtype=scale.dtype)
    values, vectors = jnp.linalg.eigh(jnp.where(pairs, hessian / scale[:, None] / scale, unit))
    vectors /= scale[:, None]
    along = dot(jnp.where(interior, gradient, 0), vectors)
    gain = (along**2 / jnp.maximum(jnp.abs(values), 1e-3)).sum() / 2
    gain += jnp.where(interior, 0, jnp.abs(gradient)).sum()
    cov = dot(vectors / values, vectors.T)
    return jnp.where(pairs & (values.min() > 1e-5), cov, jnp.nan), gain
