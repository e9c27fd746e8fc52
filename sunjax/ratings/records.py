"""The games as the user gave them, read and checked on the host."""

from typing import Any, NamedTuple

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.calendar import Times, check_unit, positions, read_times
from sunjax.inputs.columns import check_numeric
from sunjax.ratings.names import as_list, number, stacked


class Record(NamedTuple):
    """Games in the order of their rows."""

    names: dict[Any, int]
    first: np.ndarray  # (n, members)
    second: np.ndarray
    times: Times
    unit: str
    X: np.ndarray  # (n, k)
    columns: list[Any] | None  # Of X.

    def when(self, later: Times | None = None) -> np.ndarray:
        """The games' times in the unit, or other times on the same scale."""
        times = self.times if later is None else _joined(self.times, later)
        at = np.asarray(positions(times, self.unit)[0], float)
        return at if later is None else at[len(self.X) :]

    def followed_by(self, more: "Record") -> "Record":
        """The games of both, where the second was read `after` this one."""
        sides = stacked(self.first, more.first), stacked(self.second, more.second)
        times, X = _joined(self.times, more.times), np.concatenate([self.X, more.X])
        return Record(more.names, *sides, times, self.unit, X, self.columns)


def _joined(old: Times, new: Times) -> Times:
    kinds = [
        (x.wall.dtype.kind if x.wall.dtype.kind in "mM" else "f", x.zone is None)
        for x in (old, new)
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(f"times must be of the kind that were rated, such as {old.wall[-1]}")
    return Times(np.append(old.universal, new.universal), np.append(old.wall, new.wall), old.zone)


def read_record(
    first: Any, second: Any, times: Any, unit: str, X: Any, after: Record | None = None
) -> Record:
    """New games, whose names and columns go on from any earlier ones."""
    check_unit(unit)
    sides, names = (
        (as_list("first", first), as_list("second", second)),
        dict(after.names if after else {}),
    )
    if (n := len(sides[0])) != len(sides[1]):
        raise ValueError(f"first has {n} games, but second has {len(sides[1])}")
    numbers = number("first", sides[0], names), number("second", sides[1], names)
    read = read_times("times", times, after.times.zone if after else None)
    checks.check_shape("times", read.wall, (n,), *[()] * bool(after))
    read = Times(np.broadcast_to(read.universal, n), np.broadcast_to(read.wall, n), read.zone)
    checks.check_entries("times", read.wall, ~np.isfinite(read.wall), "be known")

    check_numeric("X", X)
    columns = list(X.columns) if hasattr(X, "columns") else None
    design = np.zeros((n, 0)) if X is None else checks.as_exact("X", X)
    design = design[:, None] if design.ndim == 1 else design
    k = after.X.shape[1] if after else design.shape[-1]
    if design.shape != (n, k):
        found = "is missing" if X is None else f"has {design.shape}"
        raise ValueError(f"X must have shape {(n, k)}, but {found}")
    if after and after.columns and columns and set(columns) == set(after.columns):
        design = design[:, [columns.index(x) for x in after.columns]]
    return Record(names, *numbers, read, unit, design, columns)
