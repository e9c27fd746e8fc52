"""Many series with independent noise, as a few (Jungbacker and Koopman, 2015).

About the state, the m sites of a step say only what their weighted least squares says: a precision
J = H' diag(τ) H, and a location. Here τ is each site's precision as one on the signal H θ, so with
the noise. With J = U' diag(D) U, that is what d sites of precisions D say about U θ, where d states
move. So the filter runs on those *collapsed* sites, at a cost that does not depend on m.

Forming J would square a condition number, and lose all other sites beside a sharp one. So U and D
come from Gram–Schmidt on the columns of H, in the inner product that τ gives. That takes no root,
so a precision may be negative. What it leaves of any fixed coefficients' columns, and of the
locations, is a regression that speaks of those coefficients alone.

The way back goes through a vector w (p,): the collapsed sites' locations less U θ, followed by the
fixed coefficients. `Posterior.errors` gives its moments. Arrays have time first and the series
last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.state_space import Moments, Steps
from sunjax.numerics import banded
from sunjax.numerics.linalg import einsum

# A difference is taken for rounding if it is under so many eps of its terms. So a column is
# dependent if what is left of it is under so many eps of its length.
_LOST = 16
_SHARP = 0.01  # A site is sharp if all else gives under this share of its signal's precision.


class _Errors(NamedTuple):
    """The posterior of each series' error. The arrays are (n, m)."""

    mean: Array
    variance: Array
    share: Array  # The share of its precision that does not come from its own site.


class Collapsed(NamedTuple):
    """The steps as the filter takes them, and the way back to the m series.

    A series' *error* is its site's location less its signal. It is remainder + loadings' w.
    """

    steps: Steps  # With d series, whose H is U, and which have no noise.
    sites: Sites  # (n, d)
    loadings: Array  # (n, p, m)
    remainder: Array  # (n, m)
    location: Array  # (n, m) Of each series' site.
    precision: Array  # (n, m) τ.
    noise: Numbers  # (n, m) The diagonal of V.

    @classmethod
    def of(cls, steps: Steps, sites: Sites) -> "Collapsed":
        """Collapse steps whose V is a `Banded` diagonal, and their sites (n, m)."""
        n, _, p = steps.H.shape
        d = steps.G.shape[-1]
        noise = banded.diagonal(steps.V)
        dtype = noise.dtype
        precision = sites.precision / (1 + sites.precision * noise)

        # Regress the locations, as a last column, on the moving states' columns of H.
        columns = jnp.concatenate([steps.H.mT, (sites.location - steps.offset)[:, None]], 1)
        columns, slopes, pivots = _orthogonalise(columns, precision, d)

        zeros = jnp.zeros((n, d, d), dtype)
        U = slopes[..., :p] + np.eye(d, p, dtype=dtype)
        # An error rises with a collapsed site's error, and falls with a fixed coefficient.
        signs = np.where(np.arange(p) < d, 1, -1).astype(dtype)
        return cls(
            steps=steps._replace(H=U, V=zeros, V_root=zeros, offset=zeros[..., 0], factor=None),
            sites=Sites(precision=pivots, location=slopes[..., p]),
            loadings=signs[:, None] * columns[:, :p],
            remainder=columns[:, p],
            location=sites.location,
            precision=precision,
            noise=noise,
        )

    @property
    def num_moving(self) -> int:
        """The number d of states that move, which is also that of the collapsed sites."""
        return self.steps.H.shape[1]

    def about_columns(self) -> Array | None:
        """What the remainders say about any fixed coefficients, as `smooth` takes a message."""
        d = self.num_moving
        if d == self.loadings.shape[1]:
            return None
        rows = jnp.concatenate([self.loadings[:, d:], self.remainder[:, None]], 1)
        weighted = rows[:, :-1] * self.precision[:, None]
        products = einsum("tim,tjm->tij", weighted, rows).sum(0)
        return jnp.pad(products, [(d, 0), (d, 0)])

    def log_evidence(self, w: Moments) -> Array:
        """What the remainders add to each step's term (n,) of log E Π sites."""
        d = self.num_moving
        remainder = self.remainder + _weighted_sum(w.mean[:, d:], self.loadings[:, d:])
        return -(self.precision * remainder**2).sum(1) / 2

    def _errors(self, w: Moments) -> _Errors:
        """The posterior of each series' error, from that of w."""
        mean = self.remainder + _weighted_sum(w.mean, self.loadings)
        variance = (einsum("tij,tjm->tim", w.cov, self.loadings) * self.loadings).sum(1)
        # The share is lost only where the cavity is so vague that it does not matter.
        share = jnp.maximum(1 - self.precision * variance, _LOST * jnp.finfo(mean.dtype).eps)
        return _Errors(mean=mean, variance=variance, share=share)

    def cavities(self, w: Moments) -> Cavities:
        """The law of each z (n, m) without its own site."""
        errors = self._errors(w)
        sd = jnp.sqrt(errors.variance / errors.share + self.noise)
        return Cavities(t=(errors.mean / errors.share - self.location) / sd, sd=sd)

    def gradient(
        self, w: Moments, state_mean: Array, w_with_state: Array, collapsed_gradient: Steps
    ) -> Steps:
        """The gradient of the log evidence in the matrices of the m series' steps.

        Args:
            w: the posterior of w at each step.
            state_mean: (n, p).
            w_with_state: (n, p, p) the covariance of w with the state.
            collapsed_gradient: the gradient in the collapsed steps, whose G and W are the same.
        """
        errors = self._errors(w)
        covariance = einsum("tij,tim->tjm", w_with_state, self.loadings)
        times_state = covariance + state_mean[..., None] * errors.mean[:, None]
        # For each series, E[τ error (θ, 1)], which is the gradient in its H and its offset.
        slopes = jnp.concatenate([times_state, errors.mean[:, None]], 1)
        slopes *= self.precision[:, None]
        slopes += self._repair_of_sharp_sites(slopes, errors.share, collapsed_gradient)

        u = slopes[:, -1]
        in_V = banded.Banded((u**2 - self.precision * errors.share)[:, None] / 2)
        return collapsed_gradient._replace(H=slopes[:, :-1].mT, V=in_V, offset=u)

    def _repair_of_sharp_sites(
        self, slopes: Array, share: Array, collapsed_gradient: Steps
    ) -> Array:
        """What rounding took from the gradients (n, p + 1, m) in each series' H and offset.

        A sharp site multiplies the rounding of its error. But along each orthogonal column the
        gradients must add up to that of the collapsed site, which has its digits.
        """
        columns = self.loadings[:, : self.num_moving]
        pivots = self.sites.precision[..., None]
        known = jnp.concatenate([collapsed_gradient.H, collapsed_gradient.offset[..., None]], 2)
        lacking = known - einsum("tkm,tjm->tkj", columns, slopes)
        lacking = jnp.where(pivots == 0, 0, lacking / pivots)
        sharp_precision = jnp.where(share < _SHARP, self.precision, 0)
        return sharp_precision[:, None] * einsum("tkj,tkm->tjm", lacking, columns)


