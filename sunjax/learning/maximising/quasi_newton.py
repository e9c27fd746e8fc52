"""The default solver: L-BFGS, with a line search that tolerates noise.

`optax.lbfgs` calls the objective from inside its update, which compiles the likelihood and its
gradient a second time, and its line search fails once gains fall below the Monte Carlo error. Here
each step only names the next point to try, and near the optimum the slope decides.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sunjax.learning.maximising.maximiser import Point, Record
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import namespace

_LONGEST_FIRST_TRY = 2.0  # In any one parameter. A longer step must be earned by expansion.
_MAX_TRIALS, _MEMORY = 12, 20
# These are in the function's own units, such as log likelihood.
_SMALLEST_PROMISE = 2e-6  # A step that promises less is not worth taking.
_FAR = 1e6


class Search(NamedTuple):
    """A search for a minimum along origin + step · direction, with the step in [low, high]."""

    moves: Array  # (2, memory, k) The last changes of x and of the gradient, in scaled units.
    origin: Array
    gradient: Array
    direction: Array
    value: Array
    slope: Array
    step: Array
    low: Array
    high: Array
    trials: Array


class QuasiNewton(NamedTuple):
    """A `Solver` that expects the curvature in each parameter to be about 1 / scale²."""

    scale: Array

    def init(self, start: Point, hint: Any) -> Search:
        x, zero = start.x, namespace().zeros((), start.x.dtype)
        moves = namespace().zeros((2, _MEMORY, len(x)), x.dtype)
        return Search(moves, x, 0 * x, 0 * x, zero + np.inf, *[zero] * 5)

    def step(self, search: Search, point: Point, hint: Any) -> tuple[Array, Search]:
        return _step(search, point, self.scale)

    @bookkeeping
    def terminate(self, search: Search, record: Record) -> Array:
        nearly_flat = (abs(record.best.gradient * self.scale).max() < 0.03) | (record.stalled > 1)
        promises_little = (search.trials == 0) & (-search.slope / 2 < _SMALLEST_PROMISE)
        return (promises_little & nearly_flat) | (record.stalled >= 10)


@bookkeeping
def _step(search: Search, point: Point, scale: Array) -> tuple[Array, Search]:
    # Far from the top, the search is on the log of the loss. Its squares cannot overflow, and it is
    # linear in a log variance.
    xp = namespace()
    excess = xp.maximum(-point.value / _FAR, 1)
    loss = xp.where(excess > 1, _FAR * (1 + xp.log(excess)), -point.value)
    gradient = -point.gradient / excess
    slope = gradient @ search.direction
    # The strong Wolfe conditions, where a rise within the noise does not count as one.
    no_worse = (loss <= search.value + point.noise / excess) & xp.isfinite(slope)
    too_far = ~no_worse | (slope > -0.9 * search.slope)
    too_near = ~too_far & (slope < 0.7 * search.slope)
    done = (~too_far & ~too_near) | (no_worse & (search.trials >= _MAX_TRIALS))

    low = xp.where(too_near, search.step, search.low)
    high = xp.where(too_far, search.step, search.high)
    step = xp.where(xp.isinf(high), 3 * low, low + 0.4 * (high - low))
    continued = search._replace(step=step, low=low, high=high, trials=search.trials + 1)

    move = xp.stack([(point.x - search.origin) / scale, (gradient - search.gradient) * scale])
    moves = xp.concatenate([search.moves[:, 1:], xp.where(done, move, 0)[:, None]], 1)
    uphill = _newton_step(moves, gradient * scale) * scale
    descent, zero = gradient @ uphill, xp.zeros_like(loss)
    direction = -xp.sign(descent) * uphill
    step = xp.minimum(1, _LONGEST_FIRST_TRY / abs(direction / xp.maximum(scale, 1)).max())
    line = point.x, gradient, direction, loss, -abs(descent), step, zero, zero + np.inf, zero
    new = select(done, Search(moves, *line), continued)
    new = jax.tree.map(lambda x, old: x.astype(old.dtype), new, search)
    return new.origin + new.step * new.direction, new


def _newton_step(moves: Array, gradient: Array) -> Array:
    """The gradient times BFGS's inverse curvature, in the form of Byrd and others (1994)."""
    xp = namespace()
    curvature = (moves[0] * moves[1]).sum(1)
    S, Y = xp.where((curvature != 0)[:, None], moves / abs(curvature)[:, None] ** 0.5, 0)
    signs = xp.where(curvature < 0, -1, 1).astype(S.dtype)
    # Before any move the step has a length of at most one.
    first = xp.where(
        S[-1].any(), signs[-1] / (Y[-1] @ Y[-1]), 1 / xp.maximum(gradient @ gradient, 1) ** 0.5
    )
    undo = xp.linalg.inv(xp.triu(xp.nan_to_num(S @ Y.T), 1) + xp.diag(signs))
    a = undo @ (S @ gradient)
    step = first * (gradient - a @ Y)
    return step + (signs * a - Y @ step) @ undo @ S
