"""Nodes for integrals against a normal density. They lie along a new first axis."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# An elementwise function of z that gives log l(z). It broadcasts over an axis of nodes.
LogFactor: TypeAlias = Callable[[Array], Array]

NODES_PER_SIDE = 16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(NODES_PER_SIDE)  # For the interval (−1, 1).
_REACH = 6.5  # In standard deviations. Beyond it a normal has a mass of under 1e-10.
_FARTHEST_SPLIT = 2  # In standard deviations. A split further out would leave one side too long.


def as_column(values: np.ndarray, like: Array) -> np.ndarray:
    """A vector as (k, 1, …, 1) in the type of `like`, so that it gives `like` a new first axis."""
    trailing_ones = (1,) * like.ndim
    return values.astype(like.dtype).reshape(-1, *trailing_ones)


def value_and_slope(log_factor: LogFactor, z: Array) -> tuple[Array, Array]:
    """log l and its derivative, at each z."""
    return jax.jvp(log_factor, (z,), (jnp.ones_like(z),))


def normal_rule(split: Array) -> tuple[Array, Array]:
    """Nodes (32, …) and log weights for a standard normal: Gauss–Legendre on each side of `split`.

    The nodes crowd at the split, so a kink or a steep edge there does no harm. The first half runs
    from the far left in to the split, and the second half from the far right.
    """
    side = as_column(np.repeat([-1, 1], NODES_PER_SIDE), split)
    share_inward = as_column(np.tile(_NODES + 1, 2) / 2, split)
    weight = as_column(np.tile(_WEIGHTS, 2) / 2, split)
    length = _REACH - side * jnp.clip(split, -_FARTHEST_SPLIT, _FARTHEST_SPLIT)
    x = side * (_REACH - length * share_inward)
    log_weights = jnp.log(weight * length / (2 * np.pi) ** 0.5) - x * x / 2
    return x, log_weights


def normal_mean(function: Callable[[Array], Array], mean: Array, sd: Array) -> Array:
    """E function(z) for z ~ N(mean, sd²). The function may be steep at zero, as a link is."""
    zero_in_standard_units = jnp.where(sd > 0, -mean / sd, 0)
    x, log_weights = normal_rule(lax.stop_gradient(zero_in_standard_units))
    weights = jax.nn.softmax(log_weights, 0)
    return (weights * function(mean + sd * x)).sum(0)
