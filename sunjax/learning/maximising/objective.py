"""What a fit maximises: EP's log likelihood or an estimate of the true one, with its gradient.

The user's `build` and `log_prior` are evaluated apart, and are never compiled outside `jit`. The
programs that do the work take a model's arrays. So all `build` functions share them, and a change
in what one of those closes over cannot be missed.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sunjax.kalman.sites import Sites
from sunjax.learning.likelihood import estimate_likelihood
from sunjax.learning.maximising.maximiser import Point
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
from sunjax.smoothing.ep import Approximation, fit_sites, no_sites
from sunjax.smoothing.ep_likelihood import log_likelihood_at

MOST_FAILURES = 16  # More kinds than a likelihood has.


class Objective(NamedTuple):
    """The data of a fit. For a panel, the models and y have a first axis of units."""

    key: Array
    params: Any
    build: Partial  # Its models are as long as the series.
    log_prior: Partial | None
    series: Series
    grid: Array | None = None  # Where else to look for a higher maximum.


def first_sites(model: DynamicProbit, objective: Objective) -> Sites:
    """A start from which EP makes its own sites. `model` is any of the objective's."""
    y = objective.series.y
    d = as_one(model.outcome)._num_factors(model.num_series)
    return no_sites((*y.shape[:-1], d), y.dtype)


class Details(NamedTuple):
    """What a `Point` keeps for the result. It has one shape, so both searches share programs."""

    likelihood: Estimate
    flags: Array  # (MOST_FAILURES,) The values of its failures, in their order as a pytree.
    resampled: Array  # If so, the value is not smooth, and no line search can follow it.


class _Evaluation(NamedTuple):
    """The likelihood of a model."""

    likelihood: Estimate
    failures: Failures
    slopes: list[Array]  # In the model's free arrays.
    resampled: Any = False


def as_function(objective: Objective, like: Array, free: tuple[bool, ...]) -> Callable[..., Any]:
    """`function(x, sites, …)`: the point at x, EP's new sites and the failures.

    x is the parameters as a vector. With no `paths` the likelihood is EP's, to the `tolerance` of
    `fit_sites`. Unless `searching`, the point may lack its gradient.
    """
    key, params, build, log_prior, series, _ = objective
    flat, unravel = ravel_pytree(params)
    is_panel = series.y.ndim == 3
    by_ep, by_paths = (_panel_by_ep, _panel_by_paths) if is_panel else (_by_ep, _by_paths)

    def outputs(x: Array) -> tuple[tuple, DynamicProbit]:
        model = build(params := unravel(x.astype(flat.dtype)))
        return (_free_arrays(model, free), None if log_prior is None else log_prior(params)), model

    def chain_rule(pull_back: Any, slopes: list[Array], prior: Array | None) -> Array:
        return pull_back((slopes, jax.tree.map(jnp.ones_like, prior)))[0]

    forward: Callable[..., Any] = functools.partial(jax.vjp, outputs, has_aux=True)
    backward: Callable[..., Array] = chain_rule
    if is_eager():
        forward = traced_once(forward, like)
        (arrays, prior), pull_back, _ = forward(like)
        backward = traced_once(chain_rule, pull_back, arrays, prior)

    def function(
        x: Array, sites: Sites, paths: int = 0, searching: bool = True, tolerance: float = 0.0
    ) -> tuple:
        (_, prior), pull_back, model = forward(x := x.astype(like.dtype))
        found, sites, ep = by_ep(model, series, sites, tolerance, free)
        if paths:
            # A panel's check mostly leads to a second search, so it uses that search's program.
            exact = by_paths(key, model, series, ep, paths, free if searching or is_panel else None)
            found = exact._replace(slopes=exact.slopes or found.slopes)
        gradient = backward(pull_back, found.slopes, prior)
        return _as_point(x, *found[:2], found.resampled, prior, gradient), sites, found.failures

    return function


def _free_arrays(model: DynamicProbit, free: tuple[bool, ...]) -> list[Array]:
    return list(itertools.compress(jax.tree.leaves(model), free))


@bookkeeping
def _as_point(
    x: Array,
    likelihood: Estimate,
    failures: Failures,
    resampled: Any,
    prior: Array | None,
    gradient: Array,
) -> Point:
    xp = namespace()
    value = likelihood.value + (0 if prior is None else prior.sum().astype(likelihood.value.dtype))
    flags = xp.stack(jax.tree.leaves(failures))
    details = Details(
        likelihood, xp.pad(flags, (0, MOST_FAILURES - len(flags))), xp.asarray(resampled)
    )
    return Point(
        x, value, xp.where(xp.isfinite(value), gradient, np.nan), likelihood.stderr, details
    )


