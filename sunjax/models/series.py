"""A series as users bring it: checked against its model, and padded to a shared length."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.columns import as_classes, columns_of
from sunjax.inputs.labels import check_order, index_of
from sunjax.inputs.warning import warn
from sunjax.models.basis import may_be_collinear
from sunjax.models.columns import FEW_FIXED, fixed_states
from sunjax.models.controls import less_path
from sunjax.models.model import (
    CompactModel,
    DynamicProbit,
    check_length,
    check_model,
    map_steps,
    on_device,
    stored,
)
from sunjax.models.notes import dithered, is_independent, with_notes
from sunjax.models.scales import check_prior, large_offset, less
from sunjax.numerics import banded
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.mixed import as_given, as_one
from sunjax.outcomes.probing import check_methods
from sunjax.runtime.compiling import compiled, own_rules
from sunjax.runtime.internals import is_eager
from sunjax.runtime.padding import extend, rounded_up, take_steps

_FEW_ITEMS = 4  # Up to this many series, one step for all is as quick.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """y as the compiled programs take it."""

    y: Array  # (n, m), or (n, 1) for a choice.
    length: Array | None  # The steps before the padding, if there may be any.
    size: int = dataclasses.field(metadata={"static": True})  # Room for a step for each trial.
    # Whether the columns of F may be nearly collinear. See basis.py.
    collinear: bool = dataclasses.field(default=True, metadata={"static": True})
    correlated: bool = dataclasses.field(default=False, metadata={"static": True})  # V may be.
    # Whether there are many series with independent noise, whose V is then kept as a diagonal.
    has_items: bool = dataclasses.field(default=False, metadata={"static": True})
    columns: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    def with_columns(self, model: DynamicProbit) -> "Series":
        """With this model's fixed coefficients as columns. At least one state stays."""
        fixed = np.flatnonzero(fixed_states(model))
        columns = fixed[int(len(fixed) == model.num_states) :].tolist()
        return dataclasses.replace(self, columns=tuple(columns) if len(fixed) > FEW_FIXED else ())

    def with_items(self, model: DynamicProbit) -> "Series":
        """With V as a diagonal, if this model has many series with independent noise."""
        outcome = as_one(model.outcome)
        is_plain = not (outcome._joint or outcome._most_trials > 1)
        has_items = is_plain and model.num_series > _FEW_ITEMS and is_independent(model)
        return dataclasses.replace(self, has_items=has_items)

    def for_likelihood(self, model: DynamicProbit) -> "Series":
        """With what a likelihood can know of this model's noise and states."""
        known = self.with_columns(model).with_items(model)
        return dataclasses.replace(known, correlated=not is_independent(model))


def read_outcomes(outcome: Outcome, m: int, y: Any) -> Any:
    """y as an array of numbers."""
    columns = columns_of(y)
    if columns and len(columns) == (1 if outcome._joint else m):
        kinds = [outcome] if outcome._joint else outcome._split(m)
        each = zip(kinds, columns, strict=True)
        return np.stack([read_outcomes(x, m if x._joint else 1, column) for x, column in each], 1)
    only = outcome._split(1)[0] if m == 1 else outcome
    return checks.as_array("y", as_classes(y, only._classes(m), outcome._joint))


@own_rules()
def check_values(outcome: Outcome, m: int, y: Any, name: str = "y") -> None:
    """Refuse a concrete y that the outcome cannot give."""
    if checks.is_traced(y):
        return
    columns = y.reshape(len(y), -1)
    over_time = jax.tree.map(_on_host, outcome)._over_time(len(y)) if outcome._leaves else outcome
    allowed = over_time._allows(columns, m)
    if checks.is_traced(allowed):
        return
    bad = ~(np.asarray(allowed) | np.isnan(columns))
    if bad.any():
        rule = outcome._rule(m, int(np.argmax(bad)) % bad.shape[1])
        rule = f"hold only {rule} and NaN for a missing value"
        checks.check_entries(name, y, bad.reshape(y.shape), rule)


def _check_covariates(model: DynamicProbit, y: Any) -> None:
    """A row of F, the offset and a variance in V may be NaN only where y is missing."""
    noise = None if checks.is_traced(model.V) else np.diagonal(np.asarray(model.V), 0, -2, -1)
    for name, given, trailing in ("F", model.F, 1), ("offset", model.offset, 0), ("V", noise, 0):
        if given is None or checks.is_traced((given, y)) or not np.isnan(np.asarray(given)).any():
            continue
        array, seen = np.asarray(given), ~np.isnan(y.reshape(len(y), -1, *[1] * trailing))
        bad = np.isnan(array) & (seen if array.ndim == seen.ndim else seen.any(0))
        rule = "be a number at each step whose y is observed"
        if name == "F" and array.shape[1:-1] == (1,):
            checks.check_entries("X", array[:, 0], bad[:, 0], rule)
        checks.check_entries(name, array, bad, rule)


@own_rules()
def check_series(model: DynamicProbit, y: Any) -> Any:
    """y as (n,) or (n, m), once it is known to suit the model. If concrete, it is in float64."""
    check_model(model)
    usable = jax.dtypes.canonicalize_dtype(model.F.dtype)
    if usable != model.F.dtype:
        raise ValueError(
            f"the model is {model.F.dtype}, but JAX now computes in {usable}. Turn float64 on "
            "again, or build the model anew."
        )
    check_order("X", model._rows.labels, "y", index_of("y", y))
    outcome, n, m = as_one(model.outcome), model.num_steps or "n", model.num_series
    y = read_outcomes(outcome, m, y)
    if y.ndim:
        outcome._check_steps(len(y))
        outcome._check_axes(len(y), m)
    checks.check_shape("y", y, *([(n,), (n, 1)] if m == 1 or outcome._joint else [(n, m)]))
    check_length(model, len(y), is_dense=False)
    check_values(outcome, m, y)
    parts = model.outcome if isinstance(model.outcome, tuple) else [outcome]
    for i, part in enumerate(parts):
        if part._is_foreign:
            own = y.reshape(len(y), -1)
            check_methods(part, own if len(parts) == 1 else own[:, i : i + 1], model.F.dtype)
    _check_covariates(model, y)
    return y if checks.is_traced(y) else y.astype(float)


