"""Competitors' names as numbers."""

import itertools
from typing import Any

import numpy as np


def as_list(name: str, side: Any) -> list[Any]:
    """A column of names or of tuples of them, in any form."""
    values = side.to_list() if hasattr(side, "to_list") else side
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise ValueError(f"{name} must have a name, or a tuple of names, for each game")
    return list(values)


def _is_missing(name: Any) -> bool:
    return name is None or type(name).__name__ == "NAType" or name != name or name == ""


def number(name: str, side: list[Any], known: dict[Any, int]) -> np.ndarray:
    """The numbers (n, members) of a side, with −1 for an empty place. New names join `known`."""
    is_team = (
        [isinstance(x, tuple | list) for x in side]
        if set(map(type, side)) & {tuple, list}
        else None
    )
    sizes, flat = np.ones(len(side), int), side
    if is_team:
        teams = [x if many else (x,) for x, many in zip(side, is_team, strict=True)]
        sizes, flat = np.array([len(x) for x in teams]), list(itertools.chain.from_iterable(teams))
    for new in sorted(set(flat) - known.keys(), key=repr):
        if _is_missing(new):
            row = np.repeat(np.arange(len(side)), sizes)[list(map(_is_missing, flat)).index(True)]
            raise ValueError(f"{name} has no name in row {row}.")
        known[new] = len(known)
    numbers = np.full((len(side), max(sizes.max(), 1)), -1, np.int32)
    numbers[np.arange(numbers.shape[1]) < sizes[:, None]] = np.fromiter(
        map(known.__getitem__, flat), np.int32
    )
    return numbers


def stacked(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The rows of both, with room for the larger teams."""
    width = max(old.shape[1], new.shape[1])
    return np.concatenate(
        [np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=-1) for x in (old, new)]
    )
