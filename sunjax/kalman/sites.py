"""Sites: Gaussian stand-ins exp(−precision (z − location)²/2) for the constraint on a z.

The law of z without its own site is its cavity. A cavity N(−t sd, sd²) is described by its
standard deviation and by t, the lower bound 0 in standard units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.cuts import Cut, standard_width
from sunjax.numerics.linalg import diagonal, identity, invert_lower, matmul, matvec
from sunjax.runtime.compiling import select

_NARROW = 0.1  # Standard deviations.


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
    width: Array | None = None  # Of the constraint, in the units of z.

    @property
    def cut(self) -> Cut:
        """The constraint in standard units."""
        return Cut(self.t, standard_width(self.width, self.sd))

    def cut_moments(self) -> tuple[Array, Array]:
        """The mean and standard deviation given the constraint."""
        moments = self.cut.moments()
        return self.sd * moments.excess, self.sd * jnp.sqrt(moments.variance)


def flat_sites(like: Array) -> Sites:
    """Sites that equal 1 everywhere."""
    return Sites(jnp.zeros_like(like), jnp.zeros_like(like))


def matching_sites(cavities: Cavities) -> Sites:
    """The sites that give each cavity the same mean and variance as the constraint does."""
    precision, location = cavities.cut.matching_factor()
    return Sites(precision / cavities.sd**2, cavities.sd * location)


def log_site_integral(cavities: Cavities, sites: Sites) -> Array:
    """The log of each site's mean under its cavity."""
    t, sd, _ = cavities
    spread = sites.precision * sd**2
    return -(jnp.log1p(spread) + spread / (1 + spread) * (sites.location / sd + t) ** 2) / 2


def log_correction(cavities: Cavities, sites: Sites) -> Array:
    """What the constraint gives each cavity, over what its site gives, as a log."""
    return cavities.cut.log_mass() - log_site_integral(cavities, sites)


def _share_left(precision: Array, variance: Array) -> Array:
    """The fraction of a coordinate's precision that does not come from its own site."""
    return jnp.maximum(1 - precision * variance, jnp.finfo(variance.dtype).eps)


class _StepFit(NamedTuple):
    """The law of a step's z times its sites."""

    mean: Array
    cov: Array
    sites: Sites
    cavities: Cavities


def fit_sites(mean: Array, cov: Array, width: Array | None, sweeps: int) -> tuple[Sites, Cavities]:
    """Expectation propagation for one step's z ~ N(mean, cov), a coordinate at a time.

    One sweep is exact if the coordinates are independent.
    """
    sd = jnp.sqrt(diagonal(cov))
    prior = Cavities(-mean / sd, sd, width)
    if len(mean) == 1:
        return matching_sites(prior), prior

    def visit(fit: _StepFit, here: Array) -> tuple[_StepFit, None]:
        mean, cov, sites, cavities = fit
        column = jnp.where(here, cov, 0).sum(1)
        own_mean, variance, site, old = jax.tree.map(
            lambda x: jnp.where(here, x, 0).sum(), (mean, column, sites, cavities)
        )
        share = _share_left(site.precision, variance)
        sd = jnp.sqrt(variance / share)
        cavity = Cavities((variance * site.slope - own_mean) / share / sd, sd, old.width)
        new_mean, new_sd = cavity.cut_moments()
        gain = column / variance
        new = _StepFit(
            mean + gain * (new_mean - own_mean),
            cov + gain[:, None] * gain * (new_sd**2 - variance),
            *select(here, (matching_sites(cavity), cavity), (sites, cavities)),
        )
        # A narrow interval's site cannot be divided out again, and would not change if it were.
        settled = False if old.width is None else old.width < _NARROW * old.sd
        return select(settled & (site.precision > 0), fit, new), None

    visits = jnp.tile(jnp.eye(len(mean), dtype=bool), (sweeps, 1))
    end = lax.scan(visit, _StepFit(mean, cov, flat_sites(mean), prior), visits)[0]
    return end.sites, end.cavities


class SequentialCavities(NamedTuple):
    """The cavity of each z_j given the earlier ones.

    Drawing z_j from it, cut to its interval, obeys its own constraint exactly and heeds the later
    ones through their sites. Its bound is t = constant + from_mean @ mean + coupling @ (z / sd),
    where `coupling` is strictly lower triangular.
    """

    sd: Array  # (d,)
    constant: Array  # (d,)
    from_mean: Array  # (d, d)
    coupling: Array  # (d, d)


def steered_cavities(L: Array, sites: Sites) -> SequentialCavities:
    """Cavities in order, for z whose covariance without any site is L L'.

    Here `mean` is that of z without sites. No site is divided out, so any may be sharp.
    """

    def take_in(later: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
        # The later sites give exp(−r' later r / 2), where r is the mean of z less their locations.
        here, column, own_sd, precision = inputs
        pull = matvec(later, column)
        narrowing = jnp.maximum(1 + (column * pull).sum(), 1)
        row, variance = here - own_sd * pull / narrowing, own_sd**2 / narrowing
        weight = precision / (1 + precision * variance)
        earlier = later - pull[:, None] * pull / narrowing + weight * row[:, None] * row
        return earlier, (row, variance)

    inputs = identity(L), L.T, diagonal(L), sites.precision
    rows, variance = lax.scan(take_in, jnp.zeros_like(L), inputs, reverse=True)[1]
    from_z, sd = matmul(jnp.tril(matmul(rows, L), -1), invert_lower(L)), jnp.sqrt(variance)
    constant = matvec(rows - identity(L), sites.location) / sd
    return SequentialCavities(
        sd, constant, (from_z - rows) / sd[:, None], -from_z * sd / sd[:, None]
    )


def sequential_cavities(L: Array, precision: Array, slope: Array) -> SequentialCavities:
    """Cavities in order, for z whose mean and covariance L L' include all sites."""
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
