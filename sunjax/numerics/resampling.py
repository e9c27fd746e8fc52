"""Choosing the ancestors of a new generation of particles.

All three functions invert the cumulative weights, each for its own layout. A filter has one set of
up to millions, which `ancestors` takes in O(R). Islands share an array and have a traced size, so
they need a search. The joint sampler has a batch of small sets, and compares every point with every
particle, which needs no scatter or search.
"""

from typing import Any

import chex
import jax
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


def ancestors_in_islands(log_weight: Array, size: Array, u: Array) -> tuple[Array, Array]:
    """Systematic resampling within each island: the ancestors, and the log of the mean weight.

    Members of an island share their uniform.
    """
    width = len(log_weight)
    island, member = jnp.divmod(jnp.arange(width), size.astype(int))
    top = jax.ops.segment_max(log_weight, island, width)[island]
    weight = jnp.where(log_weight < top, jnp.exp(log_weight - top), 1)
    # Whole numbers add up exactly, in any order, so no ancestor comes from another island.
    ends = jnp.cumsum(jnp.round(weight * (2**30 // width)).astype(np.int32), dtype=np.int32)
    low, high = (jnp.pad(ends, (1, 0))[x * size.astype(int)] for x in (island, island + 1))
    point = low + ((member + u) / size * (high - low)).astype(np.int32)
    picked = jnp.searchsorted(ends, jnp.minimum(point, high - 1), "right")
    total = (high - low).astype(top.dtype) / (2**30 // width)
    return picked.astype(np.int32), top + jnp.log(total / size)


def ancestors_at(log_weight: Array, points: Any) -> Array:
    """Of each of B sets (R, B), the particles at these points (…, B) of the cumulative weights."""
    ends = jnp.cumsum(jax.nn.softmax(log_weight, 0), 0)[:-1]
    return (ends[:, None] < points).sum(0, dtype=np.int32)
