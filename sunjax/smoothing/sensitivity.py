"""Derivatives of expectation propagation's fixed point.

The log likelihood is stationary in the sites, so its gradient is the smoother's closed form. The
moments are not. When the chain moves, each site moves so that it still matches its cavity, which
by the implicit function theorem is one linear system. Nothing here needs a root of W or P0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.chain import Chain
from sunjax.kalman.parallel import cut_into_lanes, sites_in_lanes
from sunjax.kalman.posterior import Posterior, smooth
from sunjax.kalman.sites import Sites, matching_sites
from sunjax.models.observations import Problem
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.lanes import T, in_order, mul
from sunjax.numerics.linalg import einsum, symmetric
from sunjax.runtime.compiling import compiled
from sunjax.runtime.iterating import Tolerances, iterate

_MEMORY = 20  # Directions.


class FixedPoint(NamedTuple):
    """The sites (N, d), and the model's smoothing moments and log likelihood that they give."""

    sites: Sites
    mean: Array
    cov: Array
    log_likelihood: Array


def state_moments(problem: Problem, posterior: Posterior) -> tuple[Array, Array]:
    """The mean (n, p) and covariance (n, p, p) of the model's states."""
    mean, cov = posterior.states()
    if problem.basis is not None:
        B = problem.basis[..., None]
        mean, cov = mul(B, mean[:, :, None])[:, :, 0], mul(B, cov, T(B))
    mean, cov = problem.at_last_trials(in_order((mean, cov), problem.chain.shape[0]))
    return mean, symmetric(cov)


def likelihood_slopes(posterior: Posterior, n: int) -> Chain:
    """The gradient of EP's log likelihood in a chain of n steps."""
    slopes = posterior.slopes()
    steps, width = slopes.steps, posterior.chain.steps.width
    if width is not None:
        cavities = posterior.cavities()
        slope = jax.grad(lambda x: cavities._replace(width=x).cut.log_mass().sum())(width)
        steps = steps._replace(width=jnp.where(width < HUGE, slope, 0))
    return slopes._replace(steps=in_order(steps, n))


def _solve(matrix: Callable[[Array], Array], b: Array) -> Array:
    """The x with matrix(x) = b by generalised conjugate residuals, or NaN if it is not found.

    JAX's GMRES would compile the matrix, which is a whole smoother, four times.
    """
    aim = 1e-5 if b.dtype == jnp.float32 else 1e-10
    size = jnp.where((b == 0).all(), 1, jnp.abs(b).max())

    def improve(at: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
        # Each pair is a vector and its image. The stored images are orthonormal.
        (x, residual), stored = at
        pair = jnp.stack([residual, matrix(residual)])
        pair -= einsum("k,k...->...", (stored[:, 1] * pair[1]).reshape(_MEMORY, -1).sum(1), stored)
        pair /= jnp.maximum(jnp.linalg.norm(pair[1].ravel()), jnp.finfo(b.dtype).tiny)
        move = (pair[1] * residual).sum() * pair
        after = jnp.stack([x + move[0], residual - move[1]])
        return (after, stored.at[turn % _MEMORY].set(pair)), jnp.abs(after[1]).max()

    start = jnp.stack([0 * b, b / size]), jnp.zeros((_MEMORY, 2, *b.shape), b.dtype)
    (end, _), found = iterate(improve, start, Tolerances(aim, aim**0.5), 300, b.dtype, _MEMORY)
    return jnp.where(found, size * end[0], jnp.nan)


@compiled()
def fixed_point_tangent(sites: Sites, problem: Problem, change: Chain) -> FixedPoint:
    """How the fixed point moves, to first order, under this change of the chain."""
    chain, n = problem.chain, len(sites.precision)
    lanes = cut_into_lanes(chain)
    posterior = smooth(lanes, sites_in_lanes(sites, lanes))
    cavities = lax.stop_gradient(posterior.cavities())
    precision = lax.stop_gradient(posterior.sites.precision)
    units = jnp.stack([precision + 1e-6 / cavities.sd**2, cavities.cut_moments()[1]])

    def nudged(chain: Chain, nudge: Array) -> tuple[Array, tuple]:
        # A cavity does not depend on its own site, so the system's diagonal is −1.
        moved = jnp.stack(posterior.sites) + nudge * units
        new = smooth(cut_into_lanes(chain), Sites(*moved))
        mismatch = (jnp.stack(matching_sites(new.cavities())) - moved) / units
        return mismatch, (in_order(new.sites, n), *state_moments(problem, new))

    still = jnp.zeros_like(units)
    _, linear = jax.linearize(nudged, chain, still)
    _, by_nudge = jax.linearize(lambda nudge: nudged(chain, nudge)[0], still)
    nudge = lax.custom_linear_solve(by_nudge, -linear(change, still)[0], _solve, _solve)
    terms = jax.tree.map(lambda a, b: (a * b).sum(), likelihood_slopes(posterior, n), change)
    return FixedPoint._make([*linear(change, nudge)[1], sum(jax.tree.leaves(terms))])
