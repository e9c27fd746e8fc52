"""Rows that come after a fit with their own y, as `update` and `residuals` take them."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.frames.reading.coding import categorical_variables, variables
from sunjax.frames.reading.formulas import left_side
from sunjax.frames.reading.groupings import Grouping, with_positions
from sunjax.frames.reading.left_side import left_side_values, transform_of, with_yes_and_no
from sunjax.frames.reading.rows import FrameRows, Reader, check_values
from sunjax.frames.reading.tables import (
    as_pandas,
    is_categorical,
    names_in,
    plain_columns,
    reordered,
    stacked,
)
from sunjax.frames.reading.term_lists import categorical_variables_of, has_feedback
from sunjax.frames.terms.lag import has_repeats, lagged

if TYPE_CHECKING:
    import pandas as pd

_STRICTLY_LATER = 1e-9  # In steps. A new row must be this much later, unless times may repeat.


class Appended(NamedTuple):
    """The data, with later rows among it."""

    reader: Reader
    rows: FrameRows  # In time order. In their `order`, the new ones come last.
    old_count: int  # How many of them are old.


def appended(reader: Reader, old: FrameRows, data: object) -> Appended:
    """The old rows, and the new ones of a frame whose groups are all known.

    The new rows take the place of any at their times that had no y yet. With series they need only
    come after their own series' rows. They then lie among the others, and `order` tells them apart.
    """
    frame = as_pandas(data)
    new = reader.future(frame)
    frame = frame.iloc[new.order]
    series = reader.followed_series
    kept = _kept_before(old, new) if series is None else _kept_by_series(reader, series, old, new)

    new = new._replace(y=_new_y(reader, frame, new.times))
    rows = old.take(kept).followed_by(new)
    if has_feedback(reader.terms) and has_repeats(rows.steps, rows.series):
        raise ValueError("lag() needs one row for each time")
    by_time = np.argsort(rows.steps, stable=True)
    rows = rows.take(by_time)

    past = reader.past
    if past is not None:
        labels = categorical_variables_of(reader.terms)
        new_columns = plain_columns(with_positions(reader.terms, frame), list(past), labels)
        past = reordered(stacked(past.iloc[kept], new_columns), by_time)
    reader = dataclasses.replace(reader, clock=reader.clock.with_times(rows.times), past=past)

    if reader.has_series:  # A new row may be earlier than other series' old ones.
        rows = reader.recoded(rows)
    # The new rows were read as a forecast's, and so without the y that their lags need.
    for term, place in reader.places():
        if term.feedback:
            steps = reader.counted(rows.steps)
            rows.X[:, place.start] = lagged(rows.y, steps, term.feedback, rows.series)
    check_values(reader, rows)
    return Appended(reader=reader, rows=rows, old_count=len(kept))


def _kept_before(old: FrameRows, new: FrameRows) -> np.ndarray:
    """The positions of the old rows that stay. All new rows must follow the last observed one."""
    last_observed = int(np.flatnonzero(~np.isnan(old.y))[-1])
    margin = 0.0 if old.times.has_duplicates else _STRICTLY_LATER
    if new.steps[0] < old.steps[last_observed] + margin:
        raise ValueError(
            f"The new rows must come after the data, which ends at {old.times[last_observed]}, but "
            f"begin at {new.times[0]}. Leave out those that it already has."
        )
    earlier = int((old.steps < new.steps[0]).sum())
    return np.arange(max(earlier, last_observed + 1))


def _kept_by_series(reader: Reader, series: Grouping, old: FrameRows, new: FrameRows) -> np.ndarray:
    """The positions of the old rows that stay. Each series' new rows must follow its own."""
    assert old.series is not None and new.series is not None
    is_observed = ~np.isnan(old.y)
    last_observed = np.full(len(series.labels), -np.inf)  # The step, for each series.
    np.maximum.at(last_observed, old.series[is_observed], old.steps[is_observed])
    first_new = np.full(len(series.labels), np.inf)
    np.minimum.at(first_new, new.series, new.steps)

    may_repeat = has_repeats(old.steps, old.series)
    margin = 0.0 if may_repeat else _STRICTLY_LATER
    is_early = new.steps < last_observed[new.series] + margin
    if is_early.any():
        label, time = reader.index(new)[is_early].tolist()[0]
        raise ValueError(
            f"The new rows must come after the data of their series, but the {series.name} "
            f"{label!r} already has a row at {time} or later. Leave out those that it already has."
        )
    if not may_repeat and has_repeats(new.steps, new.series):
        raise ValueError("A series has two new rows at one time. Leave one out.")
    return np.flatnonzero(is_observed | (old.steps < first_new[old.series]))


def _new_y(reader: Reader, frame: pd.DataFrame, times: pd.Index) -> np.ndarray:
    """The left side's values (n,) in new rows, coded as the data's were."""
    response = reader.response
    try:
        # A transform that can be undone is known to act on each row by itself.
        transform_of(reader.formula, response.name, original=True)
    except ValueError:
        raise ValueError(
            f"{response.name} may depend on other rows, so new ones cannot be read by themselves. "
            "Compute it as a column, and fit that."
        ) from None
    left = left_side(reader.formula)
    names = variables(left, names_in(frame))
    labels = names if response.is_choice else categorical_variables(left)
    y = left_side_values(left, plain_columns(with_yes_and_no(left, frame), names, labels), times)

    if response.classes is None:
        if is_categorical(y):
            raise ValueError(f"{response.name!r} held numbers, but now holds categories.")
        return response.code(y)
    if is_categorical(y):
        y = _spelt_as(response.classes, y)
    codes = response.code(y)
    unknown = y[np.isnan(codes) & y.notna().to_numpy()].tolist()
    if unknown:
        raise ValueError(
            f"{response.name!r} has the new class {unknown[0]!r}. It had {response.classes}."
        )
    return codes


def _spelt_as(classes: Sequence[Hashable], y: pd.Series) -> pd.Series:
    """y with the spelling of these classes, since yes and no may come in another letter case."""
    by_folded_case = {str(known).casefold(): known for known in classes}

    def respelt(label: Hashable) -> Hashable:
        return label if label in classes else by_folded_case.get(str(label).casefold(), label)

    return y.astype(object).map(respelt)
