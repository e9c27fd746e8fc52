"""An outcome as a pytree: which of its attributes are arrays, and how those vary with time.

An array of an outcome is a scalar, (n,) or (n, 1) for a value at each step, (1, m) for a value for
each series, or (n, m).
"""

from collections.abc import Callable, Hashable, Iterable
from typing import ClassVar, Protocol, Self

import jax
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike, PyTree


class ArrayField(Protocol):
    """The type of an attribute that is given as a number, a list or an array, and read as an array.

    It serves only type checkers. The outcome's constructor converts the value to a NumPy array,
    which becomes one of JAX's inside a compiled program.
    """

    def __get__(self, outcome: object, owner: type | None = None) -> Array: ...

    def __set__(self, outcome: object, value: NumbersLike) -> None: ...


def _has_steps(field: Array) -> bool:
    """Whether the first axis counts steps. The shape (1, m) is one value for each series."""
    is_by_series = field.ndim == 2 and len(field) == 1 and field.shape[1] > 1
    return field.ndim > 0 and not is_by_series


def of_series(field: Array, series: int) -> Array:
    """The values of a field that apply to one series, as a scalar or (n,)."""
    if field.ndim < 2:
        return field
    column = field[:, series] if field.shape[1] > 1 else field[:, 0]
    return column if _has_steps(field) else column[0]


def _stored(outcome: object, name: str) -> PyTree:
    """A field as it is kept. An old pickle may lack it, and then the class's default serves."""
    if name in vars(outcome):
        return vars(outcome)[name]
    return getattr(outcome, name)


def _are_equal(ours: Array, theirs: Array) -> bool:
    """Whether two leaves are known to be equal. A tracer equals only itself."""
    if ours is theirs:
        return True
    return not checks.is_traced((ours, theirs)) and np.array_equal(ours, theirs)


class Pytree:
    """A base class that registers each subclass with JAX, by the names of attributes below."""

    _leaves: ClassVar[tuple[str, ...]] = ()  # The attributes that JAX traces and differentiates.
    _statics: ClassVar[tuple[str, ...]] = ()  # Those that are fixed when a program is compiled.
    _subtrees: ClassVar[tuple[str, ...]] = ()  # Those of the leaves that hold several arrays.
    _per_step: ClassVar[bool] = False  # Whether the leaves may have an axis of steps.

    def __init_subclass__(cls) -> None:
        def flatten(outcome: Pytree) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
            leaves: list[tuple[Hashable, PyTree]] = [
                (jax.tree_util.GetAttrKey(name), _stored(outcome, name)) for name in cls._leaves
            ]
            statics = tuple(getattr(outcome, name) for name in cls._statics)
            return leaves, statics

        def unflatten(statics: tuple[Hashable, ...], leaves: Iterable[PyTree]) -> Pytree:
            # JAX may put any object in place of a leaf, so the constructor's checks must not run.
            outcome = object.__new__(cls)
            vars(outcome).update(zip(cls._leaves, leaves, strict=True))
            vars(outcome).update(zip(cls._statics, statics, strict=True))
            return outcome

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @property
    def _arrays(self) -> list[str]:
        """The names of the leaves that are plain arrays."""
        return [name for name in self._leaves if name not in self._subtrees]

    def __repr__(self) -> str:
        # A binomial works out its `max_trials` itself, so showing it would only distract.
        names = [name for name in self._leaves + self._statics if name != "max_trials"]
        arguments = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        our_leaves, our_structure = jax.tree.flatten(self)
        their_leaves, their_structure = jax.tree.flatten(other)
        if our_structure != their_structure:  # type: ignore[operator]
            return False
        return all(map(_are_equal, our_leaves, their_leaves))

    def __hash__(self) -> int:
        return hash(type(self))

    def _map_steps(self, function: Callable[[Array], object]) -> Self:
        """The outcome with a function applied to each leaf that has an axis of steps."""
        if not self._per_step:
            return self
        return jax.tree.map(lambda leaf: function(leaf) if _has_steps(leaf) else leaf, self)

    def _over_time(self, n: int) -> Self:
        """The outcome with each leaf as (n, 1) or (n, m), so that it broadcasts against y."""

        def with_steps(leaf: Array) -> Array:
            rows = len(leaf) if self._per_step and leaf.ndim > 0 else 1
            matrix = leaf.reshape(rows, -1)
            return checks.numpy_for(matrix).broadcast_to(matrix, (n, matrix.shape[1]))

        return jax.tree.map(with_steps, self)
