"""Counts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.numerics.special import log_poisson_peak
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.validation import is_class


class Poisson(Likelihood):
    """y is a count with the mean exposure · exp(signal).

    Args:
        exposure: a scalar, (n,) or (n, m), such as the population at risk. It may be 0 where y is.

    Example:
        >>> cases = sunjax.level(0.1).replace(outcome=sunjax.Poisson(exposure=[90, 110, 100]))
        >>> sunjax.ep_smoother(cases, [3, 0, 5]).mean.shape
        (3, 1)
    """

    exposure: Any = 1.0

    def mean(self, signal: Array) -> Array:
        return self.exposure * jnp.exp(signal)

    def log_prob(self, y: Array, signal: Array) -> Array:
        # Relative to a mean of y. For a large count, y · signal − mean would have no digits left.
        some = y > 0
        excess = signal + jnp.log(jnp.where(some, self.exposure, 1) / jnp.maximum(y, 1))
        relative = y * (excess - jnp.expm1(excess)) + log_poisson_peak(y)
        return jnp.where(some, relative, -self.mean(signal))

    def sample(self, key: Array, signal: Array) -> Array:
        return jax.random.poisson(key, self.mean(signal))

    def allows(self, y: Any) -> Any:
        return is_class(y, jnp.inf) & ((self.exposure > 0) | ((self.exposure == 0) & (y == 0)))

    def starting_signal(self, y: Array) -> Array:
        return jnp.log((y + 0.5) / jnp.where(self.exposure > 0, self.exposure, 1))
