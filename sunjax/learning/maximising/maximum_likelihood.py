"""A fit: maximise EP's likelihood, check it there, and if it is off, maximise the true one.

1. A search climbs EP's likelihood, which is smooth and cheap, since each evaluation starts EP from
   the last one's sites. The curvature at its top says whether it has converged, and a coarse look
   around says whether that top is only a local one. If either is in doubt, it searches again.
2. Importance paths estimate the true likelihood once, at EP's maximum.
3. A second search, on that estimate, follows only if the two differ by over two standard errors
   and `_CLOSE`. It measures the curvature again. But if the estimate took
   particle filters, that search is a few of Newton's steps with EP's Hessian.

For measurements alone EP's likelihood is exact, so the first search is the only one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sunjax.inputs.types import PyTree
from sunjax.kalman.sites import Sites
from sunjax.learning.maximising import hessian
from sunjax.learning.maximising.coarse_search import highest_around
from sunjax.learning.maximising.diagnosis import no_causes, no_maximum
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
from sunjax.learning.maximising.objective import (
    MOST_FAILURES,
    Details,
    Free,
    Objective,
    ObjectiveFunction,
)
from sunjax.learning.maximising.optax_solver import OptaxSolver
from sunjax.learning.maximising.quasi_newton import QuasiNewton
from sunjax.models.model import DynamicProbit
from sunjax.runtime.branching import if_rare
from sunjax.runtime.compiling import bookkeeping, select, staged
from sunjax.runtime.failures import Cause, Failures, succeeded
from sunjax.runtime.results import Estimate
from sunjax.runtime.waiting import at_hand, loop, namespace

# Gains in log likelihood. A point that is d standard errors from the top is d² / 2 below it.
_GAIN_LEFT = 0.02  # A fit has converged if the curvature promises no more than this.
_WORTH_A_MOVE = _GAIN_LEFT / 2  # To a point that the coarse look has found.
_WORTH_A_ROUND = _GAIN_LEFT / 10  # Another search follows if the curvature promises this,
_FRUITFUL_ROUND = 1e-3  # and the last one gained this.

# EP's error in the log likelihood and the likelihood's curvature both grow with the observations.
# An error of this much for each moves a variance by under one percent.
_CLOSE = 2e-5
_ROUGH = 0.03  # EP's tolerance in the coarse search. Its likelihood is then within about 0.01.
_FEW_PARAMETERS = 20  # With this many or fewer, the curvature is always worth measuring.

_SADDLE = (
    "The fit started on a saddle point, as loadings that are all zero are. By symmetry the slope "
    "there is zero, so no search can leave it. Start those parameters away from zero."
)
_UNCONVERGED = (
    "The fit did not converge. If it used all its steps, raise max_steps. Otherwise it stopped "
    "where the model becomes invalid, or rounding swamps it: centre y, or start elsewhere."
)


class FitResult(NamedTuple):
    """The result of `fit` or `fit_W`: the best point that it saw, even if `ok` is False.

    Attributes:
        params: the fitted parameters, with the structure and shapes of the starting ones.
        model: the `DynamicProbit` at those parameters. For a panel it is a stack of them, whose
            arrays have a first axis of units.
        log_likelihood: an `Estimate` of log p(y) under that model, without the prior.
        stderr: the standard error of each parameter, shaped like `params`, from the curvature at
            the maximum. It is NaN for a parameter at a boundary, such as a variance of zero.
        path: (max_steps,) the highest log likelihood after each step, with any log prior. After
            the search has ended, the last value repeats. The values of the search on EP's
            likelihood are shifted by a constant, to end at the estimate of the true one.
        num_steps: the number of evaluations of the likelihood that the search took.
        converged: whether the curvature promises no real gain from searching on.
        ok: whether the fit converged, and the likelihood there can be trusted.
    """

    params: PyTree
    model: DynamicProbit
    log_likelihood: Estimate
    stderr: PyTree
    path: Array
    num_steps: Array
    converged: Array
    ok: Array


class Maximum(NamedTuple):
    """A `FitResult` without the user's model, which only the public function can build."""

    params: PyTree
    log_likelihood: Estimate
    stderr: PyTree
    path: Array
    num_steps: Array
    converged: Array
    ok: Array

    def with_model(self, model: DynamicProbit) -> FitResult:
        """The result for the user."""
        return FitResult(model=model, **self._asdict())


