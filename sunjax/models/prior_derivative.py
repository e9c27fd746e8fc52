"""Telling when rounding spoils a derivative in a P0 that is both vague and nearly singular.

The log likelihood's slope in P0 is about the inverse of P0 + C, where C is the variance that the
data alone leave of the first state. A change of P0's scale multiplies P0 by that inverse, entry by
entry. Along a direction that P0 leaves out those terms are huge, and they cancel.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics import banded
from sunjax.numerics.linalg import identity, invert
from sunjax.runtime.compiling import batched_with, own_rules, tangent_nan_unless

_TOLERABLE = 0.5  # Of eps times the terms. The error is then about 0.03 in the log likelihood.


@jax.custom_jvp
def with_checked_derivative(P0: Array, H: Array, noise: Array, W: Any) -> Array:
    """P0, whose derivative is then NaN. `noise` (n, m) is infinite where nothing was observed."""
    return batched_with((H, noise, W), P0)


@with_checked_derivative.defjvp
@own_rules()
def _checked_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    P0, H, noise, W = lax.stop_gradient(primals)
    first_drift = banded.diagonal(W).reshape(-1, len(P0))[0]
    scale = lax.rsqrt(1 / jnp.nansum(H**2 / noise[..., None], (0, 1)) + first_drift)
    P0 = scale[:, None] * P0 * scale  # So that C is about the identity.
    terms = jnp.abs(P0 * invert(P0 + identity(P0))[0]).sum()
    is_precise = jnp.finfo(P0.dtype).eps * terms < _TOLERABLE
    return with_checked_derivative(*primals), tangent_nan_unless(is_precise, tangents[0])
