"""The partially collapsed lookahead filter, Algorithm 3 of the paper, and its case k = 0.

A particle is a path of z, kept as the Kalman mean that it implies, so θ is never sampled. With
lookahead, z_{t−k} is committed only once y_t is known, and the later z are drawn afresh each step.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.filters.latents import after_one_step
from sunjax.filters.method import Seeds, StepInfo
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.state import FilterState, Lag, Particles, SavedFactor, summarise
from sunjax.filters.window import Window, WindowDraws, approximate_sites, long_window, single_window
from sunjax.inputs import checks
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics.linalg import apply, diagonal, invert_lower
from sunjax.outcomes.intervals import Intervals
from sunjax.runtime.branching import any_member
from sunjax.runtime.compiling import Tree, select
from sunjax.runtime.failures import succeeded
from sunjax.truncated.dense import draw_in_box, tilt
from sunjax.truncated.rejection import default_budget
from sunjax.truncated.tilting import centred_box


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RaoBlackwell(ParticleMethod):
    """The Rao-Blackwellised filter of Andrieu and Doucet (2002), which is `Lookahead` with k = 0.

    Args:
        num_particles: R, the number of particles.
        resampling: "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.
        defensive: whether to keep particles on every scale while a vague prior lasts.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.RaoBlackwell(500)).mean.shape
        (6, 1)
    """

    defensive: bool = dataclasses.field(default=True, kw_only=True)

    def plain(self) -> Self:
        """The paper's variant, which is not `defensive` either."""
        return dataclasses.replace(super().plain(), defensive=False)

    @property
    def _oversamples(self) -> bool:
        return self.defensive

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        window = single_window(state.particles.root, step)
        before, ess, drawn = self._resample_and_draw(
            seeds,
            state.particles,
            state.summary.ess,
            window,
            approximate_sites(state.summary, step),
        )
        particles = after_one_step(seeds.theta, step, window, before, drawn)
        return self._conclude(state, particles, ess, particles.root)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lookahead(RaoBlackwell):
    """Draw each z with the next k observations in view. For intervals, the first k steps are exact.

    Args:
        num_particles: R, the number of particles.
        k: the number of steps to look ahead.
        resampling: "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.
        defensive: whether to keep particles on every scale while a vague prior lasts.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.Lookahead(500, k=1)).mean.shape
        (6, 1)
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
        delayed, steps = state.lag.particles, _appended(state.lag.steps, step)
        sites = _appended(state.lag.sites, approximate_sites(state.summary, step))
        window = long_window(delayed.root, steps)
        delayed, ess, drawn = self._resample_and_draw(
            seeds, delayed, state.summary.ess, window, jax.tree.map(jnp.ravel, sites)
        )
        particles = window.last.particles(delayed, drawn)
        state, info = self._conclude(state, particles, ess, particles.root)
        # The committed particle keeps only its own step's weight. Dropping the rest divides out
        # the very estimate of equation (18)'s denominator that it was weighted by.
        first = jax.tree.map(lambda x: x[0], steps)
        committed = after_one_step(seeds.theta, first, window, delayed, drawn)
        committed = committed._replace(log_weights=committed.log_weights - info.log_likelihood)
        lag = Lag(committed, *jax.tree.map(lambda x: x[1:], (steps, sites)))
        return state._replace(lag=lag), info

    def _opening(self, d: int) -> int:
        return 0 if self.k * d == 1 else self.k  # A single constraint is always drawn exactly.

    def _open(
        self, seeds: Seeds, before: FilterState, step: Steps, after: FilterState, info: StepInfo
    ) -> tuple[FilterState, StepInfo]:
        """Step 1 of Algorithm 3: while the window holds the whole series, draw it exactly."""
        early = before.gaussian_start & (before.time < self.k)
        weighted, lag = (after.particles, after.summary, info), before.lag
        assert lag is not None

        def by_rejection() -> tuple:
            window = long_window(lag.particles.root, _appended(lag.steps, step))
            particles, found = _draw_exactly(seeds.theta, window, lag.particles, early)
            particles, summary, _ = summarise(particles)
            exact = particles, summary, info._replace(ess=summary.ess, healthy=found)
            return select(found, exact, weighted)

        particles, summary, info = lax.cond(any_member(early), by_rejection, lambda: weighted)
        return after._replace(particles=particles, summary=summary), info


def _appended(old: Tree, new: Tree) -> Tree:
    return jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), old, new)


def with_state_offset(steps: Steps) -> Steps:
    """A window's steps always have one, so that a state keeps its structure whatever the model."""
    if steps.state_offset is not None:
        return steps
    return steps._replace(state_offset=jnp.zeros(steps.G.shape[:-1], steps.G.dtype))


def resume_window(system: StateSpace, state: FilterState | None) -> tuple[StateSpace, Any]:
    """A system and a state with one kind of factor. The window may hold another outcome's steps.

    If no kind serves both, the window is dropped. The particles alone are a valid start.
    """
    if state is None or state.lag is None:
        return system, state
    old, new = with_state_offset(state.lag.steps), system.steps
    if isinstance(old.factor, Intervals) and isinstance(new.factor, Intervals):
        if jax.tree.leaves((old.factor, new.factor)):
            old, new = (x._replace(factor=x.factor.with_width(x.offset)) for x in (old, new))
    elif (saved := SavedFactor.of(old.factor)).kind == SavedFactor.of(new.factor).kind:
        old = old._replace(factor=jax.tree.unflatten(jax.tree.structure(new.factor), saved.arrays))
    else:
        return system, state._replace(lag=None, gaussian_start=jnp.array(False))
    return system._replace(steps=new), state._replace(lag=state.lag._replace(steps=old))


def check_window(k: int, m: int) -> None:
    """Refuse a lookahead whose cost, cubic in m (k + 1) at each step, is out of reach."""
    remedy = "Lower k, which rarely helps above 5, or get exact draws from sample_filtering."
    checks.check_size("The lookahead window m (k + 1)", m * (k + 1), 2048, remedy)


def _draw_exactly(
    seed: Array, window: Window, prior: Particles, wanted: Array
) -> tuple[Particles, Array]:
    """The particles after a window that starts from the prior, and whether they were drawn."""
    mean, count = window.z_means(prior.means[:, :1])[:, 0], len(prior.log_weights)
    two_sided, upper = window.factor.width is not None, window.factor.with_width(mean).width
    wanted &= (upper > 1e-3 * diagonal(window.L)).all()  # Weights already serve a known value.
    tilted = tilt(window.L, centred_box(mean, jnp.zeros_like(mean), upper), two_sided)
    z, _, failures = draw_in_box(seed, tilted, count, default_budget(count), two_sided, wanted)
    x = apply(invert_lower(window.L), z)
    return window.last.particles(prior, WindowDraws(x, jnp.zeros_like(x))), succeeded(failures)
