"""Matrices that are block diagonal, with blocks of order 1 or 2, as G and W usually are.

A product with one costs p² and not p³, and n of them take the room of n vectors. Each function
here takes a dense matrix too. Leading axes, such as time, broadcast.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs.checks import is_traced, numpy_for
from sunjax.inputs.types import Numbers
from sunjax.numerics import batched, linalg


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Banded:
    """The diagonal (…, 1, p), or for each row its entries left of, on and right of it (…, 3, p)."""

    bands: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the dense matrix."""
        return *self.bands.shape[:-2], *self.bands.shape[-1:] * 2

    @property
    def ndim(self) -> int:
        """That of the dense matrix."""
        return self.bands.ndim

    @property
    def offsets(self) -> range:
        """How far right of the diagonal each band lies."""
        return range(-1, 2) if self.bands.shape[-2] == 3 else range(1)


Matrix = Any  # An array, or a Banded.


def dense(A: Any) -> Any:
    """A as an array."""
    if not isinstance(A, Banded):
        return A
    xp, p = numpy_for(A), A.shape[-1]
    if A.bands.shape[-2:] == (1, 1):
        return xp.asarray(A.bands)
    rows = zip(A.offsets, xp.moveaxis(xp.asarray(A.bands), -2, 0), strict=True)
    first, *rest = (xp.where(np.eye(p, k=k, dtype=bool), x[..., None], 0) for k, x in rows)
    return sum(rest, first)


def bands_of(A: Any, count: int) -> Banded:
    """The 1 or 3 middle bands of A."""
    xp, p = numpy_for(A), A.shape[-1]
    if isinstance(A, Banded):
        extra = (count - len(A.offsets)) // 2
        return Banded(xp.pad(A.bands, [(0, 0)] * (A.ndim - 2) + [(extra, extra), (0, 0)]))
    masks = np.stack([np.eye(p, k=k - count // 2, dtype=bool) for k in range(count)])
    return Banded(xp.where(masks, xp.asarray(A)[..., None, :, :], 0).sum(-1))


def like(template: Matrix, A: Numbers) -> Matrix:
    """The entries of A that the template has room for."""
    return bands_of(A, len(template.offsets)) if isinstance(template, Banded) else A


def if_banded(A: Any) -> Any:
    """A as `Banded`, if that is known to lose nothing."""
    if isinstance(A, Banded):
        return A
    p = A.shape[-1]
    used = np.ones((p, p), bool) if is_traced(A) else (np.asarray(A) != 0).reshape(-1, p, p).any(0)
    used |= used.T
    pairs = np.diag(used, 1)
    if np.triu(used, 2).any() or (pairs[1:] & pairs[:-1]).any():
        return A
    return bands_of(A, 3 if pairs.any() else 1)


def is_diagonal(A: Matrix) -> bool:
    """Whether the way in which A is stored shows it to be."""
    return A.shape[-1] == 1 or (isinstance(A, Banded) and len(A.offsets) == 1)


def restricted(A: Matrix, kept: np.ndarray) -> Matrix:
    """These rows and columns, which no entry of A ties to the others."""
    if len(kept) == A.shape[-1]:
        return A
    return Banded(A.bands[..., kept]) if isinstance(A, Banded) else A[..., kept[:, None], kept]


def _shifted(x: Array, k: int, axis: int) -> Array:
    """x[i + k] along a negative axis, with zeros beyond its ends."""
    widths = [(-k, k, 0) if i == axis else (0, 0, 0) for i in range(-x.ndim, 0)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths) if k else x


def transposed(A: Matrix) -> Matrix:
    """A'."""
    if not isinstance(A, Banded):
        return A.mT
    rows = [_shifted(A.bands[..., -1 - i, :], k, -1) for i, k in enumerate(A.offsets)]
    return Banded(jnp.stack(rows, -2))


def symmetric(A: Matrix) -> Matrix:
    """The symmetric part of A."""
    return jax.tree.map(lambda a, b: (a + b) / 2, A, transposed(A))


def diagonal(A: Matrix) -> Array:
    """The diagonal of A."""
    return A.bands[..., len(A.offsets) // 2, :] if isinstance(A, Banded) else linalg.diagonal(A)


def move(A: Matrix, X: Array, transpose: bool = False) -> Array:
    """A @ X, or A' @ X. Here and in the next two, any batch axes come last, as in batched.py."""
    if not isinstance(A, Banded):
        return batched.mul(batched.T(A) if transpose else A, X)
    bands = ((a[:, None], i - len(A.bands) // 2) for i, a in enumerate(A.bands))
    first, *rest = (
        _shifted(a * X, -k, -X.ndim) if transpose else a * _shifted(X, k, -X.ndim) for a, k in bands
    )
    return sum(rest, first)


def sandwich(A: Matrix, X: Array, transpose: bool = False) -> Array:
    """A X A', or A' X A."""
    return batched.T(move(A, batched.T(move(A, X, transpose)), transpose))


def unfolded(A: Matrix) -> Array:
    """A as an array."""
    if not isinstance(A, Banded):
        return A
    return move(A, batched.identity(batched.T(A.bands)))


def times(A: Matrix, X: Array) -> Array:
    """A @ X."""
    if not isinstance(A, Banded):
        return linalg.matmul(A, X)
    first, *rest = (A.bands[..., i, :, None] * _shifted(X, k, -2) for i, k in enumerate(A.offsets))
    return sum(rest, first)


def root(A: Matrix) -> Matrix:
    """An S with S S' = A, which may be singular. NaN if A is not a covariance."""
    if not isinstance(A, Banded):
        if A.shape[-1] == 1:
            return root(Banded(A)).bands
        return jax.vmap(linalg.psd_root)(A) if A.ndim == 3 else linalg.psd_root(A)

    def safe_root(x: Array) -> Array:
        return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)

    variance = diagonal(A)
    if len(A.offsets) == 1:
        return Banded(jnp.where(variance >= 0, safe_root(variance), jnp.nan)[..., None, :])
    left, before = A.bands[..., 0, :], _shifted(safe_root(variance), -1, -1)
    left = left / jnp.where(left == 0, jnp.where(before > 0, before, 1), before)
    rest = variance - left**2
    middle = jnp.where(rest >= -1e-3 * variance, safe_root(rest), jnp.nan)
    return Banded(jnp.stack([left, middle, 0 * left], -2))
