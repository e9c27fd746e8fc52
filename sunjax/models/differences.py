"""Mending a W that was computed as P0 − G P0 G', as the textbooks do for a stationary process.

Over a short gap that difference is mostly rounding, on the scale of P0. It may be no covariance.
"""

import jax
import numpy as np

from sunjax.inputs.checks import is_traced, numpy_for
from sunjax.inputs.types import Numbers
from sunjax.numerics import banded

_MOST_STATES = 8  # The test below is unrolled.
_ROUNDINGS = 4  # Of eps, for each state, that a product of three matrices may gather.


def mended(W: banded.Matrix, G: banded.Matrix, P0: Numbers) -> banded.Matrix:
    """W, with a little of P0's diagonal added at each step where only rounding spoils it."""
    p = W.shape[-1]
    is_comparable = P0.shape == (p, p) == G.shape[-2:] == W.shape[-2:] and G.shape[:-2] in (
        (),
        W.shape[:-2],
    )
    if isinstance(W, banded.Banded) or not (is_comparable and 1 < p <= _MOST_STATES):
        return W
    xp, slack = numpy_for((W, G, P0)), _ROUNDINGS * p * np.finfo(W.dtype).eps
    given = W, banded.dense(G), P0
    drift, G, P0 = (jax.lax.stop_gradient(x) if is_traced(x) else np.asarray(x) for x in given)
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        sd = xp.sqrt(xp.diagonal(P0))
        error = abs(G @ P0 @ G.mT + drift - P0) / (sd[:, None] * sd)
        is_difference = (error < slack).all((-2, -1)) & (np.eye(p) != G).any((-2, -1))
        is_spoilt = is_difference & ~_is_covariance(drift, slack)
    if not is_traced(is_spoilt) and not is_spoilt.any():
        return W
    return xp.where(is_spoilt[..., None, None], (W + W.mT) / 2 + slack * xp.diag(sd**2), W)


def _is_covariance(W: Numbers, slack: float) -> Numbers:
    """Whether it is symmetric, and elimination finds no negative pivot, up to its own rounding."""
    xp = numpy_for(W)
    variances = xp.diagonal(W, 0, -2, -1)
    sd = xp.sqrt(xp.where(variances > 0, variances, np.finfo(W.dtype).tiny ** 0.5))
    left = W / sd[..., None] / sd[..., None, :]
    is_valid = (abs(left - left.mT) <= slack).all((-2, -1))
    left = left + slack * np.eye(W.shape[-1], dtype=W.dtype)
    for i in range(W.shape[-1]):
        pivot = left[..., i, i]
        is_valid &= pivot > 0
        left = left - left[..., i, None] * left[..., None, i, :] / pivot[..., None, None]
    return is_valid
