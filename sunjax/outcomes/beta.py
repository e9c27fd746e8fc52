"""Shares, which have a beta law."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.numerics.counts import log_binomial
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.validation import POSITIVE

_LOWEST_LOGIT = -60  # Its logistic function is still positive in float32, as a shape must be.


class Beta(Likelihood):
    """An outcome for shares, which lie strictly between 0 and 1.

    y has a beta law whose mean μ is the logistic function of the signal, offset + F θ. Its variance
    is μ (1 − μ) / (1 + precision). The model's V is not used. Where results report probabilities,
    they are the mean of y.

    Args:
        precision: the sum of the law's two shapes, which is positive. For n steps of m series, it
            is a scalar, (n,), (1, m) or (n, m).

    Example:
        >>> shares = sunjax.level(0.1).replace(outcome=sunjax.Beta(20.0))
        >>> sunjax.ep_smoother(shares, [0.5, 0.62, 0.4]).mean.shape
        (3, 1)
    """

    precision: ArrayField
    _ranges: ClassVar = {"precision": POSITIVE}
    _monotone = True

    def _shapes(self, signal: Array) -> tuple[Array, Array]:
        """The law's shapes, a = precision · μ and b = precision · (1 − μ)."""
        opposite = -signal  # The logit of 1 − μ.
        a = self.precision * jax.nn.sigmoid(jnp.clip(signal, min=_LOWEST_LOGIT))
        b = self.precision * jax.nn.sigmoid(jnp.clip(opposite, min=_LOWEST_LOGIT))
        return a, b

    def log_prob(self, y: Array, signal: Array) -> Array:
        # The density is the binomial probability of a successes and b failures at the chance y,
        # times precision · μ (1 − μ) / (y (1 − y)). In that form it keeps its digits when a and b
        # are large.
        a, b = self._shapes(signal)
        y = jnp.where(self.allows(y), y, 0.5)  # A missing y arrives as 0.
        log_y = jnp.log(y)
        log_rest = jnp.log1p(-y)
        log_means = jax.nn.log_sigmoid(signal) + jax.nn.log_sigmoid(-signal)  # log μ (1 − μ)
        as_binomial = log_binomial(a, b, log_y, log_rest)
        return as_binomial + jnp.log(self.precision) + log_means - log_y - log_rest

    def sample(self, key: Array, signal: Array) -> Array:
        a, b = self._shapes(signal)
        y = jax.random.beta(key, a, b, dtype=signal.dtype)
        limits = jnp.finfo(signal.dtype)
        return jnp.clip(y, limits.tiny, 1 - limits.epsneg)  # A draw may round to 0 or 1.

    def mean(self, signal: Array) -> Array:
        return jax.nn.sigmoid(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        a, b = self._shapes(signal)
        a, b, y = jnp.broadcast_arrays(a, b, jnp.clip(y, 0, 1))
        return lax.betainc(a, b, y)

    def allows(self, y: Numbers) -> Numbers:
        return (y > 0) & (y < 1)

    def starting_signal(self, y: Array) -> Array:
        # A y very near an end says only that its shape there is small, and not how small. So the
        # start is kept where that shape is about 0.1 or more.
        margin = 0.1 / (1 + self.precision)
        return self._signal_for((y + margin) / (1 + 2 * margin))

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        # The information in a successes and b failures, with a floor for a y near an end.
        a, b = self._shapes(signal)
        return 0.1 + a * b / self.precision

    @property
    def _may_spike(self) -> bool:
        # The `log_prob` above is not concave, but it has no spike. A subclass's may have one.
        keeps_log_prob = type(self).log_prob is Beta.log_prob
        return False if keeps_log_prob else super()._may_spike

    def _signal_for(self, mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)

    def _rule(self, m: int, series: int) -> str:
        return "numbers strictly between 0 and 1"
