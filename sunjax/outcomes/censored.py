"""A measurement with detection limits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal
from sunjax.numerics.tails import upper_tail
from sunjax.outcomes.base import Observed, Outcome, between
from sunjax.outcomes.continuous import Continuous, at_point
from sunjax.outcomes.intervals import Intervals
from sunjax.runtime.compiling import select


class Censored(Continuous):
    """y is z, clipped. A y at or beyond a limit is censored there.

    A limit is a scalar or has one entry per step, and may be infinite, or NaN where y is missing.
    Its probabilities are those
    of being censored.

    Args:
        lower: a scalar, (n,) or (n, m).
        upper: the same.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Censored(lower=0))
        >>> sunjax.ep_smoother(model, [0.0, 1.7, 0.4]).mean.shape
        (3, 1)
    """

    _leaves, _per_step, _label = ("lower", "upper"), True, "P(censored)"

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower = checks.as_parameter("lower", lower)
        self.upper = checks.as_parameter("upper", upper)
        for name, limit in ("lower", self.lower), ("upper", self.upper):
            checks.check_shape(name, limit, (), ("n",), ("n", "m"))
            if not checks.is_traced(limit) and not limit.ndim:
                checks.check_entries(name, limit, np.isnan(limit), "not be NaN")
        if self.lower.ndim and self.upper.ndim:
            checks.check_shape("upper", self.upper, self.lower.shape)
        if not checks.is_traced(self):
            low, high = np.broadcast_arrays(self.lower, self.upper)
            checks.check_entries("lower", low, low >= high, "be below upper")

    def _suits(self, V: Array) -> Array:
        return ~(self.lower >= self.upper).any()

    def _limits(self) -> tuple[Array, Array]:
        return jnp.maximum(self.lower, -HUGE), jnp.minimum(self.upper, HUGE)

    def _is_censored(self, y: Any) -> Any:
        return (y <= self.lower) | (y >= self.upper)

    def _allows(self, y: Any, m: int) -> Any:
        # An infinite y is a fine way to say "beyond the limit", if there is one.
        finite = ((y > -HUGE) | (self.lower > -HUGE)) & ((y < HUGE) | (self.upper < HUGE))
        return finite & (self.lower < self.upper)  # Neither is NaN.

    def _rule(self, m: int, series: int) -> str:
        return "finite numbers, at steps whose limits are not NaN,"

    def _is_measurement(self, y: Array) -> Array:
        return ~self._is_censored(y)

    def _less(self, reference: np.ndarray) -> "Censored":
        return jax.tree.map(lambda x: x - reference, self._over_time(len(reference)))

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        (lower, upper), censored = self._limits(), self._is_censored(y)
        ends = jnp.where(y <= lower, -HUGE, upper), jnp.where(y <= lower, lower, HUGE)
        point = at_point(jnp.where(censored, 0, y), V)
        point = point._replace(factor=Intervals(point.factor.width))
        return select(censored, between(*ends, two_sided=True), point)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        (lower, upper), sd = self._limits(), jnp.sqrt(diagonal(cov))[:, None]
        distances = mean - lower[:, None], upper[:, None] - mean
        below, above = (upper_tail(jnp.minimum(x, 40 * sd) / sd) for x in distances)
        return below + above

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return jnp.clip(z, self.lower, self.upper)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return Outcome._tally(self, prob, self._is_censored(y))
