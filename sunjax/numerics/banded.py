"""Matrices that are block diagonal, with blocks of order 1 or 2, as G and W usually are.

A product with one costs p² and not p³, and n of them take the room of n vectors. Each function
here takes a dense matrix too. Leading axes, such as time, broadcast. The exceptions are `move`,
`sandwich` and `unfolded`, whose batch axes come last, as in batched.py.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs.checks import is_traced, numpy_for
from sunjax.inputs.types import Numbers, Shape
from sunjax.numerics import batched, linalg


def _offsets(count: int) -> range:
    """How far right of the diagonal each of the 1 or 3 middle bands lies."""
    return range(-1, 2) if count == 3 else range(1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Banded:
    """The diagonal (…, 1, p), or for each row its entries left of, on and right of it (…, 3, p)."""

    bands: Numbers

    @property
    def shape(self) -> Shape:
        """The shape (…, p, p) of the dense matrix."""
        p = self.bands.shape[-1]
        return (*self.bands.shape[:-2], p, p)

    @property
    def ndim(self) -> int:
        """The number of axes of the dense matrix."""
        return self.bands.ndim

    @property
    def offsets(self) -> range:
        """How far right of the diagonal each band lies."""
        return _offsets(self.bands.shape[-2])


Matrix: TypeAlias = Numbers | Banded


def _add_up(terms: Sequence[Numbers]) -> Array:
    """The sum of the terms. Python's `sum` would start from 0, which is one more operation."""
    return cast(Array, sum(terms[1:], start=terms[0]))


def dense(A: Matrix) -> Numbers:
    """A as an array (…, p, p), which is NumPy's if A's bands are concrete."""
    if not isinstance(A, Banded):
        return A
    xp = numpy_for(A)
    bands = xp.asarray(A.bands)
    if bands.shape[-2:] == (1, 1):
        return bands
    terms = []
    for offset, band in zip(A.offsets, xp.moveaxis(bands, -2, 0), strict=True):
        is_on_band = np.eye(A.shape[-1], k=offset, dtype=bool)
        terms.append(xp.where(is_on_band, band[..., None], 0))
    return _add_up(terms)


def bands_of(A: Matrix, count: int) -> Banded:
    """The 1 or 3 middle bands of A. If A is `Banded`, it must have no more than that."""
    xp = numpy_for(A)
    if isinstance(A, Banded):
        on_each_side = (count - len(A.offsets)) // 2
        widths = [(0, 0)] * A.ndim
        widths[-2] = (on_each_side, on_each_side)
        return Banded(xp.pad(A.bands, widths))
    masks = [np.eye(A.shape[-1], k=offset, dtype=bool) for offset in _offsets(count)]
    masked = xp.where(np.stack(masks), xp.asarray(A)[..., None, :, :], 0)
    return Banded(masked.sum(-1))


def like(template: Matrix, A: Matrix) -> Matrix:
    """The entries of A that the template has room for, stored as the template is."""
    if isinstance(template, Banded):
        return bands_of(A, len(template.offsets))
    return A


def if_banded(A: Matrix) -> Matrix:
    """A as `Banded`, if that is known to lose nothing. Any traced entry may be other than zero."""
    if isinstance(A, Banded):
        return A
    p = A.shape[-1]
    if is_traced(A):
        is_used = np.ones((p, p), bool)
    else:
        is_nonzero = np.asarray(A) != 0
        is_used = is_nonzero.reshape(-1, p, p).any(0)
    is_used |= is_used.T

    is_tied_to_next = np.diag(is_used, 1)
    has_far_entry = np.triu(is_used, 2).any()
    has_block_of_three = (is_tied_to_next[1:] & is_tied_to_next[:-1]).any()
    if has_far_entry or has_block_of_three:
        return A
    return bands_of(A, 3 if is_tied_to_next.any() else 1)


def is_diagonal(A: Matrix) -> bool:
    """Whether the way in which A is stored shows that it is diagonal."""
    return A.shape[-1] == 1 or (isinstance(A, Banded) and len(A.offsets) == 1)


def restricted(A: Matrix, kept: np.ndarray) -> Matrix:
    """The rows and columns of A at the indices `kept`, which no entry of A ties to the others."""
    if len(kept) == A.shape[-1]:
        return A
    if isinstance(A, Banded):
        return Banded(A.bands[..., kept])
    return A[..., kept[:, None], kept]


