"""Rows that come after a fit, with their own y."""

import dataclasses
from typing import Any

import numpy as np

from sunjax.frames.reading.coding import labels_in, variables
from sunjax.frames.reading.formulas import left_side
from sunjax.frames.reading.groupings import with_positions
from sunjax.frames.reading.left_side import read_left_side, transform_of, with_yes_and_no
from sunjax.frames.reading.rows import FrameRows, Reader, check_values
from sunjax.frames.reading.tables import as_pandas, is_categorical, names_in, plain_columns, stacked
from sunjax.frames.terms.lag import has_repeats, rows_before


def appended(reader: Reader, old: FrameRows, data: Any) -> tuple[Reader, FrameRows, int]:
    """The reader and the rows of both, and the number of old rows among them.

    The new rows take the place of any at their times that had no y yet. With series they need only
    come after their own series' rows. They then lie among the others, and `order` tells them apart.
    """
    frame = as_pandas(data)
    new = reader.future(frame)
    frame = frame.iloc[new.order]
    kept = _kept_beside_series(reader, old, new) if reader.has_series else _kept_before(old, new)
    both = old.take(kept).followed_by(new._replace(y=_read_y(reader, frame, new.times)))
    if any(term.feedback for term in reader.terms) and has_repeats(both.steps, both.series):
        raise ValueError("lag() needs one row for each time")
    in_order = np.argsort(both.steps, stable=True)
    both, past = both.take(in_order), reader.past
    if past is not None:
        labels = [name for term in reader.terms for name in term.labelled]
        columns = plain_columns(with_positions(reader.terms, frame), past, labels)
        past = stacked(past.iloc[kept], columns).iloc[in_order].reset_index(drop=True)
    reader = dataclasses.replace(reader, clock=reader.clock.with_times(both.times), past=past)
    if reader.has_series:
        both = reader.recoded(both)
    for term, own in reader.places():
        if term.feedback:
            sources = rows_before(reader.counted(both.steps), term.feedback, both.series)
            both.X[:, own.start] = np.append(both.y, np.nan)[sources]
    check_values(reader, both)
    return reader, both, len(kept)


def _kept_before(old: FrameRows, new: FrameRows) -> np.ndarray:
    """The positions of the old rows that stay, if all new ones follow them."""
    last = int(np.flatnonzero(~np.isnan(old.y))[-1])
    if new.steps[0] < old.steps[last] + 1e-9 * (not old.times.has_duplicates):
        raise ValueError(
            f"The new rows must come after the data, which ends at {old.times[last]}, but begin "
            f"at {new.times[0]}. Leave out those that it already has."
        )
    return np.arange(max(int((old.steps < new.steps[0]).sum()), last + 1))


def _kept_beside_series(reader: Reader, old: FrameRows, new: FrameRows) -> np.ndarray:
    """The same, if each series' new rows follow its own."""
    is_seen = ~np.isnan(old.y)
    last, first_new = np.full((2, len(reader.series.labels)), [[-np.inf], [np.inf]])
    np.maximum.at(last, old.series[is_seen], old.steps[is_seen])
    np.minimum.at(first_new, new.series, new.steps)
    may_repeat = has_repeats(old.steps, old.series)
    is_early = new.steps < last[new.series] + 1e-9 * (not may_repeat)
    if is_early.any():
        label, time = reader.index(new)[is_early.argmax()]
        raise ValueError(
            f"The new rows must come after the data of their series, but the {reader.series.name} "
            f"{label!r} already has a row at {time} or later. Leave out those that it already has."
        )
    if not may_repeat and has_repeats(new.steps, new.series):
        raise ValueError("A series has two new rows at one time. Leave one out.")
    return np.flatnonzero(is_seen | (old.steps < first_new[old.series]))


def _read_y(reader: Reader, frame: Any, times: Any) -> np.ndarray:
    response, left = reader.response, left_side(reader.formula)
    try:
        transform_of(reader.formula, response.name, True)
    except ValueError:
        raise ValueError(
            f"{response.name} may depend on other rows, so new ones cannot be read by themselves. "
            "Compute it as a column, and fit that."
        ) from None
    names = variables(left, names_in(frame))
    labels = names if response.is_choice else labels_in(left)
    columns = plain_columns(with_yes_and_no(left, frame), names, labels)
    y = read_left_side(left, columns, frame, times)[0]
    if response.classes is None:
        if is_categorical(y):
            raise ValueError(f"{response.name!r} held numbers, but now holds categories.")
        return response.code(y)
    if is_categorical(y):  # Yes and no may come in another letter case.
        known = {str(x).casefold(): x for x in response.classes}
        y = y.astype(object).map(
            lambda x: x if x in response.classes else known.get(str(x).casefold(), x)
        )
    coded = response.code(y)
    for x in y[np.isnan(coded) & y.notna().to_numpy()][:1]:
        raise ValueError(f"{response.name!r} has the new class {x!r}. It had {response.classes}.")
    return coded
