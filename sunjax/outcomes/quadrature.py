"""The factor of a `Likelihood`, for which both answers are approximate."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.numerics.special import upper_quantile
from sunjax.outcomes.factors import Drawn, Factor, Tilted
from sunjax.runtime.compiling import select

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadrature(Factor):
    """l(z) is p(y | signal = origin + z). An origin near the data keeps the digits of z."""

    likelihood: Any
    y: Array
    origin: Array
    precision: Array  # Of the first site. It is zero where y is missing.

    @property
    def variance(self) -> Array:
        return jnp.where(self.precision > 0, 1 / self.precision, 0)

    def first_site(self, noise_sd: Array) -> Sites:
        return Sites(self.precision, jnp.zeros_like(self.precision))

    def where(self, keep: Array) -> Self:
        # A missing y may give NaN, which must not reach the gradient of a field.
        fields = select(keep, self.likelihood, lax.stop_gradient(self.likelihood))
        return type(self)(fields, self.y, self.origin, jnp.where(keep, self.precision, 0))

    def _log_factor(self, z: Array) -> Array:
        seen = self.precision > 0
        log_prob = self.likelihood.log_prob(self.y, self.origin + jnp.where(seen, z, 0))
        return jnp.where(seen, log_prob, 0)

    def _log_ratio(self, site: Sites, z: Array) -> Array:
        """log (l / site), which is nearly constant if the site is good."""
        return self._log_factor(z) + site.precision * (z - site.location) ** 2 / 2

    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        # Gauss-Hermite nodes on cavity × site, so that a million trials are as easy as one.
        site, column = _proper(cavity, site), (-1,) + (1,) * cavity.t.ndim
        centre, spread = _product(cavity, site)
        x, log_weights = (a.astype(spread.dtype).reshape(column) for a in (_NODES, _LOG_WEIGHTS))
        z = centre + spread * x
        log_weights += self._log_ratio(site, z)
        log_mass = jax.nn.logsumexp(log_weights, 0) + log_site_integral(cavity, site)
        # If the site is far off, one end node has all the weight. Its neighbour must keep some.
        second = jnp.where(log_weights < log_weights.max(0), log_weights, -jnp.inf).max(0)
        weights = jax.nn.softmax(log_weights / jnp.maximum((log_weights.max(0) - second) / 5, 1), 0)

        # By Stein's identity the site is the regression of (log l)' on z. Unlike a difference of
        # two precisions, that keeps its digits when the site is weak.
        slopes = jnp.where(weights > 0, jax.jvp(self._log_factor, (z,), (jnp.ones_like(z),))[1], 0)
        mean, slope = (weights * x).sum(0), (weights * slopes).sum(0)
        variance = (weights * (x - mean) ** 2).sum(0)
        precision = -(weights * (x - mean) * (slopes - slope)).sum(0) / (variance * spread)
        # A site that is a straight line has no location.
        least = 1e-4 * slope**2 / (1 + (slope * spread) ** 2)
        precision = jnp.where(jnp.abs(precision) < least, least, precision)
        mean, sd = centre + spread * mean, spread * jnp.sqrt(variance)
        site = Sites(precision, mean + slope / jnp.where(precision == 0, 1, precision))
        return Tilted(log_mass, mean, sd, site, slope, jnp.full_like(sd, 0.5))

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        centre, spread = _product(cavity, _proper(cavity, site))
        return self.weigh(cavity, site, (centre + spread * upper_quantile(u)) / cavity.sd)

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        site, value = _proper(cavity, site), z * cavity.sd
        centre, spread = _product(cavity, site)
        log_density = jnp.log(cavity.sd / spread) - ((value - centre) / spread) ** 2 / 2
        log_weight = self._log_ratio(site, value) + log_site_integral(cavity, site)
        return Drawn(z, log_weight, log_density - self._log_factor(value))


def _proper(cavity: Cavities, site: Sites) -> Sites:
    """The site, weakened if its negative precision would leave the product without a variance."""
    least = lax.stop_gradient(-0.9 / cavity.sd**2)
    return site._replace(precision=jnp.maximum(site.precision, least))


def _product(cavity: Cavities, site: Sites) -> tuple[Array, Array]:
    """The mean and sd of the cavity times the site."""
    (t, sd), strength = cavity, site.precision * cavity.sd**2
    return (strength * site.location - t * sd) / (1 + strength), sd * lax.rsqrt(1 + strength)
