"""The column after a bar: its values, and each row's position among them."""

import dataclasses
from typing import Any

import numpy as np

from sunjax.frames.reading.tables import check_labels_are_exact, column_of, plain_columns
from sunjax.inputs.extras import pd


@dataclasses.dataclass(frozen=True)
class Grouping:
    """By one column, or by several at once."""

    columns: tuple[str, ...]
    labels: Any = None  # An index: the data's values in order, and then any that came later.

    @property
    def name(self) -> str:
        """As in the formula."""
        return ":".join(self.columns)

    @property
    def key(self) -> str:
        """The name under which the positions are added to a frame."""
        return f"| {self.name}"

    def _read(self, frame: Any) -> Any:
        first, *rest = (_labels(frame, name) for name in self.columns)
        return first.astype(str).str.cat([x.astype(str) for x in rest], ":") if rest else first

    def widened(self, frame: Any) -> "Grouping":
        """With the frame's new values too."""
        found = pd.Index(self._read(frame).drop_duplicates().sort_values().tolist(), name=self.name)
        if self.labels is None:
            return dataclasses.replace(self, labels=found)
        new = found[self.labels.get_indexer(found) < 0]
        for x in new[new.astype(str).isin(self.labels.astype(str))][:1]:
            raise ValueError(
                f"{self.name!r} holds {x!r}, where the data had {self.labels[0]!r}. Give it the "
                "data's type."
            )
        if not len(new):
            return self
        # `append` would take signed and unsigned integers to floats, which merges long ones.
        return dataclasses.replace(self, labels=pd.Index([*self.labels, *new], name=self.name))

    def positions(self, frame: Any) -> np.ndarray:
        """Of each row's value."""
        return self.labels.get_indexer(self._read(frame).astype(object))


def groupings_of(terms: list[Any]) -> dict[str, Grouping]:
    """By name."""
    return {x.grouping.name: x.grouping for x in terms if x.grouping}


def with_groups(terms: list[Any], frame: Any) -> list[Any]:
    """The terms, knowing the frame's groups too."""
    wider = {name: x.widened(frame) for name, x in groupings_of(terms).items()}
    return [
        dataclasses.replace(x, grouping=wider[x.grouping.name]) if x.grouping else x for x in terms
    ]


def with_positions(terms: list[Any], frame: Any) -> Any:
    """The frame, with a column for each row's position in each grouping."""
    return frame.assign(**{x.key: x.positions(frame) for x in groupings_of(terms).values()})


def _labels(frame: Any, name: str) -> Any:
    column = column_of(frame, name)
    if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer"):
        column = plain_columns(frame, [name], [name])[name]
    if column.isna().any():
        raise ValueError(
            f"The column {name!r} has no value in row {column.isna().argmax()}, so the row's group "
            "is unknown. Drop such rows, or give them a label of their own."
        )
    check_labels_are_exact(column)
    is_whole = column.dtype.kind == "f" and (column % 1 == 0).all()
    return column.astype(np.int64) if is_whole else column
