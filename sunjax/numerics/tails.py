"""The standard normal cut below at t, accurate for every t.

Φ̄ is the upper tail, and hazard(t) = φ(t)/Φ̄(t) is the mean of the cut normal. For t ≥ 0, all
follows from the remainder r of Laplace's continued fraction, which special.py gives:

    hazard(t) = t + e,    e = 1 / (t + r),    variance = e (r − e).

A negative t is reached through Φ̄(t) = 1 − Φ̄(−t). A draw x > t is returned as its *excess* x − t,
which keeps its digits when t is large. Likewise the mass is returned *scaled*, as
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
    """The moments of a truncated standard normal."""

    mean: Array
    excess: Array  # The mean minus the lower bound.
    variance: Array


def _magnitude(t: Array) -> Array:
    """The absolute value of t. Its slope at 0 is −1, which agrees with the tests of t > 0."""
    return jnp.abs(-t)


def _hazard(t: Array) -> Array:
    """φ(t)/Φ̄(t), for t ≥ 0."""
    return t + 1 / (t + tail_remainder(t))


def mills(t: Array) -> Array:
    """Φ̄(t) exp(t²/2) for t ≥ 0, which is Mills's ratio over √(2π)."""
    inverse_excess = t + tail_remainder(t)
    return inverse_excess / (t * inverse_excess + 1) * math.exp(-LOG_SQRT_2PI)


@jax.jit
def upper_tail(t: Array) -> Array:
    """Φ̄(t), the probability that a standard normal exceeds t."""
    smaller_tail = mills(_magnitude(t)) * jnp.exp(-t * t / 2)
    return jnp.where(t > 0, smaller_tail, 1 - smaller_tail)


@jax.jit
def tail_moments(t: Array) -> Moments:
    """The mean, mean excess and variance of a standard normal, given that it exceeds t."""
    magnitude = _magnitude(t)
    remainder = tail_remainder(magnitude)
    excess = 1 / (magnitude + remainder)
    # For t ≤ 0 the mean is φ(t) / (1 − Φ̄(−t)), where Φ̄(−t) = φ(t) / hazard(−t).
    density = jnp.exp(-t * t / 2 - LOG_SQRT_2PI)
    body_mean = density / (1 - density / (magnitude + excess))
    return Moments(
        mean=jnp.where(t > 0, t + excess, body_mean),
        excess=jnp.where(t > 0, excess, body_mean - t),
        variance=jnp.where(t > 0, excess * (remainder - excess), 1 - body_mean * (body_mean - t)),
    )


def scaled_tail(t: Array) -> Array:
    """Φ̄(t) exp(max(t, 0)²/2), which does not underflow."""
    ratio = mills(_magnitude(t))
    return jnp.where(t > 0, ratio, 1 - ratio * jnp.exp(-t * t / 2))


def _scaled_log_tail_slope(t: Array) -> Array:
    """The derivative of `scaled_log_tail`, which is max(t, 0) − hazard(t)."""
    moments = tail_moments(t)
    return -jnp.where(t > 0, moments.excess, moments.mean)


@jax.custom_jvp
@jax.jit
def scaled_log_tail(t: Array) -> Array:
    """log Φ̄(t) + max(t, 0)²/2."""
    return log(scaled_tail(t))


@own_rules()
def _scaled_log_tail_jvp(dt: Array, _value: Array, t: Array) -> Array:
    return dt * _scaled_log_tail_slope(t)


scaled_log_tail.defjvps(_scaled_log_tail_jvp)


def tail_decay(t: Array) -> Array:
    """max(t, 0)²/2, the part of −log Φ̄(t) that `scaled_log_tail` leaves out."""
    return jnp.where(t > 0, t * t / 2, 0)


def log_tail(t: Array) -> Array:
    """log Φ̄(t)."""
    return scaled_log_tail(t) - tail_decay(t)


