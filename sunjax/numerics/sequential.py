"""The innermost loop: coordinates drawn one after another, for many draws at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.truncated_normal import TruncatedNormal
from sunjax.runtime.compiling import short_scan


def in_order(draw: Callable[..., Any], shift: Array, coupling: Array, *inputs: Any) -> tuple:
    """`draw(shift_j + coupling_j @ earlier draws, *inputs_j)` for each coordinate j in turn.

    `shift` is (d, R). `coupling` is strictly lower triangular, (d, d, 1) or with one matrix for
    each draw (d, d, R). `draw` returns a tuple that begins with the draw. Returns the shifts that
    it was given, and its results.
    """
    if len(shift) == 1:
        return shift, draw(shift, *inputs)

    def coordinate(shift: Array, own: tuple) -> tuple[Array, Any]:
        j, column, inputs = own
        drawn = draw(lax.dynamic_index_in_dim(shift, j, 0, False), *inputs)
        return shift + column * drawn[0], drawn

    return short_scan(coordinate, shift, (jnp.arange(len(shift)), coupling.swapaxes(0, 1), inputs))


class TruncatedDraws(NamedTuple):
    """All (d, R)."""

    shift: Array  # The bound of each coordinate, less its anchor.
    excess: Array
    scaled_log_mass: Array


def draw_in_order(
    shift: Array, coupling: Array, u: Array, width: Array | None, anchor: Array | None = None
) -> TruncatedDraws:
    """`in_order` for standard normals that are truncated at anchor + shift, from uniforms (d, R).

    `width` is (d, 1) or (d, R). A large common part of the bounds can go in `anchor` (d,), so that
    the returned shifts keep their digits.
    """
    chex.assert_equal_shape([shift, u])
    chex.assert_type(u, shift.dtype)

    def draw(shift: Array, u: Array, width: Array | None, anchor: Array) -> tuple:
        return TruncatedNormal(anchor + shift, width).draw(u)

    anchor = jnp.zeros(len(shift), shift.dtype) if anchor is None else anchor
    shift, drawn = in_order(draw, shift, coupling, u, width, anchor[:, None])
    return TruncatedDraws(shift, *drawn)


def per_draw(tree: Any) -> Any:
    """The arrays with a last axis, to broadcast against draws."""
    return jax.tree.map(lambda x: x[..., None], tree)
