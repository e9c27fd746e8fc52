"""Choosing the ancestors of a new generation of particles."""

import chex
import jax.numpy as jnp
from jax import Array

from sunjax.numerics.uniforms import uniforms
from sunjax.runtime.compiling import pinned

SCHEMES = ("systematic", "multinomial")


def ancestors(seed: Array, weights: Array, count: int, scheme: str) -> Array:
    """`count` indices, in which particle i appears count · weights[i] times on average."""
    chex.assert_rank(weights, 1)
    cumulative = jnp.cumsum(weights)
    cumulative /= cumulative[-1]
    if scheme == "multinomial":
        u = uniforms(seed, (1, count), weights.dtype)[0]
        return jnp.searchsorted(cumulative[:-1], u)
    # Mark the slot at which each particle's copies end, and count the marks. This is O(R).
    ends = jnp.ceil(count * cumulative[:-1] - pinned(uniforms(seed, (1, 1), weights.dtype)[0]))
    marks = jnp.zeros(count + 1, jnp.int32).at[jnp.clip(ends.astype(jnp.int32), 0, count)]
    return jnp.cumsum(marks.add(1, mode="promise_in_bounds")[:count], dtype=jnp.int32)
