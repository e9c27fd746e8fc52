"""What a fit climbs: EP's log likelihood or an estimate of the true one, with its gradient.

The programs that do the work take a model's arrays, so every `build` function shares them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sunjax.kalman.chain import Chain
from sunjax.kalman.sites import Sites
from sunjax.learning.likelihood import estimate_likelihood, rounding_error
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_chain, to_problem
from sunjax.models.series import Series, lengthened
from sunjax.runtime.batches import in_chunks
from sunjax.runtime.compiling import Tree, compiled, nan_unless
from sunjax.runtime.failures import Failures, either, succeeded
from sunjax.runtime.results import Estimate
from sunjax.smoothing.ep import Approximation, approximate
from sunjax.smoothing.sensitivity import likelihood_slopes


class Objective(NamedTuple):
    """The data of a fit. With a panel, `build` takes a unit too, and y has an axis of units."""

    key: Array
    params: Any  # Only their structure and dtype count.
    build: Partial
    log_prior: Partial | None
    series: Series
    panel: Any

    def params_at(self, x: Array) -> Any:
        """The pytree for a flat vector."""
        flat, unravel = ravel_pytree(self.params)
        return unravel(x.astype(flat.dtype))


class Point(NamedTuple):
    """One evaluation."""

    x: Array
    value: Array  # The log likelihood plus the log prior.
    gradient: Array  # Of the loss, which is minus that.
    likelihood: Estimate
    failures: Failures
    sites: Sites  # EP's, for the next evaluation to start from. NaN if it failed.


class Method(NamedTuple):
    """How to evaluate."""

    paths: int = 0  # How many the estimate draws. With none it is EP's.
    slopes: bool = True


def evaluate(objective: Objective, x: Array, sites: Sites, method: Method) -> Point:
    """The objective at x, by EP from these sites."""
    if objective.panel is not None:
        return _read_panel(objective, x, _approximate_panel(objective, x, sites), method)
    model, problem = _problem_at(objective, x)
    point = _read_series(objective, x, model, problem, approximate(problem, sites), method)
    return _add_prior(objective, point)


def _problem_at(objective: Objective, x: Array) -> tuple[DynamicProbit, Problem]:
    model = _model_at(objective, x)
    return model, to_problem(model, objective.series)


def _read_series(
    objective: Objective,
    x: Array,
    model: DynamicProbit,
    problem: Problem,
    ep: Approximation,
    method: Method,
) -> Point:
    key, series, slopes = objective.key, objective.series, None
    if not method.paths:
        slopes, (likelihood, failures) = _ep_slopes(model, series, problem, ep)
    elif method.slopes:
        slopes, (likelihood, failures) = _true_slopes(key, model, series, ep, method.paths)
    else:
        likelihood, failures = estimate_likelihood(key, problem, ep, method.paths)
    gradient = x if slopes is None else _pull_back(objective, x, slopes)
    return Point(x, likelihood.value, gradient, likelihood, failures, ep.sites)


@compiled()
def _model_at(objective: Objective, x: Array) -> DynamicProbit:
    return lengthened(objective.build(objective.params_at(x)), len(objective.series.y))


@compiled()
def _pull_back(objective: Objective, x: Array, slopes: DynamicProbit) -> Array:
    return -jax.vjp(lambda x: _model_at(objective, x), x)[1](slopes)[0]


@compiled()
def _ep_slopes(model: DynamicProbit, series: Series, problem: Problem, ep: Approximation) -> tuple:
    def smooth_part(chain: Chain) -> tuple:
        return chain.a0, chain.P0, chain.steps._replace(W_root=None, V_root=None)  # type: ignore[arg-type]

    pull_back = jax.vjp(lambda model: smooth_part(to_chain(model, series, problem.basis)), model)[1]
    slopes = likelihood_slopes(ep.posterior(problem.chain), series.size)
    failures = either(problem.failures, ep.failures())
    ok = succeeded(failures)
    value = nan_unless(ok, (ep.log_terms + problem.log_constant).sum())
    likelihood = Estimate(value, rounding_error(problem.chain, ep), ok)
    return pull_back(smooth_part(slopes))[0], (likelihood, {})


@compiled("count", hot=True)
def _true_slopes(
    key: Array, model: DynamicProbit, series: Series, ep: Approximation, count: int
) -> tuple:
    def value(model: DynamicProbit) -> tuple[Array, tuple]:
        outcome = estimate_likelihood(key, to_problem(model, series), ep, count)
        return outcome[0].value, outcome

    return jax.grad(value, has_aux=True)(model)


@compiled()
def _add_prior(objective: Objective, point: Point) -> Point:
    value, gradient = point.value, point.gradient
    if objective.log_prior is not None:
        log_prior = objective.log_prior
        with_slope = jax.value_and_grad(lambda x: log_prior(objective.params_at(x)).sum())
        prior, slope = with_slope(point.x)
        value, gradient = value + prior.astype(value.dtype), gradient - slope
    usable = jnp.isfinite(value)
    return point._replace(
        value=value, gradient=nan_unless(usable, gradient), sites=nan_unless(usable, point.sites)
    )


def _each_unit(function: Callable[[Objective, Any], Tree], panel: Objective, batch: Any) -> Tree:
    """`function(objective, member)` for each unit's own objective and its member of the batch."""

    def one_unit(key: Array, unit: Any, y: Array, member: Any) -> Tree:
        build = Partial(lambda build, unit, params: build(params, unit), panel.build, unit)
        series = dataclasses.replace(panel.series, y=y)
        return function(Objective(key, panel.params, build, None, series, None), member)

    keys = jax.random.split(panel.key, len(panel.series.y))
    return in_chunks(one_unit, keys, panel.panel, panel.series.y, batch, named=False)


@compiled(hot=True)
def _approximate_panel(objective: Objective, x: Array, sites: Sites) -> Approximation:
    return _each_unit(lambda own, at: approximate(_problem_at(own, x)[1], at), objective, sites)


@compiled("method", hot=True)
def _read_panel(objective: Objective, x: Array, ep: Approximation, method: Method) -> Point:
    each = _each_unit(
        lambda own, ep: _read_series(own, x, *_problem_at(own, x), ep, method), objective, ep
    )
    value, stderr = each.value.sum(), jnp.linalg.norm(each.likelihood.stderr)
    # A unit that failed outright makes the sum NaN. One in a hundred may be merely noisy.
    allowed = jnp.where(jnp.isfinite(value), len(each.value) // 100, 0)
    failures = jax.tree.map(lambda happened: happened.sum() > allowed, each.failures)
    likelihood = Estimate(value, stderr, (~each.likelihood.ok).sum() <= allowed)
    total = Point(x, value, each.gradient.sum(0), likelihood, failures, each.sites)
    return _add_prior(objective, total)
