"""The standard normal cut to an interval that may be narrow, far out or unbounded.

An interval is mirrored so that its midpoint is not negative. It is then the tail beyond its near
end, less the tail beyond its far end:

    mass = Φ̄(near) − Φ̄(near + width).

If it is narrow those two cancel, and a series or a quadrature over the interval takes their place.
As in tails.py, a point is described by its *excess* over the near end.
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
    Moments,
    draw_excess,
    mills,
    scaled_tail,
    tail_moments,
)

HUGE = 1e30  # Stands for an infinite bound.

# An interval counts as narrow if the log density varies over it by less than these. Moments cancel
# sooner than the mass does. With larger limits, the rule and the series would need more terms.
_NARROW_FOR_MOMENTS = 2.0
_NARROW_FOR_MASS = 0.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)  # The Gauss-Legendre rule on [−1, 1].


class Interval(NamedTuple):
    """x lies in the interval when near < sign · x < near + width."""

    sign: Array
    near: Array
    width: Array


def in_units(bound: Array, sd: Array) -> Array:
    """bound / sd. A huge bound stays as it is, which keeps it and its gradient finite."""
    return bound / jnp.where(jnp.abs(bound) < HUGE, sd, 1)


def orient(lower: Array, upper: Array, width: Array) -> Interval:
    """[lower, upper] as an `Interval`: mirrored, and trimmed of what holds no mass.

    `width` is upper − lower. It is given apart, since ends that are far out lose its digits.
    """
    is_mirrored = upper < -lower
    near = jnp.where(is_mirrored, -upper, lower)
    far = jnp.where(is_mirrored, -lower, upper)
    is_trimmed = near < -NO_BOUND
    width = jnp.where(is_trimmed, far + NO_BOUND, width)
    width = jnp.minimum(width, 3 * NO_BOUND)
    sign = jnp.where(is_mirrored, -1, 1).astype(near.dtype)
    return Interval(sign=sign, near=jnp.where(is_trimmed, -NO_BOUND, near), width=width)


def _is_narrow(interval: Interval, limit: float = _NARROW_FOR_MOMENTS) -> Array:
    """Whether the two tails would cancel. The density then varies little over the interval."""
    return interval.width * (jnp.abs(interval.near) + interval.width) < limit


def _quadrature(interval: Interval) -> tuple[Array, Array]:
    """For a narrow interval, nodes as excesses and their probabilities, on a new first axis.

    A wide interval, whose result is not used, is narrowed so that nothing underflows.
    """
    near = interval.near
    width = jnp.where(_is_narrow(interval), interval.width, 1 / (1 + jnp.abs(near)))
    along_first_axis = (-1,) + (1,) * near.ndim
    nodes = ((_NODES + 1) / 2).astype(near.dtype).reshape(along_first_axis) * width
    lengths = (_WEIGHTS / 2).astype(near.dtype).reshape(along_first_axis) * width
    masses = lengths * jnp.exp(-nodes * (near + nodes / 2))  # Relative to the density φ(near).
    return nodes, masses / masses.sum(0)


def _mean_density(middle: Array, half: Array) -> Array:
    """The mean of φ on middle ± half over φ(middle): Σ He_k(middle) half^k / (k + 1)!, k even.

    The terms He_k(middle) half^k follow from the recurrence of the Hermite polynomials He_k.
    """
    highest_degree = 6 if middle.dtype == np.float32 else 16
    previous = jnp.ones_like(middle)
    term = middle * half
    total = previous
    for k in range(2, highest_degree + 1):
        following = middle * half * term - (k - 1) * half * half * previous
        previous, term = term, following
        if k % 2 == 0:
            total = total + term / math.factorial(k + 1)
    return total


@jax.jit
def shares(interval: Interval) -> tuple[Array, Array]:
    """The shares of the tail beyond the near end that lie inside the interval, and beyond it."""
    _, near, width = interval
    is_narrow = _is_narrow(interval, _NARROW_FOR_MASS)

    # A narrow interval computes the share inside, and a wide one the share beyond. Both need the
    # density at one more point, the middle or the far end, here scaled as `scaled_tail(near)` is.
    step = jnp.where(is_narrow, width / 2, width)
    density = jnp.exp(-jnp.where(near > 0, step * (near + step / 2), (near + step) ** 2 / 2))
    half = jnp.where(is_narrow, step, 0)
    integral = width * _mean_density(near + half, half) * math.exp(-LOG_SQRT_2PI)
    scaled_mass = density * jnp.where(is_narrow, integral, mills(near + width))
    share = scaled_mass / scaled_tail(near)

    inside = jnp.where(is_narrow, share, 1 - share)
    beyond = jnp.where(is_narrow, 1 - share, share)
    return inside, beyond


def log_share(interval: Interval) -> Array:
    """The log of the share of the tail beyond the near end that lies inside the interval."""
    inside, beyond = shares(interval)
    return jnp.where(inside < 0.5, jnp.log(inside), jnp.log1p(-jnp.minimum(beyond, 0.5)))


def interval_moments(interval: Interval) -> Moments:
    """The mean of sign · x in the interval, its excess over the near end, and the variance."""
    _, near, width = interval

    # A wide interval is a mixture of the two tails, with the weights 1 + odds and −odds.
    near_tail = tail_moments(near)
    far_tail = tail_moments(near + width)
    inside, beyond = shares(interval)
    odds = jnp.where(_is_narrow(interval), 0, beyond) / inside
    apart = width + far_tail.excess - near_tail.excess  # The distance between the tails' means.
    correction = near_tail.variance - far_tail.variance - (1 + odds) * apart**2
    wide_variance = near_tail.variance + odds * correction

    nodes, probabilities = _quadrature(interval)
    narrow_excess = (probabilities * nodes).sum(0)

    is_narrow = _is_narrow(interval)
    mean = jnp.where(is_narrow, near + narrow_excess, near_tail.mean - odds * apart)
    excess = jnp.where(is_narrow, narrow_excess, near_tail.excess - odds * apart)
    narrow_variance = (probabilities * (nodes - narrow_excess) ** 2).sum(0)
    variance = jnp.where(is_narrow, narrow_variance, wide_variance)
    return Moments(mean=mean, excess=excess, variance=variance)


def draw_within(interval: Interval, u: Array, two_sided: bool = True) -> tuple[Array, Array]:
    """A draw's excess over the near end, and the interval's log mass + `tail_decay(near)`.

    The draw falls as the uniform u rises, whether or not the interval was mirrored, so it is
    continuous in the bounds. Unless `two_sided`, the far end is known to be out of reach.
    """
    u = jnp.where(interval.sign > 0, u, 1 - u)
    if two_sided:
        inside, beyond = shares(interval)
    else:
        inside = jnp.ones_like(u)
        beyond = jnp.zeros_like(u)
    share_above = jnp.minimum(beyond + inside * u, 1 - jnp.finfo(u.dtype).epsneg)
    excess, scaled_log_tail = draw_excess(interval.near, share_above)
    return jnp.minimum(excess, interval.width), scaled_log_tail + log(inside)
