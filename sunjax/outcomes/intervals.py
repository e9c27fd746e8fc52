"""The factor of a z that is known to lie in an interval, for which both answers are exact.

The tilted law is then a truncated normal. Take z > 0 and the cavity N(−tσ, σ²). If a standard
normal cut below at t has the mean excess e and the variance v, then

    the tilted law has the mass Φ̄(t), the mean σe and the variance σ²v,
    and the matching site has the precision hazard(t) e / (vσ²) and the location σ(e + v/e).

`numerics/truncated_normal.py` computes these, and their like for two ends, without cancelling.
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
    """l(z) is 1 if 0 < z < width, and otherwise 0. No method needs a site.

    Outside this folder, only the closed forms and exact draws read the width.
    """

    width: Array | None = None  # HUGE for a half-line, and None if all are half-lines.

    def widths(self, like: Array) -> Array:
        """The width as an array. If all are half-lines, it has the shape and type of `like`."""
        return jnp.full_like(like, HUGE) if self.width is None else self.width

    def with_width(self, like: Array) -> "Intervals":
        """The same intervals in their general form, whose width is an array."""
        return Intervals(self.widths(like))

    def _is_bounded(self) -> Array | bool:
        """Whether each interval has an upper end."""
        return False if self.width is None else self.width < HUGE

    def truncated(self, cavity: Cavities) -> TruncatedNormal:
        """The tilted distribution, in the cavity's standard units."""
        width = self.width
        if width is not None:
            # HUGE only stands for infinity, so it has no derivative.
            width = jnp.where(self._is_bounded(), width, lax.stop_gradient(width))
        return TruncatedNormal(cavity.t, standard_width(width, cavity.sd))

    def tilted(self, cavity: Cavities, site: Sites | None = None) -> Tilted:
        law = self.truncated(cavity)
        sd = cavity.sd
        mean, excess, variance = law.moments()
        precision, location = law.matching_factor()
        matching_site = Sites(precision=precision / sd**2, location=sd * location)
        # A half-line is flat on one side, whereas two ends fall faster than any site.
        tail_share = jnp.zeros_like(sd) + self._is_bounded()
        return Tilted(
            log_mass=law.log_mass(),
            mean=sd * excess,
            sd=sd * jnp.sqrt(variance),
            site=matching_site,
            slope=mean / sd,
            tail_share=tail_share,
        )

    def draw(self, cavity: Cavities, site: Sites | None, u: Array) -> Drawn:
        law = self.truncated(cavity)
        z, scaled_log_mass = law.draw(u)
        return _exact_draw(law, z, scaled_log_mass)

    def weigh(self, cavity: Cavities, site: Sites | None, z: Array) -> Drawn:
        law = self.truncated(cavity)
        return _exact_draw(law, z, law.scaled_log_mass())

    def first_site(self, noise_sd: Array) -> Sites:
        """The matching site for a cavity that is the noise alone, centred on z = 0."""
        cavity = Cavities(t=jnp.zeros_like(noise_sd), sd=noise_sd)
        return self.tilted(cavity).site

    def where(self, keep: Array) -> Self:
        if self.width is None:
            return self
        return type(self)(jnp.where(keep, self.width, HUGE))


def _exact_draw(law: TruncatedNormal, z: Array, scaled_log_mass: Array) -> Drawn:
    """The record of a draw from the tilted law itself, whose weight is that law's mass."""
    return Drawn(
        z=z,
        log_weight=scaled_log_mass - law.decay(),
        log_density=law.log_density(z, scaled_log_mass),
        log_factor=jnp.zeros_like(z),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Points(Intervals):
    """Measurements: intervals so narrow that the cavity is flat across them.

    The tilted law is then uniform, with the mean width / 2 and the variance width² / 12, whatever
    the cavity. A missing measurement has the width HUGE.
    """

    width: Array
    is_gaussian = True

    def first_site(self, noise_sd: Array | None = None) -> Sites:
        """The site with the interval's mean and variance. It is flat where y is missing."""
        width = jnp.where(self._is_bounded(), self.width, 1)
        precision = jnp.where(self._is_bounded(), 12 / width**2, 0)
        return Sites(precision=precision, location=width / 2)

    def log_height(self) -> Array:
        """The log of the constant that gives the first site the interval's area too."""
        log_height = math.log(6 / math.pi) / 2  # The site's own area is width · √(2π / 12).
        return jnp.where(self._is_bounded(), log_height, 0).astype(self.width.dtype)

    def tilted(self, cavity: Cavities, site: Sites | None = None) -> Tilted:
        is_seen = self._is_bounded()
        matching_site = self.first_site()
        t, sd = cavity
        width = lax.stop_gradient(2 * matching_site.location)  # It is 1 where y is missing.
        midpoint = jnp.where(is_seen, t + width / 2 / sd, 0)  # In the cavity's standard units.
        log_width_times_density = jnp.log(width / sd) - LOG_SQRT_2PI - midpoint * midpoint / 2
        log_mass = jnp.where(is_seen, log_width_times_density, 0)
        tilted_sd = jnp.where(is_seen, width / 12**0.5, sd)
        return Tilted(
            log_mass=log_mass,
            mean=(midpoint - t) * sd,
            sd=tilted_sd,
            site=matching_site,
            slope=midpoint / sd,
            tail_share=jnp.ones_like(sd),
        )
