"""A linear Gaussian state-space model whose outputs z are known only to lie in intervals.

    θ_0 ~ N(a0, P0),    θ_t = G θ_{t−1} + N(0, W),    0 < z_t = offset + H θ_t + N(0, V) < width.

Every algorithm in the library works on this form. A value that is known is a very narrow interval.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import cholesky, diagonal, matmul
from sunjax.numerics.tails import NO_BOUND
from sunjax.runtime.compiling import select


class Steps(NamedTuple):
    """The matrices of one step, or of all steps with time first. A root S stands for S S'."""

    G: Array  # (p, p)
    W: Array  # (p, p)
    W_root: Array  # (p, p)
    H: Array  # (m, p)
    V: Array  # (m, m)
    V_root: Array  # (m, m)
    offset: Array  # (m,)
    width: Array | None = None  # (m,) HUGE for a half-line, and None if all are half-lines.

    @property
    def noise_sd(self) -> Array:
        """The standard deviation (m,) of each z, were the state before it known."""
        return jnp.sqrt((matmul(self.H, self.W_root) ** 2).sum(-1) + diagonal(self.V))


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
    """Lift the constraint wherever `keep` (n, m) is False.

    Such a z becomes independent of everything and certain to obey. No algorithm then needs
    a special case for it.
    """
    pairs = keep[..., :, None] & keep[..., None, :]
    V = jnp.where(pairs, steps.V, jnp.eye(keep.shape[-1], dtype=steps.V.dtype))
    return steps._replace(
        H=jnp.where(keep[..., None], steps.H, 0),
        V=V,
        V_root=jax.vmap(cholesky)(V),
        offset=jnp.where(keep, steps.offset, NO_BOUND),
        width=None if steps.width is None else jnp.where(keep, steps.width, HUGE),
    )


def is_constrained(steps: Steps) -> Array:
    """For each step, whether any of its constraints has not been lifted."""
    return ((steps.offset != NO_BOUND) | (steps.H != 0).any(-1)).any(-1)


def idle_steps(like: Steps, count: int) -> Steps:
    """Steps of the same kind that neither move the state nor say anything about it."""
    (m, p), dtype = like.H.shape[-2:], like.H.dtype
    still, noise = jnp.zeros((p, p), dtype), jnp.eye(m, dtype=dtype)
    step = Steps(
        G=jnp.eye(p, dtype=dtype),
        W=still,
        W_root=still,
        H=jnp.zeros((m, p), dtype),
        V=noise,
        V_root=noise,
        offset=jnp.full(m, NO_BOUND, dtype),
        width=None if like.width is None else jnp.full(m, HUGE, dtype),
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), step)


def with_widths(steps: Steps) -> Steps:
    """The same steps, with widths even if all are half-lines."""
    width = jnp.full_like(steps.offset, HUGE) if steps.width is None else steps.width
    return steps._replace(width=width)


def idle_after(steps: Steps, length: Array) -> Steps:
    """The first `length` steps, and then idle ones."""
    n = len(steps.H)
    return jax.vmap(select)(jnp.arange(n) < length, steps, idle_steps(steps, n))
