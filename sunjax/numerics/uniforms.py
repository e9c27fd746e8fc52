"""Uniform numbers strictly inside (0, 1): independent, stratified, or on a lattice.

A *seed* is two random 32-bit words. It stands for an endless table of random numbers, any entry of
which is a hash of the seed, its row and its column. So a draw can be computed again from its
counters, and need not be stored. What is written with `namespace()` runs in NumPy outside `jit`.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from sunjax.inputs.types import SameKind
from sunjax.numerics.special import upper_quantile
from sunjax.runtime.compiling import pinned
from sunjax.runtime.waiting import at_hand, namespace

# The constants of Threefry-2x32, whose 20 rounds come in five groups of four.
_PARITY = np.uint32(0x1BD11BDA)
_ODD_ROTATIONS = 13, 15, 26, 6
_EVEN_ROTATIONS = 17, 29, 16, 24

_SUBSTREAM_ROW = np.uint32(0xFFFFFFFF)  # The table's last row holds the seeds of other tables.

_STRATA = 127  # A prime, so that every multiplier permutes the strata.

_LATTICE_DIMENSIONS = 32  # Later coordinates are independent uniforms.
_LATTICE_CANDIDATES = 24  # For each coordinate. More find a better lattice, and take longer.
_MOST_SMOOTHED = 5  # The most dimensions in which a lattice's points get unequal weights.
_LEAST_UNIFORM = 1e-15  # Keeps a lattice's points off the faces of the cube.


# Independent numbers


def seed_of(key: Array) -> Array:
    """Two random words that stand for a key. Calling it again is meant to give them again."""
    return jax.random.bits(jax.random.clone(key), (2,), np.uint32)


def threefry(seed: SameKind, row: ArrayLike, column: ArrayLike) -> tuple[SameKind, SameKind]:
    """Two random words for each (row, column): Threefry-2x32 (Salmon et al., 2011).

    This is JAX's own generator with the rounds unrolled, which is several times faster on CPUs.
    """
    xp = namespace()
    rows = xp.asarray(row).astype(np.uint32)
    columns = xp.asarray(column).astype(np.uint32)
    if xp is not np:
        return _compiled_rounds(seed, rows, columns)
    with np.errstate(over="ignore"):  # The words are meant to wrap around.
        return _rounds(at_hand(seed), rows, columns)


def _rounds(seed: SameKind, row: SameKind, column: SameKind) -> tuple[SameKind, SameKind]:
    """Threefry's rounds of add, rotate and xor, with the seed added in after each group."""
    words = seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY
    left = row + words[0]
    right = column + words[1]
    for group in range(1, 6):
        rotations = _ODD_ROTATIONS if group % 2 == 1 else _EVEN_ROTATIONS
        for bits in rotations:
            left = left + right
            rotated = (right << bits) | (right >> (32 - bits))
            right = left ^ rotated
        left = left + words[group % 3]
        right = right + (words[(group + 1) % 3] + np.uint32(group))
    return left, right


_compiled_rounds = jax.jit(_rounds)  # So that it is traced once for each shape.


def substream(seed: SameKind, index: ArrayLike) -> SameKind:
    """An independent seed (2, …) for each index (…), like `jax.random.fold_in`."""
    return namespace().stack(threefry(seed, _SUBSTREAM_ROW, index))


def _below_one(dtype: DTypeLike) -> float:
    """The largest number of this type that is less than 1."""
    return 1 - float(jnp.finfo(dtype).epsneg)


def _to_unit(word: SameKind, dtype: DTypeLike, within_cell: ArrayLike = 0.5) -> SameKind:
    """A point in the one of 2³¹ equal cells of (0, 1) that the word's upper bits pick."""
    cell = (word >> 1).astype(np.int32).astype(dtype)
    return namespace().minimum((cell + within_cell) * 2.0**-31, _below_one(dtype))


def uniform_at(seed: SameKind, row: ArrayLike, column: ArrayLike, dtype: DTypeLike) -> SameKind:
    """The entries (row, column) of the seed's endless table of independent uniforms."""
    high, low = threefry(seed, row, column)
    if dtype == np.float32:
        return _to_unit(high, dtype)
    return _to_unit(high, dtype, within_cell=_to_unit(low, dtype))


