"""The "optimal" particle filter, Algorithm 2 of the paper."""

import dataclasses

import jax
import jax.numpy as jnp

from sunjax.filters.collapse import root_given_z
from sunjax.filters.method import Seeds, StepInfo
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.state import FilterState
from sunjax.filters.window import approximate_sites, single_window
from sunjax.kalman.state_space import Steps


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Optimal(ParticleMethod):
    """Weight each θ_{t−1} by p(y_t | θ_{t−1}), and draw θ_t from the SUN of Corollary 4.

    Args:
        num_particles: R, the number of particles.
        resampling: "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.Optimal(500)).mean.shape
        (6, 1)
    """

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        # The SUN's Gaussian part U0 was left undrawn by the last step, to keep its moments exact.
        means, root, *_ = state.particles
        theta = self._perturb(seeds.theta, means, root)
        points = state.particles._replace(means=theta, root=jnp.zeros_like(root))

        window = single_window(points.root, step)
        points, ess, drawn = self._resample_and_draw(
            seeds, points, state.summary.ess, window, approximate_sites(state.summary, step)
        )
        particles = window.last.particles(points, drawn)
        return self._conclude(state, particles, ess, root_given_z(state, step))
