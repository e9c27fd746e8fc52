"""A measurement: z itself."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sunjax.models.outcomes.base import Constraints, Outcome
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, identity


def at_point(y: Array, V: Array) -> Constraints:
    """z = y, as an interval so narrow that only rounding could tell.

    Its probability is its width times the density, up to the square of the width.
    """
    share = 2.0**-16 if y.dtype == jnp.float32 else 2.0**-40
    width, same = share * jnp.sqrt(diagonal(lax.stop_gradient(V))), identity(V)
    return Constraints(same, same, y - width / 2, width, -jnp.log(width), jnp.ones(len(y), bool))


class Continuous(Outcome):
    """y is z, so the model is linear and Gaussian. Its probabilities are 0."""

    @property
    def _two_sided(self) -> bool:
        return True

    def _allows(self, y: Any, m: int) -> Any:
        return abs(y) < HUGE

    def _rule(self, m: int, series: int) -> str:
        return "finite numbers"

    def _constraints(self, y: Array, V: Array, trial: Array) -> Constraints:
        return at_point(y, V)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return jnp.zeros_like(mean)

    def _observe(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return z

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        both, counts = super()._tally(prob, y)
        return both, 0 * counts  # There is no event to score.
