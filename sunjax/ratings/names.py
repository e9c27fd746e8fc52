"""Competitors' names as numbers."""

import itertools
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sunjax.inputs.checks import is_pandas_na

# What a user may give for one side of all games: a list, an array or a column, whose entry for each
# game is a name, or else a team of names as a tuple, a list or an array.
SideLike: TypeAlias = Collection[object]


class Side(NamedTuple):
    """The first side of each of n games, or the second."""

    players: np.ndarray  # The competitors' numbers, game after game.
    sizes: np.ndarray  # (n,) How many of those each game has.

    @property
    def rows(self) -> np.ndarray:
        """The game of each of the players."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


def as_list(argument: str, side: SideLike) -> list[object]:
    """A side's entries as Python's own objects. `argument` is what errors call it."""
    entries = side.to_list() if hasattr(side, "to_list") else side  # pandas and polars
    if hasattr(entries, "tolist"):  # NumPy and JAX
        entries = entries.tolist()
    if isinstance(entries, str) or not hasattr(entries, "__len__") or len(entries) == 0:
        raise ValueError(f"{argument} must have a name, or a tuple of names, for each game")
    return list(entries)


def is_missing(entry: object) -> bool:
    """Whether a side's entry stands for no name: None, NaN, `pd.NA` or blank text."""
    if isinstance(entry, str):
        return not entry.strip()
    if isinstance(entry, np.ndarray):  # A team.
        return False
    return entry is None or is_pandas_na(entry) or entry != entry


def numbered(argument: str, entries: list[object], numbers: dict[Hashable, int]) -> Side:
    """A side with each name as its number. New names are added to `numbers`."""
    has_teams = not set(map(type, entries)).isdisjoint({tuple, list, np.ndarray})
    if has_teams:
        teams = [_as_team(entry) for entry in entries]
        sizes = np.array([len(team) for team in teams])
        names = list(itertools.chain.from_iterable(teams))
    else:
        sizes = np.ones(len(entries), int)
        names = entries

    # Sorted, so that the numbers do not depend on the order of the rows. Names may differ in type.
    for name in sorted(set(names) - numbers.keys(), key=repr):
        if is_missing(name):
            rows = np.repeat(np.arange(len(entries)), sizes)
            first_missing = [is_missing(other) for other in names].index(True)
            raise ValueError(f"{argument} has no name in row {rows[first_missing]}.")
        numbers[name] = len(numbers)
    players = np.fromiter(map(numbers.__getitem__, names), np.int32)
    return Side(players=players, sizes=sizes)


def _as_team(entry: object) -> Sequence[object]:
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    return entry if isinstance(entry, tuple | list) else (entry,)
