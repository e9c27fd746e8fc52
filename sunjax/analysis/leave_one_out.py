"""Leave-one-out predictions from EP's cavities.

EP stands in for each value of y by a Gaussian site. The cavity of a z is its law without its own
site, and so approximates its law given all other values. Then

    p(y_i | the rest) ≈ ∫ p(y_i | z_i) cavity(z_i) dz_i,

and no value need really be left out.

But the other sites were fitted with y_i in view. That matters if it moves its signal far, as a rare
event does. So the few values that move theirs most are really left out, one at a time, to compare
the above with

    log p(y_i | the rest) = log p(y) − log p(the rest).
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.analysis.posteriors import only_draw
from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.smoother import smooth
from sunjax.models.emission import Emission, emission_of
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, emissions, to_problem, trials_of
from sunjax.models.seasons import seasons_as_columns
from sunjax.models.series import Series, padded, read_series, shaped_as
from sunjax.numerics.linalg import diagonal, identity, matmul, matvec
from sunjax.outcomes.base import Probabilities
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, nan_unless, repeated, staged, without_derivatives
from sunjax.runtime.failures import Cause, Failures, either, report, succeeded
from sunjax.runtime.waiting import loop
from sunjax.smoothing.ep import Approximation, approximate

_MOST_CHECKED = 4  # At most so many values are really left out, since each costs a run of EP.
_LEAST_INFLUENCE = 1  # A value that moves its signal by no more than one sd is not checked.
_TOLERANCE = 1.0  # How far off the checked values' log probabilities may be in all.


class LeaveOneOut(NamedTuple):
    """What all other values of y say about each one, as expectation propagation approximates it.

    Attributes:
        log_prob: log p(y_ti | the rest) for each value, in the shape of y. It is NaN where y is
            missing.
        prob: the outcome's probabilities given the rest, such as P(y_ti = 1 | the rest). They have
            the shape of y, followed by any axis of classes.
        ok: whether the result can be trusted.
    """

    log_prob: Array
    prob: Probabilities
    ok: Array


def loo(model: DynamicProbit, y: NumbersLike) -> LeaveOneOut:
    """Leave-one-out cross-validation: predict each value of y from all others, earlier and later.

    To compare models, take `nansum(log_prob)` of each. Higher is better.

    It costs about as much as `ep_smoother`, since it approximates each prediction from one fit. To
    check that, it really leaves out up to four of the most influential values. If their log
    probabilities are off by over 1 in all, it warns and `ok` is False. It has no derivatives.

    Args:
        model: a `DynamicProbit` with m series and p states.
        y: the observations, (n,) or (n, m). NaN, None and `pd.NA` are missing.

    Returns:
        A `LeaveOneOut`, with the log probability of each value given the rest.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.loo(model, y).log_prob.shape
        (6,)
    """
    model, y = read_series(model, y)
    model = seasons_as_columns(model, len(y))[0]
    padded_model, series = padded(model, y)
    result = report(_loo(padded_model, series.with_columns(model)))
    is_choice = as_one(model.outcome)._joint
    return LeaveOneOut(
        log_prob=shaped_as(y, result.log_prob),
        prob=shaped_as(y, result.prob, is_choice),
        ok=result.ok,
    )


class _Check(NamedTuple):
    """The values that are still to be really left out, with the most influential first."""

    positions: Array  # In the flattened y.
    influence: Array  # The square of how far each moves its signal, in standard deviations.
    expected: Array  # EP's log likelihood without each, if its cavity were right.
    error: Array  # The sum of the errors of those that have been left out so far.


class _Unchecked(NamedTuple):
    """What the cavities give."""

    result: LeaveOneOut
    failures: Failures
    check: _Check


@staged()
def _loo(model: DynamicProbit, series: Series) -> tuple[LeaveOneOut, Failures]:
    if checks.is_traced(model):
        refusal = "loo has no derivatives. Differentiate ep_smoother or log_marginal_likelihood."
        model = without_derivatives(model, refusal)
    problem = to_problem(model, series)
    result, failures, check = _from_cavities(model, series.y, problem, approximate(problem))

    def leave_out_next(check: _Check) -> _Check:
        rest = to_problem(model, dataclasses.replace(series, y=_hide(series.y, check)))
        return _compare(check, rest.log_constant, approximate(rest).log_terms)

    if not problem.system.steps.factor.is_gaussian:  # Otherwise the cavities are exact.
        check = loop(_is_unfinished, leave_out_next, check)
    return _conclude(result, failures, check.error)


# Predictions from the cavities


@compiled(size=repeated)
def _from_cavities(
    model: DynamicProbit, y: Array, problem: Problem, ep: Approximation
) -> _Unchecked:
    """The predictions of y (n, m), and the values to check them on."""
    emission = emission_of(model, len(y))
    mean, cov = _cavities(model, emission, y, problem, ep)
    failures = either(problem.failures, ep.failures(problem.system))
    ok = succeeded(failures)
    log_prob, prob = nan_unless(ok, jax.vmap(_predict)(emission, y, mean, cov))

    moves = jax.vmap(_move)(emission, y, mean, cov)
    influence = jnp.where(jnp.isnan(moves + log_prob), 0, moves**2)
    largest, positions = lax.top_k(influence.ravel(), min(_MOST_CHECKED, y.size))
    log_likelihood = (ep.log_terms + problem.log_constant).sum()
    check = _Check(
        positions=positions,
        influence=largest,
        expected=log_likelihood - log_prob.ravel()[positions],
        error=jnp.zeros((), y.dtype),
    )
    result = LeaveOneOut(log_prob=log_prob, prob=prob, ok=ok)
    return _Unchecked(result=result, failures=failures, check=check)


def _cavities(
    model: DynamicProbit, emission: Emission, y: Array, problem: Problem, ep: Approximation
) -> tuple[Array, Array]:
    """The mean (n, m) and covariance (n, m, m) of the model's z, each without its own site."""
    # A missing value has a cavity too, once its z is in the system again with a flat site.
    is_observed = trials_of(model, y) > 0
    first_trials = jnp.zeros(len(y), np.int32)
    H, V, offset, observed = emissions(model, y, slice(None), first_trials)
    if problem.basis is not None:
        H = matmul(H, problem.basis)
    steps = problem.system.steps._replace(H=H, V=V, offset=offset)
    system = problem.system._replace(steps=steps)
    sites = ep.sites._replace(precision=jnp.where(is_observed, ep.sites.precision, 0))

    if emission.outcome._joint:  # All sites of a step stand for one choice, and leave together.
        mean, cov = smooth(system, sites, Posterior.joint_cavity)[0]
    else:
        cavities = smooth(system, sites, Posterior.cavities)[0]
        mean = -cavities.t * cavities.sd
        cov = identity(observed.map) * cavities.sd[:, None] ** 2

    # The system's z is map @ z − origin, in terms of the model's z.
    mean = matvec(observed.back, mean + observed.origin)
    cov = matmul(matmul(observed.back, cov), observed.back.mT)
    if not observed.factor.is_exact:  # A probit binomial's noise is not part of the system's z.
        lacks_noise = jnp.asarray(observed.factor.variance)[..., None] > 0
        cov += jnp.where(lacks_noise, emission.V, 0)
    return mean, cov


