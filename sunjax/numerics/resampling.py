"""Choosing the ancestors of a new generation of particles."""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.uniforms import uniforms
from sunjax.runtime.compiling import pinned

SCHEMES = ("systematic", "multinomial")


def ancestors(seed: Array, weights: Array, count: int, scheme: str) -> Array:
    """`count` indices, in which particle i appears count · weights[i] times on average.

    The weights sum to one.
    """
    chex.assert_rank(weights, 1)
    # Whole numbers add up exactly. Rounded sums would give a weight of zero a sliver of its own.
    kind, units = (np.int32, 2.0**30) if weights.dtype == np.float32 else (np.int64, 2.0**62)
    cumulative = jnp.cumsum(jnp.round(weights * units).astype(kind), dtype=kind)
    earlier, total = cumulative[:-1], cumulative[-1]
    if scheme == "multinomial":
        u = uniforms(seed, (1, count), weights.dtype)[0]
        return jnp.searchsorted(earlier, jnp.minimum((u * total).astype(kind), total - 1), "right")
    # Mark the slot at which each particle's copies end, and count the marks. This is O(R).
    u = pinned(uniforms(seed, (1, 1), weights.dtype)[0])
    ends = jnp.ceil(earlier * (count / total.astype(u.dtype)) - u)
    ends = jnp.where(earlier < total, ends, count)
    marks = jnp.zeros(count + 1, jnp.int32).at[jnp.clip(ends.astype(jnp.int32), 0, count)]
    return jnp.cumsum(marks.add(1, mode="promise_in_bounds")[:count], dtype=jnp.int32)
