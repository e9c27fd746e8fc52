"""The options of the particle filters, and the steps that Algorithms 2 and 3 share.

Both are auxiliary particle filters (Pitt and Shephard, 1999). They weight each particle by a normal
probability Φ_d of the coming y, resample, and only then draw the new z. The code departs from the
paper's lines in four ways. None changes what a filter converges to, or biases its likelihood.

- Φ_d has a closed form only for d = 1. So resampling goes by a guess at it, which is divided out
  again. Drawing z then multiplies each weight by an unbiased estimate of Φ_d (window.py). For one
  interval both are exact, so the weights are equal once z is drawn, as in the paper.
- By default the particles are resampled only when their weights have become uneven, and
  systematically, and their uniforms are stratified. `plain()` turns all that off.
- A filter's mean and covariance are those of its mixture of normals. θ is drawn from the mixture
  only if the user asks for draws, or if the next step needs it.
- Under a vague prior, Algorithm 3 draws small z more often, and weights them (oversampling.py).
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax.numpy as jnp
from jax import Array

from sunjax.filters.collapse import check_for_collapse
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

Ahead = TypeVar("Ahead")  # What is known of the coming steps when the particles are resampled.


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
        """This filter as the paper states it, which is less accurate than the default.

        It resamples at every step, by the multinomial scheme, and its uniforms are independent.
        """
        return dataclasses.replace(
            self, resampling="multinomial", ess_threshold=1, stratified=False
        )

    @property
    def _num_components(self) -> int:
        return self.num_particles

    @abc.abstractmethod
    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        """Resample, move and reweight the particles: the body of the algorithm's loop over t."""

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        moved, info = self._move(seeds, state, step)
        moved, healthy = check_for_collapse(state, step, moved, info.ess)
        return moved, info._replace(healthy=info.healthy & healthy)

    def _from_draws(self, draws: Array) -> FilterState:
        p, count = draws.shape
        means = draws[:, jnp.arange(self.num_particles) % count]
        return initial_state(means, jnp.zeros((p, p), draws.dtype), gaussian=False)

    def _draw(self, seeds: Seeds, state: FilterState, count: int) -> Array:
        """Step [4.4] of Algorithm 3, or steps [3.1] and [3.3] of Algorithm 2."""
        # The paper draws one θ from each particle. Picking them at random would only add noise.
        picked = ancestors(seeds.pick, state.summary.weights, count, "systematic")
        means = take(state.particles.means, picked)
        return self._draw_normals(seeds.output, means, state.particles.root)

    def _uniforms(self, seed: Array, rows: int, like: Array) -> Array:
        """So many rows of uniforms, with the columns and the type of `like`."""
        generate = stratified_uniforms if self.stratified else uniforms
        return generate(seed, (rows, like.shape[-1]), like.dtype)

    def _draw_normals(self, seed: Array, means: Array, root: Array) -> Array:
        """One draw from N(mean, root root') for each column of `means` (p, R)."""
        return means + apply(root, to_normal(self._uniforms(seed, len(root), means)))

    def _resample(
        self,
        seed: Array,
        particles: Particles,
        ess: Array,
        log_guess: Callable[[Array, Ahead], Array],
        ahead: Ahead,
    ) -> tuple[Particles, Array]:
        """Resample if `ess` is low. Returns the particles, and the ESS that they were picked with.

        `log_guess(means, ahead)` is a guess (R,) at the log weight that each particle will gain.
        Particles are picked by their weight times that guess times any oversampling, and the last
        two are divided out again. The weights keep their expected sum, so the likelihood estimate
        stays unbiased. Without resampling, the returned ESS is R.
        """
        count = self.num_particles

        def resample(
            unchanged: tuple[Particles, Array], inputs: tuple[Array, Ahead]
        ) -> tuple[Particles, Array]:
            old, _ = unchanged
            seed, ahead = inputs
            log_favour = log_guess(old.means, ahead)
            if old.log_boost is not None:
                log_favour += old.log_boost
            log_favour = pinned(log_favour)
            chances, log_total, ess = normalise(old.log_weights + log_favour)
            picked = ancestors(seed, chances, count, self.resampling)
            new = old._replace(
                means=take(old.means, picked),
                log_weights=log_total - math.log(count) - take(log_favour, picked),
                family=take(old.family, picked),
            )
            if old.log_boost is not None:
                new = new._replace(log_boost=while_needed(take(old.log_boost, picked)))
            return new, ess

        # Rounding can put an ESS above R, so a threshold of 1 is tested for itself.
        is_due = (ess <= self.ess_threshold * count) | (self.ess_threshold == 1)
        unchanged = particles, jnp.full_like(ess, count)
        return update_if(is_due, resample, unchanged, (seed, ahead))

    def _resample_by_window(
        self, seeds: Seeds, particles: Particles, ess: Array, window: Window, sites: Sites
    ) -> tuple[Particles, Array]:
        """`_resample` by a guess at Φ_d, the probability of the window's y given each particle.

        These are steps [1] and [2] of Algorithm 2, and steps [3.1] and [3.2] of Algorithm 3.
        """
        d = len(window.L)

        def along_median_path(means: Array, ahead: tuple[Window, Sites]) -> Array:
            """The estimate of log Φ_d in which each z in turn is drawn at its median."""
            window, sites = ahead
            medians = jnp.full((d, self.num_particles), 0.5, means.dtype)
            log_guess = log_probability(window, sites, means, medians)
            if d == 1:
                return log_guess
            # After a vague z, one path says nothing about the others.
            return jnp.where(is_vague(window), 0, log_guess)

        return self._resample(seeds.resample, particles, ess, along_median_path, (window, sites))

    def _draw_z(
        self, seeds: Seeds, particles: Particles, window: Window, sites: Sites
    ) -> tuple[Particles, WindowDraws]:
        """Draw the window's z given y, for each particle.

        This is step [3.2] of Algorithm 2, and step [4.1] of Algorithm 3. The particles are returned
        too, since oversampling changes their weights.
        """
        u = self._uniforms(seeds.z, len(window.L), particles.means)
        if self._oversamples:
            return draw_defensively(window, sites, particles, u)
        return particles, draw_window(window, sites, particles.means, u)

    def _end_step(
        self, state: FilterState, particles: Particles, resampling_ess: Array, root_given_z: Array
    ) -> tuple[FilterState, StepInfo]:
        """The state with these moved and reweighted particles. `resampling_ess` is `_resample`'s.

        Before the step the weights summed to one, so their new sum estimates p(y_t | earlier y).
        """
        particles, summary, log_likelihood = summarise(particles)
        state = state._replace(particles=particles, summary=summary, root_given_z=root_given_z)
        lowest_ess = jnp.minimum(resampling_ess, summary.ess)
        return state, StepInfo(log_likelihood=log_likelihood, ess=lowest_ess)
