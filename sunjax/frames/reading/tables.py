"""Stage 1, the table: a data frame as people have it, as a pandas frame.

The later stages take *plain* columns from it. A plain column holds either floats or categories, and
a frame of them has the index 0, 1, 2, ….
"""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.inputs.columns import categories_of
from sunjax.inputs.labels import alike
from sunjax.inputs.warning import warn

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
else:
    from sunjax.inputs.extras import pd

# It begins the name of each column that sunjax adds to a frame, for the groups after a bar.
GROUP_PREFIX = "| "

# A number as people write it, perhaps with a currency, separators, parentheses or a percent sign.
_WRITTEN_NUMBER = r"[-+−(]?[$€£¥]?\s?[-−]?[\d.,'’\s]*\d[\d.,'’\s]*([eE][-+]?\d+)?\s?[%$€£¥)-]?"
# A number after spaces, or only spaces, for a missing one.
_PADDED_NUMBER = r"^ +(-?([0-9]+\.?[0-9]*|\.[0-9]+))? *$"

# What pandas' `infer_dtype` calls columns of numbers, and columns with some text.
_NUMBER_KINDS = ("floating", "mixed-integer-float", "decimal", "integer", "boolean", "empty")
TEXT_KINDS = ("string", "mixed", "mixed-integer")

_EXACT_INTEGERS = 2.0**53  # Up to here, float64 holds every integer.


class Table(NamedTuple):
    """The user's data, in the user's order."""

    frame: pd.DataFrame  # Its columns are not plain yet.
    names: list[Hashable]  # Of its columns, and of the levels of its index.
    point_columns: list[str]  # Those that a point in a formula may stand for, as in "y ~ .".


def read_table(data: object, time: Hashable, argument_columns: list[str]) -> Table:
    """The data without its empty rows.

    `time` names the column of times, if there is one, and `argument_columns` those that hold the
    outcome's arguments. A point in the formula stands for neither.
    """
    frame = as_pandas(data)
    return Table(
        frame=_without_empty_rows(frame, time),
        names=names_in(frame),
        point_columns=_point_columns(frame, taken=(time, *argument_columns)),
    )


def as_pandas(data: object) -> pd.DataFrame:
    """A pandas or polars frame, or a dictionary of columns, as a pandas frame."""
    if hasattr(data, "collect") and not hasattr(data, "iloc"):  # A lazy frame of polars.
        data = data.collect()
    if hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    if not isinstance(data, pd.DataFrame | Mapping):
        raise ValueError(f"data must be a pandas or polars frame, but is {type(data).__name__}")
    frame = pd.DataFrame(data)
    if not len(frame):
        raise ValueError("data has no rows")
    return frame


def _from_polars(column: pl.Series) -> pd.Series | pd.DatetimeIndex | pd.Categorical:
    """A column of polars, in a form that a pandas frame takes without loss."""
    categories = categories_of(column)
    if categories is not None:
        codes = np.nan_to_num(categories.codes, nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, categories.names, categories.ordered)
    if column.dtype.is_integer():
        # Python's integers hold any width, and can stand beside a null.
        return pd.Series(column.to_list(), dtype=object)
    zone = getattr(column.dtype, "time_zone", None)
    if zone:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    values = pd.Series(column.to_list())
    # Unlike pandas, polars reads a number as text if a space follows the separator.
    is_padded = str(column.dtype) == "String" and column.str.contains(_PADDED_NUMBER).all()
    return pd.to_numeric(values.str.strip()) if is_padded else values


def _without_empty_rows(frame: pd.DataFrame, time: Hashable) -> pd.DataFrame:
    """The frame without the empty rows that spreadsheets leave, which may begin with spaces.

    Unless the `time` is a column, the index gives it. A row that has one is a step with no values.
    """
    is_empty = frame.iloc[:, 1:].isna().all(axis=1).to_numpy(copy=True)
    if time not in _column_names(frame):
        is_empty &= frame.index.to_frame().isna().all(axis=1).to_numpy()
    if is_empty.any():
        first_cells = frame.iloc[is_empty, 0]
        is_empty[is_empty] = [pd.isna(cell) or not str(cell).strip() for cell in first_cells]
    return frame if is_empty.all() else frame[~is_empty]


# Names.


def stripped(name: Hashable) -> Hashable:
    """A column's name without the stray spaces that a file's header may have."""
    return name.strip() if isinstance(name, str) else name


def _column_names(frame: pd.DataFrame) -> list[Hashable]:
    return [stripped(name) for name in frame.columns]


def names_in(frame: pd.DataFrame) -> list[Hashable]:
    """The names of the columns and of the levels of the index, without stray spaces."""
    return _column_names(frame) + [stripped(name) for name in frame.index.names if name]


def is_unnamed(name: str) -> bool:
    """Whether pandas or polars gave a column this name, for an empty cell of a file's header."""
    return bool(re.fullmatch(r"|Unnamed: \d+|_duplicated_\d+", name))