def _by_ep(
    model: DynamicProbit, series: Series, sites: Sites, tolerance: float, free: Any
) -> tuple[_Evaluation, Sites, Approximation]:
    """EP's likelihood from these sites, the sites to start from next, and its fixed point."""
    problem = to_problem(model, series)
    fitted = fit_sites(problem.system, sites, tolerance, keeps_mode=True)
    return _ep_slopes(model, series, problem, fitted, sites, free)


@compiled("free", size=repeated)
def _ep_slopes(
    model: DynamicProbit, series: Series, problem: Problem, fitted: Any, old: Sites, free: Any
) -> tuple[_Evaluation, Sites, Approximation]:
    def log_likelihood(model: DynamicProbit) -> tuple[Array, tuple[Array, Approximation, Failures]]:
        own = with_model(problem, model, series)
        value, ep, failures = log_likelihood_at(own, fitted, series.correlated)
        return value, (value, ep, failures)

    found: tuple[Array, Approximation, Failures]
    slopes, found = partial_gradient(log_likelihood, model, free)
    value, ep, failures = found
    error = ep.rounding_error(problem.system)
    # Far from the data, rounding may swamp the states and still leave the way uphill clear.
    far = (value < -100 * series.size) & (error < -1e-3 * value)
    ok = succeeded(failures)
    valid = succeeded({key: x for key, x in failures.items() if key[0] != Cause.ROUNDING})
    likelihood = Estimate(nan_unless(ok | (far & valid), value), error, ok)
    slopes = _free_arrays(slopes, free)
    return _Evaluation(likelihood, failures, slopes), select(ok, ep.sites, old), ep


def _by_paths(
    key: Array, model: DynamicProbit, series: Series, ep: Approximation, count: int, free: Any
) -> _Evaluation:
    """The true likelihood, from this many paths. It has no slopes if `free` is None."""
    if free is None:
        found = estimate_likelihood(key, to_problem(model, series), ep, count, series.correlated)
        return _Evaluation(*found[:2], [], found[2])
    return _true_slopes(key, model, series, ep, count, free)


@compiled("count", "free", optimised=True)
def _true_slopes(
    key: Array, model: DynamicProbit, series: Series, ep: Approximation, count: int, free: Any
) -> _Evaluation:
    def value(model: DynamicProbit) -> tuple[Array, _Evaluation]:
        found = _by_paths(key, model, series, ep, count, None)
        return found.likelihood.value, found

    slopes, found = jax.grad(value, has_aux=True)(model)
    return found._replace(slopes=_free_arrays(slopes, free))


@compiled("free", size=repeated)
def _panel_by_ep(
    models: DynamicProbit, series: Series, sites: Sites, tolerance: float, free: Any
) -> tuple[_Evaluation, Sites, Approximation]:
    def one_unit(model: DynamicProbit, y: Array, sites: Sites) -> tuple:
        return _by_ep(model, dataclasses.replace(series, y=y), sites, tolerance, free)

    each, sites, ep = in_chunks(one_unit, (models, series.y, sites), _chunk())
    return _total(each), sites, ep


@compiled("count", "free", optimised=True)
def _panel_by_paths(
    key: Array, models: DynamicProbit, series: Series, ep: Approximation, count: int, free: Any
) -> _Evaluation:
    def one_unit(key: Array, model: DynamicProbit, y: Array, ep: Approximation) -> _Evaluation:
        return _by_paths(key, model, dataclasses.replace(series, y=y), ep, count, free)

    units = jax.random.split(key, len(series.y)), models, series.y, ep
    return _total(in_chunks(one_unit, units, _chunk()))


def _chunk() -> int | None:
    """A CPU is quicker if it takes the units in turn."""
    return 1 if is_cpu() else None


def _total(units: _Evaluation) -> _Evaluation:
    each = units.likelihood
    value, stderr = each.value.sum(), jnp.linalg.norm(each.stderr)
    # A unit that failed outright makes the sum NaN. One in a hundred may be merely noisy.
    allowed = jnp.where(jnp.isfinite(value), len(each.value) // 100, 0)
    failures = jax.tree.map(lambda happened: happened.sum() > allowed, units.failures)
    likelihood = Estimate(value, stderr, (~each.ok).sum() <= allowed)
    return _Evaluation(likelihood, failures, units.slopes, units.resampled.any())
