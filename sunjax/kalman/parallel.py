"""A Kalman smoother that is parallel over time, for a chain times sites.

Time is cut into lanes. Call the state before a lane x. Every mean inside the lane is carried as a
matrix that acts on (x, 1), and every covariance is given x, so it starts at zero and no vague prior
can reach it.

1. `filter_lanes` runs a Kalman filter in all lanes at once.
2. `join_lanes` passes messages from lane to lane, and finds the law of each x.
3. `smooth_lanes` runs the Bryson-Frazier smoother back through all lanes at once.

The lanes' summaries are the elements of Särkkä and García-Fernández (2021). Arrays inside lanes
are (steps, rows, columns, lanes), as in numerics/lanes.py.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.chain import Chain, Steps, idle_steps
from sunjax.kalman.conditioning import Conditioned, condition_start
from sunjax.kalman.messages import Kernel, Message
from sunjax.kalman.sites import Sites
from sunjax.numerics.lanes import T, in_lanes, mul, unit
from sunjax.numerics.linalg import (
    diagonal,
    identity,
    invert,
    invert_unpivoted,
    matmul,
    matvec,
    symmetric,
)


def _count_lanes(n: int) -> int:
    """Joining costs a step per lane, so about √n lanes are best."""
    return min(2 ** (n.bit_length() // 2), 256)


def cut_into_lanes(chain: Chain) -> Chain:
    """The chain with its steps in lanes, the last of which ends in idle steps."""
    n = chain.shape[0]
    count = _count_lanes(n)
    idle = idle_steps(chain.steps, -n % count)
    steps = jax.tree.map(lambda *x: jnp.concatenate(x), chain.steps, idle)
    return chain._replace(steps=in_lanes(steps, count))


def sites_in_lanes(sites: Sites, lanes: Chain) -> Sites:
    """Sites (N, d) for a chain in lanes. Its idle steps get flat ones."""
    steps, _, count = lanes.steps.offset.shape
    idle = ((0, steps * count - len(sites.precision)), (0, 0))
    return in_lanes(jax.tree.map(lambda x: jnp.pad(x, idle), sites), count)


class Filtered(NamedTuple):
    """A step of the filter, given x."""

    mean: Array  # (p, p + 1) Of the state after the step.
    cov: Array  # (p, p)
    cross: Array  # (p, m) The predicted covariance of the state with z.
    z_cov: Array  # (m, m)
    miss: Array  # (m, p + 1) The predicted z, less the sites' locations.
    shrink: Array  # (m, m) The inverse of I + z_cov × the sites' precisions.
    weight: Array  # (m, m) The inverse of z_cov + the sites' variances.
    log_determinant: Array


def filter_lanes(steps: Steps, sites: Sites) -> tuple[tuple[Array, Array], Filtered]:
    """The mean and covariance at each lane's end, and every step."""
    _, m, p, count = steps.H.shape
    constant = (jnp.arange(p + 1) == p)[:, None]

    def one_step(law: tuple[Array, Array], inputs: tuple[Steps, Sites]) -> tuple[tuple, Filtered]:
        step, (precision, location) = inputs
        mean, cov = mul(step.G, law[0]), mul(step.G, law[1], T(step.G)) + step.W
        cross = mul(cov, T(step.H))
        z_cov = mul(step.H, cross) + step.V
        miss = mul(step.H, mean) + jnp.where(constant, (step.offset - location)[:, None], 0)
        shrink, log_determinant = invert_unpivoted(unit(m, cov) + z_cov * precision)
        weight = precision[:, None] * shrink
        gain = mul(cross, weight)
        mean, cov = mean - mul(gain, miss), cov - mul(gain, T(cross))
        if step.width is not None:
            # A sharp site cancels the covariance along H. It is known there, as in Joseph's form.
            known = mul(cross, T(shrink)) + mul(gain, step.V)
            cov += mul(known - mul(cov, T(step.H)), T(gain))
        return (mean, cov), Filtered(mean, cov, cross, z_cov, miss, shrink, weight, log_determinant)

    zeros = jnp.zeros((p, p, count), steps.H.dtype)
    start = jnp.pad(zeros + unit(p, zeros), ((0, 0), (0, 1), (0, 0))), zeros
    return lax.scan(one_step, start, (steps, sites))


