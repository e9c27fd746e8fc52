"""Smoothing in parallel over time, which gives one series a batch.

The series is cut into about √n stretches of consecutive steps, called *lanes*. Each has its own x,
the state before it and the columns' coefficients, so all can be filtered at once. A lane then comes
down to a law of its last state given x and a message about x: the elements of Särkkä and
García-Fernández (2021). Passing those from lane to lane gives the law of each x, after which all
can be smoothed at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.messages import Kernel, Message, pulled
from sunjax.kalman.recursions import Filtered, Later
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics.linalg import diagonal, identity, invert, matmul, matvec, symmetric
from sunjax.runtime.compiling import Tree


def split(steps: Steps, sites: Sites, X: Array | None, count: int) -> tuple[Steps, Sites, Any]:
    """Arrays (n, …) as (steps, …, lanes). Steps that say nothing fill the last lane."""

    def one(x: Array, mode: str = "constant") -> Array:
        filled = jnp.pad(x, [(0, -len(x) % count)] + [(0, 0)] * (x.ndim - 1), mode)
        return jnp.moveaxis(filled.reshape(count, -1, *x.shape[1:]), 0, -1)

    # Without noise their cavities would be NaN, which a gradient would spread.
    steps = jax.tree.map(one, steps)._replace(V=one(steps.V, "edge"))
    return steps, *jax.tree.map(one, (sites, X))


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

    d = ends.P.shape[-1]
    given = np.arange(p + 1) >= d  # The entries of (x, 1) that a lane hands on unchanged.

    def backward(later: Array, lane: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        (a, P, own), (near, far) = lane, jnp.split(later, [d])
        prior_share, log_determinant = invert(identity(P) + matmul(P, near[:, :d]))
        near = matmul(prior_share.T, near)
        r = -matmul(near[:, :d], a) - jnp.where(given, near, 0)
        moved = matmul(prior_share, a) - matmul(P, jnp.where(given, near, 0))
        far = matmul(far[:, :d], moved) + jnp.where(given, far, 0)
        earlier = own + pulled(a[:, :p], jnp.concatenate([-r, far]))
        kernel = Kernel(moved[:, :p], moved[:, p], matmul(prior_share, P))
        return earlier, (earlier, kernel, Later(r, symmetric(near[:, :d])), log_determinant)

    first, (earlier, kernels, later, log_determinant) = lax.scan(
        backward, jnp.zeros_like(own[0]), (ends.a, ends.P, own), reverse=True
    )
    message = Message(symmetric(first[:, :p]), -first[:, p])
    start = condition_start(system, message)

    mean, cov = lax.scan(lambda law, kernel: (kernel.applied(*law), law), start[:2], kernels)[1]
    at_mean = matvec(later.r[..., :p], mean) + later.r[..., p]
    log_evidence = -((at_mean * matvec(ends.P, at_mean)).sum() + log_determinant.sum()) / 2
    conditioning = jnp.abs(diagonal(earlier[..., :p]) * diagonal(cov)).max()
    laws = mean, symmetric(cov), later
    laws = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), laws)
    return laws, (start, message, log_evidence + start.log_overlap, conditioning)
