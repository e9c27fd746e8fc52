"""One trajectory of Hamiltonian Monte Carlo, as one program.

The density is nearly a standard normal's, whose trajectories are circles. So each step turns
exactly, and only what is left of the force acts in kicks (Shahbaba, Lan, Johnson and Neal, 2014).
The steps can then stay long in many dimensions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Sites
from sunjax.learning.chains.density import Density, Point, Position
from sunjax.learning.chains.hierarchy import UnitModel
from sunjax.runtime.compiling import compiled, repeated, select


class _Moving(NamedTuple):
    point: Point
    momentum: Position
    earlier_sites: tuple[Sites, ...]  # Those of the point before.
    steps: Array  # So far.


@compiled("model", size=repeated)
def trajectory(
    model: UnitModel, density: Density, start: Point, momentum: Position, step: Array, count: Array
) -> tuple[Point, Array]:
    """The end of so many steps, each of this angle, and the log of Metropolis' ratio for it.

    One step of the angle zero finds the density at the start's position.
    """

    def kicked(momentum: Position, at: Point) -> Position:
        return jax.tree.map(
            lambda p, slope, e: p + step / 2 * (slope + e), momentum, at.gradient, at.position
        )

    def turned(first: Position, second: Position, angle: Array) -> Position:
        return jax.tree.map(lambda a, b: jnp.cos(angle) * a + jnp.sin(angle) * b, first, second)

    def one_step(at: _Moving) -> _Moving:
        before, momentum = at.point.position, kicked(at.momentum, at.point)
        sites = tuple(map(_extrapolated, at.earlier_sites, at.point.sites))
        # The first step has nothing to extrapolate from, and the last one decides on acceptance.
        is_strict = (at.steps == 0) | (at.steps == count - 1)
        point = density.at(model, turned(before, momentum, step), sites, is_strict)
        momentum = kicked(turned(momentum, before, -step), point)
        return _Moving(point, momentum, at.point.sites, at.steps + 1)

    def is_unfinished(at: _Moving) -> Array:
        return (at.steps < count) & jnp.isfinite(at.point.log_density)

    def energy(at: _Moving) -> Array:
        return jnp.stack([jnp.sum(p**2) for p in at.momentum]).sum() / 2 - at.point.log_density

    first = _Moving(start, momentum, start.sites, jnp.zeros_like(count))
    with jax.default_matmul_precision("highest"):
        last = lax.while_loop(is_unfinished, one_step, first)
    return last.point, energy(first) - energy(last)


def _extrapolated(earlier: Sites, latest: Sites) -> Sites:
    """A guess at the next point's sites. If they lagged, they would act as friction."""
    precision = 2 * latest.precision - earlier.precision
    ahead = Sites(precision, (2 * latest.slope - earlier.slope) / precision)
    return select(precision > latest.precision / 2, ahead, latest)
