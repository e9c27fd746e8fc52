"""Smoothing in parallel over time, which gives one series a batch.

The series is cut into about √n stretches of consecutive steps, called *lanes*. Each has its own x,
the state before it, so all can be filtered at once. A lane then comes down to a law of its last
state given x and a message about x: the elements of Särkkä and García-Fernández (2021). Passing
those from lane to lane gives the law of each x, after which all can be smoothed at once.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.messages import Kernel, Message
from sunjax.kalman.recursions import Filtered, Later
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics.linalg import diagonal, identity, invert, matmul, matvec, symmetric
from sunjax.runtime.compiling import Tree


def split(steps: Steps, sites: Sites, count: int) -> tuple[Steps, Sites]:
    """Arrays (n, …) as (steps, …, lanes). Steps that say nothing fill the last lane."""

    def one(x: Array, mode: str = "constant") -> Array:
        filled = jnp.pad(x, [(0, -len(x) % count)] + [(0, 0)] * (x.ndim - 1), mode)
        return jnp.moveaxis(filled.reshape(count, -1, *x.shape[1:]), 0, -1)

    # Without noise their cavities would be NaN, which a gradient would spread.
    steps = jax.tree.map(one, steps)._replace(V=one(steps.V, "edge"))
    return steps, jax.tree.map(one, sites)


def merge(tree: Tree, n: int) -> Tree:
    """The inverse of `split`."""
    return jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, -1, 0), 0, 2)[:n], tree)


def join(system: StateSpace, ends: Filtered, own: Array) -> tuple[tuple, tuple]:
    """For each lane, the mean and covariance of x and `Later` at its end. Also `Start`'s fields.

    `ends` and `own` are each lane's last state and message, as `run_forward` gives them.
    """
    p, ends = len(system.a0), jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), ends)
    if len(own) == 1:
        message = Message(symmetric(own[0, :, :p]), -own[0, :, p])
        x = condition_start(system, message)
        conditioning = jnp.abs(diagonal(message.precision) * diagonal(x.cov)).max()
        return (x.mean[:, None], x.cov[..., None], None), (x, message, x.log_overlap, conditioning)

    def backward(later: Array, lane: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        a, P, own = lane
        prior_share, log_determinant = invert(identity(P) + matmul(P, later[:, :p]))
        later = matmul(prior_share.T, later)
        r = -matmul(later[:, :p], a) - jnp.where(jnp.arange(p + 1) == p, later, 0)
        earlier = own - matmul(a[:, :p].T, r)
        return earlier, (earlier, prior_share, later, r, log_determinant)

    first, (earlier, prior_share, later, r, log_determinant) = lax.scan(
        backward, jnp.zeros_like(own[0]), (ends.a, ends.P, own), reverse=True
    )
    message = Message(symmetric(first[:, :p]), -first[:, p])
    start = condition_start(system, message)

    def forward(law: tuple[Array, Array], kernel: Kernel) -> tuple[tuple, tuple]:
        spread = matmul(matmul(kernel.matrix, law[1]), kernel.matrix.T)
        return (kernel.mean(law[0]), spread + kernel.cov), law

    moved = matmul(prior_share, ends.a)
    shift = moved[..., p] - matvec(ends.P, later[..., p])
    kernels = Kernel(moved[..., :p], shift, matmul(prior_share, ends.P))
    mean, cov = lax.scan(forward, (start.mean, start.cov), kernels)[1]

    at_mean = matvec(r[..., :p], mean) + r[..., p]
    log_evidence = -((at_mean * matvec(ends.P, at_mean)).sum() + log_determinant.sum()) / 2
    conditioning = jnp.abs(diagonal(earlier[..., :p]) * diagonal(cov)).max()
    laws = mean, symmetric(cov), Later(r, symmetric(later[..., :p]))
    laws = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), laws)
    return laws, (start, message, log_evidence + start.log_overlap, conditioning)
