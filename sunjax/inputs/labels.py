"""Noticing labels that do not line up, or that look alike. Rows are always matched by position."""

import collections
import unicodedata
from collections.abc import Container, Iterable
from typing import Any

import numpy as np

from sunjax.inputs.warning import warn


def index_of(name: str, value: Any) -> Any:
    """The row labels of a pandas object or None, after a warning if they are dates out of order."""
    index: Any = getattr(value, "index", None)
    if not hasattr(index, "is_monotonic_increasing"):
        return None
    is_time = index.inferred_type in ("datetime64", "datetime", "date", "period", "timedelta64")
    if is_time and not index.is_monotonic_increasing and not index.hasnans:
        i = np.argmax(index[1:] < index[:-1])
        message = (
            f"The dates of {name} run backwards, from {index[i]} to {index[i + 1]}, but its rows "
            "are taken in the order given. Call sort_index() on both X and y."
        )
        warn(message)
    return index


def check_order(first: str, ours: Any, second: str, theirs: Any) -> None:
    """Warn if two lists of labels differ only in their order."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return
    if hasattr(ours, "equals") and ours.equals(theirs):
        return
    ours, theirs = (
        [None if type(x).__name__ == "NAType" else x for x in y] for y in (ours, theirs)
    )
    if ours != theirs and collections.Counter(ours) == collections.Counter(theirs):
        i = next(i for i in range(len(ours)) if ours[i] != theirs[i])
        message = (
            f"{first} and {second} have the same labels in another order: at position {i} they "
            f"have {ours[i]!r} and {theirs[i]!r}. They are matched by position, so reorder one."
        )
        warn(message)


def alike(labels: Iterable[Any]) -> list[Any]:
    """Those of these different labels that agree but for case, spaces, a final point or type."""
    each: dict[str, list[Any]] = collections.defaultdict(list)
    for x in labels:
        each[" ".join(unicodedata.normalize("NFKC", str(x)).casefold().split()).rstrip(".")] += [x]
    return [x for same in each.values() if len(same) > 1 for x in same]


def unused_name(name: str, taken: Container[str]) -> str:
    """A user's name, with as many underscores after it as keep it apart from the names in use."""
    while name in taken:
        name += "_"
    return name
