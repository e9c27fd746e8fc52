"""Algebra on one small matrix at a time.

A Kalman step works on matrices of a few rows, where a library call costs far more than the
arithmetic. Up to `SMALL` rows these functions use elementwise operations, which XLA fuses and
`vmap` vectorises. Beyond that most call LAPACK. To stay elementwise, a loop often picks row or
column k by a product with the k-th unit vector, and not by an index.

Draws are (…, R), with one column for each. Any operand may be a NumPy constant. If all are, the
elementwise forms stay in NumPy, and their result is a constant that stands for an `Array`.
"""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from sunjax.inputs.types import Numbers, SameKind
from sunjax.runtime.compiling import SMALL, short_scan
from sunjax.runtime.devices import is_cpu

# A product with so few rows or columns is elementwise, whatever its other sizes.
THIN = 2
# The most columns for which `apply` writes out its sum. Each adds a term to the program.
_MOST_WRITTEN_OUT = 6
# A root may leave this share of a covariance unexplained, as rounding. With more, it is NaN.
ROOT_TOLERANCE = 1e-3


# Products and sums


def dot(A: Numbers, B: Numbers, *more: Numbers) -> Array:
    """A @ B @ …, at full precision. By default GPUs and TPUs keep 10 or 7 bits of a float32."""
    product = jnp.matmul(A, B, precision="highest")
    for factor in more:
        product = jnp.matmul(product, factor, precision="highest")
    return product


def einsum(subscripts: str, *operands: Numbers) -> Array:
    """`jnp.einsum`, at full precision."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def matmul(A: Numbers, B: Numbers) -> Array:
    """A @ B, whose leading axes broadcast."""
    rows, inner = A.shape[-2:]
    if inner == 1:
        return cast(Array, A * B)
    columns = B.shape[-1]
    is_thin = min(rows, columns) <= THIN and A.ndim == B.ndim == 2
    if max(rows, columns) > SMALL and not is_thin:
        return dot(A, B)
    terms = A[..., :, :, None] * B[..., None, :, :]
    return terms.sum(-2)


def matvec(A: Numbers, x: Numbers) -> Array:
    """A @ x, for a vector x. Leading axes broadcast."""
    terms = A * x[..., None, :]
    return terms.sum(-1)


def gram(S: Numbers) -> Array:
    """S @ S', the covariance whose root is S."""
    return symmetric(matmul(S, S.mT))


def symmetric(A: SameKind) -> SameKind:
    """The symmetric part of A."""
    return (A + A.mT) / 2


def _eye(order: int, dtype: DTypeLike) -> Array:
    """An identity matrix. A small one is a constant, since XLA would compile a kernel for it."""
    if order > SMALL:
        return jnp.eye(order, dtype=dtype)
    return jnp.asarray(np.eye(order, dtype=dtype))


def identity(A: Numbers) -> Array:
    """The identity matrix with as many rows as A."""
    return _eye(A.shape[-2], A.dtype)


def diagonal(A: Numbers) -> Array:
    """The diagonal of A, without a gather, whose derivative would be a slow scatter."""
    return jnp.where(_eye(A.shape[-1], bool), A, 0).sum(-1)


def scales(cov: Numbers) -> Array:
    """Standard deviations to divide by, with 1 for a variance of zero."""
    variances = diagonal(cov)
    return jnp.sqrt(jnp.where(variances <= 0, 1, variances))


# Operations on many draws


def apply(A: Numbers, draws: Numbers) -> Array:
    """A @ draws, for draws (columns, R). Narrow products become multiply-adds on long vectors."""
    columns = A.shape[-1]
    if columns == 0 or columns > _MOST_WRITTEN_OUT:
        return dot(A, draws)
    total = A[..., 0, None] * draws[..., 0, None, :]
    for i in range(1, columns):
        total += A[..., i, None] * draws[..., i, None, :]
    return cast(Array, total)


def sum_rows(draws: Array) -> Array:
    """The sum (R,) over the first axis of draws (rows, R), in a form that XLA fuses."""
    ones = jnp.ones((1, len(draws)), draws.dtype)
    return apply(ones, draws)[0]


def sum_each(vectors: Sequence[Array]) -> Sequence[Array]:
    """The sum of each of these vectors, which have one length and one type.

    A GPU finishes each long sum in a kernel of its own, unless all are one reduction.
    """
    if is_cpu():
        return [vector.sum() for vector in vectors]
    return jnp.unstack(jnp.stack(vectors).sum(-1))


def weighted_sum(draws: Array, weights: Array) -> Array:
    """The sum of draws (…, R) times their weights (R,).

    A CPU may not vectorise a matrix times a vector, or a sum along rows. So there each of a few
    rows is summed by itself.
    """
    if draws.ndim == 1 or len(draws) > SMALL or not is_cpu():
        return (draws * weights).sum(-1)
    return jnp.stack([weighted_sum(row, weights) for row in draws])


