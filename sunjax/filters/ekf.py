"""The extended Kalman filter, the paper's Gaussian baseline. It is an approximation."""

import dataclasses
from typing import NamedTuple, Self

import jax
from jax import Array, lax

from sunjax.filters.method import FilterMethod, Seeds, StepInfo
from sunjax.filters.state import FilterState, initial_state
from sunjax.filters.step_sites import fit_step
from sunjax.inputs import checks
from sunjax.kalman import square_root
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.observations import Problem
from sunjax.numerics import banded
from sunjax.numerics.linalg import apply, cholesky, gram, identity, matmul, matvec, triangularize
from sunjax.numerics.uniforms import stratified_uniforms, to_normal
from sunjax.smoothing.moments import fixed_point

_SWEEPS = 4


class _Updated(NamedTuple):
    """The state's law after a step's y, and the log probability of that y."""

    mean: Array
    root: Array
    log_likelihood: Array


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

    @property
    def _takes_items(self) -> bool:
        return self.iterations is None

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        prior_mean = step.moved(state.summary.mean)
        prior_root = square_root.predict(state.particles.root, step.G, step.W_root)
        has_many = isinstance(step.V, banded.Banded) and len(step.H) > len(prior_mean)
        if has_many and step.factor.is_log_concave:
            mean, root, log_likelihood = _update_by_many(
                prior_mean, triangularize(prior_root), step
            )
        else:
            step = step._replace(V=banded.dense(step.V), V_root=banded.dense(step.V_root))
            mean, root, log_likelihood = self._update(prior_mean, prior_root, step)

        particles = state.particles._replace(means=mean[:, None], root=root)
        summary = state.summary._replace(mean=mean, cov=gram(root))
        info = StepInfo(log_likelihood, summary.ess)
        return state._replace(particles=particles, summary=summary), info

    def _update(self, prior_mean: Array, prior_root: Array, step: Steps) -> _Updated:
        """With the sites fitted in turn, which copes with a correlated V and with several modes."""

        def sites_at(mean: Array, cov: Array) -> tuple[Sites, Cavities]:
            return fit_step(step.offset + matvec(step.H, mean), cov, step.factor, _SWEEPS)

        def newton(_: int, iterate: tuple[Array, Array]) -> tuple[Array, Array]:
            # Sites fitted to z given θ have the slope and curvature of log p(y | θ) at θ.
            sites = sites_at(iterate[0], step.V)[0]
            return square_root.absorb(prior_mean, prior_root, step, sites)[:2]

        sites, cavities = sites_at(prior_mean, gram(matmul(step.H, prior_root)) + step.V)
        mean, root, log_evidence = square_root.absorb(prior_mean, prior_root, step, sites)
        if self.iterations is not None and step.factor.is_exact:
            mean, root = lax.fori_loop(0, self.iterations, newton, (prior_mean, root))
        log_mass = step.factor.tilted(cavities, sites).log_mass
        correction = log_mass - log_site_integral(cavities, sites)
        return _Updated(mean, root, log_evidence + correction.sum())


def _update_by_many(prior_mean: Array, prior_root: Array, step: Steps) -> _Updated:
    """For independent series that outnumber the states: EP's smoother on this one step.

    Its state is the standard normal e of θ = prior_mean + prior_root e.
    """
    unit = identity(prior_root)
    alone = step._replace(
        G=unit,
        W=0 * unit,
        W_root=0 * unit,
        H=matmul(step.H, prior_root),
        offset=step.offset + matvec(step.H, prior_mean),
        state_offset=None,
    )
    system = StateSpace(0 * unit[0], unit, unit, jax.tree.map(lambda x: x[None], alone))
    found = fixed_point(Problem.of(system), None)[0]
    mean = prior_mean + matvec(prior_root, found.mean[0])
    return _Updated(mean, matmul(prior_root, cholesky(found.cov[0])), found.log_likelihood)
