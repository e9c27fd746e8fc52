"""A singular normal in a box: some coordinates are *free*, and the *dependent* ones follow.

The free coordinates are drawn in their part of the box, and a draw counts only if the dependent
ones then lie in theirs. The least likely intervals become the free ones, so few draws are lost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, dot, identity, psd_root
from sunjax.runtime.compiling import select
from sunjax.runtime.failures import FLOAT64, Cause, Failures
from sunjax.truncated.ordering import greedy_order
from sunjax.truncated.tilting import Box

# A conditional variance below this many roundings of the variance counts as zero. With fewer,
# rounding would pass for variance. With more, a real variance would be dropped.
_ROUNDINGS = 64
# A Cholesky factor without pivots is rough, so it proves a covariance regular only if every
# conditional variance is this many times that limit.
_CLEARLY_REGULAR = 100
# An answer hinges on rounding if the slack changes the mass in the box by more than this factor.
_TOLERABLE_RATIO = 1.02


class Dependence(NamedTuple):
    """How the dependent coordinates follow from the free ones: z = from_free @ z."""

    free: Array  # (d,)
    from_free: Array  # (d, d) It reads only the free coordinates.
    slack: Array  # (d,) The sd of the noise that rounding may have hidden in each dependent one.

    def regular_problem(self, cov: Array, box: Box) -> tuple[Array, Box]:
        """A covariance and a box in which the dependent coordinates are unbounded noise."""
        cov = jnp.where(self.free[:, None] & self.free, cov, identity(cov))
        minus_huge, huge = jnp.array([-HUGE, HUGE], cov.dtype)
        unbounded = Box(lower=minus_huge, upper=huge, width=huge)
        return cov, select(self.free, box, unbounded)

    def complete(self, z: Array) -> Array:
        """All coordinates (d, R), from draws (d, R) of the regular problem."""
        return lax.cond(self.free.all(), lambda: z, lambda: dot(self.from_free, z))

    def inside(self, z: Array, box: Box, leeway: float = 0.0) -> Array:
        """For draws (d, R) of the regular problem, whether the dependent coordinates obey the box.

        The box is first widened by `leeway` times the slack, or narrowed if that is negative.
        """
        points = self.complete(z).T
        margin = leeway * self.slack
        within = (points >= box.lower - margin) & (points <= box.upper + margin)
        return (self.free | within).all(1)


def find_dependence(cov: Array, box: Box, two_sided: bool) -> Dependence:
    """Which coordinates of N(0, cov) follow from the others, and how. It has no derivatives."""
    cov, box = lax.stop_gradient((cov, box))
    least_variance = _ROUNDINGS * jnp.finfo(cov.dtype).eps * diagonal(cov)

    def by_pivoting() -> Dependence:
        order, L = greedy_order(psd_root(cov), box, two_sided, least_variance)
        free = diagonal(L) > 0
        original = jnp.argsort(order)
        # z = L x, and the free rows of L give x from the free z. The identity fills the others.
        invertible = jnp.where(free[:, None], L, identity(L))
        from_free = solve_triangular(invertible, L.T, trans="T", lower=True).T
        from_free = jnp.where(free[:, None], identity(L), from_free)
        return Dependence(
            free=free[original],
            from_free=from_free[original][:, original],
            slack=jnp.sqrt(least_variance),
        )

    conditional_variance = diagonal(jnp.linalg.cholesky(cov)) ** 2
    is_regular = (conditional_variance > _CLEARLY_REGULAR * least_variance).all()
    all_free = Dependence(
        free=jnp.ones(len(cov), bool), from_free=identity(cov), slack=jnp.sqrt(least_variance)
    )
    return lax.cond(is_regular, lambda: all_free, by_pivoting)


def hinges_on_rounding(narrower_mass: Array, wider_mass: Array | int) -> Failures:
    """The failure if two boxes that differ only by the slack hold clearly different masses."""
    message = (
        "The covariance is singular in this precision, and then the box is empty or nearly so. "
        f"If it is not singular, {FLOAT64}."
    )
    agree = (narrower_mass > 0) & (wider_mass <= _TOLERABLE_RATIO * narrower_mass)
    return {(Cause.ROUNDING, message): ~agree}
