"""The Kalman step, in square-root form (Durbin and Koopman, 2012, section 6.3).

A covariance is carried as a root S, so it stays symmetric and positive semidefinite, may be
singular, and survives a vague prior in float32. A prediction has the root [G S, W_root]. An update
rotates the columns of a root of the covariance of (z, θ) until it is lower triangular:

    [ H S   V_root ]        [ L      0    ]
    [ S     0      ]   →    [ gain   root ]

The covariances do not depend on the values of z, so one step serves every draw.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import DenseSteps
from sunjax.numerics.linalg import diagonal, identity, invert_lower, matmul, matvec, triangularize


class Update(NamedTuple):
    """With x standard normal: z = E z + L x, and given z the state is N(a + gain x, root root')."""

    L: Array  # (m, m) Lower triangular.
    gain: Array  # (p, m)
    root: Array  # (p, p) Lower triangular.


def predict(root: Array, G: Array, W_root: Array) -> Array:
    """A root (p, 2p) of G P G' + W, from a root of P.

    Rows of `root` beyond the first p belong to quantities that stay as they are.
    """
    p = len(G)
    moved = jnp.concatenate([matmul(G, root[:p]), W_root], 1)
    unmoved = jnp.pad(root[p:], ((0, 0), (0, p)))
    return jnp.concatenate([moved, unmoved])


def update(root: Array, H: Array, V_root: Array) -> Update:
    """Condition on z = H θ + noise, by triangularising a root of the covariance of (z, state).

    θ is the first p rows of `root`. Any further rows are conditioned along with it.
    """
    m, p = H.shape
    chex.assert_shape(V_root, (m, None))
    z_rows = jnp.concatenate([matmul(H, root[:p]), V_root], 1)
    state_rows = jnp.pad(root, ((0, 0), (0, V_root.shape[1])))
    joint = triangularize(jnp.concatenate([z_rows, state_rows]))
    return Update(L=joint[:m, :m], gain=joint[m:, :m], root=joint[m:, m:])


def with_added_noise(steps: DenseSteps, weight: Array, noise_sd: Array | float) -> DenseSteps:
    """Steps whose H and V_root describe weight · z, seen with further noise of size `noise_sd`."""
    added_root = jnp.broadcast_to(noise_sd * identity(steps.V), steps.V.shape)
    V_root = jnp.concatenate([weight[..., None] * steps.V_root, added_root], -1)
    return steps._replace(H=weight[..., None] * steps.H, V_root=V_root)


class Absorbed(NamedTuple):
    """A state's law times one step's sites."""

    mean: Array  # (p,)
    root: Array  # (p, p)
    log_evidence: Array  # The log of the product's integral.


def absorb(mean: Array, root: Array, step: DenseSteps, sites: Sites) -> Absorbed:
    """Multiply the predicted state N(mean, root root') by sites on z, none of them negative.

    A site is an observation of √precision · z with unit noise.
    """
    weight = jnp.sqrt(sites.precision)
    observed = with_added_noise(step, weight, 1.0)
    L, gain, root = update(root, observed.H, observed.V_root)
    standardise = invert_lower(L)
    innovation = weight * (sites.location - step.offset - matvec(step.H, mean))
    x = matvec(standardise, innovation)
    return Absorbed(
        mean=mean + matvec(gain, x),
        root=root,
        log_evidence=-(x * x / 2 + jnp.log(diagonal(L))).sum(),
    )
