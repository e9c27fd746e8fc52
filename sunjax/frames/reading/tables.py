"""A data frame as people have it, as a pandas frame with plain columns."""

import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from sunjax.inputs.columns import categories_of
from sunjax.inputs.extras import pd
from sunjax.inputs.labels import alike
from sunjax.inputs.warning import warn

_NUMBER = r"[-+−(]?[$€£¥]?\s?[-−]?[\d.,'’\s]*\d[\d.,'’\s]*([eE][-+]?\d+)?\s?[%$€£¥)-]?"
_PADDED_NUMBER = r"^ +(-?([0-9]+\.?[0-9]*|\.[0-9]+))? *$"  # Or only spaces, for a missing one.


def as_pandas(data: Any) -> Any:
    """A pandas or polars frame, or a dictionary of columns, as a pandas frame."""
    if hasattr(data, "collect") and not hasattr(data, "iloc"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        data = {column.name: _from_polars(column) for column in data.get_columns()}
    if not isinstance(data, pd.DataFrame | Mapping):
        raise ValueError(f"data must be a pandas or polars frame, but is {type(data).__name__}")
    frame = pd.DataFrame(data)
    if not len(frame):
        raise ValueError("data has no rows")
    return frame


def _from_polars(column: Any) -> Any:
    found = categories_of(column)
    if found is None and column.dtype.is_integer():
        return pd.Series(column.to_list(), dtype=object)  # Python's hold any width, and a null.
    if found is None and (zone := getattr(column.dtype, "time_zone", None)):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    if found is None:
        values = pd.Series(column.to_list())
        # Unlike pandas, polars reads a number as text if a space follows the separator.
        is_padded = str(column.dtype) == "String" and column.str.contains(_PADDED_NUMBER).all()
        return pd.to_numeric(values.str.strip()) if is_padded else values
    codes = np.nan_to_num(found.codes, nan=-1).astype(int)
    return pd.Categorical.from_codes(codes, found.names, found.ordered)


def without_empty_rows(frame: Any, time: Any) -> Any:
    """Spreadsheets leave some, which may begin with spaces.

    Unless the `time` is a column, the index gives it. A row that has one is a step with no values.
    """
    empty = frame.iloc[:, 1:].isna().all(axis=1).to_numpy(copy=True)
    if time not in names_in(frame)[: frame.shape[1]]:
        empty &= frame.index.to_frame().isna().all(axis=1).to_numpy()
    if empty.any():
        empty[empty] = [pd.isna(x) or not str(x).strip() for x in frame.iloc[empty, 0]]
    return frame if empty.all() else frame[~empty]


def _stripped(name: Any) -> Any:
    return name.strip() if isinstance(name, str) else name


def names_in(frame: Any) -> list[Any]:
    """Of the columns, and of the levels of the index. A file's header may have stray spaces."""
    return [_stripped(x) for x in (*frame.columns, *filter(None, frame.index.names))]


def is_unnamed(name: str) -> bool:
    """Whether pandas or polars gave a column this name, for an empty cell of a file's header."""
    return bool(re.fullmatch(r"|Unnamed: \d+|_duplicated_\d+", name))


def point_columns(frame: Any, taken: Container[Any]) -> list[str]:
    """Those that a point in a formula may stand for. Separators after the last are not columns."""
    return [
        name
        for name, (_, column) in zip(names_in(frame), frame.items(), strict=False)
        if isinstance(name, str) and name not in taken
        if not (is_unnamed(name) and column.isna().all())
    ]


def column_of(frame: Any, name: Any) -> Any:
    """The one column, or level of the index, with this name."""
    if name not in frame.columns:
        frame = frame.set_axis(names_in(frame)[: frame.shape[1]], axis=1)
    count = list(frame.columns).count(name)
    if count > 1:
        raise ValueError(f"The data has {count} columns named {name!r}.")
    if count:
        return frame[name].reset_index(drop=True)
    for level, level_name in enumerate(frame.index.names):
        if name in (level_name, _stripped(level_name)):
            return pd.Series(frame.index.get_level_values(level), name=name)
    # The positions that were added for a bar are no columns of the user's.
    names = [x for x in names_in(frame) if not str(x).startswith("| ")]
    raise ValueError(
        f"The data has no column {name!r}. It has {names}, and letter case counts. If those are "
        "not a file's column names, give read_csv its separator, or the rows to skip above them."
    )


def plain_columns(frame: Any, names: Iterable[Any], as_labels: Iterable[Any] = ()) -> Any:
    """These columns, each as floats or as categories. Those `as_labels` may look like numbers."""
    columns = {name: _plain(column_of(frame, name), name in as_labels) for name in names}
    return pd.DataFrame(columns, index=range(len(frame)))


def stacked(first: Any, second: Any) -> Any:
    """The rows of two frames with the same plain columns."""
    labelled = [x for x in first if is_categorical(first[x]) or is_categorical(second[x])]
    both = pd.concat([x.astype(dict.fromkeys(labelled, object)) for x in (first, second)])
    return both.astype(dict.fromkeys(labelled, "category")).reset_index(drop=True)


def _plain(column: Any, as_labels: bool) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("floating", "mixed-integer-float", "decimal", "integer", "boolean", "empty"):
        return _plain_numbers(column, kind, as_labels)
    if kind not in ("string", "mixed", "mixed-integer"):
        raise ValueError(
            f"The column {column.name!r} holds {kind} values. Turn them into numbers or text."
        )
    text = column.astype("string").str.strip().str.normalize("NFC").replace("", None)
    numeric = text.dropna().str.fullmatch(_NUMBER).astype(bool)
    if not as_labels and numeric.mean() > 0.5:
        odd = text.dropna()[pd.to_numeric(text.dropna(), errors="coerce").isna()]
        raise ValueError(
            f"The column {column.name!r} holds numbers as text, such as "
            f"{(odd if len(odd) else text.dropna()).iloc[0]!r}. Convert it with pandas.to_numeric, "
            "or the options of read_csv, or if they are labels, with astype('category')."
        )
    if similar := alike(text.dropna().unique()):
        warn(f"The column {column.name!r} has {similar}, which count as different categories.")
    return text.astype(object).where(text.notna(), np.nan).astype("category")


def _plain_numbers(column: Any, kind: str, as_labels: bool) -> Any:
    """As floats, unless they are labels with more digits than a float holds."""
    exact = column.astype(object).where(column.notna(), np.nan)
    floats = exact.astype(float)
    if as_labels:
        check_labels_are_exact(column)
    if kind not in ("integer", "decimal") or not (floats.abs() >= 2.0**53).any():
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


def check_labels_are_exact(column: Any) -> None:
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


def is_categorical(column: Any) -> bool:
    """Whether a plain column holds categories."""
    return isinstance(column.dtype, pd.CategoricalDtype)
