"""The default solver: L-BFGS, with a line search that tolerates noise.

It minimises the *loss*, which is minus the function. From an origin where the loss has the gradient
g, it searches along the direction −H g. H estimates the inverse Hessian from the last few moves s,
and the changes y in the gradient that they brought. A step along that line is accepted if the loss
has not risen and its slope has flattened, which are the strong Wolfe conditions.

`optax.lbfgs` calls the objective from inside its update, which compiles the likelihood and its
gradient a second time, and its line search fails once gains fall below the Monte Carlo error. Here
each step only names the next point to try, and near the optimum the slope decides.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from sunjax.learning.maximising.maximiser import Point, Record
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import namespace

_MEMORY = 20  # Moves.

# The line search. A stricter one would take more evaluations for each line, and fewer lines.
_LONGEST_FIRST_TRY = 2.0  # In any one parameter. A longer step must be earned by expansion.
_STILL_FALLING = 0.7  # A step is too short if the loss keeps this share of its slope at the origin.
_RISING_AGAIN = 0.9  # It is too long if the loss rises with this share of that slope.
_EXPANSION = 3  # Of a step that is too short, while none has been too long.
_INTO_BRACKET = 0.4  # After that, the next step lies this share of the way from short to long.
_MAX_TRIALS = 12  # After so many, any step that is no worse is accepted.

# These are in the function's own units, such as log likelihood.
_SMALLEST_PROMISE = 2e-6  # A step that promises less is not worth taking.
_FLAT = 0.03  # A gradient, over one scale of each parameter.
_FAR = 1e6  # A loss beyond this is replaced by its logarithm.

_PATIENCE = 10  # Evaluations without a gain.


class LineSearch(NamedTuple):
    """A search for a minimum along origin + step · direction, with the step in [low, high]."""

    moves: Array  # (memory, k) The last changes s of x, in units of the scale, the newest last.
    gradient_changes: Array  # (memory, k) The changes y that they brought, in those units too.
    origin: Array  # (k,)
    gradient: Array  # (k,) Of the loss at the origin.
    direction: Array  # (k,)
    loss: Array  # At the origin.
    slope: Array  # Of the loss along the direction, at the origin. It is not positive.
    step: Array  # The one that is being tried.
    low: Array  # The longest step that was too short.
    high: Array  # The shortest step that was too long.
    trials: Array  # The number of steps that this line has rejected.


class QuasiNewton(NamedTuple):
    """A `Solver` that expects the curvature in each parameter to be about 1 / scale²."""

    scale: Array  # (k,)

    def init(self, start: Point, hint: object) -> LineSearch:
        """A line of no length from an infinite loss, so that the first point is accepted."""
        xp = namespace()
        x = start.x
        zero = xp.zeros((), x.dtype)
        no_moves = xp.zeros((_MEMORY, len(x)), x.dtype)
        return LineSearch(
            moves=no_moves,
            gradient_changes=no_moves,
            origin=x,
            gradient=xp.zeros_like(x),
            direction=xp.zeros_like(x),
            loss=xp.full_like(zero, np.inf),
            slope=zero,
            step=zero,
            low=zero,
            high=zero,
            trials=xp.zeros((), np.int32),
        )

    def step(self, state: LineSearch, point: Point, hint: object) -> tuple[Array, LineSearch]:
        """The next x, which is on the same line or else on a new one from this point."""
        return _step(state, point, self.scale)

    def terminate(self, state: LineSearch, record: Record) -> Array:
        """Whether a new line promises nothing where the function is flat, or gains have ended."""
        return _has_settled(state, record, self.scale)


@bookkeeping
def _has_settled(search: LineSearch, record: Record, scale: Array) -> Array:
    is_flat = abs(record.best.gradient * scale).max() < _FLAT
    has_stalled = record.stalled > 1
    promise = -search.slope / 2  # What a full step would gain, were the loss a parabola.
    promises_little = (search.trials == 0) & (promise < _SMALLEST_PROMISE)
    return (promises_little & (is_flat | has_stalled)) | (record.stalled >= _PATIENCE)


class _Loss(NamedTuple):
    """What is minimised, at one point."""

    x: Array
    value: Array
    gradient: Array
    noise: Array


def _loss_at(point: Point) -> _Loss:
    """Minus the function, but far from the top the logarithm of that, joined smoothly.

    The squares of the logarithm's gradient cannot overflow, and it is linear in a log variance.
    """
    xp = namespace()
    excess = xp.maximum(-point.value / _FAR, 1)
    return _Loss(
        x=point.x,
        value=xp.where(excess > 1, _FAR * (1 + xp.log(excess)), -point.value),
        gradient=-point.gradient / excess,
        noise=point.noise / excess,
    )


@bookkeeping
def _step(search: LineSearch, point: Point, scale: Array) -> tuple[Array, LineSearch]:
    loss = _loss_at(point)
    is_accepted, same_line = _judge_step(search, loss)
    new_line = _start_line(search, loss, scale, is_accepted)
    following = select(is_accepted, new_line, same_line)
    # A loop's state must keep its types, and the function's may differ from those of x.
    following = jax.tree.map(lambda new, old: new.astype(old.dtype), following, search)
    return following.origin + following.step * following.direction, following


def _judge_step(search: LineSearch, loss: _Loss) -> tuple[Array, LineSearch]:
    """Whether to accept the step that led to this loss, and how the line goes on if not."""
    xp = namespace()
    slope = loss.gradient @ search.direction
    # The strong Wolfe conditions, where a rise within the noise does not count as one.
    is_no_worse = (loss.value <= search.loss + loss.noise) & xp.isfinite(slope)
    too_long = ~is_no_worse | (slope > -_RISING_AGAIN * search.slope)
    too_short = ~too_long & (slope < _STILL_FALLING * search.slope)
    is_accepted = (~too_long & ~too_short) | (is_no_worse & (search.trials >= _MAX_TRIALS))

    low = xp.where(too_short, search.step, search.low)
    high = xp.where(too_long, search.step, search.high)
    step = xp.where(xp.isinf(high), _EXPANSION * low, low + _INTO_BRACKET * (high - low))
    return is_accepted, search._replace(step=step, low=low, high=high, trials=search.trials + 1)


def _start_line(search: LineSearch, loss: _Loss, scale: Array, is_accepted: Array) -> LineSearch:
    """The line from this loss's point. It is of use only if that point `is_accepted`."""
    xp = namespace()

    def remember(history: Array, newest: Array) -> Array:
        newest = xp.where(is_accepted, newest, 0)  # A rejected point may have no finite gradient.
        return xp.concatenate([history[1:], newest[None]])

    moves = remember(search.moves, (loss.x - search.origin) / scale)
    changes = remember(search.gradient_changes, (loss.gradient - search.gradient) * scale)
    newton = _inverse_hessian_times(moves, changes, loss.gradient * scale) * scale
    # Moves of negative curvature are remembered too, so Newton's step may point either way.
    rise = loss.gradient @ newton
    direction = -xp.sign(rise) * newton
    length = abs(direction / xp.maximum(scale, 1)).max()
    return LineSearch(
        moves=moves,
        gradient_changes=changes,
        origin=loss.x,
        gradient=loss.gradient,
        direction=direction,
        loss=loss.value,
        slope=-abs(rise),
        step=xp.minimum(1, _LONGEST_FIRST_TRY / length),
        low=xp.zeros_like(search.low),
        high=xp.full_like(search.high, np.inf),
        trials=xp.zeros_like(search.trials),
    )


