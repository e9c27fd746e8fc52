"""One trajectory of Hamiltonian Monte Carlo, as one program.

For a position e and a momentum p, the energy is split in two:

    |p|² / 2 − log density(e)  =  (|p|² + |e|²) / 2  −  (log density(e) + |e|² / 2).

The first part is a standard normal's, whose trajectories are circles, so it is followed exactly by
a rotation of (e, p). The second is small, since the density is nearly standard normal, and its
force acts in kicks. A step is half a kick, a rotation, and half a kick (Shahbaba, Lan, Johnson and
Neal, 2014). Steps can then stay long in many dimensions, and their size is an angle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Sites
from sunjax.learning.chains.density import Density, Point, Position
from sunjax.learning.chains.hierarchy import UnitModel
from sunjax.runtime.compiling import compiled, repeated, select


class _IntegratorState(NamedTuple):
    """A place on a trajectory."""

    point: Point
    momentum: Position
    earlier_sites: tuple[Sites, ...]  # EP's, at the point before.
    steps_taken: Array

    def energy(self) -> Array:
        squares = jnp.stack([jnp.sum(part**2) for part in self.momentum])
        return squares.sum() / 2 - self.point.log_density


@compiled("model", size=repeated)
def trajectory(
    model: UnitModel,
    density: Density,
    start: Point,
    momentum: Position,
    step_size: Array,
    num_steps: Array,
) -> tuple[Point, Array]:
    """The point at the end of a trajectory, and the log of Metropolis' ratio for it.

    It ends early where the density is zero or NaN. One step of size zero finds the density at the
    start's position, so that needs no program of its own.
    """

    def one_step(state: _IntegratorState) -> _IntegratorState:
        position = state.point.position
        momentum = _half_kicked(state.momentum, state.point, step_size)
        sites = tuple(map(_extrapolated, state.earlier_sites, state.point.sites))
        # The first step has nothing to extrapolate from, and the last one decides on acceptance.
        is_strict = (state.steps_taken == 0) | (state.steps_taken == num_steps - 1)
        point = density.at(model, _rotated(position, momentum, step_size), sites, is_strict)
        momentum = _rotated(momentum, position, -step_size)
        return _IntegratorState(
            point=point,
            momentum=_half_kicked(momentum, point, step_size),
            earlier_sites=state.point.sites,
            steps_taken=state.steps_taken + 1,
        )

    def is_unfinished(state: _IntegratorState) -> Array:
        return (state.steps_taken < num_steps) & jnp.isfinite(state.point.log_density)

    first = _IntegratorState(
        point=start,
        momentum=momentum,
        earlier_sites=start.sites,
        steps_taken=jnp.zeros_like(num_steps),
    )
    with jax.default_matmul_precision("highest"):
        last = lax.while_loop(is_unfinished, one_step, first)
    return last.point, first.energy() - last.energy()


def _half_kicked(momentum: Position, point: Point, step_size: Array) -> Position:
    """The momentum after half a step of the force that a standard normal does not explain."""

    def kicked(p: Array, gradient: Array, e: Array) -> Array:
        return p + step_size / 2 * (gradient + e)

    return jax.tree.map(kicked, momentum, point.gradient, point.position)


def _rotated(vector: Position, toward: Position, angle: Array) -> Position:
    """cos(angle) vector + sin(angle) toward."""
    return jax.tree.map(lambda a, b: jnp.cos(angle) * a + jnp.sin(angle) * b, vector, toward)


def _extrapolated(earlier: Sites, latest: Sites) -> Sites:
    """A guess at the next point's sites, since sites that lagged behind would act as friction.

    It is a straight line in their precisions and slopes. A site that would lose half of its
    precision stays as it is.
    """
    precision = 2 * latest.precision - earlier.precision
    slope = 2 * latest.slope - earlier.slope
    ahead = Sites(precision=precision, location=slope / precision)
    return select(precision > latest.precision / 2, ahead, latest)
