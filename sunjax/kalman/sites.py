"""Sites and cavities, the two Gaussian objects of expectation propagation (Minka, 2001).

A *site* stands for what y says about one coordinate z. It is the function

    exp(−precision (z − location)² / 2).

The law of z under the system times all sites but its own is its *cavity*. A sampler that draws one
z after another needs each cavity given the earlier z too, and the last two functions find those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.linalg import diagonal, identity, invert_lower, matmul, matvec
from sunjax.runtime.compiling import short_scan


class Sites(NamedTuple):
    """One site for each coordinate of z. A precision may be zero or negative."""

    precision: Array
    location: Array

    @property
    def slope(self) -> Array:
        """The coefficient of z in the exponent."""
        return self.precision * self.location


class Cavities(NamedTuple):
    """One cavity N(−t sd, sd²) for each coordinate of z.

    So t = (0 − mean) / sd is the point z = 0 in standard units, which is where a probit truncates.
    """

    t: Array
    sd: Array


def flat_sites(like: Array) -> Sites:
    """Sites that equal 1 everywhere, with the shape and dtype of `like`."""
    return Sites(precision=jnp.zeros_like(like), location=jnp.zeros_like(like))


def log_site_integral(cavities: Cavities, sites: Sites) -> Array:
    """The log of each site's mean under its cavity."""
    t, sd = cavities
    sharpness = sites.precision * sd**2  # The site's precision over the cavity's.
    log_widening = jnp.log1p(sharpness)
    site_share = sharpness / (1 + sharpness)
    distance = sites.location / sd + t  # From the cavity's mean to the site, in the cavity's sds.
    return -(log_widening + site_share * distance**2) / 2


def share_left(precision: Array, variance: Array) -> Array:
    """The fraction of a coordinate's precision that does not come from its own site.

    `precision` is the site's, and `variance` is the coordinate's with that site.
    """
    return jnp.maximum(1 - precision * variance, jnp.finfo(variance.dtype).eps)


class SequentialCavities(NamedTuple):
    """The cavity of each z_j of a step, given the earlier ones.

    A draw from it times its factor heeds the later factors through their sites. Its t is

        constant + from_mean @ mean + coupling @ (z / sd),

    where the function that returns it says which mean of z that is.
    """

    sd: Array  # (d,)
    constant: Array  # (d,)
    from_mean: Array  # (d, d)
    coupling: Array  # (d, d) Strictly lower triangular.


def steered_cavities(L: Array, sites: Sites) -> SequentialCavities:
    """Cavities in order, for z whose covariance without any site is L L'.

    They act on the mean of z without sites. No site is divided out, so any may be sharp.
    None may have a negative precision.

    Write z = mean + L e, with e standard normal. Given the e before j, let r be the mean of z less
    the sites' locations. Going back from the last z, the sites after j come to exp(−r' B r / 2).
    Under them, z_j less its location has the mean row_j @ r, and a variance that r does not change.
    """

    def take_in_site(
        B: Array, inputs: tuple[Array, Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        unit_vector, column, conditional_sd, precision = inputs
        projected = matvec(B, column)
        narrowing = jnp.maximum(1 + (column * projected).sum(), 1)  # The precision of e_j.
        row = unit_vector - conditional_sd * projected / narrowing
        variance = conditional_sd**2 / narrowing
        weight = precision / (1 + precision * variance)
        without_site = B - projected[:, None] * projected / narrowing
        with_site = without_site + weight * row[:, None] * row
        return with_site, (row, variance)

    inputs = identity(L), L.T, diagonal(L), sites.precision
    _, conditionals = short_scan(take_in_site, jnp.zeros_like(L), inputs, reverse=True)
    rows, variance = conditionals
    from_earlier_e = jnp.tril(matmul(rows, L), -1)
    from_earlier_z = matmul(from_earlier_e, invert_lower(L))
    sd = jnp.sqrt(variance)
    return SequentialCavities(
        sd=sd,
        constant=matvec(rows - identity(L), sites.location) / sd,
        from_mean=(from_earlier_z - rows) / sd[:, None],
        coupling=-from_earlier_z * sd / sd[:, None],
    )


def sequential_cavities(L: Array, precision: Array, slope: Array) -> SequentialCavities:
    """Cavities in order, for z whose mean and covariance L L' include all sites.

    Each site, with this precision and slope (d,), is divided out of its z given the earlier ones.
    """
    conditional_sd = diagonal(L)
    share = share_left(precision, conditional_sd**2)
    sd = conditional_sd / jnp.sqrt(share)
    # Row j takes z less its mean to the deviation of z_j from its mean given the earlier ones.
    to_deviations = conditional_sd[:, None] * invert_lower(L)
    scale = 1 / (share * sd)
    return SequentialCavities(
        sd=sd,
        constant=scale * conditional_sd**2 * slope,
        from_mean=-scale[:, None] * to_deviations,
        coupling=scale[:, None] * jnp.tril(to_deviations, -1) * sd,
    )
