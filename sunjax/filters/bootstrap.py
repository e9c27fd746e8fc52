"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), a baseline of the paper.

Each step resamples, draws θ_t from N(G θ_{t−1}, W) as in equation (2), and multiplies the weight by
p(y_t | θ_t) of equation (1). The draw does not look at y_t, so the weights are the most uneven of
any filter here.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.filters.collapse import next_root_given_z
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
    """The bootstrap particle filter, as a `method` for `run_filter`.

    It moves each particle by the state equation, and weights it by the probability of the new
    observation. It is the simplest particle filter, and a baseline in the paper. For the same
    number of particles, `RaoBlackwell` is usually more accurate.

    Args:
        num_particles: R, the number of particles. The Monte Carlo error falls as 1/√R.
        resampling: the scheme, "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R. So 1
            means at every step, and 0 never.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.Bootstrap(500)).mean.shape
        (6, 1)
    """

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        particles, resampling_ess = self._resample(
            seeds.resample, state.particles, state.summary.ess, _no_guess, None
        )

        # Equation (2). The particles have a covariance of their own only at the prior.
        root = triangularize(square_root.predict(particles.root, step.G, step.W_root))
        state_offset = step.moved(jnp.zeros_like(root[0]))
        means = apply(step.G, particles.means) + state_offset[:, None]
        theta = self._draw_normals(seeds.theta, means, root)

        # Equation (1), as the probability of a window in which the state stands still.
        zero = jnp.zeros_like(root)
        standing_still = step._replace(G=identity(root), W_root=zero, state_offset=None)
        window = single_window(zero, standing_still)
        u = self._uniforms(seeds.z, len(step.H), theta)
        log_likelihoods = log_probability(window, approximate_sites(state.summary, step), theta, u)

        particles = Particles(
            means=theta,
            root=zero,
            log_weights=particles.log_weights + log_likelihoods,
            family=particles.family,
        )
        after, info = self._end_step(
            state, particles, resampling_ess, next_root_given_z(state, step)
        )
        # This filter resamples on the last step's weights, whose ESS that step has reported.
        return after, info._replace(ess=after.summary.ess)


def _no_guess(means: Array, _: None) -> Array:
    """Log guesses (R,) that favour no particle, so that resampling goes by the weights alone."""
    return jnp.zeros_like(means[0])
