"""The curvature at a maximum, by central differences of the gradient, and what it says of a fit.

With g the gradient and h a step in parameter i alone, row i of minus the Hessian is

    H_i = (g(x − h) − g(x + h)) / 2h.

The parameter's standard error given the others is 1 / √H_ii, so the step is h √H_ii of those. Each
step is adjusted until it lies between a hundredth and a half of a standard error. So nothing here
depends on the parameters' units.

The standard errors are the roots of the diagonal of H⁻¹, and g'H⁻¹g / 2 is the gain that is left.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.learning.maximising.maximiser import Function, Hint, Point
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import loop, namespace

# The length of a step, in standard errors. Rounding spoils the differences of a shorter one, and
# over a longer one the function is no parabola.
_SHORTEST = 0.01
_AIM = 0.05
_LONGEST = 0.5

_MAX_TRIES = 12  # Steps for each parameter.
_MOST_RESCALING = 1e3  # From one try to the next.
_RETREAT = 0.2  # The share of a step that is tried next, if the function fails at its end.
_TIGHT_BRACKET = 1.5  # Tries end if a step too long is within this factor of one too short.
_SKEWED = 0.3  # A step well above the aim is too long, if its two sides differ by this share.
_BOUNDARY_SKEW = 30  # For each standard error of the step. A greater skew shows a boundary.

_AGREEMENT = 0.03  # In the curvature, and so half that in a standard error.
# These are eigenvalues of the Hessian, once its diagonal is scaled to one.
_FLATTEST = 1e-3  # For Newton's step, a flatter direction is taken as this curved.
_SINGULAR = 1e-5  # With a flatter direction there are no standard errors.


class Curvature(NamedTuple):
    """What the differences found around a point."""

    hessian: Array  # (k, k) Of minus the function.
    step: Array  # (k,) Each parameter's h.
    interior: Array  # (k,) Whether the function is near a parabola with a top, along this axis.
    rise: Array  # (k,) What a step along it gains, beyond the noise.
    steeper_side: Array  # (k,) ±1, toward where the gradient changes more, or 0 if it does not.

    @property
    def scale(self) -> Array:
        """Each parameter's standard error given the others, or its step if it is not interior."""
        xp = namespace()
        diagonal = xp.where(self.interior, xp.diag(self.hessian), 1)
        return xp.where(self.interior, diagonal**-0.5, self.step)

    def predicts(self, old: Point, new: Point) -> Array:
        """Whether a move within the steps changed the gradient as this Hessian says."""
        move = new.x - old.x
        change = (old.gradient - new.gradient) * self.scale
        predicted = self.hessian @ move * self.scale
        is_short = (abs(move) < self.step).all()
        agrees = abs(change - predicted).max() < _AGREEMENT * abs(change).max()
        return is_short & agrees


def unmeasured(x: Array) -> Curvature:
    """No curvature, and a scale of one, for parameters like x."""
    xp = namespace()
    k = len(x)
    return Curvature(
        hessian=xp.zeros((k, k), x.dtype),
        step=xp.ones_like(x),
        interior=xp.zeros(k, bool),
        rise=xp.zeros_like(x),
        steeper_side=xp.zeros_like(x),
    )


class _Measuring(NamedTuple):
    """The state of the loop, which evaluates a step up one parameter and then a step down."""

    curvature: Curvature  # So far. Its `step` is the one being tried.
    parameter: Array  # The one being measured, or k at the end.
    evaluations: Array  # For this parameter. The number is odd between a step up and a step down.
    too_short: Array  # The longest of this parameter's steps that was too short, or zero.
    too_long: Array  # The shortest that was too long, or ∞.
    gain_beyond: Array  # The gain that is predicted where the function fails.
    last: Point


def measure(
    function: Function[Hint],
    hint: Hint,
    top: Point,
    known: Curvature,
    observed: int | Array,
    wanted: bool | Array,
) -> Curvature:
    """The curvature at the top if it is `wanted`, and otherwise the `known` one.

    Standard errors fall as the root of the number of `observed` values, and so does the first step.
    """

    def evaluate_next(state: _Measuring) -> _Measuring:
        point, _ = function(_next_point(state, top.x), hint)
        return _take_in(state, top, point)

    first = _begin(top, known, observed, wanted)
    return loop(lambda state: state.parameter < len(top.x), evaluate_next, first).curvature