def _shifted(x: Numbers, k: int, axis: int) -> Numbers:
    """The array whose entry i along the axis is x[i + k], with zeros beyond the ends of x."""
    if k == 0:
        return x
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (-k, k, 0)  # A negative width cuts entries off.
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def transposed(A: Matrix) -> Matrix:
    """The transpose of A."""
    if not isinstance(A, Banded):
        return A.mT
    # A'[i, i + k] = A[i + k, i], which lies on the opposite band, k rows further down.
    bands = [_shifted(A.bands[..., -1 - i, :], k, axis=-1) for i, k in enumerate(A.offsets)]
    return Banded(jnp.stack(bands, axis=-2))


def symmetric(A: Matrix) -> Matrix:
    """The symmetric part of A."""
    return jax.tree.map(lambda a, b: (a + b) / 2, A, transposed(A))


def diagonal(A: Matrix) -> Numbers:
    """The diagonal (…, p) of A."""
    if isinstance(A, Banded):
        return A.bands[..., A.offsets.index(0), :]
    return linalg.diagonal(A)


def times(A: Matrix, X: Numbers) -> Array:
    """A @ X, for X (…, p, columns)."""
    if not isinstance(A, Banded):
        return linalg.matmul(A, X)
    terms = [A.bands[..., i, :, None] * _shifted(X, k, axis=-2) for i, k in enumerate(A.offsets)]
    return _add_up(terms)


def move(A: Matrix, X: Numbers, transpose: bool = False) -> Array:
    """A @ X, or A' @ X. Batch axes come last, so the bands are (1 or 3, p, …)."""
    if not isinstance(A, Banded):
        return batched.mul(batched.T(A) if transpose else A, X)
    terms = []
    for k, band in zip(_offsets(len(A.bands)), A.bands, strict=True):
        if transpose:
            terms.append(_shifted(band[:, None] * X, -k, axis=0))
        else:
            terms.append(band[:, None] * _shifted(X, k, axis=0))
    return _add_up(terms)


def sandwich(A: Matrix, X: Numbers, transpose: bool = False) -> Array:
    """A X A', or A' X A. Batch axes come last."""
    half = move(A, X, transpose)
    return batched.T(move(A, batched.T(half), transpose))


def unfolded(A: Matrix) -> Numbers:
    """A as an array (p, p, …), where batch axes come last."""
    if not isinstance(A, Banded):
        return A
    return move(A, batched.identity(batched.T(A.bands)))


def _root_or_zero(x: Numbers) -> Array:
    """√x where x is positive and 0 elsewhere, with a finite derivative everywhere."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _banded_root(A: Banded) -> Banded:
    """The Cholesky factor of each block: [[a, b], [b, c]] has [[√a, 0], [b/√a, √(c − b²/a)]]."""
    variance = diagonal(A)
    if len(A.offsets) == 1:
        sd = jnp.where(variance >= 0, _root_or_zero(variance), jnp.nan)
        return Banded(sd[..., None, :])

    covariance = A.bands[..., 0, :]  # With the row before. It is zero in a block's first row.
    sd_before = _shifted(_root_or_zero(variance), -1, axis=-1)
    # 0/0 counts as 0. Any other covariance with a variance of zero is invalid, and ends as NaN.
    divisor = jnp.where(covariance == 0, jnp.where(sd_before > 0, sd_before, 1), sd_before)
    left = covariance / divisor
    unexplained = variance - left**2
    is_valid = unexplained >= -linalg.ROOT_TOLERANCE * variance
    middle = jnp.where(is_valid, _root_or_zero(unexplained), jnp.nan)
    return Banded(jnp.stack([left, middle, 0 * left], axis=-2))


def root(A: Matrix) -> Matrix:
    """An S with S S' = A, which may be singular. NaN if A is not a covariance."""
    if isinstance(A, Banded):
        return _banded_root(A)
    if A.shape[-1] == 1:
        return _banded_root(Banded(A)).bands
    if A.ndim == 3:
        return jax.vmap(linalg.psd_root)(A)
    return linalg.psd_root(A)