def uniforms(seed: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """A matrix of independent uniforms: the first rows and columns of the seed's table."""
    rows = lax.broadcasted_iota(np.uint32, shape, 0)
    columns = lax.broadcasted_iota(np.uint32, shape, 1)
    return uniform_at(seed, rows, columns, dtype)


def to_normal(u: Array) -> Array:
    """Standard normals from uniforms, by the quantile function. Each falls as its u rises."""
    return pinned(upper_quantile(pinned(u)))


def box_muller(u: SameKind, v: SameKind) -> SameKind:
    """Standard normals from pairs of uniforms, which NumPy can compute too."""
    xp = namespace()
    radius = xp.sqrt(-2 * xp.log(u))
    return radius * xp.cos(2 * math.pi * v)


# Stratified numbers


def _scramble(word: Array) -> Array:
    """A cheap bijective hash, with the constants of Wellons's lowbias32."""
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def _latin_hypercube(seed: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Rows that have one point in each of as many equal strata as they have points."""
    num_rows, count = shape
    priority, within = threefry(seed, jnp.arange(num_rows)[:, None], jnp.arange(count))
    stratum = jnp.argsort(priority).astype(dtype)
    u = (stratum + _to_unit(within, dtype)) / count
    return jnp.minimum(u, _below_one(dtype))


def stratified_uniforms(seed: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Uniforms that are independent between rows and spread evenly along each.

    Every run of 127 has one point in each 127th of the interval, in the order (a j + b) mod 1 with
    an a and a b of its own. That is a Latin hypercube that costs less than independent numbers.
    Part of a run can be lumpy, so a short row is a true Latin hypercube, with a stratum per point.
    """
    num_rows, count = shape
    if count < 2 * _STRATA:
        return _latin_hypercube(seed, shape, dtype)

    # A word stands for a fraction of 2³², so that wrapping around takes it mod 1.
    row_word, second_row_word = threefry(seed, jnp.arange(num_rows)[:, None], 0)
    j = lax.broadcasted_iota(np.uint32, shape, 1)
    run = lax.div(j, np.uint32(_STRATA))
    run_word = _scramble(run + row_word)
    multiplier = (((run_word >> 16) * (_STRATA - 1)) >> 16) + 1  # One of 1, …, 126.
    a = multiplier * np.uint32(2**32 // _STRATA)
    progression = a * j
    b = _scramble(run_word ^ second_row_word)
    return _to_unit(progression + b, dtype)


# Lattices


@functools.cache
def _lattice_generator(count: int, dimensions: int) -> np.ndarray:
    """The multipliers g (dimensions,) of a rank-1 lattice, whose points are i g / count mod 1.

    They are chosen one coordinate at a time, from a few random candidates, to minimise the rule's
    worst-case error for smooth periodic functions. Up to constants, its square is

        Σ_i Π_j (1 + 2π² B(x_ij) / (1 + j)),    B(x) = x² − x + 1/6,

    in which the earlier coordinates matter most.
    """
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
        candidates = random.choice(coprimes, _LATTICE_CANDIDATES).tolist()
        best = min(candidates, key=error_with)
        multipliers.append(best)
        product *= 1 + kernel_along(best) / (1 + j)
    return np.array(multipliers)


def _shifted_lattice(seed: Array, dimensions: int, count: int, dtype: DTypeLike) -> Array:
    """The points (dimensions, count) of a lattice, all shifted by one uniform vector, mod 1."""
    fractions = _lattice_generator(count, dimensions) / count
    strides = np.round(fractions * 2**32).astype(np.uint64).astype(np.uint32)
    shifts, _ = threefry(substream(seed, 0), np.arange(dimensions), 0)
    words = strides[:, None] * jnp.arange(count, dtype=np.uint32) + shifts[:, None]
    return _to_unit(words, dtype)


def lattice_rule(seed: Array, shape: tuple[int, int], dtype: DTypeLike) -> tuple[Array, Array]:
    """Points (dimensions, count) and log weights (count,) of a randomly shifted lattice rule.

    A lattice suits a periodic integrand, so the variables are changed to make it one. In a few
    dimensions the points are pushed towards the faces of the cube, where normal quantiles blow up,
    and weighted to match. Dimensions beyond 32 are plain Monte Carlo. The weights sum to one.
    """
    dimensions, count = shape
    on_lattice = min(dimensions, _LATTICE_DIMENSIONS)
    x = _shifted_lattice(seed, on_lattice, count, dtype)

    # The weights grow more uneven with each dimension, which takes more points to repay.
    if dimensions <= _MOST_SMOOTHED and count >= 8 * 4**dimensions:
        u = x * x * (3 - 2 * x)
        weights = (6 * x * (1 - x)).prod(0)  # The Jacobian.
    else:
        u = 2 * jnp.minimum(x, 1 - x)  # The tent map, which keeps a uniform uniform.
        weights = jnp.ones(count, dtype)
    u = jnp.clip(u, _LEAST_UNIFORM, 1 - jnp.finfo(dtype).epsneg)
    independent = uniforms(seed, (dimensions - on_lattice, count), dtype)
    return jnp.concatenate([u, independent]), jnp.log(weights / weights.sum())