def _predict(emission: Emission, y: Array, mean: Array, cov: Array) -> tuple[Array, Probabilities]:
    """One step's log p(y) and the outcome's probabilities, if z is N(mean, cov)."""
    outcome = emission.outcome
    log_prob = outcome._log_probability(jnp.nan_to_num(y), mean, cov, emission.V)
    known_mean = jnp.where(emission.known, mean, jnp.nan)
    prob = outcome._probabilities(known_mean[:, None], cov)
    return jnp.where(jnp.isnan(y), jnp.nan, log_prob), only_draw(prob)


def _move(emission: Emission, y: Array, mean: Array, cov: Array) -> Array:
    """How far each of one step's values moves its signal, in the cavity's standard deviations.

    Seeing y moves a normal signal's mean by its variance times the slope of log p(y) in that mean.
    """

    def log_probability(mean: Array) -> Array:
        return emission.outcome._log_probability(jnp.nan_to_num(y), mean, cov, emission.V).sum()

    slope = jax.grad(log_probability)(mean)
    signal_sd = jnp.sqrt(jnp.maximum(diagonal(cov - emission.V), 0))
    move = slope * signal_sd
    return jnp.linalg.norm(move, keepdims=True) if emission.outcome._joint else move


# The check


@compiled()
def _is_unfinished(check: _Check) -> Array:
    """Whether the next value is worth checking, and the check has not failed already."""
    return (check.influence[0] > _LEAST_INFLUENCE) & (check.error <= _TOLERANCE)


@compiled()
def _hide(y: Array, check: _Check) -> Array:
    """y with the next value to check as missing."""
    positions = jnp.arange(y.size).reshape(y.shape)
    return jnp.where(positions == check.positions[0], jnp.nan, y)


@compiled()
def _compare(check: _Check, log_constant: Array, log_terms: Array) -> _Check:
    """The check after its next value, from the terms of EP's log likelihood without that value."""

    def without_first(queue: Array) -> Array:
        return jnp.pad(queue[1:], (0, 1))  # An influence of zero ends the check.

    log_likelihood = (log_terms + log_constant).sum()
    error = check.error + jnp.abs(log_likelihood - check.expected[0])
    return _Check(
        positions=without_first(check.positions),
        influence=without_first(check.influence),
        expected=without_first(check.expected),
        error=error,
    )


@compiled()
def _conclude(
    result: LeaveOneOut, failures: Failures, error: Array
) -> tuple[LeaveOneOut, Failures]:
    """The result and its failures, once the check has found this error."""
    message = (
        "Some values move the states so far, as rare events do, that loo's approximation is off by "
        "over 1. Compare these models by log_marginal_likelihood, or by the log_prob of residuals."
    )
    is_accurate = error <= _TOLERANCE  # False for NaN too.
    failures = failures | {(Cause.BROKEN_BOUND, message): ~is_accurate}
    return result._replace(ok=succeeded(failures)), failures
