"""Minimax tilting (Botev, 2017): the best sequential proposal for a normal in a box.

Write z = L x. Coordinate k is proposed from N(μ_k, 1), cut at the bound l_k that the earlier ones
imply. With the notation of numerics/tails.py, the log weight is

    ψ(x; μ) = Σ_k log Φ̄(l_k − μ_k) + μ_k²/2 − μ_k x_k.

It is concave in x and convex in μ. Its saddle point ψ* bounds every weight, so a proposal can be
kept with probability exp(ψ − ψ*). The derivative in μ_k is zero where the proposal's mean is x_k,
which fixes t_k = l_k − μ_k from z_k alone. Substituting that leaves

    −z'Σ⁻¹z/2 + Σ_k h(z_k),    h' = hazard(t),    h'' = 1 − 1/v(t) < 0,

where v(t) is the variance of the cut normal. This is strictly concave, so Newton's method with
backtracking always finds its maximum. There the terms that are linear in x cancel, and

    ψ − ψ* = Σ_k log Φ̄(t_k) − log Φ̄(t*_k) + hazard(t*_k) (t_k − t*_k).

Each term is the gap between a concave function and its tangent, so it is small enough for float32
and never positive. Each z_k is measured in units of its conditional standard deviation L_kk.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from sunjax.numerics.intervals import HUGE, Interval, in_units, interval_moments, log_share, orient
from sunjax.numerics.linalg import diagonal, dot, invert_lower, project_out
from sunjax.numerics.tails import NO_BOUND, scaled_log_tail, tail_decay, tail_moments
from sunjax.runtime.iterating import Tolerances, iterate


class Box(NamedTuple):
    """Bounds on a centred normal vector. A missing bound is a huge finite one."""

    lower: Array
    upper: Array
    width: Array

    def scaled(self, sd: Array) -> "Box":
        """The box in units of sd."""
        return Box(*(in_units(x, sd) for x in self))

    def around(self, centre: Array) -> Interval:
        """Each coordinate's interval, seen from a centre."""
        return orient(self.lower - centre, self.upper - centre, self.width)

    def point(self, centre: Array, interval: Interval, excess: Array) -> Array:
        """The point at this excess, measured from the wall if the centre is outside the box."""
        wall = jnp.where(interval.sign > 0, self.lower, self.upper)
        start = jnp.where(interval.near > 0, wall, centre + interval.sign * interval.near)
        return start + interval.sign * excess


def centred_box(mean: Array, lower: Array, upper: Array) -> Box:
    """The box [lower, upper] − mean."""
    has_lower, has_upper = ~(lower <= -HUGE), ~(upper >= HUGE)
    lower, upper = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    return Box(
        jnp.where(has_lower, lower - mean, -HUGE),
        jnp.where(has_upper, upper - mean, HUGE),
        jnp.where(has_lower & has_upper, upper - lower, HUGE),
    )


def _cut(interval: Interval, two_sided: bool) -> tuple[Array, ...]:
    """An interval's log mass + `tail_decay(near)`, then its mean, excess and variance."""
    scaled = scaled_log_tail(interval.near)
    if two_sided:
        return scaled + log_share(interval), *interval_moments(interval)
    return scaled, *tail_moments(interval.near)


class _Ordering(NamedTuple):
    """The coordinates, given those that have been taken."""

    root: Array
    mean: Array
    taken: Array


def greedy_order(
    root: Array, box: Box, two_sided: bool, least: Array | float = 0.0
) -> tuple[Array, Array]:
    """An order of the coordinates, least likely interval first (Genz), and L in that order.

    Those whose conditional variance falls to `least` come last, and their columns of L are zero.
    """

    def choose(at: _Ordering, _: Any) -> tuple[_Ordering, tuple[Array, Array]]:
        variance = (at.root * at.root).sum(1)
        spent = variance <= least
        sd = jnp.where(at.taken | spent, 1, jnp.sqrt(variance))
        interval = box.scaled(sd).around(at.mean / sd)
        scaled, x, _, _ = _cut(interval, two_sided)
        log_mass = jnp.where(spent, 1, scaled - tail_decay(interval.near))
        k = jnp.argmin(jnp.where(at.taken, jnp.inf, log_mass))
        column, rest = project_out(at.root, jnp.where(spent[k], 0, at.root[k]))
        mean = at.mean + column * (interval.sign * x)[k]
        return _Ordering(rest, mean, at.taken.at[k].set(True)), (k, column)

    start = _Ordering(root, jnp.zeros_like(box.lower), jnp.zeros(len(root), bool))
    order, columns = lax.scan(choose, start, length=len(root))[1]
    return order, jnp.tril(columns.T[order])


