"""The standard normal cut below at t, accurate for every t.

Φ̄ is the upper tail and hazard(t) = φ(t)/Φ̄(t). A draw x > t is returned as its excess x − t,
which keeps its digits when t is large. Likewise the mass is returned as
`scaled_log_tail` = log Φ̄(t) + max(t, 0)²/2.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.special import LOG_SQRT_2PI, log, tail_remainder, upper_quantile
from sunjax.runtime.branching import any_member, cpu_or_accelerator
from sunjax.runtime.compiling import own_rules, pinned

# A bound this many standard deviations below the mean cuts off 2e-33: nothing, even in float64.
NO_BOUND = 12.0
# Beyond this bound, draws come from Newton's method instead of the quantile function.
_FAR_TAIL = 6.0


class Moments(NamedTuple):
    """Of a standard normal given that it exceeds t."""

    mean: Array  # It is hazard(t).
    excess: Array  # The mean minus t.
    variance: Array


def _magnitude(t: Array) -> Array:
    return jnp.abs(-t)  # Its slope at 0 is −1, which agrees with the tests of t > 0.


def mills(size: Array) -> Array:
    """Φ̄(size) exp(size²/2), for size ≥ 0."""
    inverse_excess = size + tail_remainder(size)
    return inverse_excess / (size * inverse_excess + 1) * math.exp(-LOG_SQRT_2PI)


@jax.jit
def upper_tail(t: Array) -> Array:
    """Φ̄(t)."""
    smaller = mills(_magnitude(t)) * jnp.exp(-t * t / 2)
    return jnp.where(t > 0, smaller, 1 - smaller)


@jax.jit
def tail_moments(t: Array) -> Moments:
    """The mean, mean excess and variance beyond t."""
    size = _magnitude(t)
    remainder = tail_remainder(size)
    excess = 1 / (size + remainder)
    density = jnp.exp(-t * t / 2 - LOG_SQRT_2PI)
    body = density / (1 - density / (size + excess))
    return Moments(
        mean=jnp.where(t > 0, t + excess, body),
        excess=jnp.where(t > 0, excess, body - t),
        variance=jnp.where(t > 0, excess * (remainder - excess), 1 - body * (body - t)),
    )


def scaled_tail(t: Array) -> Array:
    """Φ̄(t) exp(max(t, 0)²/2)."""
    ratio = mills(_magnitude(t))
    return jnp.where(t > 0, ratio, 1 - ratio * jnp.exp(-t * t / 2))


def _scaled_log_tail_slope(t: Array) -> Array:
    moments = tail_moments(t)
    return -jnp.where(t > 0, moments.excess, moments.mean)


@jax.custom_jvp
@jax.jit
def scaled_log_tail(t: Array) -> Array:
    """log Φ̄(t) + max(t, 0)²/2."""
    return log(scaled_tail(t))


scaled_log_tail.defjvps(own_rules()(lambda tangent, _, t: tangent * _scaled_log_tail_slope(t)))


def tail_decay(t: Array) -> Array:
    """max(t, 0)²/2, the part of −log Φ̄(t) that `scaled_log_tail` leaves out."""
    return jnp.where(t > 0, t * t / 2, 0)


def log_tail(t: Array) -> Array:
    """log Φ̄(t)."""
    return scaled_log_tail(t) - tail_decay(t)


def weight_gap(
    shift: Array, scaled_change: Array, near: Array, mean: Array, excess: Array
) -> Array:
    """A coordinate's term of ψ − ψ*, when its near end has moved from `near` by `shift`.

    That is log mass − log mass* + mean · shift, which is never positive because the log mass is
    concave. `scaled_change` is the change in the scaled log mass. ψ* itself, and the decay of a
    far tail, are too large to subtract in float32.
    """
    moved = near + shift
    return scaled_change + jnp.where(
        (near > 0) & (moved > 0),
        shift * (excess - shift / 2),
        mean * shift + tail_decay(near) - tail_decay(moved),
    )


def _draw_body(t: Array, u: Array) -> tuple[Array, Array]:
    mass = pinned(upper_tail(t))
    return jnp.maximum(upper_quantile(u * mass) - t, 0), log(mass) + tail_decay(t)


def _draw_far(t: Array, u: Array) -> tuple[Array, Array]:
    """Solve log Φ̄(t) − log Φ̄(t + e) = e (t + e/2) + log(hazard(t + e)/hazard(t)) = −log u."""
    target, start = -log(u), t + 1 / (t + tail_remainder(t))
    excess = 2 * target / (start + jnp.sqrt(start * start + 2 * target))
    for _ in range(1 if t.dtype == jnp.float32 else 3):
        x = t + excess
        slope = x + 1 / (x + tail_remainder(x))
        excess -= (excess * (t + excess / 2) + log(slope / start) - target) / slope
    return jnp.maximum(excess, 0), -log(start) - LOG_SQRT_2PI


@jax.jit(inline=True)
def _draw_anywhere(t: Array, u: Array) -> tuple[Array, Array]:
    body = _draw_body(jnp.minimum(t, _FAR_TAIL), u)
    far = _draw_far(jnp.maximum(t, _FAR_TAIL), u)
    return jnp.where(t > _FAR_TAIL, far[0], body[0]), jnp.where(t > _FAR_TAIL, far[1], body[1])


@jax.custom_jvp
@jax.jit
def draw_excess(t: Array, u: Array) -> tuple[Array, Array]:
    """The e ≥ 0 with Φ̄(t + e) = u Φ̄(t), and `scaled_log_tail(t)`.

    For uniform u, t + e is a standard normal cut below at t. A CPU pays for the far tail only when
    some entry lies in it.
    """
    far = any_member(~(t.max() <= _FAR_TAIL))
    return cpu_or_accelerator(
        lambda: lax.cond(far, _draw_anywhere, _draw_body, t, u), lambda: _draw_anywhere(t, u)
    )


@draw_excess.defjvp
@own_rules()
def _draw_excess_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (t, u), (dt, du) = primals, tangents
    excess, scaled = draw_excess(t, u)
    at_bound, at_draw = tail_moments(t), tail_moments(t + excess)
    # hazard(t) − hazard(t + e), in whichever form does not cancel.
    fall = jnp.where(t > 0, at_bound.excess - at_draw.excess - excess, at_bound.mean - at_draw.mean)
    slope = pinned(fall / at_draw.mean)
    return (excess, scaled), (
        slope * dt - du / (u * at_draw.mean),
        _scaled_log_tail_slope(t) * dt,
    )
