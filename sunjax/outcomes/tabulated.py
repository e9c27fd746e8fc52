"""A law whose log density is linear between knots, from which draws come by inversion.

It can follow any shape of a cavity times a factor, such as a spike on a wide base. Over a cell of
length w, where the log density starts at h and rises by r,

    the mass is w exp(h) (exp r − 1) / r,
    and the share s of that lies below the position log(1 + s (exp r − 1)) / r, from 0 to 1.

Everything is elementwise, with the knots along the first axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A line between two knots lies below a concave log density, the more so the steeper it falls. A
# limit on the fall keeps the importance weights there bounded.
_STEEPEST_FALL = 4.0
_DEEPEST = 40.0  # The most that a knot's log density lies below the highest. So each cell has mass.
_SMALLEST_RISE = 1e-3  # A smaller rise over a cell is taken as this, which avoids 0 / 0.


class Tabulated(NamedTuple):
    """A law on K cells between K + 1 knots."""

    knots: Array  # (K + 1, …) Rising.
    log_heights: Array  # (K, …) At each cell's lower knot, for a total mass of one.
    rises: Array  # (K, …) Of the log density over each cell.
    masses: Array  # (K, …)

    @classmethod
    def through(cls, knots: Array, log_density: Array) -> "Tabulated":
        """The law that has about this log density (K + 1, …) at the knots, up to a constant."""
        log_heights = jnp.fmax(log_density - log_density.max(0), -_DEEPEST)
        before = jnp.concatenate([log_heights[:1], log_heights[:-1]])
        after = jnp.concatenate([log_heights[1:], log_heights[-1:]])
        higher_neighbour = jnp.maximum(before, after)
        log_heights = jnp.maximum(log_heights, higher_neighbour - _STEEPEST_FALL)

        rises = jnp.diff(log_heights, axis=0)
        rises = jnp.where(jnp.abs(rises) < _SMALLEST_RISE, _SMALLEST_RISE, rises)
        lengths = jnp.diff(knots, axis=0)
        masses = lengths * jnp.exp(log_heights[:-1]) * jnp.expm1(rises) / rises
        total = masses.sum(0)
        return cls(
            knots=knots,
            log_heights=log_heights[:-1] - jnp.log(total),
            rises=rises,
            masses=masses / total,
        )

    def quantile(self, u: Array) -> Array:
        """The point below which the law has the mass u."""
        cumulative = jnp.cumsum(self.masses, 0)
        cell = (cumulative[:-1] < u).sum(0)
        mass = _of_cell(self.masses, cell)
        mass_above = _of_cell(cumulative, cell) - u  # Within the cell.
        share_below = jnp.clip(1 - mass_above / mass, 0, 1)
        rise = _of_cell(self.rises, cell)
        position = jnp.clip(jnp.log1p(share_below * jnp.expm1(rise)) / rise, 0, 1)
        lower = _of_cell(self.knots, cell)
        upper = _of_cell(self.knots, cell + 1)
        return lower + position * (upper - lower)

    def log_density(self, x: Array) -> Array:
        """The log density at x. Beyond the knots, where no draw falls, it stays that of the end."""
        cell = (self.knots[1:-1] < x).sum(0)
        lower = _of_cell(self.knots, cell)
        distance = x - lower
        length = _of_cell(self.knots, cell + 1) - lower
        position = jnp.clip(distance / length, 0, 1)
        return _of_cell(self.log_heights, cell) + position * _of_cell(self.rises, cell)


def _of_cell(values: Array, cell: Array) -> Array:
    """Each element's entry of `values` (K, …) for its own cell."""
    values = jnp.broadcast_to(values, (len(values), *cell.shape))
    return jnp.take_along_axis(values, cell[None], 0, mode="promise_in_bounds")[0]
