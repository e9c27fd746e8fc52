"""Step [4.2] of Algorithm 3, and its variant that keeps a state uncertain under a probit binomial.

A binomial's signal has no noise of its own. A particle that knows the signal has therefore lost a
dimension of its state, and fixed coefficients never get it back.

But each trial is the sign of a *latent* value: the signal plus standard normal noise. The mean of a
step's latent values says all that y does about the state, and it is the signal plus noise of the
variance 1 / trials. So that mean is drawn given the signal and y, and the particle is conditioned
on it in place of the signal.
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
from sunjax.outcomes.quadrature import Quadrature
from sunjax.outcomes.trials import MAX_TRIALS


def after_first_step(
    seed: Array, step: Steps, window: Window, before: Particles, drawn: WindowDraws
) -> Particles:
    """The particles after `step`, which is the first of a window whose z were drawn."""
    factor = step.factor
    if isinstance(factor, Quadrature):
        likelihood = factor.likelihood
        if isinstance(likelihood, Binomial) and likelihood.link == "probit":
            trials = _trials_worth_drawing(likelihood._count(), step, factor)
            return _given_latent_means(seed, step, factor, trials, window, before, drawn)
    return window.after_first.particles(before, drawn)


def _trials_worth_drawing(trials: Array, step: Steps, factor: Quadrature) -> Array:
    """Each series' trials (m, 1), or zero for one whose particles are to know the signal itself."""
    # Each trial costs a draw, which only a signal that hardly drifts repays.
    drift_variance = (matmul(step.H, step.W_root) ** 2).sum(1)
    hardly_drifts = trials**2 * drift_variance < 1
    is_affordable = trials <= MAX_TRIALS
    is_observed = factor.precision > 0
    return jnp.where(hardly_drifts & is_affordable & is_observed, trials, 0)[:, None]


def _given_latent_means(
    seed: Array,
    step: Steps,
    factor: Quadrature,
    trials: Array,
    window: Window,
    before: Particles,
    drawn: WindowDraws,
) -> Particles:
    """The particles given the mean latent value of each series, with the weights of `drawn`."""
    m = len(step.H)
    count = len(before.log_weights)
    L = window.L[:m, :m]
    x = drawn.x[:m]
    signal = factor.origin[:, None] + window.z_means(before.means)[:m] + apply(L, x)

    def add_noise(trial: Array, total: Array) -> Array:
        """Draw one trial's latent value. The first y trials count as the successes."""
        sign = jnp.where(trial < factor.y[:, None], 1, -1)
        u = uniforms(substream(seed, trial), (m, count), signal.dtype)
        size, _ = draw_excess(-sign * signal, u)
        latent = sign * size
        return total + jnp.where(trial < trials, latent - signal, 0)

    noise_variance = jnp.where(trials > 0, 1 / trials, 0)
    total_noise = lax.fori_loop(0, trials.max().astype(int), add_noise, jnp.zeros_like(signal))
    mean_noise = noise_variance * total_noise  # The total over the number of trials.

    # A Kalman update for the signal plus that noise, whose innovation is L x + mean_noise.
    V = step.V + noise_variance * identity(step.V)
    noisier = single_window(before.root, step._replace(V=V, V_root=cholesky(V)))
    whiten = invert_lower(noisier.L)
    noisier_x = apply(matmul(whiten, L), x) + apply(whiten, mean_noise)
    return noisier.after_first.particles(before, drawn._replace(x=noisier_x))
