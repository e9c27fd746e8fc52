"""A user's optax optimiser, as a solver of the maximiser."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sunjax.inputs.types import PyTree
from sunjax.learning.maximising.maximiser import Function, Point, Record
from sunjax.numerics.linalg import dot
from sunjax.runtime.compiling import tangent_only
from sunjax.runtime.internals import is_eager, traced_once

if TYPE_CHECKING:
    import optax

_PATIENCE = 100  # Steps without a gain. An optimiser with momentum may overshoot for many.


class OptaxSolver:
    """A `Solver` whose steps are those of an optax optimiser.

    optax minimises, so it is given minus the function. It sees x as the pytree that `unravel` makes
    of it. Only an optimiser with a line search calls the `function` itself.
    """

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        unravel: Callable[[Array], PyTree],
        function: Function[PyTree],
    ) -> None:
        import optax  # Which takes a third of a second, and is needed only here.

        self._optimizer = optax.with_extra_args_support(optimizer)
        self._unravel = unravel
        self._function = function
        self._step: Callable[..., tuple[Array, optax.OptState]] = self._update

    def init(self, start: Point, hint: PyTree) -> optax.OptState:
        state = self._optimizer.init(self._unravel(start.x))
        if is_eager():  # The optimiser's Python then runs once, and not at every step.
            self._step = traced_once(self._update, state, start, hint)
        return state

    def step(
        self, state: optax.OptState, point: Point, hint: PyTree
    ) -> tuple[Array, optax.OptState]:
        return self._step(state, point, hint)

    def terminate(self, state: optax.OptState, record: Record) -> Array:
        return record.stalled >= _PATIENCE

    def _update(
        self, state: optax.OptState, point: Point, hint: PyTree
    ) -> tuple[Array, optax.OptState]:
        dtype = point.x.dtype

        def loss(params: PyTree) -> Array:
            """Minus the function, with the gradient that the function itself reports."""
            x = _flattened(params).astype(dtype)
            there, _ = self._function(lax.stop_gradient(x), hint)
            return -there.value - dot(there.gradient, tangent_only(x))

        params = self._unravel(point.x)
        gradient = self._unravel(-point.gradient)
        value = -point.value.astype(dtype)
        updates, following = self._optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=loss
        )
        following = jax.tree.map(_with_type_of, following, state)
        return point.x + _flattened(updates).astype(dtype), following


def _flattened(tree: PyTree) -> Array:
    vector, _ = ravel_pytree(tree)
    return vector


def _with_type_of(new: Array, old: Array) -> Array:
    """`new` in the type of `old`, as a loop's state needs. A random key cannot be converted."""
    return new if new.dtype == old.dtype else new.astype(old.dtype)
