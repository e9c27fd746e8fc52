"""Expectation propagation (EP) within one step, a coordinate of z at a time.

The step's z is N(mean, cov), times a factor on each coordinate. EP replaces each factor by a
Gaussian site. To refit one, it divides that site out of the coordinate's marginal, which leaves the
*cavity*. The new site gives the cavity the same mean and variance as the factor does. The other
coordinates follow by a rank-one update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, flat_sites, share_left
from sunjax.numerics.linalg import diagonal
from sunjax.outcomes.factors import Factor, Tilted, settle
from sunjax.runtime.compiling import Tree, select

# A site with this many times its cavity's precision cannot be divided out again without losing the
# cavity to rounding. So it is fitted once, and then left as it is.
_SHARP = 1200
# The most of its cavity's precision that a site is given in place of a negative one. Less would
# shrink the variance less, but put the site's location further out.
_WEAK = 0.01


class _Fit(NamedTuple):
    """The law of a step's z times its sites."""

    mean: Array  # (m,)
    cov: Array  # (m, m)
    sites: Sites
    cavities: Cavities  # Those that the sites were last fitted to.


def fit_step(mean: Array, cov: Array, factor: Factor, sweeps: int) -> tuple[Sites, Cavities]:
    """The sites and cavities (m,) for z ~ N(mean, cov). One sweep is enough if cov is diagonal."""
    m = len(mean)
    sd = jnp.sqrt(diagonal(cov))
    marginals = Cavities(t=-mean / sd, sd=sd)
    if m == 1:
        return _fit_site(factor, marginals).site, marginals

    def refit(fit: _Fit, chosen: Array) -> tuple[_Fit, None]:
        """Refit the site of the one coordinate that the mask `chosen` (m,) marks."""

        def entry(tree: Tree) -> Tree:
            return jax.tree.map(lambda vector: jnp.where(chosen, vector, 0).sum(), tree)

        cov_with_z = jnp.where(chosen, fit.cov, 0).sum(1)
        z_mean = entry(fit.mean)
        z_variance = entry(cov_with_z)
        old_site = entry(fit.sites)
        old_cavity = entry(fit.cavities)

        share = share_left(old_site.precision, z_variance)
        cavity_sd = jnp.sqrt(z_variance / share)
        minus_cavity_mean = (z_variance * old_site.slope - z_mean) / share
        cavity = Cavities(t=minus_cavity_mean / cavity_sd, sd=cavity_sd)
        tilted = _fit_site(entry(factor), cavity)

        gain = cov_with_z / z_variance
        refitted = _Fit(
            mean=fit.mean + gain * (tilted.mean - z_mean),
            cov=fit.cov + gain[:, None] * gain * (tilted.sd**2 - z_variance),
            sites=select(chosen, tilted.site, fit.sites),
            cavities=select(chosen, cavity, fit.cavities),
        )
        is_sharp = old_site.precision * old_cavity.sd**2 > _SHARP
        return select(is_sharp, fit, refitted), None

    masks = jnp.tile(jnp.eye(m, dtype=bool), (sweeps, 1))
    start = _Fit(mean=mean, cov=cov, sites=flat_sites(mean), cavities=marginals)
    end, _ = lax.scan(refit, start, masks)
    return end.sites, end.cavities


def _fit_site(factor: Factor, cavity: Cavities) -> Tilted:
    """The cavity times the factor, with a site whose precision is not negative.

    A factor that is not log-concave can ask for a negative one, which the filters' square roots
    cannot take. It gets a weak site instead, which moves the mean but hardly the variance.
    """
    tilted = settle(factor, cavity)
    if factor.is_log_concave:
        return tilted
    slope = tilted.slope
    least_precision = _WEAK * slope**2 / (1 + (slope * cavity.sd) ** 2)
    location = tilted.mean + slope / jnp.where(least_precision > 0, least_precision, 1)
    weakened = tilted._replace(
        site=Sites(precision=least_precision, location=location),
        sd=cavity.sd * lax.rsqrt(1 + least_precision * cavity.sd**2),
    )
    return select(tilted.site.precision < least_precision, weakened, tilted)
