"""G and W of the diffusion dθ = A θ dt + noise of covariance Q dt, over a gap of time h:

    G = exp(A h),    W = the integral of exp(A s) Q exp(A' s) over 0 < s < h.

The textbook's W = P − G P G' cancels at short gaps. Here both come from Taylor's series over a
short part of the gap, which is then doubled until it is the whole:

    W ← W + G W G',    G ← G G.

That only adds covariances, and needs no stationary law.

It runs in NumPy or in JAX. The gaps are the last axis.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from sunjax.inputs.checks import is_traced, numpy_for
from sunjax.inputs.types import Numbers

MATERN_ORDERS = 0.5, 1.5, 2.5, 3.5

_TERMS = 26  # Over a part in which θ moves by a factor of e at most, they reach float64's digits.
_MOST_DOUBLINGS = 32  # Traced values take this many, needed or not. More would allow longer gaps.
_FORGOTTEN = 60  # After so many decay times, a Matérn's G is zero beside any rounding.


class Move(NamedTuple):
    """How the state moves over each of n gaps, or one term of the Taylor series of that."""

    G: Numbers  # (p, p, n)
    W: Numbers  # (p, p, n)


def discretised(
    A: Numbers, Q: Numbers, gaps: Numbers, most_doublings: int = _MOST_DOUBLINGS
) -> Move:
    """G and W over each of the gaps (n,). They are NaN for a gap that needs more doublings."""
    xp = numpy_for((A, Q, gaps))
    # The result does not depend on how a gap is split, so the split needs no derivative.
    constant_gaps = _without_derivative(gaps)
    rate = _growth_rate(_without_derivative(A))
    if is_traced(A) or rate == 0:  # A rate that may be zero cannot be divided by.
        rate = xp.maximum(rate, 1 / (1 + constant_gaps.max()))
    doublings = xp.ceil(xp.log2(xp.maximum(rate * constant_gaps, 1)))
    # In units of 1 / rate, no part is longer than 1.
    parts = xp.where(doublings <= most_doublings, rate * gaps / 2**doublings, np.nan)
    move = _taylor_series(A / rate, Q / rate, parts.astype(gaps.dtype))

    def doubled(move: Move, count: Numbers | int) -> tuple[Move, None]:
        is_due = count < doublings
        # Those that are done must not overflow, even in the branch that is not taken.
        G = xp.where(is_due, move.G, 0)
        GWG = _product(_product(G, move.W), G.swapaxes(0, 1))
        longer_G = xp.where(is_due, _product(G, G), move.G)
        return Move(G=longer_G, W=move.W + (GWG + GWG.swapaxes(0, 1)) / 2), None

    if xp is np:
        needed = np.nan_to_num(doublings).max(initial=0)
        for count in range(int(min(needed, most_doublings))):
            move, _ = doubled(move, count)
    else:
        move, _ = lax.scan(jax.checkpoint(doubled), move, np.arange(most_doublings))
    return move


def _without_derivative(x: Numbers) -> Numbers:
    return lax.stop_gradient(x) if is_traced(x) else x


def _product(A: Numbers, B: Numbers) -> Numbers:
    """The matrix product over the first two axes, for each gap along any last one."""
    total = A[:, 0, None] * B[0]
    for i in range(1, len(B)):
        total = total + A[:, i, None] * B[i]
    return total


def _growth_rate(A: Numbers) -> Numbers:
    """How fast the powers of A grow: the sixth root of the norm of A⁶.

    Unlike the norm of A itself, that hardly depends on the states' units.
    """
    xp = numpy_for(A)
    largest = xp.maximum(xp.abs(A).max(), 1e-30)
    scaled = A / largest  # So that its powers cannot overflow.
    cube = _product(scaled, _product(scaled, scaled))
    norm = xp.abs(_product(cube, cube)).sum(0).max()
    return largest * norm ** (1 / 6)


def _taylor_series(A: Numbers, Q: Numbers, h: Numbers) -> Move:
    """G and W over the short gaps h (n,), as G = Σ G_k h^k and W = h Σ W_k h^k.

    The terms begin with G_0 = I and W_0 = Q, and go on by

        G_k = A G_{k−1} / k,    W_k = (A W_{k−1} + W_{k−1} A') / (k + 1).
    """
    xp = numpy_for((A, Q))

    def next_term(term: Move, k: Numbers) -> tuple[Move, Move]:
        AW = _product(A, term.W)
        return Move(G=_product(A, term.G) / k, W=(AW + AW.T) / (k + 1)), term

    term = Move(G=xp.eye(len(A), dtype=Q.dtype), W=Q)
    orders = np.arange(1, _TERMS + 1, dtype=Q.dtype)
    if xp is np:
        G_terms = []
        W_terms = []
        for k in orders:
            G_terms.append(term.G)
            W_terms.append(term.W)
            term, _ = next_term(term, k)
        terms = Move(G=np.stack(G_terms), W=np.stack(W_terms))
    else:
        _, terms = lax.scan(next_term, term, orders)
    return Move(G=_polynomial(terms.G, h), W=h * _polynomial(terms.W, h))


def _polynomial(coefficients: Numbers, h: Numbers) -> Numbers:
    """Σ coefficients[k] h^k (p, p, n) by Horner's rule, for coefficients (terms, p, p)."""
    highest_first = coefficients.astype(h.dtype)[::-1, ..., None]
    total = highest_first[0]
    for coefficient in highest_first[1:]:
        total = total * h + coefficient
    return total


def stationary_covariance(A: Numbers, Q: Numbers) -> Numbers:
    """The P (p, p) that solves Lyapunov's equation, A P + P A' + Q = 0."""
    xp = numpy_for((A, Q))
    identity = np.eye(len(A), dtype=A.dtype)
    operator = xp.kron(A, identity) + xp.kron(identity, A)
    P = xp.linalg.solve(operator, -Q.ravel()).reshape(A.shape)
    return (P + P.T) / 2


class Matern(NamedTuple):
    """A Matérn process of variance 1 as a diffusion, with time in units of 1 / its decay rate.

    It solves (d/dt + 1)^p f = white noise, where p is its order plus a half (Hartikainen and
    Särkkä, 2010). The states are f, and what each derivative adds to those before it. They are
    scaled so that their stationary covariance is the identity, whatever the length.
    """

    order: float
    A: np.ndarray  # (p, p)
    Q: np.ndarray  # (p, p)

    @classmethod
    def of(cls, order: float) -> "Matern":
        """The process whose order is one of `MATERN_ORDERS`."""
        if order not in MATERN_ORDERS:
            raise ValueError(f"order must be one of {MATERN_ORDERS}, but is {order!r}")
        p = round(order + 0.5)
        # At first the states are f and its derivatives, and the noise drives only the last.
        A = np.eye(p, k=1)
        A[-1] = [-math.comb(p, k) for k in range(p)]
        Q = np.zeros((p, p))
        Q[-1, -1] = 1

        P = np.asarray(stationary_covariance(A, Q))
        variance = P[0, 0]
        root = np.linalg.cholesky(P / variance)
        inverse = np.linalg.inv(root)
        whiten = np.tril(inverse)
        return cls(order=order, A=whiten @ A @ root, Q=whiten @ Q @ whiten.T / variance)

    def moves(self, gaps: Numbers) -> Move:
        """G and W (p, p, n), over gaps (n,) in units of the length."""
        decay_rate = math.sqrt(2 * self.order)
        decay_times = numpy_for(gaps).minimum(decay_rate * gaps, _FORGOTTEN)
        most_doublings = math.ceil(math.log2(_FORGOTTEN * _growth_rate(self.A)))
        return discretised(self.A, self.Q, decay_times, most_doublings)
