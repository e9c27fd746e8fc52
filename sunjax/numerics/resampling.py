"""Choosing the ancestors of a new generation of particles.

Lay the weights end to end along the unit interval. Each of R points in it picks the particle that
it falls on. Multinomial resampling takes independent points. Systematic resampling takes the evenly
spaced points (u + j) / R for one uniform u, which adds less noise.
"""

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.uniforms import uniforms
from sunjax.runtime.compiling import pinned

SCHEMES = ("systematic", "multinomial")


def _cumulative(weights: Array) -> Array:
    """The running totals of weights that sum to one, in whole numbers, which add up exactly.

    Rounding would give a weight of zero a sliver.
    """
    chex.assert_rank(weights, 1)
    is_single = weights.dtype == np.float32
    integer = np.int32 if is_single else np.int64
    units = 2.0**30 if is_single else 2.0**62  # The total has a bit to spare.
    return jnp.cumsum(jnp.round(weights * units).astype(integer), dtype=integer)


def systematic(weights: Array, u: Array, count: int, size: Array | int | None = None) -> Array:
    """`count` indices, in which particle i appears count · weights[i] times on average, in O(R).

    The weights sum to one, and u is a uniform. With a `size`, each island of that many consecutive
    particles resamples by itself instead, and u (R,) has the uniform of each particle's island.
    """
    ends = _cumulative(weights)
    island_start: Array | int
    if size is None:
        size = count
        island_start = 0
        island_total = ends[-1]
    else:
        island_start = jnp.arange(count, dtype=np.int32) // size * size
        starts = jnp.pad(ends, (1, 0))
        ends -= starts[island_start]
        island_total = ends[island_start + size - 1]

    # Mark the slot at which each particle's copies end. A slot's ancestor is then the number of
    # marks up to it. An island's last weight reaches its last slot, whatever the rounding.
    slots_per_unit = size / island_total.astype(u.dtype)
    slots = jnp.ceil(ends * slots_per_unit - u).astype(np.int32)
    slots = island_start + jnp.where(ends < island_total, jnp.clip(slots, 0, size), size)
    marks = jnp.zeros(count + 1, np.int32).at[slots].add(1, mode="promise_in_bounds")
    return jnp.cumsum(marks[:count], dtype=np.int32)


def _multinomial(seed: Array, weights: Array, count: int) -> Array:
    """`count` independent indices, each of which is i with probability weights[i]."""
    ends = _cumulative(weights)
    u = uniforms(seed, (1, count), weights.dtype)[0]
    points = jnp.minimum((u * ends[-1]).astype(ends.dtype), ends[-1] - 1)
    return jnp.searchsorted(ends[:-1], points, "right")


def ancestors(seed: Array, weights: Array, count: int, scheme: str) -> Array:
    """The indices of `count` ancestors by one of the `SCHEMES`, for weights that sum to one."""
    if scheme == "systematic":
        u = pinned(uniforms(seed, (1, 1), weights.dtype)[0])
        return systematic(weights, u, count)
    return _multinomial(seed, weights, count)