def weighted_mean(draws: Array, weights: Array) -> Array:
    """The mean of draws (…, R), under weights (R,) that sum to one.

    XLA may add the terms one by one. Nearly equal ones then all round the same way, which at a
    million draws costs up to 1%. A second pass, over the deviations, takes that error off.
    """
    rough = weighted_sum(draws, weights)
    deviations = draws - rough[..., None]
    return rough + weighted_sum(deviations, weights)


def take(draws: Array, indices: Array) -> Array:
    """draws[..., indices], for indices that are known to be valid.

    It gathers single entries of the flattened draws. A gather of whole columns would make XLA store
    the draw axis first, and copy at every step. That slows a filter of ten states by a fifth.
    """
    overflows_int32 = draws.ndim == 2 and draws.size >= 2**31
    if draws.ndim > 2 or overflows_int32:
        return lax.map(lambda part: take(part, indices), draws)
    if draws.ndim == 2:
        row_starts = draws.shape[1] * jnp.arange(len(draws), dtype=indices.dtype)[:, None]
        indices = indices + row_starts
    return jnp.ravel(draws).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


# Roots


def project_out(M: Array, row: Array) -> tuple[Array, Array]:
    """One Gram-Schmidt step: the coordinates of M's rows along `row`, and what is left of M.

    A row whose squared length nearly underflows counts as zero, and takes nothing from M.
    """
    squared_length = (row * row).sum()
    is_negligible = squared_length < jnp.finfo(M.dtype).tiny * 1e4
    usable = ~is_negligible  # True for NaN, which must spread.
    unit = jnp.where(usable, row, 0) * lax.rsqrt(jnp.where(usable, squared_length, 1))
    coordinates = matvec(M, unit)
    return coordinates, M - coordinates[:, None] * unit


@jax.custom_jvp
def _upper_factor(A: Array) -> Array:
    """The R of A = Q R."""
    return jnp.linalg.qr(A, mode="r")


@_upper_factor.defjvp
def _upper_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):  # JAX's own rule takes the default.
        return jax.jvp(functools.partial(jnp.linalg.qr, mode="r"), primals, tangents)


