"""Positive amounts, which have a gamma law."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.numerics.counts import log_poisson
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.validation import POSITIVE


class Gamma(Likelihood):
    """An outcome for positive amounts, whose spread grows in proportion to their mean.

    y has a gamma law with the mean μ = exp(signal) and the variance μ² / shape. The signal is
    offset + F θ. The model's V is not used. Where results report probabilities, they are the mean
    of y.

    Args:
        shape: the gamma law's shape parameter, which is positive. With 1, y is exponential. For n
            steps of m series, it is a scalar, (n,), (1, m) or (n, m).

    Example:
        >>> amounts = sunjax.level(0.1).replace(outcome=sunjax.Gamma(2.0))
        >>> sunjax.ep_smoother(amounts, [0.5, 2.0, 1.2]).mean.shape
        (3, 1)
    """

    shape: ArrayField
    is_log_concave = True
    _ranges: ClassVar = {"shape": POSITIVE}
    _monotone = True

    def log_prob(self, y: Array, signal: Array) -> Array:
        # The density is the Poisson probability of the count `shape` at the mean shape · y / μ,
        # times shape / y. In that form it keeps its digits when the shape is large.
        log_y = jnp.log(_positive(y))
        as_poisson = log_poisson(self.shape, self.shape, log_y - signal)
        return as_poisson + jnp.log(self.shape) - log_y

    def sample(self, key: Array, signal: Array) -> Array:
        over_mean = jax.random.gamma(key, self.shape, signal.shape, signal.dtype) / self.shape
        y = self.mean(signal) * over_mean
        return jnp.maximum(y, jnp.finfo(signal.dtype).tiny)  # A draw may round to 0.

    def mean(self, signal: Array) -> Array:
        return jnp.exp(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        standard_y = self.shape * jnp.maximum(y, 0) / self.mean(signal)
        shape, standard_y = jnp.broadcast_arrays(self.shape, standard_y)
        return lax.igamma(shape, standard_y)

    def allows(self, y: Numbers) -> Numbers:
        return (y > 0) & (y < np.inf)

    def starting_signal(self, y: Array) -> Array:
        return self._signal_for(_positive(y))

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self.shape  # Fisher's information about the signal.

    def _signal_for(self, mean: Array) -> Array:
        return jnp.log(mean)

    def _rule(self, m: int, series: int) -> str:
        return "positive numbers"


def _positive(y: Array) -> Array:
    """y, with 1 in place of the 0 that stands for a missing value, so that its log is finite."""
    return jnp.where(y > 0, y, 1)
