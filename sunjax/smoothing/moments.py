"""`ep_smoother`: the moments and the log likelihood at EP's fixed point, with their derivatives."""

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
    """EP's approximation.

    Attributes:
        mean: (n, p)
        cov: (n, p, p)
        log_likelihood: EP's value of log p(y), with a correction where V is correlated.
        ok: whether the result can be trusted.
    """

    mean: Array
    cov: Array
    log_likelihood: Array
    ok: Array


def ep_smoother(model: DynamicProbit, y: ArrayLike, *, start: Sites | None = None) -> EPResult:
    """Approximate smoothing moments and log likelihood by expectation propagation, in O(n).

    All three are deterministic and differentiable in every array of the model, to any order, so
    they can serve inside an optimiser or a gradient-based sampler. If only the log likelihood and
    its gradient are needed, `ep_likelihood` is quicker.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        start: the `sites` of `ep_likelihood`, which may save sweeps and do not change the answer.

    Returns:
        An `EPResult`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> print(f"{sunjax.ep_smoother(model, y).mean[-1, 0]:.1f}")
        0.9
    """
    plain, y = read_series(model, y)
    plain, turns = seasons_as_columns(plain, len(y))
    longer, series = padded(plain, y)
    start = read_start(start, plain, len(y), series)
    result = report(_ep_smoother(longer, series.for_likelihood(plain), start))
    mean, cov = take_steps((result.mean, result.cov), 0, len(y))
    mean, cov = turned_moments(turns, mean, cov) if turns else (mean, cov)
    return result._replace(mean=plus_path(model, mean), cov=cov)


@staged()
def _ep_smoother(
    model: DynamicProbit, series: Series, start: Sites | None
) -> tuple[EPResult, Failures]:
    problem = to_problem(model, series)
    (sites, mean, cov, log_likelihood), _, ok, failures = fixed_point(problem, start)
    if series.correlated:
        log_likelihood += log_correction(problem.system, sites)
    return EPResult(mean, cov, log_likelihood, ok), failures


@jax.custom_jvp
def fixed_point(problem: Problem, start: Sites | None) -> tuple[FixedPoint, Array, Array, Failures]:
    """EP's answer with its derivatives, its rounding error if it is exact, `ok` and failures."""
    (point, *rest), doubtful = _read_off(problem, fit_sites(problem.system, start))
    return if_rare(doubtful, lambda: _by_messages(problem, point), point), *rest


@compiled(size=repeated)
def _read_off(problem: Problem, fitted: FittedSites | None) -> tuple:
    """`fixed_point`, and whether any covariance is a small difference of large ones."""
    ep, found, _ = summarise(problem, fitted, Wanted(states=True))
    assert found.states is not None
    mean, cov, cancels = found.states
    failures = either(problem.failures, ep.failures(problem.system))
    ok, log_likelihood = succeeded(failures), ep.log_terms.sum() + problem.log_constant.sum()
    answer = nan_unless(ok, (*in_models_basis(mean, cov, problem.basis), log_likelihood))
    error = ep.rounding_error(problem.system) if fitted is None else None
    sites = batched_with(log_likelihood, ep.sites)  # Those of measurements follow from y alone.
    return (FixedPoint(sites, *answer), error, ok, failures), ok & cancels.any()


@compiled(size=lambda problem, _: problem.system.work)
def _by_messages(problem: Problem, point: FixedPoint) -> FixedPoint:
    """The moments by a slower way, which only adds covariances. A long gap in y needs it."""
    system, sites, items = problem.system, point.sites, 1
    if isinstance(system.steps.V, Banded):
        system, sites, items = item_by_item(system), in_turn(sites), system.shape[1]
    first, twisted = backward_pass(system, sites, jnp.zeros_like(system.steps.offset))

    def forward(law: tuple[Array, Array], kernel: Kernel) -> tuple:
        mean, cov = kernel.applied(*law)
        return (law := (mean, symmetric(cov))), in_models_basis(*law, problem.basis)

    each: tuple = lax.scan(forward, condition_start(system, first)[:2], twisted.transition)[1]
    return point._replace(mean=each[0][::items], cov=each[1][::items])


@fixed_point.defjvp
@own_rules()
def _fixed_point_jvp(
    primals: tuple[Problem, Sites | None], tangents: tuple[Problem, Sites | None]
) -> tuple[tuple, tuple]:
    point, error, ok, failures = result = fixed_point(*primals)
    tangent = tangent_nan_unless(
        ok, fixed_point_tangent(point.sites, primals[0], tangents[0].system)
    )
    flags = jax.tree.map(lambda _: np.zeros((), jax.dtypes.float0), (ok, failures))
    return result, (tangent, jax.tree.map(jnp.zeros_like, error), *flags)
