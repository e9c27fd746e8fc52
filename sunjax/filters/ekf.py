"""The extended Kalman filter, the paper's Gaussian baseline. It is an approximation.

The law of θ_t is kept as one normal. Each step predicts it by the state equation, replaces each
factor of y_t by a Gaussian site, and takes the sites in by a Kalman update. The variants differ in
their sites:

- By default they match the mean and variance given y_t. That is assumed density filtering.
- With `iterations`, they are the second-order expansion of log p(y_t | θ) at a point that Newton's
  method moves towards the mode. One iteration expands at the predicted mean, as in the textbook.

The likelihood of a step is always that of the matched sites.
"""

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

# Sweeps of EP over a step's series. More bring the sites nearer to their fixed point, at a cost.
_SWEEPS = 4


class _Updated(NamedTuple):
    """The state's law after a step's y, and the log probability of that y."""

    mean: Array  # (p,)
    root: Array  # (p, p)
    log_likelihood: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class EKF(FilterMethod):
    """The extended Kalman filter, as a `method` for `run_filter`.

    It replaces log p(y_t | θ_t) by a quadratic, so that the state's law stays one Gaussian. It is
    fast, differentiable and free of Monte Carlo error, but it is an approximation unless y holds
    only Gaussian measurements. Its `ess` is always 1, for the one Gaussian.

    By default the quadratic matches the mean and variance of θ_t given y_t, which is assumed
    density filtering. With several series it comes from expectation propagation over them.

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
        """The textbook's extended Kalman filter: one Newton step from the predicted mean."""
        return dataclasses.replace(self, iterations=1)

    @property
    def _num_components(self) -> int:
        return 1

    @property
    def _takes_banded_noise(self) -> bool:
        return self.iterations is None

    def _from_draws(self, draws: Array) -> FilterState:
        count = draws.shape[1]
        mean = draws.mean(1, keepdims=True)
        root = triangularize(draws - mean) / count**0.5
        return initial_state(mean, root, gaussian=False)

    def _draw(self, seeds: Seeds, state: FilterState, count: int) -> Array:
        root = state.particles.root
        u = stratified_uniforms(seeds.output, (len(root), count), root.dtype)
        return state.particles.means + apply(root, to_normal(u))

    def _step(self, seeds: Seeds, state: FilterState, step: Steps) -> tuple[FilterState, StepInfo]:
        prior_mean = step.moved(state.summary.mean)
        prior_root = square_root.predict(state.particles.root, step.G, step.W_root)
        m, p = step.H.shape
        has_many_independent_series = isinstance(step.V, banded.Banded) and m > p
        if has_many_independent_series and step.factor.is_log_concave:
            updated = _update_by_many(prior_mean, triangularize(prior_root), step)
        else:
            step = step._replace(V=banded.dense(step.V), V_root=banded.dense(step.V_root))
            updated = self._update(prior_mean, prior_root, step)

        particles = state.particles._replace(means=updated.mean[:, None], root=updated.root)
        summary = state.summary._replace(mean=updated.mean, cov=gram(updated.root))
        info = StepInfo(log_likelihood=updated.log_likelihood, ess=summary.ess)
        return state._replace(particles=particles, summary=summary), info

    def _update(self, prior_mean: Array, prior_root: Array, step: Steps) -> _Updated:
        """Update by sites fitted in turn, which copes with a correlated V or several modes."""

        def fit_sites(mean: Array, z_cov: Array) -> tuple[Sites, Cavities]:
            return fit_step(step.offset + matvec(step.H, mean), z_cov, step.factor, _SWEEPS)

        def newton_step(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
            theta, _root = last
            # Sites fitted to z given θ have the slope and curvature of log p(y | θ) at θ.
            sites, _cavities = fit_sites(theta, step.V)
            mean, root, _log_integral = square_root.absorb(prior_mean, prior_root, step, sites)
            return mean, root

        sites, cavities = fit_sites(prior_mean, gram(matmul(step.H, prior_root)) + step.V)
        mean, root, log_integral = square_root.absorb(prior_mean, prior_root, step, sites)
        if self.iterations is not None and step.factor.is_exact:
            mean, root = lax.fori_loop(0, self.iterations, newton_step, (prior_mean, root))

        # EP's likelihood: that of the sites, with each scaled to the mass of its factor.
        log_mass = step.factor.tilted(cavities, sites).log_mass
        log_scales = log_mass - log_site_integral(cavities, sites)
        return _Updated(mean=mean, root=root, log_likelihood=log_integral + log_scales.sum())


def _update_by_many(prior_mean: Array, prior_root: Array, step: Steps) -> _Updated:
    """Update by independent series that outnumber the states, with EP's smoother on this one step.

    That refits all sites at once, and forms no (m, m) matrix. The smoother's state is the standard
    normal e of θ = prior_mean + prior_root e.
    """
    unit = identity(prior_root)
    zero = 0 * unit
    step_of_e = step._replace(
        G=unit,
        W=zero,
        W_root=zero,
        H=matmul(step.H, prior_root),
        offset=step.offset + matvec(step.H, prior_mean),
        state_offset=None,
    )
    steps = jax.tree.map(lambda array: array[None], step_of_e)
    system = StateSpace(a0=0 * unit[0], P0=unit, P0_root=unit, steps=steps)
    posterior = fixed_point(Problem.of(system), None)[0]
    return _Updated(
        mean=prior_mean + matvec(prior_root, posterior.mean[0]),
        root=matmul(prior_root, cholesky(posterior.cov[0])),
        log_likelihood=posterior.log_likelihood,
    )
