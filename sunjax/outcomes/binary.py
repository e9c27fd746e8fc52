"""The sign of z: the paper's dynamic probit."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal
from sunjax.numerics.tails import upper_tail
from sunjax.outcomes.base import Observed, Outcome, between
from sunjax.outcomes.validation import is_class


class Binary(Outcome):
    """y is 1 if z > 0, and 0 otherwise. Its probabilities are those of a 1.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Binary())
        >>> sunjax.ep_smoother(model, [1, 0, 1]).mean.shape
        (3, 1)
    """

    _monotone, _label = True, "P(y = 1)"

    def _classes(self, m: int) -> int | None:
        return 2

    def _allows(self, y: Any, m: int) -> Any:
        return is_class(y, 2)

    def _rule(self, m: int, series: int) -> str:
        return "0, 1"

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        # The map is the paper's sign matrix B = diag(2y − 1).
        zero = jnp.zeros_like(y)
        return between(jnp.where(y == 0, -HUGE, zero), jnp.where(y == 0, zero, HUGE))

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return upper_tail(mean * (-1 / jnp.sqrt(diagonal(cov)))[:, None])

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return (z > 0).astype(z.dtype)
