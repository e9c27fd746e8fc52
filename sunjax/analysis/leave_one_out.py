"""Leave-one-out predictions from EP's cavities.

A site's cavity is the law of its z given all other values, so no value need really be left out.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.smoother import smooth
from sunjax.models.emission import Emission, emission_of
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, emissions, to_problem, trials_of
from sunjax.models.seasons import seasons_as_columns
from sunjax.models.series import Series, padded, read_series, shaped_as
from sunjax.numerics.linalg import diagonal, identity, matmul, matvec
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, nan_unless, repeated, staged, without_derivatives
from sunjax.runtime.failures import Cause, Failures, either, report, succeeded
from sunjax.runtime.waiting import loop
from sunjax.smoothing.ep import Approximation, approximate

_CHECKED = 4  # At most this many values are really left out.
_TOLERANCE = 1.0  # How far off their log probabilities may be in all.


class LeaveOneOut(NamedTuple):
    """EP's approximation of what every other value says about each one.

    Attributes:
        log_prob: as y. log p(y_ti | the rest), and NaN where y is missing.
        prob: as y. The outcome's probabilities given the rest, such as P(y_ti = 1 | the rest).
        ok: whether the result can be trusted.
    """

    log_prob: Array
    prob: Any
    ok: Array


def loo(model: DynamicProbit, y: ArrayLike) -> LeaveOneOut:
    """Predict each value of y from all the others, earlier and later, at the cost of a smoother.

    This is an approximation, which is checked where it is least sure. `nansum(log_prob)` compares
    models: higher is better.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.

    Returns:
        A `LeaveOneOut`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.loo(model, y).log_prob.shape
        (6,)
    """
    model, y = read_series(model, y)
    model = seasons_as_columns(model, len(y))[0]
    longer, series = padded(model, y)
    log_prob, prob, ok = report(_loo(longer, series.with_columns(model)))
    return LeaveOneOut(shaped_as(y, log_prob), shaped_as(y, prob, as_one(model.outcome)._joint), ok)


@staged()
def _loo(model: DynamicProbit, series: Series) -> tuple[LeaveOneOut, Failures]:
    if checks.is_traced(model):
        refusal = "loo has no derivatives. Differentiate ep_smoother or log_marginal_likelihood."
        model = without_derivatives(model, refusal)
    problem = to_problem(model, series)
    ep = approximate(problem)
    result, failures, check = _from_cavities(model, series.y, problem, ep)

    def leave_out(check: _Check) -> _Check:
        without = to_problem(model, dataclasses.replace(series, y=_hide(series.y, check)))
        return _compare(check, without.log_constant, approximate(without).log_terms)

    if not problem.system.steps.factor.is_gaussian:
        check = loop(_is_unfinished, leave_out, check)
    return _conclude(result, failures, check.error)


class _Check(NamedTuple):
    """The few values that move their signal most, which are really left out in turn.

    A cavity is a Gaussian that was fitted with its own value in view. That fails for a value that
    moves its signal far, as a rare event does.
    """

    positions: Array  # In the flattened y.
    influence: Array  # The square of that move, in standard deviations.
    expected: Array  # EP's log likelihood without each, if its cavity were right.
    error: Array


@compiled()
def _is_unfinished(check: _Check) -> Array:
    return (check.influence[0] > 1) & (check.error <= _TOLERANCE)


@compiled()
def _hide(y: Array, check: _Check) -> Array:
    return jnp.where(jnp.arange(y.size).reshape(y.shape) == check.positions[0], jnp.nan, y)


@compiled()
def _compare(check: _Check, log_constant: Array, log_terms: Array) -> _Check:
    error = check.error + jnp.abs((log_terms + log_constant).sum() - check.expected[0])
    return _Check._make([*(jnp.pad(x[1:], (0, 1)) for x in check[:3]), error])


@compiled()
def _conclude(
    result: LeaveOneOut, failures: Failures, error: Array
) -> tuple[LeaveOneOut, Failures]:
    message = (
        "Some values move the states so far, as rare events do, that loo's approximation is off by "
        "over 1. Compare these models by log_marginal_likelihood, or by the log_prob of residuals."
    )
    failures = failures | {(Cause.BROKEN_BOUND, message): ~(error <= _TOLERANCE)}
    return result._replace(ok=succeeded(failures)), failures


def _move(at: Emission, y: Array, mean: Array, cov: Array) -> Array:
    """How far each value moves its signal, in the cavity's standard deviations."""
    slope = jax.grad(lambda x: at.outcome._log_probability(jnp.nan_to_num(y), x, cov, at.V).sum())
    move = slope(mean) * jnp.sqrt(jnp.maximum(diagonal(cov - at.V), 0))
    return jnp.linalg.norm(move, keepdims=True) if at.outcome._joint else move


@compiled(size=repeated)
def _from_cavities(
    model: DynamicProbit, y: Array, problem: Problem, ep: Approximation
) -> tuple[LeaveOneOut, Failures, _Check]:
    # A missing value has a cavity too, once its z is in the system again with a flat site.
    n, trials, emission = len(y), trials_of(model, y), emission_of(model, len(y))
    H, V, offset, given = emissions(model, y, slice(None), jnp.zeros(n, np.int32))
    sites = ep.sites
    H = H if problem.basis is None else matmul(H, problem.basis)
    steps = problem.system.steps._replace(H=H, V=V, offset=offset)
    system = problem.system._replace(steps=steps)
    sites = sites._replace(precision=jnp.where(trials > 0, sites.precision, 0))
    if emission.outcome._joint:
        mean, cov = smooth(system, sites, Posterior.joint_cavity)[0]
    else:
        t, sd = smooth(system, sites, Posterior.cavities)[0]
        mean, cov = -t * sd, identity(V) * sd[:, None] ** 2
    mean = matvec(given.back, mean + given.origin)
    cov = matmul(matmul(given.back, cov), given.back.mT)
    if not given.factor.is_exact:  # A probit binomial's noise is not part of its z.
        cov += jnp.where(given.factor.variance[..., None] > 0, emission.V, 0)

    def predict(at: Emission, y: Array, mean: Array, cov: Array) -> tuple[Array, Any]:
        log_prob = at.outcome._log_probability(jnp.nan_to_num(y), mean, cov, at.V)
        prob = at.outcome._probabilities(jnp.where(at.known, mean, jnp.nan)[:, None], cov)
        return jnp.where(jnp.isnan(y), jnp.nan, log_prob), jax.tree.map(lambda x: x[..., 0], prob)

    failures = either(problem.failures, ep.failures(problem.system))
    ok = succeeded(failures)
    log_prob, prob = nan_unless(ok, jax.vmap(predict)(emission, y, mean, cov))
    moves = jax.vmap(_move)(emission, y, mean, cov)
    squares = jnp.where(jnp.isnan(moves + log_prob), 0, moves**2)
    influence, worst = lax.top_k(squares.ravel(), min(_CHECKED, y.size))
    expected = (ep.log_terms + problem.log_constant).sum() - log_prob.ravel()[worst]
    check = _Check(worst, influence, expected, jnp.zeros((), y.dtype))
    return LeaveOneOut(log_prob, prob, ok), failures, check
