"""The standard normal cut to an interval that may be narrow, far out or unbounded.

An interval is mirrored so that its midpoint is not negative. It is then the tail beyond its near
end, less the tail beyond its far end.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.special import LOG_SQRT_2PI
from sunjax.numerics.tails import NO_BOUND, draw_excess, scaled_log_tail, tail_decay, tail_moments

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


class Interval(NamedTuple):
    """x lies in the interval when near < sign · x < near + width."""

    sign: Array
    near: Array
    width: Array


def orient(lower: Array, upper: Array, width: Array) -> Interval:
    """Mirror and trim [lower, upper]. `width` is given apart, since far ends lose its digits."""
    mirrored = upper < -lower
    near, far = jnp.where(mirrored, -upper, lower), jnp.where(mirrored, -lower, upper)
    trimmed = near < -NO_BOUND
    width = jnp.minimum(jnp.where(trimmed, far + NO_BOUND, width), 3 * NO_BOUND)
    sign = jnp.where(mirrored, -1, 1).astype(near.dtype)
    return Interval(sign, jnp.where(trimmed, -NO_BOUND, near), width)


def _is_narrow(interval: Interval) -> Array:
    """Whether the two tails would cancel. The density then varies little, and quadrature works."""
    return interval.width * (jnp.abs(interval.near) + interval.width) < 2


def _quadrature(interval: Interval) -> tuple[Array, Array]:
    """Nodes as excesses, and weights times φ(near + excess)/φ(near), on a new first axis."""
    _, near, width = interval
    width = jnp.where(_is_narrow(interval), width, 1 / (1 + jnp.abs(near)))
    shape = (-1,) + (1,) * near.ndim
    excess = ((_NODES + 1) / 2).astype(near.dtype).reshape(shape) * width
    weights = (_WEIGHTS / 2).astype(near.dtype).reshape(shape) * width
    return excess, weights * jnp.exp(-excess * (near + excess / 2))


def log_share(interval: Interval) -> Array:
    """The log of the share of the tail beyond the near end that lies in the interval."""
    _, near, width = interval
    narrow, scaled = _is_narrow(interval), scaled_log_tail(near)
    decay = jnp.where(near > 0, width * (near + width / 2), tail_decay(near + width))
    beyond = jnp.where(narrow, -1, scaled_log_tail(near + width) - scaled - decay)
    integral = jnp.log(sum(_quadrature(interval)[1])) - tail_decay(-near) - LOG_SQRT_2PI
    return jnp.where(narrow, integral - scaled, jnp.log1p(-jnp.exp(beyond)))


def interval_moments(interval: Interval) -> tuple[Array, Array, Array]:
    """The mean of sign · x, its excess over the near end, and the variance."""
    _, near, width = interval
    first, second = tail_moments(near), tail_moments(near + width)
    odds = jnp.expm1(-log_share(interval))  # The mass beyond the far end, over the mass inside.
    apart = width + second.excess - first.excess
    variance = first.variance + odds * (first.variance - second.variance - (1 + odds) * apart**2)

    nodes, weights = _quadrature(interval)
    weights /= weights.sum(0)
    excess = (weights * nodes).sum(0)
    narrow = _is_narrow(interval)
    return (
        jnp.where(narrow, near + excess, first.hazard - odds * apart),
        jnp.where(narrow, excess, first.excess - odds * apart),
        jnp.where(narrow, (weights * (nodes - excess) ** 2).sum(0), variance),
    )


def draw_within(interval: Interval, u: Array, log_share: Array) -> tuple[Array, Array]:
    """A draw's excess over the near end, and the interval's log mass + `tail_decay(near)`.

    The draw falls as u rises, whether or not the interval was mirrored, so it is continuous in
    the bounds.
    """
    share = jnp.exp(log_share)
    beyond = -jnp.expm1(log_share) + share * jnp.where(interval.sign > 0, u, 1 - u)
    excess, scaled = draw_excess(interval.near, jnp.minimum(beyond, 1 - jnp.finfo(u.dtype).epsneg))
    return jnp.minimum(excess, interval.width), scaled + log_share
