"""Keeping particles where a vague prior has almost no mass, but the data may yet point.

Under a vague prior the first z are drawn on the prior's scale. Until the outcomes contradict each
other nothing says that they are small, and when that happens no particle is left. So a z that is
far more uncertain than its noise is drawn evenly over the orders of magnitude of its size, and
weighted to match. A particle's *oversampling* is how much likelier that made it, and its log is
`Particles.log_boost`. Resampling goes by weight times oversampling, which keeps the small ones
until they are needed.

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

# A z is vague if its standard deviation is this many times that of its noise. A lower limit
# protects more filters, but oversampling makes their weights less even.
_VAGUE = 10.0
_LEAST_SPREAD = 0.5  # The sd of the log oversampling. Any less no longer protects anything.
_HALF_NORMAL_SD = (1 - 2 / math.pi) ** 0.5


def _vagueness(window: Window) -> Array:
    """How far each z (d,) can range given y, in units of its noise.

    It is scaled so that a z which y confines only to a half-line has its own standard deviation.
    """
    sd = diagonal(window.L)
    centred_on_bound = Cavities(t=jnp.zeros_like(sd), sd=sd)
    tilted = window.factor.tilted(centred_on_bound, window.factor.first_site(sd))
    return tilted.sd / _HALF_NORMAL_SD / window.noise_sd


def is_vague(window: Window) -> Array:
    """Whether any z of the window is vague."""
    return (_vagueness(window) > _VAGUE).any()


def favour_the_bound(u: Array, vagueness: Array) -> tuple[Array, Array]:
    """Bend the uniforms (d, R) of each vague z towards 1. Returns them and their log oversampling.

    u near 1 gives a z near its bound. With 2κ the ratio of z's standard deviation to its noise's,
    1 + κ (1 − u) becomes log-uniform on [1, 1 + κ]. The oversampling is the density of the new u.
    """
    vague = vagueness[:, None] > _VAGUE
    kappa = jnp.maximum(vagueness[:, None], _VAGUE) / 2
    log_range = jnp.log1p(kappa)
    stretch = 1 + 1 / kappa
    just_below_one = 1 - jnp.finfo(u.dtype).epsneg
    bent = jnp.minimum(-stretch * jnp.expm1(-log_range * u), just_below_one)
    log_density = log_range * u - jnp.log(stretch * log_range)
    return jnp.where(vague, bent, u), jnp.where(vague, log_density, 0)


class _Bent(NamedTuple):
    """The uniforms of a window, and the weights that allow for their bending."""

    u: Array  # (d, R)
    log_weights: Array  # (R,) Of the particles, allowing for the window's first step.
    log_oversampling: Array  # (R,) Likewise.
    # (d − m, R) Of the z after that step. A lookahead discards those, so no particle carries it.
    later_log_oversampling: Array


def draw_defensively(
    window: Window, sites: Sites, particles: Particles, u: Array
) -> tuple[Particles, WindowDraws]:
    """The particles with their new oversampling, and `draw_window` with the bounds favoured."""
    m = window.after_first.gain.shape[1]

    def bend(unbent: _Bent, vagueness: Array) -> _Bent:
        u, by_coordinate = favour_the_bound(unbent.u, vagueness)
        of_first_step = by_coordinate[:m].sum(0)
        return _Bent(
            u=u,
            log_weights=unbent.log_weights - of_first_step,
            log_oversampling=unbent.log_oversampling + of_first_step,
            later_log_oversampling=by_coordinate[m:],
        )

    assert particles.log_boost is not None
    unbent = _Bent(
        u=u,
        log_weights=particles.log_weights,
        log_oversampling=particles.log_boost,
        later_log_oversampling=jnp.zeros_like(u[m:]),
    )
    # Updating in place costs the usual step, where nothing is vague, no pass over the particles.
    bent = update_if(is_vague(window), bend, unbent, _vagueness(window))

    drawn = draw_window(window, sites, particles.means, bent.u)
    not_yet_allowed_for = jnp.pad(bent.later_log_oversampling, ((m, 0), (0, 0)))
    drawn = drawn._replace(log_weights=drawn.log_weights - not_yet_allowed_for)
    return particles._replace(log_weights=bent.log_weights, log_boost=bent.log_oversampling), drawn


def while_needed(log_oversampling: Array) -> Array:
    """The log oversampling (R,) of resampled particles, or zeros once all are on one scale."""
    count = len(log_oversampling)
    shifted = log_oversampling - log_oversampling[0]  # So that the two sums do not cancel.
    total, sum_of_squares = sum_each([shifted, shifted * shifted])
    variance = sum_of_squares / count - (total / count) ** 2
    return jnp.where(variance > _LEAST_SPREAD**2, log_oversampling, 0)
