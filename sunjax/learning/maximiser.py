"""A search for the maximum of a function that is known with its gradient, and with some noise.

It knows nothing of models. Each step evaluates the function once. A direction and a line search
name the next point (quasi_newton.py), and `_is_settled` is the stopping rule.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from sunjax.learning import quasi_newton
from sunjax.numerics.linalg import dot
from sunjax.runtime.compiling import compiled, select, tangent_only
from sunjax.runtime.internals import is_eager, traced_once
from sunjax.runtime.progress import show_fit
from sunjax.runtime.waiting import loop

# These are in the function's own units, such as log likelihood, and not in the parameters'.
SMALLEST_GAIN = 1e-4  # Anything less is no progress.
_SMALLEST_PROMISE = 2e-6  # A step that promises less is not worth taking.
_FAR = 1e6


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
        unknown = jnp.nan * self.highest
        return self._replace(highest=unknown, last_gain=unknown, settled=self.steps < 0)


def first_record(point: Point, max_steps: int) -> Record:
    """The record before any step. Only the shapes of the point count."""
    unknown, zero = jnp.nan * point.value, jnp.zeros((), jnp.int32)
    return Record(point, jnp.full(max_steps, unknown), zero, unknown, unknown, zero, zero > 0)


class Optimizer(NamedTuple):
    """A user's optax optimiser, and the way from a flat vector to the pytree that it sees."""

    transformation: optax.GradientTransformation
    unravel: Callable[[Array], Any]
    ravel: Callable[[Any], Array]


def maximise(
    function: Function,
    hint: Any,
    record: Record,
    scale: Array,
    optimizer: Optimizer | None,
    progress: bool,
) -> tuple[Record, Any]:
    """Search from `record.best.x`, until it settles or its path is full. Returns the last hint too.

    The default optimiser expects the curvature in each parameter to be about 1 / scale².
    """
    show = show_fit if is_eager() else functools.partial(jax.debug.callback, show_fit)
    if optimizer is None:
        state = _begin(record.best.x, scale)
    else:
        state = optimizer.transformation.init(optimizer.unravel(record.best.x))
        update: Callable = functools.partial(_users_update, optimizer, function)
        update = traced_once(update, state, record.best, hint) if is_eager() else update

    def step(carry: tuple) -> tuple:
        _, x, state, before, hint = carry
        point, hint = function(x, hint)
        if optimizer is None:
            more, x, state, after = _default_step(state, before, point)
        else:
            (x, state), (more, after) = update(state, point, hint), _users_step(before, point)
        if progress:
            show(before.steps, after.best.value)
        return more, x, state, after, hint

    return loop(lambda carry: carry[0], step, (True, record.best.x, state, record, hint))[3:]


_begin = compiled()(quasi_newton.begin)


def _take_in(record: Record, point: Point) -> Record:
    """The record after one more step."""
    value, noise, best, first = point.value, point.noise, record.best, jnp.isnan(record.last_gain)
    # Within the noise the values cannot rank two points, so the slope between them does.
    rises = dot(point.gradient + best.gradient, point.x - best.x) > 0
    better = (value - best.value > noise / 4) | (rises & (value > record.highest - noise / 4))
    gained = first | (value > record.last_gain + SMALLEST_GAIN)
    highest, later = jnp.fmax(record.highest, value), jnp.arange(len(record.path)) >= record.steps
    return record._replace(
        best=select(first | (better & jnp.isfinite(point.gradient).all()), point, best),
        path=jnp.where(later, jnp.fmax(record.path[-1], highest), record.path),
        steps=record.steps + 1,
        highest=highest,
        last_gain=jnp.where(gained, value, record.last_gain),
        stalled=jnp.where(gained, 0, record.stalled + 1),
    )


def _stop_if(record: Record, settled: Array) -> tuple[Array, Record]:
    """Whether to go on, and the record. There is no way on from a start without a gradient."""
    settled |= ~jnp.isfinite(record.best.gradient).all() | (record.best.gradient == 0).all()
    return ~settled & (record.steps < len(record.path)), record._replace(settled=settled)


@compiled()
def _default_step(search: quasi_newton.Search, record: Record, point: Point) -> tuple:
    record = _take_in(record, point)
    # Far from the top, the search is on the log of the loss. Its squares cannot overflow, and it is
    # linear in a log variance.
    excess = jnp.maximum(-point.value / _FAR, 1)
    loss = jnp.where(excess > 1, _FAR * (1 + jnp.log(excess)), -point.value)
    slope, noise = -point.gradient / excess, point.noise / excess
    search = quasi_newton.update(search, point.x, loss, slope.astype(point.x.dtype), noise)
    nearly_flat = (jnp.abs(record.best.gradient * search.scale).max() < 0.03) | (record.stalled > 1)
    settled = (search.promised < _SMALLEST_PROMISE) & nearly_flat
    more, record = _stop_if(record, settled | (record.stalled >= 10))
    return more, search.next_point, search, record


@compiled()
def _users_step(record: Record, point: Point) -> tuple[Array, Record]:
    record = _take_in(record, point)
    return _stop_if(record, record.stalled >= 100)


def _users_update(
    optimizer: Optimizer, function: Function, state: Any, point: Point, hint: Any
) -> tuple[Array, Any]:
    """The next point and state of an optax optimiser, which minimises."""

    def loss(params: Any) -> Array:  # For a line search.
        x = optimizer.ravel(params)
        there = function(lax.stop_gradient(x), hint)[0]
        return -there.value - dot(there.gradient, tangent_only(x))

    params, gradient = optimizer.unravel(point.x), optimizer.unravel(-point.gradient)
    value = -point.value.astype(point.x.dtype)
    updates, new = optax.with_extra_args_support(optimizer.transformation).update(
        gradient, state, params, value=value, grad=gradient, value_fn=loss
    )
    # A loop's state must keep its types. A key has one type only.
    new = jax.tree.map(lambda a, b: a if a.dtype == b.dtype else a.astype(b.dtype), new, state)
    return point.x + optimizer.ravel(updates), new
