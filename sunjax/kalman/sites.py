"""Sites: Gaussian stand-ins exp(−precision (z − location)²/2) for the constraint z > 0.

The law of z without its own site is its cavity. A cavity N(−t sd, sd²) is described by its
standard deviation and by t, the bound 0 in standard units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.linalg import diagonal, identity, invert, invert_lower, matmul, matvec
from sunjax.numerics.tails import log_tail, tail_moments


class Sites(NamedTuple):
    """One site for each coordinate of z."""

    precision: Array
    location: Array

    @property
    def slope(self) -> Array:
        """The coefficient of z in the exponent."""
        return self.precision * self.location


class Cavities(NamedTuple):
    """One cavity for each coordinate of z."""

    t: Array
    sd: Array

    def cut_moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation given z > 0."""
        moments = tail_moments(self.t)
        return self.sd * moments.excess, self.sd * jnp.sqrt(moments.variance)


def flat_sites(like: Array) -> Sites:
    """Sites that equal 1 everywhere."""
    return Sites(jnp.zeros_like(like), jnp.zeros_like(like))


def matching_sites(cavities: Cavities) -> Sites:
    """The sites that give each cavity the same mean and variance as the constraint does."""
    t, sd = cavities
    hazard, excess, variance = tail_moments(t)
    return Sites(hazard * excess / variance / sd**2, sd * (excess + variance / excess))


def log_site_integral(cavities: Cavities, sites: Sites) -> Array:
    """The log of each site's mean under its cavity."""
    t, sd = cavities
    spread = sites.precision * sd**2
    return -(jnp.log1p(spread) + spread / (1 + spread) * (sites.location / sd + t) ** 2) / 2


def log_correction(cavities: Cavities, sites: Sites) -> Array:
    """What the constraint gives each cavity, over what its site gives, as a log."""
    return log_tail(cavities.t) - log_site_integral(cavities, sites)


def _share_left(precision: Array, variance: Array) -> Array:
    """The fraction of a coordinate's precision that does not come from its own site."""
    return jnp.maximum(1 - precision * variance, jnp.finfo(variance.dtype).eps)


def remove_sites(mean: Array, variance: Array, precision: Array, slope: Array) -> Cavities:
    """The cavities of z, from its moments with all sites included and its own sites."""
    share = _share_left(precision, variance)
    sd = jnp.sqrt(variance / share)
    return Cavities((variance * slope - mean) / share / sd, sd)


def refine_sites(mean: Array, cov: Array, sites: Sites, sweeps: int = 1) -> tuple[Sites, Cavities]:
    """Expectation propagation for z ~ N(mean, cov) given z > 0, one coordinate at a time.

    One sweep is exact if the coordinates are independent.
    """
    if len(mean) == 1:
        sd = jnp.sqrt(cov[0])
        cavities = Cavities(-mean / sd, sd)
        return matching_sites(cavities), cavities

    def visit(carry: tuple, here: Array) -> tuple[tuple, None]:
        mean, cov, sites, cavities = carry
        column = jnp.where(here, cov, 0).sum(1)
        own_mean, own_variance, precision, slope = (
            jnp.where(here, x, 0).sum() for x in (mean, column, sites.precision, sites.slope)
        )
        cavity = remove_sites(own_mean, own_variance, precision, slope)
        new_mean, new_sd = cavity.cut_moments()
        gain = column / own_variance
        mean += gain * (new_mean - own_mean)
        cov += gain[:, None] * gain * (new_sd**2 - own_variance)
        new = (*matching_sites(cavity), *cavity)
        merged = [jnp.where(here, a, b) for a, b in zip(new, (*sites, *cavities), strict=True)]
        return (mean, cov, Sites(*merged[:2]), Cavities(*merged[2:])), None

    shrink, _ = invert(identity(cov) + cov * sites.precision)
    start = matvec(shrink, mean + matvec(cov, sites.slope)), matmul(shrink, cov)
    visits = jnp.tile(jnp.eye(len(mean), dtype=bool), (sweeps, 1))
    return lax.scan(visit, (*start, sites, Cavities(mean, mean)), visits)[0][2:]


class SequentialCavities(NamedTuple):
    """The cavity of each z_j given the earlier ones.

    Its bound is t = constant + from_mean @ mean + coupling @ (z / sd), where `mean` is the mean of
    z with all sites included. `coupling` is strictly lower triangular.
    """

    sd: Array  # (d,)
    constant: Array  # (d,)
    from_mean: Array  # (d, d)
    coupling: Array  # (d, d)


def sequential_cavities(L: Array, precision: Array, slope: Array) -> SequentialCavities:
    """Cavities in order, for z whose covariance with all sites included is L L'.

    Drawing z_j from its cavity, cut at 0, obeys its own constraint exactly and heeds the later
    ones through their sites.
    """
    own_sd = diagonal(L)
    share = _share_left(precision, own_sd**2)
    sd = own_sd / jnp.sqrt(share)
    whiten = own_sd[:, None] * invert_lower(L)  # Row j takes z_j's deviation given earlier ones.
    scale = 1 / (share * sd)
    return SequentialCavities(
        sd=sd,
        constant=scale * own_sd**2 * slope,
        from_mean=-scale[:, None] * whiten,
        coupling=scale[:, None] * jnp.tril(whiten, -1) * sd,
    )
