"""Weighted draws from near the tilted law of a factor l that has no closed form.

A draw z from a proposal q has the importance weight cavity(z) l(z) / q(z). There are three
proposals, from the quickest to the most faithful:

- the Gaussian that is the cavity times the site, which serves wherever the site resembles l;
- a defensive mixture of three Gaussians (Hesterberg, 1995), for a tilted law with two modes;
- a table of the tilted law itself, for a spike on a wide tail.

As in `Drawn`, a z that is passed or returned is in units of the cavity's sd.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.numerics.special import LOG_SQRT_2PI, upper_quantile
from sunjax.outcomes import spikes
from sunjax.outcomes.factors import Drawn
from sunjax.outcomes.gaussian_product import GaussianProduct, cavity_times_site, proper_site
from sunjax.outcomes.nodes import LogFactor
from sunjax.outcomes.tabulated import Tabulated

_KNOTS = 41  # Of a table. One draw's weight then has a variance of about 0.01 at most.
_TOLERABLE_VARIANCE = 0.01  # So a Gaussian that does as well is kept, since it is far quicker.
_LOG_UNVISITED = math.log(1e4)  # Mass with a larger weight is seldom seen in a few thousand draws.
_SMALLEST_UNIFORM = 1e-9  # Zero would have an infinite quantile.


# The Gaussian.


def draw_gaussian(cavity: Cavities, site: Sites, u: Array) -> Array:
    """The z that leaves the share u of the cavity times the site above it."""
    centre, spread = cavity_times_site(cavity, proper_site(cavity, site))
    return (centre + spread * upper_quantile(u)) / cavity.sd


def weigh_gaussian(log_factor: LogFactor, cavity: Cavities, site: Sites, z: Array) -> Drawn:
    """The record of a draw from cavity × site. Its weight is E(site) · l(z) / site(z)."""
    site = proper_site(cavity, site)
    value = z * cavity.sd
    centre, spread = cavity_times_site(cavity, site)
    log_value = log_factor(value)
    log_density = jnp.log(cavity.sd / spread) - ((value - centre) / spread) ** 2 / 2
    log_factor_over_site = log_value + site.precision * (value - site.location) ** 2 / 2
    return Drawn(
        z=z,
        log_weight=log_factor_over_site + log_site_integral(cavity, site),
        log_density=log_density,
        log_factor=log_value,
    )


class GaussianFit(NamedTuple):
    """How the tilted law of a spiked factor compares with the Gaussian, at the nodes (64, …)."""

    masses: Array  # The tilted law's. They sum to one.
    log_ratios: Array  # Of the tilted density to the Gaussian's: a draw's weight, over its mean.

    @classmethod
    def of(cls, located: spikes.Product, cavity: Cavities, site: Sites) -> "GaussianFit":
        """The comparison for the product of this cavity with a factor. It has no derivatives."""
        cavity, site = lax.stop_gradient((cavity, site))
        product = spikes.narrowed(located)
        offsets, log_weights = spikes.quadrature_rule(product)
        log_density = product.log_density(offsets)
        log_density -= jax.nn.logsumexp(log_weights + log_density, 0)
        centre, spread = cavity_times_site(cavity, proper_site(cavity, site))
        centre_offset = centre / cavity.sd + product.peak  # Offsets keep their digits.
        log_gaussian = norm.logpdf(offsets, centre_offset, spread / cavity.sd)
        return cls(masses=jnp.exp(log_weights + log_density), log_ratios=log_density - log_gaussian)

    def needs_table(self) -> Array:
        """Whether the weights of Gaussian draws would vary more than those from a table."""
        ratios = jnp.exp(jnp.minimum(self.log_ratios, _LOG_UNVISITED))
        weight_variance = (self.masses * ratios).sum(0) - 1
        return weight_variance > _TOLERABLE_VARIANCE

    def unvisited_mass(self) -> Array:
        """The tilted law's mass where Gaussian draws all but never fall."""
        return self.masses.sum(0, where=self.log_ratios > _LOG_UNVISITED)


# The mixture.


class Shares(NamedTuple):
    """The shares of a mixture's three parts, in the order in which they divide up a uniform."""

    cavity: Array | float  # The cavity alone, which ignores y.
    site: Array | float  # The cavity times the site.
    first_site: Array | float  # The cavity times the first site, which follows y.


