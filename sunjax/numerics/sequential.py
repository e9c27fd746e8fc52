"""The innermost loop: coordinates drawn one after another, for many draws at once.

With a triangular root of their covariance, the law of coordinate j given the earlier ones depends
on those only through a linear term:

    x_j = draw(shift_j + Σ_{i<j} coupling_{ji} x_i).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.inputs.types import PyTree
from sunjax.numerics.truncated_normal import TruncatedNormal
from sunjax.runtime.compiling import Tree, short_scan

# A tuple that begins with a draw, and goes on with whatever else is known of it.
Drawn = TypeVar("Drawn", bound=tuple[PyTree, ...])


def in_order(
    draw: Callable[..., Drawn], shift: Array, coupling: Array, *inputs: PyTree
) -> tuple[Array, Drawn]:
    """`draw(shift_j + coupling_j @ earlier draws, *inputs_j)` for each coordinate j in turn.

    `shift` is (d, R). `coupling` is strictly lower triangular, (d, d, 1) or with one matrix for
    each draw (d, d, R). The arrays in `inputs` have the coordinates first. Returns the shifts that
    `draw` was given, and its results, with the coordinates first.
    """
    if len(shift) == 1:
        return shift, draw(shift, *inputs)

    def draw_coordinate(shifts: Array, row: tuple[Array, Array, PyTree]) -> tuple[Array, Drawn]:
        j, column, inputs_j = row
        shift_j = lax.dynamic_index_in_dim(shifts, j, axis=0, keepdims=False)
        drawn = draw(shift_j, *inputs_j)
        return shifts + column * drawn[0], drawn

    coordinates = jnp.arange(len(shift))
    columns = coupling.swapaxes(0, 1)
    return short_scan(draw_coordinate, shift, (coordinates, columns, inputs))


class TruncatedDraws(NamedTuple):
    """R draws of d truncated normals. Each field is (d, R)."""

    shift: Array  # The lower bound of each coordinate, less its anchor.
    excess: Array  # The draw less that bound.
    scaled_log_mass: Array  # As in `TruncatedNormal`.


def draw_in_order(
    shift: Array, coupling: Array, u: Array, width: Array | None, anchor: Array | None = None
) -> TruncatedDraws:
    """`in_order` for standard normals that are cut below at anchor + shift, from uniforms (d, R).

    The coupling acts on the earlier excesses. `width` is (d, 1) or (d, R), or None for no upper
    ends. A large common part of the bounds can go in `anchor` (d,), so that the returned shifts
    keep their digits.
    """
    chex.assert_equal_shape([shift, u])
    chex.assert_type(u, shift.dtype)
    if anchor is None:
        anchor = jnp.zeros(len(shift), shift.dtype)

    def draw(shift: Array, u: Array, width: Array | None, anchor: Array) -> tuple[Array, Array]:
        return TruncatedNormal(anchor + shift, width).draw(u)

    shift, (excess, scaled_log_mass) = in_order(draw, shift, coupling, u, width, anchor[:, None])
    return TruncatedDraws(shift=shift, excess=excess, scaled_log_mass=scaled_log_mass)


def per_draw(tree: Tree) -> Tree:
    """The arrays with a last axis of length 1, to broadcast against draws."""
    return jax.tree.map(lambda x: x[..., None], tree)
