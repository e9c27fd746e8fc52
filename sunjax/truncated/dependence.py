"""A singular normal in a box: some coordinates are free, and the others follow from them.

The free coordinates are drawn in their part of the box, and a draw counts only if the others then
lie in theirs. The least likely intervals become the free ones, so that few draws are lost.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, dot, identity, psd_root
from sunjax.runtime.compiling import select
from sunjax.runtime.failures import FLOAT64, Cause, Failures
from sunjax.truncated.tilting import Box, greedy_order

# A conditional variance below this many roundings of the variance counts as zero.
_ROUNDINGS = 64


class Dependence(NamedTuple):
    """z = mix @ z, where `mix` reads only the free coordinates."""

    free: Array  # (d,)
    mix: Array  # (d, d)
    slack: Array  # (d,) The noise that rounding may have hidden in each of the others.

    def reduce(self, cov: Array, box: Box) -> tuple[Array, Box]:
        """A regular problem, in which the other coordinates are independent and unbounded."""
        cov = jnp.where(self.free[:, None] & self.free, cov, identity(cov))
        return cov, select(self.free, box, Box(*jnp.array([-HUGE, HUGE, HUGE], cov.dtype)))

    def complete(self, z: Array) -> Array:
        """All coordinates (d, R), from draws of the regular problem."""
        return lax.cond(self.free.all(), lambda: z, lambda: dot(self.mix, z))

    def inside(self, z: Array, box: Box, leeway: float = 0.0) -> Array:
        """Whether each draw's other coordinates lie in the box, widened by this many slacks."""
        z, margin = self.complete(z).T, leeway * self.slack
        return (self.free | ((z >= box.lower - margin) & (z <= box.upper + margin))).all(1)


def find_dependence(cov: Array, box: Box, two_sided: bool) -> Dependence:
    """Which coordinates of N(0, cov) follow from the others."""
    cov, box = lax.stop_gradient((cov, box))
    least = _ROUNDINGS * jnp.finfo(cov.dtype).eps * diagonal(cov)

    def singular() -> Dependence:
        order, L = greedy_order(psd_root(cov), box, two_sided, least)
        free, back = diagonal(L) > 0, jnp.argsort(order)
        own = jnp.where(free[:, None], L, identity(L))
        mix = solve_triangular(own, L.T, trans="T", lower=True).T
        mix = jnp.where(free[:, None], identity(L), mix)
        return Dependence(free[back], mix[back][:, back], jnp.sqrt(least))

    # Without pivots the factor is rough, so this only rules out the clearly regular.
    regular = (diagonal(jnp.linalg.cholesky(cov)) ** 2 > 100 * least).all()
    all_free = Dependence(jnp.ones(len(cov), bool), identity(cov), jnp.sqrt(least))
    return lax.cond(regular, lambda: all_free, singular)


def hinges_on_rounding(strict: Array, loose: Array | int) -> Failures:
    """The failure if the slack changes the mass that is inside."""
    message = (
        "The covariance is singular in this precision, and then the box is empty or nearly so. "
        f"If it is not singular, {FLOAT64}."
    )
    return {(Cause.ROUNDING, message): ~((strict > 0) & (loose <= 1.02 * strict))}
