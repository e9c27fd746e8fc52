"""Uniform numbers strictly inside (0, 1): independent, stratified, or on a lattice."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from sunjax.numerics.special import upper_quantile
from sunjax.runtime.compiling import pinned
from sunjax.runtime.waiting import at_hand, namespace

_STRATA = 127  # A prime, so that every multiplier permutes the strata.
_LATTICE_DIMENSIONS = 32


def seed_of(key: Array) -> Array:
    """Two random words that stand for a key. Calling it again is meant to give them again."""
    return jax.random.bits(jax.random.clone(key), (2,), np.uint32)


def threefry(seed: Array, row: ArrayLike, column: ArrayLike) -> tuple[Array, Array]:
    """Two random words for each (row, column): Threefry-2x32 (Salmon et al., 2011).

    This is JAX's own generator with the rounds unrolled, which is several times faster on CPUs.
    Any entry can be computed again from its counters, so draws need not be stored.
    """
    xp = namespace()
    row, column = (xp.asarray(x).astype(np.uint32) for x in (row, column))
    with np.errstate(over="ignore"):
        return (_rounds if xp is np else _compiled_rounds)(at_hand(seed), row, column)


def _rounds(seed: Array, row: Array, column: Array) -> tuple[Array, Array]:
    words = seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)
    left, right = row + words[0], column + words[1]
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = left ^ (right << bits | right >> (32 - bits))
        left = left + words[group % 3]
        right = right + (words[(group + 1) % 3] + np.uint32(group))
    return left, right


_compiled_rounds = jax.jit(_rounds)  # So that it is traced once for each shape.


def substream(seed: Array, index: ArrayLike) -> Array:
    """An independent seed for each index, like `jax.random.fold_in`."""
    return namespace().stack(threefry(seed, np.uint32(0xFFFFFFFF), index))


def _to_unit(word: Array, dtype: DTypeLike, below: ArrayLike = 0.5) -> Array:
    value = ((word >> 1).astype(np.int32).astype(dtype) + below) * 2.0**-31
    return namespace().minimum(value, 1 - float(jnp.finfo(dtype).epsneg))


def uniform_at(seed: Array, row: ArrayLike, column: ArrayLike, dtype: DTypeLike) -> Array:
    """The entries (row, column) of an endless table of independent uniforms."""
    high, low = threefry(seed, row, column)
    return _to_unit(high, dtype, 0.5 if dtype == np.float32 else _to_unit(low, dtype))


def uniforms(seed: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Independent uniforms."""
    rows, columns = (lax.broadcasted_iota(np.uint32, shape, axis) for axis in (0, 1))
    return uniform_at(seed, rows, columns, dtype)


def _scramble(word: Array) -> Array:
    """A cheap bijective hash, with the constants of Wellons's lowbias32."""
    word = (word ^ word >> 16) * np.uint32(0x7FEB352D)
    word = (word ^ word >> 15) * np.uint32(0x846CA68B)
    return word ^ word >> 16


def stratified_uniforms(seed: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Uniforms that are independent between rows and spread evenly along each.

    Every run of 127 has one point in each 127th of the interval, in the order (a j + b) mod 1 with
    an a and a b of its own. That is a Latin hypercube that costs less than independent numbers.
    Part of a run can be lumpy, so a short row is a true Latin hypercube, with a stratum per point.
    """
    if shape[1] < 2 * _STRATA:
        order, within = threefry(seed, jnp.arange(shape[0])[:, None], jnp.arange(shape[1]))
        u = (jnp.argsort(order).astype(dtype) + _to_unit(within, dtype)) / shape[1]
        return jnp.minimum(u, 1 - float(jnp.finfo(dtype).epsneg))
    first, second = threefry(seed, jnp.arange(shape[0])[:, None], 0)
    column = lax.broadcasted_iota(np.uint32, shape, 1)
    pick = _scramble(lax.div(column, np.uint32(_STRATA)) + first)
    stride = (((pick >> 16) * (_STRATA - 1) >> 16) + 1) * np.uint32(2**32 // _STRATA)
    return _to_unit(stride * column + _scramble(pick ^ second), dtype)


def to_normal(u: Array) -> Array:
    """Standard normals from uniforms."""
    return pinned(upper_quantile(pinned(u)))


def box_muller(u: Array, v: Array) -> Array:
    """Standard normals from pairs of uniforms, which NumPy can compute too."""
    xp = namespace()
    return xp.sqrt(-2 * xp.log(u)) * xp.cos(2 * math.pi * v)


@functools.cache
def _lattice_generator(count: int, dimensions: int) -> np.ndarray:
    """A rank-1 lattice, chosen one coordinate at a time to minimise its worst-case error."""
    points: np.ndarray = np.arange(count)
    x: np.ndarray = points / count
    bernoulli: np.ndarray = x * x - x + 1 / 6
    kernel: np.ndarray = 2 * math.pi**2 * bernoulli
    coprimes = points[np.gcd(points, count) == 1]
    product: np.ndarray = np.ones(count)  # At each point, over the coordinates chosen so far.

    def kernel_along(multiplier: int) -> np.ndarray:
        return kernel[points * multiplier % count]

    def error_with(multiplier: int) -> float:
        return float(product @ kernel_along(multiplier))

    random = np.random.default_rng(0)
    multipliers = []
    for j in range(dimensions):
        candidates = random.choice(coprimes, 24).tolist()
        best = min(candidates, key=error_with)
        multipliers.append(best)
        product *= 1 + kernel_along(best) / (1 + j)
    return np.array(multipliers)


def lattice_rule(seed: Array, shape: tuple[int, int], dtype: DTypeLike) -> tuple[Array, Array]:
    """Points (dimensions, count) and log weights (count,) of a randomly shifted lattice rule.

    In a few dimensions the points are pushed towards the faces of the cube, where normal
    quantiles blow up, and weighted to match. Dimensions beyond 32 are plain Monte Carlo.
    """
    dimensions, count = shape
    leading = min(dimensions, _LATTICE_DIMENSIONS)
    generator = _lattice_generator(count, leading)
    strides = np.round(generator / count * 2**32).astype(np.uint64).astype(np.uint32)
    shifts = threefry(substream(seed, 0), np.arange(leading), 0)[0]
    x = _to_unit(strides[:, None] * jnp.arange(count, dtype=np.uint32) + shifts[:, None], dtype)
    if dimensions <= 5 and count >= 4**dimensions * 8:
        u, weights = x * x * (3 - 2 * x), (6 * x * (1 - x)).prod(0)
    else:
        u, weights = 2 * jnp.minimum(x, 1 - x), jnp.ones(count, dtype)
    u = jnp.clip(u, 1e-15, 1 - jnp.finfo(dtype).epsneg)
    rest = uniforms(seed, (dimensions - leading, count), dtype)
    return jnp.concatenate([u, rest]), jnp.log(weights / weights.sum())
