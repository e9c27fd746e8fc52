"""Reading what `fit` and `sample_joint` share: a `build`, its parameters, y and any panel.

The user's `build` gives the model as the user thinks of it. The programs want an equivalent one:
without a large offset or a known path of the states, with fixed seasons as columns, and at the
series' padded length. So `build` is wrapped here, and `Arguments` also holds the way back.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike, PyTree
from sunjax.inputs.warning import warn
from sunjax.learning.maximising.objective import Objective
from sunjax.learning.panels import BuildUnit, check_panel, first_unit, in_float32, read_panel
from sunjax.models.controls import less_path
from sunjax.models.model import DynamicProbit, stored
from sunjax.models.scales import check_prior, large_offset, less
from sunjax.models.seasons import Turns, seasons_as_columns
from sunjax.models.series import Series, check_series, compact, padded, y_less
from sunjax.runtime.devices import varying_axes, with_varying
from sunjax.runtime.placement import in_float64

Build: TypeAlias = Callable[[PyTree], DynamicProbit]
LogPrior: TypeAlias = Callable[[PyTree], NumbersLike]


class Arguments(NamedTuple):
    """The checked arguments."""

    objective: Objective
    first: DynamicProbit  # The user's model at the start. For a panel, that of the first unit.
    # A model with a bool in place of each array, which says if it may depend on the parameters.
    free: DynamicProbit
    turns: Turns | None  # From the states of the objective's models to the user's.
    num_steps: int  # Without any padding.
    # The user's own model for some parameters, or a panel's stack of them. It warns if the prior
    # of that model's states is far from y.
    model_at: Build


class _Data(NamedTuple):
    """One series or a panel, once it is read."""

    build: Callable[..., DynamicProbit]  # For a panel it also takes a unit.
    series: Series
    panel: PyTree  # None for one series.
    first: DynamicProbit  # This and the rest are as in `Arguments`.
    num_steps: int
    model_at: Build


@contextlib.contextmanager
def read_arguments(
    key: Array,
    build: Callable[..., DynamicProbit],
    params: PyTree,
    y: NumbersLike,
    panel: PyTree,
    log_prior: LogPrior | None,
) -> Iterator[Arguments]:
    """The arguments, in a context in which `build` keeps the digits of a panel's times."""
    params = _read_params(params)
    if panel is None or panel is False:
        yield _as_arguments(key, params, log_prior, _read_one_series(build, params, y))
        return

    if panel is True:  # The units have no data of their own, so zeros stand in for them.
        build = _for_any_unit(build)
        panel = np.zeros(checks.as_array("y", y).shape[:1])
    panel, needs_float64 = read_panel(panel, y)
    with contextlib.ExitStack() as contexts:
        if needs_float64:
            contexts.enter_context(in_float64(sequential=False))
            build = in_float32(build)
        yield _as_arguments(key, params, log_prior, _read_units(build, params, y, panel))


def _read_params(params: PyTree) -> PyTree:
    """The starting parameters, as finite arrays of one floating type."""
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params must hold at least one number")
    names = [f"params' leaf {i}" for i in range(len(leaves))]
    arrays = checks.as_floats(**dict(zip(names, leaves, strict=True)))
    checks.check_finite(**dict(zip(names, arrays, strict=True)))
    return jax.tree.unflatten(structure, [jax.device_put(array) for array in arrays])


def _read_one_series(build: Build, params: PyTree, y: NumbersLike) -> _Data:
    first = _build_at_start(build, params)
    if getattr(y, "ndim", 0) == 3:
        raise ValueError(
            f"y has shape {np.shape(y)}, but must have shape (n,) or (n, m). If its first axis "
            "counts independent units, pass panel=True, or their own data as panel."
        )
    values = check_series(first, y)
    reference = large_offset(first, values)
    plain, _ = seasons_as_columns(less(first, reference), len(values))
    _, series = padded(plain, y_less(first, values, reference))

    def build_centred(params: PyTree) -> DynamicProbit:
        return less(build(params), reference)

    def model_at(params: PyTree) -> DynamicProbit:
        model = _build_at_end(build, params)
        check_prior(model, values)
        return model

    return _Data(
        build=build_centred,
        series=series,
        panel=None,
        first=first,
        num_steps=len(values),
        model_at=model_at,
    )


def _read_units(build: BuildUnit, params: PyTree, y: NumbersLike, panel: PyTree) -> _Data:
    first, series = check_panel(build, params, panel, y)

    def build_first(params: PyTree) -> DynamicProbit:
        return build(params, first_unit(panel))

    def models_at(params: PyTree) -> DynamicProbit:
        check_prior(_build_at_end(build_first, params), series.y[0])
        return _build_at_end(_over_units(build, panel), params)

    return _Data(
        build=build,
        series=series,
        panel=panel,
        first=first,
        num_steps=series.y.shape[1],
        model_at=models_at,
    )


def _for_any_unit(build: Build) -> BuildUnit:
    """A `build` that takes a unit's data, and ignores them."""
    return lambda params, unit: _build_at_start(build, params)


