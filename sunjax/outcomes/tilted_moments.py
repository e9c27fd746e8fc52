"""The moments of a cavity times a factor l, by quadrature. There are four rules.

    around_site     32 nodes, for any factor that the site resembles. Read this one first.
    by_few_nodes    8 or 16 nodes, for a smooth factor. It says where they were enough.
    roughly         5 nodes, where about 1% is enough.
    around_spike    64 nodes, for a factor with a narrow spike and a wide tail. It needs no site.

All but the last lay their nodes on the cavity times the site, so that a million trials are as easy
as one. Each node is then weighted by l / site, which is nearly constant if the site is good.

Each rule also describes the new site, by its precision and by the slope of its log at the tilted
mean. Those follow from the moments:

    slope = (tilted mean − cavity's mean) / cavity's variance,
    precision = 1 / tilted variance − 1 / cavity's variance.

But these differences lose the digits of a weak site. By Stein's identity, under the tilted law,

    slope = E (log l)',    precision = −Cov((log l)', z) / Var z,

which is the regression of (log l)' on z. That keeps the digits, but is blind to a jump in l. So the
regression serves as long as it is within the rounding error of the differences.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Cavities, Sites
from sunjax.numerics.special import LOG_SQRT_2PI
from sunjax.outcomes import spikes
from sunjax.outcomes.gaussian_product import (
    cavity_times_site,
    log_cavity_over_product,
    proper_site,
)
from sunjax.outcomes.hermite import hermite_moments
from sunjax.outcomes.nodes import NODES_PER_SIDE, LogFactor, normal_rule, value_and_slope

# A site is *far off* if the tilted law lies at the edge of the nodes, or between two of them. That
# shows in a mean beyond the first limit or a variance under the second, in the standard units of
# cavity × site. A rule with fewer nodes needs stricter limits.
_FAR_SHIFT = 2
_FAR_VARIANCE = 0.1
_ROUGH_FAR_SHIFT = 1.5
_ROUGH_FAR_VARIANCE = 0.3

# The most by which the heaviest node's log weight may lead the next one's. A smaller limit would
# distort good answers, and a larger one would leave a far-off answer with hardly any variance.
_LARGEST_LEAD = 5


class TiltedMoments(NamedTuple):
    """What a rule finds, in the units of z. `Quadrature` makes a site and a `Tilted` of it."""

    log_mass: Array
    mean: Array
    sd: Array
    slope: Array  # Of the new site's log, at the mean.
    precision: Array  # Of the new site.
    # About the tilted sd. If the site was far off, `sd` is far too small, but this is not.
    scale: Array
    tail_share: Array  # As in `Tilted`.


def around_site(log_factor: LogFactor, cavity: Cavities, site: Sites) -> TiltedMoments:
    """The tilted moments of a factor that the site resembles. It may have a kink at z = 0."""
    site = proper_site(cavity, site)
    centre, spread = cavity_times_site(cavity, site)
    x, log_weights = normal_rule(split=lax.stop_gradient(-centre / spread))
    z = centre + spread * x
    log_values, slopes = value_and_slope(log_factor, z)
    site_slope = _slope_at(centre, site)
    log_weights += log_values - _log_site(site_slope, site.precision, spread, x)

    log_mass = jax.nn.logsumexp(log_weights, 0) + log_cavity_over_product(cavity, centre, spread)
    weights = _tempered(log_weights)
    shift, variance = _mean_and_variance(weights, x)

    slope, precision = _by_steins_identity(weights, x - shift, slopes, unit=spread)
    rounding = _rounding(log_values[NODES_PER_SIDE - 1])  # The node next to the split.
    # If the site is far off, the moments say little, and the regression alone serves.
    is_far_off = (jnp.abs(shift) > _FAR_SHIFT) | (variance < _FAR_VARIANCE)
    slack = lax.stop_gradient(jnp.where(is_far_off, jnp.inf, rounding))
    slope_by_moments = _slope_after_shift(site_slope, site.precision, spread, shift)
    slope = _kept_near(slope, slope_by_moments, slack / spread)
    precision_by_moments = site.precision + (1 / variance - 1) / spread**2
    precision = _kept_near(precision, precision_by_moments, slack / spread**2)

    mean = centre + spread * shift
    sd = spread * jnp.sqrt(variance)
    outermost = slice(None, None, NODES_PER_SIDE)  # The first node of each side.
    return TiltedMoments(
        log_mass=log_mass,
        mean=mean,
        sd=sd,
        slope=slope,
        precision=precision,
        scale=spread,
        tail_share=_tail_share(mean, slope, precision, z[outermost], slopes[outermost]),
    )


def by_few_nodes(
    log_factor: LogFactor, cavity: Cavities, site: Sites
) -> tuple[TiltedMoments, Array]:
    """The tilted moments by the rule of `hermite.py`, and whether each is accurate."""
    site = proper_site(cavity, site)
    centre, spread = cavity_times_site(cavity, site)
    standard = hermite_moments(
        lambda x: log_factor(centre + spread * x),
        site_slope=_slope_at(centre, site) * spread,
        site_curvature=site.precision * spread**2,
    )
    moments = TiltedMoments(
        log_mass=standard.log_mass + log_cavity_over_product(cavity, centre, spread),
        mean=centre + spread * standard.mean,
        sd=spread * jnp.sqrt(standard.variance),
        slope=standard.slope / spread,
        precision=standard.curvature / spread**2,
        scale=spread,
        tail_share=_tail_share(
            standard.mean, standard.slope, standard.curvature, standard.ends, standard.end_slopes
        ),
    )
    return moments, standard.is_accurate


def roughly(log_factor: LogFactor, cavity: Cavities, site: Sites) -> TiltedMoments:
    """The tilted moments of a log-concave factor, by five nodes of Gauss–Hermite's rule.

    It takes differences of log l in place of derivatives, so it needs the digits of float64.
    """
    centre, spread = cavity_times_site(cavity, site)
    nodes, node_weights = np.polynomial.hermite_e.hermegauss(5)
    column = (-1,) + (1,) * centre.ndim
    x = nodes.reshape(column)
    rule = node_weights.reshape(column)
    # With all nodes in one array, the gradient in l's parameters is a sum over an axis, which XLA
    # does not vectorise. Node by node, a negative binomial's whole sweep takes a third less.
    at_one_node = jax.jit(log_factor, inline=True)
    log_values = jnp.stack([at_one_node(centre + spread * node) for node in nodes])
    site_slope = _slope_at(centre, site)
    log_ratios = log_values - _log_site(site_slope, site.precision, spread, x)

    # Written out, the reductions over the nodes fuse into one kernel.
    log_level = functools.reduce(jnp.maximum, log_ratios)
    weights = jnp.exp(log_ratios - log_level) * rule / rule.sum()
    mass = functools.reduce(jnp.add, weights * x**0)
    first_moment = functools.reduce(jnp.add, weights * x)
    second_moment = functools.reduce(jnp.add, weights * x**2)
    shift = first_moment / mass
    variance = second_moment / mass - (first_moment / mass) ** 2
    mean = centre + spread * shift

    # The slopes of log l along the four chords between the nodes. A fall from one chord to the
    # next gives the curvature at the node between them.
    chords = jnp.diff(log_values, axis=0) / np.diff(x, axis=0)
    outer_falls = chords[::2] - chords[1::2]
    tail_precision = outer_falls.min(0) * 2 / (x[2] - x[0]) / spread**2

    # If the site is far off, an end node has all the weight. Then Newton's step serves, with the
    # slope of the chord at that end and the curvature in the middle.
    is_far_off = (jnp.abs(shift) > _ROUGH_FAR_SHIFT) | (variance < _ROUGH_FAR_VARIANCE)
    middle_curvature = (chords[1] - chords[2]) / x[3]
    slope_by_moments = _slope_after_shift(site_slope, site.precision, spread, shift)
    end_slope = jnp.where(shift > 0, chords[3], chords[0]) / spread
    slope = jnp.where(is_far_off, end_slope, slope_by_moments)
    curvature_by_moments = site.precision * spread**2 + 1 / variance - 1
    precision = jnp.where(is_far_off, middle_curvature, curvature_by_moments) / spread**2

    return TiltedMoments(
        log_mass=jnp.log(mass) + log_level + log_cavity_over_product(cavity, centre, spread),
        mean=mean,
        sd=spread * jnp.sqrt(variance.clip(min=_ROUGH_FAR_VARIANCE)),
        slope=slope,
        precision=precision,
        scale=spread,
        tail_share=jnp.nan_to_num(tail_precision / precision).clip(0, 1),
    )


def around_spike(log_factor: LogFactor, cavity: Cavities, located: spikes.Product) -> TiltedMoments:
    """The tilted moments of a factor that may have a spike at z = 0 and a wide tail.

    `located` is the product of the same cavity and factor without their derivatives. It only places
    the nodes.
    """
    product = spikes.narrowed(located)
    offsets, log_weights = spikes.quadrature_rule(product)
    product = product._replace(cavity=cavity)  # For derivatives, the nodes move with the cavity.
    z = product.z(offsets)
    log_values, slopes = value_and_slope(log_factor, z)
    log_weights += log_values + product.log_cavity(offsets)

    log_mass = jax.nn.logsumexp(log_weights, 0) - LOG_SQRT_2PI
    weights = jax.nn.softmax(log_weights, 0)
    shift, variance = _mean_and_variance(weights, offsets)

    slope, precision = _by_steins_identity(weights, offsets - shift, slopes, unit=cavity.sd)
    mean_log_value = (weights * jnp.where(weights > 0, log_values, 0)).sum(0)
    slack = _rounding(mean_log_value)
    slope_by_moments = (product.base + shift) / cavity.sd
    slope = _kept_near(slope, slope_by_moments, slack / cavity.sd)
    precision_by_moments = (1 / variance - 1) / cavity.sd**2
    precision = _kept_near(precision, precision_by_moments, slack / cavity.sd**2)

    mean = product.z(shift)
    sd = cavity.sd * jnp.sqrt(variance)
    outermost = slice(None, None, len(z) - 1)  # The first node and the last.
    return TiltedMoments(
        log_mass=log_mass,
        mean=mean,
        sd=sd,
        slope=slope,
        precision=precision,
        scale=sd,
        tail_share=_tail_share(mean, slope, precision, z[outermost], slopes[outermost]),
    )


def _slope_at(z: Array, site: Sites) -> Array:
    """The derivative of the site's log at z."""
    return site.precision * (site.location - z)


