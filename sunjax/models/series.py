"""A series as users bring it: checked against its model, and padded to a shared length.

A public function calls `read_series`, which checks y, and then `padded`, which gives the model and
the `Series` that a compiled program takes. Both run on the host, in NumPy wherever the values are
concrete. The program then begins with `to_problem`, in observations.py.
"""

import dataclasses

import jax
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.columns import as_classes, columns_of
from sunjax.inputs.labels import check_order, index_of
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.inputs.warning import warn
from sunjax.models.arguments import on_host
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
from sunjax.models.notes import attach_notes, is_independent
from sunjax.models.rotations import with_dithered_rotations
from sunjax.models.scales import check_prior, large_offset, less
from sunjax.numerics import banded
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.mixed import as_given, as_one
from sunjax.outcomes.probing import check_methods
from sunjax.runtime.compiling import Tree, compiled, own_rules
from sunjax.runtime.internals import is_eager
from sunjax.runtime.padding import extend, rounded_up, take_steps

_FEW_ITEMS = 4  # Up to this many series, one step for all is as quick.
# Beyond this many steps a season's G is dithered. That gives G an axis of steps, which a shorter
# series is spared, since its rounding has less time to add up.
_LONGEST_UNDITHERED = 256
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """y as the compiled programs take it, with what the host knows of its model.

    The fields after the first two are static, so each choice of them has programs of its own.
    """

    y: Array  # (n, m), or (n, 1) for a choice. The padding is NaN.
    length: Array | None  # The number of steps before the padding, if there may be any.
    # The number of steps of the system. It exceeds n if each trial of a binomial needs a step.
    size: int = dataclasses.field(metadata=_STATIC)
    # Whether the columns of F may be nearly collinear, and so need a basis. See basis.py.
    collinear: bool = dataclasses.field(default=True, metadata=_STATIC)
    # Whether the noise of the factors of one step may be correlated.
    correlated: bool = dataclasses.field(default=False, metadata=_STATIC)
    # Whether there are many series with independent noise, or *items*. V is then a diagonal.
    has_items: bool = dataclasses.field(default=False, metadata=_STATIC)
    # The states that are to be taken as columns. See columns.py.
    columns: tuple[int, ...] = dataclasses.field(default=(), metadata=_STATIC)

    def with_columns(self, model: DynamicProbit) -> "Series":
        """The series with this model's fixed coefficients as columns, if there are enough."""
        fixed = np.flatnonzero(fixed_states(model)).tolist()
        if len(fixed) <= FEW_FIXED:
            fixed = []
        elif len(fixed) == model.num_states:
            fixed = fixed[1:]  # The smoother needs at least one state.
        return dataclasses.replace(self, columns=tuple(fixed))

    def with_items(self, model: DynamicProbit) -> "Series":
        """The series with `has_items` set, if this model has many with independent noise."""
        outcome = as_one(model.outcome)
        has_one_z_each = not outcome._joint and outcome._most_trials <= 1
        has_items = has_one_z_each and model.num_series > _FEW_ITEMS and is_independent(model)
        return dataclasses.replace(self, has_items=has_items)

    def for_likelihood(self, model: DynamicProbit) -> "Series":
        """The series with all that a likelihood can use of this model's noise and states."""
        series = self.with_columns(model).with_items(model)
        return dataclasses.replace(series, correlated=not is_independent(model))


@own_rules()
def read_series(model: DynamicProbit, y: NumbersLike) -> tuple[DynamicProbit, Numbers]:
    """The checked model and y, for a method that has the whole series.

    Any large offset is taken off both, and the path of any state offset is taken off the states.
    """
    model, checked_y = read_for_filter(model, y, prior=True)
    return less_path(model, len(checked_y)), checked_y


@own_rules()
def read_for_filter(
    model: DynamicProbit, y: NumbersLike, prior: bool
) -> tuple[DynamicProbit, Numbers]:
    """The checked model and y, with any large offset taken off both.

    `prior` says whether a0 and P0 will be used, which they are not when a stream continues.
    """
    checked_y = check_series(model, y)
    if prior:
        check_prior(model, checked_y)
    reference = large_offset(model, checked_y)
    return less(model, reference), y_less(model, checked_y, reference)


def y_less(model: DynamicProbit, y: Numbers, reference: np.ndarray | None) -> Numbers:
    """A checked y in the model's dtype, as it is for the model `less(model, reference)`."""
    if reference is not None:
        is_measured = as_one(model.outcome)._measured(model.num_series)
        y = y - np.where(is_measured, reference, 0).reshape(y.shape)
    return y.astype(model.F.dtype)


