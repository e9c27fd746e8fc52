"""The hot loop: truncated normals drawn one coordinate after another, for many draws at once."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.cuts import Cut


class Drawn(NamedTuple):
    """All (d, R)."""

    shift: Array  # The bound of each coordinate, less its anchor.
    excess: Array
    scaled_log_mass: Array


def draw_in_order(
    shift: Array, coupling: Array, u: Array, width: Array | None, anchor: Array | None = None
) -> Drawn:
    """Draw coordinate j from a standard normal cut at anchor_j + shift_j + coupling_j @ excess.

    `shift` and the uniforms `u` are (d, R). `coupling` is strictly lower triangular, (d, d, 1) or
    with one matrix per draw (d, d, R), and `width` is (d, 1) or (d, R). A large common part of the
    bounds can go in `anchor` (d,), so that the returned shifts keep their digits.
    """
    chex.assert_equal_shape([shift, u])
    chex.assert_type(u, shift.dtype)
    anchor = jnp.zeros(len(shift), shift.dtype) if anchor is None else anchor
    if len(shift) == 1:
        return Drawn(shift, *Cut(anchor[:, None] + shift, width).draw(u))

    def coordinate(shift: Array, inputs: tuple) -> tuple[Array, tuple]:
        j, column, u, anchor, width = inputs
        excess, scaled = Cut(anchor + lax.dynamic_index_in_dim(shift, j, 0, False), width).draw(u)
        return shift + column * excess, (excess, scaled)

    inputs = jnp.arange(len(shift)), coupling.swapaxes(0, 1), u, anchor, width
    shift, (excess, scaled) = lax.scan(coordinate, shift, inputs)
    return Drawn(shift, excess, scaled)
