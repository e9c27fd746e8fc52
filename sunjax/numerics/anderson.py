"""Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011).

From the point x, the plain iteration would go to a *target* g(x), with a *residual* f(x) that is
zero at the fixed point. Let the columns of ΔG and ΔF be the last few changes in each. Then

    w = argmin ‖f(x) − ΔF w‖,    next x = g(x) − ΔG w.

So the next point combines the last few steps, with the weights that make their residuals smallest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.linalg import dot, identity, invert_unpivoted, scales

_DEPTH = 10  # The changes that are kept. More of them steer better, and take more memory.
_RIDGE = 1e-5  # Keeps the least squares solvable when changes are nearly parallel, or still zero.


class History(NamedTuple):
    """The last changes from step to step. They only steer, so float32 is enough for them.

    Each new change overwrites the oldest row.
    """

    residual_changes: Array  # (depth, size) ΔF'.
    target_changes: Array  # (depth, size) ΔG'.
    products: Array  # (depth, depth) ΔF'ΔF.
    last_residual: Array  # (size,)
    last_target: Array  # (size,)


def no_history(x: Array) -> History:
    """The history before the first step, for points like the flat vector x."""
    no_changes = jnp.zeros((_DEPTH, len(x)), np.float32)
    return History(
        residual_changes=no_changes,
        target_changes=no_changes,
        products=jnp.zeros((_DEPTH, _DEPTH), x.dtype),
        last_residual=0 * x,
        last_target=0 * x,
    )


def _least_squares(products: Array, right_side: Array) -> Array:
    """The w of the normal equations `products @ w = right_side`, with a ridge free of units."""
    lengths = scales(products)
    correlations = products / lengths / lengths[:, None]
    inverse, _ = invert_unpivoted(correlations + _RIDGE * identity(products))
    return dot(inverse, right_side / lengths) / lengths


def accelerate(
    history: History, turn: Array, target: Array, residual: Array
) -> tuple[Array, History]:
    """The next point and history, where the plain iteration has this target and this residual.

    Both are flat vectors, and `turn` counts the steps from 0.
    """
    row = turn % _DEPTH

    def with_change(changes: Array, new: Array, old: Array) -> Array:
        change = jnp.where(turn > 0, new - old, 0).astype(np.float32)
        return changes.at[row].set(change)

    residual_changes = with_change(history.residual_changes, residual, history.last_residual)
    target_changes = with_change(history.target_changes, target, history.last_target)

    newest_change = residual_changes[row]
    rounded_residual = residual.astype(np.float32)
    newest_products = dot(residual_changes, newest_change).astype(target.dtype)
    right_side = dot(residual_changes, rounded_residual).astype(target.dtype)
    products = history.products.at[row].set(newest_products).at[:, row].set(newest_products)
    weights = _least_squares(products, right_side).astype(np.float32)

    return target - dot(weights, target_changes), History(
        residual_changes=residual_changes,
        target_changes=target_changes,
        products=products,
        last_residual=residual,
        last_target=target,
    )
