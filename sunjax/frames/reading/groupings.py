"""What follows a bar, such as the g of `(1 | g)`: its groups, and which one each row is in."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, Self, TypeVar

import numpy as np

from sunjax.frames.reading.tables import (
    GROUP_PREFIX,
    TEXT_KINDS,
    check_labels_are_exact,
    column_of,
    plain_columns,
)

if TYPE_CHECKING:
    import pandas as pd
else:
    from sunjax.inputs.extras import pd


@dataclasses.dataclass(frozen=True)
class Grouping:
    """A division of the rows by the values of one column, or of several at once."""

    columns: tuple[str, ...]
    # The label of each group: the data's in sorted order, and then any that came later.
    labels: pd.Index = dataclasses.field(default_factory=lambda: pd.Index([]))

    @property
    def name(self) -> str:
        """The grouping as the formula writes it, such as "a:b"."""
        return ":".join(self.columns)

    @property
    def key(self) -> str:
        """The name of the column that `with_positions` adds to a frame."""
        return GROUP_PREFIX + self.name

    def widened(self, frame: pd.DataFrame) -> Grouping:
        """The grouping with the frame's new groups too. The old ones keep their positions."""
        distinct = self._row_labels(frame).drop_duplicates().sort_values()
        in_frame = pd.Index(distinct.tolist(), name=self.name)
        if self.labels.empty:
            return dataclasses.replace(self, labels=in_frame)
        new = in_frame[self.labels.get_indexer(in_frame) < 0]
        if new.empty:
            return self
        only_type_differs = new[new.astype(str).isin(self.labels.astype(str))].tolist()
        if only_type_differs:
            raise ValueError(
                f"{self.name!r} holds {only_type_differs[0]!r}, where the data had "
                f"{self.labels[0]!r}. Give it the data's type."
            )
        # `append` would take signed and unsigned integers to floats, which merges long ones.
        return dataclasses.replace(self, labels=pd.Index([*self.labels, *new], name=self.name))

    def positions(self, frame: pd.DataFrame) -> np.ndarray:
        """The position (n,) of each row's group among the labels, or −1 if it is not one."""
        return self.labels.get_indexer(self._row_labels(frame).astype(object))

    def positions_in(self, frame: pd.DataFrame) -> np.ndarray:
        """The positions (n,) that `with_positions` has already added to the frame."""
        return frame[self.key].to_numpy(int)

    def _row_labels(self, frame: pd.DataFrame) -> pd.Series:
        """Each row's label. Those of several columns are joined, as in "north:7"."""
        columns = [_labels(frame, name) for name in self.columns]
        if len(columns) == 1:
            return columns[0]
        # The data's labels may spell a number as 1 or as 1.0, according to its column's others.
        ways = itertools.product(*map(_spellings, columns))
        labels, *others = (first.str.cat(rest, ":") for first, *rest in ways)
        for other in others:
            labels = labels.mask(other.isin(self.labels) & ~labels.isin(self.labels), other)
        return labels


def _spellings(column: pd.Series) -> list[pd.Series]:
    """A column as text, and for numbers also with the whole ones written the other way."""
    text = column.astype(str)
    if column.dtype.kind == "f":
        return [text, text.str.removesuffix(".0")]
    if column.dtype.kind in "iu":
        return [text, text + ".0"]
    return [text]


def _labels(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column as labels. Whole numbers become integers, so that 7.0 and 7 are one group."""
    column = column_of(frame, name)
    if pd.api.types.infer_dtype(column) in TEXT_KINDS:
        column = plain_columns(frame, [name], as_labels=[name])[name]
    if column.isna().any():
        raise ValueError(
            f"The column {name!r} has no value in row {column.isna().argmax()}, so the row's group "
            "is unknown. Drop such rows, or give them a label of their own."
        )
    check_labels_are_exact(column)
    is_whole = column.dtype.kind == "f" and (column % 1 == 0).all()
    return column.astype(np.int64) if is_whole else column


class _MayBeGrouped(Protocol):
    """What this file needs of a `Term`, whose own file imports this one."""

    @property
    def grouping(self) -> Grouping | None: ...

    def regrouped(self, groupings: Mapping[str, Grouping]) -> Self: ...


_Term = TypeVar("_Term", bound=_MayBeGrouped)


def groupings_of(terms: Iterable[_MayBeGrouped]) -> dict[str, Grouping]:
    """The terms' groupings, by name."""
    return {term.grouping.name: term.grouping for term in terms if term.grouping}


def with_groups(terms: Sequence[_Term], frame: pd.DataFrame) -> list[_Term]:
    """The terms, whose groupings know the frame's groups too."""
    wider = {name: grouping.widened(frame) for name, grouping in groupings_of(terms).items()}
    return [term.regrouped(wider) for term in terms]


def with_positions(terms: Iterable[_MayBeGrouped], frame: pd.DataFrame) -> pd.DataFrame:
    """The frame, with a column for each grouping that holds the position of each row's group."""
    groupings = groupings_of(terms).values()
    return frame.assign(**{grouping.key: grouping.positions(frame) for grouping in groupings})