def _inverse_hessian_times(moves: Array, gradient_changes: Array, gradient: Array) -> Array:
    """H g, where H is BFGS's inverse Hessian in the compact form of Byrd and others (1994).

    The rows of S and Y are the pairs s and y, and H starts from γ I. With D the diagonal of S Y'
    and R its upper triangle,

        a = R⁻¹ S g,    r = γ (g − Y'a),    H g = r + S' R⁻ᵀ (D a − Y r).
    """
    xp = namespace()
    # Each pair is scaled so that s'y = ±1. An empty one stays zero, and has 1 in D.
    curvatures = (moves * gradient_changes).sum(1)
    is_known = (curvatures != 0)[:, None]
    sizes = abs(curvatures)[:, None] ** 0.5
    S = xp.where(is_known, moves / sizes, 0)
    Y = xp.where(is_known, gradient_changes / sizes, 0)
    D = xp.where(curvatures < 0, -1, 1).astype(S.dtype)
    R = xp.triu(xp.nan_to_num(S @ Y.T), 1) + xp.diag(D)
    R_inverse = xp.linalg.inv(R)

    # γ is s'y / y'y for the newest pair. Before any move, it keeps the step's length within one.
    from_newest_pair = D[-1] / (Y[-1] @ Y[-1])
    before_any_move = 1 / xp.maximum(gradient @ gradient, 1) ** 0.5
    gamma = xp.where(S[-1].any(), from_newest_pair, before_any_move)

    a = R_inverse @ (S @ gradient)
    r = gamma * (gradient - a @ Y)
    return r + (D * a - Y @ r) @ R_inverse @ S
