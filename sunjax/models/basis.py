"""Coordinates for the state in which nearly collinear covariates keep their digits.

A date beside an intercept is the usual case: the two columns of H agree to six digits, and any sum
of squares loses the rest. Taking one column from the other first is exact, and changes no law.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.models.columns import equals
from sunjax.models.model import DynamicProbit, stored
from sunjax.numerics.linalg import diagonal, dot, matvec, scales
from sunjax.outcomes.mixed import as_one

_COLLINEAR = 1e-3  # The share of a column's sum of squares that others leave unexplained.


def may_be_collinear(model: DynamicProbit, y: Any) -> bool:
    """False if `choose_basis` is known to give the identity, so that no program needs a basis."""
    G = stored(model)["G"]
    p = model.num_states
    fixed = np.ones(p, bool) if checks.is_traced(G) else equals(G, np.eye(p)).all(0)
    if fixed.sum() < 2:
        return False
    noise = model.V if model.V.size > 1 else np.ones((1, 1))
    return as_one(model.outcome)._joint or any_collinear(model.F, noise, y, fixed)


def any_collinear(F: Any, V: Any, y: Any, columns: Any = slice(None)) -> bool:
    """Whether these columns of F may be, over y (n, m) or over any series of a panel (B, n, m)."""
    if checks.is_traced((F, V, y)):
        return True
    weight = ~np.isnan(y) / np.sqrt(np.diagonal(np.asarray(V, float), 0, -2, -1))
    rows = np.where(weight[..., None] > 0, np.asarray(F)[..., columns], 0) * weight[..., None]
    rows = rows.reshape(*y.shape[:-2], -1, rows.shape[-1])
    products = rows.mT @ rows
    size = np.sqrt(np.diagonal(products, 0, -2, -1))[..., None]
    if not np.isfinite(size).all():
        return True
    correlation = products / np.maximum(size * size.mT, 1e-300) + np.eye(size.shape[-2]) * (
        size == 0
    )
    return not np.linalg.eigvalsh(correlation)[..., 0].min() > 2 * _COLLINEAR


class _Elimination(NamedTuple):
    """Gram-Schmidt on the columns of H, each scaled to length one."""

    left: Array  # The products of what the pivots leave of the columns.
    basis: Array
    used: Array  # Which columns have been pivots.


def choose_basis(H: Array, G: Any, variance: Array, drifts: np.ndarray) -> Array:
    """The B with θ = B θ', for H' (n, p, m) in units of their noise. Its inverse is 2I − B.

    It is the identity unless a column is collinear. It commutes with G, so it only mixes states
    that G leaves alone. The states with the most `variance` in the signal take in the others, but
    any that `drifts` goes before those that do not, so that fixed coefficients stay fixed.
    """
    H, G, variance = lax.stop_gradient((H, G, variance))
    unit, largest = jnp.eye(H.shape[1], dtype=H.dtype), jnp.abs(H).max((0, 2))
    still = equals(G, np.eye(len(unit)))
    largest = jnp.where(largest > 0, largest, 1)
    scaled = (H / largest[:, None]).swapaxes(0, 1).reshape(len(unit), -1)
    products = dot(scaled, scaled.T)
    size = scales(products)
    priority = jnp.where(still.all(0), largest * size * jnp.sqrt(variance), -1)

    def eliminate(at: _Elimination, _: None) -> tuple[_Elimination, None]:
        left, basis, used = at
        open_ = ~used & (diagonal(left) > _COLLINEAR)
        rank = jnp.where(open_, priority, -1)
        rank = jnp.where(~drifts & (drifts & (rank >= 0)).any(), -1, rank)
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
