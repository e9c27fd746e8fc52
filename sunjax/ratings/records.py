"""The games as the user gave them, read and checked on the host."""

from typing import Any, NamedTuple

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.calendar import Times, check_unit, is_fixed_offset, positions, read_times
from sunjax.inputs.columns import check_numeric
from sunjax.inputs.dates import as_dates
from sunjax.ratings.chains import Appearances
from sunjax.ratings.names import as_list, is_missing, number


class Record(NamedTuple):
    """Games in the order of their rows."""

    names: dict[Any, int]
    players: np.ndarray  # (A,) Game after game, and in each the first side before the second.
    sizes: np.ndarray  # (n, 2) Of the sides.
    times: Times
    unit: str
    X: np.ndarray  # (n, k)
    columns: list[Any] | None  # Of X.

    @property
    def rows(self) -> np.ndarray:
        """The game (A,) of each appearance."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes.sum(1))

    def appearances(self) -> Appearances:
        """In the same order."""
        signs = np.repeat(np.tile([1.0, -1.0], len(self.sizes)), self.sizes.ravel())
        return Appearances(self.players, signs, self.rows)

    def read_times(self, name: str, times: Any) -> Times:
        """Further times, read as these were."""
        are_dates = self.times.wall.dtype.kind == "M"
        zone = None if is_fixed_offset(self.times.zone) else self.times.zone
        return read_times(name, as_dates(name, times, are_dates), zone)

    def when(self, later: Times | None = None) -> np.ndarray:
        """The games' times in the unit, or other times on the same scale."""
        times = self.times if later is None else _joined(self.times, later)
        at = np.asarray(positions(times, self.unit)[0], float)
        return at if later is None else at[len(self.X) :]

    def followed_by(self, more: "Record") -> "Record":
        """The games of both, where the second was read `after` this one."""
        sides = np.r_[self.players, more.players], np.r_[self.sizes, more.sizes]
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
    # Spreadsheets leave empty rows. Such a game has no players, and any time.
    empty = [i for i, x in enumerate(sides[0]) if is_missing(x) and is_missing(sides[1][i])]
    if 0 < len(empty) < n and np.shape(times) == (n,):
        own = np.arange(n)
        own[empty] = np.setdiff1d(own, empty)[0]
        times = (
            times.iloc[own]
            if hasattr(times, "iloc")
            else (times if hasattr(times, "shape") else np.array(times))[own]
        )
        for i in empty:
            sides[0][i] = sides[1][i] = ()
    numbers, sizes = zip(
        number("first", sides[0], names), number("second", sides[1], names), strict=True
    )
    rows = np.concatenate([np.repeat(np.arange(n), x) for x in sizes])
    players = np.concatenate(numbers)[np.argsort(rows, stable=True)]
    if after:
        read = after.read_times("times", np.repeat([times], n) if np.ndim(times) == 0 else times)
    else:
        read = read_times("times", as_dates("times", times))
    checks.check_shape("times", read.wall, (n,))
    checks.check_entries("times", read.wall, ~np.isfinite(read.wall), "be known")

    check_numeric("X", X)
    columns = list(X.columns) if hasattr(X, "columns") else None
    design = np.zeros((n, 0)) if X is None else checks.as_exact("X", X)
    design = design[:, None] if design.ndim == 1 else design
    k = after.X.shape[1] if after else design.shape[-1]
    if design.shape != (n, k):
        found = "is missing" if X is None else f"has {design.shape}"
        raise ValueError(f"X must have shape {(n, k)}, but {found}")
    design = np.where(sizes[0][:, None] > 0, design, 0)
    if after and after.columns and columns and set(columns) == set(after.columns):
        design = design[:, [columns.index(x) for x in after.columns]]
    return Record(names, players, np.stack(sizes, 1), read, unit, design, columns)
