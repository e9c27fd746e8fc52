"""Counts with a Poisson law."""

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.counts import count_cdf, draw_poisson, log_poisson
from sunjax.outcomes.counts import Counts
from sunjax.outcomes.likelihood import array_field
from sunjax.outcomes.pytree import ArrayField


class Poisson(Counts):
    """An outcome for counts, which have a Poisson law with the mean exposure · exp(signal).

    The signal is offset + F θ. The model's V is not used. Where results report probabilities, they
    are the mean count.

    Args:
        exposure: a known factor of the mean, such as the population at risk. For n steps of m
            series, it is a scalar, (n,), (1, m) or (n, m). It may be 0 where y is 0.

    Example:
        >>> cases = sunjax.level(0.1).replace(outcome=sunjax.Poisson(exposure=[90, 110, 100]))
        >>> sunjax.ep_smoother(cases, [3, 0, 5]).mean.shape
        (3, 1)
    """

    exposure: ArrayField = array_field(default=1.0)
    is_log_concave = True

    def log_prob(self, y: Array, signal: Array) -> Array:
        return log_poisson(y, self.exposure, signal)

    def sample(self, key: Array, signal: Array) -> Array:
        return draw_poisson(key, self.mean(signal))

    def cdf(self, y: Array, signal: Array) -> Array:
        return count_cdf(y, jnp.inf, self.mean(signal))  # A binomial of infinitely many trials.

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return y + 0.5  # The curvature of `log_prob` is the mean, which is this at the start.
