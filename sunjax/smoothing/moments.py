"""`ep_smoother`: the moments and the log likelihood at EP's fixed point, with their derivatives.

ep.py finds the sites, and one more pass of the smoother reads off the moments. The derivatives do
not go through the sweeps, but come from sensitivity.py.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.items import in_turn, item_by_item
from sunjax.kalman.marginals import Wanted
from sunjax.kalman.messages import Kernel, backward_pass
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Moments
from sunjax.models.controls import plus_path
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.seasons import seasons_as_columns, turned_moments
from sunjax.models.series import Series, padded, read_series
from sunjax.numerics.banded import Banded
from sunjax.numerics.batched import symmetric
from sunjax.runtime.branching import if_rare
from sunjax.runtime.compiling import (
    batched_with,
    compiled,
    nan_unless,
    own_rules,
    repeated,
    staged,
    tangent_nan_unless,
)
from sunjax.runtime.failures import Failures, either, report, succeeded
from sunjax.runtime.padding import take_steps
from sunjax.smoothing.correlations import log_correction
from sunjax.smoothing.ep import FittedSites, fit_sites, summarise
from sunjax.smoothing.sensitivity import FixedPoint, fixed_point_tangent, in_models_basis
from sunjax.smoothing.starts import read_start


class EPResult(NamedTuple):
    """The Gaussian approximation that `ep_smoother` gives of each state, given all of y.

    Attributes:
        mean: (n, p) the mean of the p states at each of the n steps.
        cov: (n, p, p) their covariance at each step.
        log_likelihood: the approximation of log p(y), with a correction where V is correlated.
        ok: whether the result can be trusted. If it is False, the other fields are NaN.
    """

    mean: Array
    cov: Array
    log_likelihood: Array
    ok: Array


def ep_smoother(model: DynamicProbit, y: ArrayLike, *, start: Sites | None = None) -> EPResult:
    """Approximate the mean and covariance of each state given all of y, and the log likelihood.

    The method is expectation propagation (EP). It replaces what each observation says by a Gaussian
    term, called a site, and runs the Kalman smoother until the sites settle. Its time is linear in
    the number of steps. If every outcome is `Continuous`, it is the Kalman smoother, and exact.

    All three results are deterministic and differentiable in every array of the model, to any
    order, so they can serve inside an optimiser or a gradient-based sampler. If only the log
    likelihood and its gradient are needed, `ep_likelihood` is quicker.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m) the observations at n steps. NaN, None and `pd.NA` are missing.
        start: the `sites` that `ep_likelihood` returned for the same y. They may save time, and do
            not change the answer.

    Returns:
        An `EPResult`, with the means (n, p), the covariances (n, p, p), the log likelihood and
        `ok`. If `ok` is False, a warning says why, unless the call is under `jit`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> print(f"{sunjax.ep_smoother(model, y).mean[-1, 0]:.1f}")
        0.9
    """
    plain_model, y = read_series(model, y)
    n = len(y)
    plain_model, turns = seasons_as_columns(plain_model, n)
    padded_model, series = padded(plain_model, y)
    start = read_start(start, plain_model, n, series)
    result = report(_ep_smoother(padded_model, series.for_likelihood(plain_model), start))

    # Undo the padding, turn any fixed seasons again, and add the path of any `state_offset`.
    mean, cov = take_steps((result.mean, result.cov), 0, n)
    if turns:
        mean, cov = turned_moments(turns, mean, cov)
    return result._replace(mean=plus_path(model, mean), cov=cov)


@staged()
def _ep_smoother(
    model: DynamicProbit, series: Series, start: Sites | None
) -> tuple[EPResult, Failures]:
    problem = to_problem(model, series)
    solution = fixed_point(problem, start)
    point = solution.point
    log_likelihood = point.log_likelihood
    if series.correlated:
        log_likelihood += log_correction(problem.system, point.sites)
    result = EPResult(mean=point.mean, cov=point.cov, log_likelihood=log_likelihood, ok=solution.ok)
    return result, solution.failures


class Solution(NamedTuple):
    """EP's fixed point, and how far it can be trusted."""

    point: FixedPoint
    # Of the log likelihood, for measurements alone, where that is its only error. Otherwise None.
    rounding_error: Array | None
    ok: Array
    failures: Failures


@jax.custom_jvp
def fixed_point(problem: Problem, start: Sites | None) -> Solution:
    """Run EP from any start. The `point` has derivatives of all orders in the problem's system."""
    solution, cancels = _read_off(problem, fit_sites(problem.system, start))
    point = if_rare(cancels, lambda: _by_messages(problem, solution.point), solution.point)
    return solution._replace(point=point)


@compiled(size=repeated)
def _read_off(problem: Problem, fitted: FittedSites | None) -> tuple[Solution, Array]:
    """The solution at these sites, and whether any variance is a small difference of large ones."""
    ep, smoothed, _ = summarise(problem, fitted, Wanted(states=True))
    states = smoothed.states
    assert states is not None
    failures = either(problem.failures, ep.failures(problem.system))
    ok = succeeded(failures)
    log_likelihood = ep.log_terms.sum() + problem.log_constant.sum()
    moments = in_models_basis(states.mean, states.cov, problem.basis)
    moments, checked_log_likelihood = nan_unless(ok, (moments, log_likelihood))
    rounding_error = ep.rounding_error(problem.system) if fitted is None else None
    point = FixedPoint(
        sites=batched_with(log_likelihood, ep.sites),  # Those of measurements follow from y alone.
        mean=moments.mean,
        cov=moments.cov,
        log_likelihood=checked_log_likelihood,
    )
    solution = Solution(point=point, rounding_error=rounding_error, ok=ok, failures=failures)
    return solution, ok & states.cancels.any()


@compiled(size=lambda problem, _: problem.system.work)
def _by_messages(problem: Problem, point: FixedPoint) -> FixedPoint:
    """The moments by a slower way, which only adds covariances. A long gap in y needs it."""
    system = problem.system
    sites = point.sites
    items_per_step = 1
    if isinstance(system.steps.V, Banded):
        _, items_per_step, _ = system.shape
        system = item_by_item(system)
        sites = in_turn(sites)
    message, twisted = backward_pass(system, sites, jnp.zeros_like(system.steps.offset))

    def forward(last: Moments, transition: Kernel) -> tuple[Moments, Moments]:
        mean, cov = transition.applied(last.mean, last.cov)
        cov = symmetric(cov)
        return Moments(mean=mean, cov=cov), in_models_basis(mean, cov, problem.basis)

    start = condition_start(system, message)
    _, states = lax.scan(forward, Moments(mean=start.mean, cov=start.cov), twisted.transition)
    return point._replace(mean=states.mean[::items_per_step], cov=states.cov[::items_per_step])


@fixed_point.defjvp
@own_rules()
def _fixed_point_jvp(
    primals: tuple[Problem, Sites | None], tangents: tuple[Problem, Sites | None]
) -> tuple[Solution, Solution]:
    problem, start = primals
    change, _ = tangents
    solution = fixed_point(problem, start)
    point_change = fixed_point_tangent(solution.point.sites, problem, change.system)

    def of_flag(_: Array) -> np.ndarray:
        return np.zeros((), jax.dtypes.float0)  # JAX's tangent for a boolean.

    return solution, Solution(
        point=tangent_nan_unless(solution.ok, point_change),
        rounding_error=jax.tree.map(jnp.zeros_like, solution.rounding_error),
        ok=jax.tree.map(of_flag, solution.ok),
        failures=jax.tree.map(of_flag, solution.failures),
    )