def weight_gap(
    shift: Array, scaled_change: Array, near: Array, mean: Array, excess: Array
) -> Array:
    """How far a log mass lies below its tangent, once its bound has moved from `near` by `shift`.

    That is log mass − log mass* + mean · shift, which is never positive because the log mass is
    concave. The star, `mean` and `excess` refer to the law before the move. `scaled_change` is the
    change in the scaled log mass.

    In minimax tilting this is one coordinate's term of ψ − ψ*, a proposal's log weight less its
    bound. ψ* itself, and the decay of a far tail, are too large to subtract in float32.
    """
    moved = near + shift
    is_in_tail = (near > 0) & (moved > 0)
    in_tail = shift * (excess - shift / 2)  # As the next line, with the large terms cancelled.
    elsewhere = mean * shift + tail_decay(near) - tail_decay(moved)
    return scaled_change + jnp.where(is_in_tail, in_tail, elsewhere)


def _draw_body(t: Array, u: Array) -> tuple[Array, Array]:
    """`draw_excess` for t up to `_FAR_TAIL`, by the quantile function."""
    mass = pinned(upper_tail(t))
    excess = jnp.maximum(upper_quantile(u * mass) - t, 0)
    return excess, log(mass) + tail_decay(t)


def _draw_far(t: Array, u: Array) -> tuple[Array, Array]:
    """`draw_excess` for t from `_FAR_TAIL` on, by Newton's method.

    It solves log Φ̄(t) − log Φ̄(t + e) = e (t + e/2) + log(hazard(t + e)/hazard(t)) = −log u. The
    slope of the left side is hazard(t + e).
    """
    target = -log(u)
    at_bound = _hazard(t)
    # Start from the root of e hazard(t) + e²/2 = −log u, which is close.
    excess = 2 * target / (at_bound + jnp.sqrt(at_bound * at_bound + 2 * target))
    num_steps = 1 if t.dtype == jnp.float32 else 3
    for _ in range(num_steps):
        at_draw = _hazard(t + excess)
        error = excess * (t + excess / 2) + log(at_draw / at_bound) - target
        excess -= error / at_draw
    return jnp.maximum(excess, 0), -log(at_bound) - LOG_SQRT_2PI


@jax.jit(inline=True)
def _draw_anywhere(t: Array, u: Array) -> tuple[Array, Array]:
    """`draw_excess` for any t, by computing both forms."""
    body_excess, body_log_tail = _draw_body(jnp.minimum(t, _FAR_TAIL), u)
    far_excess, far_log_tail = _draw_far(jnp.maximum(t, _FAR_TAIL), u)
    excess = jnp.where(t > _FAR_TAIL, far_excess, body_excess)
    return excess, jnp.where(t > _FAR_TAIL, far_log_tail, body_log_tail)


@jax.custom_jvp
@jax.jit
def draw_excess(t: Array, u: Array) -> tuple[Array, Array]:
    """The e ≥ 0 with Φ̄(t + e) = u Φ̄(t), and `scaled_log_tail(t)`.

    For uniform u, t + e is a standard normal cut below at t. A CPU pays for the far tail only when
    some entry lies in it.
    """
    all_in_body = t.max() <= _FAR_TAIL  # False if any is NaN, which hides the largest.
    needs_far = any_member(~all_in_body)
    return cpu_or_accelerator(
        lambda: lax.cond(needs_far, _draw_anywhere, _draw_body, t, u),
        lambda: _draw_anywhere(t, u),
    )


@draw_excess.defjvp
@own_rules()
def _draw_excess_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Differentiating the equation for e gives hazard(t + e) (dt + de) = hazard(t) dt − du/u."""
    t, u = primals
    dt, du = tangents
    excess, scaled = draw_excess(t, u)
    at_bound = tail_moments(t)
    at_draw = tail_moments(t + excess)
    # hazard(t) − hazard(t + e), in whichever form does not cancel.
    fall = jnp.where(t > 0, at_bound.excess - at_draw.excess - excess, at_bound.mean - at_draw.mean)
    slope = pinned(fall / at_draw.mean)
    d_excess = slope * dt - du / (u * at_draw.mean)
    d_scaled = _scaled_log_tail_slope(t) * dt
    return (excess, scaled), (d_excess, d_scaled)
