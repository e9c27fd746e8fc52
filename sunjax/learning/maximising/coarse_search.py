"""A coarse look at the objective, before a local maximum is trusted."""

from typing import Any

import numpy as np
from jax import Array

from sunjax.learning.maximising.hessian import Curvature
from sunjax.learning.maximising.maximiser import Function, Point
from sunjax.runtime.compiling import bookkeeping, select
from sunjax.runtime.waiting import loop, namespace

# A parameter at a boundary is most often the log of a variance, on the plateau toward zero. From
# where the plateau ends, it is tried this much further, which does not depend on the units.
_BEYOND = np.arange(0, 16, 2.5)


def highest_around(
    function: Function, hint: Any, top: Point, curvature: Curvature, grid: Array | None, wanted: Any
) -> Point:
    """The highest of the top and a few distant points, if that is wanted.

    Those are the rows of `grid`, or else each parameter at a boundary is moved away from it.
    """

    def turn(carry: tuple) -> tuple:
        _, i, x, highest, hint = carry
        point, hint = function(x, hint)
        return *_next(top, curvature, grid, wanted, i + 1, highest, point), hint

    start = _next(top, curvature, grid, wanted, np.int32(0), top, top)
    return loop(lambda carry: carry[0], turn, (*start, hint))[3]


@bookkeeping
def _next(
    top: Point,
    curvature: Curvature,
    grid: Any,
    wanted: Array,
    i: Array,
    highest: Point,
    seen: Point,
) -> tuple[Array, Array, Array, Point]:
    """Whether there is an i-th point, i, that point, and the highest so far."""
    xp = namespace()
    higher = (seen.value > highest.value) & xp.isfinite(seen.gradient).all()
    if grid is None:
        away = xp.where(curvature.interior, 0, curvature.steeper_side)
        moved = xp.cumsum(away != 0) == i // len(_BEYOND) + 1
        distance = curvature.step + xp.asarray(_BEYOND, away.dtype)[i % len(_BEYOND)]
        more, x = moved.any(), top.x + xp.where(moved, away * distance, 0)
    else:
        more, x = i < len(grid), grid[i % len(grid)].astype(top.x.dtype)
    return wanted & more, i, x, select(higher, seen, highest)
