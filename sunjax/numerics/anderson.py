"""Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011).

The next point combines the last few steps, with the weights that make their residuals smallest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics.linalg import dot, identity, invert_unpivoted, scales

_DEPTH = 10


class History(NamedTuple):
    """The last changes from step to step. They only steer, so float32 is enough for them."""

    residuals: Array  # (depth, size)
    targets: Array  # (depth, size)
    products: Array  # (depth, depth) Of the rows of `residuals`.
    last: tuple[Array, Array]  # The last residual and target themselves.


def no_history(x: Array) -> History:
    """For a flat vector like this."""
    rows = jnp.zeros((_DEPTH, len(x)), np.float32)
    return History(rows, rows, jnp.zeros((_DEPTH, _DEPTH), x.dtype), (0 * x, 0 * x))


def accelerate(
    history: History, turn: Array, target: Array, residual: Array
) -> tuple[Array, History]:
    """The next point, where the plain iteration would go to `target` and has this residual."""
    row, dtype = turn % _DEPTH, target.dtype
    changes = (
        jnp.where(turn > 0, new - old, 0).astype(np.float32)
        for new, old in zip((residual, target), history.last, strict=True)
    )
    residuals, targets = (x.at[row].set(new) for x, new in zip(history[:2], changes, strict=True))
    newest, right = (
        dot(residuals, x).astype(dtype) for x in (residuals[row], residual.astype(np.float32))
    )
    products = history.products.at[row].set(newest).at[:, row].set(newest)
    size = scales(products)
    inverse = invert_unpivoted(products / size / size[:, None] + 1e-5 * identity(products))[0]
    weights = (dot(inverse, right / size) / size).astype(np.float32)
    return target - dot(weights, targets), History(residuals, targets, products, (residual, target))
