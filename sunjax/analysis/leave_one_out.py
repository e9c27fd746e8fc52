"""Leave-one-out predictions from EP's cavities.

A site's cavity is the law of its z given all other values, so no value need really be left out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.kalman.parallel import cut_into_lanes, sites_in_lanes
from sunjax.kalman.posterior import smooth
from sunjax.kalman.sites import Sites
from sunjax.models.emission import Emission, emission_of
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, Schedule, emissions, to_problem, trials_of
from sunjax.models.outcomes.mixed import as_one
from sunjax.models.series import Series, check_series, padded, shaped_as
from sunjax.numerics.lanes import in_order
from sunjax.numerics.linalg import diagonal, identity, matmul, matvec
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled, nan_unless, staged, without_derivatives
from sunjax.runtime.failures import Failures, either, report, succeeded
from sunjax.smoothing.ep import Approximation, approximate


class LeaveOneOut(NamedTuple):
    """EP's approximation of what every other value says about each one."""

    log_prob: Array  # As y. log p(y_ti | the rest), and NaN where y is missing.
    prob: Any  # As y. The outcome's probabilities given the rest, such as P(y_ti = 1 | the rest).
    ok: Array


def loo(model: DynamicProbit, y: ArrayLike) -> LeaveOneOut:
    """Predict each value of y from all the others, earlier and later, at the cost of a smoother.

    This is an approximation. `nansum(log_prob)` compares models: higher is better.
    """
    y = check_series(model, y)
    log_prob, prob, ok = report(_loo(*padded(model, y)))
    return LeaveOneOut(shaped_as(y, log_prob), shaped_as(y, prob, as_one(model.outcome)._joint), ok)


@staged()
def _loo(model: DynamicProbit, series: Series) -> tuple[LeaveOneOut, Failures]:
    if checks.is_traced(model):
        refusal = "loo has no derivatives. Differentiate ep_smoother or log_marginal_likelihood."
        model = without_derivatives(model, refusal)
    problem = to_problem(model, series)
    return _from_cavities(model, series.y, problem, approximate(problem))


def _merge_trials(
    model: DynamicProbit, y: Array, at: Schedule, sites: Sites, trials: Array
) -> Sites:
    """One site for each value, on the mean of its trials' z, in the direction of the first."""
    _, V, _, constraints = emissions(model, y, at.step, at.trial)
    sign, seen = diagonal(constraints.map), at.trial[:, None] < trials[at.step]
    share = jnp.where(seen, 1 / (1 + sites.precision * diagonal(V)), 0)
    weight = share * sites.precision
    terms = share, weight, weight * sites.location * sign * sign[at.first][at.step]
    share, weight, moment = (jax.ops.segment_sum(x, at.step, len(y)) for x in terms)
    some = weight > 0
    return Sites(weight * trials / jnp.where(some, share, 1), moment / jnp.where(some, weight, 1))


@compiled()
def _from_cavities(
    model: DynamicProbit, y: Array, problem: Problem, ep: Approximation
) -> tuple[LeaveOneOut, Failures]:
    # A missing value has a cavity too, once its z is in the chain again with a flat site.
    n, trials, emission = len(y), trials_of(model, y), emission_of(model, len(y))
    H, V, offset, constraints = emissions(model, y, slice(None), jnp.zeros(n, np.int32))
    sites, mean_noise = ep.sites, V
    if problem.schedule is not None:
        sites = _merge_trials(model, y, problem.schedule, sites, trials)
        mean_noise = V / jnp.maximum(trials, 1)[:, None].astype(V.dtype)
    H = H if problem.basis is None else matmul(H, problem.basis)
    steps = problem.at_first_trials(problem.chain.steps)._replace(H=H, V=mean_noise, offset=offset)
    lanes = cut_into_lanes(problem.chain._replace(steps=steps))
    sites = sites._replace(precision=jnp.where(trials > 0, sites.precision, 0))
    posterior = smooth(lanes, sites_in_lanes(sites, lanes))

    if emission.outcome._joint:
        mean, cov = in_order(posterior.step_cavities(), n)
    else:
        t, sd, _ = in_order(posterior.cavities(), n)
        mean, cov = -t * sd, identity(V) * (sd[:, None] ** 2 + (V - mean_noise))
    mean = matvec(constraints.back, mean + constraints.lower)
    cov = matmul(matmul(constraints.back, cov), constraints.back.mT)

    def predict(at: Emission, y: Array, mean: Array, cov: Array) -> tuple[Array, Any]:
        log_prob = at.outcome._log_probability(jnp.nan_to_num(y), mean, cov, at.V)
        prob = at.outcome._probabilities(jnp.where(at.known, mean, jnp.nan)[:, None], cov)
        return jnp.where(jnp.isnan(y), jnp.nan, log_prob), jax.tree.map(lambda x: x[..., 0], prob)

    failures = either(problem.failures, ep.failures())
    ok = succeeded(failures)
    log_prob, prob = nan_unless(ok, jax.vmap(predict)(emission, y, mean, cov))
    return LeaveOneOut(log_prob, prob, ok), failures
