"""A measurement with detection limits. It is a point between them, and a half-line beyond."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal
from sunjax.outcomes.base import Observed, Outcome, between, tail_beyond
from sunjax.outcomes.continuous import Continuous, at_point
from sunjax.outcomes.intervals import Intervals, Points
from sunjax.outcomes.pytree import ArrayField
from sunjax.runtime.compiling import select


class Censored(Continuous):
    """An outcome for measurements that are seen only between two limits: the tobit model.

    The latent z is the signal, offset + F θ, plus normal noise with the covariance V, and y is z
    clipped to the limits. A y at or beyond a limit says only that z is beyond that limit. Results
    report the probability of being censored, at either end.

    Args:
        lower: the lower limit, which may be −∞. For n steps of m series, it is a scalar, (n,),
            (1, m) or (n, m). An entry may be NaN where y is missing.
        upper: the upper limit, likewise. If neither limit is a scalar, they have the same shape.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Censored(lower=0))
        >>> sunjax.ep_smoother(model, [0.0, 1.7, 0.4]).mean.shape
        (3, 1)
    """

    lower: ArrayField
    upper: ArrayField
    _leaves = ("lower", "upper")
    _per_step = True
    _label = "P(censored)"

    def __init__(self, lower: NumbersLike = -np.inf, upper: NumbersLike = np.inf) -> None:
        self.lower = checks.as_parameter("lower", lower)
        self.upper = checks.as_parameter("upper", upper)
        _check_limit("lower", self.lower)
        _check_limit("upper", self.upper)
        if self.lower.ndim > 0 and self.upper.ndim > 0:
            checks.check_shape("upper", self.upper, self.lower.shape)
        if not checks.is_traced(self):
            low, high = np.broadcast_arrays(self.lower, self.upper)
            checks.check_entries("lower", low, low >= high, "be below upper")

    def _suits(self, V: Array) -> Array:
        return ~(self.lower >= self.upper).any()  # In this form, a NaN passes.

    def _finite_limits(self) -> tuple[Array, Array]:
        """The lower and the upper limit, with ±HUGE in place of infinity."""
        return jnp.maximum(self.lower, -HUGE), jnp.minimum(self.upper, HUGE)

    def _is_censored(self, y: Array) -> Array:
        return (y <= self.lower) | (y >= self.upper)

    def _allows(self, y: Numbers, m: int) -> Numbers:
        # An infinite y is a fine way to say "beyond the limit", if there is one.
        is_bounded_below = (y > -HUGE) | (self.lower > -HUGE)
        is_bounded_above = (y < HUGE) | (self.upper < HUGE)
        is_bounded = is_bounded_below & is_bounded_above
        are_limits_known = self.lower < self.upper  # It is False if either is NaN.
        return is_bounded & are_limits_known

    def _rule(self, m: int, series: int) -> str:
        return "finite numbers, at steps whose limits are not NaN,"

    def _is_measurement(self, y: Array) -> Array:
        return ~self._is_censored(y)

    def _less(self, reference: np.ndarray) -> Self:
        return jax.tree.map(lambda limit: limit - reference, self._over_time(len(reference)))

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        lower, upper = self._finite_limits()
        is_censored = self._is_censored(y)
        # A censored z lies below the lower limit, or else above the upper one.
        start = jnp.where(y <= lower, -HUGE, upper)
        end = jnp.where(y <= lower, lower, HUGE)

        point = at_point(jnp.where(is_censored, 0, y), V)
        assert isinstance(point.factor, Points)
        # Beside half-lines, the points must be a factor of the same class.
        narrow_interval = point._replace(factor=Intervals(point.factor.width))
        half_line = between(start, end, two_sided=True)
        return select(is_censored, half_line, narrow_interval)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        lower, upper = self._finite_limits()
        sd = jnp.sqrt(diagonal(cov))[:, None]
        to_lower = mean - lower[:, None]
        to_upper = upper[:, None] - mean
        return tail_beyond(to_lower, sd) + tail_beyond(to_upper, sd)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return jnp.clip(z, self.lower, self.upper)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        # Unlike its parent, this outcome has an event to score: that y is censored.
        return Outcome._tally(self, prob, self._is_censored(y))


def _check_limit(name: str, limit: Array) -> None:
    """Refuse a limit of a wrong shape, or one that is NaN for all steps at once."""
    checks.check_shape(name, limit, (), ("n",), ("n", "m"))
    if limit.ndim == 0 and not checks.is_traced(limit):
        is_nan = np.isnan(np.asarray(limit))
        checks.check_entries(name, limit, is_nan, "not be NaN")
