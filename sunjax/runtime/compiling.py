"""How the library's programs are compiled and differentiated."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.runtime.mappings import make_room

Tree = TypeVar("Tree")

# Matrices up to this order use plain array operations, which fuse. Larger ones use LAPACK.
SMALL = 16


def compiled(*static: str) -> Callable[[Callable[..., Tree]], Callable[..., Tree]]:
    """`jax.jit` with the named arguments static and every matrix product at full precision.

    By default GPUs and TPUs multiply float32 matrices with 10 or 7 bits of mantissa.
    """

    def decorate(function: Callable[..., Tree]) -> Callable[..., Tree]:
        @functools.wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Tree:
            make_room()  # This body runs only when a new program is traced.
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        return jax.jit(precise, static_argnames=static)

    return decorate


def pinned(x: Array) -> Array:
    """Finite x, computed once.

    XLA repeats a chain of cheap operations inside each kernel that reads its result, however
    long the chain is. It never repeats a division, so we end the chain with one.
    """
    return x / (1 + 0 * lax.stop_gradient(x))


def tangent_only(x: Array) -> Array:
    """Zero, with the derivative of x. Lends a derivative to a value that has a better formula."""
    return x - lax.stop_gradient(x)


def without_derivatives(tree: Tree, refusal: str) -> Tree:
    """The tree, whose differentiation raises this error."""
    same = jax.custom_jvp(lambda tree: tree)

    @same.defjvp
    def refuse(*_: Any) -> Any:
        raise NotImplementedError(refusal)

    return same(tree)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(ok: Array, tree: Tree) -> Tree:
    """The tree if ok. Otherwise NaN, in the derivatives too."""
    return jax.tree.map(lambda x: x * jnp.where(ok, 1, jnp.nan).astype(x.dtype), tree)


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds NaN or infinity."""
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()
