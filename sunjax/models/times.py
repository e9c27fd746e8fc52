"""What a gap between two times does to G and W."""

import functools
from typing import Any

import jax
import numpy as np

from sunjax.inputs import checks
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.numerics.linalg import dot

_TRACED_BITS = 24  # Of a whole gap that is not known until the program runs.


def are_whole(gaps: Any) -> bool:
    """Whether all gaps are known to be whole numbers."""
    return not checks.is_traced(gaps) and bool((gaps % 1 == 0).all())


def _check_whole(gaps: Any, because: str) -> None:
    if not checks.is_traced(gaps):
        checks.check_entries("gaps", gaps, gaps % 1 != 0, f"be whole between times, {because}")


def _product(*factors: Any) -> Any:
    return dot(*factors) if checks.is_traced(factors) else functools.reduce(np.matmul, factors)


def repeated(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
    """G and W (n, p, p) of whole numbers of steps, by doubling. NaN for any other gap."""
    xp, counts = checks.numpy_for((G, W, gaps)), gaps[:, None, None]
    bits = _TRACED_BITS if checks.is_traced(gaps) else int(gaps.max()).bit_length()
    valid = (counts % 1 == 0) & (counts < 2**bits)
    moved, spread = xp.where(valid, np.eye(G.shape[-1]), np.nan), 0 * counts * W
    for bit in range(bits):
        if bit:
            G, W = _product(G, G), _product(G, W, G.mT) + W
        due = counts // 2**bit % 2 == 1
        moved = xp.where(due, _product(G, moved), moved)
        spread = xp.where(due, _product(G, spread, G.mT) + W, spread)
    return moved, spread


def power(base: Any, gaps: Any) -> tuple[Any, Any]:
    """base^gap, and 1 + base + … + base^(gap − 1), which keeps its digits near base = 1."""
    xp = checks.numpy_for((base, gaps))
    rate = xp.log(abs(xp.where(base == 0, 1, base)))
    sign = xp.where(base < 0, xp.where(gaps % 1 == 0, 1 - 2 * (gaps % 2), np.nan), 1)
    at_zero = xp.where(gaps == 0, 1, xp.where(gaps == 1, base, 0))
    raised = xp.where(base == 0, at_zero, sign * xp.exp(gaps * rate))
    near = (base > 0) & (abs(rate) * (1 + gaps) < 1e-6)
    total = xp.where(base > 0, xp.expm1(gaps * rate), raised - 1) / xp.where(near, 1, base - 1)
    return raised, xp.where(near, gaps * (1 + (gaps - 1) * (base - 1) / 2), total)


def over_gaps(G: Any, W: Any, gaps: Any) -> tuple[Any, Any]:
    """G and W for each gap, from those per unit of time. Either may be `Banded`."""
    bands = banded.if_banded(G)
    if not isinstance(bands, Banded) or bands.bands.shape[:-1] != (1,):
        _check_whole(gaps, "since G is not diagonal")
        return repeated(banded.dense(G), banded.dense(W), gaps)
    (g,), known, W = bands.bands, not checks.is_traced(G), banded.if_banded(W)
    if known and (g < 0).any():
        _check_whole(gaps, "since a coefficient is negative")
    gaps = gaps[:, None, None]
    if known and (g == 1).all():
        return G, jax.tree.map(lambda x: gaps * x, W)
    pairs = banded.like(W, g[:, None] * g)
    return Banded(power(g, gaps)[0]), jax.tree.map(lambda g, W: power(g, gaps)[1] * W, pairs, W)
