"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), a baseline of the paper."""

import dataclasses

import jax
import jax.numpy as jnp

from sunjax.filters.collapse import root_given_z
from sunjax.filters.method import Seeds, StepInfo
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.state import FilterState, Particles
from sunjax.filters.window import approximate_sites, log_probability, single_window
from sunjax.kalman import square_root
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import apply, identity, triangularize


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Bootstrap(ParticleMethod):
    """Move each particle by the state equation, and weight it by p(y_t | θ_t).

    Args:
        num_particles: R, the number of particles.
        resampling: "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.Bootstrap(500)).mean.shape
        (6, 1)
    """

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        particles, ess = self._resample(
            seeds.resample, state.particles, state.summary.ess, lambda x: jnp.zeros_like(x[0])
        )
        root = triangularize(square_root.predict(particles.root, step.G, step.W_root))
        means = apply(step.G, particles.means) + step.moved(jnp.zeros_like(root[0]))[:, None]
        theta = self._perturb(seeds.theta, means, root)

        nothing = jnp.zeros_like(root)
        emission = single_window(
            nothing, step._replace(G=identity(root), W_root=nothing, state_offset=None)
        )
        u = self._uniforms(seeds.z, len(step.H), theta)
        log_weights = log_probability(emission, approximate_sites(state.summary, step), theta, u)

        particles = Particles(theta, nothing, particles.log_weights + log_weights, particles.family)
        state, info = self._conclude(state, particles, ess, root_given_z(state, step))
        return state, info._replace(ess=state.summary.ess)  # The other ESS was the last step's.
