"""A linear Gaussian state-space model whose outputs z are known only to be positive.

    θ_0 ~ N(a0, P0),    θ_t = G θ_{t−1} + N(0, W),    z_t = offset + H θ_t + N(0, V) > 0.

Every algorithm in the library works on this form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from sunjax.numerics.linalg import cholesky
from sunjax.numerics.tails import NO_BOUND


class Steps(NamedTuple):
    """The matrices of one step, or of all steps with time first. A root S stands for S S'."""

    G: Array  # (p, p)
    W: Array  # (p, p)
    W_root: Array  # (p, p)
    H: Array  # (m, p)
    V: Array  # (m, m)
    V_root: Array  # (m, m)
    offset: Array  # (m,)


class Chain(NamedTuple):
    """The prior and the steps."""

    a0: Array  # (p,)
    P0: Array  # (p, p)
    P0_root: Array  # (p, p)
    steps: Steps

    @property
    def shape(self) -> tuple[int, int, int]:
        """(n, m, p)."""
        n, m, p = self.steps.H.shape
        return n, m, p


def without_constraints(steps: Steps, keep: Array) -> Steps:
    """Lift the constraint z > 0 wherever `keep` (n, m) is False.

    Such a z becomes independent of everything and certain to be positive. No algorithm then needs
    a special case for it.
    """
    pairs = keep[..., :, None] & keep[..., None, :]
    V = jnp.where(pairs, steps.V, jnp.eye(keep.shape[-1], dtype=steps.V.dtype))
    return steps._replace(
        H=jnp.where(keep[..., None], steps.H, 0),
        V=V,
        V_root=jax.vmap(cholesky)(V),
        offset=jnp.where(keep, steps.offset, NO_BOUND),
    )


def is_constrained(steps: Steps) -> Array:
    """For each step, whether any of its constraints has not been lifted."""
    return ((steps.offset != NO_BOUND) | (steps.H != 0).any(-1)).any(-1)


def idle_steps(count: int, m: int, p: int, dtype: DTypeLike) -> Steps:
    """Steps that neither move the state nor say anything about it."""
    still, noise = jnp.zeros((p, p), dtype), jnp.eye(m, dtype=dtype)
    step = Steps(
        G=jnp.eye(p, dtype=dtype),
        W=still,
        W_root=still,
        H=jnp.zeros((m, p), dtype),
        V=noise,
        V_root=noise,
        offset=jnp.full(m, NO_BOUND, dtype),
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), step)
