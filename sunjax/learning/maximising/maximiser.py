"""A search for the maximum of a function that is known with its gradient, and with some noise.

It knows nothing of models. Each step evaluates the function once, at a vector x of length k, and a
`Solver` names the next point. Outside `jit` the loop and its books are on the host.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array

from sunjax.inputs.types import PyTree
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.internals import is_eager
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import loop, namespace

# What lets an evaluation start from the work of the last one. In a fit it is EP's sites.
Hint = TypeVar("Hint")
SolverState = TypeVar("SolverState")

SMALLEST_GAIN = 1e-4  # In the function's own units. Anything less is no progress.
_TIED = 0.25  # Two values tie if they are within this many standard errors.


class Point(NamedTuple):
    """One evaluation of the function."""

    x: Array  # (k,)
    value: Array
    gradient: Array  # (k,)
    noise: Array  # The standard error of the value.
    details: PyTree  # Whatever else the caller wants to know at the best point.


# From x and a hint to the point there, and the hint for the next evaluation.
Function: TypeAlias = Callable[[Array, Hint], tuple[Point, Hint]]


class Record(NamedTuple):
    """What one search, or several in a row, have found so far."""

    best: Point
    path: Array  # (max_steps,) The highest value after each step. The last one repeats.
    steps: Array  # The number of evaluations.
    highest: Array  # The highest value of this search. NaN before its first step.
    value_at_last_gain: Array  # At the last step that made progress. NaN before the first.
    stalled: Array  # The number of steps since then.
    settled: Array  # Whether the search has ended of its own accord.

    def has_steps_left(self) -> Array:
        """Whether the budget allows another evaluation."""
        return self.steps < len(self.path)

    def restarted(self) -> "Record":
        """The record from which another search goes on."""
        xp = namespace()
        unknown = xp.full_like(self.highest, np.nan)
        return self._replace(highest=unknown, value_at_last_gain=unknown, settled=xp.array(False))


def first_record(point: Point, max_steps: int) -> Record:
    """The record before a search from `point.x`. Of the point's other fields only shapes count."""
    xp = namespace()
    unknown = xp.full_like(point.value, np.nan)
    return Record(
        best=point,
        path=xp.full(max_steps, unknown),
        steps=xp.zeros((), np.int32),
        highest=unknown,
        value_at_last_gain=unknown,
        stalled=xp.zeros((), np.int32),
        settled=xp.array(False),
    )


class Solver(Protocol[SolverState]):
    """A way to choose points. Only a solver that calls the function itself needs the hint."""

    def init(self, start: Point, hint: PyTree) -> SolverState:
        """The solver's state before any evaluation. Of the start, only x is known."""

    def step(self, state: SolverState, point: Point, hint: PyTree) -> tuple[Array, SolverState]:
        """The next x and the next state, after this point was evaluated."""

    def terminate(self, state: SolverState, record: Record) -> Array:
        """Whether the search has settled."""


class _Searching(NamedTuple, Generic[SolverState, Hint]):
    """The state of the loop."""

    unfinished: Array | bool
    x: Array  # The next point to evaluate.
    solver_state: SolverState
    record: Record
    hint: Hint


def maximise(
    function: Function[Hint],
    hint: Hint,
    record: Record,
    solver: Solver[SolverState],
    progress: bool,
) -> tuple[Record, Hint]:
    """The record and the last hint, after a search from `record.best.x`.

    The search goes on until it settles, or has used all the steps that the record has room for.
    """
    status = Status(progress and is_eager())

    def one_step(last: _Searching[SolverState, Hint]) -> _Searching[SolverState, Hint]:
        point, hint = function(last.x, last.hint)
        x, state = solver.step(last.solver_state, point, hint)
        record = _take_in(last.record, point)
        unfinished, record = _stop_if(record, solver.terminate(state, record))
        status.show("fitting", record.steps, log_likelihood=record.best.value)
        return _Searching(unfinished=unfinished, x=x, solver_state=state, record=record, hint=hint)

    first = _Searching(
        unfinished=True,
        x=record.best.x,
        solver_state=solver.init(record.best, hint),
        record=record,
        hint=hint,
    )
    end = loop(lambda searching: searching.unfinished, one_step, first)
    status.end()
    return end.record, end.hint


@bookkeeping
def _take_in(record: Record, point: Point) -> Record:
    """The record after one more step."""
    xp = namespace()
    is_first = xp.isnan(record.value_at_last_gain)
    is_best = is_first | (_is_better(point, record) & xp.isfinite(point.gradient).all())
    has_gained = is_first | (point.value > record.value_at_last_gain + SMALLEST_GAIN)
    highest = xp.fmax(record.highest, point.value)
    from_this_step_on = xp.arange(len(record.path)) >= record.steps
    return record._replace(
        best=select(is_best, point, record.best),
        path=xp.where(from_this_step_on, xp.fmax(record.path[-1], highest), record.path),
        steps=record.steps + 1,
        highest=highest,
        value_at_last_gain=xp.where(has_gained, point.value, record.value_at_last_gain),
        stalled=xp.where(has_gained, 0, record.stalled + 1),
    )


def _is_better(point: Point, record: Record) -> Array:
    """Whether the point is above the record's best.

    Within the noise the values cannot rank two points, so the mean slope between them does.
    """
    best = record.best
    margin = _TIED * point.noise
    is_clearly_higher = point.value - best.value > margin
    ties_with_highest = point.value > record.highest - margin
    slope_rises = (point.gradient + best.gradient) @ (point.x - best.x) > 0
    return is_clearly_higher | (ties_with_highest & slope_rises)


@bookkeeping
def _stop_if(record: Record, settled: Array) -> tuple[Array, Record]:
    """Whether to go on, and the record. There is no way on from a start without a gradient."""
    gradient = record.best.gradient
    has_no_direction = ~namespace().isfinite(gradient).all() | (gradient == 0).all()
    settled = settled | has_no_direction
    return ~settled & record.has_steps_left(), record._replace(settled=settled)
