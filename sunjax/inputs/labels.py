"""Noticing labels that do not line up, or that look alike. Rows are always matched by position."""

from __future__ import annotations

import collections
import unicodedata
from collections.abc import Collection, Container, Hashable, Iterable
from typing import TypeVar

import numpy as np

from sunjax.inputs.checks import is_pandas_na
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn

Label = TypeVar("Label")

_KINDS_OF_TIME = "datetime64", "datetime", "date", "period", "timedelta64"  # As pandas infers them.


def index_of(name: str, value: object) -> pd.Index | None:
    """The row labels of a pandas object, or None. It warns if they are dates out of order."""
    index: pd.Index = getattr(value, "index", None)
    if not hasattr(index, "is_monotonic_increasing"):  # A list has an `index` too.
        return None
    is_time = index.inferred_type in _KINDS_OF_TIME
    if is_time and not index.is_monotonic_increasing and not index.hasnans:
        i = np.argmax(index[1:] < index[:-1])
        warn(
            f"The dates of {name} run backwards, from {index[i]} to {index[i + 1]}, but its rows "
            "are taken in the order given. Call sort_index() on both X and y."
        )
    return index


def _comparable(labels: Iterable[Hashable]) -> list[Hashable]:
    """The labels with None for pandas' NA, which is neither equal nor unequal to anything."""
    return [None if is_pandas_na(label) else label for label in labels]


def check_order(
    first_name: str,
    first_labels: Collection[Hashable] | None,
    second_name: str,
    second_labels: Collection[Hashable] | None,
) -> None:
    """Warn if two lists of labels differ only in their order."""
    if first_labels is None or second_labels is None or len(first_labels) != len(second_labels):
        return
    if hasattr(first_labels, "equals") and first_labels.equals(second_labels):  # pandas is quick.
        return
    first = _comparable(first_labels)
    second = _comparable(second_labels)
    if first != second and collections.Counter(first) == collections.Counter(second):
        i = next(i for i in range(len(first)) if first[i] != second[i])
        warn(
            f"{first_name} and {second_name} have the same labels in another order: at position "
            f"{i} they have {first[i]!r} and {second[i]!r}. They are matched by position, so "
            "reorder one."
        )


def _plain_form(label: object) -> str:
    """A label as text in one case, with single spaces and no final point."""
    text = unicodedata.normalize("NFKC", str(label)).casefold()
    return " ".join(text.split()).rstrip(".")


def alike(labels: Iterable[Label]) -> list[Label]:
    """The distinct labels that match another but for case, spaces, a final point or type."""
    by_form: dict[str, list[Label]] = collections.defaultdict(list)
    for label in labels:
        by_form[_plain_form(label)].append(label)
    return [label for group in by_form.values() if len(group) > 1 for label in group]


def unused_name(name: str, taken: Container[str]) -> str:
    """A user's name, with as many underscores after it as keep it apart from the names in use."""
    while name in taken:
        name += "_"
    return name
