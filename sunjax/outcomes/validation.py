"""An outcome's checks of its input. They use NumPy where the values are concrete."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.outcomes.pytree import Pytree


class Range(NamedTuple):
    """The values that a field may have."""

    holds: Callable[[Any], Any]
    words: str


POSITIVE = Range(lambda x: (x > 0) & (x < np.inf), "be positive and finite")
NOT_NEGATIVE = Range(lambda x: (x >= 0) & (x < np.inf), "be finite, from 0 up")


class Validation(Pytree, abc.ABC):
    """Which y and which models an outcome accepts."""

    @property
    def _is_foreign(self) -> bool:
        """Whether a user wrote it."""
        return False

    def _classes(self, m: int) -> int | None:
        """The number of classes, if y is a class."""
        return None

    def _check_model(self, V: Any) -> None:
        """Refuse a model with this noise (…, m, m) if the outcome cannot go with it."""
        for name in self._arrays if self._per_step else ():
            checks.check_shape(name, getattr(self, name), (), ("n",), ("n", V.shape[-1]), ("n", 1))

    def _check_steps(self, n: int | str) -> None:
        """Refuse an array that varies with time, but over other steps than these."""

        def check(x: Any) -> None:
            if n not in ("n", len(x)):
                raise ValueError(
                    f"{type(self).__name__}'s {' or '.join(self._leaves)} has shape {x.shape}, "
                    f"but a first axis counts steps, and there are {n}. For a value for each "
                    "series, give the shape (1, m)."
                )

        self._map_steps(check)

    def _check_axes(self, n: int, m: int) -> None:
        """Warn of a vector that could have a value for each step, or for each series."""
        for name in self._arrays if self._per_step and n == m > 1 else ():
            if getattr(self, name).shape == (n,):
                warn(
                    f"{type(self).__name__}'s {name} has shape ({n},), and there are {n} steps of "
                    f"{m} series. It is read as a value for each step. To settle that, give the "
                    f"shape ({n}, 1) for each step, or (1, {m}) for each series."
                )

    def _suits(self, V: Array) -> Array:
        """Whether one step's parameters and noise are valid, for values that were traced."""
        return jnp.array(True)

    @abc.abstractmethod
    def _allows(self, y: Any, m: int) -> Any:
        """Whether each value of y (n, m) can occur."""

    @abc.abstractmethod
    def _rule(self, m: int, series: int) -> str:
        """What y must hold, in words."""


def is_class(y: Any, classes: Any) -> Any:
    """Whether y is one of 0, …, classes − 1."""
    return (y >= 0) & (y < classes) & (y == checks.numpy_for(y).floor(y))


def check_independent(V: Any, binomial: np.ndarray) -> None:
    """Refuse noise that ties one of these series to any other."""
    if not checks.is_traced(V):
        V = np.asarray(V)
        tied = (V != 0) & binomial[:, None] & ~np.eye(len(binomial), dtype=bool)
        checks.check_entries("V", V, tied, "not correlate a binomial series' noise with another's")
