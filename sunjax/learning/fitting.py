"""Fitting a model by maximum marginal likelihood."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.learning.maximum_likelihood import FitResult, Settings, maximum_likelihood
from sunjax.learning.objective import Objective
from sunjax.learning.panels import check_panel, in_float32, read_panel
from sunjax.models.model import DynamicProbit, stored
from sunjax.models.scales import check_prior, large_offset, less
from sunjax.models.series import Series, check_series, compact, padded, y_less
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.devices import varying_axes, with_varying
from sunjax.runtime.failures import report
from sunjax.smoothing.ep import no_sites


def fit(
    key: Array,
    build: Callable[..., DynamicProbit],
    params: Any,
    y: ArrayLike,
    *,
    panel: Any = None,
    log_prior: Callable[[Any], ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
) -> FitResult:
    """Maximise `log_marginal_likelihood(key, build(params), y)` over a pytree of parameters.

    The default optimiser is L-BFGS, which needs no learning rate, and finds each parameter's scale.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        build: a function from parameters to a model. It should give a valid one for any real
            values, so pass log variances and not variances. With a panel it is `build(params,
            unit)`.
        params: the starting values: any pytree of numbers or arrays.
        y: (n,) or (n, m), with a first axis of B units for a panel. NaN is missing.
        panel: a pytree whose arrays have a first axis of B independent units, whose log likelihoods
            add.
        log_prior: a function of the parameters. It is added, so the result is a posterior mode.
        optimizer: an optax optimiser, in place of L-BFGS.
        num_samples: the number of importance paths that check EP's likelihood.
        max_steps: the most evaluations of the likelihood in the search: 200, or 2,000 with
            `optimizer`.
        standard_errors: whether to give them. They cost about two evaluations for each parameter.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        A `FitResult`.

    Example:
        >>> y = sunjax.datasets.seattle_rain().y[180:363]
        >>> result = sunjax.fit(jax.random.key(0), lambda x: sunjax.level(jnp.exp(x)), 0.0, y)
        >>> bool(result.ok)
        True
    """
    settings = check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params must hold at least one number")
    leaves = checks.as_floats(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    checks.check_finite(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    params = jax.tree.unflatten(structure, [jax.device_put(leaf) for leaf in leaves])
    if panel is None:
        first = build(params)
        y = check_series(first, y)
        reference = large_offset(first, y)
        series = padded(less(first, reference), y_less(first, y, reference))[1]
        arguments = key, params, series, None, log_prior, optimizer, settings
        result = _fit(lambda params: less(build(params), reference), first, *arguments)
        check_prior(model := build(result.params), y)
        return result._replace(model=model)

    panel, needs_float64 = read_panel(panel, y)
    build = in_float32(build) if needs_float64 else build
    with jax.enable_x64(True) if needs_float64 else contextlib.nullcontext():
        first, series = check_panel(build, params, panel, y)
        # The units' Monte Carlo errors average out, so each needs fewer paths.
        each = math.ceil(num_samples / min(len(series.y) ** 0.5, 10))
        settings = settings._replace(num_samples=max(each, min(num_samples, 100)))
        result = _fit(build, first, key, params, series, panel, log_prior, optimizer, settings)
        check_prior(build(result.params, jax.tree.map(lambda x: x[0], panel)), series.y[0])
        return result._replace(model=jax.vmap(build, (None, 0))(result.params, panel))


def _fit(
    build: Callable[..., DynamicProbit],
    first: DynamicProbit,
    key: Array,
    params: Any,
    series: Series,
    panel: Any,
    log_prior: Any,
    optimizer: Any,
    settings: Settings,
) -> FitResult:
    """`fit` for checked arguments, without the fitted model. `first` is one at the start."""

    def models(params: Any) -> Any:
        if panel is None:
            return compact(build(params), series)
        return jax.vmap(lambda unit: compact(build(params, unit), series))(panel)

    def first_unit(params: Any) -> DynamicProbit:
        return compact(build(params, jax.tree.map(lambda x: x[0], panel)), series)

    free = _free_arrays(models, params)
    if panel is not None:  # With a concrete unit, only what depends on the parameters is traced.
        fewer = _free_arrays(first_unit, params)
        free = fewer if jax.tree.structure(fewer) == jax.tree.structure(free) else free  # type: ignore[operator]
    if free.F and first.num_states > 1:  # The start cannot tell whether its columns stay apart.
        series = dataclasses.replace(series, collinear=True)
        free = _free_arrays(models, params) if panel is None else free
    prior = log_prior and (lambda params: jnp.asarray(log_prior(params)) + 0.0)
    axes = varying_axes((stored(first), params, panel, series, key, prior and prior(params)))
    objective = Objective(
        checks.check_key(key),
        with_varying(params, axes),
        users_function(models, axes),
        prior and users_function(prior, axes),
        series,
    )
    return report(maximise(objective, first, free, optimizer, settings))


def users_function(function: Callable[[Any], Any], axes: frozenset[Any]) -> Partial:
    """A function that no cache has seen, for which the user's `shard_map` is in force again."""
    return Partial(lambda x: with_varying(function(with_varying(x, axes)), frozenset()))


def _free_arrays(build: Callable[[Any], DynamicProbit], params: Any) -> Any:
    """A model whose leaves say whether they may depend on the parameters."""
    traced = []
    jax.eval_shape(lambda x: traced.append(jax.tree.map(checks.is_traced, build(x))), params)
    return traced[0]


def maximise(objective: Objective, model: Any, free: Any, optimizer: Any, settings: Any) -> Any:
    """`maximum_likelihood` from no sites. `model` is any of the fit's, and `free` as above."""
    outcome, series = as_one(model.outcome), objective.series
    shape = *series.y.shape[:-2], series.size, outcome._num_factors(model.num_series)
    count = 0 if outcome._is_gaussian else settings.num_samples
    settings = settings._replace(
        free=tuple(jax.tree.leaves(free)), noise_is_free=free.V, num_samples=count
    )
    own = None if optimizer is None else Partial(lambda: optimizer)
    return maximum_likelihood(objective, no_sites(shape, series.y.dtype), own, settings)


def check_settings(
    optimizer: Any, num_samples: int, max_steps: int | None, standard_errors: bool, progress: bool
) -> Settings:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer must be an optax optimiser, but is {optimizer!r}")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 2000
    count = checks.check_count("num_samples", num_samples, minimum=2)
    return Settings(
        (), False, count, checks.check_count("max_steps", max_steps), standard_errors, progress
    )
