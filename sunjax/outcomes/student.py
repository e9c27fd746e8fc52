"""Measurements with outliers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.special import log_gamma_ratio
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.validation import POSITIVE


class StudentT(Likelihood):
    """y is the signal plus `scale` times a t variable. Its probabilities are the signal.

    Args:
        df: the degrees of freedom: a scalar, (n,) or (n, m). The fewer, the more outliers.
        scale: the same, in the units of y.

    Example:
        >>> model = sunjax.level(0.01).replace(outcome=sunjax.StudentT(3, 0.5))
        >>> print(f"{sunjax.ep_smoother(model, [0.2, -0.1, 40.0, 0.3]).mean[2, 0]:.1f}")
        0.1
    """

    df: Any
    scale: Any
    _ranges = {"df": POSITIVE, "scale": POSITIVE}  # noqa: RUF012
    _monotone, _label = True, "centre of y"

    def log_prob(self, y: Array, signal: Array) -> Array:
        constant = log_gamma_ratio(self.df / 2) - jnp.log((2 * np.pi) ** 0.5 * self.scale)
        return constant - (self.df + 1) / 2 * jnp.log1p(((y - signal) / self.scale) ** 2 / self.df)

    def sample(self, key: Array, signal: Array) -> Array:
        return signal + self.scale * jax.random.t(key, self.df, signal.shape, signal.dtype)

    def mean(self, signal: Array) -> Array:
        return signal

    def cdf(self, y: Array, signal: Array) -> Array:
        t, df = jnp.broadcast_arrays((y - signal) / self.scale, jnp.minimum(self.df, 2000))
        tail = lax.betainc(df / 2, jnp.full_like(t, 0.5), df / (df + t * t)) / 2
        return jnp.where(t < 0, tail, 1 - tail)

    def starting_signal(self, y: Array) -> Array:
        return y

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return (self.df + 1) / (self.df + 3) / self.scale**2

    def _signal_for(self, mean: Array) -> Array:
        return mean

    def _measured(self, m: int) -> np.ndarray:
        return np.full(m, not self._is_foreign)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        return np.where(self._is_foreign, np.nan, y)
