"""The standard normal truncated to (t, t + width): its mass, its moments and a draw.

A width of None means that no interval has an upper end, and then none of the two-sided code is
compiled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.intervals import (
    Interval,
    draw_within,
    in_units,
    interval_moments,
    orient,
    shares,
)
from sunjax.numerics.special import log
from sunjax.numerics.tails import (
    Moments,
    draw_excess,
    scaled_log_tail,
    scaled_tail,
    tail_decay,
    tail_moments,
    weight_gap,
)
from sunjax.runtime.compiling import select


class TruncatedNormal(NamedTuple):
    """A value x is described by its excess x − t. A *scaled* log mass leaves out `decay`."""

    t: Array
    width: Array | None = None

    def _oriented(self, width: Array) -> Interval:
        return orient(self.t, self.t + width, width)

    def _from_near_end(self, interval: Interval, width: Array, excess: Array) -> Array:
        trimmed = interval.near - jnp.where(interval.sign > 0, self.t, -(self.t + width))
        return jnp.where(interval.sign > 0, trimmed + excess, width - trimmed - excess)

    def decay(self) -> Array:
        """Half the squared distance from 0 to the interval."""
        return tail_decay(self.t if self.width is None else self._oriented(self.width).near)

    def scaled_log_mass(self) -> Array:
        """`log_mass` + `decay`, which keeps its digits far out."""
        if self.width is None:
            return scaled_log_tail(self.t)
        interval = self._oriented(self.width)
        return log(scaled_tail(interval.near) * shares(interval)[0])

    def log_mass(self) -> Array:
        """log P(t < x < t + width)."""
        return self.scaled_log_mass() - self.decay()

    def moments(self) -> Moments:
        """The mean, its excess and the variance."""
        if self.width is None:
            return tail_moments(self.t)
        interval = self._oriented(self.width)
        mean, excess, variance = interval_moments(interval)
        excess = self._from_near_end(interval, self.width, excess)
        return Moments(interval.sign * mean, excess, variance)

    def matching_factor(self) -> tuple[Array, Array]:
        """The precision, and the centre's excess, of the Gaussian factor with the same effect.

        They are (1 − v) / v and excess + v mean / (1 − v). Here 1 − v is a sum over the two ends,
        each density times its distance from the mean, so it cannot cancel.
        """
        mean, excess, variance = self.moments()
        if self.width is None:
            return mean * excess / variance, excess + variance / excess
        sign, near, width = interval = self._oriented(self.width)
        inner, fall = interval_moments(interval)[1], width * (near + width / 2)
        distances = inner + jnp.exp(-fall) * (width - inner)
        density = tail_moments(near).mean / shares(interval)[0]
        offset = -sign * variance * jnp.expm1(-fall) / distances
        return density * distances / variance, excess + offset

    def draw(self, u: Array) -> tuple[Array, Array]:
        """The excess of the draw that leaves the share u above it, and `scaled_log_mass`."""
        if self.width is None:
            return draw_excess(self.t, u)
        interval = self._oriented(self.width)
        excess, scaled = draw_within(interval, u)
        return self._from_near_end(interval, self.width, excess), scaled

    def log_density(self, excess: Array, scaled_log_mass: Array) -> Array:
        """The log of √2π times the density at this excess, without the t² that cancels."""
        t = self.t
        if self.width is not None:
            below = t + self.width < 0
            t = jnp.where(below, -(t + self.width), t)
            excess = jnp.where(below, self.width - excess, excess)
        return -scaled_log_mass - jnp.where(t > 0, excess * (t + excess / 2), (t + excess) ** 2 / 2)

    def gap(self, moments: Moments, shift: Array, scaled_change: Array) -> Array:
        """`weight_gap`, when this law with these moments has moved by `shift`."""
        if self.width is None:
            return weight_gap(shift, scaled_change, self.t, moments.mean, moments.excess)
        mirrored = 2 * self.t + self.width < 0
        near, shift, mean, excess = select(
            mirrored,
            (-(self.t + self.width), -shift, -moments.mean, self.width - moments.excess),
            (self.t, shift, moments.mean, moments.excess),
        )
        crossed = tail_decay(-(near + shift + self.width))
        return weight_gap(shift, scaled_change, near, mean, excess) - crossed


def standard_width(width: Array | None, sd: Array) -> Array | None:
    """A width in units of sd."""
    return None if width is None else in_units(width, sd)
