"""Many series with independent noise, as a few (Jungbacker and Koopman, 2015).

About the state, the m sites of a step say only what their weighted least squares says: a precision
J = H' diag(τ) H, and a location. With J = U' diag(D) U, that is what d sites of precisions D say
about U θ, where d states move. So the filter runs on those, at a cost that does not depend on m.

Forming J would square a condition number, and lose all other sites beside a sharp one. So U and D
come from Gram–Schmidt on the columns of H, in the inner product that τ gives. That takes no root,
so a precision may be negative. What it leaves of any fixed coefficients' columns, and of the
locations, is a regression that speaks of those coefficients alone.

Arrays have time first and the series last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics import banded
from sunjax.numerics.linalg import einsum

_LOST = 16  # A column is dependent if what is left of it is under so many eps of its length.
_SHARP = 0.01  # A site is sharp if all else gives under this share of its signal's precision.


class Errors(NamedTuple):
    """The posterior of w: the collapsed sites' locations less U θ, then the fixed coefficients."""

    mean: Array  # (p,)
    cov: Array  # (p, p)


class Collapsed(NamedTuple):
    """The steps as the filter takes them, and the way back to the m series.

    A series' *error* is its site's location less its signal. It is remainder + loadings' w.
    """

    steps: Steps  # With d series, whose H is U, and which have no noise.
    sites: Sites  # (n, d)
    loadings: Array  # (n, p, m)
    remainder: Array  # (n, m)
    location: Array  # (n, m) Of each series' site.
    precision: Array  # (n, m) Of that site as one on the signal, so with the noise.
    noise: Array  # (n, m)

    @classmethod
    def of(cls, steps: Steps, sites: Sites) -> "Collapsed":
        """For steps whose V is a `Banded` diagonal."""
        n, _, p = steps.H.shape
        d = steps.G.shape[-1]
        noise = banded.diagonal(steps.V)
        precision = sites.precision / (1 + sites.precision * noise)
        columns = jnp.concatenate([steps.H.mT, (sites.location - steps.offset)[:, None]], 1)
        columns, slopes, pivots = _orthogonalise(columns, precision, d)

        none = jnp.zeros((n, d, d), noise.dtype)
        U = slopes[..., :p] + np.eye(d, p, dtype=noise.dtype)
        few = steps._replace(H=U, V=none, V_root=none, offset=none[..., 0], factor=None)
        signs = np.where(np.arange(p) < d, 1, -1).astype(noise.dtype)
        return cls(
            steps=few,
            sites=Sites(pivots, slopes[..., p]),
            loadings=signs[:, None] * columns[:, :p],
            remainder=columns[:, p],
            location=sites.location,
            precision=precision,
            noise=noise,
        )

    @property
    def num_moving(self) -> int:
        """d."""
        return self.steps.H.shape[1]

    def about_columns(self) -> Array | None:
        """What the remainders say about x, in the form of `run_forward`'s message."""
        d = self.num_moving
        if d == self.loadings.shape[1]:
            return None
        rows = jnp.concatenate([self.loadings[:, d:], self.remainder[:, None]], 1)
        products = einsum("tim,tjm->tij", rows[:, :-1] * self.precision[:, None], rows).sum(0)
        return jnp.pad(products, [(d, 0), (d, 0)])

    def log_evidence(self, errors: Errors) -> Array:
        """What the remainders add to each step's term of log E Π sites."""
        d = self.num_moving
        remainder = self.remainder + _combine(errors.mean[:, d:], self.loadings[:, d:])
        return -(self.precision * remainder**2).sum(1) / 2

    def _error_and_share(self, errors: Errors) -> tuple[Array, Array, Array]:
        """Each error's mean and variance, and the share of its precision that is not its site's."""
        mean = self.remainder + _combine(errors.mean, self.loadings)
        variance = (einsum("tij,tjm->tim", errors.cov, self.loadings) * self.loadings).sum(1)
        # The share is lost only where the cavity is so vague that it does not matter.
        share = jnp.maximum(1 - self.precision * variance, _LOST * jnp.finfo(mean.dtype).eps)
        return mean, variance, share

    def cavities(self, errors: Errors) -> Cavities:
        """The law of each z without its own site."""
        error, variance, share = self._error_and_share(errors)
        sd = jnp.sqrt(variance / share + self.noise)
        return Cavities((error / share - self.location) / sd, sd)

    def gradient(self, errors: Errors, mean: Array, with_state: Array, few: Steps) -> Steps:
        """Of the log evidence, in the steps' matrices.

        It follows from the state's mean (n, p), the covariance (n, p, p) of w with the state, and
        the gradient in the collapsed steps.
        """
        error, _, share = self._error_and_share(errors)
        cross = einsum("tij,tim->tjm", with_state, self.loadings)
        # For each series, E[τ error (θ, 1)], which is the gradient in its H and its offset.
        moments = jnp.concatenate([cross + mean[..., None] * error[:, None], error[:, None]], 1)
        moments *= self.precision[:, None]

        # A sharp site multiplies the rounding of its error. But along each orthogonal column the
        # gradients must add up to that of the collapsed site, which has its digits.
        columns, pivots = self.loadings[:, : self.num_moving], self.sites.precision[..., None]
        known = jnp.concatenate([few.H, few.offset[..., None]], 2)
        lacking = known - einsum("tkm,tjm->tkj", columns, moments)
        lacking = jnp.where(pivots == 0, 0, lacking / pivots)
        sharp = jnp.where(share < _SHARP, self.precision, 0)
        moments += sharp[:, None] * einsum("tkj,tkm->tjm", lacking, columns)

        u = moments[:, -1]
        V = banded.Banded((u**2 - self.precision * share)[:, None] / 2)
        return few._replace(H=moments[:, :-1].mT, V=V, offset=u)


def _combine(weights: Array, rows: Array) -> Array:
    """The sum (n, m) of rows (n, k, m) with these weights (n, k)."""
    return (weights[..., None] * rows).sum(1)


def _orthogonalise(columns: Array, precision: Array, count: int) -> tuple[Array, Array, Array]:
    """Modified Gram–Schmidt, which takes each of the first `count` columns out of all later ones.

    Returns what is left of the columns (n, c, m), the slopes (n, count, c) of the later ones on
    each, and each one's sum of squares (n, count).
    """
    limits = jnp.finfo(columns.dtype)
    squares = (columns[:, :count] ** 2 * jnp.abs(precision)[:, None]).sum(2).T
    least = (_LOST * limits.eps) ** 2 * squares + limits.tiny**0.5

    def take_out(columns: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        k, least = inputs
        column = lax.dynamic_index_in_dim(columns, k, 1)
        products = (columns * (precision[:, None] * column)).sum(2)
        pivot = lax.dynamic_index_in_dim(products, k, 1)
        is_lost = jnp.abs(pivot) < least[:, None]
        is_earlier = np.arange(columns.shape[1]) <= k
        slopes = jnp.where(is_lost | is_earlier, 0, products / pivot)
        return columns - slopes[..., None] * column, (slopes, jnp.where(is_lost, 0, pivot)[:, 0])

    slopes: Array
    pivots: Array
    columns, (slopes, pivots) = lax.scan(take_out, columns, (jnp.arange(count), least))
    return columns, slopes.swapaxes(0, 1), pivots.T
