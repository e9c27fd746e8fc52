"""What EP and the paths need when the noise of several outcomes is correlated.

The constraints of one step then nearly repeat each other, and a site for each fits them badly. So
in EP's log likelihood, the step's terms Σ_k c_k of ep.py give way to one:

    log E Π_k factor_k − log E Π_k site_k,    under the law of the step's z without its sites.

That is the first term, by blocks, of the expansion of Opper, Paquet and Winther (2013). It is exact
if the steps are independent, up to the error of a fixed lattice.

Draws that such sites steer have weights with a heavy tail, so they are given flatter sites.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Cavities, Sites
from sunjax.kalman.smoother import smooth
from sunjax.kalman.state_space import Moments, StateSpace
from sunjax.models.observations import Problem
from sunjax.numerics.linalg import cholesky, diagonal, identity, invert_unpivoted, matvec, symmetric
from sunjax.numerics.uniforms import lattice_rule, substream
from sunjax.outcomes.factors import Factor, Tilted, log_ratios_in_order
from sunjax.runtime.branching import if_rare
from sunjax.runtime.compiling import compiled, repeated
from sunjax.smoothing.ep import Approximation, FittedSites, approximation_by, log_corrections

_POINTS = 256  # Of the lattice for each step. More are more accurate, and slower.
_STEPS_AT_ONCE = 32  # Their lattices are held in memory together.
_WEAK = 0.05  # A sum of squared correlations, below which the correction fades.
# The shares for `_flatter`. Flatter sites lighten the weights' tail, and widen their bulk.
_FLATTENING_OF_PATHS = 0.7  # At a perfect correlation. It falls as the correlation's fourth power.
_FLATTENING_OF_LATTICE = 0.8


def _squared_correlations(V: Array) -> Array:
    """The squares (…, d, d) of the correlations in V, with zeros on the diagonal."""
    off_diagonal = V * (1 - identity(V))
    return off_diagonal**2 / diagonal(V)[..., None] / diagonal(V)[..., None, :]


def _flatter(sites: Sites, tilted: Tilted, share: Array | float) -> Sites:
    """Sites that lose this share of the precision that their factors lack in the tails.

    They keep their slopes at the tilted means. A draw that such sites steer has a lighter tail of
    weights.
    """
    kept = 1 - share * (1 - tilted.tail_share)
    return Sites(
        precision=kept * sites.precision,
        location=tilted.mean + (sites.location - tilted.mean) / kept,
    )


def sites_for_paths(problem: Problem, ep: Approximation) -> Approximation:
    """EP's approximation, with sites that are flatter the more the noise is correlated."""
    if not problem.system.steps.factor.is_exact:
        return ep
    return approximation_by(problem, _flatter_for_paths(problem.system, ep))


@compiled()
def _flatter_for_paths(system: StateSpace, ep: Approximation) -> FittedSites:
    """EP's sites, each flattened by the strongest correlation of its z with another."""
    strongest = _squared_correlations(lax.stop_gradient(system.steps.V)).max(2)
    share = _FLATTENING_OF_PATHS * strongest**2
    return FittedSites(sites=_flatter(ep.sites, ep.tilted(system), share), converged=ep.converged)


def needs_correction(system: StateSpace) -> bool:
    """Whether the factors are constraints on z, which a correlated V makes nearly repeat."""
    factor = system.steps.factor
    return factor.is_exact and not factor.is_gaussian


def log_correction(system: StateSpace, sites: Sites) -> Numbers | float:
    """What must be added to EP's log likelihood with these sites."""
    if not needs_correction(system):
        return 0.0
    shares, is_needed = _shares(system.steps.V)
    zero: Numbers = np.zeros((), shares.dtype)
    return if_rare(is_needed, lambda: _by_blocks(system, sites, shares), zero)


@compiled()
def _shares(V: Array) -> tuple[Array, Array]:
    """How much (N,) of each step's correction counts, and whether any does.

    It fades smoothly, so a V that happens to be diagonal gives what one that was built so gives.
    """
    shares = -jnp.expm1(-_squared_correlations(V).sum((1, 2)) / _WEAK)
    return shares, (shares > 0).any()


class _Block(NamedTuple):
    """The d factors of one step, and the law of their z without their sites."""

    t: Array  # The step's number.
    factor: Factor
    sites: Sites
    steering: Sites  # Flatter sites, which steer the lattice's points.
    mean: Array  # (d,)
    cov: Array  # (d, d)


@compiled(size=repeated)
def _by_blocks(system: StateSpace, sites: Sites, shares: Array) -> Array:
    """The sum over the steps of their share of the joint term less the separate ones."""
    factor = system.steps.factor
    n, _, _ = system.shape

    def read(posterior: Posterior) -> tuple[Moments, Cavities]:
        return posterior.joint_cavity(), posterior.cavities()

    (joint_cavities, cavities), _ = smooth(system, sites, read)
    tilted = factor.tilted(cavities, sites)
    separate = log_corrections(tilted, cavities, sites).sum(1)

    # Under a vague prior, rounding can leave a cavity without a root. That step keeps EP's terms.
    cov = symmetric(joint_cavities.cov)
    has_root = jnp.isfinite(jax.vmap(cholesky)(cov)).all((1, 2))
    cov = jnp.where(has_root[:, None, None], cov, identity(cov))
    blocks = _Block(
        t=jnp.arange(n),
        factor=factor,
        sites=sites,
        steering=_flatter(sites, tilted, _FLATTENING_OF_LATTICE),
        mean=joint_cavities.mean,
        cov=cov,
    )
    shares = jnp.where(has_root, shares, 0)
    joint = lax.map(jax.checkpoint(_joint_term), blocks, batch_size=min(n, _STEPS_AT_ONCE))
    return (shares * (joint - separate)).sum()


def _joint_term(block: _Block) -> Array:
    """log E Π factors − log E Π sites for one step, by a lattice rule."""
    d = len(block.mean)
    # Each step shifts the lattice in its own way, so that their errors do not add up.
    seed = substream(jnp.zeros(2, np.uint32), block.t)
    u, log_weights = lattice_rule(seed, (d - 1, _POINTS), block.mean.dtype)
    u = jnp.pad(u, [(0, 1), (0, 0)], constant_values=0.5)  # The last draw plays no part.
    root = cholesky(block.cov)
    over_steering = log_ratios_in_order(block.factor, block.steering, root, block.mean[:, None], u)
    of_steering = _log_mean_of_sites(block.steering, block.mean, block.cov)
    of_sites = _log_mean_of_sites(block.sites, block.mean, block.cov)
    steering_over_sites = of_steering - of_sites
    return jax.nn.logsumexp(log_weights + over_steering) + steering_over_sites


def _log_mean_of_sites(sites: Sites, mean: Array, cov: Array) -> Array:
    """log E Π sites, for z ~ N(mean, cov)."""
    share, log_determinant = invert_unpivoted(identity(cov) + cov * sites.precision)
    v = sites.location - mean
    squared_distance = (v * sites.precision * matvec(share, v)).sum()
    return -(squared_distance + log_determinant) / 2
