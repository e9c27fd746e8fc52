"""Counts that vary more than a Poisson's."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.counts import count_cdf, draw_gamma, draw_poisson, log_binomial
from sunjax.outcomes.counts import Counts
from sunjax.outcomes.validation import NOT_NEGATIVE, POSITIVE


class NegativeBinomial(Counts):
    """y is a count with the mean μ = exposure · exp(signal), and the variance μ + μ²/concentration.

    Args:
        concentration: a scalar, (n,) or (n, m). As it grows, y becomes Poisson.
        exposure: the same. It may be 0 where y is.

    Example:
        >>> cases = sunjax.level(0.1).replace(outcome=sunjax.NegativeBinomial(2.0))
        >>> sunjax.ep_smoother(cases, [3, 0, 25]).mean.shape
        (3, 1)
    """

    concentration: Any
    exposure: Any = 1.0
    is_log_concave = True
    _ranges = {"concentration": POSITIVE, "exposure": NOT_NEGATIVE}  # noqa: RUF012

    def log_prob(self, y: Array, signal: Array) -> Array:
        # y counts the successes before failure number `concentration`, at these log odds.
        k, some = self.concentration, self.exposure > 0
        odds = signal + jnp.log(jnp.where(some, self.exposure, 1) / k)
        log_prob = log_binomial(y, k, jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds))
        return jnp.where(some, log_prob - jnp.log1p(y / k), 0)

    def sample(self, key: Array, signal: Array) -> Array:
        (first, second), k, mean = jax.random.split(key), self.concentration, self.mean(signal)
        return draw_poisson(first, mean * draw_gamma(second, k + jnp.zeros_like(mean)) / k)

    def cdf(self, y: Array, signal: Array) -> Array:
        y, k, mean = jnp.broadcast_arrays(jnp.floor(y), self.concentration, self.mean(signal))
        few = lax.betainc(jnp.minimum(k, 5), jnp.maximum(y + 1, 1), k / (k + mean)) * (y >= 0)
        return jnp.where(k < 5, few, count_cdf(y, y + k, mean * (y + k) / (mean + k)))

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return 1 / (1 / (y + 0.5) + 1 / self.concentration)
