"""Keeping particles where a vague prior has almost no mass, but the data may yet point.

Under a vague prior the first z are drawn on the prior's scale. Until the outcomes contradict each
other nothing says that they are small, and when that happens no particle is left. So a z that is
far more uncertain than its noise is drawn evenly over the orders of magnitude of its size, and
weighted to match. A particle's *oversampling* is how much likelier that made it. Resampling goes by
weight times oversampling, which keeps the small ones until they are needed.

This is importance sampling, so it changes the variance of a filter and not its limit.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.filters.state import Particles
from sunjax.filters.window import Window, WindowDraws, draw_window
from sunjax.kalman.sites import Cavities, Sites
from sunjax.numerics.linalg import diagonal, sum_each
from sunjax.runtime.branching import update_if

_VAGUE = 10.0  # A z is vague if its standard deviation is this many times that of its noise.
_LEAST_SPREAD = 0.5  # Of the log oversampling. Any less no longer protects anything.


def _vagueness(window: Window) -> Array:
    """How far each z can range given y, in units of its noise. A half-line leaves it its sd."""
    sd = diagonal(window.L)
    tilted = window.factor.tilted(Cavities(jnp.zeros_like(sd), sd), window.factor.first_site(sd))
    return tilted.sd / (1 - 2 / math.pi) ** 0.5 / window.noise_sd


def is_vague(window: Window) -> Array:
    """Whether any z of the window is vague."""
    return (_vagueness(window) > _VAGUE).any()


def favour_the_bound(u: Array, vagueness: Array) -> tuple[Array, Array]:
    """Bend the uniforms (d, R) of each vague z towards 1. Returns them and their log oversampling.

    u near 1 gives a z near its bound. With 2κ the ratio of z's standard deviation to its noise's,
    1 + κ (1 − u) becomes log-uniform on [1, 1 + κ]. The oversampling is the density of the new u.
    """
    vague, kappa = vagueness[:, None] > _VAGUE, jnp.maximum(vagueness[:, None], _VAGUE) / 2
    decay, stretch = jnp.log1p(kappa), 1 + 1 / kappa
    bent = jnp.minimum(-stretch * jnp.expm1(-decay * u), 1 - jnp.finfo(u.dtype).epsneg)
    return jnp.where(vague, bent, u), jnp.where(vague, decay * u - jnp.log(stretch * decay), 0)


class _Bent(NamedTuple):
    """The uniforms of a window, and the weights that allow for their bending."""

    u: Array
    log_weights: Array
    log_oversampling: Array
    later: Array  # The log oversampling of the z after the window's first step.


def draw_defensively(
    window: Window, sites: Sites, particles: Particles, u: Array
) -> tuple[Particles, WindowDraws]:
    """`draw_window` with the bound favoured, and the particles with their new oversampling."""
    m = window.first.gain.shape[1]

    def favour(old: _Bent, vagueness: Array) -> _Bent:
        u, each = favour_the_bound(old.u, vagueness)
        first = each[:m].sum(0)
        return _Bent(u, old.log_weights - first, old.log_oversampling + first, each[m:])

    # Updating in place costs the usual step, where nothing is vague, no pass over the particles.
    assert particles.log_boost is not None
    unchanged = _Bent(u, particles.log_weights, particles.log_boost, jnp.zeros_like(u[m:]))
    bent = update_if(is_vague(window), favour, unchanged, _vagueness(window))
    x, own = draw_window(window, sites, particles.means, bent.u)
    drawn = WindowDraws(x, own - jnp.pad(bent.later, ((m, 0), (0, 0))))
    return particles._replace(log_weights=bent.log_weights, log_boost=bent.log_oversampling), drawn


def while_needed(log_oversampling: Array) -> Array:
    """The log oversampling of resampled particles, or zeros once all are on one scale."""
    x = log_oversampling - log_oversampling[0]
    total, squares = sum_each([x, x * x])
    variance = squares / len(x) - (total / len(x)) ** 2
    return jnp.where(variance > _LEAST_SPREAD**2, log_oversampling, 0)
