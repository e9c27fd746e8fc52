"""Counts."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.counts import count_cdf, draw_poisson, log_poisson
from sunjax.outcomes.counts import Counts


class Poisson(Counts):
    """y is a count with the mean exposure · exp(signal).

    Args:
        exposure: a scalar, (n,) or (n, m), such as the population at risk. It may be 0 where y is.

    Example:
        >>> cases = sunjax.level(0.1).replace(outcome=sunjax.Poisson(exposure=[90, 110, 100]))
        >>> sunjax.ep_smoother(cases, [3, 0, 5]).mean.shape
        (3, 1)
    """

    exposure: Any = 1.0
    is_log_concave = True

    def log_prob(self, y: Array, signal: Array) -> Array:
        return log_poisson(y, self.exposure, signal)

    def sample(self, key: Array, signal: Array) -> Array:
        return draw_poisson(key, self.mean(signal))

    def cdf(self, y: Array, signal: Array) -> Array:
        return count_cdf(y, jnp.inf, self.mean(signal))

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return y + 0.5
