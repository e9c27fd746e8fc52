"""Algebra on many small matrices at once, whose batch axes come last.

A matrix is (rows, columns, …) and a vector (rows, …). All have the same number of batch axes, which
may be none, and those broadcast. Each operation then runs along the batch, on any device.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers, SameKind
from sunjax.numerics.linalg import THIN, einsum
from sunjax.runtime.compiling import SMALL
from sunjax.runtime.devices import is_cpu

_MOST_FUSED_TERMS = 32  # XLA does not fuse a longer sum with the products that make its terms.
_ROUNDING_UNITS = 16  # A pivot within so many units in the last place of its scale counts as zero.


def T(A: SameKind) -> SameKind:
    """The transpose of each matrix."""
    return A.swapaxes(0, 1)


def constant(value: np.ndarray, like: Numbers) -> np.ndarray:
    """The value with an axis of length 1 for each batch axis of the matrix `like`."""
    along_batch = (1,) * (like.ndim - 2)
    return value.reshape(value.shape + along_batch)


def identity(A: Numbers) -> np.ndarray:
    """The identity matrix with as many rows as A, which broadcasts against A."""
    return constant(np.eye(len(A), dtype=A.dtype), A)


def _total(terms: Numbers) -> Array:
    """The sum over the first axis, in pieces that XLA fuses."""
    later_starts = range(_MOST_FUSED_TERMS, len(terms), _MOST_FUSED_TERMS)
    first = terms[:_MOST_FUSED_TERMS].sum(0)
    later = [terms[start : start + _MOST_FUSED_TERMS].sum(0) for start in later_starts]
    return cast(Array, sum(later, first))


@jax.custom_jvp
def _fused_total(terms: Array) -> Array:
    """The sum over the first axis, disguised so that XLA does not hand it to YNNPACK.

    That library writes out all the terms of a product first, which slows EP up to ten times.
    """
    return lax.reduce(terms, np.zeros((), terms.dtype), lambda a, b: a - (-b), (0,))


_fused_total.defjvps(lambda tangent, _total, _terms: tangent.sum(0))


def mul(A: Numbers, B: Numbers) -> Array:
    """A @ B."""
    rows, inner = A.shape[:2]
    is_thin = min(rows, inner, B.shape[1]) <= THIN
    if inner > SMALL and not is_thin:
        return einsum("ij...,jk...->ik...", A, B)
    terms = T(A)[:, :, None] * B[:, None]  # (inner, rows, columns, …)
    if is_thin or not is_cpu():
        return _total(terms)
    return _fused_total(terms)


def matvec(A: Numbers, x: Numbers) -> Array:
    """A @ x, for a vector x."""
    return _total(T(A) * x[:, None])


def diagonal(A: Array) -> Array:
    """The diagonal of A, as a vector."""
    if len(A) == 1:
        return A[0]
    return jnp.where(identity(A) > 0, A, 0).sum(0)


def symmetric(A: SameKind) -> SameKind:
    """The symmetric part of A."""
    return (A + T(A)) / 2


def root_and_inverse(A: Array, scale: Array) -> tuple[Array, Array]:
    """For a covariance A that may be singular, a lower-triangular root L and an inverse of L.

    Cholesky's elimination turns [A, I] into [L', L⁻¹], a row at a time. A pivot that is only
    rounding, beside the variances `scale`, gives a column of zeros in L and a row in its inverse.
    """
    order = len(A)
    roundings = _ROUNDING_UNITS * jnp.finfo(A.dtype).eps * scale
    if order == 1:
        inverse = jnp.where(roundings >= A, 0, lax.rsqrt(A))
        return A * inverse, inverse

    def eliminate(remainder: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rounding = inputs
        row = lax.dynamic_index_in_dim(remainder, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row *= jnp.where(pivot <= rounding, 0, lax.rsqrt(pivot))
        return remainder - row[:order, None] * row, row

    augmented = jnp.concatenate([A, jnp.broadcast_to(identity(A), A.shape)], axis=1)
    _, rows = lax.scan(eliminate, augmented, (jnp.arange(order), roundings))
    L_transposed, inverse = jnp.split(rows, 2, axis=1)
    lower_triangle = constant(np.tri(order, dtype=A.dtype), A)
    return T(L_transposed) * lower_triangle, inverse
