"""What scores and plots need of an outcome."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array


class Scoring:
    """The part of an `Outcome` that says what its *probabilities* mean.

    The defaults suit an outcome whose y is 0 or 1, and whose probabilities are those of a 1.
    """

    _label: ClassVar[str] = "probability"  # For the axis of a plot.
    _monotone: ClassVar[bool] = False  # Whether the probabilities rise with the signal.
    _has_events: ClassVar[bool] = True  # If not, the "probabilities" are the mean of y.

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        """One step's probability of each class, and how often each happened: both (m, classes)."""
        class_probabilities = jnp.stack([1 - prob, prob], -1)
        happened = jnp.stack([y == 0, y == 1], -1)
        return class_probabilities, happened.astype(prob.dtype)


def tally_classes(prob: Array, y: Array) -> tuple[Array, Array]:
    """`Scoring._tally` for probabilities that already have a last axis of classes."""
    happened = y[..., None] == jnp.arange(prob.shape[-1])
    return prob, happened.astype(prob.dtype)