def _point_columns(frame: pd.DataFrame, taken: Container[Hashable]) -> list[str]:
    """The names of the columns that a point in a formula may stand for."""
    names = []
    for given_name, column in frame.items():
        name = stripped(given_name)
        if not isinstance(name, str) or name in taken:
            continue
        # Separators after a file's last column make columns with neither a name nor a value.
        if not (is_unnamed(name) and column.isna().all()):
            names.append(name)
    return names


def column_of(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The one column, or level of the index, with this name."""
    if name not in frame.columns:
        frame = frame.set_axis(_column_names(frame), axis=1)
    count = list(frame.columns).count(name)
    if count > 1:
        raise ValueError(f"The data has {count} columns named {name!r}.")
    if count == 1:
        return frame[name].reset_index(drop=True)
    for level, level_name in enumerate(frame.index.names):
        if name in (level_name, stripped(level_name)):
            return pd.Series(frame.index.get_level_values(level), name=name)
    users_names = [other for other in names_in(frame) if not str(other).startswith(GROUP_PREFIX)]
    raise ValueError(
        f"The data has no column {name!r}. It has {users_names}, and letter case counts. If those "
        "are not a file's column names, give read_csv its separator, or the rows to skip above "
        "them."
    )


# Plain columns.


def plain_columns(
    frame: pd.DataFrame, names: Iterable[Hashable], as_labels: Container[Hashable] = ()
) -> pd.DataFrame:
    """These columns, each as floats or as categories. Those `as_labels` may look like numbers."""
    columns = {name: _plain(column_of(frame, name), name in as_labels) for name in names}
    return pd.DataFrame(columns, index=range(len(frame)))


def is_categorical(column: pd.Series) -> bool:
    """Whether a column holds categories. If it is plain and does not, it holds floats."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def reordered(frame: pd.DataFrame, order: np.ndarray) -> pd.DataFrame:
    """The rows at these positions, with the index 0, 1, 2, …."""
    return frame.iloc[order].reset_index(drop=True)


def stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """The rows of two frames with the same plain columns, whose categories may differ."""
    categorical = [
        name for name in first if is_categorical(first[name]) or is_categorical(second[name])
    ]
    as_objects = dict.fromkeys(categorical, object)
    both = pd.concat([first.astype(as_objects), second.astype(as_objects)])
    return both.astype(dict.fromkeys(categorical, "category")).reset_index(drop=True)


def _plain(column: pd.Series, as_labels: bool) -> pd.Series:
    if is_categorical(column):
        return column
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in _NUMBER_KINDS:
        return _plain_numbers(column, kind, as_labels)
    if kind in TEXT_KINDS:
        return _plain_text(column, as_labels)
    raise ValueError(
        f"The column {column.name!r} holds {kind} values. Turn them into numbers or text."
    )


def _plain_text(column: pd.Series, as_labels: bool) -> pd.Series:
    """Text as categories. Spaces around it do not count, nor how its accents are encoded."""
    text = column.astype("string").str.strip().str.normalize("NFC").replace("", None)
    present = text.dropna()
    looks_like_number = present.str.fullmatch(_WRITTEN_NUMBER).astype(bool)
    if not as_labels and looks_like_number.mean() > 0.5:
        unreadable = present[pd.to_numeric(present, errors="coerce").isna()]
        example = unreadable.iloc[0] if len(unreadable) else present.iloc[0]
        raise ValueError(
            f"The column {column.name!r} holds numbers as text, such as {example!r}. Convert it "
            "with pandas.to_numeric, or the options of read_csv, or if they are labels, with "
            "astype('category')."
        )
    similar = alike(present.unique())
    if similar:
        warn(f"The column {column.name!r} has {similar}, which count as different categories.")
    return text.astype(object).where(text.notna(), np.nan).astype("category")


def _plain_numbers(column: pd.Series, kind: str, as_labels: bool) -> pd.Series:
    """Numbers as floats, unless they are labels with more digits than a float holds."""
    exact = column.astype(object).where(column.notna(), np.nan)
    floats = exact.astype(float)
    if as_labels:
        check_labels_are_exact(column)
    may_lose_digits = kind in ("integer", "decimal") and (floats.abs() >= _EXACT_INTEGERS).any()
    if not may_lose_digits:
        return floats
    if as_labels:
        return exact.astype("category")
    if floats.nunique() < exact.nunique():
        raise ValueError(
            f"The column {column.name!r} holds integers such as {exact.dropna().max()}, which are "
            f"too long to tell apart as amounts. If they are labels, write C({column.name}) or use "
            "astype('category'). Otherwise subtract the smallest."
        )
    return floats


def check_labels_are_exact(column: pd.Series) -> None:
    """Refuse labels that are floats so large that different integers have become the same one."""
    if pd.api.types.infer_dtype(column) != "floating":
        return
    values = np.abs(column.dropna().infer_objects().to_numpy())
    is_rounded = np.spacing(values) > 1
    if is_rounded.any():
        raise ValueError(
            f"The labels in {column.name!r} are floats such as {values[is_rounded][0]:.6g}, which "
            f"have lost their last digits. Read them with read_csv(…, dtype={{{column.name!r}: "
            "'category'}). If they are exact, use astype('category')."
        )
