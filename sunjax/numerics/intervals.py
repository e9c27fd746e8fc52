"""The standard normal cut to an interval that may be narrow, far out or unbounded.

An interval is mirrored so that its midpoint is not negative. It is then the tail beyond its near
end, less the tail beyond its far end.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.special import LOG_SQRT_2PI, log
from sunjax.numerics.tails import (
    NO_BOUND,
    draw_excess,
    mills,
    scaled_tail,
    tail_moments,
)

HUGE = 1e30  # Stands for an infinite bound.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


class Interval(NamedTuple):
    """x lies in the interval when near < sign · x < near + width."""

    sign: Array
    near: Array
    width: Array


def in_units(bound: Array, sd: Array) -> Array:
    """bound / sd. A huge bound stays as it is, which keeps it and its gradient finite."""
    return bound / jnp.where(jnp.abs(bound) < HUGE, sd, 1)


def orient(lower: Array, upper: Array, width: Array) -> Interval:
    """Mirror and trim [lower, upper]. `width` is given apart, since far ends lose its digits."""
    mirrored = upper < -lower
    near, far = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    trimmed = near < -NO_BOUND
    width = jnp.minimum(jnp.where(trimmed, far + NO_BOUND, width), 3 * NO_BOUND)
    sign = jnp.where(mirrored, -1, 1).astype(near.dtype)
    return Interval(sign, jnp.where(trimmed, -NO_BOUND, near), width)


def _is_narrow(interval: Interval, limit: float = 2.0) -> Array:
    """Whether the two tails would cancel. The density then varies little over the interval."""
    return interval.width * (jnp.abs(interval.near) + interval.width) < limit


def _quadrature(interval: Interval) -> tuple[Array, Array]:
    """Nodes as excesses, and weights times φ(near + excess)/φ(near), on a new first axis."""
    _, near, width = interval
    width = jnp.where(_is_narrow(interval), width, 1 / (1 + jnp.abs(near)))
    shape = (-1,) + (1,) * near.ndim
    excess = ((_NODES + 1) / 2).astype(near.dtype).reshape(shape) * width
    weights = (_WEIGHTS / 2).astype(near.dtype).reshape(shape) * width
    return excess, weights * jnp.exp(-excess * (near + excess / 2))


def _mean_density(middle: Array, half: Array) -> Array:
    """The mean of φ on middle ± half over φ(middle): Σ He_k(middle) half^k / (k + 1)!, k even."""
    before = total = jnp.ones_like(middle)
    term = middle * half
    for k in range(2, 7 if middle.dtype == np.float32 else 17):
        before, term = term, middle * half * term - (k - 1) * half * half * before
        if k % 2 == 0:
            total = total + term / math.factorial(k + 1)
    return total


@jax.jit
def shares(interval: Interval) -> tuple[Array, Array]:
    """The shares of the tail beyond the near end that lie inside the interval, and beyond it."""
    _, near, width = interval
    narrow = _is_narrow(interval, 0.5)
    # Both forms need the density at one more point: the middle, or the far end.
    step = jnp.where(narrow, width / 2, width)
    fall = jnp.exp(-jnp.where(near > 0, step * (near + step / 2), (near + step) ** 2 / 2))
    half = jnp.where(narrow, step, 0)
    integral = width * _mean_density(near + half, half) * math.exp(-LOG_SQRT_2PI)
    share = fall * jnp.where(narrow, integral, mills(near + width)) / scaled_tail(near)
    return jnp.where(narrow, share, 1 - share), jnp.where(narrow, 1 - share, share)


def log_share(interval: Interval) -> Array:
    """The log of the share inside."""
    inside, beyond = shares(interval)
    return jnp.where(inside < 0.5, jnp.log(inside), jnp.log1p(-jnp.minimum(beyond, 0.5)))


def interval_moments(interval: Interval) -> tuple[Array, Array, Array]:
    """The mean of sign · x, its excess over the near end, and the variance."""
    _, near, width = interval
    first, second = tail_moments(near), tail_moments(near + width)
    inside, beyond = shares(interval)
    odds = jnp.where(_is_narrow(interval), 0, beyond) / inside
    apart = width + second.excess - first.excess
    variance = first.variance + odds * (first.variance - second.variance - (1 + odds) * apart**2)

    nodes, weights = _quadrature(interval)
    weights /= weights.sum(0)
    excess = (weights * nodes).sum(0)
    narrow = _is_narrow(interval)
    return (
        jnp.where(narrow, near + excess, first.mean - odds * apart),
        jnp.where(narrow, excess, first.excess - odds * apart),
        jnp.where(narrow, (weights * (nodes - excess) ** 2).sum(0), variance),
    )


def draw_within(interval: Interval, u: Array, two_sided: bool = True) -> tuple[Array, Array]:
    """A draw's excess over the near end, and the interval's log mass + `tail_decay(near)`.

    The draw falls as u rises, whether or not the interval was mirrored, so it is continuous in
    the bounds. Unless `two_sided`, the far end is known to be out of reach.
    """
    u = jnp.where(interval.sign > 0, u, 1 - u)
    inside, beyond = shares(interval) if two_sided else (jnp.ones_like(u), jnp.zeros_like(u))
    u = jnp.minimum(beyond + inside * u, 1 - jnp.finfo(u.dtype).epsneg)
    excess, scaled = draw_excess(interval.near, u)
    return jnp.minimum(excess, interval.width), scaled + log(inside)
