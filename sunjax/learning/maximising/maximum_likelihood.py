"""A fit: maximise EP's likelihood, check it there, and if it is off, maximise the true one.

Each evaluation starts EP from the last one's sites. The true likelihood is estimated once, at EP's
maximum. A second search follows only if the two differ by over two standard errors and `_CLOSE`,
and it reuses EP's Hessian as long as that predicts the gradient. If the estimate took particle
filters, that search is a few of Newton's steps with EP's Hessian.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sunjax.learning.maximising import hessian
from sunjax.learning.maximising.coarse_search import highest_around
from sunjax.learning.maximising.diagnosis import NO_CAUSES, no_maximum
from sunjax.learning.maximising.hessian import Curvature
from sunjax.learning.maximising.maximiser import (
    SMALLEST_GAIN,
    Function,
    Point,
    Record,
    Solver,
    first_record,
    maximise,
)
from sunjax.learning.maximising.noisy_newton import NewtonIfNoisy
from sunjax.learning.maximising.objective import MOST_FAILURES, Details, Objective, as_function
from sunjax.learning.maximising.optax_solver import OptaxSolver
from sunjax.learning.maximising.quasi_newton import QuasiNewton
from sunjax.runtime.branching import if_rare
from sunjax.runtime.compiling import bookkeeping, select, staged
from sunjax.runtime.failures import Cause, Failures, succeeded
from sunjax.runtime.results import Estimate
from sunjax.runtime.waiting import at_hand, loop, namespace

_GAIN_LEFT = 0.02  # A fit has converged if the curvature promises no more than this.
# EP's error in the log likelihood and the likelihood's curvature both grow with the observations.
# An error of this much for each moves a variance by under one percent.
_CLOSE = 2e-5
_ROUGH = 0.03  # EP's tolerance in the coarse search. Its likelihood is then within about 0.01.
_FEW = 20  # With this many parameters or fewer, the curvature is always worth measuring.
_SADDLE = (
    "The fit started on a saddle point, as loadings that are all zero are. By symmetry the slope "
    "there is zero, so no search can leave it. Start those parameters away from zero."
)


class FitResult(NamedTuple):
    """The best point that a fit saw. It is returned even if `ok` is False.

    Attributes:
        params: like the starting parameters.
        model: a DynamicProbit, or for a panel a stack of them.
        log_likelihood: an `Estimate` there, without the prior.
        stderr: like params, from the curvature. NaN where the maximum is not interior.
        path: (max_steps,) the best objective after each step. The last value repeats.
        num_steps: the evaluations that the search took.
        converged: whether the curvature promises no real gain.
        ok: it converged, and the likelihood there can be trusted.
    """

    params: Any
    model: Any
    log_likelihood: Estimate
    stderr: Any
    path: Array
    num_steps: Array
    converged: Array
    ok: Array


class Settings(NamedTuple):
    """The static side of a fit."""

    free: tuple[bool, ...]  # Which of the model's arrays may depend on the parameters.
    noise_is_free: bool
    num_samples: int  # Zero if EP's likelihood is exact.
    max_steps: int
    standard_errors: bool
    progress: bool


class _Top(NamedTuple):
    """A maximum, as far as it is known."""

    record: Record
    curvature: Curvature
    stderr: Array
    gain_left: Array
    unfinished: Array


@staged("settings")
def maximum_likelihood(
    objective: Objective, sites: Any, optimizer: Any, settings: Settings
) -> tuple[FitResult, Failures]:
    """`fit` for checked arguments, without the fitted model. `optimizer()` gives the user's."""
    x, unravel = ravel_pytree(objective.params)
    dtype = x.dtype
    if optimizer is not None:  # optax's line searches work in JAX's default float.
        as_params, x = lambda x: unravel(x.astype(dtype)), x.astype(float)
        optimizer = functools.partial(OptaxSolver, optimizer(), as_params)
    function = as_function(objective, x, settings.free)
    y, count = objective.series.y, settings.num_samples

    def likelihood(**how: Any) -> Function:
        return lambda x, sites: function(x, sites, **how)[:2]

    start, observed = _begin(x, y, settings.max_steps)
    look = functools.partial(highest_around, likelihood(tolerance=_ROUGH), grid=objective.grid)
    top, fitted = _ascend(likelihood(), sites, start, observed, optimizer, settings, look)
    # The check starts from no sites, since that is how EP looks for a second mode.
    checked, _, kinds = function(top.record.best.x, sites, count, searching=False)

    def diagnose(top: _Top, checked: Point) -> Failures:
        best, running = top.record.best, _may_run_away(top, checked, settings.noise_is_free)

        def causes() -> Failures:
            model = objective.build(unravel(best.x.astype(dtype)))
            return no_maximum(model, y, best.value, *running)

        return if_rare(running[0] | running[1], causes, NO_CAUSES)

    causes = diagnose(top, checked)
    top = _compare(top, checked, observed, causes, objective.series.correlated)
    if count:  # The true likelihood can lack a maximum where EP's has one.
        by_paths, is_noisy = likelihood(paths=count), checked.details.resampled
        end = _ascend(by_paths, fitted, top, observed, optimizer, settings, is_noisy=is_noisy)[0]
        top, causes = end, if_rare(top.unfinished, lambda: diagnose(end, end.record.best), causes)
    result, failures = _conclude(top, kinds, causes, settings.standard_errors)
    params, stderr = (unravel(x.astype(dtype)) for x in (result.params, result.stderr))
    return jax.device_put(result._replace(params=params, stderr=stderr)), failures


