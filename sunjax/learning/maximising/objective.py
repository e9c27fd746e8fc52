"""What a fit maximises: EP's log likelihood or an estimate of the true one, with its gradient.

The parameters are one vector x, and the gradient comes by the chain rule:

    d/dx (log p(y | model) + log prior) = Σ_A (∂ log p(y | model) / ∂A) dA/dx + d log prior / dx,

where A runs over the model's *free* arrays, which are those that may depend on x.

The user's `build` and `log_prior` are evaluated apart, and are never compiled outside `jit`. The
programs that do the work take a model's arrays, and give the *slopes* in the free ones. So all
`build` functions share them, and a change in what one of those closes over cannot be missed.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sunjax.inputs.types import PyTree
from sunjax.kalman.sites import Sites
from sunjax.learning.likelihood import estimate_likelihood
from sunjax.learning.maximising.maximiser import Function, Point
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem, with_model
from sunjax.models.series import Series
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.batches import in_chunks
from sunjax.runtime.compiling import (
    bookkeeping,
    compiled,
    nan_unless,
    partial_gradient,
    repeated,
    select,
)
from sunjax.runtime.devices import is_cpu
from sunjax.runtime.failures import Cause, Failures, succeeded
from sunjax.runtime.internals import is_eager, traced_once
from sunjax.runtime.results import Estimate
from sunjax.runtime.waiting import namespace
from sunjax.smoothing.ep import Approximation, FittedSites, fit_sites, no_sites
from sunjax.smoothing.ep_likelihood import log_likelihood_at

Free: TypeAlias = tuple[bool, ...]  # For each of a model's arrays, whether it may depend on x.

MOST_FAILURES = 16  # More kinds than a likelihood has.

# Far from the data, rounding may swamp the states and still leave the way uphill clear.
_FAR_FOR_EACH_STEP = -100  # A lower log likelihood is far from the data.
_CLEAR = 1e-3  # The way is clear if rounding is below this share of the log likelihood.

_UNITS_FOR_EACH_NOISY_ONE = 100  # One in so many of a panel's units may be unreliable.


class Objective(NamedTuple):
    """The data of a fit. For a panel, the models and y have a first axis of units."""

    key: Array
    params: PyTree  # The start.
    build: Partial  # From the parameters to a model that is as long as the series.
    log_prior: Partial | None
    series: Series
    grid: Array | None = None  # (points, k) Where else to look for a higher maximum.

    @property
    def is_panel(self) -> bool:
        """Whether y has a first axis of units."""
        return self.series.y.ndim == 3


def first_sites(model: DynamicProbit, objective: Objective) -> Sites:
    """A start from which EP makes its own sites. `model` is any of the objective's."""
    y = objective.series.y
    d = as_one(model.outcome)._num_factors(model.num_series)
    return no_sites((*y.shape[:-1], d), y.dtype)


class Details(NamedTuple):
    """What a `Point` keeps for the result. It has one shape, so both searches share programs."""

    likelihood: Estimate  # Without the prior.
    flags: Array  # (MOST_FAILURES,) The values of its failures, in their order as a pytree.
    resampled: Array  # If so, the value is not smooth, and no line search can follow it.


class Evaluation(NamedTuple):
    """The objective at one x."""

    point: Point
    sites: Sites  # Those from which the next evaluation should start.
    failures: Failures


class _Differentiable(NamedTuple):
    """What the objective depends on x through."""

    free_arrays: list[Array]
    log_prior: Array | None


class _Built(NamedTuple):
    """The user's functions at one x."""

    model: DynamicProbit
    outputs: _Differentiable
    pull_back: Callable[[_Differentiable], tuple[Array]]  # From slopes in those to one in x.


