"""The partially collapsed lookahead filter, Algorithm 3 of the paper, and its case k = 0.

A particle is a path of z, kept as the Kalman mean that it implies, so θ is never sampled. With
lookahead, z_{t−k} is committed only once y_t is known, and the later z are drawn afresh each step.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.filters.method import Seeds, StepInfo
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.state import FilterState, Lag, Particles, summarise
from sunjax.filters.window import Window, WindowDraws, guiding_sites, long_window, single_window
from sunjax.kalman.chain import Steps
from sunjax.numerics.linalg import apply, invert_lower
from sunjax.runtime import checks
from sunjax.runtime.branching import any_member
from sunjax.runtime.compiling import select
from sunjax.runtime.failures import succeeded
from sunjax.truncated.dense import draw_in_box, tilt
from sunjax.truncated.rejection import default_budget
from sunjax.truncated.tilting import centred_box


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RaoBlackwell(ParticleMethod):
    """The Rao-Blackwellised filter of Andrieu and Doucet (2002), which is `Lookahead` with k = 0.

    It takes the keyword options `resampling`, `ess_threshold` and `stratified`, and `defensive`,
    which keeps particles on every scale while a vague prior lasts.
    """

    defensive: bool = dataclasses.field(default=True, kw_only=True)

    def plain(self) -> Self:
        """The paper's variant, which also has no defence against a vague prior."""
        return dataclasses.replace(super().plain(), defensive=False)

    @property
    def _boosts(self) -> bool:
        return self.defensive

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        window = single_window(state.particles.root, step)
        before, ess, drawn = self._resample_and_draw(
            seeds, state.particles, state.summary.ess, window, guiding_sites(state.summary, step)
        )
        particles = window.last.particles(before, drawn)
        return self._conclude(state, particles, ess, particles.root)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lookahead(RaoBlackwell):
    """Draw each z with the next k observations in view. The first k steps are sampled exactly.

    It takes the keyword options of `RaoBlackwell`.
    """

    k: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_count("k", self.k, minimum=0)
        check_window(self.k, 1)

    @property
    def _lag(self) -> int:
        return self.k

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        if state.lag is None:
            return super()._move(seeds, state, step)
        delayed, *held = state.lag
        steps, sites = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[None]]),
            held,
            [step, guiding_sites(state.summary, step)],
        )
        window = long_window(delayed.root, steps)
        delayed, ess, drawn = self._resample_and_draw(
            seeds, delayed, state.summary.ess, window, jax.tree.map(jnp.ravel, sites)
        )
        particles = window.last.particles(delayed, drawn)
        state, info = self._conclude(state, particles, ess, particles.root)
        # The committed particle keeps only its own step's weight. Dropping the rest divides out
        # the very estimate of equation (18)'s denominator that it was weighted by.
        committed = window.first.particles(delayed, drawn)
        committed = committed._replace(log_weights=committed.log_weights - info.log_likelihood)
        state = state._replace(lag=Lag(committed, *jax.tree.map(lambda x: x[1:], (steps, sites))))
        if self.k * len(step.H) == 1:  # A single constraint has been drawn exactly already.
            return state, info
        return _exact_while_early(seeds.theta, state, info, window, delayed, self.k)


def check_window(k: int, m: int) -> None:
    """Refuse a lookahead whose cost, cubic in m (k + 1) at each step, is out of reach."""
    remedy = "Lower k, which rarely helps above 5, or get exact draws from sample_filtering."
    checks.check_size("The lookahead window m (k + 1)", m * (k + 1), 2048, remedy)


def _exact_while_early(
    seed: Array, state: FilterState, info: StepInfo, window: Window, prior: Particles, k: int
) -> tuple[FilterState, StepInfo]:
    """Step 1 of Algorithm 3: while the window holds the whole series, sample it by rejection."""
    early = state.gaussian_start & (state.time < k)
    approximate = state.particles, state.summary, info

    def exact() -> tuple:
        mean, count = window.z_means(prior.means[:, :1])[:, 0], len(prior.log_weights)
        box = centred_box(mean, jnp.zeros_like(mean), jnp.full_like(mean, jnp.inf))
        tilted = tilt(window.L, box, two_sided=False)
        z, _, failures = draw_in_box(seed, tilted, count, default_budget(count), False, early)
        # Nothing is committed yet, so all particles are the prior and their weights are equal.
        x = apply(invert_lower(window.L), z)
        particles, summary, _ = summarise(
            window.last.particles(prior, WindowDraws(x, jnp.zeros_like(x)))
        )
        own = info._replace(ess=summary.ess, healthy=succeeded(failures))
        return select(early, (particles, summary, own), approximate)

    particles, summary, info = lax.cond(any_member(early), exact, lambda: approximate)
    return state._replace(particles=particles, summary=summary), info
