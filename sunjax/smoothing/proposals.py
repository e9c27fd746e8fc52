"""The importance proposal from which the likelihood and `sample_posterior` draw paths of z.

It is a mixture of two laws. The first follows EP's sites. A site can fall off faster than the
factor that it stands for, so on long runs of one outcome that law's weights are heavy-tailed. The
second, defensive law has flatter sites, and so covers those tails (Owen and Zhou, 2000).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.conditioning import condition_start, log_normaliser
from sunjax.kalman.items import in_turn, item_by_item
from sunjax.kalman.messages import Kernel, Twisted, after, backward_pass
from sunjax.kalman.recursions import update
from sunjax.kalman.sites import Sites, log_site_integral, sequential_cavities
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.banded import Banded
from sunjax.numerics.linalg import apply, cholesky, diagonal, identity, matvec, symmetric
from sunjax.runtime.compiling import compiled, frugal_scan
from sunjax.smoothing.ep import Approximation

# Defensive paths start with this share of what their sites leave unsaid about θ_0. With none, a
# vague prior would scatter them far from the posterior, and overwhelm float32.
_TEMPERING = 0.1
_DEGREES = 36  # Of freedom. Up to this many, the defensive sites can be as flat as their factors.


class PathStep(NamedTuple):
    """One step of a proposal. With a the filtered mean of the last state, and e = z / sd:

    predicted z = z_constant + z_from_mean @ a
              t = t_constant + t_from_predicted @ predicted z + coupling @ e
     the next a = drift + G @ a + gain @ (z − predicted z)

    `drift` and G have no rows for any columns, which they leave alone.
    """

    sd: Array
    z_constant: Array
    z_from_mean: Array
    t_constant: Array
    t_from_predicted: Array
    coupling: Array
    drift: Array
    G: Array
    gain: Array

    def predict(self, means: Array) -> tuple[Array, Array]:
        """The predicted z (…, d, R) from the means (…, p, R), and t before any coupling."""
        z = self.z_constant[..., None] + apply(self.z_from_mean, means)
        return z, self.t_constant[..., None] + apply(self.t_from_predicted, z)

    def next_means(self, means: Array, innovation: Array) -> Array:
        """From the last ones, and z less its prediction."""
        moved = self.drift[..., None] + apply(self.G, means)
        return means.at[..., : moved.shape[-2], :].set(moved) + apply(self.gain, innovation)


def _filter(cov: Array, twisted: Twisted, precision: Array, slope: Array) -> PathStep:
    """The Kalman filter given z, for the system times these sites, from θ_0 with this covariance.

    It starts on the posterior's scale, so a vague prior does no harm and the covariance form, which
    can be differentiated at a singular W, is safe.
    """

    def one_step(P: Array, inputs: tuple[Kernel, Kernel, Array, Array]) -> tuple[Array, PathStep]:
        transition, (H, offset, V), precision, slope = inputs
        (G, drift, _), (mean, P) = transition, transition.applied(jnp.zeros_like(P[0]), P)
        P, at = update(P, H, V, None)
        cavities = sequential_cavities(cholesky(at.S), precision, slope)
        predicted = offset + matvec(H, mean), after(H, G)
        return symmetric(P), PathStep(cavities.sd, *predicted, *cavities[1:], drift, G, at.K)

    return frugal_scan(one_step, cov, (twisted.transition, twisted.emission, precision, slope))[1]


class Proposal(NamedTuple):
    """All that the paths share. The arrays have time first, apart from the first two."""

    start: Array  # (p,) The mean of θ_0.
    log_normaliser: Array  # log E Π sites under the prior. Only its derivative is accurate.
    steps: PathStep  # (N, 2, …) For both laws.
    sites: Sites
    factor: Any
    centre: Array  # (N, d) EP's own corrections. Relative to these the log weights stay near zero.


def _defensive_share(system: StateSpace, ep: Approximation, tail_share: Array) -> Array:
    """How much of each site's precision the defensive law keeps.

    Ideally that is what the factor keeps in its tail. But the two laws move apart with every degree
    of freedom that the sites pin down, and paths that are too far off protect nothing.
    """
    variance, precision = ep.cavities.sd**2, jnp.maximum(ep.sites.precision, 0)
    own = (
        precision * jnp.maximum(variance - diagonal(system.steps.V), 0) / (1 + precision * variance)
    )
    degrees = lax.stop_gradient(own * (1 - tail_share) ** 2).sum()
    return 1 - (1 - tail_share) * lax.rsqrt(jnp.maximum(degrees / _DEGREES, 1))


@compiled(size=lambda system, _: system.work)
def make_proposal(system: StateSpace, ep: Approximation) -> Proposal:
    """Both laws. They are smooth in the system, and the sites count as constants."""
    if isinstance(system.steps.V, Banded):
        system = item_by_item(system)
        ep = ep._replace(sites=in_turn(ep.sites), cavities=in_turn(ep.cavities))
    # The defensive sites have the slopes of EP's at the posterior mean, so both laws centre on it.
    (precision, location), tilted = ep.sites, ep.tilted(system)
    kept = _defensive_share(system, ep, tilted.tail_share)
    sites = Sites(jnp.stack([precision, kept * precision]), jnp.stack([location, location]))
    slopes = jnp.stack([jnp.zeros_like(precision), (1 - kept) * tilted.slope])
    first, twisted = jax.vmap(backward_pass, (None, 0, 0))(system, sites, slopes)
    tempered = jax.tree.map(lambda x: jnp.stack([x[0], x[1] + _TEMPERING * (x[0] - x[1])]), first)
    starts = jax.vmap(condition_start, (None, 0))(system, tempered)
    # Without noise, earlier z can determine a later one. A little keeps its variance positive.
    noiseless = system.steps.factor.variance > 0
    extra = jnp.where(noiseless, jnp.finfo(location.dtype).eps ** 0.5 * tilted.sd**2, 0)
    noise = twisted.emission.cov + extra[..., None] * identity(system.steps.V)
    twisted = twisted._replace(emission=twisted.emission._replace(cov=noise))
    steps = jax.vmap(_filter)(starts.cov, twisted, sites.precision, sites.slope + slopes)
    steps = jax.tree.map(lambda x: x.swapaxes(0, 1), steps)
    normaliser = jax.vmap(log_normaliser)(starts, twisted)[0]
    centre = tilted.log_mass - log_site_integral(ep.cavities, ep.sites)
    factor = system.steps.factor.for_paths(ep.cavities, ep.sites)
    return Proposal(starts.mean[0], normaliser, steps, ep.sites, factor, centre)
