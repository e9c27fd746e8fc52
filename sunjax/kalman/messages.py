"""Backward messages: what later sites say about the state.

A message is a function exp(−θ' precision θ / 2 + slope' θ). Nothing here factorises or inverts a
covariance, so everything is differentiable where W or P0 is singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps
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

    precision: Array
    slope: Array


class Kernel(NamedTuple):
    """The conditional law N(matrix @ input + shift, cov)."""

    matrix: Array
    shift: Array
    cov: Array

    def mean(self, value: Array) -> Array:
        """The output's mean, given the input's."""
        return matvec(self.matrix, value) + self.shift


def twist(kernel: Kernel, message: Message) -> tuple[Kernel, Message, Array]:
    """Multiply a kernel by a message about its output.

    The product is a new kernel, times a message about the input, times a constant, whose log is
    returned last.
    """
    A, b, C = kernel
    B, beta = message
    prior_share, log_determinant = invert(identity(C) + matmul(C, B))
    matrix, cov = matmul(prior_share, A), symmetric(matmul(prior_share, C))
    rest = beta - matvec(B, b)  # The message's slope at b.
    step = matvec(cov, rest)
    earlier = Message(symmetric(matmul(A.T, matmul(B, matrix))), matvec(matrix.T, rest))
    log_scale = ((beta + rest) * b).sum() + (rest * step).sum() - log_determinant
    return Kernel(matrix, b + step, cov), earlier, log_scale / 2


class Seen(NamedTuple):
    """A step's emission times its sites."""

    emission: Kernel  # z_t given θ_t and the sites.
    message: Message  # What the sites say about θ_t.
    log_scale: Array


def see(step: Steps, sites: Sites, slope: Array) -> Seen:
    """`twist` for the emission, by the sites times exp(slope' z).

    Everything is measured from the sites' locations, so a site may be far sharper than the noise.
    """
    precision, location = sites
    prior_share, log_determinant = invert_unpivoted(identity(step.V) + step.V * precision)
    weight = precision[:, None] * prior_share  # The inverse of V plus the sites' variances.
    tilted = matvec(step.V, slope)
    v = location - step.offset - tilted
    u = matvec(weight, v)
    # A sharp site's row keeps its digits, but its column cancels.
    cov, sharpness = matmul(prior_share, step.V), precision * diagonal(step.V)
    cov = jnp.where(sharpness[:, None] >= sharpness, cov, cov.T)
    emission = Kernel(
        matmul(prior_share, step.H), location - matvec(prior_share, v), symmetric(cov)
    )
    curvature = symmetric(matmul(step.H.T, matmul(weight, step.H)))
    log_scale = (slope * (2 * step.offset + tilted) - u * v).sum() - log_determinant
    return Seen(emission, Message(curvature, matvec(step.H.T, u + slope)), log_scale / 2)


class Twisted(NamedTuple):
    """A step, given the sites from that step on."""

    transition: Kernel  # θ_t given θ_{t−1}.
    emission: Kernel  # z_t given θ_t.
    later: Message  # What the sites after t say about θ_t.
    log_scale: Array


def step_back(later: Message, step: Steps, seen: Seen) -> tuple[Message, Twisted]:
    """From the message about θ_t and the sites of step t, the message about θ_{t−1}."""
    both = jax.tree.map(jnp.add, later, seen.message)
    transition, earlier, scale = twist(Kernel(step.G, jnp.zeros_like(both.slope), step.W), both)
    return earlier, Twisted(transition, seen.emission, later, seen.log_scale + scale)


def backward_pass(system: StateSpace, sites: Sites, slope: Array) -> tuple[Message, Twisted]:
    """The message about θ_0, and all twisted steps, for these (n, m) sites times exp(slope' z)."""
    nothing = Message(jnp.zeros_like(system.P0), jnp.zeros_like(system.a0))
    inputs = system.steps, jax.vmap(see)(system.steps, sites, slope)
    return frugal_scan(lambda later, x: step_back(later, *x), nothing, inputs, reverse=True)
