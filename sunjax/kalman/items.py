"""Many series with independent noise, taken one at a time.

With a diagonal V, a step of m series is the same as m steps of one series, between which the state
stands still. Paths are drawn in that order. It also serves for derivatives of the moments, since
collapsing the series has none where H loses rank.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics import banded
from sunjax.runtime.compiling import Tree


def in_turn(tree: Tree) -> Tree:
    """Arrays (n, m, …) as (n m, 1, …)."""
    return jax.tree.map(lambda x: x.reshape(-1, 1, *x.shape[2:]), tree)


def item_by_item(system: StateSpace) -> StateSpace:
    """The system over n m steps, for one whose V is a `Banded` diagonal."""
    n, m, _ = system.shape
    steps = system.steps
    moves = (np.arange(n * m) % m == 0)[:, None, None]
    unit = np.eye(steps.G.shape[-1], dtype=system.a0.dtype)

    def spread(matrix: banded.Matrix, still: np.ndarray) -> banded.Matrix:
        def one(x: Array, still: Array) -> Array:
            return jnp.where(moves, jnp.repeat(x, m, 0), still)

        return jax.tree.map(one, matrix, banded.like(matrix, still))

    def variances(matrix: banded.Matrix) -> Array:
        return banded.diagonal(matrix).reshape(-1, 1, 1)

    items = Steps(
        G=spread(steps.G, unit),
        W=spread(steps.W, 0 * unit),
        W_root=spread(steps.W_root, 0 * unit),
        H=in_turn(steps.H),
        V=variances(steps.V),
        V_root=variances(steps.V_root),
        offset=in_turn(steps.offset),
        factor=in_turn(steps.factor),
    )
    return system._replace(steps=items)