@own_rules()
def check_series(model: DynamicProbit, y: NumbersLike) -> Numbers:
    """y as (n,) or (n, m), once it is known to suit the model. If concrete, it is in float64."""
    check_model(model)
    _check_precision(model)
    check_order("X", model._rows.labels, "y", index_of("y", y))
    outcome = as_one(model.outcome)
    m = model.num_series
    y = read_outcomes(outcome, m, y)
    if y.ndim > 0:
        outcome._check_steps(len(y))
        outcome._check_axes(len(y), m)
    n = model.num_steps or "n"  # To the checks, a letter stands for any size.
    if m == 1 or outcome._joint:
        _check_not_a_batch(y, model.num_steps)
        checks.check_shape("y", y, (n,), (n, 1))
    else:
        checks.check_shape("y", y, (n, m))
    check_length(model, len(y), is_dense=False)
    check_values(outcome, m, y)
    _check_users_outcomes(model, y)
    _check_known_where_observed(model, y)
    return y if checks.is_traced(y) else y.astype(float)


def _check_not_a_batch(y: Numbers, num_steps: int | None) -> None:
    """Refuse a y that has a row for each of several series, where the model takes one."""
    is_table = y.ndim == 2 and min(y.shape) > 1
    if is_table and num_steps in (None, y.shape[1]):
        raise ValueError(
            f"y has shape {y.shape}, but the model has one series. For a batch of series, use "
            "jax.vmap or sunjax.map_batch, or fit(…, panel=) to learn what they share."
        )


def read_outcomes(outcome: Outcome, m: int, y: object) -> Numbers:
    """The y of m series as an array of numbers. A category becomes the number of its class."""
    columns = columns_of(y)
    width = 1 if outcome._joint else m
    if columns and len(columns) == width:  # Each column of a data frame has its own categories.
        outcomes = [outcome] if outcome._joint else outcome._split(m)
        arrays = [
            read_outcomes(its_outcome, m if its_outcome._joint else 1, column)
            for its_outcome, column in zip(outcomes, columns, strict=True)
        ]
        return np.stack(arrays, 1)
    single = outcome._split(1)[0] if m == 1 else outcome  # It may be a tuple of one.
    return checks.as_array("y", as_classes(y, single._classes(m), outcome._joint))


@own_rules()
def check_values(outcome: Outcome, m: int, y: Numbers, name: str = "y") -> None:
    """Refuse a concrete y of m series that the outcome cannot give."""
    if checks.is_traced(y):
        return
    columns = np.asarray(y).reshape(len(y), -1)
    by_step = outcome
    if outcome._leaves:
        by_step = jax.tree.map(on_host, outcome)._over_time(len(y))
    is_allowed = by_step._allows(columns, m)
    if checks.is_traced(is_allowed):
        return
    is_bad = ~(np.asarray(is_allowed) | np.isnan(columns))
    if is_bad.any():
        first_bad_series = int(np.argmax(is_bad)) % is_bad.shape[1]
        rule = f"hold only {outcome._rule(m, first_bad_series)} and NaN for a missing value"
        checks.check_entries(name, y, is_bad.reshape(y.shape), rule)


def _check_precision(model: DynamicProbit) -> None:
    """Refuse a model in float64, if that has been turned off since it was built."""
    usable = jax.dtypes.canonicalize_dtype(model.F.dtype)
    if usable != model.F.dtype:
        raise ValueError(
            f"the model is {model.F.dtype}, but JAX now computes in {usable}. Turn float64 on "
            "again, or build the model anew."
        )


def _check_users_outcomes(model: DynamicProbit, y: Numbers) -> None:
    """Try the methods of each outcome that a user wrote, on the series that it is for."""
    outcomes = model.outcome if isinstance(model.outcome, tuple) else (model.outcome,)
    for series, outcome in enumerate(outcomes):
        if isinstance(outcome, Likelihood) and outcome._is_foreign:
            columns = y.reshape(len(y), -1)
            if len(outcomes) > 1:
                columns = columns[:, series : series + 1]
            check_methods(outcome, columns, model.F.dtype)


def _check_known_where_observed(model: DynamicProbit, y: Numbers) -> None:
    """A row of F, the offset and a variance in V may be NaN only where y is missing."""
    if checks.is_traced(y):
        return
    columns = np.asarray(y).reshape(len(y), -1)
    is_observed = ~np.isnan(columns)
    if not checks.is_traced(model.F):
        F = np.asarray(model.F)
        if F.ndim == 3 and model.num_series == 1:  # The user knows this F as a regression's X.
            _check_known("X", F[:, 0], is_observed)
        else:
            _check_known("F", F, is_observed[..., None])
    if model.offset is not None and not checks.is_traced(model.offset):
        _check_known("offset", np.asarray(model.offset), is_observed)
    if not checks.is_traced(model.V):
        variances = np.diagonal(np.asarray(model.V), 0, -2, -1)
        _check_known("V", variances, is_observed)


