"""A coarse look at the objective, before a local maximum is trusted."""

from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.learning.maximising.hessian import Curvature
from sunjax.learning.maximising.maximiser import Function, Hint, Point
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import loop, namespace

# A parameter at a boundary is most often the log of a variance, on the plateau toward zero. From
# where the plateau ends, it is tried this much further, which does not depend on the units.
_BEYOND = np.arange(0, 16, 2.5)


class _Plan(NamedTuple):
    """What decides the points that are tried. The fields are as in `highest_around`."""

    top: Point
    curvature: Curvature
    grid: Array | None
    wanted: Array


class _Look(NamedTuple):
    """The state of the loop."""

    unfinished: Array
    number: Array  # Of the next point to try.
    x: Array  # That point.
    highest: Point


def highest_around(
    function: Function[Hint],
    hint: Hint,
    top: Point,
    curvature: Curvature,
    grid: Array | None,
    wanted: Array,
) -> Point:
    """The highest of the top and a few distant points, or just the top unless that is `wanted`.

    The points are the rows of `grid`. Without one, each parameter that the `curvature` shows to be
    at a boundary is in turn moved away from it.
    """
    plan = _Plan(top=top, curvature=curvature, grid=grid, wanted=wanted)

    def try_point(state: tuple[_Look, Hint]) -> tuple[_Look, Hint]:
        look, hint = state
        point, hint = function(look.x, hint)
        return _advance(plan, look.number + 1, look.highest, point), hint

    def is_unfinished(state: tuple[_Look, Hint]) -> Array:
        look, _ = state
        return look.unfinished

    first = _advance(plan, np.int32(0), top, top)
    end, _ = loop(is_unfinished, try_point, (first, hint))
    return end.highest


@bookkeeping
def _advance(plan: _Plan, number: Array, highest: Point, seen: Point) -> _Look:
    """The state in which the point with this number is next, after another was `seen`."""
    if plan.grid is None:
        exists, x = _away_from_boundary(plan.top, plan.curvature, number)
    else:
        exists = number < len(plan.grid)
        x = plan.grid[number % len(plan.grid)].astype(plan.top.x.dtype)
    is_higher = (seen.value > highest.value) & namespace().isfinite(seen.gradient).all()
    highest = select(is_higher, seen, highest)
    return _Look(unfinished=plan.wanted & exists, number=number, x=x, highest=highest)


def _away_from_boundary(top: Point, curvature: Curvature, number: Array) -> tuple[Array, Array]:
    """Whether there is a point with this number, and that point.

    The points run through `_BEYOND` for the first parameter at a boundary, then for the second.
    """
    xp = namespace()
    directions = xp.where(curvature.interior, 0, curvature.steeper_side)
    # This also marks any interior parameters that follow the chosen one, but those do not move.
    is_chosen = xp.cumsum(directions != 0) == number // len(_BEYOND) + 1
    beyond = xp.asarray(_BEYOND, directions.dtype)[number % len(_BEYOND)]
    moves = directions * (curvature.step + beyond)
    return is_chosen.any(), top.x + xp.where(is_chosen, moves, 0)
