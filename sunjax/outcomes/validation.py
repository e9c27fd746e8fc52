"""An outcome's checks of its input. They use NumPy where the values are concrete."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn
from sunjax.numerics.linalg import identity
from sunjax.outcomes.pytree import Pytree


class Range(NamedTuple):
    """The values that a field may have."""

    holds: Callable[[Numbers], Numbers]  # Whether each entry is in the range.
    words: str  # They complete the error "The field must …".


POSITIVE = Range(holds=lambda x: (x > 0) & (x < np.inf), words="be positive and finite")
NOT_NEGATIVE = Range(holds=lambda x: (x >= 0) & (x < np.inf), words="be finite, from 0 up")


class Validation(Pytree, abc.ABC):
    """The part of an `Outcome` that says which y and which models it accepts."""

    @property
    def _is_foreign(self) -> bool:
        """Whether a user wrote the class, so that its methods have to be tried before use."""
        return False

    def _classes(self, m: int) -> int | None:
        """The number of classes in a model with m series, or None if y is not a class."""
        return None

    def _check_model(self, V: Numbers) -> None:
        """Refuse a model with the noise V (…, m, m) if the outcome cannot go with it."""
        if not self._per_step:
            return
        m = V.shape[-1]
        for name in self._arrays:
            checks.check_shape(name, getattr(self, name), (), ("n",), ("n", m), ("n", 1))

    def _check_steps(self, n: int | str) -> None:
        """Refuse an array that varies over other than n steps. The string "n" allows any number."""

        def check(field: Array) -> None:
            if n not in ("n", len(field)):
                raise ValueError(
                    f"{type(self).__name__}'s {' or '.join(self._leaves)} has shape {field.shape}, "
                    f"but a first axis counts steps, and there are {n}. For a value for each "
                    "series, give the shape (1, m), or a scalar if there is one series."
                )

        self._map_steps(check)

    def _check_axes(self, n: int, m: int) -> None:
        """Warn of a vector that could have a value for each step, or for each series."""
        is_ambiguous = self._per_step and n == m and m > 1
        if not is_ambiguous:
            return
        for name in self._arrays:
            if getattr(self, name).shape == (n,):
                warn(
                    f"{type(self).__name__}'s {name} has shape ({n},), and there are {n} steps of "
                    f"{m} series. It is read as a value for each step. To settle that, give the "
                    f"shape ({n}, 1) for each step, or (1, {m}) for each series."
                )

    def _suits(self, V: Array) -> Array:
        """Whether one step's parameters and its noise V (m, m) are valid.

        This runs inside the program, for values that were traced and so escaped the other checks.
        """
        return jnp.array(True)

    @abc.abstractmethod
    def _allows(self, y: Numbers, m: int) -> Numbers:
        """Whether each value of y (n, m) can occur, for an outcome that is `_over_time`."""

    @abc.abstractmethod
    def _rule(self, m: int, series: int) -> str:
        """What the y of this series must hold, in words for an error."""


def is_class(y: Numbers, classes: Numbers | float) -> Numbers:
    """Whether each y is one of 0, …, classes − 1."""
    in_range = (y >= 0) & (y < classes)
    is_whole = y == checks.numpy_for(y).floor(y)
    return in_range & is_whole


def is_uncorrelated(V: Array) -> Array:
    """For each entry of V (m, m), whether it is on the diagonal or else zero."""
    return V * identity(V) == V


def check_independent(V: Numbers, is_binomial: np.ndarray) -> None:
    """Refuse noise V (…, m, m) that ties any of the marked series (m,) to another series."""
    if checks.is_traced(V):
        return
    noise = np.asarray(V)
    is_off_diagonal = ~np.eye(len(is_binomial), dtype=bool)
    must_be_zero = is_binomial[:, None] & is_off_diagonal
    is_tied = (noise != 0) & must_be_zero
    rule = "not correlate a binomial series' noise with another's"
    checks.check_entries("V", noise, is_tied, rule)