def centre_step(move: Array, variance: Array, room: Array) -> Array:
    """How far a centre must go for the mean of its cut normal to go `move`.

    To first order that is move / variance. Deep in a tail the mean's distance `room` from the wall
    behind it is 1 / (the centre's distance), and this form is exact there too.
    """
    return move * (1 + (1 / variance - 1) / (1 + jnp.abs(move) / room))


def newton_tolerances(dtype: jnp.dtype) -> Tolerances:
    """The squared Newton step, in standard deviations, to aim for and to accept."""
    return Tolerances(1e-8, 1e-4) if dtype == jnp.float32 else Tolerances(1e-20, 1e-10)


class Saddle(NamedTuple):
    """The proposal at the saddle point, or at an iterate on the way there."""

    centre: Array  # (d,)
    point: Array  # (d,) The mean of each proposal, which at the saddle is the maximiser z*.
    x: Array  # (d,) L⁻¹ z*.
    interval: Interval
    scaled_log_mass: Array
    mean: Array  # Of sign · (z − centre).
    excess: Array
    variance: Array


class _Ascent(NamedTuple):
    """The best iterate, and the next move from it."""

    saddle: Saddle
    value: Array
    move: Array
    residual: Array


def find_saddle(L: Array, box: Box, two_sided: bool) -> tuple[Saddle, Array]:
    """The saddle point for a box in units of diag(L), and whether Newton's method converged."""
    whiten = invert_lower(L / diagonal(L)[:, None])
    curvature = dot(whiten.T, whiten)

    def evaluate(centre: Array) -> tuple[Saddle, Array, Array]:
        interval = box.around(centre)
        scaled, mean, excess, variance = _cut(interval, two_sided)
        point = box.point(centre, interval, excess)
        x = dot(whiten, point)
        gain = jnp.where(interval.near > 0, excess * (interval.near + excess / 2), mean**2 / 2)
        rounding = 1 + dot(jnp.abs(x), dot(jnp.abs(whiten), jnp.abs(point))) + jnp.abs(scaled).sum()
        saddle = Saddle(centre, point, x, interval, scaled, mean, excess, variance)
        return saddle, (scaled + gain).sum() - dot(x, x) / 2, 8 * jnp.finfo(L.dtype).eps * rounding

    def newton(at: Saddle) -> tuple[Array, Array]:
        gradient = at.interval.sign * at.mean - dot(whiten.T, at.x)
        hessian = curvature + jnp.diag(jnp.maximum(1 / at.variance - 1, 0))
        move = cho_solve((jnp.linalg.cholesky(hessian), True), gradient)
        return move, (move**2 / at.variance).max()

    def ascend(best: _Ascent, _: Array) -> tuple[_Ascent, Array]:
        # One trial per turn: a trial that does not rise is tried again at half the length.
        at, move = best.saddle, best.move
        away = move * at.interval.sign > 0
        room = jnp.where(away, at.excess, at.interval.width - at.excess)
        room = jnp.where(away | (at.interval.width < NO_BOUND), room, jnp.inf)
        trial, value, slack = evaluate(at.centre + centre_step(move, at.variance, room))
        after = lax.cond(
            value >= best.value - slack,
            lambda: _Ascent(trial, value, *newton(trial)),
            lambda: best._replace(move=move / 2),
        )
        return after, after.residual

    zeros, infinity = jnp.zeros(len(L), L.dtype), jnp.array(jnp.inf, L.dtype)
    blank = Saddle(
        zeros, zeros, zeros, Interval(zeros, zeros, zeros), zeros, zeros, *[zeros + 1] * 2
    )
    start = _Ascent(blank, -infinity, zeros, infinity)
    end, converged = iterate(ascend, start, newton_tolerances(L.dtype), 300, L.dtype)
    return end.saddle, converged


def bound_slack(dtype: jnp.dtype) -> float:
    """How far rounding may lift ψ above ψ* before a sampler reports that its bound failed."""
    return 5e-3 if dtype == jnp.float32 else 1e-7
