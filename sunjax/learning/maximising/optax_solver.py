"""A user's optax optimiser, as a solver of the maximiser."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sunjax.learning.maximising.maximiser import Function, Point, Record
from sunjax.numerics.linalg import dot
from sunjax.runtime.compiling import tangent_only
from sunjax.runtime.internals import is_eager, traced_once


class OptaxSolver:
    """It minimises, and sees x as `unravel` makes it. A line search calls the `function`."""

    def __init__(self, optimizer: Any, unravel: Callable[[Array], Any], function: Function) -> None:
        import optax  # Which takes a third of a second, and is needed only here.

        self.optimizer = optax.with_extra_args_support(optimizer)
        self.unravel, self.function, self.step = unravel, function, self._step

    def init(self, start: Point, hint: Any) -> Any:
        state = self.optimizer.init(self.unravel(start.x))
        self.step = traced_once(self._step, state, start, hint) if is_eager() else self._step
        return state

    def _step(self, state: Any, point: Point, hint: Any) -> tuple[Array, Any]:
        def loss(params: Any) -> Array:
            x = ravel_pytree(params)[0].astype(point.x.dtype)
            there = self.function(lax.stop_gradient(x), hint)[0]
            return -there.value - dot(there.gradient, tangent_only(x))

        params, gradient = self.unravel(point.x), self.unravel(-point.gradient)
        value = -point.value.astype(point.x.dtype)
        updates, new = self.optimizer.update(
            gradient, state, params, value=value, grad=gradient, value_fn=loss
        )
        # A loop's state must keep its types. A key has one type only.
        new = jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, state)
        return point.x + ravel_pytree(updates)[0].astype(point.x.dtype), new

    def terminate(self, state: Any, record: Record) -> Array:
        return record.stalled >= 100
