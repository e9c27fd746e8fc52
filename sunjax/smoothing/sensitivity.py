"""Derivatives of expectation propagation's fixed point, by the implicit function theorem.

At the fixed point each z has the moments of its cavity cut at zero. When the chain moves, the sites
move so that this stays true, which is one linear system. Everything here is written with messages
and covariances, so it holds where W or P0 is singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from sunjax.kalman.chain import Chain
from sunjax.kalman.conditioning import condition_start, log_normaliser
from sunjax.kalman.messages import Twisted, backward_pass
from sunjax.kalman.sites import remove_sites
from sunjax.numerics.linalg import diagonal
from sunjax.runtime.compiling import compiled


class FixedPoint(NamedTuple):
    """The sites (n, m), and the smoothing moments and log likelihood that they give."""

    precision: Array
    slope: Array
    mean: Array
    cov: Array
    log_likelihood: Array


def _smooth(chain: Chain, precision: Array, slope: Array) -> tuple[Array, Array, Array, Array]:
    """Given sites: the mean and covariance of each state, and the mean and variance of each z."""

    def one_step(law: tuple[Array, Array], step: Twisted) -> tuple[tuple[Array, Array], tuple]:
        law = step.transition.moments(*law)
        z_mean, z_cov = step.emission.moments(*law)
        return law, (*law, z_mean, diagonal(z_cov))

    first, twisted = backward_pass(chain, precision, slope)
    return lax.scan(one_step, condition_start(chain, first)[:2], twisted)[1]


def _solve(matrix: Callable[[Array], Array], b: Array) -> Array:
    """The x with matrix(x) = b, or NaN if it is not found."""
    tolerance = 1e-5 if b.dtype == jnp.float32 else 1e-10
    size = jnp.where((b == 0).all(), 1, jnp.abs(b).max())  # GMRES takes a tiny b for zero.
    x = gmres(matrix, b / size, tol=tolerance, restart=20, maxiter=10, solve_method="incremental")
    found = jnp.abs(matrix(x[0]) - b / size).max() < tolerance**0.5
    return jnp.where(found, size * x[0], jnp.nan)


@compiled()
def fixed_point_tangent(point: FixedPoint, chain: Chain, change: Chain) -> FixedPoint:
    """How the fixed point moves, to first order, under this change of the chain."""
    centre, unit = lax.stop_gradient(_smooth(chain, point.precision, point.slope)[2:])

    def nudged(chain: Chain, nudge: Array) -> tuple[Array, tuple[Array, ...]]:
        # In these units a nudge (2, n, m) of a site causes about the same mismatch at its own z.
        precision = point.precision + nudge[0] / unit
        slope = point.slope + nudge[0] / unit * centre + nudge[1] / jnp.sqrt(unit)
        mean, cov, z_mean, z_variance = _smooth(chain, precision, slope)
        cut_mean, cut_sd = remove_sites(z_mean, z_variance, precision, slope).cut_moments()
        mismatch = jnp.stack(
            [(cut_sd**2 - z_variance) / unit, (z_mean - cut_mean) / jnp.sqrt(unit)]
        )
        return mismatch, (precision, slope, mean, cov)

    still = jnp.zeros((2, *unit.shape), unit.dtype)
    _, linear = jax.linearize(nudged, chain, still)
    _, by_nudge = jax.linearize(lambda nudge: nudged(chain, nudge)[0], still)
    nudge = lax.custom_linear_solve(by_nudge, -linear(change, still)[0], _solve, _solve)

    def gaussian_integral(chain: Chain) -> Array:
        first, twisted = backward_pass(chain, point.precision, point.slope)
        return log_normaliser(condition_start(chain, first), twisted)

    # The log likelihood is stationary in the sites, so it needs no solve.
    log_likelihood = jax.jvp(gaussian_integral, (chain,), (change,))[1]
    return FixedPoint._make([*linear(change, nudge)[1], log_likelihood])
