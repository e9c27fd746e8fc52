"""The curvature at a maximum, by central differences of the gradient, and what it says of a fit.

Each parameter's step is adjusted until it lies between a hundredth and a half of that parameter's
standard error given the others. So nothing here depends on the parameters' units.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sunjax.learning.maximising.maximiser import Function, Point
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import loop, namespace

_SHORTEST, _AIM, _LONGEST = 0.01, 0.05, 0.5  # Standard errors.
_MAX_TRIES = 12
_AGREEMENT = 0.03  # In the curvature, and so half that in a standard error.
_FLATTEST = 1e-3  # An eigenvalue of the correlations. A flatter direction is taken as this curved.


class Curvature(NamedTuple):
    """What the differences found around a point."""

    hessian: Array  # (k, k) Of minus the function.
    step: Array  # (k,)
    interior: Array  # (k,) Whether the function is near a parabola with a top, along this axis.
    rise: Array  # (k,) What a step along it gains, beyond the noise.
    steeper_side: Array  # (k,) ±1, toward where the gradient changes more, or 0 if it does not.

    @property
    def scale(self) -> Array:
        """Each parameter's standard error given the others, or else its step."""
        xp = namespace()
        diagonal = xp.where(self.interior, xp.diag(self.hessian), 1)
        return xp.where(self.interior, diagonal**-0.5, self.step)

    def predicts(self, old: Point, new: Point) -> Array:
        """Whether a move within the steps changed the gradient as this Hessian says."""
        move, change = new.x - old.x, (old.gradient - new.gradient) * self.scale
        error = change - self.hessian @ move * self.scale
        short = (abs(move) < self.step).all()
        return short & (abs(error).max() < _AGREEMENT * abs(change).max())


def unmeasured(x: Array) -> Curvature:
    """No curvature, and a scale of one."""
    xp = namespace()
    return Curvature(xp.zeros((len(x), len(x)), x.dtype), xp.ones_like(x), x != x, 0 * x, 0 * x)


class _Differences(NamedTuple):
    """The state of the loop, which evaluates a step up one parameter and then a step down."""

    found: Curvature
    parameter: Array
    evaluations: Array  # For this parameter.
    too_short: Array  # The longest such step so far.
    too_long: Array
    beyond: Array  # The gain that is predicted where the function fails.
    last: Point


def measure(
    function: Function, hint: Any, top: Point, known: Curvature, observed: Any, wanted: Any
) -> Curvature:
    """The curvature at this point if it is wanted, and otherwise the known one.

    Standard errors fall as the root of the number of `observed` values, and so does the first step.
    """

    def turn(carry: tuple) -> tuple:
        return _take_in(carry[2], top, function(carry[1], hint)[0])

    return loop(lambda carry: carry[0], turn, _begin(top, known, observed, wanted))[2].found


@bookkeeping
def _begin(
    top: Point, known: Curvature, observed: Array, wanted: Array
) -> tuple[Array, Array, _Differences]:
    xp = namespace()
    wanted = wanted & xp.isfinite(top.gradient).all()
    first = xp.minimum(0.02, 0.4 / xp.sqrt(observed)).astype(top.x.dtype)
    guess = xp.where(known.interior, _AIM * known.scale, first * xp.maximum(abs(top.x), 1))
    found = known._replace(step=xp.where(wanted, guess, known.step))
    zero, none = xp.zeros((), np.int32), xp.zeros((), top.x.dtype)
    start = _Differences(found, zero, zero, none, none + np.inf, none, top)
    return wanted, _next_point(start, top), start


def _next_point(at: _Differences, top: Point) -> Array:
    xp = namespace()
    step = xp.where(at.evaluations % 2 == 0, at.found.step, -at.found.step)
    return top.x + xp.where(xp.arange(len(step)) == at.parameter, step, 0)


