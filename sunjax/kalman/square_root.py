"""The Kalman step, in square-root form.

A covariance is carried as a root S, so it stays symmetric and positive semidefinite, may be
singular, and survives a vague prior in float32. The covariances do not depend on the values of z,
so one step serves every draw.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import diagonal, identity, invert_lower, matmul, matvec, triangularize


class Update(NamedTuple):
    """With x standard normal: z = E z + L x, and given z the state is N(a + gain x, root root')."""

    L: Array  # (m, m), lower triangular
    gain: Array  # (p, m)
    root: Array  # (p, p), lower triangular


def predict(root: Array, G: Array, W_root: Array) -> Array:
    """A root (p, 2p) of G P G' + W.

    Rows of `root` beyond the first p belong to quantities that stay as they are.
    """
    p = len(G)
    moved = jnp.concatenate([matmul(G, root[:p]), W_root], 1)
    return jnp.concatenate([moved, jnp.pad(root[p:], ((0, 0), (0, p)))])


def update(root: Array, H: Array, V_root: Array) -> Update:
    """Condition on z = H θ + noise, by triangularising a root of the covariance of (z, state).

    θ is the first p rows of `root`. Any further rows are conditioned along with it.
    """
    m, p = H.shape
    chex.assert_shape(V_root, (m, None))
    z = jnp.concatenate([matmul(H, root[:p]), V_root], 1)
    state = jnp.pad(root, ((0, 0), (0, V_root.shape[1])))
    joint = triangularize(jnp.concatenate([z, state]))
    return Update(joint[:m, :m], joint[m:, :m], joint[m:, m:])


def with_added_noise(steps: Steps, weight: Array, noise_sd: Array | float) -> Steps:
    """Steps whose H and V_root describe weight · z, seen with further noise of size `noise_sd`."""
    extra = jnp.broadcast_to(noise_sd * identity(steps.V), steps.V.shape)
    noise = jnp.concatenate([weight[..., None] * steps.V_root, extra], -1)
    return steps._replace(H=weight[..., None] * steps.H, V_root=noise)


def absorb(mean: Array, root: Array, step: Steps, sites: Sites) -> tuple[Array, Array, Array]:
    """Multiply the state's law by sites on z. Returns its mean and root, and the log integral.

    A site is an observation of √precision · z with unit noise.
    """
    weight = jnp.sqrt(sites.precision)
    seen = with_added_noise(step, weight, 1.0)
    L, gain, root = update(root, seen.H, seen.V_root)
    x = matvec(invert_lower(L), weight * (sites.location - step.offset - matvec(step.H, mean)))
    return mean + matvec(gain, x), root, -(x * x / 2 + jnp.log(diagonal(L))).sum()