class Edges(NamedTuple):
    """What the rest of the series means for each lane."""

    mean: Array  # (p + 1, 1) Of (x, 1), given all sites.
    cov: Array  # (p + 1, p + 1)
    push: Array  # (p, p + 1) The adjoints of `Smoothed`, at the lane's end.
    curvature: Array  # (p, p)
    log_overlap: Array  # The lane's share of the log evidence that comes from joining.
    conditioning: Array  # How much the law of x magnifies the rounding of its message.
    start: Conditioned  # θ_0, with the message that gave it.
    start_message: Message


def join_lanes(chain: Chain, ends: tuple[Array, Array], filtered: Filtered) -> Edges:
    """Pass messages backward over the lanes, and then the posterior forward."""
    p = len(chain.a0)
    # A message is a quadratic form in (x, 1), of which the last row is not needed.
    own = mul(T(filtered.miss)[:, :p], mul(filtered.weight, filtered.miss)).sum(0)

    def backward(later: Array, lane: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        mean, cov, own = lane
        shrink, log_determinant = invert(identity(cov) + matmul(cov, later[:, :p]))
        later = matmul(shrink.T, later)
        push = matmul(later[:, :p], mean) + jnp.where(jnp.arange(p + 1) == p, later, 0)
        earlier = own + matmul(mean[:, :p].T, push)
        return earlier, (earlier, shrink, later, push, log_determinant)

    mean, cov, own = (jnp.moveaxis(x, -1, 0) for x in (*ends, own))
    first, (earlier, shrink, later, push, log_determinant) = lax.scan(
        backward, jnp.zeros_like(own[0]), (mean, cov, own), reverse=True
    )
    message = Message(symmetric(first[:, :p]), -first[:, p])
    start = condition_start(chain, message)

    def forward(law: tuple[Array, Array], kernel: Kernel) -> tuple[tuple, tuple]:
        spread = matmul(matmul(kernel.matrix, law[1]), kernel.matrix.T)
        return (kernel.mean(law[0]), spread + kernel.cov), law

    moved = matmul(shrink, mean)
    kernels = Kernel(
        moved[..., :p], moved[..., p] - matvec(cov, later[..., p]), matmul(shrink, cov)
    )
    x_mean, x_cov = lax.scan(forward, (start.mean, start.cov), kernels)[1]
    conditioning = jnp.abs(diagonal(earlier[..., :p]) * diagonal(x_cov)).max(1)
    x_mean = jnp.pad(x_mean, ((0, 0), (0, 1)), constant_values=1)
    x_cov = jnp.pad(symmetric(x_cov), ((0, 0), (0, 1), (0, 1)))

    pushed = matvec(push, x_mean)
    log_overlap = -((pushed * matvec(cov, pushed)).sum(1) + log_determinant) / 2
    parts = x_mean[..., None], x_cov, push, symmetric(later[..., :p]), log_overlap, conditioning
    return Edges._make([*(jnp.moveaxis(x, 0, -1) for x in parts), start, message])


class Smoothed(NamedTuple):
    """A step of the smoother, given x.

    The later sites move a filtered state with covariance C by −C push, and take C curvature C from
    its covariance.
    """

    push: Array  # (p, p + 1)
    curvature: Array  # (p, p)
    miss: Array  # (m, p + 1) `Filtered.miss`, moved by the later sites.
    taken: Array  # (m, m) What they take from `Filtered.z_cov`.


def absorb_backward(step: Steps, at: Filtered, later: Smoothed) -> tuple[Array, Array]:
    """The push and the curvature of the predicted state, which include the step's own sites."""
    both = at.weight + mul(at.weight, later.taken, at.weight)
    half = mul(T(step.H), both) / 2 - mul(later.curvature, at.cross, at.weight)
    return (
        later.push + mul(T(step.H), mul(at.weight, later.miss)),
        later.curvature + mul(half, step.H) + mul(T(step.H), T(half)),
    )


def smooth_lanes(steps: Steps, filtered: Filtered, edges: Edges) -> Smoothed:
    """Every step, from the adjoints at the lanes' ends."""

    def one_step(adjoints: tuple[Array, Array], inputs: tuple[Steps, Filtered]) -> tuple:
        (push, curvature), (step, at) = adjoints, inputs
        miss = at.miss - mul(T(at.cross), push)
        later = Smoothed(push, curvature, miss, mul(T(at.cross), mul(curvature, at.cross)))
        push, curvature = absorb_backward(step, at, later)
        return (mul(T(step.G), push), mul(T(step.G), curvature, step.G)), later

    return lax.scan(one_step, (edges.push, edges.curvature), (steps, filtered), reverse=True)[1]
