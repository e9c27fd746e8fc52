"""Backward messages: what later sites say about the state.

A *message* is a function exp(−θ' B θ / 2 + β' θ), with the precision B and the slope β. A step of
the system is a *kernel* θ_t ~ N(A θ_{t−1} + b, C). Their product is again a kernel, called twisted,

    θ_t ~ N((I + C B)⁻¹ (A θ_{t−1} + b + C β), (I + C B)⁻¹ C),

times a message about θ_{t−1}, times a constant. So one pass back in time turns a system times sites
into a Markov chain that can be drawn forward. This is the backward information filter.

Nothing here factorises or inverts a covariance, so everything is differentiable where W or P0 is
singular. Of the p states, the first d move and the others are columns. A kernel has rows only for
those that move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import DenseSteps, Moments, SmootherSteps, StateSpace, widened
from sunjax.numerics.batched import mul
from sunjax.numerics.linalg import (
    diagonal,
    identity,
    invert,
    invert_unpivoted,
    matmul,
    matvec,
    symmetric,
)
from sunjax.runtime.compiling import frugal_scan


class Message(NamedTuple):
    """A Gaussian factor in information form. Its precision may be singular or negative."""

    precision: Array  # (p, p)
    slope: Array  # (p,)


class Kernel(NamedTuple):
    """The conditional law N(matrix @ input + shift, cov)."""

    matrix: Array  # (d, p)
    shift: Array  # (d,)
    cov: Array  # (d, d)

    def mean(self, value: Array) -> Array:
        """The output's mean, given the input's."""
        return matvec(self.matrix, value) + self.shift

    def applied(self, mean: Array, cov: Array) -> Moments:
        """The law of the next state, from that of the last. Any columns stay as they are."""
        d = len(self.shift)
        with_last = mul(self.matrix, cov)  # The output's covariance with the input.
        moving = matmul(with_last, self.matrix.T) + self.cov
        cov = cov.at[:d].set(with_last)
        cov = cov.at[:, :d].set(with_last.T)
        cov = cov.at[:d, :d].set(moving)
        return Moments(mean=mean.at[:d].set(self.mean(mean)), cov=cov)


def _without_moving(Y: Array, d: int, axis: int) -> Numbers | int:
    """Y with zeros in its first d entries along an axis. If that is all, it is a plain zero."""
    size = Y.shape[axis]
    if size <= d:
        return 0
    mask = (np.arange(size) >= d).astype(Y.dtype)
    return np.expand_dims(mask, 1 - axis) * Y


def transposed_transition_times(A: Array, Y: Array) -> Array:
    """A' @ Y, where A (d, p) goes on with the last p − d rows of the identity."""
    d = len(A)
    return matmul(A.T, Y[:d]) + _without_moving(Y, d, axis=0)


def times_transition(Y: Array, A: Array) -> Array:
    """Y @ A, where A (d, p) goes on with the last p − d rows of the identity."""
    d = len(A)
    return matmul(Y[:, :d], A) + _without_moving(Y, d, axis=1)


class Product(NamedTuple):
    """The three factors of a kernel times a function of its output."""

    kernel: Kernel  # The twisted kernel.
    message: Message  # About the kernel's input.
    log_scale: Array  # The log of the constant.


def twist(kernel: Kernel, message: Message) -> Product:
    """Multiply a kernel by a message about its output and any columns."""
    A, b, C = kernel
    B, beta = message
    d = len(b)
    prior_share, log_determinant = invert(identity(C) + matmul(C, B[:d, :d]))
    matrix = matmul(prior_share, A)
    cov = symmetric(matmul(prior_share, C))
    matrix -= _without_moving(matmul(cov, B[:d]), d, axis=1)
    slope_at_b = beta - matvec(B[:, :d], b)
    pull = matvec(cov, slope_at_b[:d])  # How far the message moves the output from b.

    precision = transposed_transition_times(A, times_transition(B, matrix))
    slope = transposed_transition_times(matrix, slope_at_b[:, None])[:, 0]
    earlier = Message(precision=symmetric(precision), slope=slope)

    # These two terms are twice the log of the message at b, and twice what the pull adds to it.
    at_b = ((beta + slope_at_b)[:d] * b).sum()
    from_pull = (slope_at_b[:d] * pull).sum()
    twice_log_scale = at_b + from_pull - log_determinant
    return Product(
        kernel=Kernel(matrix=matrix, shift=b + pull, cov=cov),
        message=earlier,
        log_scale=twice_log_scale / 2,
    )