# The median draw is from the site. The other shares cost efficiency where the site is good, and
# bound the weights where it is not.
_USUAL_SHARES = Shares(cavity=0.25, site=0.6, first_site=0.15)
_MOST_MOVED = 0.5  # From the site's share to the first site's, where the factor has a spike.


class DefensiveMixture(NamedTuple):
    """Three Gaussians. One is the cavity, so a weight is bounded wherever the factor is."""

    cavity: Cavities
    site: Sites
    first_site: Sites
    spike_variance: Array | None  # None if the factor has no spike.

    def shares(self) -> Shares:
        """The parts' shares. The first site gets more where the site is too wide for a spike."""
        if self.spike_variance is None:
            return _USUAL_SHARES
        # A little mass in the tail makes the site far weaker than a spike that holds the rest.
        strength = jnp.maximum(self.site.precision, 0) * self.cavity.sd**2  # Beside the cavity.
        weakness = jnp.clip(1 - self.site.precision * self.spike_variance, 0, 1)  # And the spike.
        moved = _MOST_MOVED * weakness * strength / (1 + strength)
        return Shares(
            cavity=_USUAL_SHARES.cavity,
            site=_USUAL_SHARES.site - moved,
            first_site=_USUAL_SHARES.first_site + moved,
        )

    def parts(self) -> list[GaussianProduct]:
        """The three Gaussians, in the order of their shares."""
        flat_site = self.first_site._replace(precision=0 * self.first_site.precision)
        sites = [flat_site, proper_site(self.cavity, self.site), self.first_site]
        return [cavity_times_site(self.cavity, site) for site in sites]

    def draw(self, u: Array) -> Array:
        """A z from one uniform. Each part takes a stretch of (0, 1) as long as its share."""
        value = jnp.zeros_like(u)
        largest_uniform = 1 - jnp.finfo(u.dtype).epsneg
        start: Array | float = 0.0
        for share, (centre, spread) in zip(self.shares(), self.parts(), strict=True):
            u_within = jnp.clip((u - start) / share, _SMALLEST_UNIFORM, largest_uniform)
            value = jnp.where(u >= start, centre + spread * upper_quantile(u_within), value)
            start = start + share
        return value / self.cavity.sd

    def weigh(self, log_factor: LogFactor, z: Array) -> Drawn:
        """The record of a draw from the mixture, whichever part gave it."""
        t, sd = self.cavity
        value = z * sd
        log_terms = [
            jnp.log(share * sd / spread) - ((value - centre) / spread) ** 2 / 2
            for share, (centre, spread) in zip(self.shares(), self.parts(), strict=True)
        ]
        log_density = functools.reduce(jnp.logaddexp, log_terms)
        log_value = log_factor(value)
        log_weight = log_value - (z + t) ** 2 / 2 - log_density
        return Drawn(z=z, log_weight=log_weight, log_density=log_density, log_factor=log_value)


# The table.


class Table(NamedTuple):
    """The tilted law of a spiked factor, tabulated on the stretched axis of `spikes.py`."""

    product: spikes.Product
    law: Tabulated  # Of the product's offset. Like a site, it counts as a constant in derivatives.

    @classmethod
    def of(cls, located: spikes.Product, cavity: Cavities) -> "Table":
        """The table for this cavity's product with a factor. Its draws move with the cavity."""
        knots = spikes.Axis.over(located, largest_ratio=1.0).evenly(_KNOTS)
        law = Tabulated.through(knots, located.log_density(knots))
        return cls(product=located._replace(cavity=cavity), law=law)

    def draw(self, log_factor: LogFactor, u: Array) -> Drawn:
        """The record of the draw that leaves the share u of the table above it."""
        return self._weigh_offset(log_factor, self.law.quantile(1 - u))

    def weigh(self, log_factor: LogFactor, z: Array) -> Drawn:
        """The record of a draw from the table."""
        return self._weigh_offset(log_factor, z + self.product.peak)

    def _weigh_offset(self, log_factor: LogFactor, offset: Array) -> Drawn:
        log_value = log_factor(self.product.z(offset))
        log_density = self.law.log_density(offset) + LOG_SQRT_2PI
        log_weight = log_value + self.product.log_cavity(offset) - log_density
        return Drawn(
            z=offset - self.product.peak,
            log_weight=log_weight,
            log_density=log_density,
            log_factor=log_value,
        )
