"""The factor of a `Likelihood`, for which both answers are approximate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.numerics.special import upper_quantile
from sunjax.outcomes.factors import Drawn, Factor, Tilted
from sunjax.runtime.compiling import select

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_REACH = 6.5  # Standard deviations.
_SHARES = 0.25, 0.6, 0.15  # Of a `Mixture`. The median draw is from the site.


def _normal_rule(split: Array) -> tuple[Array, Array]:
    """Nodes (32, …) and log weights for a standard normal: Gauss-Legendre on each side of `split`.

    The nodes crowd at the split, so a kink or a steep edge there does no harm.
    """
    side, share, weight = (
        x.astype(split.dtype).reshape(-1, *[1] * split.ndim)
        for x in (np.repeat([-1, 1], 16), np.tile(_NODES + 1, 2) / 2, np.tile(_WEIGHTS, 2) / 2)
    )
    length = _REACH - side * jnp.clip(split, -2, 2)
    x = side * (_REACH - length * share)
    return x, jnp.log(weight * length / (2 * np.pi) ** 0.5) - x * x / 2


def normal_mean(function: Callable[[Array], Array], mean: Array, sd: Array) -> Array:
    """E function(x) for x ~ N(mean, sd²). The function may be steep at zero, as a link is."""
    x, log_weights = _normal_rule(lax.stop_gradient(jnp.where(sd > 0, -mean / sd, 0)))
    return (jax.nn.softmax(log_weights, 0) * function(mean + sd * x)).sum(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quadrature(Factor):
    """l(z) is p(y | signal = origin + z). An origin near the data keeps the digits of z."""

    likelihood: Any
    y: Array
    origin: Array
    precision: Array  # Of the first site. It is zero where y is missing.
    is_exact = False

    @property
    def is_log_concave(self) -> bool:
        return self.likelihood.is_log_concave

    @property
    def variance(self) -> Array:
        return jnp.where(self.precision > 0, 1 / self.precision, 0)

    def first_site(self, noise_sd: Array) -> Sites:
        return Sites(self.precision, jnp.zeros_like(self.precision))

    def where(self, keep: Array) -> Self:
        # A missing y may give NaN, which must not reach the gradient of a field.
        likelihood, y, origin = select(keep, self._data, lax.stop_gradient(self._data))
        return type(self)(likelihood, y, origin, jnp.where(keep, self.precision, 0))

    @property
    def _data(self) -> tuple[Any, Array, Array]:
        return self.likelihood, self.y, self.origin

    def for_filters(self) -> Factor:
        return self if self.is_log_concave else Mixture(*self._data, self.precision)

    def rough(self) -> Factor:
        is_smooth = self.is_log_concave and not self.likelihood._replaces("moments")
        return Rough(*self._data, self.precision) if is_smooth else self

    def _log_factor(self, z: Array) -> Array:
        seen = self.precision > 0
        log_prob = self.likelihood.log_prob(self.y, self.origin + jnp.where(seen, z, 0))
        return jnp.where(seen, log_prob, 0)

    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        if self.likelihood._replaces("moments"):
            return self._from_moments(cavity)
        # The nodes lie on cavity × site, so that a million trials are as easy as one. They are
        # weighted by l / site, which is nearly constant if the site is good.
        site = _proper(cavity, site)
        centre, spread = _product(cavity, site)
        x, log_weights = _normal_rule(lax.stop_gradient(-centre / spread))
        z = centre + spread * x
        values, slopes = jax.jvp(self._log_factor, (z,), (jnp.ones_like(z),))
        own_slope, own_precision = site.precision * (site.location - centre), site.precision
        log_weights += values - spread * x * (own_slope - own_precision * spread * x / 2)
        log_mass = jax.nn.logsumexp(log_weights, 0) + _log_scale(cavity, centre, spread)
        # If the site is far off, one end node has all the weight. Its neighbour must keep some.
        second = jnp.where(log_weights < log_weights.max(0), log_weights, -jnp.inf).max(0)
        weights = jax.nn.softmax(
            log_weights / jnp.clip((log_weights.max(0) - second) / 5, 1, 1e30), 0
        )
        shift = (weights * x).sum(0)
        variance = (weights * (x - shift) ** 2).sum(0)

        # The new site follows from those moments, as a difference that loses a weak site's digits.
        # By Stein's identity it is also the regression of (log l)' on z, which keeps them but is
        # blind to a jump in l. So that serves within the rounding of the first, and far from home.
        seen = jnp.where(weights > 0, slopes, 0)
        slope = (weights * seen).sum(0)
        precision = -(weights * (x - shift) * (seen - slope)).sum(0) / (variance * spread)
        rounding = 1e-5 + 100 * jnp.finfo(z.dtype).eps * jnp.abs(values[15])
        slack = lax.stop_gradient(
            jnp.where((jnp.abs(shift) > 2) | (variance < 0.1), jnp.inf, rounding)
        )
        slope = _near(
            slope, own_slope + shift * (1 / spread - own_precision * spread), slack / spread
        )
        precision = _near(
            precision, own_precision + (1 / variance - 1) / spread**2, slack / spread**2
        )

        mean, sd = centre + spread * shift, spread * jnp.sqrt(variance)
        ends = jnp.stack([(slope - slopes[i]) / (z[i] - mean) for i in (0, 16)]).min(0)
        tail_share = jnp.where((precision > 0) & (ends > 0), jnp.minimum(ends / precision, 1), 0)
        site = self._site(mean, spread, slope, precision)  # Far from home, sd is far too small.
        return Tilted(log_mass, mean, sd, site, slope, tail_share)

    def _from_moments(self, cavity: Cavities) -> Tilted:
        """`tilted`, for a likelihood that knows its own moments."""
        before = self.origin - cavity.t * cavity.sd, cavity.sd**2
        found = self.likelihood.moments(self.y, *before)
        log_mass, mean, variance = select(self.precision > 0, tuple(found), (0.0, *before))
        slope, precision = (mean - before[0]) / before[1], 1 / variance - 1 / before[1]
        mean, sd = mean - self.origin, jnp.sqrt(variance)
        return Tilted(log_mass, mean, sd, self._site(mean, sd, slope, precision), slope, 0 * sd)

    def _site(self, mean: Array, sd: Array, slope: Array, precision: Array) -> Sites:
        """The site with this slope at the mean. A straight line has no location, so it is bent."""
        least = (1e-3 if sd.dtype == np.float32 else 1e-7) * slope**2 / (1 + (slope * sd) ** 2)
        lowest = -jnp.inf if self.is_log_concave else -least
        precision = jnp.where((lowest < precision) & (precision < least), least, precision)
        precision = jnp.where(self.precision > 0, precision, 0)
        return Sites(precision, mean + slope / jnp.where(precision == 0, 1, precision))

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        centre, spread = _product(cavity, _proper(cavity, site))
        return self.weigh(cavity, site, (centre + spread * upper_quantile(u)) / cavity.sd)

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        site, value = _proper(cavity, site), z * cavity.sd
        (centre, spread), log_factor = _product(cavity, site), self._log_factor(value)
        log_density = jnp.log(cavity.sd / spread) - ((value - centre) / spread) ** 2 / 2
        log_weight = log_factor + site.precision * (value - site.location) ** 2 / 2
        return Drawn(z, log_weight + log_site_integral(cavity, site), log_density, log_factor)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rough(Quadrature):
    """By five nodes of Gauss-Hermite's rule, and no slopes. It needs the digits of float64."""

    def tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        (centre, spread), nodes = _product(cavity, site), np.polynomial.hermite_e.hermegauss(5)
        x, rule = (a.reshape(-1, *[1] * centre.ndim) for a in nodes)
        values = self._log_factor(centre + spread * x)
        own_slope, own_precision = site.precision * (site.location - centre), site.precision
        ratios = values - spread * x * (own_slope - own_precision * spread * x / 2)
        top = functools.reduce(jnp.maximum, ratios)
        weights = jnp.exp(ratios - top) * rule / rule.sum()
        mass, shift, square = (functools.reduce(jnp.add, weights * x**k) for k in range(3))
        shift, variance = shift / mass, square / mass - (shift / mass) ** 2
        mean, slopes = centre + spread * shift, jnp.diff(values, axis=0) / np.diff(x, axis=0)
        ends = (slopes[::2] - slopes[1::2]).min(0) * 2 / (x[2] - x[0]) / spread**2
        # If the site is far off, an end node has all the weight. Then Newton's step serves.
        far, bend = (jnp.abs(shift) > 1.5) | (variance < 0.3), (slopes[1] - slopes[2]) / x[3]
        slope = own_slope + shift * (1 / spread - own_precision * spread)
        slope = jnp.where(far, jnp.where(shift > 0, slopes[3], slopes[0]) / spread, slope)
        precision = jnp.where(far, bend, own_precision * spread**2 + 1 / variance - 1) / spread**2
        log_mass = jnp.log(mass) + top + _log_scale(cavity, centre, spread)
        site, sd = self._site(mean, spread, slope, precision), spread * jnp.sqrt(variance.clip(0.3))
        return Tilted(log_mass, mean, sd, site, slope, jnp.nan_to_num(ends / precision).clip(0, 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mixture(Quadrature):
    """For a filter, when cavity × factor may have two modes, of which a site covers only one.

    Some draws come from the cavity itself, which ignores y, and some from the first site, which
    follows it. So a weight is bounded wherever the factor is.
    """

    def _parts(self, cavity: Cavities, site: Sites) -> list[tuple[Array, Array]]:
        sharp = self.first_site(cavity.sd)
        sites = sharp._replace(precision=0 * sharp.precision), _proper(cavity, site), sharp
        return [_product(cavity, x) for x in sites]

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        z, begin, top = jnp.zeros_like(u), 0.0, 1 - jnp.finfo(u.dtype).epsneg
        for share, (centre, spread) in zip(_SHARES, self._parts(cavity, site), strict=True):
            own = jnp.clip((u - begin) / share, 1e-9, top)
            z, begin = (
                jnp.where(u >= begin, centre + spread * upper_quantile(own), z),
                begin + share,
            )
        return self.weigh(cavity, site, z / cavity.sd)

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        value = z * cavity.sd
        each = [
            jnp.log(share * cavity.sd / spread) - ((value - centre) / spread) ** 2 / 2
            for share, (centre, spread) in zip(_SHARES, self._parts(cavity, site), strict=True)
        ]
        log_density, log_factor = functools.reduce(jnp.logaddexp, each), self._log_factor(value)
        return Drawn(z, log_factor - (z + cavity.t) ** 2 / 2 - log_density, log_density, log_factor)


def _near(value: Array, anchor: Array, slack: Array) -> Array:
    """The value, unless it is further than `slack` from the anchor."""
    slack = lax.stop_gradient(slack)
    return jnp.where(
        jnp.abs(value - anchor) <= slack, value, anchor + jnp.sign(value - anchor) * slack
    )


def _proper(cavity: Cavities, site: Sites) -> Sites:
    """The site, weakened if its negative precision would leave the product without a variance."""
    least = lax.stop_gradient(-0.9 / cavity.sd**2)
    return site._replace(precision=jnp.maximum(site.precision, least))


def _product(cavity: Cavities, site: Sites) -> tuple[Array, Array]:
    """The mean and sd of the cavity times the site."""
    (t, sd), strength = cavity, site.precision * cavity.sd**2
    return (strength * site.location - t * sd) / (1 + strength), sd * lax.rsqrt(1 + strength)


def _log_scale(cavity: Cavities, centre: Array, spread: Array) -> Array:
    """The log of the cavity's density over the product's, at the product's centre."""
    return jnp.log(spread / cavity.sd) - (centre / cavity.sd + cavity.t) ** 2 / 2
