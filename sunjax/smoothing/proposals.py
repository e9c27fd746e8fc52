"""The importance proposal from which the likelihood and `sample_posterior` draw paths of z.

It is a mixture of two laws, each of which is steered by the system times some sites. The first
follows EP's sites. A site can fall off faster than the factor that it stands for, so on long runs
of one outcome that law's weights are heavy-tailed. The second, *defensive* law has flatter sites,
and so covers those tails (Owen and Zhou, 2000).

For each law, the backward messages turn the system times its sites into a Markov chain. The Kalman
filter of that chain gives the law of each z given the earlier ones, and dividing out the z's own
site leaves the cavity that paths.py multiplies by the factor. All paths share the filter's
covariances, so those are computed here, once. A path carries only its filtered mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.conditioning import condition_start, log_normaliser
from sunjax.kalman.items import in_turn, item_by_item
from sunjax.kalman.messages import Kernel, Twisted, backward_pass, times_transition
from sunjax.kalman.recursions import update_covariance
from sunjax.kalman.sites import Sites, sequential_cavities
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.banded import Banded
from sunjax.numerics.linalg import apply, cholesky, diagonal, identity, matvec, symmetric
from sunjax.outcomes.factors import Factor, Tilted
from sunjax.runtime.compiling import compiled, frugal_scan
from sunjax.smoothing.ep import Approximation, log_corrections

# Defensive paths start with this share of what their sites leave unsaid about θ_0. With none, a
# vague prior would scatter them far from the posterior, and overwhelm float32.
_TEMPERING = 0.1
_DEGREES = 36  # Of freedom. Up to this many, the defensive sites can be as flat as their factors.


class PathStep(NamedTuple):
    """One step of a proposal. With a the filtered mean of the last state, and e = z / sd:

        predicted z = z_constant + z_from_mean @ a
                  t = t_constant + t_from_predicted @ predicted z + coupling @ e
         the next a = drift + G @ a + gain @ (z − predicted z)

    Here t and sd are those of each z's cavity, given the earlier z. `drift` and G have no rows for
    any columns, which they leave alone.
    """

    sd: Array  # (d,)
    z_constant: Array  # (d,)
    z_from_mean: Array  # (d, p)
    t_constant: Array  # (d,)
    t_from_predicted: Array  # (d, d)
    coupling: Array  # (d, d) Strictly lower triangular.
    drift: Array  # (p,)
    G: Array  # (p, p)
    gain: Array  # (p, d)

    def predict(self, means: Array) -> tuple[Array, Array]:
        """The predicted z (…, d, R) from the means (…, p, R), and t before any coupling."""
        z = self.z_constant[..., None] + apply(self.z_from_mean, means)
        t = self.t_constant[..., None] + apply(self.t_from_predicted, z)
        return z, t

    def next_means(self, means: Array, innovation: Array) -> Array:
        """The next filtered means (…, p, R), from the last ones and z less its prediction."""
        moved = self.drift[..., None] + apply(self.G, means)
        num_moving = moved.shape[-2]
        predicted = means.at[..., :num_moving, :].set(moved)
        return predicted + apply(self.gain, innovation)


class Proposal(NamedTuple):
    """All that the paths share. The arrays have time first, apart from the first two."""

    start: Array  # (p,) The mean of θ_0.
    log_normaliser: Array  # log E Π sites under the prior. Only its derivative is accurate.
    steps: PathStep  # (N, 2, …) For both laws.
    sites: Sites  # (N, d) EP's.
    factor: Factor  # (N, d)
    centre: Array  # (N, d) EP's own corrections. Relative to these the log weights stay near zero.


@compiled(size=lambda system, _: system.work)
def make_proposal(system: StateSpace, ep: Approximation) -> Proposal:
    """The proposal with both laws. It is smooth in the system, and the sites count as constants."""
    if isinstance(system.steps.V, Banded):
        system = item_by_item(system)
        ep = ep._replace(sites=in_turn(ep.sites), cavities=in_turn(ep.cavities))
    tilted = ep.tilted(system)

    # From here on, the first axis runs over the two laws.
    sites, added_slopes = _sites_of_both_laws(system, ep, tilted)
    messages, twisted = jax.vmap(backward_pass, in_axes=(None, 0, 0))(system, sites, added_slopes)
    messages = jax.tree.map(_tempered, messages)
    starts = jax.vmap(condition_start, in_axes=(None, 0))(system, messages)
    twisted = _with_least_noise(twisted, system, tilted)
    steps = jax.vmap(_filter)(starts.cov, twisted, sites.precision, sites.slope + added_slopes)

    steps = jax.tree.map(lambda array: array.swapaxes(0, 1), steps)
    normaliser = jax.vmap(log_normaliser)(starts, twisted)[0]
    centre = log_corrections(tilted, ep.cavities, ep.sites)
    factor = system.steps.factor.for_paths(ep.cavities, ep.sites)
    return Proposal(
        start=starts.mean[0],
        log_normaliser=normaliser,
        steps=steps,
        sites=ep.sites,
        factor=factor,
        centre=centre,
    )


def _sites_of_both_laws(
    system: StateSpace, ep: Approximation, tilted: Tilted
) -> tuple[Sites, Array]:
    """Each law's sites (2, N, d), and the slopes of the exp(slope z) that multiply them.

    Those give the defensive sites the slopes of EP's at the posterior mean, so that both laws
    centre on it.
    """
    precision, location = ep.sites
    kept = _defensive_share(system, ep, tilted.tail_share)
    sites = Sites(
        precision=jnp.stack([precision, kept * precision]),
        location=jnp.stack([location, location]),
    )
    added_slopes = jnp.stack([jnp.zeros_like(precision), (1 - kept) * tilted.slope])
    return sites, added_slopes


def _defensive_share(system: StateSpace, ep: Approximation, tail_share: Array) -> Array:
    """How much (N, d) of each site's precision the defensive law keeps.

    Ideally that is what the factor keeps in its tail. But the two laws move apart with every degree
    of freedom that the sites pin down, and paths that are too far off protect nothing.
    """
    variance = ep.cavities.sd**2
    precision = jnp.maximum(ep.sites.precision, 0)
    signal_variance = jnp.maximum(variance - diagonal(system.steps.V), 0)
    leverage = precision * signal_variance / (1 + precision * variance)
    degrees = lax.stop_gradient(leverage * (1 - tail_share) ** 2).sum()
    return 1 - (1 - tail_share) * lax.rsqrt(jnp.maximum(degrees / _DEGREES, 1))


def _tempered(of_both_laws: Array) -> Array:
    """An array of the two messages about θ_0, with the defensive one moved toward the first."""
    first = of_both_laws[0]
    defensive = of_both_laws[1]
    return jnp.stack([first, defensive + _TEMPERING * (first - defensive)])


def _with_least_noise(twisted: Twisted, system: StateSpace, tilted: Tilted) -> Twisted:
    """The twisted steps, with a little noise for each z that has none.

    Without noise, earlier z can determine a later one. A little keeps its variance positive.
    """
    # A factor with a variance of its own has taken over that z's noise, so V has none.
    is_noiseless = system.steps.factor.variance > 0
    eps = jnp.finfo(tilted.sd.dtype).eps
    added = jnp.where(is_noiseless, eps**0.5 * tilted.sd**2, 0)
    noise = twisted.emission.cov + added[..., None] * identity(system.steps.V)
    return twisted._replace(emission=twisted.emission._replace(cov=noise))


def _filter(cov: Array, twisted: Twisted, precision: Array, slope: Array) -> PathStep:
    """The Kalman filter given z, for the system times these sites, from θ_0 with this covariance.

    It starts on the posterior's scale, so a vague prior does no harm and the covariance form, which
    can be differentiated at a singular W, is safe.
    """

    def one_step(P: Array, inputs: tuple[Kernel, Kernel, Array, Array]) -> tuple[Array, PathStep]:
        transition, emission, precision, slope = inputs
        H = emission.matrix
        # The mean is predicted from zero, which gives the part of it that all paths share.
        predicted = transition.applied(jnp.zeros_like(P[0]), P)
        P, update = update_covariance(predicted.cov, H, emission.cov, precision=None)
        cavities = sequential_cavities(cholesky(update.S), precision, slope)
        z_constant = emission.shift + matvec(H, predicted.mean)
        z_from_mean = times_transition(H, transition.matrix)
        return symmetric(P), PathStep(
            sd=cavities.sd,
            z_constant=z_constant,
            z_from_mean=z_from_mean,
            t_constant=cavities.constant,
            t_from_predicted=cavities.from_mean,
            coupling=cavities.coupling,
            drift=transition.shift,
            G=transition.matrix,
            gain=update.K,
        )

    _, steps = frugal_scan(one_step, cov, (twisted.transition, twisted.emission, precision, slope))
    return steps