def _log_site(site_slope: Array, site_precision: Array, spread: Array, x: Numbers) -> Array:
    """The site's log at centre + spread · x, less that at the centre, where it has this slope."""
    return spread * x * (site_slope - site_precision * spread * x / 2)


def _slope_after_shift(
    site_slope: Array, site_precision: Array, spread: Array, shift: Array
) -> Array:
    """The new site's slope, if the tilted mean lies `shift` spreads beyond the centre."""
    return site_slope + shift * (1 / spread - site_precision * spread)


def _tempered(log_weights: Array) -> Array:
    """The nodes' normalised weights, flattened where one node would have them all.

    That happens at an end node if the site is far off. Its neighbour must keep some weight, or
    there would be no variance and no regression.
    """
    is_lighter = log_weights < log_weights.max(0)
    second_heaviest = jnp.where(is_lighter, log_weights, -jnp.inf).max(0)
    lead = log_weights.max(0) - second_heaviest
    temperature = jnp.clip(lead / _LARGEST_LEAD, 1, 1e30)  # Finite, even if the lead is not.
    return jax.nn.softmax(log_weights / temperature, 0)


def _mean_and_variance(weights: Array, x: Array) -> tuple[Array, Array]:
    """The mean and variance of the nodes x, whose weights sum to one."""
    mean = (weights * x).sum(0)
    variance = (weights * (x - mean) ** 2).sum(0)
    return mean, variance


