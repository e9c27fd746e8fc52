"""A law whose log density is linear between knots, from which draws come by inversion.

It can follow any shape of a cavity times a factor, such as a spike on a wide base. Everything is
elementwise, with the knots along the first axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A line between two knots lies below a concave log density, the more so the steeper it falls. A
# limit on the fall keeps the importance weights there bounded.
_STEEPEST_FALL = 4.0
_DEEPEST = 40.0  # Below the highest knot. No cell is then without mass.
_LEVEL = 1e-3  # A smaller rise over a cell is taken as this, which avoids 0 / 0.


class Tabulated(NamedTuple):
    """K cells between K + 1 knots."""

    knots: Array  # (K + 1, …) Rising.
    log_heights: Array  # (K, …) At each cell's lower knot, for a total mass of one.
    rises: Array  # (K, …) Of the log density over each cell.
    masses: Array  # (K, …)

    @classmethod
    def through(cls, knots: Array, log_density: Array) -> "Tabulated":
        """The law that has about this log density at the knots, up to a constant."""
        heights = jnp.fmax(log_density - log_density.max(0), -_DEEPEST)
        before = jnp.concatenate([heights[:1], heights[:-1]])
        after = jnp.concatenate([heights[1:], heights[-1:]])
        heights = jnp.maximum(heights, jnp.maximum(before, after) - _STEEPEST_FALL)
        rises = jnp.diff(heights, axis=0)
        rises = jnp.where(jnp.abs(rises) < _LEVEL, _LEVEL, rises)
        masses = jnp.diff(knots, axis=0) * jnp.exp(heights[:-1]) * jnp.expm1(rises) / rises
        total = masses.sum(0)
        return cls(knots, heights[:-1] - jnp.log(total), rises, masses / total)

    def quantile(self, u: Array) -> Array:
        """The point below which the law has the mass u."""
        cumulative = jnp.cumsum(self.masses, 0)
        cell = (cumulative[:-1] < u).sum(0)
        mass = _of_cell(self.masses, cell)
        share = jnp.clip(1 - (_of_cell(cumulative, cell) - u) / mass, 0, 1)
        rise = _of_cell(self.rises, cell)
        position = jnp.clip(jnp.log1p(share * jnp.expm1(rise)) / rise, 0, 1)
        lower = _of_cell(self.knots, cell)
        return lower + position * (_of_cell(self.knots, cell + 1) - lower)

    def log_density(self, x: Array) -> Array:
        """At x. Beyond the knots, where no draw falls, it keeps the negligible value of the end."""
        cell = (self.knots[1:-1] < x).sum(0)
        lower = _of_cell(self.knots, cell)
        position = jnp.clip((x - lower) / (_of_cell(self.knots, cell + 1) - lower), 0, 1)
        return _of_cell(self.log_heights, cell) + position * _of_cell(self.rises, cell)


def _of_cell(values: Array, cell: Array) -> Array:
    values = jnp.broadcast_to(values, (len(values), *cell.shape))
    return jnp.take_along_axis(values, cell[None], 0, mode="promise_in_bounds")[0]
