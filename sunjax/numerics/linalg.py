"""Algebra on one small matrix at a time.

A Kalman step works on matrices of a few rows, where a library call costs far more than the
arithmetic. Up to `SMALL` rows these functions use elementwise operations, which XLA fuses and
`vmap` vectorises. Beyond that they call the library.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sunjax.runtime.compiling import SMALL, short_scan
from sunjax.runtime.devices import is_cpu


def dot(*factors: Array) -> Array:
    """A @ B @ …, at full precision. By default GPUs and TPUs keep 10 or 7 bits of a float32."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum`, at full precision."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def matmul(A: Array, B: Array) -> Array:
    """A @ B."""
    if A.shape[-1] == 1:
        return A * B
    thin = min(A.shape[-2], B.shape[-1]) <= 2 and A.ndim == B.ndim == 2
    if max(A.shape[-2], B.shape[-1]) > SMALL and not thin:
        return dot(A, B)
    return (A[..., :, :, None] * B[..., None, :, :]).sum(-2)


def matvec(A: Array, x: Array) -> Array:
    """A @ x."""
    return (A * x[..., None, :]).sum(-1)


def sum_each(vectors: Sequence[Array]) -> Sequence[Array]:
    """The sum of each of these vectors, which have one length and one type.

    A GPU finishes each long sum in a kernel of its own, unless all are one reduction.
    """
    if is_cpu():
        return [vector.sum() for vector in vectors]
    return jnp.unstack(jnp.stack(vectors).sum(-1))


def weighted_sum(draws: Array, weights: Array) -> Array:
    """Over the last axis. A CPU may not vectorise a matrix times a vector, or a sum along rows."""
    if draws.ndim == 1 or len(draws) > SMALL or not is_cpu():
        return (draws * weights).sum(-1)
    return jnp.stack([weighted_sum(row, weights) for row in draws])


def weighted_mean(draws: Array, weights: Array) -> Array:
    """Over the last axis, for weights that sum to one.

    XLA may add the terms one by one. Nearly equal ones then all round the same way, which at a
    million draws costs up to 1%. A second pass, over the deviations, takes that error off.
    """
    rough = weighted_sum(draws, weights)
    return rough + weighted_sum(draws - rough[..., None], weights)


def gram(S: Array) -> Array:
    """S @ S', the covariance whose root is S."""
    return symmetric(matmul(S, S.mT))


def symmetric(A: Array) -> Array:
    """The symmetric part of A."""
    return (A + A.mT) / 2


def _eye(order: int, dtype: Any) -> Array:
    """A small one is a constant, since XLA would compile a kernel to make it."""
    return (
        jnp.asarray(np.eye(order, dtype=dtype)) if order <= SMALL else jnp.eye(order, dtype=dtype)
    )


def identity(A: Array) -> Array:
    """The identity matrix with as many rows as A."""
    return _eye(A.shape[-2], A.dtype)


def diagonal(A: Array) -> Array:
    """The diagonal of A, without a gather, whose derivative would be a slow scatter."""
    return jnp.where(_eye(A.shape[-1], bool), A, 0).sum(-1)


def scales(cov: Array) -> Array:
    """Standard deviations to divide by, with 1 for a variance of zero."""
    variances = diagonal(cov)
    return jnp.sqrt(jnp.where(variances <= 0, 1, variances))


def apply(A: Array, draws: Array) -> Array:
    """A @ draws, for draws (columns, R). Narrow products become multiply-adds on long vectors."""
    if not 0 < A.shape[-1] <= 6:
        return dot(A, draws)
    total = A[..., 0, None] * draws[..., 0, None, :]
    for i in range(1, A.shape[-1]):
        total += A[..., i, None] * draws[..., i, None, :]
    return total


def sum_rows(draws: Array) -> Array:
    """The sum over the first axis of draws (rows, R), in a form that XLA fuses."""
    return apply(jnp.ones((1, len(draws)), draws.dtype), draws)[0]


def take(draws: Array, indices: Array) -> Array:
    """draws[..., indices], for indices that are known to be valid.

    A gather of whole columns would make XLA store the draw axis first, and copy at every step.
    That slows a filter of ten states by a fifth.
    """
    if draws.ndim > 2 or (draws.ndim == 2 and draws.size >= 2**31):  # An int32 cannot count those.
        return lax.map(lambda part: take(part, indices), draws)
    if draws.ndim == 2:
        indices += draws.shape[1] * jnp.arange(len(draws), dtype=indices.dtype)[:, None]
    return jnp.ravel(draws).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def project_out(M: Array, row: Array) -> tuple[Array, Array]:
    """One Gram-Schmidt step: M's coordinates along `row`, and what is left of M."""
    square = (row * row).sum()
    usable = ~(square < jnp.finfo(M.dtype).tiny * 1e4)  # True for NaN, which must spread.
    unit = jnp.where(usable, row, 0) * lax.rsqrt(jnp.where(usable, square, 1))
    column = matvec(M, unit)
    return column, M - column[:, None] * unit


@jax.custom_jvp
def _upper_factor(A: Array) -> Array:
    return jnp.linalg.qr(A, mode="r")


@_upper_factor.defjvp
def _upper_factor_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):  # JAX's own rule takes the default.
        return jax.jvp(functools.partial(jnp.linalg.qr, mode="r"), primals, tangents)


