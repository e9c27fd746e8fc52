"""The partially collapsed lookahead filter, Algorithm 3 of the paper, and its case k = 0.

A particle is a path of z, kept as the Kalman mean that it implies, so θ is never sampled. With
lookahead, z_{t−k} is committed only once y_t is known, and the later z are drawn afresh each step.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.filters.method import ParticleMethod, Seeds, StepInfo
from sunjax.filters.state import FilterState, Lag, Particles, summarise
from sunjax.filters.window import Window, guiding_sites, long_window, single_window
from sunjax.gaussian.chain import Steps
from sunjax.gaussian.linalg import apply, invert_lower, sum_rows
from sunjax.gaussian.rejection import default_budget
from sunjax.gaussian.tilting import centred_box
from sunjax.gaussian.truncated import draw_in_box, tilt
from sunjax.runtime import checks
from sunjax.runtime.batching import any_member
from sunjax.runtime.compiling import select
from sunjax.runtime.failures import succeeded


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RaoBlackwell(ParticleMethod):
    """The Rao-Blackwellised filter of Andrieu and Doucet (2002), which is `Lookahead` with k = 0.

    It takes the keyword options `resampling`, `ess_threshold` and `stratified`.
    """

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        return _step_without_lag(self, seeds, state, step)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lookahead(ParticleMethod):
    """Draw each z with the next k observations in view. The first k steps are sampled exactly.

    It takes the keyword options `resampling`, `ess_threshold` and `stratified`.
    """

    k: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_count("k", self.k, minimum=0)
        check_window(self.k, 1)

    @property
    def _lag(self) -> int:
        return self.k

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        if state.lag is None:
            return _step_without_lag(self, seeds, state, step)
        delayed, *held = state.lag
        steps, sites = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[None]]),
            held,
            [step, guiding_sites(state.summary, step)],
        )
        window = long_window(delayed.root, steps)
        delayed, ess, x, log_weights = self._resample_and_draw(
            seeds, delayed, state.summary.ess, window, jax.tree.map(jnp.ravel, sites)
        )
        means = delayed.means
        particles, summary, log_likelihood = summarise(
            Particles(
                window.last.means(means, x),
                window.last.root,
                delayed.log_weights + sum_rows(log_weights),
            )
        )
        # The committed particle keeps only its own step's weight. Dropping the rest divides out
        # the very estimate of equation (18)'s denominator that it was weighted by.
        own_weight = sum_rows(log_weights[: len(step.H)]) - log_likelihood
        delayed = Particles(
            window.first.means(means, x), window.first.root, delayed.log_weights + own_weight
        )
        lag = Lag(delayed, *jax.tree.map(lambda x: x[1:], (steps, sites)))
        state, healthy = (
            state._replace(particles=particles, summary=summary, lag=lag),
            jnp.array(True),
        )
        if self.k * len(step.H) > 1:  # A single constraint has been drawn exactly already.
            state, healthy = _exact_while_early(seeds.theta, state, window, means[:, :1], self.k)
        return state, StepInfo(log_likelihood, jnp.minimum(ess, state.summary.ess), healthy)


def check_window(k: int, m: int) -> None:
    """Refuse a lookahead whose cost, cubic in m (k + 1) at each step, is out of reach."""
    remedy = "Lower k, which rarely helps above 5, or get exact draws from sample_filtering."
    checks.check_size("The lookahead window m (k + 1)", m * (k + 1), 2048, remedy)


def _step_without_lag(
    method: ParticleMethod, seeds: Seeds, state: FilterState, step: Steps
) -> tuple[FilterState, StepInfo]:
    window = single_window(state.particles.root, step)
    before, ess, x, log_weights = method._resample_and_draw(
        seeds, state.particles, state.summary.ess, window, guiding_sites(state.summary, step)
    )
    particles, summary, log_likelihood = summarise(
        Particles(
            window.last.means(before.means, x),
            window.last.root,
            before.log_weights + sum_rows(log_weights),
        )
    )
    info = StepInfo(log_likelihood, jnp.minimum(ess, summary.ess), jnp.array(True))
    return state._replace(particles=particles, summary=summary), info


def _exact_while_early(
    seed: Array, state: FilterState, window: Window, prior_mean: Array, k: int
) -> tuple[FilterState, Array]:
    """Step 1 of Algorithm 3: while the window holds the whole series, sample it by rejection."""
    early = state.gaussian_start & (state.time < k)
    approximate = state.particles, state.summary, jnp.array(True)

    def exact() -> tuple:
        mean = window.z_means(prior_mean)[:, 0]
        box = centred_box(mean, jnp.zeros_like(mean), jnp.full_like(mean, jnp.inf))
        count = len(state.particles.log_weights)
        tilted = tilt(window.L, box, two_sided=False)
        z, _, failures = draw_in_box(seed, tilted, count, default_budget(count), False, early)
        means = window.last.means(prior_mean, apply(invert_lower(window.L), z))
        particles, summary, _ = summarise(Particles(means, window.last.root, jnp.zeros_like(z[0])))
        return select(early, (particles, summary, succeeded(failures)), approximate)

    particles, summary, ok = lax.cond(any_member(early), exact, lambda: approximate)
    return state._replace(particles=particles, summary=summary), ok
