"""What a fit maximises: EP's log likelihood or an estimate of the true one, with its gradient.

The user's `build` and `log_prior` are evaluated apart, and are never compiled outside `jit`. The
programs that do the work take a model's arrays. So all `build` functions share them, and a change
in what one of those closes over cannot be missed.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Sites
from sunjax.learning.likelihood import estimate_likelihood
from sunjax.learning.maximiser import Point
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem, to_system
from sunjax.models.series import Series
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.batches import in_chunks
from sunjax.runtime.compiling import compiled, nan_unless, repeated, select
from sunjax.runtime.failures import Cause, Failures, either, succeeded
from sunjax.runtime.internals import is_eager, traced_once
from sunjax.runtime.results import Estimate
from sunjax.smoothing.ep import Approximation, approximate, fit_sites, no_sites, summarise
from sunjax.smoothing.sensitivity import likelihood_gradient, without_roots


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
    y, d = objective.series.y, as_one(model.outcome)._num_factors(model.num_series)
    return no_sites((*y.shape[:-1], d), y.dtype)


class _Evaluation(NamedTuple):
    """The likelihood of a model."""

    likelihood: Estimate
    failures: Failures
    slopes: list[Array]  # In the model's free arrays.


def as_function(objective: Objective, like: Array, free: tuple[bool, ...]) -> Callable[..., Any]:
    """`function(paths, searching, x, sites)`, which gives the point at x and EP's new sites.

    x is the parameters as a vector. With no paths the likelihood is EP's. Unless `searching`, the
    point has its failures, and may lack its gradient.
    """
    key, params, build, log_prior, series, _ = objective
    flat, unravel = ravel_pytree(params)

    def params_at(x: Array) -> Any:
        return unravel(x.astype(flat.dtype))

    def model_at(x: Array) -> DynamicProbit:
        return build(params_at(x))

    def chain_rule(x: Array, slopes: list[Array]) -> tuple[Array | None, Array]:
        """The log prior, and the gradient of the objective."""

        def outputs(x: Array) -> tuple:
            prior = None if log_prior is None else log_prior(params_at(x))
            return _free_arrays(model_at(x), free), prior

        (_, prior), pull_back = jax.vjp(outputs, x)
        return prior, pull_back((slopes, jax.tree.map(jnp.ones_like, prior)))[0]

    arrays = jax.eval_shape(lambda x: _free_arrays(model_at(x), free), like)
    model_of: Callable[..., Any] = traced_once(model_at, like) if is_eager() else model_at
    gradient_of: Callable[..., Any] = (
        traced_once(chain_rule, like, arrays) if is_eager() else chain_rule
    )

    def function(paths: int, searching: bool, x: Array, sites: Sites) -> tuple[Point, Sites]:
        evaluate = _evaluate_panel if series.y.ndim == 3 else _evaluate
        model, wanted = model_of(x), free if searching or not paths else None
        found, new_sites = evaluate(key, model, series, sites, paths, wanted)
        prior, gradient = gradient_of(x, found.slopes if wanted else _free_arrays(model, free))
        failures = {} if searching and not paths else found.failures
        return _as_point(x, _Evaluation(found.likelihood, failures, []), prior, gradient), new_sites

    return function


def _free_arrays(model: DynamicProbit, free: tuple[bool, ...]) -> list[Array]:
    return list(itertools.compress(jax.tree.leaves(model), free))


@compiled()
def _as_point(x: Array, found: _Evaluation, prior: Array | None, gradient: Array) -> Point:
    value, noise, _ = found.likelihood
    value += 0 if prior is None else prior.sum().astype(value.dtype)
    return Point(x, value, nan_unless(jnp.isfinite(value), gradient), noise, found[:2])


def _evaluate(
    key: Array, model: DynamicProbit, series: Series, sites: Sites, paths: int, free: Any
) -> tuple[_Evaluation, Sites]:
    """The likelihood by EP from these sites, or from paths. It has no slopes if `free` is None."""
    problem = to_problem(model, series)
    if not paths:
        return _ep_slopes(model, series, problem, fit_sites(problem.system, sites), sites, free)
    # The final check looks for a second mode, which takes a cold start.
    ep = approximate(problem, sites if free or problem.system.steps.factor.is_log_concave else None)
    if free is None:
        return _Evaluation(*estimate_likelihood(key, problem, ep, paths), []), sites
    return _true_slopes(key, model, series, ep, sites, paths, free)


@compiled("free", size=repeated)
def _ep_slopes(
    model: DynamicProbit, series: Series, problem: Problem, fitted: Any, old: Sites, free: Any
) -> tuple[_Evaluation, Sites]:
    ep, steps, start = summarise(problem, fitted, Posterior.gradient)
    gradient = likelihood_gradient(problem.system, ep.sites, ep.cavities, steps, start)
    pull_back = jax.vjp(lambda x: without_roots(to_system(x, series, problem.basis)), model)[1]
    failures = either(problem.failures, ep.failures(problem.system))
    value, error = (ep.log_terms + problem.log_constant).sum(), ep.rounding_error(problem.system)
    # Far from the data, rounding may swamp the states and still leave the way uphill clear.
    far = (value < -100 * series.size) & (error < -1e-3 * value)
    ok = succeeded(failures)
    valid = succeeded({key: x for key, x in failures.items() if key[0] != Cause.ROUNDING})
    likelihood = Estimate(nan_unless(ok | (far & valid), value), error, ok)
    slopes = _free_arrays(pull_back(gradient)[0], free)
    return _Evaluation(likelihood, failures, slopes), select(ok, ep.sites, old)


@compiled("count", "free", optimised=True)
def _true_slopes(
    key: Array,
    model: DynamicProbit,
    series: Series,
    ep: Approximation,
    old: Sites,
    count: int,
    free: Any,
) -> tuple[_Evaluation, Sites]:
    def value(model: DynamicProbit) -> tuple[Array, tuple]:
        outcome = estimate_likelihood(key, to_problem(model, series), ep, count)
        return outcome[0].value, outcome

    slopes, outcome = jax.grad(value, has_aux=True)(model)
    sites = select(jnp.isfinite(outcome[0].value), ep.sites, old)
    return _Evaluation(outcome[0], outcome[1], _free_arrays(slopes, free)), sites


@compiled("paths", "free", optimised=True)
def _evaluate_panel(
    key: Array, models: DynamicProbit, series: Series, sites: Sites, paths: int, free: Any
) -> tuple[_Evaluation, Sites]:
    def one_unit(key: Array, model: DynamicProbit, y: Array, sites: Sites) -> tuple:
        return _evaluate(key, model, dataclasses.replace(series, y=y), sites, paths, free)

    units = jax.random.split(key, len(series.y)), models, series.y, sites
    (each, failures, slopes), sites = in_chunks(one_unit, units)
    value, stderr = each.value.sum(), jnp.linalg.norm(each.stderr)
    # A unit that failed outright makes the sum NaN. One in a hundred may be merely noisy.
    allowed = jnp.where(jnp.isfinite(value), len(each.value) // 100, 0)
    failures = jax.tree.map(lambda happened: happened.sum() > allowed, failures)
    total = Estimate(value, stderr, (~each.ok).sum() <= allowed)
    return _Evaluation(total, failures, slopes), sites
