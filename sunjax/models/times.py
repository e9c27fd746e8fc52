"""What a gap between two times does to a G and W that are given per unit of time.

Over k whole steps, the state moves by G^k and gathers the noise

    W + G W G' + … + G^(k−1) W G^(k−1)'.

If G is diagonal, each entry of that is a geometric series, whose closed form serves for a gap that
is not whole too. Otherwise the sum is built by doubling. It runs in NumPy or in JAX.
"""

import datetime
import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.numerics.linalg import dot

# What a user may give for `times` or `since`: numbers, or dates in any form, such as text.
TimesLike: TypeAlias = NumbersLike | datetime.date | Sequence[datetime.date]

_TRACED_BITS = 24  # A traced gap may have this many binary digits, as many as float32 holds.
_NEAR_ONE = 1e-6  # If a power is this near 1, two terms of its Taylor series give the sum.


def over_gaps(
    G: banded.Matrix, W: banded.Matrix, gaps: Numbers
) -> tuple[banded.Matrix, banded.Matrix]:
    """G and W over each of the gaps (n,), from those per unit of time."""
    G_by_bands = banded.if_banded(G)
    if not (isinstance(G_by_bands, Banded) and _is_one_diagonal(G_by_bands)):
        _check_whole(gaps, "since G is not one constant diagonal")
        return repeated(banded.dense(G), banded.dense(W), gaps)

    (coefficients,) = G_by_bands.bands
    is_known = not checks.is_traced(G)
    W = banded.if_banded(W)
    if is_known and (coefficients < 0).any():
        _check_whole(gaps, "since a coefficient is negative")
    gaps = gaps[:, None, None]
    if is_known and (coefficients == 1).all():  # Random walks.
        return G, jax.tree.map(lambda entries: gaps * entries, W)

    # Entry (i, j) of W sums over the powers of g_i g_j.
    ratios = banded.like(W, coefficients[:, None] * coefficients)
    powers, _ = power(coefficients, gaps)

    def summed(ratio: Numbers, entries: Numbers) -> Numbers:
        _, geometric_sum = power(ratio, gaps)
        return geometric_sum * entries

    return Banded(powers), jax.tree.map(summed, ratios, W)


def _is_one_diagonal(matrix: Banded) -> bool:
    """Whether the matrix is diagonal, and the same at every step."""
    return matrix.ndim == 2 and len(matrix.bands) == 1


def are_whole(gaps: Numbers) -> bool:
    """Whether all gaps are known to be whole numbers."""
    return not checks.is_traced(gaps) and bool((gaps % 1 == 0).all())


def _check_whole(gaps: Numbers, because: str) -> None:
    if not checks.is_traced(gaps):
        checks.check_entries("gaps", gaps, gaps % 1 != 0, f"be whole between times, {because}")


def repeated(G: Numbers, W: Numbers, gaps: Numbers) -> tuple[Numbers, Numbers]:
    """G and W (n, p, p) over whole numbers of steps (n,). G is NaN for any other gap.

    The moves over 1, 2, 4, … steps come from doubling, and a gap takes those of its binary digits.
    """
    xp = checks.numpy_for((G, W, gaps))
    counts = gaps[:, None, None]
    num_bits = _TRACED_BITS if checks.is_traced(gaps) else int(gaps.max()).bit_length()
    is_valid = (counts % 1 == 0) & (counts < 2**num_bits)
    total_G = xp.where(is_valid, np.eye(G.shape[-1]), np.nan)
    total_W = 0 * counts * W
    for bit in range(num_bits):
        if bit > 0:
            W = _product(G, W, G.mT) + W
            G = _product(G, G)
        has_bit = counts // 2**bit % 2 == 1
        total_G = xp.where(has_bit, _product(G, total_G), total_G)
        total_W = xp.where(has_bit, _product(G, total_W, G.mT) + W, total_W)
    return total_G, total_W


def _product(*matrices: Numbers) -> Numbers:
    """Their matrix product at full precision, in NumPy if all are concrete."""
    if checks.is_traced(matrices):
        return dot(*matrices)
    return functools.reduce(np.matmul, matrices)


def power(base: Numbers, gaps: Numbers) -> tuple[Numbers, Numbers]:
    """base^gap, and the sum 1 + base + … + base^(gap − 1) = (base^gap − 1) / (base − 1).

    The arguments broadcast. The sum keeps its digits near base = 1. For a negative base, both are
    NaN at a gap that is not whole.
    """
    xp = checks.numpy_for((base, gaps))
    log_size = xp.log(abs(xp.where(base == 0, 1, base)))
    alternating_sign = xp.where(gaps % 1 == 0, 1 - 2 * (gaps % 2), np.nan)
    sign = xp.where(base < 0, alternating_sign, 1)
    # Zero to the power 1 is written as `base`, so that it has its derivative.
    power_of_zero = xp.where(gaps == 0, 1, xp.where(gaps == 1, base, 0))
    raised = xp.where(base == 0, power_of_zero, sign * xp.exp(gaps * log_size))

    is_near_one = (base > 0) & (abs(log_size) * (1 + gaps) < _NEAR_ONE)
    numerator = xp.where(base > 0, xp.expm1(gaps * log_size), raised - 1)
    closed_form = numerator / xp.where(is_near_one, 1, base - 1)
    taylor_series = gaps * (1 + (gaps - 1) * (base - 1) / 2)
    return raised, xp.where(is_near_one, taylor_series, closed_form)