def _check_known(name: str, array: np.ndarray, is_observed: np.ndarray) -> None:
    """Refuse a NaN that meets an observed y. The array may lack the mask's axis of steps."""
    is_nan = np.isnan(array)
    if not is_nan.any():
        return
    is_needed = is_observed if array.ndim == is_observed.ndim else is_observed.any(0)
    rule = "be a number at each step whose y is observed"
    checks.check_entries(name, array, is_nan & is_needed, rule)


def check_continues(model: DynamicProbit, what: str) -> None:
    """Warn if a model with times does not know how long after the last step its own begin.

    `what` names the call that continues the series.
    """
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
    parts = stored(model)
    parts["outcome"] = as_given(outcome)
    return attach_notes(type(model).tree_unflatten(None, parts.values()), model._rows)


def unpadded(model: DynamicProbit, y: Numbers) -> Series:
    """A checked y as a `Series` of its own length."""
    size = _count_trials(model, len(y))
    check_length(model, size, is_dense=False)
    # On the host y may still be NumPy's. It is JAX's by the time that a program reads it.
    return Series(y=y.reshape(len(y), -1), length=None, size=size)  # type: ignore[arg-type]


def _count_trials(model: DynamicProbit, n: int) -> int:
    """At least as many steps as a system needs to give each trial of n steps its own."""
    outcome = as_one(model.outcome)
    if outcome._most_trials <= 1:
        return n
    most_by_step = np.ones(n)
    for its_outcome in outcome._split(model.num_series):
        if its_outcome._most_trials > 1:
            (trials,) = jax.tree.leaves(its_outcome)
            counts = its_outcome._most_trials if checks.is_traced(trials) else np.nan_to_num(trials)
            most_by_step = np.maximum(most_by_step, counts)
    return int(most_by_step.sum())


def padded(
    model: DynamicProbit, y: Numbers, growth: float = 1.25, may_transform: bool = True
) -> tuple[DynamicProbit, Series]:
    """The model and a checked y as the programs take them.

    Outside `jit` both are padded to one of a few lengths, so that a new series mostly finds a
    compiled program. Each of those lengths is `growth` times the one before. `may_transform`
    is what
    `to_problem` will be told.
    """
    series = unpadded(model, y)
    series = dataclasses.replace(
        series, collinear=may_transform and may_be_collinear(model, series.y)
    )
    if is_eager():
        n = rounded_up(len(y), growth)
        series = dataclasses.replace(
            series,
            y=extend(series.y, n, np.nan),
            length=np.int32(len(y)),  # type: ignore[arg-type]
            size=n if series.size == len(y) else rounded_up(series.size, growth),
        )
    return compact(model, series), series


def compact(model: DynamicProbit, series: Series) -> DynamicProbit:
    """The model as a `CompactModel` of the series' length, with G and W by bands if possible."""
    n = series.y.shape[-2]
    parts = stored(map_steps(lambda by_step: on_device(extend(by_step, n)), model))
    G = _by_bands(parts["G"])
    W = _by_bands(parts["W"])
    rotations = model._rows.rotations if n > _LONGEST_UNDITHERED else None
    if rotations is not None:
        G = with_dithered_rotations(G, rotations, n, model.F.dtype)
    if series.collinear and checks.is_traced(G):
        G = banded.dense(G)  # In another basis, its derivative has entries outside the bands.
    parts["G"] = G
    parts["W"] = W
    return CompactModel.tree_unflatten(None, parts.values())


def _by_bands(matrix: banded.Matrix) -> banded.Matrix:
    """A constant G or W of more than two states as `Banded`, if that loses nothing."""
    if matrix.ndim == 2 and matrix.shape[-1] > 2:
        return banded.if_banded(matrix)
    return matrix


def shaped_as(y: Numbers, per_series: Tree, joint: bool = False) -> Tree:
    """Results (n, m, …) without the padding, and without their axis of series if y has none.

    That axis stays for an outcome that is `joint`, where it counts the choices. A tuple of results,
    with one for each series, has no such axis.
    """
    if y.ndim != 2 and not joint and not isinstance(per_series, tuple):
        return take_steps(_first_series(per_series), 0, len(y))
    return take_steps(per_series, 0, len(y))


@compiled()
def _first_series(per_series: Tree) -> Tree:
    return jax.tree.map(lambda x: x[:, 0], per_series)
