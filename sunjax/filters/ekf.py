"""The extended Kalman filter, the paper's Gaussian baseline. It is an approximation."""

import dataclasses
from typing import Self

import jax
from jax import Array, lax

from sunjax.filters.method import FilterMethod, Seeds, StepInfo
from sunjax.filters.state import FilterState, initial_state
from sunjax.filters.step_sites import fit_step
from sunjax.inputs import checks
from sunjax.kalman import square_root
from sunjax.kalman.sites import log_site_integral
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import apply, gram, matmul, matvec, triangularize
from sunjax.numerics.uniforms import stratified_uniforms, to_normal

_SWEEPS = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class EKF(FilterMethod):
    """Replace log p(y_t | θ_t) by a quadratic, so that the filter stays one Gaussian.

    By default the quadratic matches the mean and variance of θ_t given y_t, which is assumed
    density filtering. With several series it comes from expectation propagation over the m
    coordinates. `ess` is always 1, for the one Gaussian.

    Args:
        iterations: if given, the quadratic is instead the expansion after this many Newton steps
            towards the mode. That ignores skewness, and so learns too much persistence where the
            state drifts fast. A `Likelihood` always matches moments, as Newton's steps can
            overshoot there.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.run_filter(jax.random.key(0), model, y, sunjax.EKF()).mean.shape
        (6, 1)
    """

    iterations: int | None = None

    def __post_init__(self) -> None:
        if self.iterations is not None:
            checks.check_count("iterations", self.iterations)

    def plain(self) -> Self:
        """The textbook variant: one Newton step from the predicted mean."""
        return dataclasses.replace(self, iterations=1)

    @property
    def _size(self) -> int:
        return 1

    def _from_draws(self, draws: Array) -> FilterState:
        mean = draws.mean(1, keepdims=True)
        root = triangularize(draws - mean) / draws.shape[1] ** 0.5
        return initial_state(mean, root, gaussian=False)

    def _draw(self, seeds: Seeds, state: FilterState, count: int) -> Array:
        particles = state.particles
        u = stratified_uniforms(seeds.output, (len(particles.root), count), particles.root.dtype)
        return particles.means + apply(particles.root, to_normal(u))

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        prior_mean = step.moved(state.summary.mean)
        prior_root = square_root.predict(state.particles.root, step.G, step.W_root)

        def sites_at(mean: Array, cov: Array) -> tuple:
            return fit_step(step.offset + matvec(step.H, mean), cov, step.factor, _SWEEPS)

        def newton(_: int, iterate: tuple[Array, Array]) -> tuple[Array, Array]:
            # Sites fitted to z given θ have the slope and curvature of log p(y | θ) at θ.
            sites, _ = sites_at(iterate[0], step.V)
            return square_root.absorb(prior_mean, prior_root, step, sites)[:2]

        sites, cavities = sites_at(prior_mean, gram(matmul(step.H, prior_root)) + step.V)
        mean, root, log_evidence = square_root.absorb(prior_mean, prior_root, step, sites)
        if self.iterations is not None and step.factor.is_exact:
            start = prior_mean, state.particles.root
            mean, root = lax.fori_loop(0, self.iterations, newton, start)
        correction = step.factor.tilted(cavities, sites).log_mass - log_site_integral(
            cavities, sites
        )
        log_likelihood = log_evidence + correction.sum()

        particles = state.particles._replace(means=mean[:, None], root=root)
        summary = state.summary._replace(mean=mean, cov=gram(root))
        info = StepInfo(log_likelihood, summary.ess)
        return state._replace(particles=particles, summary=summary), info
