"""Algebra on one small matrix in each of many lanes: arrays (…, rows, columns, lanes).

With the lane axis last, a matrix product is a few multiply-adds on long vectors. A series is cut
into lanes of consecutive steps, and a scan then advances all of them at once.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.numerics.linalg import einsum

_UNROLLED = 8  # Longer sums go to the library's matrix product.


def T(A: Array) -> Array:
    """The transpose."""
    return A.swapaxes(-2, -3)


def _summed(A: Array, B: Array) -> Array:
    if A.shape[-2] <= _UNROLLED or min(A.shape[-3], B.shape[-2]) == 1:
        return (A[..., :, :, None, :] * B[..., None, :, :, :]).sum(-3)
    return einsum("...ikl,...kjl->...ijl", A, B)


@jax.custom_jvp
@jax.jit
def _product(A: Array, B: Array) -> Array:
    if A.shape[-2] > _UNROLLED:
        return _summed(A, B)
    terms = (A[..., :, k, None, :] * B[..., None, k, :, :] for k in range(A.shape[-2]))
    return functools.reduce(jnp.add, terms)


# Unrolled terms fuse and so run fastest, but their derivatives take minutes to compile.
_product.defjvps(lambda dA, _, A, B: _summed(dA, B), lambda dB, _, A, B: _summed(A, dB))


def mul(*factors: Array) -> Array:
    """A @ B @ …."""
    return functools.reduce(_product, factors)


def row_dots(A: Array, B: Array) -> Array:
    """The diagonal (…, rows, lanes) of A @ B'."""
    return mul(A[..., None, :, :], B[..., :, None, :])[..., 0, 0, :]


def unit(order: int, like: Array) -> Array:
    """The identity."""
    return jnp.eye(order, dtype=like.dtype)[..., None]


def diagonals(A: Array) -> Array:
    """The diagonal (…, rows, lanes)."""
    return row_dots(A, unit(A.shape[-2], A))


def in_lanes(tree: Any, count: int) -> Any:
    """Arrays (n, …) as (n / count, …, count)."""
    return jax.tree.map(lambda x: jnp.moveaxis(x.reshape(count, -1, *x.shape[1:]), 0, -1), tree)


def in_order(tree: Any, n: int) -> Any:
    """The first n steps of arrays in lanes, with time first again."""
    return jax.tree.map(lambda x: jax.lax.collapse(jnp.moveaxis(x, -1, 0), 0, 2)[:n], tree)
