"""Searches on grids, for what a user's likelihood does not say itself.

The grids are logarithmic, so the searches work whatever the units of the signal are.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.outcomes.nodes import as_column

_REACH = 32  # In arcsinh(x). That is an x of over 10¹³.
_STEPS_PER_SIDE = 16  # Of a grid. Each grid spans one step of the last, to either side.
_ZOOMS = 10  # The last grid then has steps of 3e-11.


def highest_point(function: Callable[[Array], Array], like: Array) -> Array:
    """Where an elementwise function is highest, between ±10¹³, by ever finer grids in arcsinh(x).

    The result has the shape and type of `like`. The function must broadcast over a new first axis.
    """
    unit_grid = as_column(np.linspace(-1, 1, 2 * _STEPS_PER_SIDE + 1), like)

    def zoom(centre: Array, half_width: Array) -> tuple[Array, None]:
        grid = centre + half_width * unit_grid
        heights = jnp.nan_to_num(function(jnp.sinh(grid)), nan=-jnp.inf)
        best = jnp.argmax(heights, 0)
        return jnp.take_along_axis(grid, best[None], 0)[0], None

    magnifications = _STEPS_PER_SIDE ** np.arange(_ZOOMS, dtype=float)
    half_widths = jnp.asarray(_REACH / magnifications, like.dtype)
    centre, _ = lax.scan(zoom, jnp.zeros_like(like), half_widths)
    return jnp.sinh(centre)


def precision_at(log_density: Callable[[Array], Array], top: Array) -> Array:
    """One over the square of the distance from the top at which a log density first falls by ½.

    For a normal that is the precision. Unlike the curvature, it is known at a kink too. It is found
    to within a factor of 8, and is zero if the log density never falls so far.
    """
    distances = as_column(2.0 ** np.arange(-36, 37, 1.5), top)  # From about 1e-11 to 1e11.
    lower_side = jnp.fmin(log_density(top - distances), log_density(top + distances))
    has_fallen = lower_side < log_density(top) - 0.5
    return jnp.where(has_fallen, distances**-2, 0).max(0)
