"""Keeping particles where a vague prior has almost no mass, but the data may yet point.

Under a vague prior the first z are drawn on the prior's scale. Until the outcomes contradict each
other nothing says that they are small, and when that happens no particle is left. So a z that is
far more uncertain than its noise is drawn evenly over the orders of magnitude of its size, and
weighted to match. The factor by which a particle was favoured is its *boost*. Resampling goes by
weight times boost, which keeps the small ones until they are needed.

This is importance sampling, so it changes the variance of a filter and not its limit.
"""

import jax.numpy as jnp
from jax import Array

from sunjax.filters.window import Window
from sunjax.gaussian.linalg import diagonal
from sunjax.runtime.batching import update_if

_VAGUE = 10.0  # A z is vague if its standard deviation is this many times that of its noise.
_LEAST_SPREAD = 0.5  # Log boosts with a smaller standard deviation no longer protect anything.


def _vagueness(window: Window) -> Array:
    return diagonal(window.L) / window.noise_sd


def is_vague(window: Window) -> Array:
    """Whether any z of the window is vague."""
    return (_vagueness(window) > _VAGUE).any()


def favour_the_bound(u: Array, window: Window) -> tuple[Array, Array]:
    """Bend the uniforms (d, R) of each vague z towards 1. Returns them and their log boosts.

    u near 1 gives a z near its bound. With 2κ the ratio of z's standard deviation to its noise's,
    1 + κ (1 − u) becomes log-uniform on [1, 1 + κ]. The boost is the density of the new u.
    """

    def bend(old: tuple[Array, Array], vagueness: Array) -> tuple[Array, Array]:
        u, vague = old[0], vagueness[:, None] > _VAGUE
        kappa = jnp.maximum(vagueness[:, None], _VAGUE) / 2
        decay, stretch = jnp.log1p(kappa), 1 + 1 / kappa
        bent = jnp.minimum(-stretch * jnp.expm1(-decay * u), 1 - jnp.finfo(u.dtype).epsneg)
        return jnp.where(vague, bent, u), jnp.where(vague, decay * u - jnp.log(stretch * decay), 0)

    return update_if(is_vague(window), bend, (u, jnp.zeros_like(u)), _vagueness(window))


def while_needed(log_boost: Array) -> Array:
    """The log boosts of resampled particles, or zeros once the particles are all on one scale."""
    return jnp.where(log_boost.std() > _LEAST_SPREAD, log_boost, 0)
