"""An outcome's checks of its input. They use NumPy where the values are concrete."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from sunjax.inputs import checks
from sunjax.outcomes.pytree import Pytree


class Validation(Pytree, abc.ABC):
    """Which y and which models an outcome accepts."""

    def _classes(self, m: int) -> int | None:
        """The number of classes, if y is a class."""
        return None

    def _check_model(self, V: Any) -> None:
        """Refuse a model with this noise (…, m, m) if the outcome cannot go with it."""
        for name in self._leaves if self._per_step else ():
            checks.check_shape(name, getattr(self, name), (), ("n",), ("n", V.shape[-1]))

    def _check_steps(self, n: int | str) -> None:
        """Refuse an array that varies with time, but over other steps than these."""

        def check(x: Any) -> None:
            if n not in ("n", len(x)):
                raise ValueError(
                    f"{type(self).__name__}'s {' or '.join(self._leaves)} has shape {x.shape}, "
                    f"but a first axis counts steps, and there are {n}. For a value for each "
                    "series, give a tuple of outcomes."
                )

        self._map_steps(check)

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