def y_less(model: DynamicProbit, y: Any, reference: np.ndarray | None) -> Any:
    """A checked y in the model's dtype, for the model `less` this reference."""
    if reference is not None:
        y = y - (reference * as_one(model.outcome)._measured(model.num_series)).reshape(y.shape)
    return y.astype(model.F.dtype)


@own_rules()
def read_series(model: DynamicProbit, y: Any) -> tuple[DynamicProbit, Any]:
    """`read_for_filter`, with the path of any `state_offset` taken off the states."""
    model, y = read_for_filter(model, y, True)
    return less_path(model, len(y)), y


@own_rules()
def read_for_filter(model: DynamicProbit, y: Any, prior: bool) -> tuple[DynamicProbit, Any]:
    """The checked model and y, with any large offset taken off both. `prior` says if it is used."""
    y = check_series(model, y)
    if prior:
        check_prior(model, y)
    reference = large_offset(model, y)
    return less(model, reference), y_less(model, y, reference)


def check_continues(model: DynamicProbit, what: str) -> None:
    """Warn if a model with times does not know how long after the last step its own begin."""
    if not model._rows.start_is_known:
        warn(
            f"{what} continues a series, but its model has times= and no since=, so its first step "
            "is taken as one unit after the last. Pass since=, the last time seen."
        )


def with_intervals(model: DynamicProbit, method: str) -> DynamicProbit:
    """The model for a method that needs y to confine z to intervals. A `Likelihood` is refused."""
    outcome = as_one(model.outcome)._as_intervals()
    if not outcome._has_intervals:
        raise ValueError(f"{method} cannot take a Likelihood. Use sample_posterior or ep_smoother.")
    parts = stored(model) | {"outcome": as_given(outcome)}
    return with_notes(type(model).tree_unflatten(None, parts.values()), **model._rows._asdict())


def _on_host(x: Any) -> Any:
    return x if checks.is_traced(x) else np.asarray(x)


def _count_trials(model: DynamicProbit, n: int) -> int:
    """At least as many steps as a system needs to give each trial its own."""
    total = np.ones(n)
    outcome = as_one(model.outcome)
    for part in outcome._split(model.num_series) if outcome._most_trials > 1 else ():
        if part._most_trials > 1:
            (trials,) = jax.tree.leaves(part)
            total = np.maximum(
                total, part._most_trials if checks.is_traced(trials) else np.nan_to_num(trials)
            )
    return int(total.sum())


def unpadded(model: DynamicProbit, y: Any) -> Series:
    """A checked y at its own length."""
    size = _count_trials(model, len(y))
    check_length(model, size, is_dense=False)
    return Series(y.reshape(len(y), -1), None, size)


def padded(
    model: DynamicProbit, y: Any, growth: float = 1.25, centred: bool = True
) -> tuple[DynamicProbit, Series]:
    """The model and a checked y for the programs. Outside `jit` they get a shared length.

    `centred` is what `to_problem` will be told.
    """
    series = unpadded(model, y)
    series = dataclasses.replace(series, collinear=centred and may_be_collinear(model, series.y))
    if is_eager():
        n, length = rounded_up(len(y), growth), np.int32(len(y))
        size = n if series.size == len(y) else rounded_up(series.size, growth)
        series = Series(extend(series.y, n, np.nan), length, size, series.collinear)  # type: ignore[arg-type]
    return compact(model, series), series


def compact(model: DynamicProbit, series: Series) -> DynamicProbit:
    """The model at the series' length, with any bands, and without the names of its states."""
    parts = stored(map_steps(lambda x: on_device(extend(x, series.y.shape[-2])), model))
    for name in "GW" if model.num_states > 2 else ():
        parts[name] = banded.if_banded(parts[name]) if parts[name].ndim == 2 else parts[name]
    if model._rows.rotations is not None and series.y.shape[-2] > 256:
        parts["G"] = _with_dither(
            parts["G"], model._rows.rotations, series.y.shape[-2], model.F.dtype
        )
    if series.collinear and checks.is_traced(parts["G"]):  # Another basis fills its derivative in.
        parts["G"] = banded.dense(parts["G"])
    return CompactModel.tree_unflatten(None, parts.values())


def _with_dither(G: Any, rotations: np.ndarray, n: int, dtype: np.dtype) -> Any:
    """G over n steps, whose rotations are right on average and not merely to float32's digits."""

    def one(G: Any, exact: Any) -> Any:
        change = dithered(np.broadcast_to(exact, (n, *exact.shape)), dtype) - exact.astype(dtype)
        return on_device(_on_host(G) + change)

    return G if dtype == np.float64 else jax.tree.map(one, G, banded.like(G, rotations))


def shaped_as(y: Any, per_series: Any, joint: bool = False) -> Any:
    """Results (n, m, …) without the padding, and without their axis of series if y has none."""
    if not (joint or isinstance(per_series, tuple) or y.ndim == 2):
        per_series = _first_series(per_series)
    return take_steps(per_series, 0, len(y))


@compiled()
def _first_series(x: Array) -> Array:
    return x[:, 0]
