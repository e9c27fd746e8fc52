"""Counts that vary more than a Poisson's."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.counts import count_cdf, draw_gamma, draw_poisson, log_negative_binomial
from sunjax.outcomes.counts import Counts
from sunjax.outcomes.likelihood import array_field
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.validation import NOT_NEGATIVE, POSITIVE

# Under this concentration the cdf is the incomplete beta function, which is exact, but slow for
# large arguments. From there up it is the normal approximation of `count_cdf`.
_SMALL_CONCENTRATION = 5


class NegativeBinomial(Counts):
    """An outcome for counts that vary more than a Poisson's.

    y has a negative binomial law with the mean μ = exposure · exp(signal), and the variance
    μ + μ² / concentration. The signal is offset + F θ. The model's V is not used. Where results
    report probabilities, they are the mean count.

    Args:
        concentration: a positive number. As it grows, y becomes Poisson. For n steps of m series,
            it is a scalar, (n,), (1, m) or (n, m).
        exposure: a known factor of the mean, such as the population at risk, in any of those
            shapes. It may be 0 where y is 0.

    Example:
        >>> cases = sunjax.level(0.1).replace(outcome=sunjax.NegativeBinomial(2.0))
        >>> sunjax.ep_smoother(cases, [3, 0, 25]).mean.shape
        (3, 1)
    """

    concentration: ArrayField
    exposure: ArrayField = array_field(default=1.0)
    is_log_concave = True
    _ranges: ClassVar = {"concentration": POSITIVE, "exposure": NOT_NEGATIVE}

    def log_prob(self, y: Array, signal: Array) -> Array:
        is_exposed = self.exposure > 0
        log_mean = signal + jnp.log(jnp.where(is_exposed, self.exposure, 1))
        return jnp.where(is_exposed, log_negative_binomial(y, self.concentration, log_mean), 0)

    def sample(self, key: Array, signal: Array) -> Array:
        # A Poisson count, whose mean is multiplied by a gamma variable of mean 1.
        poisson_key, gamma_key = jax.random.split(key)
        k = self.concentration
        mean = self.mean(signal)
        gamma = draw_gamma(gamma_key, k + jnp.zeros_like(mean))
        return draw_poisson(poisson_key, mean * gamma / k)

    def cdf(self, y: Array, signal: Array) -> Array:
        # The count is at most y if the first y + k trials have at most y successes.
        y, k, mean = jnp.broadcast_arrays(jnp.floor(y), self.concentration, self.mean(signal))
        small_k = jnp.minimum(k, _SMALL_CONCENTRATION)
        exact = lax.betainc(small_k, jnp.maximum(y + 1, 1), k / (k + mean))
        exact = jnp.where(y >= 0, exact, 0)
        approximate = count_cdf(y, y + k, mean * (y + k) / (mean + k))
        return jnp.where(k < _SMALL_CONCENTRATION, exact, approximate)

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        # The log of a count has about the variance 1 / μ + 1 / concentration.
        return 1 / (1 / (y + 0.5) + 1 / self.concentration)