def _begin(x: Array, y: Array, max_steps: int) -> tuple[_Top, Array]:
    """The top before any search, and the number of observed values."""
    xp = namespace()
    x, y = at_hand((x, y))
    zero = xp.zeros((), y.dtype)
    details = Details(Estimate(zero, zero, zero > 0), xp.zeros(MOST_FAILURES, bool), zero > 0)
    point = Point(x, zero, 0 * x, zero, details)
    top = _Top(first_record(point, max_steps), hessian.unmeasured(x), x, x.sum(), zero == 0)
    return top, (~xp.isnan(y)).sum()


def _ascend(
    function: Function,
    sites: Any,
    top: _Top,
    observed: Array,
    optimizer: Callable[[Function], Solver] | None,
    settings: Settings,
    look: Any = None,
    is_noisy: Array | None = None,
) -> tuple[_Top, Any]:
    """Search, and measure the curvature. If that promises more, search again in its units.

    So too if a coarse `look` around finds a higher point. A function that `is_noisy` keeps the
    curvature that it starts with.
    """
    measured = settings.standard_errors or len(top.stderr) <= _FEW

    def one_round(carry: tuple[_Top, Any]) -> tuple[_Top, Any]:
        top, sites = carry
        record, scale = _restart(top)
        solver: Solver = QuasiNewton(scale) if optimizer is None else optimizer(function)
        if is_noisy is not None:
            solver = NewtonIfNoisy(is_noisy, top.curvature, solver)
        record, sites = maximise(function, sites, record, solver, settings.progress)
        wanted = measured and _has_moved(top, record.best)
        if is_noisy is not None:
            wanted &= ~is_noisy
        curvature = hessian.measure(function, sites, record.best, top.curvature, observed, wanted)
        after = _assess(top, record, curvature, measured, optimizer is None)
        if is_noisy is not None:
            after = _allow_for_noise(after, is_noisy)
        if look is not None and optimizer is None:
            seen = look(sites, record.best, curvature, wanted=~after.unfinished)
            after = _move_if_higher(after, seen)
        return after, sites

    return loop(lambda carry: carry[0].unfinished, one_round, (top, sites))


@bookkeeping
def _allow_for_noise(top: _Top, is_noisy: Array) -> _Top:
    """A noisy search has one round, and cannot see a gain that is less than the noise."""
    hidden = namespace().where(is_noisy, top.record.best.noise, 0).astype(top.gain_left.dtype)
    return top._replace(gain_left=top.gain_left - hidden, unfinished=top.unfinished & ~is_noisy)