class Settings(NamedTuple):
    """The static side of a fit."""

    num_samples: int  # Of importance paths. Zero if EP's likelihood is exact.
    max_steps: int
    standard_errors: bool
    progress: bool
    free: Free = ()  # Which of the model's arrays may depend on the parameters.
    noise_is_free: bool = False  # Whether V is among them.


class _Top(NamedTuple):
    """A maximum, as far as it is known."""

    record: Record
    curvature: Curvature
    stderr: Array  # (k,)
    gain_left: Array  # What the curvature promises.
    unfinished: Array  # Whether another search is to follow.


@staged("settings")
def maximum_likelihood(
    objective: Objective, sites: Sites, optimizer: Partial | None, settings: Settings
) -> tuple[Maximum, Failures]:
    """`fit` for checked arguments. EP starts from `sites`, and `optimizer()` gives the user's."""
    start, unravel = ravel_pytree(objective.params)
    # optax's line searches work in JAX's default float.
    x = start if optimizer is None else start.astype(float)
    function = ObjectiveFunction(objective, x, settings.free)
    y = objective.series.y
    observed = (~namespace().isnan(at_hand(y))).sum()

    def as_params(x: Array) -> PyTree:
        return unravel(x.astype(start.dtype))

    def diagnose(top: _Top, checked: Point) -> Failures:
        best = top.record.best
        W_may_run, V_may_run = _may_run_away(top, checked, settings.noise_is_free)

        def find_causes() -> Failures:
            model = objective.build(as_params(best.x))
            return no_maximum(model, y, best.value, W_may_run, V_may_run)

        return if_rare(W_may_run | V_may_run, find_causes, no_causes())

    def look_around(sites: Sites, top: _Top) -> Point:
        rough = function.for_search(tolerance=_ROUGH)
        is_last_round = ~top.unfinished
        return highest_around(
            rough, sites, top.record.best, top.curvature, objective.grid, is_last_round
        )

    climber = _Climber(
        optimizer=optimizer, as_params=as_params, observed=observed, settings=settings
    )
    first = _before_any_search(at_hand(x), y.dtype, settings.max_steps)
    ep_top, ep_sites = climber.climb(function.for_search(), first, sites, look_around=look_around)

    # The check starts from no sites, since that is how EP looks for a second mode.
    check = function.evaluate(ep_top.record.best.x, sites, settings.num_samples, searching=False)
    causes = diagnose(ep_top, check.point)
    measures = climber.measures_curvature(ep_top)
    top = _compare(ep_top, check.point, observed, causes, objective.series.correlated, measures)

    if settings.num_samples:
        ep_was_off = top.unfinished
        by_paths = function.for_search(paths=settings.num_samples)
        top, _ = climber.climb(by_paths, top, ep_sites, is_noisy=check.point.details.resampled)
        # The true likelihood can lack a maximum where EP's has one.
        causes = if_rare(ep_was_off, lambda: diagnose(top, top.record.best), causes)

    maximum, failures = _conclude(top, check.failures, causes, settings.standard_errors)
    maximum = maximum._replace(params=as_params(maximum.params), stderr=as_params(maximum.stderr))
    return jax.device_put(maximum), failures


def _before_any_search(x: Array, dtype: np.dtype, max_steps: int) -> _Top:
    """A top at x, with placeholders for all else. The likelihood's values have this dtype."""
    xp = namespace()
    zero = xp.zeros((), dtype)
    details = Details(
        likelihood=Estimate(value=zero, stderr=zero, ok=xp.array(False)),
        flags=xp.zeros(MOST_FAILURES, bool),
        resampled=xp.array(False),
    )
    point = Point(x=x, value=zero, gradient=xp.zeros_like(x), noise=zero, details=details)
    return _Top(
        record=first_record(point, max_steps),
        curvature=hessian.unmeasured(x),
        stderr=xp.zeros_like(x),
        gain_left=xp.zeros((), x.dtype),
        unfinished=xp.array(True),
    )