@bookkeeping
def _take_in(at: _Differences, top: Point, down: Point) -> tuple[Array, Array, _Differences]:
    xp = namespace()
    i, up, step = at.parameter, at.last, at.found.step[at.parameter]
    # A step is what is left of it once x is rounded.
    above, below = ((top.gradient - x.gradient)[i] * (x.x - top.x)[i] for x in (up, down))
    length = xp.sqrt((abs(above) + abs(below)) / 2)  # In standard errors.
    skew = abs(above - below) / length**2
    too_long = ~(length <= _LONGEST) | ((skew > 0.3) & (length > 2 * _AIM))
    unused = (up.gradient[i] == 0) & (down.gradient[i] == 0)  # As a variance that is held at zero.
    too_short = (length < _SHORTEST) & ~unused
    low, high = xp.where(too_short, step, at.too_short), xp.where(too_long, step, at.too_long)
    guess = step * xp.where(xp.isnan(length), 0.2, xp.clip(_AIM / length, 1e-3, 1e3))
    guess = xp.where((low < guess) & (guess < high), guess, xp.sqrt(low) * xp.sqrt(high))
    again = (too_long | too_short) & (at.evaluations < 2 * _MAX_TRIES - 1) & (high > 1.5 * low)

    # Toward a boundary, as for the log of a variance that tends to zero, the curvature changes
    # many times over within a standard error.
    interior = (above > 0) & (below > 0) & (skew < xp.minimum(30 * length, 1)) & ~too_short
    rise = xp.fmax(xp.fmax(up.value, down.value) - top.value - top.noise, 0)
    # If the function fails on one side, the other says what lies beyond. Later tries keep that.
    other = abs(xp.where(xp.isnan(above), below, above))
    cut_off = xp.isnan(length) & (other < _LONGEST**2)
    beyond = xp.where(cut_off, (top.gradient[i] * step) ** 2 / (2 * other), 0)
    rise = xp.fmax(rise, xp.fmax(beyond, at.beyond))
    row = (down.gradient - up.gradient) / (up.x - down.x)[i]
    side = xp.sign(xp.nan_to_num(abs(above) - abs(below)))
    new = row, xp.where(again, guess, step), interior, rise, side
    here, both = xp.arange(len(top.x)) == i, zip(at.found, new, strict=True)
    found = Curvature(*(xp.where(here, y[..., None], x.T).T.astype(x.dtype) for x, y in both))
    onward = _Differences(found, i + 1, 0 * i, 0 * low, low + np.inf, 0 * low, down)
    at = at._replace(evaluations=at.evaluations + 1, last=down)
    retry = at._replace(
        found=found, too_short=low, too_long=high, beyond=xp.fmax(beyond, at.beyond)
    )
    at = select(at.evaluations % 2 == 1, at, select(again, retry, onward))
    return at.parameter < len(top.x), _next_point(at, top), at


def _principal_axes(curvature: Curvature) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the Hessian, in units of `scale`.

    A parameter that is not interior is left out, by a row of the identity.
    """
    xp = namespace()
    interior, scale = curvature.interior, curvature.scale
    scaled = scale[:, None] * curvature.hessian * scale
    unit = xp.eye(len(scale), dtype=scale.dtype)
    correlation = xp.where(interior[:, None] & interior, scaled, unit)
    is_known = xp.isfinite(correlation).all()
    values, vectors = xp.linalg.eigh(xp.where(is_known, correlation + correlation.T, 0) / 2)
    return xp.where(is_known, values, np.nan), vectors


def newton_step(curvature: Curvature, gradient: Array) -> Array:
    """The move to the top of the parabola. A parameter that is not interior is held fixed."""
    xp = namespace()
    values, vectors = _principal_axes(curvature)
    along = xp.where(curvature.interior, gradient * curvature.scale, 0) @ vectors
    return curvature.scale * (vectors @ (along / xp.maximum(abs(values), _FLATTEST)))


def assess(curvature: Curvature, gradient: Array) -> tuple[Array, Array]:
    """The parameters' standard errors, and the gain that is predicted to remain.

    A parameter that is not interior is held fixed, and its standard error is NaN.
    """
    xp = namespace()
    interior, scale = curvature.interior, curvature.scale
    values, vectors = _principal_axes(curvature)
    gain = newton_step(curvature, gradient) @ gradient / 2
    gain += xp.where(interior, 0, xp.maximum(curvature.rise, abs(gradient) * scale / 4)).sum()
    stderr = scale * xp.sqrt((vectors**2 / values).sum(1))
    return xp.where(interior & (values.min() > 1e-5), stderr, np.nan), gain
