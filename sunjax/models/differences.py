"""Mending a W that was computed as P0 − G P0 G', as the textbooks do for a stationary process.

Over a short gap that difference is mostly rounding, on the scale of P0, and it may not even be a
covariance. Where W is that difference up to rounding, and is no covariance, it gets a little of
P0's diagonal. Any other W is left alone, for the model's checks to judge.
"""

import jax
import numpy as np

from sunjax.inputs.checks import is_traced, numpy_for
from sunjax.inputs.types import Numbers
from sunjax.numerics import banded

_MOST_STATES = 8  # `_is_covariance` is unrolled over the states.
_ROUNDINGS = 4  # How many eps a product of three matrices may gather, for each state.


def mended(W: banded.Matrix, G: banded.Matrix, P0: Numbers) -> banded.Matrix:
    """W, with a little of P0's diagonal added at each step where only rounding spoils it."""
    if isinstance(W, banded.Banded):
        return W
    p = W.shape[-1]
    same_order = P0.shape == G.shape[-2:] == W.shape[-2:] == (p, p)
    same_steps = G.shape[:-2] in ((), W.shape[:-2])
    if not (same_order and same_steps and 1 < p <= _MOST_STATES):
        return W

    xp = numpy_for((W, G, P0))
    slack = _ROUNDINGS * p * np.finfo(W.dtype).eps
    constant_W = _as_constant(W)
    G = _as_constant(banded.dense(G))
    P0 = _as_constant(P0)
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        sd = xp.sqrt(xp.diagonal(P0))
        error = abs(G @ P0 @ G.mT + constant_W - P0) / (sd[:, None] * sd)
        is_stationary = (error < slack).all((-2, -1))
        moves = (np.eye(p) != G).any((-2, -1))
        is_spoilt = is_stationary & moves & ~_is_covariance(constant_W, slack)
    if not is_traced(is_spoilt) and not is_spoilt.any():
        return W
    repaired = (W + W.mT) / 2 + slack * xp.diag(sd**2)
    return xp.where(is_spoilt[..., None, None], repaired, W)


def _as_constant(x: Numbers) -> Numbers:
    """x without its derivative, and in NumPy if it is concrete."""
    return jax.lax.stop_gradient(x) if is_traced(x) else np.asarray(x)


def _is_covariance(W: Numbers, slack: float | np.floating) -> Numbers:
    """Whether each W (…, p, p) is symmetric and positive semidefinite, up to its own rounding.

    The test is that Gaussian elimination on its correlations meets only positive pivots.
    """
    xp = numpy_for(W)
    p = W.shape[-1]
    variances = xp.diagonal(W, 0, -2, -1)
    sd = xp.sqrt(xp.where(variances > 0, variances, np.finfo(W.dtype).tiny ** 0.5))
    correlations = W / sd[..., None] / sd[..., None, :]
    is_valid = (abs(correlations - correlations.mT) <= slack).all((-2, -1))
    remainder = correlations + slack * np.eye(p, dtype=W.dtype)
    for i in range(p):
        pivot = remainder[..., i, i]
        is_valid &= pivot > 0
        column = remainder[..., i, None]
        row = remainder[..., None, i, :]
        remainder = remainder - column * row / pivot[..., None, None]
    return is_valid
