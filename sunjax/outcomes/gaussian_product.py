"""The cavity times the site: the Gaussian that stands in for the tilted law.

Nodes of quadrature are laid on it, and proposals are drawn from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites

# A site of negative precision may cancel at most this share of the cavity's precision. The product
# then has at most ten times the cavity's variance.
_MOST_CANCELLED = 0.9


class GaussianProduct(NamedTuple):
    """N(centre, spread²), in the units of z."""

    centre: Array
    spread: Array


def proper_site(cavity: Cavities, site: Sites) -> Sites:
    """The site, weakened if its negative precision would leave the product without a variance."""
    lowest = lax.stop_gradient(-_MOST_CANCELLED / cavity.sd**2)
    return site._replace(precision=jnp.maximum(site.precision, lowest))


def cavity_times_site(cavity: Cavities, site: Sites) -> GaussianProduct:
    """The normalised product of a cavity and a proper site."""
    t, sd = cavity
    strength = site.precision * sd**2  # The site's precision over the cavity's.
    return GaussianProduct(
        centre=(strength * site.location - t * sd) / (1 + strength),
        spread=sd * lax.rsqrt(1 + strength),
    )


def log_cavity_over_product(cavity: Cavities, centre: Array, spread: Array) -> Array:
    """The log of the cavity's density over the product's, at the product's centre."""
    return jnp.log(spread / cavity.sd) - (centre / cavity.sd + cavity.t) ** 2 / 2
