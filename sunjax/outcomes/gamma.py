"""Positive amounts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.counts import log_poisson
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.validation import POSITIVE


class Gamma(Likelihood):
    """y is positive, with the mean μ = exp(signal) and the variance μ² / shape.

    Args:
        shape: a scalar, (n,) or (n, m). With 1, y is exponential.

    Example:
        >>> amounts = sunjax.level(0.1).replace(outcome=sunjax.Gamma(2.0))
        >>> sunjax.ep_smoother(amounts, [0.5, 2.0, 1.2]).mean.shape
        (3, 1)
    """

    shape: Any
    is_log_concave = True
    _ranges = {"shape": POSITIVE}  # noqa: RUF012
    _monotone = True

    def log_prob(self, y: Array, signal: Array) -> Array:
        # As a Poisson probability of the count `shape`, it keeps its digits when that is large.
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        return log_poisson(self.shape, self.shape, log_y - signal) + jnp.log(self.shape) - log_y

    def sample(self, key: Array, signal: Array) -> Array:
        share = jax.random.gamma(key, self.shape, signal.shape, signal.dtype) / self.shape
        return jnp.maximum(self.mean(signal) * share, jnp.finfo(signal.dtype).tiny)

    def mean(self, signal: Array) -> Array:
        return jnp.exp(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        x = self.shape * jnp.maximum(y, 0) / self.mean(signal)
        return lax.igamma(*jnp.broadcast_arrays(self.shape, x))

    def allows(self, y: Any) -> Any:
        return (y > 0) & (y < np.inf)

    def starting_signal(self, y: Array) -> Array:
        return self._signal_for(jnp.where(y > 0, y, 1))

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self.shape

    def _signal_for(self, mean: Array) -> Array:
        return jnp.log(mean)

    def _rule(self, m: int, series: int) -> str:
        return "positive numbers"