def _by_steins_identity(
    weights: Array, deviations: Array, slopes: Array, unit: Array
) -> tuple[Array, Array]:
    """A site's slope and precision: the regression of (log l)' on z, under the tilted law.

    `slopes` holds (log l)' at the nodes. They lie `deviations · unit` from the tilted mean.
    """
    slopes = jnp.where(weights > 0, slopes, 0)  # Where l is zero, its log may have no slope.
    slope = (weights * slopes).sum(0)
    covariance = (weights * deviations * (slopes - slope)).sum(0)
    precision = -covariance / ((weights * deviations**2).sum(0) * unit)
    return slope, precision


def _rounding(log_value: Array) -> Array:
    """The relative error of moments by quadrature, where log l has about this value.

    The first term allows for the rule itself. The second is a margin of 100 on the last digit of
    log l, which becomes a relative error in a weight.
    """
    return 1e-5 + 100 * jnp.finfo(log_value.dtype).eps * jnp.abs(log_value)


def _kept_near(value: Array, anchor: Array, slack: Array) -> Array:
    """The value, or else the nearest point that is within `slack` of the anchor."""
    slack = lax.stop_gradient(slack)
    is_near = jnp.abs(value - anchor) <= slack
    nearest = anchor + jnp.sign(value - anchor) * slack
    return jnp.where(is_near, value, nearest)


def _tail_share(
    mean: Array, slope: Array, precision: Array, ends: Array, end_slopes: Array
) -> Array:
    """`Tilted.tail_share`, from (log l)' at the two outermost nodes (2, …)."""
    mean_curvatures = (slope - end_slopes) / (ends - mean)  # Between the mean and each end.
    tail_precision = mean_curvatures.min(0)
    is_concave = (precision > 0) & (tail_precision > 0)
    return jnp.where(is_concave, jnp.minimum(tail_precision / precision, 1), 0)
