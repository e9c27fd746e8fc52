"""Many series with independent noise, taken one at a time (Durbin and Koopman, 2012, section 6.4).

With a diagonal V, a step of m series is the same as m steps of one series, between which the state
stands still. Each of those n m short steps is an *item*. Paths are drawn in that order. It also
serves for derivatives of the moments, since collapsing the series has none where H loses rank.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics import banded
from sunjax.runtime.compiling import Tree


def in_turn(tree: Tree) -> Tree:
    """Arrays (n, m, …) as (n m, 1, …), with a step for each item."""
    return jax.tree.map(lambda array: array.reshape(-1, 1, *array.shape[2:]), tree)


def item_by_item(system: StateSpace) -> StateSpace:
    """The system over n m steps, for one whose V is a `Banded` diagonal."""
    n, m, _ = system.shape
    steps = system.steps
    is_first_item = np.arange(n * m) % m == 0
    unit = np.eye(steps.G.shape[-1], dtype=system.a0.dtype)
    zero = np.zeros_like(unit)

    def choose(moving: Array, still: Array) -> Array:
        return jnp.where(is_first_item[:, None, None], jnp.repeat(moving, m, 0), still)

    def at_first_items(matrix: banded.Matrix, otherwise: np.ndarray) -> banded.Matrix:
        return jax.tree.map(choose, matrix, banded.like(matrix, otherwise))

    def diagonal_in_turn(matrix: banded.Matrix) -> Numbers:
        return banded.diagonal(matrix).reshape(-1, 1, 1)

    items = Steps(
        G=at_first_items(steps.G, otherwise=unit),
        W=at_first_items(steps.W, otherwise=zero),
        W_root=at_first_items(steps.W_root, otherwise=zero),
        H=in_turn(steps.H),
        V=diagonal_in_turn(steps.V),
        V_root=diagonal_in_turn(steps.V_root),
        offset=in_turn(steps.offset),
        factor=in_turn(steps.factor),
    )
    return system._replace(steps=items)