def triangularize(M: Numbers, columns: int | None = None) -> Array:
    """A square lower-triangular L with L L' = M M' and no negative diagonal entry.

    M may have any rank. M M' is never formed, so half the digits that it would lose are kept.
    If `columns` is given, only that many columns of L are computed.
    """
    rows = len(M)
    if columns is None:
        columns = rows
    if columns > SMALL:
        missing_columns = max(rows - M.shape[1], 0)
        padded = jnp.pad(M, ((0, 0), (0, missing_columns)))
        L = _upper_factor(padded.T).T
        signs = jnp.where(diagonal(L) < 0, -1, 1).astype(M.dtype)
        return (L * signs)[:, :columns]

    def eliminate(remainder: Array, k: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(remainder, k, keepdims=False)
        column, remainder = project_out(remainder, row)
        return remainder, column

    _, L_transposed = short_scan(eliminate, M, jnp.arange(columns))
    return jnp.tril(L_transposed.T)


def cholesky(A: Numbers) -> Array:
    """The lower Cholesky factor of a positive definite A."""
    if len(A) == 1:
        return jnp.sqrt(A)
    if len(A) > SMALL:
        return jnp.linalg.cholesky(A)

    def eliminate(remainder: Array, unit: Array) -> tuple[Array, Array]:
        column = matvec(remainder, unit)
        pivot = (column * unit).sum()
        column *= lax.rsqrt(pivot)
        return remainder - column[:, None] * column, column

    _, L_transposed = short_scan(eliminate, A, identity(A))
    return jnp.tril(L_transposed.T)


def psd_root(A: Numbers, scale: Array | None = None) -> Array:
    """A square S with S S' = A, for A that may be singular. NaN if A is not a covariance.

    This is Cholesky's method on the correlations, taking the largest pivot first. If A is a
    difference of covariances, `scale` gives their standard deviations, which set its rounding.
    """
    order = len(A)
    if scale is None:
        variances = diagonal(A)
        # A variance that is not positive is judged beside the largest.
        scale = jnp.sqrt(jnp.where(variances > 0, variances, jnp.abs(variances).max()))
    scale = lax.stop_gradient(jnp.where(scale > 0, scale, 1))

    def eliminate(remainder: Array, _: None) -> tuple[Array, Array]:
        variances = diagonal(remainder)
        unit = (jnp.arange(order) == jnp.argmax(variances)).astype(A.dtype)
        exceeds_rounding = variances.max() > 2 * jnp.finfo(A.dtype).eps
        pivot = jnp.where(exceeds_rounding, (variances * unit).sum(), 1)
        column = jnp.where(exceeds_rounding, matvec(remainder, unit), 0) * lax.rsqrt(pivot)
        return remainder - column[:, None] * column, column

    correlations = symmetric(A) / scale[:, None] / scale
    unexplained, root_transposed = short_scan(eliminate, correlations, length=order)
    is_covariance = jnp.abs(unexplained).max() < ROOT_TOLERANCE
    return jnp.where(is_covariance, scale[:, None] * root_transposed.T, jnp.nan)


# Inverses


def invert_lower(L: Array) -> Array:
    """The inverse of a lower-triangular L."""
    if len(L) == 1:
        return 1 / L
    if len(L) > SMALL:
        return solve_triangular(L, identity(L), lower=True)

    def substitute(inverse: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        """Fill in row k of the inverse, from row k of L and the inverse's earlier rows."""
        row, unit = inputs
        unscaled = unit[:, None] * (unit - matvec(inverse.T, row))
        pivot = (row * unit).sum()
        return inverse + unscaled / pivot, None

    inverse, _ = short_scan(substitute, jnp.zeros_like(L), (L, identity(L)))
    return inverse


def invert(A: Array) -> tuple[Array, Array]:
    """The inverse of A, and the log of its absolute determinant."""
    order = len(A)
    if order == 1:
        return 1 / A, jnp.log(jnp.abs(A[0, 0]))
    if order == 2:
        determinant = A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
        adjugate = jnp.where(identity(A) > 0, A[::-1, ::-1], -A)
        return adjugate / determinant, jnp.log(jnp.abs(determinant))
    if order > SMALL:
        return jnp.linalg.inv(A), jnp.linalg.slogdet(A)[1]
    return _gauss_jordan(A)


def _gauss_jordan(A: Array) -> tuple[Array, Array]:
    """`invert`, by reducing M = [A, I] to [I, A⁻¹] with partial pivoting."""
    order = len(A)

    def eliminate(carry: tuple[Array, Array], unit: Array) -> tuple[tuple[Array, Array], Array]:
        """Clear column k, which `unit` marks."""
        M, is_unused = carry

        # The pivot is the first of the column's largest entries, among rows that have had none.
        column = matvec(M[:, :order], unit)
        sizes = lax.stop_gradient(jnp.where(is_unused, jnp.abs(column), -1))
        index = jnp.arange(order)
        is_pivot_row = index == jnp.where(sizes == sizes.max(), index, order).min()
        is_row_k = unit > 0

        # Its row changes places with row k.
        pivot_row = matvec(M.T, is_pivot_row.astype(A.dtype))
        row_k = matvec(M.T, unit)
        M = jnp.where(is_pivot_row[:, None], row_k, M)

        pivot = (pivot_row[:order] * unit).sum()
        M -= matvec(M[:, :order], unit)[:, None] * (pivot_row / pivot)
        M = jnp.where(is_row_k[:, None], pivot_row / pivot, M)
        return (M, is_unused & ~is_row_k), jnp.log(jnp.abs(pivot))

    M = jnp.concatenate([A, identity(A)], axis=1)
    is_unused = jnp.ones(order, bool)
    (M, _), log_pivots = short_scan(eliminate, (M, is_unused), identity(A))
    return M[:, order:], log_pivots.sum()


def invert_unpivoted(A: Array) -> tuple[Array, Array]:
    """`invert` for A (m, m, …) that is a positive definite matrix with scaled rows or columns.

    This is Gauss-Jordan elimination in place, and any batch axes come last. Without pivoting the
    scales cancel, so even a tiny row of the inverse keeps its digits. A site of negative precision
    can make a pivot negative, until later sites make up for it.
    """
    if len(A) == 1:
        return 1 / A, jnp.log(jnp.abs(A[0, 0]))
    along_batch = (1,) * (A.ndim - 2)

    def eliminate(M: Array, k: Array) -> tuple[Array, Array]:
        is_k = (jnp.arange(len(M)) == k).reshape(-1, *along_batch)
        row = lax.dynamic_index_in_dim(M, k, axis=0, keepdims=False)
        column = lax.dynamic_index_in_dim(M, k, axis=1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, axis=0, keepdims=False)
        # The identity's column k takes the place of the column that is cleared.
        new_row = jnp.where(is_k, 1, row) / pivot
        other_rows = jnp.where(is_k, 0, M) - column[:, None] * new_row
        return jnp.where(is_k[:, None], new_row, other_rows), pivot

    inverse, pivots = short_scan(eliminate, A, jnp.arange(len(A)))
    return inverse, jnp.log(jnp.abs(pivots)).sum(0)
