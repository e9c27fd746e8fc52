"""Keeping a state uncertain under a probit binomial, whose signal has no noise of its own.

A particle that knows such a signal has lost a dimension of its state, and fixed coefficients never
get it back. But each trial is the sign of the signal plus noise, and the mean of those latent
values says all that y does about the state. So it is drawn given the signal, and takes its place.
"""

import jax.numpy as jnp
from jax import Array, lax

from sunjax.filters.state import Particles
from sunjax.filters.window import Window, WindowDraws, single_window
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import apply, cholesky, identity, invert_lower, matmul
from sunjax.numerics.tails import draw_excess
from sunjax.numerics.uniforms import substream, uniforms
from sunjax.outcomes.binomial import Binomial
from sunjax.outcomes.trials import MAX_TRIALS


def after_one_step(
    seed: Array, step: Steps, window: Window, before: Particles, drawn: WindowDraws
) -> Particles:
    """The particles after the first step of a window that was drawn."""
    likelihood, d = getattr(step.factor, "likelihood", None), len(step.H)
    if not (isinstance(likelihood, Binomial) and likelihood.link == "probit"):
        return window.first.particles(before, drawn)
    # Each trial costs a draw, which only a signal that hardly drifts repays.
    trials, drift = likelihood._count(), (matmul(step.H, step.W_root) ** 2).sum(1)
    pays = (trials**2 * drift < 1) & (trials <= MAX_TRIALS) & (step.factor.precision > 0)
    trials, L, x = jnp.where(pays, trials, 0)[:, None], window.L[:d, :d], drawn.x[:d]
    signal = step.factor.origin[:, None] + window.z_means(before.means)[:d] + apply(L, x)

    def add_noise(i: Array, total: Array) -> Array:
        sign = jnp.where(i < step.factor.y[:, None], 1, -1)
        u = uniforms(substream(seed, i), signal.shape, signal.dtype)
        latent = sign * draw_excess(-sign * signal, u)[0]
        return total + jnp.where(i < trials, latent - signal, 0)

    share = jnp.where(trials > 0, 1 / trials, 0)
    noise = share * lax.fori_loop(0, trials.max().astype(int), add_noise, jnp.zeros_like(signal))
    V = step.V + share * identity(step.V)
    wider = single_window(before.root, step._replace(V=V, V_root=cholesky(V)))
    whiten = invert_lower(wider.L)
    x = apply(matmul(whiten, L), x) + apply(whiten, noise)
    return wider.first.particles(before, drawn._replace(x=x))
