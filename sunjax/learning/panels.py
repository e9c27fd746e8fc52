"""Reading and checking a panel: many independent units that share their parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.calendar import Times, TracedDates, read_times
from sunjax.models.basis import any_collinear
from sunjax.models.model import DynamicProbit, stored
from sunjax.models.notes import with_notes
from sunjax.models.observations import suits
from sunjax.models.series import Series, check_series, compact
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, own_rules
from sunjax.runtime.internals import is_eager

_suits = compiled()(suits)


def read_panel(panel: Any, y: Any) -> tuple[Any, bool]:
    """The panel as arrays, and whether float32 would lose the gaps between its times."""
    y, leaves = checks.as_array("y", y), []
    missing = (
        None if checks.is_traced(y) or y.ndim < 2 else np.isnan(y.reshape(*y.shape[:2], -1)).all(2)
    )

    def read(x: Any) -> Any:
        if checks.is_traced(x):
            return x
        times = read_times("panel", x)
        if times.wall.dtype.kind in "mM":
            checks.check_shape("panel", times.wall, ("B", "n"))
            filled = Times(_filled(times.universal, missing), _filled(times.wall, missing))
            checks.check_entries(
                "panel", filled.wall, np.isnat(filled.wall), "be a date where y is seen"
            )
            leaves.append(True)
            return TracedDates.of(filled)
        x = _filled(checks.as_array("panel", x), missing)
        leaves.append(_needs_float64(x))
        return x

    panel = jax.tree.map(read, panel, is_leaf=_is_table)
    return panel, any(leaves) and jnp.result_type(float) == np.float32 and is_eager()


def _filled(x: np.ndarray, missing: Any) -> np.ndarray:
    """If the rows are times that are unknown only where y is missing, the nearest known ones."""
    if missing is None or x.shape != missing.shape or x.dtype.kind not in "fmM":
        return x
    unknown = np.isnan(x)
    if not unknown.any() or (unknown & ~missing).any():
        return x
    last = np.maximum.accumulate(np.where(unknown, -1, np.arange(x.shape[1])), 1)
    filled = np.take_along_axis(x, np.where(last < 0, np.argmin(unknown, 1)[:, None], last), 1)
    filled = np.where(np.isnan(filled), np.zeros((), x.dtype), filled)
    return filled if (filled[:, 1:] >= filled[:, :-1]).all() else x


def _needs_float64(x: np.ndarray) -> bool:
    if x.dtype.itemsize < 8 or x.ndim < 2 or x.shape[1] < 2 or not np.isfinite(x).any():
        return False
    x = np.nan_to_num(x.astype(float))
    gaps = np.abs(np.diff(x, axis=1))
    return bool(gaps.any() and np.abs(x).max() > 1e3 * np.median(gaps[gaps > 0]))


def in_float32(build: Callable[..., DynamicProbit]) -> Callable[..., DynamicProbit]:
    """A `build` that works in float64, and whose models are rounded only at its end."""

    def rounded(params: Any, unit: Any) -> DynamicProbit:
        model = build(params, unit)
        arrays = jax.tree.map(
            lambda x: checks.numpy_for(x).asarray(x).astype(np.float32), stored(model)
        )
        return with_notes(model.replace(**arrays), rotations=model._rows.rotations)

    return rounded


def check_panel(
    build: Callable[..., DynamicProbit], params: Any, panel: Any, y: Any
) -> tuple[DynamicProbit, Series]:
    """The first unit's model, and all series as one with a first axis."""
    y = checks.as_array("y", y)
    checks.check_shape("y", y, ("B", "n"), ("B", "n", "m"))
    sizes = {x.shape[:1] for x in jax.tree.leaves(panel)}
    if sizes != {y.shape[:1]}:
        raise ValueError(
            f"every array of panel must have a first axis of {len(y)} units, as y has, but they "
            f"have {sorted(sizes)}"
        )

    def check_unit(i: int) -> DynamicProbit:
        try:
            model = build(params, jax.tree.map(lambda x: jnp.asarray(x[i]), panel))
            check_series(model, y[i])
        except ValueError as error:
            raise ValueError(f"in unit {i} of the panel, {error}") from None
        return model

    first = check_unit(0)
    columns = y.reshape(*y.shape[:2], -1).astype(first.F.dtype)

    @own_rules()
    def look_at(unit: Any, y: Array) -> tuple[Array, Array, Array]:
        model = compact(build(params, unit), Series(y, None, 0))
        return _suits(model, y), _by_step(model.F), _by_step(model.V)

    valid, F, V = jax.vmap(look_at)(panel, columns)
    if not checks.is_traced(valid) and not np.all(valid):
        check_unit(int(np.argmin(valid)))
    collinear = as_one(first.outcome)._joint or any_collinear(F, V, columns)
    return first, Series(columns, None, y.shape[1], collinear)


def _by_step(matrix: Array) -> Array:
    """With an axis of steps, which may have length one."""
    return matrix if matrix.ndim == 3 else matrix[None]


def _is_table(x: Any) -> bool:
    """A list of numbers is one array, not many leaves."""
    return isinstance(x, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(x))