def _over_units(build: Callable[..., DynamicProbit], panel: PyTree) -> Build:
    """A function of the parameters alone. For a panel it gives the stack of all units' models."""
    if panel is None:
        return build
    return lambda params: jax.vmap(build, in_axes=(None, 0))(params, panel)


def _build_at_start(build: Build, params: PyTree) -> DynamicProbit:
    """The first model, with an error that names `build` if there is none."""
    if not callable(build):
        raise ValueError(
            f"build must be a function of the parameters, but is {type(build).__name__}"
        )
    try:
        return build(params)
    except ValueError as error:
        raise ValueError(f"build gives no valid model at the starting params: {error}") from error


def _build_at_end(build: Build, params: PyTree) -> DynamicProbit:
    """The model of a finished fit. If its values fail a check, the user still gets the fit."""
    try:
        return build(params)
    except ValueError as error:
        warn(f"The fitted model fails a check, so use it with care: {error}")
        return jax.jit(build)(params)  # Traced values are not checked.


def _as_arguments(key: Array, params: PyTree, log_prior: LogPrior | None, data: _Data) -> Arguments:
    structure = _find_structure(data, params)
    series = structure.series
    models = _over_units(_for_programs(data.build, series), data.panel)

    prior = None if log_prior is None else returning_floats(log_prior)
    prior_at_start = None if prior is None else prior(params)
    axes = varying_axes((stored(data.first), params, data.panel, series, key, prior_at_start))
    objective = Objective(
        key=checks.check_key(key),
        params=with_varying(params, axes),
        build=users_function(models, axes),
        log_prior=None if prior is None else users_function(prior, axes),
        series=series,
    )
    return Arguments(
        objective=objective,
        first=data.first,
        free=structure.free,
        turns=structure.turns,
        num_steps=data.num_steps,
        model_at=data.model_at,
    )


def _simplified(model: DynamicProbit, series: Series) -> tuple[DynamicProbit, Turns | None]:
    """The model without a known path and with still seasons, and what turns its states back."""
    n = model.num_steps or series.y.shape[-2]
    return seasons_as_columns(less_path(model, n), n)


def _for_programs(
    build: Callable[..., DynamicProbit], series: Series
) -> Callable[..., DynamicProbit]:
    """A `build` with the same arguments, whose models are as the programs take them."""

    def build_compact(*arguments: PyTree) -> DynamicProbit:
        model, _ = _simplified(build(*arguments), series)
        return compact(model, series)

    return build_compact


class _Structure(NamedTuple):
    """What holds for the models of all values of the parameters."""

    free: DynamicProbit  # As in `Arguments`.
    turns: Turns | None
    series: Series  # With what is known of the models' noise and states.


def _find_structure(data: _Data, params: PyTree) -> _Structure:
    """Learn the structure by tracing `build`.

    The model at the start cannot tell it: a variance that is zero there may not stay zero.
    """
    notes: list[tuple[Series, Turns | None]] = []  # These are not arrays, so no trace returns them.

    def build_and_note(*arguments: PyTree) -> DynamicProbit:
        model, turns = _simplified(data.build(*arguments), data.series)
        notes.append((data.series.for_likelihood(model), turns))
        return compact(model, data.series)

    free = _free_arrays(_over_units(build_and_note, data.panel), params)
    series, turns = notes[-1]

    if data.panel is not None:
        # With a concrete unit, only what depends on the parameters is traced.
        build_unit = _for_programs(data.build, series)
        fewer = _free_arrays(lambda params: build_unit(params, first_unit(data.panel)), params)
        if jax.tree.structure(fewer) == jax.tree.structure(free):  # type: ignore[operator]
            free = fewer
    if free.F and data.first.num_states > 1:  # The start cannot tell if F's columns stay apart.
        series = dataclasses.replace(series, collinear=True)
        if data.panel is None:  # For a collinear series, `compact` may store G in another way.
            free = _free_arrays(_for_programs(data.build, series), params)
    return _Structure(free=free, turns=turns, series=series)


def _free_arrays(build: Build, params: PyTree) -> DynamicProbit:
    """A model with a bool in place of each array: whether it is traced when the parameters are."""
    flags: list[DynamicProbit] = []

    def note_flags(params: PyTree) -> None:
        flags.append(jax.tree.map(checks.is_traced, build(params)))

    jax.eval_shape(note_flags, params)
    return flags[0]


def returning_floats(log_prior: LogPrior) -> Callable[[PyTree], Array]:
    """The user's log prior, with an array of floats as its value even if it returns 0."""
    return lambda params: jnp.asarray(log_prior(params)) + 0.0


def users_function(function: Callable[[PyTree], PyTree], axes: frozenset[Hashable]) -> Partial:
    """A user's function, as an argument for the programs.

    It is a new object, so no cache holds an old trace of it. Inside a user's `shard_map` the
    programs treat no array as varying between devices. So the function's argument is marked as
    varying along these `axes` again, and its result is unmarked.
    """

    def call(argument: PyTree) -> PyTree:
        result = function(with_varying(argument, axes))
        return with_varying(result, frozenset())

    return Partial(call)
