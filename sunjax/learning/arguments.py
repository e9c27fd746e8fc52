"""Reading what `fit` and `sample_joint` share: a `build`, its parameters, y and any panel."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.learning.maximising.objective import Objective
from sunjax.learning.panels import check_panel, in_float32, read_panel
from sunjax.models.controls import less_path
from sunjax.models.model import DynamicProbit, stored
from sunjax.models.scales import check_prior, large_offset, less
from sunjax.models.seasons import Turns, seasons_as_columns
from sunjax.models.series import Series, check_series, compact, padded, y_less
from sunjax.runtime.devices import varying_axes, with_varying
from sunjax.runtime.placement import in_float64


class Arguments(NamedTuple):
    """The checked arguments."""

    objective: Objective
    first: DynamicProbit  # A model at the start. For a panel, that of the first unit.
    free: Any  # A model whose leaves say whether they may depend on the parameters.
    turns: Turns | None  # From the states of the objective's models to the user's.
    num_steps: int
    # The user's own model or stack of them for these parameters, after a look at its prior.
    model_at: Callable[[Any], DynamicProbit]


@contextlib.contextmanager
def read_arguments(
    key: Array, build: Callable[..., DynamicProbit], params: Any, y: Any, panel: Any, log_prior: Any
) -> Iterator[Arguments]:
    """The arguments, in a context in which `build` keeps the digits of a panel's times."""
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params must hold at least one number")
    leaves = checks.as_floats(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    checks.check_finite(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    params = jax.tree.unflatten(structure, [jax.device_put(leaf) for leaf in leaves])
    if panel is True:
        build, panel = _for_any_unit(build), np.zeros(checks.as_array("y", y).shape[:1])
    if panel is None or panel is False:
        first = _at_the_start(build, params)
        if getattr(y, "ndim", 0) == 3:
            raise ValueError(
                f"y has shape {y.shape}, but must have shape (n,) or (n, m). If its first axis "
                "counts independent units, pass panel=True, or their own data as panel."
            )
        y = check_series(first, y)
        reference = large_offset(first, y)
        plain = seasons_as_columns(less(first, reference), len(y))[0]
        series = padded(plain, y_less(first, y, reference))[1]

        def model_at(params: Any) -> DynamicProbit:
            model = _at_the_end(build, params)
            check_prior(model, y)
            return model

        arguments = first, key, params, series, None, log_prior
        found = _objective(lambda params: less(build(params), reference), *arguments)
        yield Arguments(found[0], first, *found[1:], len(y), model_at)
        return

    panel, needs_float64 = read_panel(panel, y)
    build = in_float32(build) if needs_float64 else build
    with in_float64(sequential=False) if needs_float64 else contextlib.nullcontext():
        first, series = check_panel(build, params, panel, y)

        def models_at(params: Any) -> DynamicProbit:
            unit = jax.tree.map(lambda x: x[0], panel)
            check_prior(_at_the_end(lambda x: build(x, unit), params), series.y[0])
            return _at_the_end(lambda x: jax.vmap(build, (None, 0))(x, panel), params)

        found = _objective(build, first, key, params, series, panel, log_prior)
        yield Arguments(found[0], first, *found[1:], series.y.shape[1], models_at)


def _for_any_unit(build: Callable[..., DynamicProbit]) -> Callable[..., DynamicProbit]:
    return lambda params, _: _at_the_start(build, params)


def _at_the_end(build: Callable[..., DynamicProbit], params: Any) -> DynamicProbit:
    """The model of a finished fit, which no check of its values may cost the user."""
    try:
        return build(params)
    except ValueError as error:
        warn(f"The fitted model fails a check, so use it with care: {error}")
        return jax.jit(build)(params)  # Traced values are not checked.


def _at_the_start(build: Callable[..., DynamicProbit], params: Any) -> DynamicProbit:
    if not callable(build):
        raise ValueError(
            f"build must be a function of the parameters, but is {type(build).__name__}"
        )
    try:
        return build(params)
    except ValueError as error:
        raise ValueError(f"build gives no valid model at the starting params: {error}") from error


def _objective(
    build: Callable[..., DynamicProbit],
    first: DynamicProbit,
    key: Array,
    params: Any,
    series: Series,
    panel: Any,
    log_prior: Any,
) -> tuple[Objective, Any, Turns | None]:
    forms: list[Any] = []  # The series and the turns, as each model that is traced asks for them.

    def one_model(*arguments: Any) -> DynamicProbit:
        model = build(*arguments)
        n = model.num_steps or series.y.shape[-2]
        model, turns = seasons_as_columns(less_path(model, n), n)
        forms[:] = series.for_likelihood(model), turns
        return compact(model, series)

    def models(params: Any) -> Any:
        return one_model(params) if panel is None else jax.vmap(one_model, (None, 0))(params, panel)

    def first_unit(params: Any) -> DynamicProbit:
        return one_model(params, jax.tree.map(lambda x: x[0], panel))

    free, (series, turns) = _free_arrays(models, params), forms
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
    return objective, free, turns


def users_function(function: Callable[[Any], Any], axes: frozenset[Any]) -> Partial:
    """A function that no cache has seen, for which the user's `shard_map` is in force again."""
    return Partial(lambda x: with_varying(function(with_varying(x, axes)), frozenset()))


def _free_arrays(build: Callable[[Any], DynamicProbit], params: Any) -> Any:
    traced = []
    jax.eval_shape(lambda x: traced.append(jax.tree.map(checks.is_traced, build(x))), params)
    return traced[0]
