"""The curvature at a maximum, by central differences of the gradient, and what it says of a fit.

Each parameter's step is adjusted until it lies between a hundredth and a half of that parameter's
standard error given the others. So nothing here depends on the parameters' units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.learning.maximiser import Function, Point
from sunjax.numerics.linalg import dot
from sunjax.runtime.compiling import compiled, select
from sunjax.runtime.waiting import loop

_SHORTEST, _AIM, _LONGEST = 0.01, 0.05, 0.5  # Standard errors.
_MAX_TRIES = 12
_AGREEMENT = 0.03  # In the curvature, and so half that in a standard error.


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
        diagonal = jnp.where(self.interior, jnp.diag(self.hessian), 1)
        return jnp.where(self.interior, diagonal**-0.5, self.step)

    def predicts(self, old: Point, new: Point) -> Array:
        """Whether a move within the steps changed the gradient as this Hessian says."""
        move, change = new.x - old.x, (old.gradient - new.gradient) * self.scale
        error = change - dot(self.hessian, move) * self.scale
        short = (jnp.abs(move) < self.step).all()
        return short & (jnp.abs(error).max() < _AGREEMENT * jnp.abs(change).max())


def unmeasured(x: Array) -> Curvature:
    """No curvature, and a scale of one."""
    return Curvature(jnp.zeros((len(x), len(x)), x.dtype), jnp.ones_like(x), x != x, 0 * x, 0 * x)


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


@compiled()
def _begin(
    top: Point, known: Curvature, observed: Array, wanted: Array
) -> tuple[Array, Array, _Differences]:
    wanted &= jnp.isfinite(top.gradient).all()
    first = jnp.minimum(0.02, 0.4 / jnp.sqrt(observed)).astype(top.x.dtype)
    guess = jnp.where(known.interior, _AIM * known.scale, first * jnp.maximum(jnp.abs(top.x), 1))
    found = known._replace(step=jnp.where(wanted, guess, known.step))
    zero, none = jnp.zeros((), jnp.int32), jnp.zeros((), top.x.dtype)
    start = _Differences(found, zero, zero, none, none + jnp.inf, none, top)
    return wanted, _next_point(start, top), start


def _next_point(at: _Differences, top: Point) -> Array:
    step = jnp.where(at.evaluations % 2 == 0, at.found.step, -at.found.step)
    return top.x + jnp.where(jnp.arange(len(step)) == at.parameter, step, 0)


@compiled()
def _take_in(at: _Differences, top: Point, down: Point) -> tuple[Array, Array, _Differences]:
    i, up, step = at.parameter, at.last, at.found.step[at.parameter]
    # A step is what is left of it once x is rounded.
    above, below = ((top.gradient - x.gradient)[i] * (x.x - top.x)[i] for x in (up, down))
    length = jnp.sqrt((jnp.abs(above) + jnp.abs(below)) / 2)  # In standard errors.
    skew = jnp.abs(above - below) / length**2
    too_long = ~(length <= _LONGEST) | ((skew > 0.3) & (length > 2 * _AIM))
    unused = (up.gradient[i] == 0) & (down.gradient[i] == 0)  # As a variance that is held at zero.
    too_short = (length < _SHORTEST) & ~unused
    low, high = jnp.where(too_short, step, at.too_short), jnp.where(too_long, step, at.too_long)
    guess = step * jnp.where(jnp.isnan(length), 0.2, jnp.clip(_AIM / length, 1e-3, 1e3))
    guess = jnp.where((low < guess) & (guess < high), guess, jnp.sqrt(low) * jnp.sqrt(high))
    again = (too_long | too_short) & (at.evaluations < 2 * _MAX_TRIES - 1) & (high > 1.5 * low)

    # Toward a boundary, as for the log of a variance that tends to zero, the curvature changes
    # many times over within a standard error.
    interior = (above > 0) & (below > 0) & (skew < jnp.minimum(30 * length, 1)) & ~too_short
    rise = jnp.fmax(jnp.fmax(up.value, down.value) - top.value - top.noise, 0)
    # If the function fails on one side, the other says what lies beyond. Later tries keep that.
    other = jnp.abs(jnp.where(jnp.isnan(above), below, above))
    cut_off = jnp.isnan(length) & (other < _LONGEST**2)
    beyond = jnp.where(cut_off, (top.gradient[i] * step) ** 2 / (2 * other), 0)
    rise = jnp.fmax(rise, jnp.fmax(beyond, at.beyond))
    row = (down.gradient - up.gradient) / (up.x - down.x)[i]
    side = jnp.sign(jnp.nan_to_num(jnp.abs(above) - jnp.abs(below)))
    new = row, jnp.where(again, guess, step), interior, rise, side
    found = Curvature(*(x.at[i].set(y.astype(x.dtype)) for x, y in zip(at.found, new, strict=True)))
    onward = _Differences(found, i + 1, 0 * i, 0 * low, low + jnp.inf, 0 * low, down)
    at = at._replace(evaluations=at.evaluations + 1, last=down)
    retry = at._replace(
        found=found, too_short=low, too_long=high, beyond=jnp.fmax(beyond, at.beyond)
    )
    at = select(at.evaluations % 2 == 1, at, select(again, retry, onward))
    return at.parameter < len(top.x), _next_point(at, top), at


def assess(curvature: Curvature, gradient: Array) -> tuple[Array, Array]:
    """The parameters' standard errors, and the gain that is predicted to remain.

    A parameter that is not interior is held fixed, and its standard error is NaN.
    """
    hessian, _, interior, rise, _ = curvature
    scale, unit = curvature.scale, jnp.eye(len(gradient), dtype=gradient.dtype)
    correlation = jnp.where(interior[:, None] & interior, scale[:, None] * hessian * scale, unit)
    values, vectors = jnp.linalg.eigh(correlation)
    along = dot(jnp.where(interior, gradient * scale, 0), vectors)
    gain = (along**2 / jnp.maximum(jnp.abs(values), 1e-3)).sum() / 2
    gain += jnp.where(interior, 0, jnp.maximum(rise, jnp.abs(gradient) * scale / 4)).sum()
    stderr = scale * jnp.sqrt((vectors**2 / values).sum(1))
    return jnp.where(interior & (values.min() > 1e-5), stderr, jnp.nan), gain
