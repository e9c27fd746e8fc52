"""Expectation propagation within one step, a coordinate of z at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, flat_sites, share_left
from sunjax.numerics.linalg import diagonal
from sunjax.outcomes.factors import Factor
from sunjax.runtime.compiling import select

_SHARP = 1200  # A site with this many times its cavity's precision cannot be divided out again.


class _Fit(NamedTuple):
    """The law of a step's z times its sites."""

    mean: Array
    cov: Array
    sites: Sites
    cavities: Cavities


def fit_step(mean: Array, cov: Array, factor: Factor, sweeps: int) -> tuple[Sites, Cavities]:
    """The sites and cavities for z ~ N(mean, cov). One sweep is enough if cov is diagonal."""
    sd = jnp.sqrt(diagonal(cov))
    prior, guess = Cavities(-mean / sd, sd), factor.first_site(sd)
    if len(mean) == 1:
        return factor.tilted(prior, guess).site, prior

    def refit(fit: _Fit, here: Array) -> tuple[_Fit, None]:
        mean, cov, sites, cavities = fit
        column = jnp.where(here, cov, 0).sum(1)
        own_mean, variance, site, old, own, first = jax.tree.map(
            lambda x: jnp.where(here, x, 0).sum(), (mean, column, sites, cavities, factor, guess)
        )
        share = share_left(site.precision, variance)
        sd = jnp.sqrt(variance / share)
        cavity = Cavities((variance * site.slope - own_mean) / share / sd, sd)
        tilted, gain = own.tilted(cavity, first), column / variance
        new = _Fit(
            mean + gain * (tilted.mean - own_mean),
            cov + gain[:, None] * gain * (tilted.sd**2 - variance),
            *select(here, (tilted.site, cavity), (sites, cavities)),
        )
        return select(site.precision * old.sd**2 > _SHARP, fit, new), None

    order = jnp.tile(jnp.eye(len(mean), dtype=bool), (sweeps, 1))
    end = lax.scan(refit, _Fit(mean, cov, flat_sites(mean), prior), order)[0]
    return end.sites, end.cavities
