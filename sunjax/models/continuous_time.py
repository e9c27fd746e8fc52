"""G and W of the diffusion dθ = A θ dt + noise of covariance Q dt, over gaps of time.

    G = exp(A h),    W = the integral of exp(A s) Q exp(A' s) over 0 < s < h.

The textbook's W = P − G P G' cancels at short gaps. Here both come from Taylor's series over a
short part of the gap, which is then doubled: W ← W + G W G'. That only adds covariances, and needs
no stationary law.

It runs in NumPy or in JAX. The gaps are the last axis.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from sunjax.inputs.checks import is_traced, numpy_for
from sunjax.inputs.types import Numbers

_TERMS = 26  # Over a part in which θ moves by a factor of e at most, they reach float64's digits.
_MOST_DOUBLINGS = 32
MATERN_ORDERS = 0.5, 1.5, 2.5, 3.5
_FORGOTTEN = 60  # After so many decay times, a Matérn's G is zero beside any rounding.


def _product(A: Numbers, B: Numbers) -> Numbers:
    return functools.reduce(lambda a, b: a + b, (A[:, i, None] * B[i] for i in range(len(B))))


def _rate(A: Numbers) -> Numbers:
    """How fast its powers grow. Unlike a norm, that hardly depends on the states' units."""
    xp = numpy_for(A)
    largest = xp.maximum(xp.abs(A).max(), 1e-30)
    cube = _product(A / largest, _product(A / largest, A / largest))
    return largest * xp.abs(_product(cube, cube)).sum(0).max() ** (1 / 6)


def _series(A: Numbers, Q: Numbers, h: Numbers) -> tuple[Numbers, Numbers]:
    """G and W (p, p, n) by Taylor's series."""
    xp = numpy_for((A, Q))

    def following(terms: tuple[Numbers, Numbers], k: Numbers) -> tuple[tuple, tuple]:
        moved = _product(A, terms[1])
        return (_product(A, terms[0]) / k, (moved + moved.T) / (k + 1)), terms

    first, counts = (xp.eye(len(A), dtype=Q.dtype), Q), np.arange(1, _TERMS + 1, dtype=Q.dtype)
    if xp is np:
        each = []
        for k in counts:
            first, terms = following(first, k)
            each.append(terms)
        of_G, of_W = map(np.stack, zip(*each, strict=True))
    else:
        of_G, of_W = lax.scan(following, first, counts)[1]

    def summed(terms: Numbers) -> Numbers:
        terms = terms.astype(h.dtype)[..., None]
        return functools.reduce(lambda total, term: total * h + term, terms[::-1])

    return summed(of_G), h * summed(of_W)


def discretised(
    A: Numbers, Q: Numbers, gaps: Numbers, most_doublings: int = _MOST_DOUBLINGS
) -> tuple[Numbers, Numbers]:
    """G and W (p, p, n). They are NaN for a gap that needs more doublings."""
    xp = numpy_for((A, Q, gaps))
    fixed_A, fixed_gaps = (lax.stop_gradient(x) if is_traced(x) else x for x in (A, gaps))
    rate = _rate(fixed_A)
    rate = rate if not is_traced(A) and rate else xp.maximum(rate, 1 / (1 + fixed_gaps.max()))
    doublings = xp.ceil(xp.log2(xp.maximum(rate * fixed_gaps, 1)))
    parts = xp.where(doublings <= most_doublings, rate * gaps / 2**doublings, np.nan)
    moves = _series(A / rate, Q / rate, parts.astype(gaps.dtype))

    def doubled(moves: tuple[Numbers, Numbers], turn: Numbers | int) -> tuple[tuple, None]:
        G, W = moves
        # Those that are done must not overflow, even in the branch that is not taken.
        due = xp.where(turn < doublings, G, 0)
        added = _product(_product(due, W), due.swapaxes(0, 1))
        G = xp.where(turn < doublings, _product(due, due), G)
        return (G, W + (added + added.swapaxes(0, 1)) / 2), None

    if xp is not np:
        return lax.scan(jax.checkpoint(doubled), moves, np.arange(most_doublings))[0]
    for turn in range(int(min(np.nan_to_num(doublings).max(initial=0), most_doublings))):
        moves = doubled(moves, turn)[0]
    return moves


def stationary_covariance(A: Numbers, Q: Numbers) -> Numbers:
    """The P with A P + P A' + Q = 0."""
    xp, unit = numpy_for((A, Q)), np.eye(len(A), dtype=A.dtype)
    P = xp.linalg.solve(xp.kron(A, unit) + xp.kron(unit, A), -Q.ravel()).reshape(A.shape)
    return (P + P.T) / 2


class Matern(NamedTuple):
    """A Matérn process of variance 1 as a diffusion, with time in units of 1 / its decay rate.

    It solves (d/dt + 1)^p f = white noise, where p is its order plus a half (Hartikainen and
    Särkkä, 2010). The states are f, and what each derivative adds to those before it. They are
    scaled so that their stationary covariance is the identity, whatever the length.
    """

    order: float
    A: np.ndarray
    Q: np.ndarray

    @classmethod
    def of(cls, order: float) -> "Matern":
        """For one of `MATERN_ORDERS`."""
        if order not in MATERN_ORDERS:
            raise ValueError(f"order must be one of {MATERN_ORDERS}, but is {order!r}")
        p = round(order + 0.5)
        A = np.eye(p, k=1)
        A[-1] = [-math.comb(p, k) for k in range(p)]
        Q = np.diag(np.eye(p)[-1])
        P = np.asarray(stationary_covariance(A, Q))
        root = np.linalg.cholesky(P / P[0, 0])
        inverse = np.tril(np.linalg.inv(root))
        return cls(order, inverse @ A @ root, inverse @ Q @ inverse.T / P[0, 0])

    def moves(self, gaps: Numbers) -> tuple[Numbers, Numbers]:
        """G and W (p, p, n), over gaps in units of the length."""
        decay_times = numpy_for(gaps).minimum(math.sqrt(2 * self.order) * gaps, _FORGOTTEN)
        doublings = math.ceil(math.log2(_FORGOTTEN * _rate(self.A)))
        return discretised(self.A, self.Q, decay_times, doublings)
