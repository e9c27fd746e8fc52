"""Keeping particles where a vague prior has almost no mass, but the data may yet point.

Under a vague prior the first z are drawn on the prior's scale. Until the outcomes contradict each
other nothing says that they are small, and when that happens no particle is left. So a z that is
far more uncertain than its noise is drawn evenly over the orders of magnitude of its size, and
weighted to match. The factor by which a particle was favoured is its *boost*. Resampling goes by
weight times boost, which keeps the small ones until they are needed.

This is importance sampling, so it changes the variance of a filter and not its limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.filters.state import Particles
from sunjax.filters.window import Window, WindowDraws, draw_window
from sunjax.kalman.sites import Sites
from sunjax.numerics.linalg import diagonal
from sunjax.runtime.branching import update_if

_VAGUE = 10.0  # A z is vague if its standard deviation is this many times that of its noise.
_LEAST_SPREAD = 0.5  # Log boosts with a smaller standard deviation no longer protect anything.


def _vagueness(window: Window) -> Array:
    sd = diagonal(window.L)
    return (sd if window.width is None else jnp.minimum(sd, window.width)) / window.noise_sd


def is_vague(window: Window) -> Array:
    """Whether any z of the window is vague."""
    return (_vagueness(window) > _VAGUE).any()


def favour_the_bound(u: Array, vagueness: Array) -> tuple[Array, Array]:
    """Bend the uniforms (d, R) of each vague z towards 1. Returns them and their log boosts.

    u near 1 gives a z near its bound. With 2κ the ratio of z's standard deviation to its noise's,
    1 + κ (1 − u) becomes log-uniform on [1, 1 + κ]. The boost is the density of the new u.
    """
    vague, kappa = vagueness[:, None] > _VAGUE, jnp.maximum(vagueness[:, None], _VAGUE) / 2
    decay, stretch = jnp.log1p(kappa), 1 + 1 / kappa
    bent = jnp.minimum(-stretch * jnp.expm1(-decay * u), 1 - jnp.finfo(u.dtype).epsneg)
    return jnp.where(vague, bent, u), jnp.where(vague, decay * u - jnp.log(stretch * decay), 0)


class _Bent(NamedTuple):
    """The uniforms of a window, and the weights that allow for their bending."""

    u: Array
    log_weights: Array
    log_boost: Array
    later: Array  # The log boosts of the z after the window's first step.


def draw_defensively(
    window: Window, sites: Sites, particles: Particles, u: Array
) -> tuple[Particles, WindowDraws]:
    """`draw_window` with the bound favoured, and the particles with the first step's boosts."""
    m = window.first.gain.shape[1]

    def favour(old: _Bent, vagueness: Array) -> _Bent:
        u, each = favour_the_bound(old.u, vagueness)
        first = each[:m].sum(0)
        return _Bent(u, old.log_weights - first, old.log_boost + first, each[m:])

    # Updating in place costs the usual step, where nothing is vague, no pass over the particles.
    assert particles.log_boost is not None
    unchanged = _Bent(u, particles.log_weights, particles.log_boost, jnp.zeros_like(u[m:]))
    bent = update_if(is_vague(window), favour, unchanged, _vagueness(window))
    x, own = draw_window(window, sites, particles.means, bent.u)
    drawn = WindowDraws(x, own - jnp.pad(bent.later, ((m, 0), (0, 0))))
    return particles._replace(log_weights=bent.log_weights, log_boost=bent.log_boost), drawn


def while_needed(log_boost: Array) -> Array:
    """The log boosts of resampled particles, or zeros once the particles are all on one scale."""
    return jnp.where(log_boost.std() > _LEAST_SPREAD, log_boost, 0)
