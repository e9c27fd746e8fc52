"""Sites: Gaussian functions exp(−precision (z − location)²/2) that stand for what y says about z.

The law of z without its own site is its cavity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.linalg import diagonal, identity, invert_lower, matmul, matvec
from sunjax.runtime.compiling import short_scan


class Sites(NamedTuple):
    """One site for each coordinate of z."""

    precision: Array
    location: Array

    @property
    def slope(self) -> Array:
        """The coefficient of z in the exponent."""
        return self.precision * self.location


class Cavities(NamedTuple):
    """One cavity N(−t sd, sd²) for each coordinate of z. So t is zero, in standard units."""

    t: Array
    sd: Array


def flat_sites(like: Array) -> Sites:
    """Sites that equal 1 everywhere."""
    return Sites(jnp.zeros_like(like), jnp.zeros_like(like))


def log_site_integral(cavities: Cavities, sites: Sites) -> Array:
    """The log of each site's mean under its cavity."""
    t, sd = cavities
    spread = sites.precision * sd**2
    return -(jnp.log1p(spread) + spread / (1 + spread) * (sites.location / sd + t) ** 2) / 2


def share_left(precision: Array, variance: Array) -> Array:
    """The fraction of a coordinate's precision that does not come from its own site."""
    return jnp.maximum(1 - precision * variance, jnp.finfo(variance.dtype).eps)


class SequentialCavities(NamedTuple):
    """The cavity of each z_j given the earlier ones.

    A draw from it times its factor heeds the later factors through their sites. It has
    t = constant + from_mean @ mean + coupling @ (z / sd), where `coupling` is strictly lower
    triangular.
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
        projected = matvec(later, column)
        narrowing = jnp.maximum(1 + (column * projected).sum(), 1)
        row, variance = here - own_sd * projected / narrowing, own_sd**2 / narrowing
        weight = precision / (1 + precision * variance)
        earlier = later - projected[:, None] * projected / narrowing + weight * row[:, None] * row
        return earlier, (row, variance)

    inputs = identity(L), L.T, diagonal(L), sites.precision
    rows, variance = short_scan(take_in, jnp.zeros_like(L), inputs, reverse=True)[1]
    from_z, sd = matmul(jnp.tril(matmul(rows, L), -1), invert_lower(L)), jnp.sqrt(variance)
    constant = matvec(rows - identity(L), sites.location) / sd
    return SequentialCavities(
        sd, constant, (from_z - rows) / sd[:, None], -from_z * sd / sd[:, None]
    )


def sequential_cavities(L: Array, precision: Array, slope: Array) -> SequentialCavities:
    """Cavities in order, for z whose mean and covariance L L' include all sites."""
    own_sd = diagonal(L)
    share = share_left(precision, own_sd**2)
    sd = own_sd / jnp.sqrt(share)
    whiten = own_sd[:, None] * invert_lower(L)  # Row j takes z_j's deviation given earlier ones.
    scale = 1 / (share * sd)
    return SequentialCavities(
        sd=sd,
        constant=scale * own_sd**2 * slope,
        from_mean=-scale[:, None] * whiten,
        coupling=scale[:, None] * jnp.tril(whiten, -1) * sd,
    )
