"""Coordinates for the state in which nearly collinear covariates keep their digits.

A date beside an intercept is the usual case: the two columns of H agree to six digits, and any sum
of squares loses the rest. Taking one column from the other first is exact, and changes no law.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.linalg import diagonal, dot, identity, matvec, scales

_COLLINEAR = 1e-3  # The share of a column's sum of squares that others leave unexplained.


class _Elimination(NamedTuple):
    """Gram-Schmidt on the columns of H, each scaled to length one."""

    left: Array  # The products of what the pivots leave of the columns.
    basis: Array
    used: Array  # Which columns have been pivots.


def choose_basis(H: Array, G: Array, variance: Array) -> Array:
    """The B with θ = B θ', for rows H (…, p) in units of their noise. Its inverse is 2I − B.

    It is the identity unless a column is collinear. It commutes with G, so it only mixes states
    that G leaves alone. The states with the most `variance` in the signal take in the others.
    """
    H, G, variance = lax.stop_gradient((H.reshape(-1, H.shape[-1]), G, variance))
    unit, largest = identity(G), jnp.abs(H).max(0)
    largest = jnp.where(largest > 0, largest, 1)
    products = dot((H / largest).T, H / largest)
    size = scales(products)
    still = (unit == G).reshape(-1, *unit.shape).all(0)
    priority = jnp.where(still.all(0), largest * size * jnp.sqrt(variance), -1)

    def eliminate(at: _Elimination, _: None) -> tuple[_Elimination, None]:
        left, basis, used = at
        open_ = ~used & (diagonal(left) > _COLLINEAR)
        rank = jnp.where(open_, priority, -1)
        pivot = (jnp.arange(len(unit)) == jnp.argmax(rank)) & (rank >= 0)
        column = matvec(left, pivot.astype(H.dtype))
        own = jnp.where(pivot.any(), (column * pivot).sum(), 1)
        slopes = jnp.where(open_ & ~pivot, column, 0) / own
        basis -= matvec(basis, pivot.astype(H.dtype))[:, None] * slopes
        return _Elimination(left - column[:, None] * slopes, basis, used | pivot), None

    start = _Elimination(products / size[:, None] / size, unit, jnp.zeros(len(unit), bool))
    left, basis, used = lax.scan(eliminate, start, length=len(unit))[0]
    collinear, size = ~used & (diagonal(left) <= _COLLINEAR) & still.all(1), largest * size
    return jnp.where(collinear & (unit == 0), basis / size[:, None] * size, unit)
