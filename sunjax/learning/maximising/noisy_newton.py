"""The solver for a likelihood that particle filters estimate, whose gradient is noisy.

A line search cannot follow such a function, and differences cannot measure its curvature. But EP's
likelihood is smooth, and has nearly the same curvature. So this takes a few of Newton's steps,

    x ← x + H⁻¹ g,

with the noisy gradient g, and with minus the Hessian of EP's likelihood as H.
"""

from typing import Generic, NamedTuple

import numpy as np
from jax import Array

from sunjax.inputs.types import PyTree
from sunjax.learning.maximising.hessian import Curvature, newton_step
from sunjax.learning.maximising.maximiser import Point, Record, Solver, SolverState
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import namespace

# Each step runs the particle filters, so these trade time against a gain that the noise hides.
_MOST_STEPS = 8
_WORTHWHILE = 0.25  # The least gain that a step must promise, in standard errors of the value.


class _State(NamedTuple, Generic[SolverState]):
    smooth: SolverState  # The state of the other solver.
    steps: Array
    is_done: Array  # Whether Newton's steps have ended.


class NewtonIfNoisy(NamedTuple, Generic[SolverState]):
    """A `Solver` that takes Newton's steps if `is_noisy`, and otherwise those of a `smooth` one.

    Under `jit` it is not known beforehand whether the function is noisy, so both take every step.
    """

    is_noisy: Array
    curvature: Curvature
    smooth: Solver[SolverState]

    def init(self, start: Point, hint: PyTree) -> _State[SolverState]:
        xp = namespace()
        smooth = self.smooth.init(start, hint)
        return _State(smooth=smooth, steps=xp.zeros((), np.int32), is_done=xp.array(False))

    def step(
        self, state: _State[SolverState], point: Point, hint: PyTree
    ) -> tuple[Array, _State[SolverState]]:
        smooth_x, smooth = self.smooth.step(state.smooth, point, hint)
        steps = state.steps + 1
        x, is_done = _step(self.is_noisy, self.curvature, point, smooth_x, steps)
        return x, _State(smooth=smooth, steps=steps, is_done=is_done)

    def terminate(self, state: _State[SolverState], record: Record) -> Array:
        return select(self.is_noisy, state.is_done, self.smooth.terminate(state.smooth, record))


@bookkeeping
def _step(
    is_noisy: Array, curvature: Curvature, point: Point, smooth_x: Array, steps: Array
) -> tuple[Array, Array]:
    """The next x, and whether Newton's steps are spent or promise a gain that the noise hides."""
    move = newton_step(curvature, point.gradient)
    promise = move @ point.gradient / 2
    is_worthwhile = promise > _WORTHWHILE * point.noise
    newton_x = (point.x + move).astype(smooth_x.dtype)
    return select(is_noisy, newton_x, smooth_x), ~is_worthwhile | (steps >= _MOST_STEPS)
