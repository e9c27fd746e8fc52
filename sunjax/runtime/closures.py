"""Compiling a user's function without freezing what it closes over.

`jit` knows a function by its identity, so it would reuse a program after a variable that the
function reads has changed. Here the function is traced at every call, and known by what it does.
The arrays that it closes over become arguments, so new values of them compile nothing.
"""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import Partial

_described: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Known:
    """A function that equals any other with the same description."""

    description: Hashable
    structure: Any = dataclasses.field(compare=False)

    def __call__(self, leaves: Any, constants: Any, *arguments: Any) -> Any:
        # The first trace cannot serve, since its types belong to the mesh where it was made.
        traced, shapes = _trace(self.structure, leaves, arguments)
        results = jax.core.eval_jaxpr(
            traced.jaxpr, constants, *jax.tree.leaves((leaves, arguments))
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _trace(structure: Any, leaves: Any, arguments: Any, axis_env: Any = None) -> tuple[Any, Any]:
    return jax.make_jaxpr(
        lambda leaves, arguments: structure.unflatten(leaves)(*arguments),
        axis_env=axis_env,
        return_shape=True,
    )(leaves, arguments)


def as_of_now(
    function: Callable[..., Any], *arguments: Any, axis_env: Any = None
) -> tuple[Partial, ClosedJaxpr]:
    """The function as an argument for `jit`, and its trace on arguments like these."""
    whole = function if isinstance(function, Partial) else Partial(function)
    leaves, structure = jax.tree.flatten(whole)
    traced, shapes = _trace(structure, leaves, arguments, axis_env)
    known = _Known((_describe(traced.jaxpr), jax.tree.structure(shapes)), structure)
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in traced.consts]
    return Partial(known, leaves, constants), traced


def _describe(part: Any) -> Hashable:
    """A value that is equal for two traces, or parts of them, if they compute the same."""
    if isinstance(part, ClosedJaxpr):
        return _describe(part.jaxpr), *map(_describe_constant, part.consts)
    if isinstance(part, Jaxpr):
        if part not in _described:
            _described[part] = _describe_equations(part)
        return _described[part]
    if isinstance(part, tuple | list):
        return tuple(map(_describe, part))
    return part if isinstance(part, Hashable) else object()


def _describe_constant(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return object()
    if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return hashlib.blake2b(np.asarray(value).tobytes()).digest()


def _describe_equations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return _describe_constant(x.val), x.aval
        return numbers.setdefault(x, len(numbers)), x.aval

    lines: list[Hashable] = [tuple(map(name, jaxpr.constvars + jaxpr.invars))]
    for equation in jaxpr.eqns:
        options = list(equation.params.items())
        if equation.primitive.name.startswith("custom_"):  # Its rules are new objects each time.
            options = [x for x in options if isinstance(x[1], ClosedJaxpr | tuple | int)]
        variables = tuple(map(name, [*equation.invars, *equation.outvars]))
        lines.append((equation.primitive, _describe(options), variables))
    return *lines, tuple(map(name, jaxpr.outvars))
