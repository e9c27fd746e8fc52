"""Coordinates for the state in which nearly collinear covariates keep their digits.

A date beside an intercept is the usual case: the two columns of H agree to six digits, and any sum
of squares loses the rest. Taking one column from the other first is exact, and changes no law. It
amounts to new states θ', with

    θ = B θ',    H θ = (H B) θ'.

The *basis* B comes from Gram-Schmidt with pivoting on the columns of H. A column that the pivots
all but explain is replaced by its residual, and every other column stays as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.models.columns import equals
from sunjax.models.model import DynamicProbit
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal, dot, matvec, scales
from sunjax.outcomes.mixed import as_one

# A column is collinear if others leave no more than this share of its sum of squares unexplained.
# A larger share would save more digits, but would give more models the cost of a basis.
_COLLINEAR = 1e-3


def may_be_collinear(model: DynamicProbit, y: Numbers) -> bool:
    """False if `choose_basis` is known to give the identity, so that no program needs a basis."""
    G = model._stored_G
    p = model.num_states
    # A basis can mix only the states that G leaves alone.
    may_mix = np.ones(p, bool)
    if not checks.is_traced(G):
        may_mix = np.asarray(equals(G, np.eye(p))).all(0)
    if may_mix.sum() < 2:
        return False
    if as_one(model.outcome)._joint:
        return True
    # A single variance weighs all rows alike, so it does not matter if it is traced.
    V = model.V if model.V.size > 1 else np.ones((1, 1))
    return any_collinear(model.F, V, y, may_mix)


def any_collinear(
    F: Numbers, V: Numbers, y: Numbers, columns: np.ndarray | slice = slice(None)
) -> bool:
    """Whether these columns of F may be collinear, over the steps at which y is observed.

    y is (n, m), or (B, n, m) for a panel, of which any one series is enough.
    """
    if checks.is_traced((F, V, y)):
        return True
    variances = np.diagonal(np.asarray(V, float), 0, -2, -1)
    is_observed = ~np.isnan(np.asarray(y))
    weights = (is_observed / np.sqrt(variances))[..., None]
    loadings = np.asarray(F)[..., columns]
    rows = np.where(weights > 0, loadings, 0) * weights
    rows = rows.reshape(*y.shape[:-2], -1, rows.shape[-1])

    products = rows.mT @ rows
    sums_of_squares = np.diagonal(products, 0, -2, -1)
    norms = np.sqrt(sums_of_squares)[..., None]
    if not np.isfinite(norms).all():
        return True
    cosines = products / np.maximum(norms * norms.mT, 1e-300)
    identity = np.eye(norms.shape[-2])
    cosines = np.where(norms == 0, identity, cosines)  # A column of zeros is like no other.
    # No column's unexplained share is below the smallest eigenvalue. The 2 allows for rounding.
    eigenvalues = np.linalg.eigvalsh(cosines)
    return not eigenvalues[..., 0].min() > 2 * _COLLINEAR


class _GramSchmidt(NamedTuple):
    """Gram-Schmidt under way on the columns of H, each of which was scaled to length one."""

    products: Array  # (p, p) The inner products of what the pivots leave of the columns.
    basis: Array  # (p, p) Each of those residuals, as a combination of the columns.
    was_pivot: Array  # (p,)


def choose_basis(H: Array, G: banded.Matrix, variance: Array, drifts: np.ndarray) -> Array:
    """The basis B (p, p), with θ = B θ'. Its inverse is 2I − B.

    It is the identity unless a column is collinear. It commutes with G, since it only mixes states
    that G leaves alone.

    Args:
        H: (n, p, m) the transposed loadings of each step, in units of their noise.
        G: the transition.
        variance: (p,) the states' prior variances. The states that add the most variance to the
            signal are the first pivots, and take in the others.
        drifts: (p,) marks the states that drift. Those are pivots before any fixed coefficient is,
            so that the latter stay fixed.
    """
    H, G, variance = lax.stop_gradient((H, G, variance))
    p = H.shape[1]
    identity = jnp.eye(p, dtype=H.dtype)
    largest = jnp.abs(H).max((0, 2))
    is_as_identity = equals(G, np.eye(p))

    # Each column is first divided by its largest entry, so that its squares cannot overflow.
    largest = jnp.where(largest > 0, largest, 1)
    columns = (H / largest[:, None]).swapaxes(0, 1).reshape(p, -1)
    products = dot(columns, columns.T)
    scaled_norms = scales(products)
    norms = largest * scaled_norms
    priority = jnp.where(is_as_identity.all(0), norms * jnp.sqrt(variance), -1)

    start = _GramSchmidt(
        products=products / scaled_norms[:, None] / scaled_norms,
        basis=identity,
        was_pivot=jnp.zeros(p, bool),
    )
    end, _ = lax.scan(lambda now, _: (_eliminate(now, priority, drifts), None), start, length=p)
    is_explained = ~end.was_pivot & (diagonal(end.products) <= _COLLINEAR)
    is_replaced = is_explained & is_as_identity.all(1)
    unscaled_basis = end.basis / norms[:, None] * norms
    return jnp.where(is_replaced & (identity == 0), unscaled_basis, identity)


def _eliminate(now: _GramSchmidt, priority: Array, drifts: np.ndarray) -> _GramSchmidt:
    """One step: choose a pivot, and regress on it each column that is not yet explained.

    A column whose priority is negative is never a pivot. If no column can be, nothing changes.
    """
    is_open = ~now.was_pivot & (diagonal(now.products) > _COLLINEAR)
    rank = jnp.where(is_open, priority, -1)
    any_drifting_left = (drifts & (rank >= 0)).any()
    rank = jnp.where(~drifts & any_drifting_left, -1, rank)
    is_pivot = (jnp.arange(len(rank)) == jnp.argmax(rank)) & (rank >= 0)

    pick_pivot = is_pivot.astype(now.products.dtype)
    with_pivot = matvec(now.products, pick_pivot)
    pivot_square = jnp.where(is_pivot.any(), (with_pivot * pick_pivot).sum(), 1)
    slopes = jnp.where(is_open & ~is_pivot, with_pivot, 0) / pivot_square
    basis = now.basis - matvec(now.basis, pick_pivot)[:, None] * slopes
    products = now.products - with_pivot[:, None] * slopes
    return _GramSchmidt(products=products, basis=basis, was_pivot=now.was_pivot | is_pivot)
