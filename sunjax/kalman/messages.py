"""Backward messages: what later sites say about the state.

A message is a function exp(−θ' precision θ / 2 + slope' θ). Nothing here factorises or inverts a
covariance, so everything is differentiable where W or P0 is singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.chain import Chain, Steps
from sunjax.numerics.linalg import identity, invert, matmul, matvec, symmetric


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

    def moments(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The output's mean and covariance, given the input's."""
        spread = matmul(matmul(self.matrix, cov), self.matrix.T)
        return self.mean(mean), symmetric(spread) + self.cov


def twist(kernel: Kernel, message: Message) -> tuple[Kernel, Message, Array]:
    """Multiply a kernel by a message about its output.

    The product is a new kernel, times a message about the input, times a constant, whose log is
    returned last.
    """
    A, b, C = kernel
    B, beta = message
    shrink, log_determinant = invert(identity(C) + matmul(C, B))
    matrix, cov = matmul(shrink, A), symmetric(matmul(shrink, C))
    rest = beta - matvec(B, b)  # The message's slope at b.
    step = matvec(cov, rest)
    earlier = Message(symmetric(matmul(A.T, matmul(B, matrix))), matvec(matrix.T, rest))
    log_scale = ((beta + rest) * b).sum() + (rest * step).sum() - log_determinant
    return Kernel(matrix, b + step, cov), earlier, log_scale / 2


class Twisted(NamedTuple):
    """A step, given the sites from that step on."""

    transition: Kernel  # θ_t given θ_{t−1}.
    emission: Kernel  # z_t given θ_t.
    later: Message  # What the sites after t say about θ_t.
    log_scale: Array


def step_back(
    later: Message, step: Steps, precision: Array, slope: Array
) -> tuple[Message, Twisted]:
    """From the message about θ_t and the sites of step t, the message about θ_{t−1}."""
    sites = Message(identity(step.V) * precision, slope)
    emission, seen, first = twist(Kernel(step.H, step.offset, step.V), sites)
    both = Message(later.precision + seen.precision, later.slope + seen.slope)
    transition, earlier, second = twist(Kernel(step.G, jnp.zeros_like(both.slope), step.W), both)
    return earlier, Twisted(transition, emission, later, first + second)


def backward_pass(chain: Chain, precision: Array, slope: Array) -> tuple[Message, Twisted]:
    """The message about θ_0, and all twisted steps, for sites with these (n, m) parameters."""
    nothing = Message(jnp.zeros_like(chain.P0), jnp.zeros_like(chain.a0))
    return lax.scan(
        lambda later, inputs: step_back(later, *inputs),
        nothing,
        (chain.steps, precision, slope),
        reverse=True,
    )
