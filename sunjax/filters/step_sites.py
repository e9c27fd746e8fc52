"""Expectation propagation within one step, a coordinate of z at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, flat_sites, share_left
from sunjax.numerics.linalg import diagonal
from sunjax.outcomes.factors import Factor, Tilted, settle
from sunjax.runtime.compiling import select

_SHARP = 1200  # A site with this many times its cavity's precision cannot be divided out again.


class _Fit(NamedTuple):
    """The law of a step's z times its sites."""

    mean: Array
    cov: Array
    sites: Sites
    cavities: Cavities


def _fit_one(factor: Factor, cavity: Cavities) -> Tilted:
    """`settle`. A root cannot take a negative precision, so such a site only moves the mean."""
    found = settle(factor, cavity)
    if factor.is_log_concave:
        return found
    least = 0.01 * found.slope**2 / (1 + (found.slope * cavity.sd) ** 2)
    weak = Sites(least, found.mean + found.slope / jnp.where(least > 0, least, 1))
    bent = found._replace(site=weak, sd=cavity.sd * lax.rsqrt(1 + least * cavity.sd**2))
    return select(found.site.precision < least, bent, found)


def fit_step(mean: Array, cov: Array, factor: Factor, sweeps: int) -> tuple[Sites, Cavities]:
    """The sites and cavities for z ~ N(mean, cov). One sweep is enough if cov is diagonal."""
    sd = jnp.sqrt(diagonal(cov))
    prior = Cavities(-mean / sd, sd)
    if len(mean) == 1:
        return _fit_one(factor, prior).site, prior

    def refit(fit: _Fit, here: Array) -> tuple[_Fit, None]:
        mean, cov, sites, cavities = fit
        column = jnp.where(here, cov, 0).sum(1)
        own_mean, variance, site, old, own = jax.tree.map(
            lambda x: jnp.where(here, x, 0).sum(), (mean, column, sites, cavities, factor)
        )
        share = share_left(site.precision, variance)
        sd = jnp.sqrt(variance / share)
        cavity = Cavities((variance * site.slope - own_mean) / share / sd, sd)
        tilted, gain = _fit_one(own, cavity), column / variance
        new = _Fit(
            mean + gain * (tilted.mean - own_mean),
            cov + gain[:, None] * gain * (tilted.sd**2 - variance),
            *select(here, (tilted.site, cavity), (sites, cavities)),
        )
        return select(site.precision * old.sd**2 > _SHARP, fit, new), None

    order = jnp.tile(jnp.eye(len(mean), dtype=bool), (sweeps, 1))
    end = lax.scan(refit, _Fit(mean, cov, flat_sites(mean), prior), order)[0]
    return end.sites, end.cavities
