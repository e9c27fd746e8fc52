"""`ep_smoother`: the moments and the log likelihood at EP's fixed point, with their derivatives."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.series import Series, check_series, padded
from sunjax.runtime.compiling import compiled, nan_unless, own_rules, staged
from sunjax.runtime.failures import Failures, either, report, succeeded
from sunjax.runtime.padding import take_steps
from sunjax.smoothing.ep import Approximation, approximate
from sunjax.smoothing.sensitivity import FixedPoint, fixed_point_tangent, state_moments


class EPResult(NamedTuple):
    """EP's approximation."""

    mean: Array  # (n, p)
    cov: Array  # (n, p, p)
    log_likelihood: Array
    ok: Array


def ep_smoother(model: DynamicProbit, y: ArrayLike) -> EPResult:
    """Approximate smoothing moments and log likelihood by expectation propagation, in O(n).

    All three are deterministic and differentiable in every array of the model, to any order, so
    they can serve inside an optimiser or a gradient-based sampler.
    """
    y = check_series(model, y)
    result = report(_ep_smoother(*padded(model, y)))
    mean, cov = take_steps((result.mean, result.cov), 0, len(y))
    return result._replace(mean=mean, cov=cov)


@staged()
def _ep_smoother(model: DynamicProbit, series: Series) -> tuple[EPResult, Failures]:
    point, ok, failures = _fixed_point(to_problem(model, series))
    return EPResult(point.mean, point.cov, point.log_likelihood, ok), failures


@jax.custom_jvp
def _fixed_point(problem: Problem) -> tuple[FixedPoint, Array, Failures]:
    return _read_off(problem, approximate(problem))


@compiled()
def _read_off(problem: Problem, ep: Approximation) -> tuple[FixedPoint, Array, Failures]:
    failures = either(problem.failures, ep.failures())
    ok, log_likelihood = succeeded(failures), (ep.log_terms + problem.log_constant).sum()
    answer = *state_moments(problem, ep.posterior(problem.chain)), log_likelihood
    return FixedPoint(ep.sites, *nan_unless(ok, answer)), ok, failures


@_fixed_point.defjvp
@own_rules()
def _fixed_point_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[tuple, tuple]:
    point, ok, failures = result = _fixed_point(*primals)
    tangent = nan_unless(ok, fixed_point_tangent(point.sites, *primals, tangents[0].chain))
    flags = jax.tree.map(lambda _: np.zeros((), jax.dtypes.float0), (ok, failures))
    return result, (tangent, *flags)
