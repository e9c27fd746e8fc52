"""A fit: climb EP's likelihood, check it at the top, and if it is off there, climb the true one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from sunjax.kalman.sites import Sites
from sunjax.learning import curvature
from sunjax.learning.climbing import Climb, Settings, begin, climb, go_on
from sunjax.learning.objective import Method, Objective, Point, evaluate
from sunjax.runtime.compiling import compiled, staged
from sunjax.runtime.failures import Cause, Failures, succeeded
from sunjax.runtime.results import Estimate

_GAIN_LEFT = 0.02  # A fit has converged if the curvature promises no more than this.
# EP's error in the log likelihood and the likelihood's curvature both grow with the observations.
# An error of this much for each moves a variance by under one percent.
_CLOSE = 2e-5


class FitResult(NamedTuple):
    """The best point that a fit saw. It is returned even if `ok` is False."""

    params: Any
    model: Any  # A DynamicProbit, or for a panel a stack of them.
    log_likelihood: Estimate
    stderr: Any  # Like params, from the curvature. NaN where the maximum is not interior.
    path: Array  # (max_steps,) The best objective after each step. The last value repeats.
    num_steps: Array
    converged: Array
    ok: Array  # It converged, and the likelihood there can be trusted.


@staged("settings")
def maximise(objective: Objective, sites: Sites, settings: Settings) -> tuple[FitResult, Failures]:
    """`fit` for arguments that have been checked, without the fitted model."""
    top = climb(objective, begin(objective, sites, settings), Method(), settings)
    checked = evaluate(objective, top.best.x, top.best.sites, Method(settings.num_samples, False))
    start = _check_the_top(objective.series.y, top, checked, settings)
    end = climb(objective, start, Method(settings.num_samples), settings)
    return _conclude(objective.params, end, settings)


@compiled("settings")
def _check_the_top(y: Array, top: Climb, checked: Point, settings: Settings) -> Climb:
    error = jnp.abs(checked.value - top.best.value) - 2 * checked.likelihood.stderr
    differ = (error > _CLOSE * (~jnp.isnan(y)).sum()) & (top.steps < settings.max_steps)
    return go_on(top, checked, differ, settings)


@compiled("settings")
def _conclude(like: Any, end: Climb, settings: Settings) -> tuple[FitResult, Failures]:
    (flat, unravel), best = ravel_pytree(like), end.best
    cov, gain_left = curvature.assess(end.probe.hessian, best.gradient)
    converged = (gain_left < _GAIN_LEFT) if settings.standard_errors else end.settled
    converged &= jnp.isfinite(best.gradient).all()
    message = (
        "The fit did not converge. Raise max_steps, start elsewhere, or rescale the parameters."
    )
    failures = {**best.failures, (Cause.BUDGET, message): ~converged}
    params, stderr = (unravel(x.astype(flat.dtype)) for x in (best.x, jnp.sqrt(jnp.diag(cov))))
    ok = succeeded(failures)
    result = FitResult(params, None, best.likelihood, stderr, end.path, end.steps, converged, ok)
    return result, failures
