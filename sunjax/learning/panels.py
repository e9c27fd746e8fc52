"""Reading and checking a panel: many independent units that share their parameters.

y has a first axis of B units. The `panel` is a pytree of the units' own data, such as covariates
or times, whose arrays have that first axis too. Unit i has the model `build(params, unit)`, where
`unit` holds row i of each array.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.calendar import Times, TracedDates, read_times
from sunjax.inputs.types import Numbers, NumbersLike, PyTree
from sunjax.models.basis import any_collinear
from sunjax.models.model import DynamicProbit, stored
from sunjax.models.notes import with_notes
from sunjax.models.observations import suits
from sunjax.models.series import Series, check_series, compact
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, own_rules
from sunjax.runtime.internals import is_eager

# From the parameters and one unit's data to that unit's model.
BuildUnit: TypeAlias = Callable[[PyTree, PyTree], DynamicProbit]

# float32 has seven digits, so of a gap between times that are this many gaps large it keeps four.
_LARGEST_TIME_IN_GAPS = 1e3

_suits = compiled()(suits)


def read_panel(panel: PyTree, y: NumbersLike) -> tuple[PyTree, bool]:
    """The panel as arrays, and whether float32 would lose the gaps between its times."""
    missing = _missing_steps(checks.as_array("y", y))
    leaves, structure = jax.tree.flatten(panel, is_leaf=_is_table)
    arrays = []
    has_large_times = False
    for leaf in leaves:
        array, is_large = _read_leaf(leaf, missing)
        arrays.append(array)
        has_large_times |= is_large
    needs_float64 = has_large_times and jnp.result_type(float) == np.float32 and is_eager()
    return jax.tree.unflatten(structure, arrays), needs_float64


def _is_table(node: object) -> bool:
    """Whether this is a list of numbers, which is one array and not many leaves."""
    return isinstance(node, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(node))


def _missing_steps(y: Numbers) -> np.ndarray | None:
    """Marks (B, n) the steps at which nothing is observed, or None if that cannot be told."""
    if checks.is_traced(y) or y.ndim < 2:
        return None
    by_step = np.asarray(y).reshape(*y.shape[:2], -1)
    return np.isnan(by_step).all(2)


def _read_leaf(leaf: NumbersLike, missing: np.ndarray | None) -> tuple[PyTree, bool]:
    """One array of a panel as `build` will get it, and whether it may hold times that are large."""
    if checks.is_traced(leaf):
        return leaf, False
    times = read_times("panel", leaf)
    if times.wall.dtype.kind not in "mM":  # Neither dates nor durations.
        numbers = np.asarray(checks.as_array("panel", leaf))
        numbers = _filled(numbers, missing)
        return numbers, _needs_float64(numbers)
    checks.check_shape("panel", times.wall, ("B", "n"))
    dates = Times(universal=_filled(times.universal, missing), wall=_filled(times.wall, missing))
    checks.check_entries("panel", dates.wall, np.isnat(dates.wall), "be a date where y is seen")
    return TracedDates.of(dates), True


def _filled(times: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """Times (B, n), with a known one in place of each that is unknown where y is missing.

    That is the last known time, or else the unit's first. A panel does not say which of its arrays
    are times, so an array is left as it is unless all of its rows then ascend.
    """
    if missing is None or times.shape != missing.shape or times.dtype.kind not in "fmM":
        return times
    unknown = np.isnan(times)
    if not unknown.any() or (unknown & ~missing).any():
        return times
    known_steps = np.where(unknown, -1, np.arange(times.shape[1]))
    last_known = np.maximum.accumulate(known_steps, 1)
    first_known = np.argmin(unknown, 1)
    sources = np.where(last_known < 0, first_known[:, None], last_known)
    filled = np.take_along_axis(times, sources, 1)
    filled[np.isnan(filled)] = np.zeros((), times.dtype)  # For a unit with no known time.
    ascends = (filled[:, 1:] >= filled[:, :-1]).all()
    return filled if ascends else times


def _needs_float64(times: np.ndarray) -> bool:
    """Whether the entries are so large, beside their gaps along a row, that float32 blurs those."""
    has_gaps = times.ndim >= 2 and times.shape[1] >= 2
    if times.dtype.itemsize < 8 or not has_gaps or not np.isfinite(times).any():
        return False
    times = np.nan_to_num(times.astype(float))
    gaps = np.abs(np.diff(times, axis=1))
    if not gaps.any():
        return False
    usual_gap = np.median(gaps[gaps > 0])
    return bool(np.abs(times).max() > _LARGEST_TIME_IN_GAPS * usual_gap)


def in_float32(build: BuildUnit) -> BuildUnit:
    """A `build` that works in float64, and whose models are rounded only at its end."""

    def round_array(array: Numbers) -> Numbers:
        return checks.numpy_for(array).asarray(array).astype(np.float32)

    def build_and_round(params: PyTree, unit: PyTree) -> DynamicProbit:
        model = build(params, unit)
        arrays = jax.tree.map(round_array, stored(model))
        pieces = tuple(piece.with_any_W() for piece in model._rows.pieces)
        return with_notes(model.replace(**arrays), pieces=pieces)

    return build_and_round


def first_unit(panel: PyTree) -> PyTree:
    """The data of the panel's first unit."""
    return jax.tree.map(lambda array: array[0], panel)


class _UnitCheck(NamedTuple):
    """What `check_panel` needs to know of each unit's model."""

    suits_y: Array
    F: Array  # With an axis of steps, which may have length one.
    V: Array  # Likewise.


def check_panel(
    build: BuildUnit, params: PyTree, panel: PyTree, y: NumbersLike
) -> tuple[DynamicProbit, Series]:
    """The first unit's model, and all units' series as one whose y is (B, n, m)."""
    values = checks.as_array("y", y)
    checks.check_shape("y", values, ("B", "n"), ("B", "n", "m"))
    sizes = {array.shape[:1] for array in jax.tree.leaves(panel)}
    if sizes != {values.shape[:1]}:
        raise ValueError(
            f"every array of panel must have a first axis of {len(values)} units, as y has, but "
            f"they have {sorted(sizes)}"
        )

    def check_in_full(i: int) -> DynamicProbit:
        try:
            unit = jax.tree.map(lambda array: jnp.asarray(array[i]), panel)
            model = build(params, unit)
            check_series(model, values[i])
        except ValueError as error:
            raise ValueError(f"in unit {i} of the panel, {error}") from None
        return model

    @own_rules()
    def check_quickly(unit: PyTree, y: Array) -> _UnitCheck:
        model = compact(build(params, unit), Series(y=y, length=None, size=0))
        return _UnitCheck(suits_y=_suits(model, y), F=_by_step(model.F), V=_by_step(model.V))

    # All units are checked at once. The first that fails is checked again, to word the error.
    first = check_in_full(0)
    num_units, n = values.shape[:2]
    columns = checks.numpy_for(values).reshape(values, (num_units, n, -1)).astype(first.F.dtype)
    units = jax.vmap(check_quickly)(panel, columns)
    if not checks.is_traced(units.suits_y) and not np.all(units.suits_y):
        check_in_full(int(np.argmin(units.suits_y)))
    collinear = as_one(first.outcome)._joint or any_collinear(units.F, units.V, columns)
    return first, Series(y=columns, length=None, size=n, collinear=collinear)


def _by_step(matrix: Array) -> Array:
    """The matrix with an axis of steps, which has length one if it is constant."""
    return matrix if matrix.ndim == 3 else matrix[None]
