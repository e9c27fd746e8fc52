"""A measurement with detection limits."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.models.outcomes.base import Constraints, Outcome, between
from sunjax.models.outcomes.continuous import Continuous, at_point
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal
from sunjax.numerics.tails import upper_tail
from sunjax.runtime import checks
from sunjax.runtime.compiling import select


class Censored(Continuous):
    """y is z, clipped. A y at or beyond a limit is censored there.

    A limit is a scalar or has one entry per step, and may be infinite. Its probabilities are those
    of being censored.
    """

    _leaves, _per_step, _label = ("lower", "upper"), True, "P(censored)"

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower = checks.as_parameter("lower", lower)
        self.upper = checks.as_parameter("upper", upper)
        for name, limit in ("lower", self.lower), ("upper", self.upper):
            checks.check_shape(name, limit, (), ("n",), ("n", "m"))
            if not checks.is_traced(limit):
                checks.check_entries(name, limit, np.isnan(limit), "not be NaN")
        if self.lower.ndim and self.upper.ndim:
            checks.check_shape("upper", self.upper, self.lower.shape)
        if not checks.is_traced(self):
            low, high = np.broadcast_arrays(self.lower, self.upper)
            checks.check_entries("lower", low, low >= high, "be below upper")

    def _suits(self, V: Array) -> Array:
        return (self.lower < self.upper).all()

    def _limits(self) -> tuple[Array, Array]:
        return jnp.maximum(self.lower, -HUGE), jnp.minimum(self.upper, HUGE)

    def _is_censored(self, y: Any) -> Any:
        return (y <= self.lower) | (y >= self.upper)

    def _allows(self, y: Any, m: int) -> Any:
        # An infinite y is a fine way to say "beyond the limit", if there is one.
        return ((y > -HUGE) | (self.lower > -HUGE)) & ((y < HUGE) | (self.upper < HUGE))

    def _constraints(self, y: Array, V: Array, trial: Array) -> Constraints:
        (lower, upper), censored = self._limits(), self._is_censored(y)
        beyond = between(jnp.where(y <= lower, -HUGE, upper), jnp.where(y <= lower, lower, HUGE))
        return select(censored, beyond, at_point(jnp.where(censored, 0, y), V))

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        (lower, upper), sd = self._limits(), jnp.sqrt(diagonal(cov))[:, None]
        distances = mean - lower[:, None], upper[:, None] - mean
        below, above = (upper_tail(jnp.minimum(x, 40 * sd) / sd) for x in distances)
        return below + above

    def _observe(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return jnp.clip(z, self.lower, self.upper)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return Outcome._tally(self, prob, self._is_censored(y))
