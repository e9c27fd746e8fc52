"""Choosing the ancestors of a new generation of particles."""

from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.uniforms import uniforms
from sunjax.runtime.compiling import pinned

SCHEMES = ("systematic", "multinomial")


def _cumulative(weights: Array) -> Array:
    """In whole numbers, which add up exactly. Rounding would give a weight of zero a sliver."""
    chex.assert_rank(weights, 1)
    kind, units = (np.int32, 2.0**30) if weights.dtype == np.float32 else (np.int64, 2.0**62)
    return jnp.cumsum(jnp.round(weights * units).astype(kind), dtype=kind)


def systematic(weights: Array, u: Array, count: int, size: Any = None) -> Array:
    """`count` indices, in which particle i appears count · weights[i] times on average, in O(R).

    The weights sum to one, and u is a uniform. With a `size`, each island of that many consecutive
    particles resamples by itself instead, and u has each particle's island's uniform.
    """
    ends = _cumulative(weights)
    first: Any = 0
    if size is None:
        size, total = count, ends[-1]
    else:
        first = jnp.arange(count, dtype=np.int32) // size * size
        ends -= jnp.pad(ends, (1, 0))[first]
        total = ends[first + size - 1]
    # Mark the slot at which each particle's copies end, and count the marks.
    slots = jnp.ceil(ends * (size / total.astype(u.dtype)) - u).astype(np.int32)
    slots = first + jnp.where(ends < total, jnp.clip(slots, 0, size), size)
    marks = jnp.zeros(count + 1, np.int32).at[slots].add(1, mode="promise_in_bounds")
    return jnp.cumsum(marks[:count], dtype=np.int32)


def ancestors(seed: Array, weights: Array, count: int, scheme: str) -> Array:
    """`count` indices by one of the `SCHEMES`."""
    if scheme == "systematic":
        return systematic(weights, pinned(uniforms(seed, (1, 1), weights.dtype)[0]), count)
    ends, u = _cumulative(weights), uniforms(seed, (1, count), weights.dtype)[0]
    points = jnp.minimum((u * ends[-1]).astype(ends.dtype), ends[-1] - 1)
    return jnp.searchsorted(ends[:-1], points, "right")
