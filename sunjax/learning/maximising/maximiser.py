"""A search for the maximum of a function that is known with its gradient, and with some noise.

It knows nothing of models. Each step evaluates the function once, and a `Solver` names the next
point. Outside `jit` the loop and its books are on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.internals import is_eager
from sunjax.runtime.progress import Status
from sunjax.runtime.waiting import loop, namespace

SMALLEST_GAIN = 1e-4  # In the function's own units. Anything less is no progress.


class Point(NamedTuple):
    """One evaluation."""

    x: Array
    value: Array
    gradient: Array
    noise: Array  # The standard error of the value.
    details: Any  # Whatever else the caller wants to know at the best point.


# (x, hint) -> (point, hint). The hint lets an evaluation start from the work of the last one.
Function = Callable[[Array, Any], tuple[Point, Any]]


class Record(NamedTuple):
    """What a search has found so far."""

    best: Point
    path: Array  # (max_steps,) The highest value after each step. The last one repeats.
    steps: Array
    highest: Array  # Of this search. NaN before its first step.
    last_gain: Array  # The value at the last step that made progress.
    stalled: Array  # The number of steps since then.
    settled: Array

    def restarted(self) -> "Record":
        """The record from which another search goes on."""
        unknown = np.nan * self.highest
        return self._replace(highest=unknown, last_gain=unknown, settled=self.steps < 0)


def first_record(point: Point, max_steps: int) -> Record:
    """The record before any step. Only the shapes of the point count."""
    xp = namespace()
    unknown, zero = np.nan * point.value, xp.zeros((), np.int32)
    return Record(point, xp.full(max_steps, unknown), zero, unknown, unknown, zero, zero > 0)


class Solver(Protocol):
    """A way to choose points."""

    def init(self, start: Point, hint: Any) -> Any:
        """Its state. Of the start, only x is known."""

    def step(self, state: Any, point: Point, hint: Any) -> tuple[Array, Any]:
        """The next x and the next state."""

    def terminate(self, state: Any, record: Record) -> Array:
        """Whether the search has settled."""


def maximise(
    function: Function, hint: Any, record: Record, solver: Solver, progress: bool
) -> tuple[Record, Any]:
    """Search from `record.best.x` until it settles or its path is full. Also returns the hint."""
    status = Status(progress and is_eager())

    def turn(carry: tuple) -> tuple:
        _, x, state, record, hint = carry
        point, hint = function(x, hint)
        (x, state), record = solver.step(state, point, hint), _take_in(record, point)
        more, record = _stop_if(record, solver.terminate(state, record))
        status.show("fitting", record.steps, log_likelihood=record.best.value)
        return more, x, state, record, hint

    first = True, record.best.x, solver.init(record.best, hint), record, hint
    *_, record, hint = loop(lambda carry: carry[0], turn, first)
    status.end()
    return record, hint


@bookkeeping
def _take_in(record: Record, point: Point) -> Record:
    """The record after one more step."""
    xp = namespace()
    value, noise, best, first = point.value, point.noise, record.best, xp.isnan(record.last_gain)
    # Within the noise the values cannot rank two points, so the slope between them does.
    rises = (point.gradient + best.gradient) @ (point.x - best.x) > 0
    better = (value - best.value > noise / 4) | (rises & (value > record.highest - noise / 4))
    gained = first | (value > record.last_gain + SMALLEST_GAIN)
    highest, later = xp.fmax(record.highest, value), xp.arange(len(record.path)) >= record.steps
    return record._replace(
        best=select(first | (better & xp.isfinite(point.gradient).all()), point, best),
        path=xp.where(later, xp.fmax(record.path[-1], highest), record.path),
        steps=record.steps + 1,
        highest=highest,
        last_gain=xp.where(gained, value, record.last_gain),
        stalled=xp.where(gained, 0, record.stalled + 1),
    )


@bookkeeping
def _stop_if(record: Record, settled: Array) -> tuple[Array, Record]:
    """Whether to go on, and the record. There is no way on from a start without a gradient."""
    xp = namespace()
    settled = settled | ~xp.isfinite(record.best.gradient).all() | (record.best.gradient == 0).all()
    return ~settled & (record.steps < len(record.path)), record._replace(settled=settled)