class ObjectiveFunction:
    """The objective as a function of the vector x, which has the shape and type of `like`."""

    def __init__(self, objective: Objective, like: Array, free: Free) -> None:
        self._objective = objective
        self._free = free
        self._dtype = like.dtype
        start, unravel = ravel_pytree(objective.params)

        def outputs_at(x: Array) -> tuple[_Differentiable, DynamicProbit]:
            params = unravel(x.astype(start.dtype))
            model = objective.build(params)
            log_prior = None if objective.log_prior is None else objective.log_prior(params)
            outputs = _Differentiable(free_arrays=_free_arrays(model, free), log_prior=log_prior)
            return outputs, model

        def build_at(x: Array) -> _Built:
            outputs, pull_back, model = jax.vjp(outputs_at, x, has_aux=True)
            return _Built(model=model, outputs=outputs, pull_back=pull_back)

        self._build_at: Callable[[Array], _Built] = build_at
        self._chain_rule: Callable[..., Array] = _chain_rule
        if is_eager():  # The user's Python then runs once, and not at every point.
            self._build_at = traced_once(build_at, like)
            built = self._build_at(like)
            self._chain_rule = traced_once(
                _chain_rule, built.pull_back, built.outputs.free_arrays, built.outputs.log_prior
            )

    def evaluate(
        self, x: Array, sites: Sites, paths: int = 0, searching: bool = True, tolerance: float = 0.0
    ) -> Evaluation:
        """The objective and its gradient at x.

        Args:
            x: (k,) the parameters.
            sites: those from which EP starts.
            paths: the number that estimate the true likelihood. With none, it is EP's.
            searching: whether the gradient must be the estimate's own. Otherwise it may be EP's.
            tolerance: EP's, as in `fit_sites`.
        """
        key = self._objective.key
        series = self._objective.series
        is_panel = self._objective.is_panel
        x = x.astype(self._dtype)
        built = self._build_at(x)

        by_ep = _panel_by_ep if is_panel else _by_ep
        likelihood, sites, ep = by_ep(built.model, series, sites, tolerance, self._free)
        if paths and is_panel:
            # A panel's check mostly leads to a second search, so it uses that search's program.
            likelihood = _panel_by_paths(key, built.model, series, ep, paths, self._free)
        elif paths and searching:
            likelihood = _true_slopes(key, built.model, series, ep, paths, self._free)
        elif paths:
            estimate = _by_paths(key, built.model, series, ep, paths)
            likelihood = estimate._replace(slopes=likelihood.slopes)

        log_prior = built.outputs.log_prior
        gradient = self._chain_rule(built.pull_back, likelihood.slopes, log_prior)
        # The slopes are dropped, since they are large and the books would fetch them to the host.
        point = _as_point(x, likelihood._replace(slopes=[]), log_prior, gradient)
        return Evaluation(point=point, sites=sites, failures=likelihood.failures)

    def for_search(self, paths: int = 0, tolerance: float = 0.0) -> Function[Sites]:
        """`evaluate` with these settings, as the maximiser takes it."""

        def function(x: Array, sites: Sites) -> tuple[Point, Sites]:
            evaluation = self.evaluate(x, sites, paths, tolerance=tolerance)
            return evaluation.point, evaluation.sites

        return function


def _chain_rule(
    pull_back: Callable[[_Differentiable], tuple[Array]],
    slopes: list[Array],
    log_prior: Array | None,
) -> Array:
    """The gradient in x, from the likelihood's slopes. The slope in the log prior is one."""
    ones = None if log_prior is None else jnp.ones_like(log_prior)
    (gradient,) = pull_back(_Differentiable(free_arrays=slopes, log_prior=ones))
    return gradient


def _free_arrays(model: DynamicProbit, free: Free) -> list[Array]:
    return list(itertools.compress(jax.tree.leaves(model), free))


class _Likelihood(NamedTuple):
    """The log likelihood of a model."""

    estimate: Estimate
    failures: Failures
    slopes: list[Array]  # In the model's free arrays.
    resampled: Array | bool = False  # Whether particle filters gave the estimate.


@bookkeeping
def _as_point(x: Array, likelihood: _Likelihood, log_prior: Array | None, gradient: Array) -> Point:
    """The point for the maximiser. Where its value is not finite, its gradient is NaN."""
    xp = namespace()
    value = likelihood.estimate.value
    if log_prior is not None:
        value = value + log_prior.sum().astype(value.dtype)
    flags = xp.stack(jax.tree.leaves(likelihood.failures))
    details = Details(
        likelihood=likelihood.estimate,
        flags=xp.pad(flags, (0, MOST_FAILURES - len(flags))),
        resampled=xp.asarray(likelihood.resampled),
    )
    return Point(
        x=x,
        value=value,
        gradient=xp.where(xp.isfinite(value), gradient, np.nan),
        noise=likelihood.estimate.stderr,
        details=details,
    )


class _ByEP(NamedTuple):
    """What EP finds for a model."""

    likelihood: _Likelihood
    sites: Sites  # Those to start from next. If EP failed, they are the old ones.
    ep: Approximation


def _by_ep(
    model: DynamicProbit, series: Series, sites: Sites, tolerance: float, free: Free
) -> _ByEP:
    """EP from these sites, and its likelihood with the slopes."""
    problem = to_problem(model, series)
    fitted = fit_sites(problem.system, sites, tolerance, keeps_mode=True)
    return _ep_slopes(model, series, problem, fitted, sites, free)