def _weighted_sum(weights: Array, rows: Array) -> Array:
    """The sum (n, m) of rows (n, k, m) with these weights (n, k)."""
    return (weights[..., None] * rows).sum(1)


class _Orthogonal(NamedTuple):
    """Columns of m entries at each of n steps, after the first few were taken out of later ones."""

    columns: Array  # (n, c, m) What is left of each.
    slopes: Array  # (n, count, c) The regression of the later columns on each of the first.
    pivots: Array  # (n, count) The weighted sum of squares of each of the first. 0 if dependent.


def _orthogonalise(columns: Array, precision: Array, count: int) -> _Orthogonal:
    """Modified Gram–Schmidt, which takes each of the first `count` columns out of all later ones.

    The columns are (n, c, m), and the inner product has the weights `precision` (n, m).
    """
    limits = jnp.finfo(columns.dtype)
    squares = (columns[:, :count] ** 2 * jnp.abs(precision)[:, None]).sum(2).T
    least_pivots = (_LOST * limits.eps) ** 2 * squares + limits.tiny**0.5

    def take_out(columns: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        k, least_pivot = inputs
        column = lax.dynamic_index_in_dim(columns, k, 1)
        products = (columns * (precision[:, None] * column)).sum(2)
        pivot = lax.dynamic_index_in_dim(products, k, 1)
        is_dependent = jnp.abs(pivot) < least_pivot[:, None]
        is_done = np.arange(columns.shape[1]) <= k
        slopes = jnp.where(is_dependent | is_done, 0, products / pivot)
        columns -= slopes[..., None] * column
        return columns, (slopes, jnp.where(is_dependent, 0, pivot)[:, 0])

    columns, regressions = lax.scan(take_out, columns, (jnp.arange(count), least_pivots))
    slopes, pivots = regressions
    return _Orthogonal(columns=columns, slopes=slopes.swapaxes(0, 1), pivots=pivots.T)