class _Climber(NamedTuple):
    """What the searches on EP's likelihood and on the true one share."""

    optimizer: Partial | None  # It gives the user's optimiser.
    as_params: Callable[[Array], PyTree]
    observed: Array  # The number of values in y.
    settings: Settings

    def measures_curvature(self, top: _Top) -> bool:
        """Whether the Hessian is computed, which costs two evaluations for each parameter."""
        return self.settings.standard_errors or len(top.stderr) <= _FEW_PARAMETERS

    def climb(
        self,
        function: Function[Sites],
        top: _Top,
        sites: Sites,
        look_around: Callable[[Sites, _Top], Point] | None = None,
        is_noisy: Array | None = None,
    ) -> tuple[_Top, Sites]:
        """The top and EP's last sites, after as many rounds as the top stays unfinished.

        A round searches, and measures the curvature. If that promises more, the next round searches
        in its units. Another follows too if `look_around` finds a higher point. A user's optimiser
        gets only one round. So does a function that `is_noisy`, which also keeps the curvature that
        it starts with.
        """
        may_restart = self.optimizer is None
        measures = self.measures_curvature(top)

        def one_round(state: tuple[_Top, Sites]) -> tuple[_Top, Sites]:
            before, sites = state
            record, scale = _restart(before)
            solver = self._solver(function, scale)
            if is_noisy is not None:
                solver = NewtonIfNoisy(is_noisy=is_noisy, curvature=before.curvature, smooth=solver)
            record, sites = maximise(function, sites, record, solver, self.settings.progress)

            measures_anew = _curvature_is_stale(before, record.best) if measures else False
            if is_noisy is not None:
                measures_anew = measures_anew & ~is_noisy
            curvature = hessian.measure(
                function, sites, record.best, before.curvature, self.observed, measures_anew
            )

            after = _assess(before, record, curvature, measures, may_restart)
            if is_noisy is not None:
                after = _allow_for_noise(after, is_noisy)
            if look_around is not None and may_restart:
                after = _move_if_higher(after, look_around(sites, after))
            return after, sites

        def is_unfinished(state: tuple[_Top, Sites]) -> Array:
            top, _ = state
            return top.unfinished

        return loop(is_unfinished, one_round, (top, sites))

    def _solver(self, function: Function[Sites], scale: Array) -> Solver[PyTree]:
        if self.optimizer is None:
            return QuasiNewton(scale)
        return OptaxSolver(self.optimizer(), self.as_params, function)


@bookkeeping
def _restart(top: _Top) -> tuple[Record, Array]:
    """The record from which the next search goes on, and the parameters' scales for it."""
    return top.record.restarted(), top.curvature.scale


@bookkeeping
def _curvature_is_stale(top: _Top, best: Point) -> Array:
    """Whether the curvature at the last top does not serve at this new best point."""
    return ~top.curvature.predicts(top.record.best, best)


@bookkeeping
def _assess(
    before: _Top, record: Record, curvature: Curvature, is_measured: Array, may_restart: Array
) -> _Top:
    """The top after a search. It is unfinished if another search is likely to gain."""
    xp = namespace()
    # Without a curvature, the solver's own word is all there is.
    by_solver = xp.where(record.settled, 0, np.inf)
    gain = xp.where(is_measured, hessian.gain_left(curvature, record.best.gradient), by_solver)
    is_promising = (gain > _WORTH_A_ROUND) | (curvature.rise.max() > SMALLEST_GAIN / 2)
    was_first = before.record.steps == 0
    was_fruitful = record.best.value > before.record.best.value + _FRUITFUL_ROUND
    may_go_on = may_restart & is_measured & record.has_steps_left()
    return _Top(
        record=record,
        curvature=curvature,
        stderr=hessian.standard_errors(curvature),
        gain_left=gain,
        unfinished=may_go_on & is_promising & (was_first | was_fruitful),
    )


