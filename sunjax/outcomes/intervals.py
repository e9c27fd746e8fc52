"""The factor of a z that is known to lie in an interval, for which both answers are exact.

Take z > 0 and the cavity N(−tσ, σ²). If a standard normal cut below at t has the mean excess e and
the variance v, the matching site has the precision hazard(t) e/(vσ²) and the location σ(e + v/e).
"""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.special import LOG_SQRT_2PI
from sunjax.numerics.truncated_normal import TruncatedNormal, standard_width
from sunjax.outcomes.factors import Drawn, Factor, Tilted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Intervals(Factor):
    """l(z) is 1 if 0 < z < width. Only the closed forms and the exact sampler read the width."""

    width: Array | None = None  # HUGE for a half-line, and None if all are half-lines.

    def with_width(self, like: Array) -> "Intervals":
        """The same intervals in their general form."""
        return Intervals(jnp.full_like(like, HUGE) if self.width is None else self.width)

    def truncated(self, cavity: Cavities) -> TruncatedNormal:
        """The tilted distribution, in the cavity's standard units."""
        width = self.width
        if width is not None:
            width = jnp.where(width < HUGE, width, lax.stop_gradient(width))
        return TruncatedNormal(cavity.t, standard_width(width, cavity.sd))

    def tilted(self, cavity: Cavities, site: Sites | None = None) -> Tilted:
        law, sd = self.truncated(cavity), cavity.sd
        (mean, excess, variance), (precision, location) = law.moments(), law.matching_factor()
        site = Sites(precision / sd**2, sd * location)
        tail = jnp.zeros_like(sd) + (self.width is not None and self.width < HUGE)
        return Tilted(law.log_mass(), sd * excess, sd * jnp.sqrt(variance), site, mean / sd, tail)

    def draw(self, cavity: Cavities, site: Sites | None, u: Array) -> Drawn:
        law = self.truncated(cavity)
        z, scaled = law.draw(u)
        return Drawn(z, scaled - law.decay(), law.log_density(z, scaled), jnp.zeros_like(z))

    def weigh(self, cavity: Cavities, site: Sites | None, z: Array) -> Drawn:
        law = self.truncated(cavity)
        scaled = law.scaled_log_mass()
        return Drawn(z, scaled - law.decay(), law.log_density(z, scaled), jnp.zeros_like(z))

    def first_site(self, noise_sd: Array) -> Sites:
        return self.tilted(Cavities(jnp.zeros_like(noise_sd), noise_sd)).site

    def where(self, keep: Array) -> Self:
        return type(self)(None if self.width is None else jnp.where(keep, self.width, HUGE))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Points(Intervals):
    """Measurements: intervals so narrow that the cavity is flat across them, or else missing."""

    width: Array
    is_gaussian = True

    def first_site(self, noise_sd: Array | None = None) -> Sites:
        """The site with the interval's mean and variance."""
        width = jnp.where(self.width < HUGE, self.width, 1)
        return Sites(jnp.where(self.width < HUGE, 12 / width**2, 0), width / 2)

    def log_height(self) -> Array:
        """The log of the constant that gives that site the interval's area too."""
        return jnp.where(self.width < HUGE, math.log(6 / math.pi) / 2, 0).astype(self.width.dtype)

    def tilted(self, cavity: Cavities, site: Sites | None = None) -> Tilted:
        seen, site, (t, sd) = self.width < HUGE, self.first_site(), cavity
        width = lax.stop_gradient(2 * site.location)
        x = jnp.where(seen, t + width / 2 / sd, 0)
        log_mass = jnp.where(seen, jnp.log(width / sd) - LOG_SQRT_2PI - x * x / 2, 0)
        spread = jnp.where(seen, width / 12**0.5, sd)
        return Tilted(log_mass, (x - t) * sd, spread, site, x / sd, jnp.ones_like(sd))
