"""Measurements with outliers, whose noise has Student's t law."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.special import log_gamma_ratio
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.validation import POSITIVE

# The cdf takes no more degrees of freedom than this. The law is then all but normal, and with more,
# df / (df + t²) would be too near 1 to keep the digits of t.
_MOST_DF = 2000


class StudentT(Likelihood):
    """An outcome for measurements with outliers: y is the signal plus `scale` times a t variable.

    The signal is offset + F θ. The model's V is not used. Where results report probabilities, they
    are the signal, which is the centre of y.

    Args:
        df: the degrees of freedom, which are positive. The fewer, the more outliers. For n steps of
            m series, it is a scalar, (n,), (1, m) or (n, m).
        scale: the positive scale of the noise, in the units of y, and in any of those shapes.

    Example:
        >>> model = sunjax.level(0.01).replace(outcome=sunjax.StudentT(3, 0.5))
        >>> print(f"{sunjax.ep_smoother(model, [0.2, -0.1, 40.0, 0.3]).mean[2, 0]:.1f}")
        0.1
    """

    df: ArrayField
    scale: ArrayField
    _ranges: ClassVar = {"df": POSITIVE, "scale": POSITIVE}
    _monotone = True
    _label = "centre of y"

    def log_prob(self, y: Array, signal: Array) -> Array:
        log_constant = log_gamma_ratio(self.df / 2) - jnp.log((2 * np.pi) ** 0.5 * self.scale)
        exponent = (self.df + 1) / 2
        t = (y - signal) / self.scale
        return log_constant - exponent * jnp.log1p(t**2 / self.df)

    def sample(self, key: Array, signal: Array) -> Array:
        return signal + self.scale * jax.random.t(key, self.df, signal.shape, signal.dtype)

    def mean(self, signal: Array) -> Array:
        return signal

    def cdf(self, y: Array, signal: Array) -> Array:
        t = (y - signal) / self.scale
        t, df = jnp.broadcast_arrays(t, jnp.minimum(self.df, _MOST_DF))
        smaller_tail = lax.betainc(df / 2, jnp.full_like(t, 0.5), df / (df + t * t)) / 2
        return jnp.where(t < 0, smaller_tail, 1 - smaller_tail)

    def starting_signal(self, y: Array) -> Array:
        return y

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return (self.df + 1) / (self.df + 3) / self.scale**2  # Fisher's information.

    def _signal_for(self, mean: Array) -> Array:
        return mean

    # y is on the scale of the signal, but a user's subclass may have changed that.

    def _measured(self, m: int) -> np.ndarray:
        return np.full(m, not self._is_foreign)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        return super()._typical_z(y) if self._is_foreign else y
