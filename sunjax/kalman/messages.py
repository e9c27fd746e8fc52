"""Backward messages: what later sites say about the state.

A message is a function exp(−θ' precision θ / 2 + slope' θ). Nothing here factorises or inverts a
covariance, so everything is differentiable where W or P0 is singular.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps, widened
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

    def applied(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The law of the next state, from that of the last. Any columns stay as they are."""
        d, rows = len(self.shift), mul(self.matrix, cov)
        own = matmul(rows, self.matrix.T) + self.cov
        cov = cov.at[:d].set(rows).at[:, :d].set(rows.T).at[:d, :d].set(own)
        return mean.at[:d].set(self.mean(mean)), cov


def _columns_only(Y: Array, d: int, axis: int) -> Any:
    """Y with zeros in its first d rows, or columns. If that is all of them it is a plain zero."""
    is_column = np.expand_dims(np.arange(Y.shape[axis]) >= d, 1 - axis)
    return is_column * Y if is_column.any() else 0


def pulled(A: Array, Y: Array) -> Array:
    """A' @ Y, where A (d, p) goes on with the last p − d rows of the identity."""
    return matmul(A.T, Y[: len(A)]) + _columns_only(Y, len(A), 0)


def after(Y: Array, A: Array) -> Array:
    """Y @ A, for such an A."""
    return matmul(Y[:, : len(A)], A) + _columns_only(Y, len(A), 1)


def twist(kernel: Kernel, message: Message) -> tuple[Kernel, Message, Array]:
    """Multiply a kernel by a message about its output and any columns.

    The product is a new kernel, times a message about the input, times a constant, whose log is
    returned last.
    """
    (A, b, C), (B, beta), d = kernel, message, len(kernel.shift)
    prior_share, log_determinant = invert(identity(C) + matmul(C, B[:d, :d]))
    matrix, cov = matmul(prior_share, A), symmetric(matmul(prior_share, C))
    matrix -= _columns_only(matmul(cov, B[:d]), d, 1)
    rest = beta - matvec(B[:, :d], b)  # The message's slope at b.
    step = matvec(cov, rest[:d])
    precision, slope = pulled(A, after(B, matrix)), pulled(matrix, rest[:, None])[:, 0]
    earlier = Message(symmetric(precision), slope)
    log_scale = ((beta + rest)[:d] * b).sum() + (rest[:d] * step).sum() - log_determinant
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
    curvature = matmul(step.H.T, matmul(symmetric(weight), step.H))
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
    G = widened(step.G, len(both.slope))[: len(step.G)]
    transition, earlier, scale = twist(Kernel(G, jnp.zeros_like(G[:, 0]), step.W), both)
    return earlier, Twisted(transition, seen.emission, later, seen.log_scale + scale)


def backward_pass(system: StateSpace, sites: Sites, slope: Array) -> tuple[Message, Twisted]:
    """The message about θ_0, and all twisted steps, for these (n, m) sites times exp(slope' z)."""
    nothing = Message(jnp.zeros_like(system.P0), jnp.zeros_like(system.a0))
    inputs = system.steps.unbanded(), jax.vmap(see)(system.steps, sites, slope)
    return frugal_scan(lambda later, x: step_back(later, *x), nothing, inputs, reverse=True)
