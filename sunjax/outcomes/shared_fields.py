"""Fields of a `Likelihood` that are arrays of any shape, and the same at every step.

Every algorithm spreads an outcome's leaves over the observations, and treats them elementwise. So
such an array is stored as one leaf for each entry. Its class's methods are then mapped over the
observations, so that the user's code sees the array in its own shape.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers

METHODS = "log_prob", "sample", "mean", "allows", "cdf", "moments", "starting_signal"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    """Of one such array."""

    entries: tuple[Numbers, ...]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})


class SharedField:
    """The attribute, which is set and read as an array."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, outcome: object, value: Numbers) -> None:
        array = checks.as_parameter(self.name, value)
        flat = array.ravel()
        vars(outcome)[self.name] = Entries(
            tuple(flat[i, ...] for i in range(flat.size)), array.shape
        )

    def __get__(self, outcome: object, owner: type | None = None) -> Numbers | Self:
        if outcome is None:
            return self
        stored = vars(outcome)[self.name]
        return jnp.stack(stored.entries, -1).reshape(*jnp.shape(stored.entries[0]), *stored.shape)


def elementwise(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method, for an outcome whose shared fields may have been spread over the observations."""

    @functools.wraps(method)
    def mapped(outcome: object, *arguments: Any, **keywords: Any) -> Any:
        shared = [x for x in vars(outcome).values() if isinstance(x, Entries)]
        if not any(jnp.ndim(x) for x in jax.tree.leaves(shared)):
            return method(outcome, *arguments, **keywords)
        is_random = method.__name__ == "sample"
        given = outcome, *arguments[is_random:]
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(given)))
        own, *flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), given)
        keys = [jax.random.split(arguments[0], math.prod(shape))] if is_random else []
        return jax.tree.map(lambda x: x.reshape(shape), jax.vmap(method)(own, *keys, *flat))

    return mapped
