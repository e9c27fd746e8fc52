"""Compiling the stages of a first call side by side.

Tracing needs Python, but compiling does not. So a call at new shapes is first *rehearsed*: each
stage is traced, is handed to another thread to compile, and returns zeros in place of its result.
The real call then finds its programs in JAX's cache. Nothing else is kept from a rehearsal.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

_compilers: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)


def is_rehearsal() -> bool:
    """Whether the stages return zeros."""
    return _compilers.get() is not None


def signature(arguments: Any) -> int:
    """A hash of the shapes and dtypes of the arrays, and of all else but floats."""

    def kind(x: Any) -> Any:
        return (x.shape, x.dtype) if hasattr(x, "dtype") else isinstance(x, float) or x

    leaves, structure = jax.tree.flatten(arguments)
    return hash((structure, *map(kind, leaves)))


def rehearse(function: Callable[..., Any], arguments: tuple) -> None:
    """Compile the programs that this function with these arguments will need."""
    placed = any(getattr(x, "committed", False) for x in jax.tree.leaves(arguments))
    if placed or not jax.sharding.get_abstract_mesh().empty:
        return  # The real results would lie on other devices than the zeros.
    if jax.config.values["jax_disable_jit"] or jax.process_count() > 1:
        return
    with ThreadPoolExecutor(4, "sunjax") as compilers:
        # A setting made by `with` holds in one thread, and JAX's cache tells settings apart.
        if compilers.submit(lambda: jax.config.values).result() == jax.config.values:
            token = _compilers.set(compilers)
            try:
                function(*arguments)
            finally:
                _compilers.reset(token)


def stand_in(program: Any, *args: Any, **kwargs: Any) -> Any:
    """Start compiling a jitted program, and return zeros like its result, which take no memory."""
    compilers, token = _compilers.get(), _compilers.set(None)
    assert compilers is not None
    try:  # What the user's own function computes while it is traced must be real.
        lowered = program.lower(*args, **kwargs)
    finally:
        _compilers.reset(token)
    compilers.submit(lowered.compile)
    return jax.tree.map(lambda x: np.broadcast_to(np.zeros((), x.dtype), x.shape), lowered.out_info)