def triangularize(M: Array, columns: int | None = None) -> Array:
    """A square lower-triangular L with L L' = M M' and no negative diagonal entry.

    M may have any rank. M M' is never formed, so half the digits that it would lose are kept.
    If `columns` is given, only that many columns of L are computed.
    """
    rows = len(M)
    columns = rows if columns is None else columns
    if columns > SMALL:
        padded = jnp.pad(M, ((0, 0), (0, max(rows - M.shape[1], 0))))
        L = _upper_factor(padded.T).T
        return (L * jnp.where(diagonal(L) < 0, -1, 1).astype(M.dtype))[:, :columns]

    def eliminate(M: Array, k: Array) -> tuple[Array, Array]:
        column, M = project_out(M, lax.dynamic_index_in_dim(M, k, keepdims=False))
        return M, column

    return jnp.tril(short_scan(eliminate, M, jnp.arange(columns))[1].T)


def cholesky(A: Array) -> Array:
    """The lower Cholesky factor of a positive definite A."""
    if len(A) == 1:
        return jnp.sqrt(A)
    if len(A) > SMALL:
        return jnp.linalg.cholesky(A)

    def eliminate(A: Array, pivot: Array) -> tuple[Array, Array]:
        column = matvec(A, pivot)
        column *= lax.rsqrt((column * pivot).sum())
        return A - column[:, None] * column, column

    return jnp.tril(short_scan(eliminate, A, identity(A))[1].T)


def psd_root(A: Array, scale: Array | None = None) -> Array:
    """A square S with S S' = A, for A that may be singular. NaN if A is not a covariance.

    This is Cholesky's method on the correlations, taking the largest pivot first. If A is a
    difference of covariances, `scale` gives their standard deviations, which set its rounding.
    """
    if scale is None:
        variances = diagonal(A)
        scale = jnp.sqrt(jnp.where(variances > 0, variances, jnp.abs(variances).max()))
    scale = lax.stop_gradient(jnp.where(scale > 0, scale, 1))

    def eliminate(C: Array, _: None) -> tuple[Array, Array]:
        left = diagonal(C)
        pivot = (jnp.arange(len(A)) == jnp.argmax(left)).astype(A.dtype)
        usable = left.max() > 2 * jnp.finfo(A.dtype).eps
        size = jnp.where(usable, (left * pivot).sum(), 1)
        column = jnp.where(usable, matvec(C, pivot), 0) * lax.rsqrt(size)
        return C - column[:, None] * column, column

    rest, columns = short_scan(eliminate, symmetric(A) / scale[:, None] / scale, length=len(A))
    valid = jnp.abs(rest).max() < 1e-3
    return jnp.where(valid, scale[:, None] * columns.T, jnp.nan)


def invert_lower(L: Array) -> Array:
    """The inverse of a lower-triangular L."""
    if len(L) == 1:
        return 1 / L
    if len(L) > SMALL:
        return solve_triangular(L, identity(L), lower=True)

    def substitute(X: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        row, unit = inputs
        return X + unit[:, None] * (unit - matvec(X.T, row)) / (row * unit).sum(), None

    return short_scan(substitute, jnp.zeros_like(L), (L, identity(L)))[0]


def invert(A: Array) -> tuple[Array, Array]:
    """The inverse of A, and the log of its absolute determinant."""
    order = len(A)
    if order == 1:
        return 1 / A, jnp.log(jnp.abs(A[0, 0]))
    if order > SMALL:
        return jnp.linalg.inv(A), jnp.linalg.slogdet(A)[1]

    def eliminate(carry: tuple[Array, Array], unit: Array) -> tuple[tuple[Array, Array], Array]:
        # Gauss-Jordan on [A, I]. The pivot row changes places with row k, which `unit` marks.
        M, free = carry
        column = matvec(M[:, :order], unit)
        size = lax.stop_gradient(jnp.where(free, jnp.abs(column), -1))
        index = jnp.arange(order)
        pivot = index == jnp.where(size == size.max(), index, order).min()
        here = unit > 0
        best, displaced = matvec(M.T, pivot.astype(A.dtype)), matvec(M.T, unit)
        M = jnp.where(pivot[:, None], displaced, M)
        value = (best[:order] * unit).sum()
        M -= matvec(M[:, :order], unit)[:, None] * (best / value)
        M = jnp.where(here[:, None], best / value, M)
        return (M, free & ~here), jnp.log(jnp.abs(value))

    if order == 2:
        determinant = A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
        adjugate = jnp.where(identity(A) > 0, A[::-1, ::-1], -A)
        return adjugate / determinant, jnp.log(jnp.abs(determinant))
    start = jnp.concatenate([A, identity(A)], 1), jnp.ones(order, bool)
    (M, _), logs = short_scan(eliminate, start, identity(A))
    return M[:, order:], logs.sum()


def invert_unpivoted(A: Array) -> tuple[Array, Array]:
    """`invert` for A (m, m, …) that is a positive definite matrix with scaled rows or columns.

    Without pivots the scales cancel, so even a tiny row of the inverse keeps its digits. A site
    of negative precision can make a pivot negative, until later sites make up for it.
    """
    if len(A) == 1:
        return 1 / A, jnp.log(jnp.abs(A[0, 0]))

    def eliminate(A: Array, k: Array) -> tuple[Array, Array]:
        here = (jnp.arange(len(A)) == k).reshape(-1, *[1] * (A.ndim - 2))
        row, column = (lax.dynamic_index_in_dim(A, k, axis, False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 0, False)
        row = jnp.where(here, 1, row) / pivot
        others = jnp.where(here, 0, A) - column[:, None] * row
        return jnp.where(here[:, None], row, others), pivot

    inverse, pivots = short_scan(eliminate, A, jnp.arange(len(A)))
    return inverse, jnp.log(jnp.abs(pivots)).sum(0)
