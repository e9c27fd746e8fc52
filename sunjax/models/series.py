"""A series as users bring it: checked against its model, and padded to a shared length."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from sunjax.models.model import DynamicProbit, check_length, check_model, map_steps
from sunjax.models.outcomes.base import Outcome
from sunjax.models.outcomes.mixed import as_one
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled, own_rules
from sunjax.runtime.labels import check_order, index_of
from sunjax.runtime.padding import extend, rounded_up, take_steps


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """y as the compiled programs take it."""

    y: Array  # (n, m), or (n, 1) for a choice.
    length: Array | None  # The steps before the padding, if there may be any.
    size: int = dataclasses.field(metadata={"static": True})  # Room for a step for each trial.


def _read_column(column: Any, classes: int | None, nominal: bool) -> Any:
    """A pandas column whose categories are names becomes their positions."""
    names = getattr(getattr(column, "dtype", None), "categories", None)
    if names is None or classes is None or set(names) <= set(range(classes)):
        return column
    if len(names) != classes or not (nominal or column.dtype.ordered):
        raise ValueError(
            f"y must have {classes} {'' if nominal else 'ordered '}categories, but has "
            f"{'' if column.dtype.ordered else 'the unordered '}{list(names)}"
        )
    codes = np.asarray(getattr(column, "cat", column).codes)
    return np.where(codes < 0, np.nan, codes)


def read_outcomes(outcome: Outcome, m: int, y: Any) -> Any:
    """y as an array of numbers."""
    if hasattr(y, "iloc") and y.ndim == 2 and y.shape[1] == m and not outcome._joint:
        columns = [read_outcomes(x, 1, y.iloc[:, i]) for i, x in enumerate(outcome._split(m))]
        return np.stack(columns, 1)
    only = outcome._split(1)[0] if m == 1 else outcome
    return checks.as_array("y", _read_column(y, only._classes(m), outcome._joint))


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
    """A row of F, and the offset, may be NaN only where y is missing."""
    for name, given, trailing in ("F", model.F, 1), ("offset", model.offset, 0):
        if given is None or checks.is_traced((given, y)) or not np.isnan(given).any():
            continue
        array, seen = np.asarray(given), ~np.isnan(y.reshape(len(y), -1, *[1] * trailing))
        bad = np.isnan(array) & (seen if array.ndim == seen.ndim else seen.any(0))
        rule = "be a number at each step whose y is observed"
        if name == "F" and array.shape[1:-1] == (1,):
            checks.check_entries("X", array[:, 0], bad[:, 0], rule)
        checks.check_entries(name, array, bad, rule)


@own_rules()
def check_series(model: DynamicProbit, y: Any) -> Any:
    """y as (n,) or (n, m) in the model's dtype, once it is known to suit the model."""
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
    checks.check_shape("y", y, *([(n,), (n, 1)] if m == 1 or outcome._joint else [(n, m)]))
    check_length(model, len(y) * outcome._most_trials)
    check_values(outcome, m, y)
    _check_covariates(model, y)
    return y.astype(model.F.dtype)


def _on_host(x: Any) -> Any:
    return x if checks.is_traced(x) else np.asarray(x)


def _count_trials(model: DynamicProbit, n: int) -> int:
    """At least as many steps as a chain needs to give each trial its own."""
    total = np.ones(n)
    outcome = as_one(model.outcome)
    for part in outcome._split(model.num_series) if outcome._most_trials > 1 else ():
        if part._most_trials > 1:
            (trials,) = jax.tree.leaves(part)
            total = np.maximum(total, part._most_trials if checks.is_traced(trials) else trials)
    return int(total.sum())


def unpadded(model: DynamicProbit, y: Any) -> Series:
    """A checked y at its own length."""
    return Series(y.reshape(len(y), -1), None, _count_trials(model, len(y)))


def padded(model: DynamicProbit, y: Any, growth: float = 1.25) -> tuple[DynamicProbit, Series]:
    """The model and a checked y, with missing values added if the call runs at once."""
    series = unpadded(model, y)
    if not checks.is_eager():
        return model, series
    n = rounded_up(len(y), growth)
    size = n if series.size == len(y) else rounded_up(series.size, growth)
    length: Any = np.int32(len(y))
    return lengthened(model, n), Series(extend(series.y, n, np.nan), length, size)


def lengthened(model: DynamicProbit, n: int) -> DynamicProbit:
    """The model over n steps, without the names that would keep it from sharing programs."""
    longer = map_steps(lambda x: extend(x, n), model)
    return DynamicProbit.tree_unflatten(None, longer.tree_flatten()[0])


def shaped_as(y: Any, per_series: Any, joint: bool = False) -> Any:
    """Results (n, m, …) without the padding, and without their axis of series if y has none."""
    if not (joint or isinstance(per_series, tuple) or y.ndim == 2):
        per_series = _first_series(per_series)
    return take_steps(per_series, 0, len(y))


@compiled()
def _first_series(x: Array) -> Array:
    return x[:, 0]