@bookkeeping
def _move_if_higher(top: _Top, seen: Point) -> _Top:
    xp = namespace()
    record, unknown = top.record._replace(best=seen), hessian.unmeasured(seen.x)
    room, gain = record.steps < len(record.path), xp.full_like(top.gain_left, np.inf)
    there = _Top(record, unknown, np.nan * seen.x, gain, room)
    return select(seen.value > top.record.best.value + _GAIN_LEFT / 2, there, top)


@bookkeeping
def _may_run_away(top: _Top, checked: Point, noise_is_free: Array) -> tuple[Array, Array]:
    """Whether W may have run away, and whether V may. A search cut short shows nothing of W."""
    unconverged = ~(top.gain_left < _GAIN_LEFT)
    doubtful = ~top.curvature.interior.all() | unconverged
    cut_short = unconverged & (top.record.steps == len(top.record.path))
    return doubtful & ~cut_short, noise_is_free & (doubtful | ~checked.details.likelihood.ok)


@bookkeeping
def _restart(top: _Top) -> tuple[Record, Array]:
    return top.record.restarted(), top.curvature.scale


@bookkeeping
def _has_moved(top: _Top, best: Point) -> Array:
    """Whether the curvature at the last top no longer serves."""
    return ~top.curvature.predicts(top.record.best, best)


@bookkeeping
def _assess(
    before: _Top, record: Record, curvature: Curvature, measured: Array, may_restart: Array
) -> _Top:
    xp = namespace()
    stderr, gain = hessian.assess(curvature, record.best.gradient)
    gain = xp.where(measured, gain, xp.where(record.settled, 0, np.inf))
    promising = (gain > _GAIN_LEFT / 10) | (curvature.rise.max() > SMALLEST_GAIN / 2)
    gained = (before.record.steps == 0) | (record.best.value > before.record.best.value + 1e-3)
    again = may_restart & measured & promising & gained & (record.steps < len(record.path))
    return _Top(record, curvature, stderr, gain, again)


@bookkeeping
def _compare(
    top: _Top, checked: Point, observed: Array, causes: Failures, correlated: Array
) -> _Top:
    """The top with the true likelihood's value. It is unfinished if EP's was off.

    Filters for a correlated V have only EP's gradient, so no second search can follow them.
    """
    record, best = top.record, top.record.best
    error = abs(checked.value - best.value) - 2 * checked.noise
    differ = (error > _CLOSE * observed) & (record.steps < len(record.path))
    path = record.path + (checked.value - best.value)
    record = record._replace(best=checked._replace(gradient=best.gradient), path=path)
    has_gradient = ~(checked.details.resampled & correlated)
    return top._replace(record=record, unfinished=differ & succeeded(causes) & has_gradient)


@bookkeeping
def _conclude(
    top: _Top, kinds: Failures, causes: Failures, standard_errors: bool
) -> tuple[FitResult, Failures]:
    xp = namespace()
    best, path, steps, *_ = top.record
    # A parameter that moves the others' slopes, while its own is exactly zero, never moved.
    stuck = (best.gradient == 0) & (abs(top.curvature.hessian) > 0).any(1) & ~(top.stderr > 0)
    causes = causes | {(Cause.NO_MAXIMUM, _SADDLE): stuck.any()}
    converged = (top.gain_left < _GAIN_LEFT) & xp.isfinite(best.gradient).all() & succeeded(causes)
    message = (
        "The fit did not converge. If it used all its steps, raise max_steps. Otherwise it stopped "
        "where the model becomes invalid, or rounding swamps it: centre y, or start elsewhere."
    )
    likelihood, flags, _ = best.details
    failures = jax.tree.unflatten(jax.tree.structure(kinds), flags[: len(kinds)])
    failures = {**failures, **causes, (Cause.BUDGET, message): ~converged}
    stderr = xp.where(standard_errors, top.stderr, np.nan)
    result = FitResult(
        best.x, None, likelihood, stderr, path, steps, converged, succeeded(failures)
    )
    return result, failures
