"""The options and the moves that the particle filters share."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from sunjax.filters.collapse import inspect
from sunjax.filters.method import FilterMethod, Seeds, StepInfo
from sunjax.filters.oversampling import draw_defensively, is_vague, while_needed
from sunjax.filters.state import FilterState, Particles, initial_state, normalise, summarise
from sunjax.filters.window import Window, WindowDraws, draw_window, log_probability
from sunjax.inputs import checks
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import apply, take
from sunjax.numerics.resampling import SCHEMES, ancestors
from sunjax.numerics.uniforms import stratified_uniforms, to_normal, uniforms
from sunjax.runtime.branching import update_if
from sunjax.runtime.compiling import pinned


@dataclasses.dataclass(frozen=True)
class ParticleMethod(FilterMethod):
    """The options of every particle filter. The defaults are the most accurate.

    `resampling` is "systematic" or "multinomial". It happens once the effective sample size has
    fallen to `ess_threshold` times the number of particles, so 1 means always and 0 never.
    `stratified` spreads the uniforms behind each draw evenly over the particles.
    """

    num_particles: int
    _: dataclasses.KW_ONLY
    resampling: str = "systematic"
    ess_threshold: float = 0.7
    stratified: bool = True

    def __post_init__(self) -> None:
        checks.check_count("num_particles", self.num_particles)
        checks.check_size("num_particles", self.num_particles, checks.MAX_COUNT, "Use fewer.")
        if self.resampling not in SCHEMES:
            raise ValueError(f"resampling must be one of {SCHEMES}, but is {self.resampling!r}")
        if not 0 <= self.ess_threshold <= 1:
            raise ValueError(f"ess_threshold must be in [0, 1], but is {self.ess_threshold}")

    def plain(self) -> Self:
        """The paper's variant: multinomial resampling at every step, and independent uniforms."""
        return dataclasses.replace(
            self, resampling="multinomial", ess_threshold=1, stratified=False
        )

    @property
    def _size(self) -> int:
        return self.num_particles

    @abc.abstractmethod
    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        """Resample, move and reweight the particles."""

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        moved, info = self._move(seeds, state, step)
        moved, healthy = inspect(state, step, moved, info.ess)
        return moved, info._replace(healthy=info.healthy & healthy)

    def _from_draws(self, draws: Array) -> FilterState:
        p, count = draws.shape
        means = draws[:, jnp.arange(self._size) % count]
        return initial_state(means, jnp.zeros((p, p), draws.dtype), gaussian=False)

    def _draw(self, seeds: Seeds, state: FilterState, count: int) -> Array:
        # The paper draws one θ from each particle. Picking them at random would only add noise.
        picked = ancestors(seeds.pick, state.summary.weights, count, "systematic")
        means, root, *_ = state.particles
        return self._perturb(seeds.output, take(means, picked), root)

    def _uniforms(self, seed: Array, rows: int, like: Array) -> Array:
        generate = stratified_uniforms if self.stratified else uniforms
        return generate(seed, (rows, like.shape[-1]), like.dtype)

    def _perturb(self, seed: Array, means: Array, root: Array) -> Array:
        """One draw from N(mean, root root') for each column of `means`."""
        return means + apply(root, to_normal(self._uniforms(seed, len(root), means)))

    def _resample(
        self,
        seed: Array,
        particles: Particles,
        ess: Array,
        foresee: Callable[..., Any],
        *extra: Any,
    ) -> tuple[Particles, Array]:
        """Resample if `ess` is low. Returns the particles, and the ESS resampled on.

        This is the auxiliary form: particles are picked by weight times exp foresee(means, *extra)
        times any oversampling, and those factors are divided out again. The weights keep their
        expected sum, so the likelihood estimate stays unbiased.
        """

        def resample(old: tuple[Particles, Array], inputs: tuple) -> tuple[Particles, Array]:
            (means, root, log_weights, ancestor, log_oversampling), (seed, extra) = old[0], inputs
            promise = pinned(
                foresee(means, *extra) + (0 if log_oversampling is None else log_oversampling)
            )
            weights, log_total, ess = normalise(log_weights + promise)
            picked = ancestors(seed, weights, self._size, self.resampling)
            return Particles(
                means=take(means, picked),
                root=root,
                log_weights=log_total - math.log(self._size) - take(promise, picked),
                family=take(ancestor, picked),
                log_boost=None
                if log_oversampling is None
                else while_needed(take(log_oversampling, picked)),
            ), ess

        due = (ess <= self.ess_threshold * self._size) | (self.ess_threshold == 1)
        unchanged = particles, jnp.full_like(ess, self._size)
        return update_if(due, resample, unchanged, (seed, extra))

    def _resample_and_draw(
        self, seeds: Seeds, particles: Particles, ess: Array, window: Window, sites: Sites
    ) -> tuple[Particles, Array, WindowDraws]:
        """Steps 3 and 4.1 of Algorithm 3: resample on Φ_d, then draw the window's z.

        Returns the resampled particles, their ESS, and the draws.
        """
        d = len(window.L)

        def median_path(means: Array, window: Window, sites: Sites) -> Array:
            u = jnp.full((d, self._size), 0.5, means.dtype)
            promise = log_probability(window, sites, means, u)
            # After a vague z, one path says nothing about the others.
            return promise if d == 1 else jnp.where(is_vague(window), 0, promise)

        particles, ess = self._resample(seeds.resample, particles, ess, median_path, window, sites)
        u = self._uniforms(seeds.z, d, particles.means)
        if self._oversamples:
            particles, drawn = draw_defensively(window, sites, particles, u)
            return particles, ess, drawn
        return particles, ess, draw_window(window, sites, particles.means, u)

    def _conclude(
        self, state: FilterState, particles: Particles, resampled_ess: Array, root_given_z: Array
    ) -> tuple[FilterState, StepInfo]:
        """End a step with these reweighted particles. `resampled_ess` is from `_resample`."""
        particles, summary, log_likelihood = summarise(particles)
        ess = jnp.minimum(resampled_ess, summary.ess)
        state = state._replace(particles=particles, summary=summary, root_given_z=root_given_z)
        return state, StepInfo(log_likelihood, ess)