@compiled("free", size=repeated)
def _ep_slopes(
    model: DynamicProbit,
    series: Series,
    problem: Problem,
    fitted: FittedSites | None,
    old: Sites,
    free: Free,
) -> _ByEP:
    """EP's likelihood and its slopes, at sites that are already fitted."""

    def log_likelihood(model: DynamicProbit) -> tuple[Array, tuple[Array, Approximation, Failures]]:
        differentiable = with_model(problem, model, series)
        value, ep, failures = log_likelihood_at(differentiable, fitted, series.correlated)
        return value, (value, ep, failures)

    wanted: DynamicProbit = jax.tree.unflatten(jax.tree.structure(model), free)
    at_model: tuple[Array, Approximation, Failures]
    slopes, at_model = partial_gradient(log_likelihood, model, wanted)
    value, ep, failures = at_model
    rounding = ep.rounding_error(problem.system)
    way_is_clear = (value < _FAR_FOR_EACH_STEP * series.size) & (rounding < -_CLEAR * value)
    ok = succeeded(failures)
    besides_rounding: Failures = {
        (cause, text): flag for (cause, text), flag in failures.items() if cause != Cause.ROUNDING
    }
    is_usable = ok | (way_is_clear & succeeded(besides_rounding))
    likelihood = _Likelihood(
        estimate=Estimate(value=nan_unless(is_usable, value), stderr=rounding, ok=ok),
        failures=failures,
        slopes=_free_arrays(slopes, free),
    )
    return _ByEP(likelihood=likelihood, sites=select(ok, ep.sites, old), ep=ep)


def _by_paths(
    key: Array, model: DynamicProbit, series: Series, ep: Approximation, count: int
) -> _Likelihood:
    """The true likelihood, estimated from this many paths, without slopes."""
    problem = to_problem(model, series)
    estimate, failures, resampled = estimate_likelihood(key, problem, ep, count, series.correlated)
    return _Likelihood(estimate=estimate, failures=failures, slopes=[], resampled=resampled)


@compiled("count", "free", optimised=True)
def _true_slopes(
    key: Array, model: DynamicProbit, series: Series, ep: Approximation, count: int, free: Free
) -> _Likelihood:
    """`_by_paths`, with the slopes."""

    def log_likelihood(model: DynamicProbit) -> tuple[Array, _Likelihood]:
        likelihood = _by_paths(key, model, series, ep, count)
        return likelihood.estimate.value, likelihood

    slopes, likelihood = jax.grad(log_likelihood, has_aux=True)(model)
    return likelihood._replace(slopes=_free_arrays(slopes, free))


@compiled("free", size=repeated)
def _panel_by_ep(
    models: DynamicProbit, series: Series, sites: Sites, tolerance: float, free: Free
) -> _ByEP:
    """`_by_ep` for each unit, with the likelihood of all."""

    def one_unit(model: DynamicProbit, y: Array, sites: Sites) -> _ByEP:
        return _by_ep(model, dataclasses.replace(series, y=y), sites, tolerance, free)

    units = in_chunks(one_unit, (models, series.y, sites), _units_at_once())
    return units._replace(likelihood=_total(units.likelihood))


@compiled("count", "free", optimised=True)
def _panel_by_paths(
    key: Array, models: DynamicProbit, series: Series, ep: Approximation, count: int, free: Free
) -> _Likelihood:
    """The true likelihood of all units with its slopes, from this many paths for each."""

    def one_unit(key: Array, model: DynamicProbit, y: Array, ep: Approximation) -> _Likelihood:
        return _true_slopes(key, model, dataclasses.replace(series, y=y), ep, count, free)

    keys = jax.random.split(key, len(series.y))
    return _total(in_chunks(one_unit, (keys, models, series.y, ep), _units_at_once()))


def _units_at_once() -> int | None:
    """A CPU is quicker if it takes the units in turn. Other devices set no limit."""
    return 1 if is_cpu() else None


def _total(units: _Likelihood) -> _Likelihood:
    """A panel's likelihood, from those of its units. The slopes keep their axis of units."""
    estimates = units.estimate
    value = estimates.value.sum()
    stderr = jnp.linalg.norm(estimates.stderr)
    # A unit that failed outright makes the sum NaN. A few may be merely noisy.
    allowed = jnp.where(jnp.isfinite(value), len(estimates.value) // _UNITS_FOR_EACH_NOISY_ONE, 0)
    failures = jax.tree.map(lambda happened: happened.sum() > allowed, units.failures)
    return _Likelihood(
        estimate=Estimate(value=value, stderr=stderr, ok=(~estimates.ok).sum() <= allowed),
        failures=failures,
        slopes=units.slopes,
        resampled=jnp.any(units.resampled),
    )
