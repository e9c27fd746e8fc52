"""The solver for a likelihood that particle filters estimate, whose gradient is noisy.

A line search cannot follow such a function, and differences cannot measure its curvature. But EP's
likelihood is smooth, and has nearly the same curvature. So a few of Newton's steps take that.
"""

from typing import NamedTuple

from jax import Array

from sunjax.learning.maximising.hessian import Curvature, newton_step
from sunjax.learning.maximising.maximiser import Point, Record, Solver
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import namespace

_MOST_STEPS = 8


class _State(NamedTuple):
    smooth: object  # The state of the other solver.
    steps: Array
    is_done: Array


class NewtonIfNoisy(NamedTuple):
    """A `Solver` that takes Newton's steps if `is_noisy`, and otherwise those of the other."""

    is_noisy: Array
    curvature: Curvature
    smooth: Solver

    def init(self, start: Point, hint: object) -> _State:
        none = namespace().zeros((), "int32")
        return _State(self.smooth.init(start, hint), none, none > 0)

    def step(self, state: _State, point: Point, hint: object) -> tuple[Array, _State]:
        x, smooth = self.smooth.step(state.smooth, point, hint)
        x, is_done = _step(self.is_noisy, self.curvature, point, x, state.steps)
        return x, _State(smooth, state.steps + 1, is_done)

    def terminate(self, state: _State, record: Record) -> Array:
        return select(self.is_noisy, state.is_done, self.smooth.terminate(state.smooth, record))


@bookkeeping
def _step(
    is_noisy: Array, curvature: Curvature, point: Point, otherwise: Array, steps: Array
) -> tuple[Array, Array]:
    """The next x, and whether the gain that it promises is lost in the noise."""
    move = newton_step(curvature, point.gradient)
    is_worthwhile = move @ point.gradient / 2 > point.noise / 4
    x = select(is_noisy, (point.x + move).astype(otherwise.dtype), otherwise)
    return x, ~is_worthwhile | (steps + 1 >= _MOST_STEPS)
