"""The sign of z: the paper's dynamic probit."""

import jax.numpy as jnp
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal
from sunjax.numerics.tails import upper_tail
from sunjax.outcomes.base import Observed, Outcome, between
from sunjax.outcomes.validation import is_class


class Binary(Outcome):
    """The probit outcome, which is a model's default: y is 1 if z > 0, and 0 otherwise.

    The latent z is the signal, offset + F θ, plus normal noise with the covariance V. So for one
    series, P(y = 1) = Φ(signal / √V). Results report the probability of a 1.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Binary())
        >>> sunjax.ep_smoother(model, [1, 0, 1]).mean.shape
        (3, 1)
    """

    _monotone = True
    _label = "P(y = 1)"

    def _classes(self, m: int) -> int | None:
        return 2

    def _allows(self, y: Numbers, m: int) -> Numbers:
        return is_class(y, 2)

    def _rule(self, m: int, series: int) -> str:
        return "0, 1"

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        zero = jnp.zeros_like(y)
        lower = jnp.where(y == 0, -HUGE, zero)
        upper = jnp.where(y == 0, zero, HUGE)
        return between(lower, upper)  # Its map is the paper's sign matrix B = diag(2y − 1).

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        minus_inverse_sd = -1 / jnp.sqrt(diagonal(cov))
        return upper_tail(mean * minus_inverse_sd[:, None])

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return (z > 0).astype(z.dtype)