@bookkeeping
def _allow_for_noise(top: _Top, is_noisy: Array) -> _Top:
    """A noisy search has one round, and cannot see a gain that is less than the noise."""
    hidden = namespace().where(is_noisy, top.record.best.noise, 0).astype(top.gain_left.dtype)
    return top._replace(gain_left=top.gain_left - hidden, unfinished=top.unfinished & ~is_noisy)


@bookkeeping
def _move_if_higher(top: _Top, seen: Point) -> _Top:
    """The top, or a fresh start at a point that was `seen`, if that is really higher."""
    xp = namespace()
    moved = _Top(
        record=top.record._replace(best=seen),
        curvature=hessian.unmeasured(seen.x),
        stderr=xp.full_like(seen.x, np.nan),
        gain_left=xp.full_like(top.gain_left, np.inf),
        unfinished=top.record.has_steps_left(),
    )
    return select(seen.value > top.record.best.value + _WORTH_A_MOVE, moved, top)


@bookkeeping
def _may_run_away(top: _Top, checked: Point, noise_is_free: Array) -> tuple[Array, Array]:
    """Whether W may have run away, and whether V may. A search cut short shows nothing of W."""
    is_unconverged = ~(top.gain_left < _GAIN_LEFT)  # A gain of NaN counts too.
    is_doubtful = is_unconverged | ~top.curvature.interior.all()
    was_cut_short = is_unconverged & (top.record.steps == len(top.record.path))
    W_may_run = is_doubtful & ~was_cut_short
    V_may_run = noise_is_free & (is_doubtful | ~checked.details.likelihood.ok)
    return W_may_run, V_may_run


@bookkeeping
def _compare(
    top: _Top, checked: Point, observed: Array, causes: Failures, correlated: Array, measures: Array
) -> _Top:
    """EP's top, with the value of the true likelihood there. It is unfinished if EP's was off.

    Filters for a correlated V have only EP's gradient, so no second search can follow them. If one
    is needed but has no steps left, or no curvature for Newton's steps, the fit has not converged.
    """
    record = top.record
    correction = checked.value - record.best.value
    is_off = abs(correction) - 2 * checked.noise > _CLOSE * observed
    has_gradient = ~(checked.details.resampled & correlated)
    is_needed = is_off & succeeded(causes) & has_gradient
    is_possible = record.has_steps_left() & (measures | ~checked.details.resampled)
    gain_left = namespace().where(is_needed & ~is_possible, np.inf, top.gain_left)
    corrected = record._replace(
        best=checked._replace(gradient=record.best.gradient), path=record.path + correction
    )
    return top._replace(record=corrected, gain_left=gain_left, unfinished=is_needed & is_possible)


@bookkeeping
def _conclude(
    top: _Top, kinds: Failures, causes: Failures, standard_errors: Array
) -> tuple[Maximum, Failures]:
    """The result, with the parameters still as a vector, and all failures.

    `kinds` are the failures of any evaluation of the likelihood. They only name the best point's
    flags. `causes` are the reasons that there may be no maximum.
    """
    xp = namespace()
    best = top.record.best
    # A parameter that moves the others' slopes, while its own is exactly zero, never moved.
    moves_slopes = (abs(top.curvature.hessian) > 0).any(1)
    is_stuck = (best.gradient == 0) & moves_slopes & ~(top.stderr > 0)
    causes = causes | {(Cause.NO_MAXIMUM, _SADDLE): is_stuck.any()}
    converged = (top.gain_left < _GAIN_LEFT) & xp.isfinite(best.gradient).all() & succeeded(causes)

    flags = best.details.flags[: len(kinds)]
    of_likelihood = jax.tree.unflatten(jax.tree.structure(kinds), flags)
    failures = {**of_likelihood, **causes, (Cause.BUDGET, _UNCONVERGED): ~converged}
    maximum = Maximum(
        params=best.x,
        log_likelihood=best.details.likelihood,
        stderr=xp.where(standard_errors, top.stderr, np.nan),
        path=top.record.path,
        num_steps=top.record.steps,
        converged=converged,
        ok=succeeded(failures),
    )
    return maximum, failures
