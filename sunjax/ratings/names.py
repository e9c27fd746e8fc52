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


def is_missing(name: Any) -> bool:
    """Whether a name is none."""
    if isinstance(name, str | np.ndarray):
        return isinstance(name, str) and not name.strip()
    return name is None or type(name).__name__ == "NAType" or name != name


def number(name: str, side: list[Any], known: dict[Any, int]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of a side's members, game after game, and its sizes. New names join `known`."""
    sizes, flat = np.ones(len(side), int), side
    if set(map(type, side)) & {tuple, list, np.ndarray}:
        teams = [x.tolist() if isinstance(x, np.ndarray) else x for x in side]
        teams = [x if isinstance(x, tuple | list) else (x,) for x in teams]
        sizes, flat = np.array([len(x) for x in teams]), list(itertools.chain.from_iterable(teams))
    for new in sorted(set(flat) - known.keys(), key=repr):
        if is_missing(new):
            row = np.repeat(np.arange(len(side)), sizes)[list(map(is_missing, flat)).index(True)]
            raise ValueError(f"{name} has no name in row {row}.")
        known[new] = len(known)
    return np.fromiter(map(known.__getitem__, flat), np.int32), sizes
