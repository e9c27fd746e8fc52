"""The "optimal" particle filter, Algorithm 2 of the paper."""

import dataclasses

import jax
import jax.numpy as jnp

from sunjax.filters.collapse import root_given_z
from sunjax.filters.method import ParticleMethod, Seeds, StepInfo
from sunjax.filters.state import FilterState, Particles
from sunjax.filters.window import guiding_sites, single_window
from sunjax.gaussian.chain import Steps


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Optimal(ParticleMethod):
    """Weight each θ_{t−1} by p(y_t | θ_{t−1}), and draw θ_t from the SUN of Corollary 4.

    It takes the keyword options `resampling`, `ess_threshold` and `stratified`.
    """

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        # The SUN's Gaussian part U0 was left undrawn by the last step, to keep its moments exact.
        means, root, log_weights = state.particles
        points = Particles(
            self._perturb(seeds.theta, means, root), jnp.zeros_like(root), log_weights
        )

        window = single_window(points.root, step)
        points, ess, x, log_weights = self._resample_and_draw(
            seeds, points, state.summary.ess, window, guiding_sites(state.summary, step)
        )
        particles = window.last.particles(points, x, log_weights)
        return self._conclude(state, particles, ess, root_given_z(state, step))