@bookkeeping
def _begin(top: Point, known: Curvature, observed: Array, wanted: Array) -> _Measuring:
    """The state before any evaluation. If there is nothing to measure, it is also the last."""
    xp = namespace()
    wanted = wanted & xp.isfinite(top.gradient).all()
    # This suits the log of a variance, whose standard error is about √(2 / observed).
    relative_step = xp.minimum(0.02, 0.4 / xp.sqrt(observed)).astype(top.x.dtype)
    blind_step = relative_step * xp.maximum(abs(top.x), 1)
    step = xp.where(known.interior, _AIM * known.scale, blind_step)
    curvature = known._replace(step=xp.where(wanted, step, known.step))
    parameter = xp.where(wanted, 0, len(top.x)).astype(np.int32)
    return _start_parameter(curvature, parameter, top)


def _start_parameter(curvature: Curvature, parameter: Array, last: Point) -> _Measuring:
    xp = namespace()
    dtype = curvature.step.dtype
    return _Measuring(
        curvature=curvature,
        parameter=parameter,
        evaluations=xp.zeros((), np.int32),
        too_short=xp.zeros((), dtype),
        too_long=xp.full((), np.inf, dtype),
        gain_beyond=xp.zeros((), dtype),
        last=last,
    )


@bookkeeping
def _next_point(state: _Measuring, x: Array) -> Array:
    """x, moved a step up or down the parameter that is being measured."""
    xp = namespace()
    steps = state.curvature.step
    signed_steps = xp.where(state.evaluations % 2 == 0, steps, -steps)
    return x + xp.where(xp.arange(len(x)) == state.parameter, signed_steps, 0)


@bookkeeping
def _take_in(state: _Measuring, top: Point, point: Point) -> _Measuring:
    """The state after one more evaluation. Only every second one completes a pair."""
    counted = state._replace(evaluations=state.evaluations + 1, last=point)
    pair = _Pair.of(state.parameter, top, up=state.last, down=point)
    awaits_step_down = counted.evaluations % 2 == 1
    return select(awaits_step_down, counted, _after_pair(counted, top, pair))


class _Pair(NamedTuple):
    """A step up and a step down one parameter i."""

    up: Point
    down: Point
    above: Array  # h² H_ii, as the step up sees it. NaN if the function fails there.
    below: Array  # The same for the step down.
    length: Array  # Of the step, in standard errors.
    skew: Array  # The difference between the two sides, over their mean size.

    @classmethod
    def of(cls, i: Array, top: Point, up: Point, down: Point) -> "_Pair":
        def bend(point: Point) -> Array:
            step = (point.x - top.x)[i]  # What is left of h, once x is rounded.
            return (top.gradient - point.gradient)[i] * step

        above = bend(up)
        below = bend(down)
        length = namespace().sqrt((abs(above) + abs(below)) / 2)
        skew = abs(above - below) / length**2
        return cls(up=up, down=down, above=above, below=below, length=length, skew=skew)


def _after_pair(state: _Measuring, top: Point, pair: _Pair) -> _Measuring:
    """Write down what the pair shows. Then try a better step, or go on to the next parameter."""
    xp = namespace()
    i = state.parameter
    step = state.curvature.step[i]

    # A length of NaN, where the function fails, counts as too long.
    is_skewed = (pair.skew > _SKEWED) & (pair.length > 2 * _AIM)
    is_too_long = ~(pair.length <= _LONGEST) | is_skewed
    # No step is long enough for a parameter with no effect, as a variance that is held at zero.
    has_no_effect = (pair.up.gradient[i] == 0) & (pair.down.gradient[i] == 0)
    is_too_short = (pair.length < _SHORTEST) & ~has_no_effect
    too_short = xp.where(is_too_short, step, state.too_short)
    too_long = xp.where(is_too_long, step, state.too_long)
    may_retry = (state.evaluations < 2 * _MAX_TRIES) & (too_long > _TIGHT_BRACKET * too_short)
    retries = (is_too_long | is_too_short) & may_retry
    next_step = xp.where(retries, _better_step(step, pair.length, too_short, too_long), step)

    # Toward a boundary, as for the log of a variance that tends to zero, the curvature changes
    # many times over within a standard error.
    is_concave = (pair.above > 0) & (pair.below > 0)
    is_parabola = pair.skew < xp.minimum(_BOUNDARY_SKEW * pair.length, 1)
    # What was predicted beyond a failure is kept, since later and shorter steps do not reach it.
    gain_beyond = xp.fmax(_gain_beyond_failure(pair, top.gradient[i] * step), state.gain_beyond)
    seen_rise = xp.fmax(xp.fmax(pair.up.value, pair.down.value) - top.value - top.noise, 0)
    row = Curvature(
        hessian=(pair.down.gradient - pair.up.gradient) / (pair.up.x - pair.down.x)[i],
        step=next_step,
        interior=is_concave & is_parabola & ~is_too_short,
        rise=xp.fmax(seen_rise, gain_beyond),
        steeper_side=xp.sign(xp.nan_to_num(abs(pair.above) - abs(pair.below))),
    )
    curvature = _with_row(state.curvature, i, row)

    retry = state._replace(
        curvature=curvature, too_short=too_short, too_long=too_long, gain_beyond=gain_beyond
    )
    return select(retries, retry, _start_parameter(curvature, i + 1, pair.down))


