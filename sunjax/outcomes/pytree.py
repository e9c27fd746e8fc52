"""An outcome as a pytree: which of its attributes are arrays, and how those vary with time."""

import functools
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from sunjax.inputs import checks


def _has_steps(field: Array) -> bool:
    """Whether its first axis counts steps. The shape (1, m) is one value for each series."""
    is_by_series = field.ndim == 2 and len(field) == 1 and field.shape[1] > 1
    return field.ndim > 0 and not is_by_series


def _stored(outcome: object, name: str) -> Any:
    """A field as it is kept. That of an old pickle may be only its class's default."""
    return vars(outcome)[name] if name in vars(outcome) else getattr(outcome, name)


class Pytree:
    """Each subclass is registered with JAX."""

    _leaves: ClassVar[tuple[str, ...]] = ()
    _statics: ClassVar[tuple[str, ...]] = ()
    _subtrees: ClassVar[tuple[str, ...]] = ()  # Those of the leaves that hold several arrays.
    _per_step: ClassVar[bool] = False  # Whether the leaves may have an axis of steps.

    def __init_subclass__(cls) -> None:
        def flatten(outcome: Pytree) -> tuple[list[tuple[Any, Any]], tuple]:
            leaves = [(jax.tree_util.GetAttrKey(x), _stored(outcome, x)) for x in cls._leaves]
            return leaves, tuple(getattr(outcome, x) for x in cls._statics)

        def unflatten(statics: tuple, leaves: Any) -> Pytree:
            outcome = object.__new__(cls)
            vars(outcome).update(zip(cls._leaves + cls._statics, (*leaves, *statics), strict=True))
            return outcome

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    @property
    def _arrays(self) -> list[str]:
        """The names of the leaves that are plain arrays."""
        return [name for name in self._leaves if name not in self._subtrees]

    def __repr__(self) -> str:
        names = [x for x in self._leaves + self._statics if x != "max_trials"]
        arguments = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        (ours, kind), (theirs, other_kind) = jax.tree.flatten(self), jax.tree.flatten(other)
        pairs = zip(ours, theirs, strict=True)
        return kind == other_kind and all(  # type: ignore[operator]
            a is b or (not checks.is_traced((a, b)) and np.array_equal(a, b)) for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def _split(self, m: int) -> list[Any]:
        """One outcome for each series."""

        def of_series(x: Array, i: int) -> Array:
            if x.ndim < 2:
                return x
            column = x[:, i if x.shape[1] > 1 else 0]
            return column if _has_steps(x) else column[0]

        return [jax.tree.map(functools.partial(of_series, i=i), self) for i in range(m)]

    def _map_steps(self, function: Any) -> Self:
        """The outcome with a function applied to each leaf that has an axis of steps."""
        if not self._per_step:
            return self
        return jax.tree.map(lambda x: function(x) if _has_steps(x) else x, self)

    def _over_time(self, n: int) -> Self:
        """The outcome with n steps first in each leaf, which then broadcasts against y."""

        def spread(x: Any) -> Any:
            x = x.reshape(len(x), -1) if self._per_step and x.ndim else x.reshape(1, -1)
            return checks.numpy_for(x).broadcast_to(x, (n, x.shape[1]))

        return jax.tree.map(spread, self)
