"""The "optimal" particle filter: Algorithm 2 and Corollary 4 of the paper (section 4.2.1).

Given θ_{t−1}, the z of step t is normal. With the signs B of y folded into F, as they are in every
system here, its mean and covariance are

    r = F G θ_{t−1},    S = F W F' + V = L L',

and y_t says that z > 0. Corollary 4 scales these by c = diag(S)^½: its γ is c⁻¹r, and its Γ is
c⁻¹S c⁻¹. So the weight of equation (15) is

    p(y_t | θ_{t−1}) = Φ_m(γ; Γ) = P(z > 0).

The proposal p(θ_t | θ_{t−1}, y_t) is the SUN of equation (14). It is drawn in its additive form
ξ + ω (U_0 + Δ Γ⁻¹ U_1), which is a draw of z = r + L x given z > 0, and then a Kalman update:

    the paper                   here, with `update` for `window.after_last`

    ξ = G θ_{t−1}               update.transition @ θ_{t−1}
    U_1                         c⁻¹ L x
    ω Δ Γ⁻¹ U_1                 update.gain @ x
    ω U_0                       a draw from N(0, update.root update.root')
"""

import dataclasses

import jax
import jax.numpy as jnp

from sunjax.filters.collapse import next_root_given_z
from sunjax.filters.method import Seeds, StepInfo
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.state import FilterState
from sunjax.filters.window import approximate_sites, single_window
from sunjax.kalman.state_space import Steps


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Optimal(ParticleMethod):
    """The paper's "optimal" particle filter (its Algorithm 2), as a `method` for `run_filter`.

    It weights each particle θ_{t−1} by the probability of the new observation y_t, and then draws
    θ_t given both, from the unified skew-normal law of the paper's Corollary 4. No proposal for θ_t
    gives more even weights. `RaoBlackwell` is usually more accurate still, as it never draws θ.

    Args:
        num_particles: R, the number of particles. The Monte Carlo error falls as 1/√R.
        resampling: the scheme, "systematic" or "multinomial".
        ess_threshold: resample once the effective sample size has fallen to this share of R. So 1
            means at every step, and 0 never.
        stratified: whether to spread the uniforms behind each draw evenly over the particles.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.Optimal(500)).mean.shape
        (6, 1)
    """

    def _move(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        """One turn of Algorithm 2. The numbers in brackets are its steps."""
        # [3.1] of the turn before: draw the Gaussian part U_0, which completes θ_{t−1}. It was put
        # off until now, so that the moments of that turn's mixture had none of its noise.
        mixture = state.particles
        theta = self._draw_normals(seeds.theta, mixture.means, mixture.root)
        points = mixture._replace(means=theta, root=jnp.zeros_like(mixture.root))

        # Corollary 4: the law of z given each θ_{t−1}.
        window = single_window(points.root, step)
        sites = approximate_sites(state.summary, step)

        # [1] Weight each θ_{t−1} by equation (15), and [2] resample.
        points, resampling_ess = self._resample_by_window(
            seeds, points, state.summary.ess, window, sites
        )

        # [3.2] Draw the truncated part U_1.
        points, drawn = self._draw_z(seeds, points, window, sites)

        # [3] and [3.3], without U_0: each mean becomes ξ + ω Δ Γ⁻¹ U_1, and the root that of ω U_0.
        particles = window.after_last.particles(points, drawn)
        return self._end_step(state, particles, resampling_ess, next_root_given_z(state, step))
