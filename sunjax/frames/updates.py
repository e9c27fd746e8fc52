"""Rows that come after a fit, with their own y."""

import dataclasses
from typing import Any

import numpy as np

from sunjax.frames.coding import labels_in, variables
from sunjax.frames.formulas import left_side
from sunjax.frames.groupings import with_positions
from sunjax.frames.left_side import read_left_side, transform_of, with_yes_and_no
from sunjax.frames.rows import FrameRows, Reader, check_values
from sunjax.frames.tables import as_pandas, is_categorical, names_in, plain_columns, stacked
from sunjax.frames.terms.lag import has_repeats, rows_before


def appended(reader: Reader, old: FrameRows, data: Any) -> tuple[Reader, FrameRows, int]:
    """The reader and the rows of both, and the position of the first new row.

    The new rows take the place of any at their times that had no y yet.
    """
    new = reader.future(frame := as_pandas(data))
    last = int(np.flatnonzero(~np.isnan(old.y))[-1])
    if new.steps[0] < old.steps[last] + 1e-9 * (not old.times.has_duplicates):
        raise ValueError(
            f"The new rows must come after the data, which ends at {old.times[last]}, but begin "
            f"at {new.times[0]}. Leave out those that it already has."
        )
    if old.series is not None and reader.has_series and not has_repeats(old.steps, old.series):
        both = old.take(~np.isnan(old.y)).followed_by(new)
        if has_repeats(both.steps, both.series):
            raise ValueError("A series already has a row at one of these times. Leave it out.")
    n = max(int((old.steps < new.steps[0]).sum()), last + 1)
    old, new = old.take(slice(n)), new._replace(y=_read_y(reader, frame.iloc[new.order], new.times))
    both = old.followed_by(new)
    for term, own in reader.places():
        if term.feedback:
            if has_repeats(both.steps, both.series):
                raise ValueError("lag() needs one row for each time")
            sources = rows_before(reader.counted(both.steps), term.feedback, both.series)
            both.X[:, own.start] = np.append(both.y, np.nan)[sources]
    check_values(reader, both)
    past = reader.past
    if past is not None:
        labels = [name for term in reader.terms for name in term.labelled]
        past = stacked(
            past[:n],
            plain_columns(with_positions(reader.terms, frame.iloc[new.order]), past, labels),
        )
    clock = dataclasses.replace(reader.clock, times=both.times)
    return dataclasses.replace(reader, clock=clock, past=past), both, n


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
