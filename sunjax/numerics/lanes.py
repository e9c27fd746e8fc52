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


def mul(A: Array, B: Array, *more: Array) -> Array:
    """A @ B @ …."""
    inner = A.shape[-2]
    if inner <= _UNROLLED:
        terms = (A[..., :, k, None, :] * B[..., None, k, :, :] for k in range(inner))
        product = functools.reduce(jnp.add, terms)
    elif min(A.shape[-3], B.shape[-2]) == 1:
        product = (A[..., :, :, None, :] * B[..., None, :, :, :]).sum(-3)
    else:
        product = einsum("...ikl,...kjl->...ijl", A, B)
    return mul(product, *more) if more else product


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
