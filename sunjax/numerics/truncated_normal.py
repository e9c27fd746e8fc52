"""The standard normal truncated to (t, t + width): its mass, its moments and a draw.

An interval with no upper end is handed to tails.py, and one with two ends to intervals.py. A width
of None means that no interval has an upper end, and then none of the two-sided code is compiled.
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
    """A standard normal x, given that t < x < t + width.

    Two devices keep the digits of an interval that is far out. A value x is described by its
    *excess* x − t, and a *scaled* log mass has `decay` added to it.
    """

    t: Array
    width: Array | None = None

    def _oriented(self, width: Array) -> Interval:
        """The interval as intervals.py takes it, where `width` is this law's, and not None."""
        return orient(self.t, self.t + width, width)

    def _excess_over_t(self, interval: Interval, width: Array, from_near_end: Array) -> Array:
        """The excess of a point that lies this far from the oriented interval's near end."""
        untrimmed_near = jnp.where(interval.sign > 0, self.t, -(self.t + width))
        trimmed = interval.near - untrimmed_near
        return jnp.where(
            interval.sign > 0, trimmed + from_near_end, width - trimmed - from_near_end
        )

    def decay(self) -> Array:
        """Half the squared distance from 0 to the interval."""
        if self.width is None:
            return tail_decay(self.t)
        return tail_decay(self._oriented(self.width).near)

    def scaled_log_mass(self) -> Array:
        """`log_mass` + `decay`, which keeps its digits far out."""
        if self.width is None:
            return scaled_log_tail(self.t)
        interval = self._oriented(self.width)
        tail = scaled_tail(interval.near)
        inside, _ = shares(interval)
        return log(tail * inside)

    def log_mass(self) -> Array:
        """The log probability that a standard normal lies in the interval."""
        return self.scaled_log_mass() - self.decay()

    def moments(self) -> Moments:
        """The mean, its excess and the variance."""
        if self.width is None:
            return tail_moments(self.t)
        interval = self._oriented(self.width)
        oriented = interval_moments(interval)
        excess = self._excess_over_t(interval, self.width, oriented.excess)
        mean = interval.sign * oriented.mean
        return Moments(mean=mean, excess=excess, variance=oriented.variance)

    def matching_factor(self) -> tuple[Array, Array]:
        """The precision, and the centre's excess, of the Gaussian factor with the same effect.

        That factor times the standard normal has this law's mean and its variance v. So the two
        are (1 − v) / v and excess + v mean / (1 − v). Here 1 − v is a sum over the two ends, each
        density times its distance from the mean, so it cannot cancel.
        """
        mean, excess, variance = self.moments()
        if self.width is None:
            return mean * excess / variance, excess + variance / excess

        interval = self._oriented(self.width)
        sign, near, width = interval
        near_distance = interval_moments(interval).excess
        fall = width * (near + width / 2)  # Of the log density, from the near end to the far one.
        # In units of the density at the near end, this is 1 − v, and sign · mean is 1 − exp(−fall).
        distances = near_distance + jnp.exp(-fall) * (width - near_distance)
        hazard = tail_moments(near).mean
        inside, _ = shares(interval)
        near_density = hazard / inside
        beyond_mean = -sign * variance * jnp.expm1(-fall) / distances
        return near_density * distances / variance, excess + beyond_mean

    def draw(self, u: Array) -> tuple[Array, Array]:
        """The excess of the draw that leaves the share u above it, and `scaled_log_mass`."""
        if self.width is None:
            return draw_excess(self.t, u)
        interval = self._oriented(self.width)
        from_near_end, scaled_log_mass = draw_within(interval, u)
        return self._excess_over_t(interval, self.width, from_near_end), scaled_log_mass

    def log_density(self, excess: Array, scaled_log_mass: Array) -> Array:
        """The log of √(2π) times the density at this excess.

        That is −x²/2 − log mass. The `decay` in both terms cancels, and so is never computed.
        """
        t = self.t
        if self.width is not None:
            is_mirrored = t + self.width < 0
            t = jnp.where(is_mirrored, -(t + self.width), t)
            excess = jnp.where(is_mirrored, self.width - excess, excess)
        log_normaliser = -scaled_log_mass
        beyond_decay = jnp.where(t > 0, excess * (t + excess / 2), (t + excess) ** 2 / 2)
        return log_normaliser - beyond_decay

    def gap(self, moments: Moments, shift: Array, scaled_change: Array) -> Array:
        """How far the log mass lies below its tangent, once the interval has moved by `shift`.

        `moments` are this law's, and `scaled_change` is what the move adds to `scaled_log_mass`.
        See `weight_gap`.
        """
        if self.width is None:
            return weight_gap(shift, scaled_change, self.t, moments.mean, moments.excess)
        is_mirrored = 2 * self.t + self.width < 0
        mirrored = -(self.t + self.width), -shift, -moments.mean, self.width - moments.excess
        unmirrored = self.t, shift, moments.mean, moments.excess
        near, shift, mean, excess = select(is_mirrored, mirrored, unmirrored)
        # If the move takes the whole interval across zero, it is the far end that sets its decay.
        far_decay = tail_decay(-(near + shift + self.width))
        return weight_gap(shift, scaled_change, near, mean, excess) - far_decay


def standard_width(width: Array | None, sd: Array) -> Array | None:
    """A width in units of sd. None, for no upper end, stays None."""
    return None if width is None else in_units(width, sd)
