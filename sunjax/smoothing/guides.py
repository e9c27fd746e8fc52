"""The two laws from which the likelihood and `sample_posterior` draw paths of z.

The first follows EP's sites. A site falls off faster than the constraint that it stands for, so on
long runs of one outcome that law's weights are heavy-tailed. The second, defensive law has linear
sites for the half-lines, and so covers those tails (Owen and Zhou, 2000).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.chain import Chain
from sunjax.kalman.conditioning import condition_start, log_normaliser
from sunjax.kalman.messages import Kernel, Twisted, backward_pass
from sunjax.kalman.sites import Sites, log_correction, sequential_cavities
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import cholesky, identity, invert_lower, matmul, matvec, symmetric
from sunjax.runtime.compiling import compiled, frugal_scan
from sunjax.smoothing.ep import Approximation

# Defensive paths start with this share of what the sites say about θ_0. With none, a vague prior
# would scatter them far from the posterior, and overwhelm float32.
_TEMPERING = 0.1


class PathStep(NamedTuple):
    """One step of a proposal. With a the filtered mean of the last state, and e = z / sd:

    bound t = t_constant + t_from_mean @ a + coupling @ e
    next  a = a_constant + a_from_mean @ a + a_from_z @ z
    """

    sd: Array
    t_constant: Array
    t_from_mean: Array
    coupling: Array
    a_constant: Array
    a_from_mean: Array
    a_from_z: Array


def _filter(cov: Array, twisted: Twisted, precision: Array, slope: Array) -> PathStep:
    """A Kalman filter on the chain twisted by these sites, from θ_0 with this covariance.

    It starts on the posterior's scale, so a vague prior does no harm and the covariance form, which
    can be differentiated at a singular W, is safe.
    """

    def one_step(P: Array, inputs: tuple[Kernel, Kernel, Array, Array]) -> tuple[Array, PathStep]:
        (G, drift, W), (H, offset, V), precision, slope = inputs
        P = matmul(matmul(G, P), G.T) + W
        cross = matmul(P, H.T)
        L = cholesky(matmul(H, cross) + V)
        whiten = invert_lower(L)
        gain = matmul(matmul(cross, whiten.T), whiten)
        keep = identity(P) - matmul(gain, H)
        cavities = sequential_cavities(L, precision, slope)
        proposal = PathStep(
            sd=cavities.sd,
            t_constant=cavities.constant + matvec(cavities.from_mean, offset + matvec(H, drift)),
            t_from_mean=matmul(cavities.from_mean, matmul(H, G)),
            coupling=cavities.coupling,
            a_constant=matvec(keep, drift) - matvec(gain, offset),
            a_from_mean=matmul(keep, G),
            a_from_z=gain,
        )
        # Joseph's form is a sum of covariances, so it cannot cancel.
        P = matmul(matmul(keep, P), keep.T) + matmul(matmul(gain, V), gain.T)
        return symmetric(P), proposal

    return frugal_scan(one_step, cov, (twisted.transition, twisted.emission, precision, slope))[1]


class Guide(NamedTuple):
    """All that the paths share. The arrays have time first, apart from the first two."""

    start: Array  # (p,) The mean of θ_0.
    log_normaliser: Array  # log E Π sites under the prior. Only its derivative is accurate.
    steps: PathStep  # (N, 2, …) For both laws.
    sites: Sites
    width: Array | None
    centre: Array  # (N, d) EP's own corrections. Relative to these the log weights stay near zero.


@compiled()
def make_guide(chain: Chain, ep: Approximation) -> Guide:
    """Both laws. They are smooth in the chain, and the sites count as constants."""
    # The defensive sites are the tangents of EP's at the posterior mean, so both laws centre on it.
    width, (precision, location) = chain.steps.width, ep.sites
    bounded = jnp.zeros_like(precision, bool) if width is None else width < HUGE
    sites = Sites(jnp.stack([precision, bounded * precision]), jnp.stack([location, location]))
    slopes = jnp.stack([jnp.zeros_like(precision), jnp.where(bounded, 0, ep.pull)])
    first, twisted = jax.vmap(backward_pass, (None, 0, 0))(chain, sites, slopes)
    tempered = jax.tree.map(lambda x: jnp.stack([x[0], _TEMPERING * x[0]]), first)
    starts = jax.vmap(condition_start, (None, 0))(chain, tempered)
    steps = jax.vmap(_filter, 0, 1)(starts.cov, twisted, sites.precision, sites.slope + slopes)
    normaliser = jax.vmap(log_normaliser)(starts, twisted)[0]
    centre = log_correction(ep.cavities, ep.sites)
    return Guide(starts.mean[0], normaliser, steps, ep.sites, width, centre)
