"""Algebra on many small matrices at once, whose batch axes come last.

A matrix is (rows, columns, …) and a vector (rows, …). All have the same number of batch axes, which
may be none, and those broadcast. Each operation then runs along the batch, on any device.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.linalg import einsum
from sunjax.runtime.compiling import SMALL
from sunjax.runtime.devices import is_cpu


def T(A: Array) -> Array:
    """A'."""
    return A.swapaxes(0, 1)


def constant(value: np.ndarray, like: Array) -> np.ndarray:
    """A matrix that is the same throughout the batch of the matrix `like`."""
    return value.reshape(*value.shape, *[1] * (like.ndim - 2))


def identity(A: Array) -> Any:
    """With as many rows as A."""
    return constant(np.eye(len(A), dtype=A.dtype), A)


def _total(x: Array) -> Array:
    """The sum over the first axis, in pieces. XLA does not fuse one of over 32 terms."""
    first, *rest = (x[i : i + 32].sum(0) for i in range(0, max(len(x), 1), 32))
    return sum(rest, first)


@jax.custom_jvp
def _fused_total(x: Array) -> Array:
    """The same in a form that XLA does not know for a sum, and so does not hand to YNNPACK.

    That library writes out all the terms of a product first, which slows EP up to ten times.
    """
    return lax.reduce(x, np.zeros((), x.dtype), lambda a, b: a - (-b), (0,))


_fused_total.defjvps(lambda tangent, *_: tangent.sum(0))


def mul(A: Array, B: Array) -> Array:
    """A @ B."""
    is_thin = min(*A.shape[:2], B.shape[1]) <= 2
    if A.shape[1] > SMALL and not is_thin:
        return einsum("ij...,jk...->ik...", A, B)
    terms = T(A)[:, :, None] * B[:, None]
    return _total(terms) if is_thin or not is_cpu() else _fused_total(terms)


def matvec(A: Array, x: Array) -> Array:
    """A @ x."""
    return _total(T(A) * x[:, None])


def diagonal(A: Array) -> Array:
    """The diagonal of A."""
    return A[0] if len(A) == 1 else jnp.where(identity(A) > 0, A, 0).sum(0)


def symmetric(A: Array) -> Array:
    """The symmetric part of A."""
    return (A + T(A)) / 2


def root_and_inverse(A: Array, scale: Array) -> tuple[Array, Array]:
    """For a covariance that may be singular, a lower-triangular root L and an inverse of L.

    A pivot that is only rounding, beside the variances `scale`, gives a column and a row of zeros.
    """
    least = 16 * jnp.finfo(A.dtype).eps * scale
    if len(A) == 1:
        inverse = jnp.where(least >= A, 0, lax.rsqrt(A))
        return A * inverse, inverse

    def eliminate(both: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        k, least = inputs
        row = lax.dynamic_index_in_dim(both, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row *= jnp.where(pivot <= least, 0, lax.rsqrt(pivot))
        return both - row[: len(A), None] * row, row

    start = jnp.concatenate([A, jnp.broadcast_to(identity(A), A.shape)], 1)
    upper, inverse = jnp.split(lax.scan(eliminate, start, (jnp.arange(len(A)), least))[1], 2, 1)
    return T(upper) * constant(np.tri(len(A), dtype=A.dtype), A), inverse
