"""Fields of a `Likelihood` that are arrays of any shape, and the same at every step.

Every algorithm spreads an outcome's leaves over the observations, and treats them elementwise. So
such an array is stored as one leaf for each entry. Its class's methods are then mapped over the
observations, so that the user's code sees the array in its own shape.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike, Shape

_Result = TypeVar("_Result")

_PUBLIC_METHODS = "log_prob", "sample", "mean", "allows", "cdf", "moments", "starting_signal"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    """A shared array as it is stored."""

    entries: tuple[Numbers, ...]  # Scalars, until an algorithm spreads them over the observations.
    shape: Shape = dataclasses.field(metadata={"static": True})  # Of the array.


class SharedField:
    """A descriptor for an attribute that is set and read as an array, and stored as `Entries`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, outcome: object, value: NumbersLike) -> None:
        array = checks.as_parameter(self.name, value)
        flat = array.ravel()
        # With the ellipsis an entry stays an array, where NumPy would give a scalar.
        entries = tuple(flat[i, ...] for i in range(flat.size))
        vars(outcome)[self.name] = Entries(entries=entries, shape=array.shape)

    def __get__(self, outcome: object, owner: type | None = None) -> Numbers | Self:
        if outcome is None:  # It is read from the class.
            return self
        stored = vars(outcome)[self.name]
        spread_shape = jnp.shape(stored.entries[0])
        return jnp.stack(stored.entries, -1).reshape(*spread_shape, *stored.shape)


def share_fields(cls: type, names: list[str]) -> None:
    """Make these fields of a class shared, and map its own methods over the observations."""
    for name in names:
        setattr(cls, name, SharedField(name))
    for name in _PUBLIC_METHODS:
        if name in vars(cls):
            setattr(cls, name, _elementwise(vars(cls)[name]))


def _is_spread(outcome: object) -> bool:
    """Whether the outcome's shared fields have been spread over the observations."""
    shared = [field for field in vars(outcome).values() if isinstance(field, Entries)]
    return any(jnp.ndim(entry) > 0 for entry in jax.tree.leaves(shared))


def _elementwise(method: Callable[..., _Result]) -> Callable[..., _Result]:
    """The method, called for one observation at a time if the shared fields have been spread."""

    @functools.wraps(method)
    def mapped(outcome: object, *arguments: Numbers, **keywords: Numbers) -> _Result:
        if not _is_spread(outcome):
            return method(outcome, *arguments, **keywords)

        takes_key = method.__name__ == "sample"
        arrays = arguments[1:] if takes_key else arguments
        leaves = jax.tree.leaves((outcome, arrays))
        shape = jnp.broadcast_shapes(*[jnp.shape(leaf) for leaf in leaves])
        flat_outcome, flat_arguments = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), (outcome, arrays)
        )
        if takes_key:
            keys = jax.random.split(arguments[0], math.prod(shape))
            flat_arguments = (keys, *flat_arguments)
        flat_result = jax.vmap(method)(flat_outcome, *flat_arguments)
        return jax.tree.map(lambda flat: flat.reshape(shape), flat_result)

    return mapped
