"""The games as the user gave them, read and checked on the host."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.calendar import Times, check_unit, is_fixed_offset, positions, read_times
from sunjax.inputs.columns import check_numeric
from sunjax.inputs.dates import as_dates
from sunjax.inputs.types import NumbersLike
from sunjax.ratings.arranging import Appearances
from sunjax.ratings.names import SideLike, as_list, is_missing, numbered


class Record(NamedTuple):
    """n games in the order of their rows, with A appearances. Pickles hold these fields."""

    names: dict[Hashable, int]  # Each competitor's number. They count up from 0, in this order.
    players: np.ndarray  # (A,) Game after game, and in each the first side before the second.
    sizes: np.ndarray  # (n, 2) The number of players on each side. An empty row has none.
    times: Times  # (n,)
    unit: str  # What dates count in.
    X: np.ndarray  # (n, k)
    columns: list[Hashable] | None  # The names of the columns of X, if it had any.

    @property
    def num_games(self) -> int:
        """n."""
        return len(self.sizes)

    @property
    def rows(self) -> np.ndarray:
        """The game (A,) of each appearance."""
        return np.repeat(np.arange(self.num_games, dtype=np.int32), self.sizes.sum(1))

    def appearances(self) -> Appearances:
        """Who plays in which game and on which side, in the order of `players`."""
        sign_of_side = np.tile([1.0, -1.0], self.num_games)
        sign = np.repeat(sign_of_side, self.sizes.ravel())
        return Appearances(players=self.players, sign=sign, game=self.rows)

    def read_times(self, name: str, times: object) -> Times:
        """Further times, read as these were: as dates if these are, and on their wall clock."""
        are_dates = self.times.wall.dtype.kind == "M"
        zone = None if is_fixed_offset(self.times.zone) else self.times.zone
        return read_times(name, as_dates(name, times, are_dates), zone)

    def when(self, later: Times | None = None) -> np.ndarray:
        """The games' times (n,) as numbers in the unit, or else other times on the same scale."""
        of_games = np.asarray(positions(self.times, self.unit)[0], float)
        if later is None:
            return of_games
        joined = np.asarray(positions(_joined(self.times, later), self.unit)[0], float)
        beside_later, of_later = np.split(joined, [self.num_games])
        # Monthly dates count as whole months, but beside other dates as fractions of their months.
        # So the later times move back by as much as the games around them have moved.
        order = np.argsort(beside_later)
        moves = beside_later[order] - of_games[order]
        return of_later - np.interp(of_later, beside_later[order], moves)

    def followed_by(self, more: Record) -> Record:
        """The games of both records, where the second was read `after` this one."""
        return Record(
            names=more.names,
            players=np.concatenate([self.players, more.players]),
            sizes=np.concatenate([self.sizes, more.sizes]),
            times=_joined(self.times, more.times),
            unit=self.unit,
            X=np.concatenate([self.X, more.X]),
            columns=self.columns,
        )


def _joined(old: Times, new: Times) -> Times:
    """Both sets of times in turn, which must be of one kind."""
    if _kind(old) != _kind(new):
        raise ValueError(f"times must be of the kind that were rated, such as {old.wall[-1]}")
    return Times(
        universal=np.append(old.universal, new.universal),
        wall=np.append(old.wall, new.wall),
        zone=old.zone,
    )


def _kind(times: Times) -> str:
    if times.wall.dtype.kind == "M":
        return "dates" if times.zone is None else "dates with a zone"
    return "durations" if times.wall.dtype.kind == "m" else "numbers"


def read_record(
    first: SideLike,
    second: SideLike,
    times: object,
    unit: str,
    X: NumbersLike | None,
    after: Record | None = None,
) -> Record:
    """The record of the user's games, whose names, times and columns go on from `after`."""
    check_unit(unit)
    first_entries = as_list("first", first)
    second_entries = as_list("second", second)
    n = len(first_entries)
    if len(second_entries) != n:
        raise ValueError(f"first has {n} games, but second has {len(second_entries)}")

    # Spreadsheets leave empty rows. Such a game has no players, and any time.
    empty = [i for i in range(n) if is_missing(first_entries[i]) and is_missing(second_entries[i])]
    if 0 < len(empty) < n and np.asarray(times).shape == (n,):
        times = _with_borrowed_times(times, empty, n)
        for i in empty:
            first_entries[i] = second_entries[i] = ()

    names = {} if after is None else dict(after.names)
    first_side = numbered("first", first_entries, names)
    second_side = numbered("second", second_entries, names)
    players = np.concatenate([first_side.players, second_side.players])
    rows = np.concatenate([first_side.rows, second_side.rows])
    game_times = _read_game_times(times, n, after)
    covariates = _read_covariates(X, n, after)
    has_players = first_side.sizes > 0
    return Record(
        names=names,
        players=players[np.argsort(rows, stable=True)],
        sizes=np.stack([first_side.sizes, second_side.sizes], 1),
        times=game_times,
        unit=unit,
        X=np.where(has_players[:, None], covariates, 0),
        columns=_column_names(X),
    )


def _with_borrowed_times(times: object, empty: list[int], n: int) -> object:
    """The column of n times, in which the empty rows have that of the first row that is not."""
    source = np.arange(n)
    source[empty] = np.setdiff1d(source, empty)[0]
    if hasattr(times, "iloc"):
        return times.iloc[source]
    if hasattr(times, "shape") and hasattr(times, "__getitem__"):  # It may hold a time zone.
        return times[source]
    return np.array(times)[source]


def _read_game_times(times: object, n: int, after: Record | None) -> Times:
    """The checked times of n games. Games that come `after` others may share a single time."""
    if after is None:
        game_times = read_times("times", as_dates("times", times))
    else:
        if np.asarray(times).ndim == 0:
            times = np.repeat(np.array([times]), n)
        game_times = after.read_times("times", times)
    checks.check_shape("times", game_times.wall, (n,))
    checks.check_entries("times", game_times.wall, ~np.isfinite(game_times.wall), "be known")
    return game_times


def _column_names(X: object) -> list[Hashable] | None:
    return list(X.columns) if hasattr(X, "columns") else None


def _read_covariates(X: NumbersLike | None, n: int, after: Record | None) -> np.ndarray:
    """X as a matrix (n, k). If its columns have the names of earlier ones, they get their order."""
    check_numeric("X", X)
    matrix = np.zeros((n, 0)) if X is None else np.asarray(checks.as_float64("X", X))
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    k = matrix.shape[-1] if after is None else after.X.shape[1]
    if matrix.shape != (n, k):
        fault = "is missing" if X is None else f"has {matrix.shape}"
        raise ValueError(f"X must have shape {(n, k)}, but {fault}")

    columns = _column_names(X)
    earlier_columns = None if after is None else after.columns
    if columns and earlier_columns and set(columns) == set(earlier_columns):
        return matrix[:, [columns.index(name) for name in earlier_columns]]
    return matrix
