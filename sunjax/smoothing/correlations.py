"""A correction of EP's likelihood for outcomes whose noise is correlated.

The constraints of one step then nearly repeat each other, and a site for each fits them badly. So
each step's m terms give way to one: the probability of all its constraints, given the other steps'
sites. That is the first term, by blocks, of the expansion of Opper, Paquet and Winther (2013). It
is exact if the steps are independent, up to the error of a fixed lattice.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.sites import Sites, log_site_integral
from sunjax.kalman.smoother import smooth
from sunjax.kalman.state_space import StateSpace
from sunjax.models.observations import Problem
from sunjax.numerics.linalg import cholesky, diagonal, identity, invert_unpivoted, matvec, symmetric
from sunjax.numerics.uniforms import lattice_rule, substream
from sunjax.outcomes.factors import Tilted, log_ratios_in_order
from sunjax.runtime.branching import if_rare
from sunjax.runtime.compiling import compiled, repeated
from sunjax.smoothing.ep import Approximation, FittedSites, approximation_by

_POINTS = 256
_WEAK = 0.05  # A sum of squared correlations, below which the correction fades.


def _squared_correlations(V: Array) -> Array:
    return (V * (1 - identity(V))) ** 2 / diagonal(V)[..., None] / diagonal(V)[..., None, :]


def _flatter(sites: Sites, tilted: Tilted, share: Array | float) -> Sites:
    """With the same slopes, less this share of the precision that the factors lack in their tails.

    A draw that such sites steer has a lighter tail of weights.
    """
    kept = 1 - share * (1 - tilted.tail_share)
    return Sites(kept * sites.precision, tilted.mean + (sites.location - tilted.mean) / kept)


def sites_for_paths(problem: Problem, ep: Approximation) -> Approximation:
    """EP's approximation, with sites that are flatter the more the noise is correlated."""
    if not problem.system.steps.factor.is_exact:
        return ep
    return approximation_by(problem, _flatter_for_paths(problem.system, ep))


@compiled()
def _flatter_for_paths(system: StateSpace, ep: Approximation) -> FittedSites:
    share = 0.7 * _squared_correlations(lax.stop_gradient(system.steps.V)).max(2) ** 2
    return FittedSites(_flatter(ep.sites, ep.tilted(system), share), ep.converged)


@compiled()
def _shares(V: Array) -> tuple[Array, Array]:
    """How much of each step's correction counts, and whether any does.

    It fades smoothly, so a V that happens to be diagonal gives what one that was built so gives.
    """
    shares = -jnp.expm1(-_squared_correlations(V).sum((1, 2)) / _WEAK)
    return shares, (shares > 0).any()


def needs_correction(system: StateSpace) -> bool:
    """Whether its factors are constraints on z, which a correlated V makes nearly repeat."""
    return system.steps.factor.is_exact and not system.steps.factor.is_gaussian


def log_correction(system: StateSpace, sites: Sites) -> Array | float:
    """What EP's log likelihood with these sites lacks."""
    if not needs_correction(system):
        return 0.0
    shares, needed = _shares(system.steps.V)
    nothing: Any = np.zeros((), shares.dtype)
    return if_rare(needed, lambda: _by_blocks(system, sites, shares), nothing)


@compiled(size=repeated)
def _by_blocks(system: StateSpace, sites: Sites, shares: Array) -> Array:
    factor, (n, d, _) = system.steps.factor, system.shape
    (mean, cov), each = smooth(system, sites, lambda at: (at.joint_cavity(), at.cavities()))[0]
    tilted = factor.tilted(each, sites)
    apart = (tilted.log_mass - log_site_integral(each, sites)).sum(1)

    @jax.checkpoint
    def together(step: tuple) -> Array:
        t, factor, sites, steering, mean, cov = step
        # Each step shifts the lattice in its own way, so that their errors do not add up.
        seed = substream(jnp.zeros(2, np.uint32), t)
        u, log_weights = lattice_rule(seed, (d - 1, _POINTS), mean.dtype)
        u = jnp.pad(u, [(0, 1), (0, 0)], constant_values=0.5)  # The last draw plays no part.
        ratios = log_ratios_in_order(factor, steering, cholesky(cov), mean[:, None], u)
        change = _log_mean(steering, mean, cov) - _log_mean(sites, mean, cov)
        return jax.nn.logsumexp(log_weights + ratios) + change

    # Under a vague prior, rounding can leave a cavity without a root. That step keeps EP's terms.
    usable = jnp.isfinite(jax.vmap(cholesky)(cov := symmetric(cov))).all((1, 2))
    cov = jnp.where(usable[:, None, None], cov, identity(cov))
    steps = jnp.arange(n), factor, sites, _flatter(sites, tilted, 0.8), mean, cov
    return (usable * shares * (lax.map(together, steps, batch_size=min(n, 32)) - apart)).sum()


def _log_mean(sites: Sites, mean: Array, cov: Array) -> Array:
    """log E Π sites, for z ~ N(mean, cov)."""
    share, log_determinant = invert_unpivoted(identity(cov) + cov * sites.precision)
    v = sites.location - mean
    return -((v * sites.precision * matvec(share, v)).sum() + log_determinant) / 2