def _better_step(step: Array, length: Array, too_short: Array, too_long: Array) -> Array:
    """The step that would have the aimed length, or else the middle of those that have failed."""
    xp = namespace()
    rescaling = xp.clip(_AIM / length, 1 / _MOST_RESCALING, _MOST_RESCALING)
    aimed = step * xp.where(xp.isnan(length), _RETREAT, rescaling)
    is_in_bracket = (too_short < aimed) & (aimed < too_long)
    return xp.where(is_in_bracket, aimed, xp.sqrt(too_short) * xp.sqrt(too_long))


def _gain_beyond_failure(pair: _Pair, linear_gain: Array) -> Array:
    """If the function fails on one side, the gain g² / 2H that the other side predicts, or zero.

    `linear_gain` is g h, the slope at the top times the step.
    """
    xp = namespace()
    other_side = abs(xp.where(xp.isnan(pair.above), pair.below, pair.above))
    is_cut_off = xp.isnan(pair.length) & (other_side < _LONGEST**2)
    return xp.where(is_cut_off, linear_gain**2 / (2 * other_side), 0)


def _with_row(curvature: Curvature, i: Array, row: Curvature) -> Curvature:
    """The curvature, with the entries of one parameter replaced. `row` lacks the first axis."""
    xp = namespace()
    is_row = xp.arange(len(curvature.step)) == i

    def replaced(old: Array, new: Array) -> Array:
        mask = is_row if old.ndim == 1 else is_row[:, None]
        return xp.where(mask, new, old).astype(old.dtype)

    return Curvature(
        hessian=replaced(curvature.hessian, row.hessian),
        step=replaced(curvature.step, row.step),
        interior=replaced(curvature.interior, row.interior),
        rise=replaced(curvature.rise, row.rise),
        steeper_side=replaced(curvature.steeper_side, row.steeper_side),
    )


def _principal_axes(curvature: Curvature) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the Hessian, in units of `scale`.

    A parameter that is not interior is left out, by a row of the identity. If the Hessian is not
    finite, the eigenvalues are NaN.
    """
    xp = namespace()
    scale = curvature.scale
    both_interior = curvature.interior[:, None] & curvature.interior
    identity = xp.eye(len(scale), dtype=scale.dtype)
    scaled = xp.where(both_interior, scale[:, None] * curvature.hessian * scale, identity)
    is_finite = xp.isfinite(scaled).all()
    symmetric = xp.where(is_finite, scaled + scaled.T, 0) / 2
    eigenvalues, axes = xp.linalg.eigh(symmetric)
    return xp.where(is_finite, eigenvalues, np.nan), axes


def newton_step(curvature: Curvature, gradient: Array) -> Array:
    """The move (k,) to the top of the parabola. A parameter that is not interior is held fixed."""
    xp = namespace()
    eigenvalues, axes = _principal_axes(curvature)
    slopes = xp.where(curvature.interior, gradient * curvature.scale, 0) @ axes
    moves = slopes / xp.maximum(abs(eigenvalues), _FLATTEST)  # Uphill, even at a saddle.
    return curvature.scale * (axes @ moves)


def standard_errors(curvature: Curvature) -> Array:
    """The parameters' standard errors (k,). One that is not interior is held fixed, and has NaN."""
    xp = namespace()
    eigenvalues, axes = _principal_axes(curvature)
    stderr = curvature.scale * xp.sqrt((axes**2 / eigenvalues).sum(1))
    is_defined = curvature.interior & (eigenvalues.min() > _SINGULAR)
    return xp.where(is_defined, stderr, np.nan)


def gain_left(curvature: Curvature, gradient: Array) -> Array:
    """The gain that is predicted to remain, at a point with this gradient.

    A parameter that is not interior has no parabola. It adds the rise that its step showed, or a
    quarter of what its slope promises over that step if that is more.
    """
    xp = namespace()
    by_newton = newton_step(curvature, gradient) @ gradient / 2
    at_boundary = xp.maximum(curvature.rise, abs(gradient) * curvature.scale / 4)
    return by_newton + xp.where(curvature.interior, 0, at_boundary).sum()
