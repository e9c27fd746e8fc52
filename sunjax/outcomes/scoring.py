"""What scores and plots need of an outcome."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array


class Scoring:
    """The defaults are those of one event, whose probability the outcome gives."""

    _label: ClassVar[str] = "probability"
    _monotone: ClassVar[bool] = False  # Whether the probabilities rise with the signal.
    _has_events: ClassVar[bool] = True  # If not, its probabilities are the mean of y.

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        """One step's probabilities of all classes, and how often each happened: (m, classes)."""
        return jnp.stack([1 - prob, prob], -1), jnp.stack([y == 0, y == 1], -1).astype(prob.dtype)


def tally_classes(prob: Array, y: Any) -> tuple[Array, Array]:
    """`_tally` for probabilities that have an axis of classes."""
    return prob, (y[..., None] == jnp.arange(prob.shape[-1])).astype(prob.dtype)