class Seen(NamedTuple):
    """A step's emission, the law of z_t given θ_t, times its sites."""

    emission: Kernel  # z_t given θ_t and the sites.
    message: Message  # What the sites say about θ_t.
    log_scale: Array  # The log of the constant that is left.


def see(step: SmootherSteps, sites: Sites, slope: Array) -> Seen:
    """Multiply a step's emission by its sites and by exp(slope' z), as `twist` would.

    Everything is measured from the sites' locations, so a site may be far sharper than the noise.
    """
    precision, location = sites
    prior_share, log_determinant = invert_unpivoted(identity(step.V) + step.V * precision)
    weight = precision[:, None] * prior_share  # The inverse of V plus the sites' variances.
    tilt = matvec(step.V, slope)  # How far exp(slope' z) moves the noise.
    v = location - step.offset - tilt
    u = matvec(weight, v)

    # A sharp site's row of the covariance keeps its digits, but its column cancels.
    cov = matmul(prior_share, step.V)
    sharpness = precision * diagonal(step.V)
    cov = jnp.where(sharpness[:, None] >= sharpness, cov, cov.T)
    emission = Kernel(
        matrix=matmul(prior_share, step.H),
        shift=location - matvec(prior_share, v),
        cov=symmetric(cov),
    )

    curvature = matmul(step.H.T, matmul(symmetric(weight), step.H))
    twice_log_scale = (slope * (2 * step.offset + tilt) - u * v).sum() - log_determinant
    return Seen(
        emission=emission,
        message=Message(precision=curvature, slope=matvec(step.H.T, u + slope)),
        log_scale=twice_log_scale / 2,
    )


class Twisted(NamedTuple):
    """A step, given the sites from that step on."""

    transition: Kernel  # θ_t given θ_{t−1}.
    emission: Kernel  # z_t given θ_t.
    later: Message  # What the sites after t say about θ_t.
    log_scale: Array  # The log of the constant that this step leaves.


def step_back(later: Message, step: DenseSteps, seen: Seen) -> tuple[Message, Twisted]:
    """From the message about θ_t and the sites of step t, the message about θ_{t−1}."""
    message = jax.tree.map(jnp.add, later, seen.message)
    p = len(message.slope)
    d = len(step.G)
    G = widened(step.G, p)[:d]
    product = twist(Kernel(matrix=G, shift=jnp.zeros_like(G[:, 0]), cov=step.W), message)
    return product.message, Twisted(
        transition=product.kernel,
        emission=seen.emission,
        later=later,
        log_scale=seen.log_scale + product.log_scale,
    )


def backward_pass(system: StateSpace, sites: Sites, slope: Array) -> tuple[Message, Twisted]:
    """The message about θ_0, and all twisted steps, for these (n, m) sites times exp(slope' z)."""

    def one_step(later: Message, inputs: tuple[DenseSteps, Seen]) -> tuple[Message, Twisted]:
        step, seen = inputs
        return step_back(later, step, seen)

    nothing = Message(precision=jnp.zeros_like(system.P0), slope=jnp.zeros_like(system.a0))
    steps = system.steps.unbanded()
    seen = jax.vmap(see)(system.steps, sites, slope)
    return frugal_scan(one_step, nothing, (steps, seen), reverse=True)
