"""Telling when rounding spoils a derivative in a P0 that is both vague and nearly singular.

The log likelihood's slope in P0 is about the inverse of P0 + C, where C is the variance that the
data alone leave of the first state. A change of P0's scale multiplies P0 by that inverse, entry by
entry, and sums the products. Along a direction that P0 leaves out those terms are huge, and they
cancel.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics import banded
from sunjax.numerics.linalg import identity, invert
from sunjax.runtime.compiling import batched_with, own_rules, tangent_nan_unless

# The most that eps times the sum of the terms' sizes may be. The error is then about 0.03 in the
# log likelihood.
_TOLERABLE = 0.5

_Arguments = tuple[Array, Array, Array, banded.Matrix]


@jax.custom_jvp
def with_checked_derivative(P0: Array, H: Array, noise: Array, W: banded.Matrix) -> Array:
    """P0 itself, but with a derivative of NaN if rounding would spoil it.

    Args:
        P0: (p, p).
        H: (n, m, p) the loadings.
        noise: (n, m) the variance with which y sees each signal. It is infinite if y is missing.
        W: (p, p), or one for each step.
    """
    return batched_with((H, noise, W), P0)


@with_checked_derivative.defjvp
@own_rules()
def _checked_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    P0, H, noise, W = lax.stop_gradient(primals)
    first_drift = banded.diagonal(W).reshape(-1, len(P0))[0]
    information = jnp.nansum(H**2 / noise[..., None], (0, 1))
    C_diagonal = 1 / information + first_drift

    # In these units C is about the identity.
    scale = lax.rsqrt(C_diagonal)
    scaled_P0 = scale[:, None] * P0 * scale
    slope, _ = invert(scaled_P0 + identity(scaled_P0))
    size_of_terms = jnp.abs(scaled_P0 * slope).sum()
    is_precise = jnp.finfo(P0.dtype).eps * size_of_terms < _TOLERABLE
    return with_checked_derivative(*primals), tangent_nan_unless(is_precise, tangents[0])
