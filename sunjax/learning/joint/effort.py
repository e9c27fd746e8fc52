"""How much work each of the joint sampler's proposals gets.

A path's weight estimates the likelihood without bias from any sites and any number of particles.
But the noisier it is, the more proposals a draw takes. Sweeps of EP and particles both lower the
noise, and both cost time. So a trial batch measures the noise, and the least work is chosen that
leaves the weights about as even as EP's own would be.

The *noise* is the variance of the log of the estimate, summed over a panel's units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Fitted, Systems, fit_all, unvisited_mass
from sunjax.learning.joint.batch_likelihood import BatchLikelihood
from sunjax.learning.joint.parameter_proposal import ParameterProposal
from sunjax.learning.joint.site_cache import SiteCache
from sunjax.numerics.importance import effective_size, log_sum
from sunjax.numerics.uniforms import substream
from sunjax.runtime.internals import is_eager
from sunjax.runtime.waiting import namespace

# Levels of noise. A noise of s makes a draw take about exp(s) times the proposals, and each level
# trades that against the cost of the work that would lower it.
_QUIET = 0.3  # Below this, cached sites and one path serve, and nothing else is tried.
_WORTH_SWEEPS = 0.2  # Sweeps must lower the noise by this much,
_MOST_UNSWEPT = 1.5  # unless it is above this without them.
_MOST_FOR_ONE_PATH = 0.6  # Above this, a proposal gets several particles.
_MOST_FOR_PARTICLES = 1.0  # Above this, it gets yet more.
_LOUD = 2  # From this noise of one path, the fewest particles are not worth trying.

# Each number of particles is a program to compile, so few are tried.
_FEW_PARTICLES = 8
_MANY_PARTICLES = 32
_PARTICLE_GROWTH = 4
_MOST_PARTICLES = 512
_MOST_NUMBERS = 2**26  # In the paths of all particles of a batch, which bounds the memory.
_TRACED_PARTICLES = 32  # Under `jit` their number cannot follow the data.

_LIKELY = 6  # The noise is measured at values whose log weight is within this of the highest.
_TRIAL_STREAM = 4  # The paths take the seed's first four substreams.


class Effort(NamedTuple):
    """What each proposal gets, and what no effort would reach."""

    sweeps: Array | None  # Of EP. With None a proposal takes the cache's sites as they are.
    particles: int
    unvisited: Array | float = 0.0  # The posterior's mass that no weight can be expected to show.


def choose_effort(
    seed: Array,
    likelihood: BatchLikelihood,
    log_prior: Callable[[Array], Array],
    proposal: ParameterProposal,
    cache: SiteCache,
) -> Effort:
    """The least work for which a trial batch's weights are about as even as EP's own."""
    if likelihood.is_gaussian:
        return Effort(sweeps=None, particles=1)
    xp = namespace()
    ids = np.arange(likelihood.width, dtype=np.uint32)
    values = proposal.draw(substream(seed, _TRIAL_STREAM), ids)
    systems = likelihood.systems_at(values)
    fitted = fit_all(systems, cache.sites_near(values, proposal.spread))
    sweeps = xp.maximum(fitted.num_sweeps - 1, 1)  # The last one only showed that EP had converged.

    log_posterior = likelihood.total(systems, fitted.log_evidence) + log_prior(values)
    log_weights = xp.nan_to_num(log_posterior - proposal.log_density(values), nan=-np.inf)
    unvisited = _mean_unvisited_mass(systems, fitted, log_weights, likelihood.units)
    if not is_eager():
        return Effort(sweeps=sweeps, particles=_TRACED_PARTICLES, unvisited=unvisited)

    is_likely = np.repeat(log_weights >= log_weights.max() - _LIKELY, likelihood.units)

    def noise_with(sites: Sites, particles: int) -> float:
        paths = likelihood.by_paths(seed, ids, systems, sites, particles)
        errors = paths.log_likelihood - fitted.log_evidence
        log_ratios = xp.nan_to_num(errors[is_likely], nan=-np.inf)
        # Log-normal weights whose log has the variance s have the effective share exp(−s).
        effective_share = effective_size(log_ratios) / is_likely.sum()
        return -likelihood.units * xp.log(effective_share)

    unswept_noise = noise_with(cache.flattened_near(values, proposal.spread), 1)
    if unswept_noise < _QUIET:
        return Effort(sweeps=None, particles=1, unvisited=unvisited)

    sites = fitted.flattened()
    noise = noise_with(sites, 1)
    if unswept_noise < min(noise + _WORTH_SWEEPS, _MOST_UNSWEPT):
        sweeps = None
    n, _, p, _ = systems.steps.H.shape
    most = min(_MOST_PARTICLES, _MOST_NUMBERS // (n * max(p, 1) * len(is_likely)))
    particles = _enough_particles(lambda count: noise_with(sites, count), noise, most)
    return Effort(sweeps=sweeps, particles=particles, unvisited=unvisited)


def _enough_particles(noise_with: Callable[[int], float], noise_of_one: float, most: int) -> int:
    """The first number of particles, of those tried up to `most`, whose noise is low enough."""
    needs_particles = noise_of_one > _MOST_FOR_ONE_PATH
    if not needs_particles or most < _PARTICLE_GROWTH:
        return 1
    particles = min(_FEW_PARTICLES if noise_of_one < _LOUD else _MANY_PARTICLES, most)
    while noise_with(particles) > _MOST_FOR_PARTICLES and _PARTICLE_GROWTH * particles <= most:
        particles *= _PARTICLE_GROWTH
    return particles


def _mean_unvisited_mass(
    systems: Systems, fitted: Fitted, log_weights: Array, units: int
) -> Array | float:
    """The posterior's mass in the wide tails of spiked factors, where Gaussian paths never go.

    It is a mean over a batch of values that have these log weights (width,).
    """
    if not systems.steps.factor.may_spike:
        return 0.0
    xp = namespace()
    # If so many z are expected out of reach, the chance that any is there is 1 − exp(−expected).
    expected = unvisited_mass(systems, fitted).reshape(-1, units).sum(1)
    chances = -xp.expm1(-expected)
    shares = xp.exp(log_weights - log_sum(log_weights))
    return xp.nan_to_num(shares * chances).sum()
