"""Minimax tilting (Botev, 2017): the best sequential proposal for a normal in a box.

Let z ~ N(0, Σ), and write z = L x with L lower triangular and x standard normal. Take a box with
lower bounds only. Once x_1, …, x_{k−1} are known, the bound on z_k is a bound l_k on x_k. The
proposal draws x_k from N(μ_k, 1), truncated below at l_k, and μ is called its *tilt*. With Φ̄ the
upper tail of the standard normal, the log importance weight is

    ψ(x; μ) = Σ_k log Φ̄(l_k − μ_k) + μ_k²/2 − μ_k x_k.

It is concave in x and convex in μ. With the tilt of its saddle point, no log weight exceeds the
value ψ* there. So a proposal that is kept with probability exp(ψ − ψ*) is an exact draw.

**Finding the saddle point.** The derivative in μ_k is zero where the proposal's mean is x_k, which
fixes t_k = l_k − μ_k from z_k alone. Substituting that leaves

    −z'Σ⁻¹z/2 + Σ_k h(z_k),    h = log Φ̄(t) + hazard(t)²/2,    h' = hazard(t),    h'' = 1 − 1/v(t),

where hazard(t) and v(t) < 1 are the mean and variance of a standard normal truncated below at t.
This is strictly concave, so Newton's method with backtracking always finds its maximum.

**The acceptance probability.** At the saddle point the terms that are linear in x cancel, and

    ψ − ψ* = Σ_k log Φ̄(t_k) − log Φ̄(t*_k) + hazard(t*_k) (t_k − t*_k).

Each term is the gap between a concave function and its tangent, so it is small enough for float32
and never positive.

With bounds on both sides, an interval's mass takes the place of Φ̄. In the code each z_k is measured
in units of its conditional standard deviation L_kk. Its proposal is then N(centre_k, 1) truncated
to the box, where the *centre* is μ_k plus what the earlier coordinates add to z_k. A value's
*excess* is its distance from the interval's near end, as in numerics/intervals.py.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from sunjax.numerics.intervals import HUGE, Interval, in_units, interval_moments, log_share, orient
from sunjax.numerics.linalg import diagonal, dot, invert_lower
from sunjax.numerics.tails import NO_BOUND, scaled_log_tail, tail_moments
from sunjax.runtime.iterating import Tolerances, iterate

# A limit on Newton's trials, halved ones included. It only ends a search that has gone wrong.
_MAX_TRIALS = 300
# A trial still counts as a rise if it falls by no more than this many roundings of the objective.
# With too few, rounding alone would refuse the last steps.
_ROUNDINGS_OF_OBJECTIVE = 8


class Box(NamedTuple):
    """Bounds on a normal vector of mean zero. A missing bound is a huge finite one."""

    lower: Array  # (d,)
    upper: Array  # (d,)
    width: Array  # (d,) Kept apart, since upper − lower loses its digits when both are far out.

    def scaled(self, sd: Array) -> "Box":
        """The box in units of the standard deviations (d,)."""
        return Box(
            lower=in_units(self.lower, sd),
            upper=in_units(self.upper, sd),
            width=in_units(self.width, sd),
        )

    def around(self, centre: Array) -> Interval:
        """Each coordinate's interval, measured from its centre."""
        return orient(self.lower - centre, self.upper - centre, self.width)

    def point(self, centre: Array, interval: Interval, excess: Array) -> Array:
        """The point that lies `excess` beyond the near end of `interval`, which is around `centre`.

        If the centre is outside the box the point is measured from the wall, to keep its digits.
        """
        wall = jnp.where(interval.sign > 0, self.lower, self.upper)
        centre_is_outside = interval.near > 0
        near_end = jnp.where(centre_is_outside, wall, centre + interval.sign * interval.near)
        return near_end + interval.sign * excess


def centred_box(mean: Array, lower: Array, upper: Array) -> Box:
    """The box for x − mean, if x lies between `lower` and `upper`, which may be infinite."""
    # Written as negations, so that a NaN counts as a bound and is not silently dropped.
    has_lower = ~(lower <= -HUGE)
    has_upper = ~(upper >= HUGE)
    finite_lower = jnp.where(has_lower, lower, 0)
    finite_upper = jnp.where(has_upper, upper, 0)
    return Box(
        lower=jnp.where(has_lower, finite_lower - mean, -HUGE),
        upper=jnp.where(has_upper, finite_upper - mean, HUGE),
        width=jnp.where(has_lower & has_upper, finite_upper - finite_lower, HUGE),
    )


class Truncation(NamedTuple):
    """The mass of an interval, and the moments in it of sign · x for a standard normal x."""

    scaled_log_mass: Array  # The log mass + `tail_decay(near)`, which keeps its digits far out.
    mean: Array
    excess: Array  # The mean less the near end.
    variance: Array


def truncate(interval: Interval, two_sided: bool) -> Truncation:
    """The standard normal in each interval. Unless `two_sided`, the far ends are ignored."""
    scaled_log_mass = scaled_log_tail(interval.near)
    if two_sided:
        scaled_log_mass += log_share(interval)
        mean, excess, variance = interval_moments(interval)
    else:
        mean, excess, variance = tail_moments(interval.near)
    return Truncation(scaled_log_mass=scaled_log_mass, mean=mean, excess=excess, variance=variance)


def centre_step(move: Array, variance: Array, room: Array) -> Array:
    """How far a centre must go for the mean of its truncated normal to go as far as `move`.

    To first order that is move / variance. Deep in a tail, the mean's distance `room` from the wall
    behind it is 1 / (the centre's distance), and this form is exact there too.
    """
    further = (1 / variance - 1) / (1 + jnp.abs(move) / room)
    return move * (1 + further)


