"""Shares."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.counts import log_binomial
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.validation import POSITIVE


class Beta(Likelihood):
    """y lies strictly between 0 and 1. Its mean μ is the logistic function of the signal.

    Args:
        precision: a scalar, (n,) or (n, m). The variance is μ (1 − μ) / (1 + precision).

    Example:
        >>> shares = sunjax.level(0.1).replace(outcome=sunjax.Beta(20.0))
        >>> sunjax.ep_smoother(shares, [0.5, 0.62, 0.4]).mean.shape
        (3, 1)
    """

    precision: Any
    _ranges = {"precision": POSITIVE}  # noqa: RUF012
    _monotone = True

    def _shapes(self, signal: Array) -> list[Array]:
        return [self.precision * jax.nn.sigmoid(jnp.clip(x, -60)) for x in (signal, -signal)]

    def log_prob(self, y: Array, signal: Array) -> Array:
        # As a binomial probability of these two counts, it keeps its digits when they are large.
        (a, b), y = self._shapes(signal), jnp.where(self.allows(y), y, 0.5)
        logs = jnp.log(y), jnp.log1p(-y)
        product = jax.nn.log_sigmoid(signal) + jax.nn.log_sigmoid(-signal)
        return log_binomial(a, b, *logs) + jnp.log(self.precision) + product - logs[0] - logs[1]

    def sample(self, key: Array, signal: Array) -> Array:
        (a, b), limits = self._shapes(signal), jnp.finfo(signal.dtype)
        y = jax.random.beta(key, a, b, dtype=signal.dtype)
        return jnp.clip(y, limits.tiny, 1 - limits.epsneg)

    def mean(self, signal: Array) -> Array:
        return jax.nn.sigmoid(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        return lax.betainc(*jnp.broadcast_arrays(*self._shapes(signal), jnp.clip(y, 0, 1)))

    def allows(self, y: Any) -> Any:
        return (y > 0) & (y < 1)

    def starting_signal(self, y: Array) -> Array:
        # A y very near an end says only that its shape there is small, and not how small.
        least = 0.1 / (1 + self.precision)
        return self._signal_for((y + least) / (1 + 2 * least))

    @property
    def _may_spike(self) -> bool:
        return type(self).log_prob is not Beta.log_prob and not self.is_log_concave

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        a, b = self._shapes(signal)
        return 0.1 + a * b / self.precision

    def _signal_for(self, mean: Array) -> Array:
        return jnp.log(mean) - jnp.log1p(-mean)

    def _rule(self, m: int, series: int) -> str:
        return "numbers strictly between 0 and 1"
