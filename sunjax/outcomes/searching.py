"""Searches on grids, for what a user's likelihood does not say itself. They need no units."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _column(values: np.ndarray, like: Array) -> np.ndarray:
    return values.astype(like.dtype).reshape(-1, *[1] * like.ndim)


def highest_point(function: Callable[[Array], Array], like: Array) -> Array:
    """Where an elementwise function is highest, between ±10¹³, by ever finer grids."""

    def zoom(centre: Array, width: Array) -> tuple[Array, None]:
        grid = centre + width * _column(np.linspace(-1, 1, 33), like)
        best = jnp.argmax(jnp.nan_to_num(function(jnp.sinh(grid)), nan=-jnp.inf), 0)
        return jnp.take_along_axis(grid, best[None], 0)[0], None

    widths = jnp.asarray(32 / 16 ** np.arange(10.0), like.dtype)
    return jnp.sinh(lax.scan(zoom, jnp.zeros_like(like), widths)[0])


def precision_at(log_density: Callable[[Array], Array], top: Array) -> Array:
    """One over the square of the distance from the top at which a log density first falls by ½.

    Unlike the curvature, that is known at a kink too.
    """
    widths = _column(2.0 ** np.arange(-36, 37, 1.5), top)
    lower = jnp.fmin(log_density(top - widths), log_density(top + widths))
    return jnp.where(lower < log_density(top) - 0.5, widths**-2, 0).max(0)