def newton_tolerances(dtype: jnp.dtype) -> Tolerances:
    """The squared Newton step, in standard deviations, to aim for and to accept."""
    if dtype == jnp.float32:
        return Tolerances(aim=1e-8, accept=1e-4)
    return Tolerances(aim=1e-20, accept=1e-10)


def bound_slack(dtype: jnp.dtype) -> float:
    """How far rounding may lift ψ above ψ* before a sampler reports that its bound failed."""
    return 5e-3 if dtype == jnp.float32 else 1e-7


class Saddle(NamedTuple):
    """The proposal at the saddle point, or at an iterate on the way there. All arrays are (d,)."""

    centre: Array
    point: Array  # The mean of each coordinate's proposal, which at the saddle is the maximiser z*.
    x: Array  # L⁻¹ z*.
    interval: Interval  # The box, measured from the centre.
    truncation: Truncation  # Of that interval.


class _Trial(NamedTuple):
    """An iterate that Newton's method may accept."""

    saddle: Saddle
    objective: Array
    rounding: Array  # How far rounding may have moved the objective.


class _Ascent(NamedTuple):
    """The best iterate so far, and the next move from it."""

    saddle: Saddle
    objective: Array
    move: Array  # (d,) Of the point.
    residual: Array  # The largest squared Newton step of any coordinate, in standard deviations.


def find_saddle(L: Array, box: Box, two_sided: bool) -> tuple[Saddle, Array]:
    """The saddle point for a box in units of diag(L), and whether Newton's method converged."""
    whiten = invert_lower(L / diagonal(L)[:, None])
    precision = dot(whiten.T, whiten)  # Σ⁻¹, in those units.

    def one_trial(best: _Ascent, _turn: Array) -> tuple[_Ascent, Array]:
        """Try the move. If the objective does not rise, the next turn tries half of it."""
        trial = _evaluate(_moved_centre(best.saddle, best.move), whiten, box, two_sided)
        after = lax.cond(
            trial.objective >= best.objective - trial.rounding,
            lambda: _newton_step(trial, whiten, precision),
            lambda: best._replace(move=best.move / 2),
        )
        return after, after.residual

    start = _blank_ascent(len(L), L.dtype)
    end, converged = iterate(one_trial, start, newton_tolerances(L.dtype), _MAX_TRIALS, L.dtype)
    return end.saddle, converged


def _evaluate(centre: Array, whiten: Array, box: Box, two_sided: bool) -> _Trial:
    """The iterate with these centres, and its objective −z'Σ⁻¹z/2 + Σ_k h(z_k)."""
    interval = box.around(centre)
    truncation = truncate(interval, two_sided)
    scaled_log_mass, mean, excess, _ = truncation
    point = box.point(centre, interval, excess)
    x = dot(whiten, point)
    # h is log mass + mean²/2. In a tail the scaled log mass has gained near²/2, so this loses it.
    half_square = jnp.where(interval.near > 0, excess * (interval.near + excess / 2), mean**2 / 2)
    quadratic_terms = dot(jnp.abs(x), dot(jnp.abs(whiten), jnp.abs(point)))
    size_of_terms = 1 + quadratic_terms + jnp.abs(scaled_log_mass).sum()
    return _Trial(
        saddle=Saddle(centre=centre, point=point, x=x, interval=interval, truncation=truncation),
        objective=(scaled_log_mass + half_square).sum() - dot(x, x) / 2,
        rounding=_ROUNDINGS_OF_OBJECTIVE * jnp.finfo(whiten.dtype).eps * size_of_terms,
    )


def _newton_step(accepted: _Trial, whiten: Array, precision: Array) -> _Ascent:
    """An accepted trial, with Newton's move from it."""
    saddle = accepted.saddle
    variance = saddle.truncation.variance
    gradient = saddle.interval.sign * saddle.truncation.mean - dot(whiten.T, saddle.x)
    minus_hessian = precision + jnp.diag(jnp.maximum(1 / variance - 1, 0))
    move = cho_solve((jnp.linalg.cholesky(minus_hessian), True), gradient)
    residual = (move**2 / variance).max()
    return _Ascent(saddle=saddle, objective=accepted.objective, move=move, residual=residual)


def _moved_centre(saddle: Saddle, move: Array) -> Array:
    """The centres that move the point by about `move`. Any centres keep the point in the box."""
    interval = saddle.interval
    excess = saddle.truncation.excess
    leaves_near_end = move * interval.sign > 0
    room = jnp.where(leaves_near_end, excess, interval.width - excess)
    has_wall_behind = leaves_near_end | (interval.width < NO_BOUND)
    room = jnp.where(has_wall_behind, room, jnp.inf)
    return saddle.centre + centre_step(move, saddle.truncation.variance, room)


def _blank_ascent(d: int, dtype: jnp.dtype) -> _Ascent:
    """A start whose first trial has all centres at zero, and is accepted since it beats −∞."""
    zeros = jnp.zeros(d, dtype)
    infinity = jnp.array(jnp.inf, dtype)
    ones = zeros + 1
    blank = Saddle(
        centre=zeros,
        point=zeros,
        x=zeros,
        interval=Interval(sign=zeros, near=zeros, width=zeros),
        truncation=Truncation(scaled_log_mass=zeros, mean=zeros, excess=ones, variance=ones),
    )
    return _Ascent(saddle=blank, objective=-infinity, move=zeros, residual=infinity)
