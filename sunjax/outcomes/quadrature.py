"""The factor of a `Likelihood`, for which both answers are approximate."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.numerics.special import LOG_SQRT_2PI, upper_quantile
from sunjax.outcomes import spikes
from sunjax.outcomes.factors import Drawn, Factor, Tilted
from sunjax.outcomes.hermite import hermite_moments
from sunjax.outcomes.tabulated import Tabulated
from sunjax.runtime.branching import if_rare, patched
from sunjax.runtime.compiling import partial_gradient, select

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_REACH = 6.5  # Standard deviations.
_SHARES = 0.25, 0.6, 0.15  # Of a `Mixture`. The median draw is from the site.
_MOST_MOVED = 0.5  # From the site's share to the first site's, where the factor has a spike.
_KNOTS = 41  # Of a table. One draw's weight then has a variance of about 0.01 at most.
_TOLERABLE_VARIANCE = 0.01  # So a Gaussian that does as well is kept, since it is far quicker.
_LOG_UNVISITED = math.log(1e4)  # Mass with a larger weight is seldom seen in a few thousand draws.
_TRIALS = 64  # Simulated values of y, on which a user's likelihood is tried.
_HIDDEN = 1.0  # A rise of log l between two nodes. A peak that they resolve gives under 0.3.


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
    def may_spike(self) -> bool:
        return self.likelihood._may_spike

    @property
    def needs_site(self) -> bool:
        return not self.may_spike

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

    def for_paths(self, cavity: Cavities, site: Sites) -> Factor:
        if not self.may_spike:
            return self
        masses, log_ratios = self._against_gaussian(cavity, site)
        variance = (masses * jnp.exp(jnp.minimum(log_ratios, _LOG_UNVISITED))).sum(0) - 1
        return Inverted(*self._data, self.precision, variance > _TOLERABLE_VARIANCE)

    def unvisited_mass(self, cavity: Cavities, site: Sites) -> Array:
        if not self.may_spike:
            return super().unvisited_mass(cavity, site)
        masses, log_ratios = self._against_gaussian(cavity, site)
        return masses.sum(0, where=log_ratios > _LOG_UNVISITED)

    def _against_gaussian(self, cavity: Cavities, site: Sites) -> tuple[Array, Array]:
        """At each node, the tilted mass, and the log of its density over that of cavity × site."""
        cavity, site = lax.stop_gradient((cavity, site))
        product = spikes.narrowed(self._spiky_product(cavity))
        offsets, log_weights = spikes.quadrature_rule(product)
        log_density = product.log_density(offsets)
        log_density -= jax.nn.logsumexp(log_weights + log_density, 0)
        centre, spread = _product(cavity, _proper(cavity, site))
        # In offsets, which keep their digits.
        centre = centre / cavity.sd + product.peak
        log_gaussian = norm.logpdf(offsets, centre, spread / cavity.sd)
        return jnp.exp(log_weights + log_density), log_density - log_gaussian

    def is_unresolved(self, cavity: Cavities) -> Array:
        """Simulate y from a signal in the cavity, and see if the nodes for that y show the signal.

        A likelihood is high at the signal that gave y. If it is far lower at the nodes on both
        sides, then it has a peak of which the nodes know nothing.
        """
        if not (self.may_spike and self.likelihood._is_foreign):
            return super().is_unresolved(cavity)
        order = jnp.argsort(self.precision.ravel() == 0, stable=True)  # Observed values first.
        picked = order[np.arange(_TRIALS) * (self.precision > 0).sum() // _TRIALS]
        own, (t, sd) = jax.tree.map(lambda x: x.ravel()[picked], lax.stop_gradient((self, cavity)))
        signal_key, y_key = jax.random.split(jax.random.key(0))
        mean = own.origin - t * sd
        signal = mean + sd * jax.random.normal(signal_key, sd.shape, sd.dtype)
        trial = own.likelihood._factor(own.likelihood.sample(y_key, signal).astype(sd.dtype))
        product = spikes.narrowed(trial._spiky_product(Cavities((trial.origin - mean) / sd, sd)))
        nodes = product.z(spikes.quadrature_rule(product)[0])
        z = signal - trial.origin
        after = jnp.clip((nodes < z).sum(0), 1, len(nodes) - 1)
        neighbours = jnp.take_along_axis(nodes, jnp.stack([after - 1, after]), 0)
        hidden = trial._log_factor(z) - trial._log_factor(neighbours).max(0)
        return ((hidden > _HIDDEN) & (own.precision > 0)).any()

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
        return self._around_spike(cavity) if self.may_spike else self._around_site(cavity, site)

    @property
    def _is_smooth(self) -> bool:
        """Whether a few nodes may be enough."""
        return not (self.may_spike or self.likelihood._replaces("moments"))

    def has_one_mode(self) -> Array | bool:
        return self.likelihood._is_concave_now()

    def quickly_tilted(self, cavity: Cavities, site: Sites) -> Tilted:
        if not self._is_smooth:
            return self.tilted(cavity, site)
        found, is_accurate = self._by_few_nodes(cavity, site)
        return patched(found, ~is_accurate, Quadrature._around_site, self, cavity, site)

    def mass_gradient(self, cavity: Cavities, site: Sites, wanted: Self) -> Self:
        if not (self._is_smooth and any(jax.tree.leaves(wanted))):
            return super().mass_gradient(cavity, site, wanted)

        def by_few_nodes(factor: Quadrature) -> tuple[Array, Array]:
            found, is_accurate = factor._by_few_nodes(cavity, site)
            return found.log_mass.sum(), is_accurate

        def by_many_nodes(factor: Self, cavity: Cavities, site: Sites) -> Self:
            return super().mass_gradient(cavity, site, wanted)

        gradient, is_accurate = partial_gradient(by_few_nodes, self, wanted)
        return patched(gradient, ~is_accurate, by_many_nodes, self, cavity, site)

    def _by_few_nodes(self, cavity: Cavities, site: Sites) -> tuple[Tilted, Array]:
        """`tilted` by Gauss–Hermite's rule, and where that is accurate."""
        site = _proper(cavity, site)
        centre, spread = _product(cavity, site)
        found = hermite_moments(
            lambda x: self._log_factor(centre + spread * x),
            site_slope=site.precision * (site.location - centre) * spread,
            site_curvature=site.precision * spread**2,
        )
        log_mass = found.log_mass + _log_scale(cavity, centre, spread)
        mean, sd = centre + spread * found.mean, spread * jnp.sqrt(found.variance)
        slope, precision = found.slope / spread, found.curvature / spread**2
        tail_share = _tail_share(
            found.mean, found.slope, found.curvature, found.ends, found.end_slopes
        )
        site = self._site(mean, spread, slope, precision)
        return Tilted(log_mass, mean, sd, site, slope, tail_share), found.is_accurate

    def _around_site(self, cavity: Cavities, site: Sites) -> Tilted:
        """`tilted`, for a factor that the site resembles."""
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
        slope, precision = _by_steins_identity(weights, x - shift, slopes, spread)
        rounding = _rounding(values[15])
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
        tail_share = _tail_share(mean, slope, precision, z[::16], slopes[::16])
        site = self._site(mean, spread, slope, precision)  # Far from home, sd is far too small.
        return Tilted(log_mass, mean, sd, site, slope, tail_share)

    def _spiky_product(self, cavity: Cavities) -> spikes.Product:
        """Where its product with the cavity lies. That has no derivatives."""
        fixed, cavity = lax.stop_gradient((self, cavity))
        return spikes.Product.of(fixed._log_factor, cavity, jnp.sqrt(fixed.variance))

    def _around_spike(self, cavity: Cavities) -> Tilted:
        """`tilted`, for a factor that may have a spike at z = 0 and a wide tail."""
        product = spikes.narrowed(self._spiky_product(cavity))
        offsets, log_weights = spikes.quadrature_rule(product)
        product = product._replace(cavity=cavity)  # The nodes move with it.
        z = product.z(offsets)
        values, slopes = jax.jvp(self._log_factor, (z,), (jnp.ones_like(z),))
        log_weights += values + product.log_cavity(offsets)
        log_mass = jax.nn.logsumexp(log_weights, 0) - LOG_SQRT_2PI
        weights = jax.nn.softmax(log_weights, 0)
        shift = (weights * offsets).sum(0)
        variance = (weights * (offsets - shift) ** 2).sum(0)

        # As in `_around_site`, Stein's identity supplies the digits of a weak site.
        slope, precision = _by_steins_identity(weights, offsets - shift, slopes, cavity.sd)
        slack = _rounding((weights * jnp.where(weights > 0, values, 0)).sum(0))
        slope = _near(slope, (product.base + shift) / cavity.sd, slack / cavity.sd)
        precision = _near(precision, (1 / variance - 1) / cavity.sd**2, slack / cavity.sd**2)

        mean, sd = product.z(shift), cavity.sd * jnp.sqrt(variance)
        tail_share = _tail_share(mean, slope, precision, z[::63], slopes[::63])
        return Tilted(log_mass, mean, sd, self._site(mean, sd, slope, precision), slope, tail_share)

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

    def _shares(self, cavity: Cavities, site: Sites) -> tuple[Array | float, ...]:
        if not self.may_spike:
            return _SHARES
        # A little mass in the tail makes the site far weaker than a spike that holds the rest.
        strength = jnp.maximum(site.precision, 0) * cavity.sd**2
        weakness = jnp.clip(1 - site.precision * self.variance, 0, 1)
        moved = _MOST_MOVED * weakness * strength / (1 + strength)
        return _SHARES[0], _SHARES[1] - moved, _SHARES[2] + moved

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        shares = self._shares(cavity, site)
        z, top = jnp.zeros_like(u), 1 - jnp.finfo(u.dtype).epsneg
        begin: Array | float = 0.0
        for share, (centre, spread) in zip(shares, self._parts(cavity, site), strict=True):
            own = jnp.clip((u - begin) / share, 1e-9, top)
            z, begin = (
                jnp.where(u >= begin, centre + spread * upper_quantile(own), z),
                begin + share,
            )
        return self.weigh(cavity, site, z / cavity.sd)

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        value, shares = z * cavity.sd, self._shares(cavity, site)
        each = [
            jnp.log(share * cavity.sd / spread) - ((value - centre) / spread) ** 2 / 2
            for share, (centre, spread) in zip(shares, self._parts(cavity, site), strict=True)
        ]
        log_density, log_factor = functools.reduce(jnp.logaddexp, each), self._log_factor(value)
        return Drawn(z, log_factor - (z + cavity.t) ** 2 / 2 - log_density, log_density, log_factor)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inverted(Quadrature):
    """For paths, whose weights multiply over the steps, so that each draw must be nearly exact.

    Where no Gaussian resembles the tilted law, a draw inverts a table of that law.
    """

    is_tabulated: Array

    def _table(self, cavity: Cavities) -> tuple[spikes.Product, Tabulated]:
        """The product, and a law of its offset. Like a site, the law counts as a constant."""
        product = self._spiky_product(cavity)
        knots = spikes.Axis.over(product, largest_ratio=1.0).evenly(_KNOTS)
        return product._replace(cavity=cavity), Tabulated.through(knots, product.log_density(knots))

    def _drawn_at(self, product: spikes.Product, table: Tabulated, offset: Array) -> Drawn:
        log_factor = self._log_factor(product.z(offset))
        log_density = table.log_density(offset) + LOG_SQRT_2PI
        log_weight = log_factor + product.log_cavity(offset) - log_density
        return Drawn(offset - product.peak, log_weight, log_density, log_factor)

    def _either(self, from_table: Callable[[], Drawn], gaussian: Drawn) -> Drawn:
        def mixed() -> Drawn:
            return select(self.is_tabulated, from_table(), gaussian)

        return if_rare(self.is_tabulated.any(), mixed, gaussian)

    def draw(self, cavity: Cavities, site: Sites, u: Array) -> Drawn:
        def from_table() -> Drawn:
            product, table = self._table(cavity)
            return self._drawn_at(product, table, table.quantile(1 - u))

        plain = Quadrature(*self._data, self.precision)
        return self._either(from_table, plain.draw(cavity, site, u))

    def weigh(self, cavity: Cavities, site: Sites, z: Array) -> Drawn:
        def from_table() -> Drawn:
            product, table = self._table(cavity)
            return self._drawn_at(product, table, z + product.peak)

        return self._either(from_table, super().weigh(cavity, site, z))


def _by_steins_identity(
    weights: Array, deviations: Array, slopes: Array, unit: Array
) -> tuple[Array, Array]:
    """A site's slope and precision: the regression of (log l)' on z, under the tilted law.

    The nodes' deviations from its mean are in this unit.
    """
    slopes = jnp.where(weights > 0, slopes, 0)
    slope = (weights * slopes).sum(0)
    covariance = (weights * deviations * (slopes - slope)).sum(0)
    return slope, -covariance / ((weights * deviations**2).sum(0) * unit)


def _rounding(log_factor: Array) -> Array:
    """The relative error of moments by quadrature, for a log l of this size."""
    return 1e-5 + 100 * jnp.finfo(log_factor.dtype).eps * jnp.abs(log_factor)


def _tail_share(
    mean: Array, slope: Array, precision: Array, ends: Array, end_slopes: Array
) -> Array:
    """`Tilted.tail_share`, from (log l)' at the outermost two nodes."""
    kept = ((slope - end_slopes) / (ends - mean)).min(0)
    return jnp.where((precision > 0) & (kept > 0), jnp.minimum(kept / precision, 1), 0)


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
