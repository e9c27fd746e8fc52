"""The frame and the times of a forecast, where the user leaves either to be filled in."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.groupings import Grouping, groupings_of
from sunjax.frames.reading.tables import GROUP_PREFIX, names_in, stripped
from sunjax.frames.reading.term_lists import variables_of
from sunjax.frames.reading.times import are_dates, date_columns, times_of
from sunjax.frames.terms.base import Term
from sunjax.runtime.devices import check_memory

if TYPE_CHECKING:
    import pandas as pd
else:
    from sunjax.inputs.extras import pd

# A hundred float64. It is rough, and serves to refuse an absurd number of steps at once.
_BYTES_PER_ROW = 100 * 8


def frame_of_steps(
    count: int,
    terms: list[Term],
    argument_columns: list[str],
    past: pd.DataFrame | None,
    series: Grouping | None,
) -> pd.DataFrame:
    """A frame for a forecast of `count` steps, with so many rows for each of any `series`.

    It is refused if the terms or the outcome's arguments need a column that the data's own columns,
    `past`, cannot supply.
    """
    if count < 1:
        raise ValueError(f"A forecast needs at least one step, but has {count}.")
    known = pd.DataFrame(index=[0])  # A row for each series.
    if past is not None:
        if series is not None:
            known = _groups_of_each_series(past, terms, series)
        # A covariate that is only lagged by `count` steps or more reaches no row of this forecast.
        # So any value serves.
        short_sighted = [term for term in terms if term.foresight < count]
        idle = set(variables_of(terms)) - {*variables_of(short_sighted), *argument_columns, *known}
        for name in idle:
            known[name] = past[name].dropna().iloc[-1]

    needed = variables_of(terms) + argument_columns
    lacking = [name.removeprefix(GROUP_PREFIX) for name in needed if name not in known]
    if lacking:
        raise ValueError(f"A forecast needs a frame with the future values of {lacking}.")
    check_memory(count * len(known) * _BYTES_PER_ROW, "The forecast", "Ask for fewer steps.")
    return known.loc[known.index.repeat(count)].reset_index(drop=True)


def _groups_of_each_series(past: pd.DataFrame, terms: list[Term], series: Grouping) -> pd.DataFrame:
    """A row for each series, with its position in each grouping that no series ever changes."""
    keys = [grouping.key for grouping in groupings_of(terms).values()]
    by_series = past[keys].groupby(series.key)
    never_changes = by_series.nunique().max() == 1
    return by_series.first().loc[:, never_changes].reset_index()


def given_times(frame: pd.DataFrame, clock: Clock, needed: list[str]) -> pd.Index | None:
    """The times that a future frame has under the data's name for them or as its index, or None.

    Dates under another name are refused, unless they are a column that is `needed` anyway.
    """
    name = stripped(clock.times.name)
    times = times_of(frame, name if name in names_in(frame) else None, like=clock.times)
    if times is not None:
        clock.check_open(times)
        return times
    other_dates = [other for other in date_columns(frame) if other not in needed]
    if other_dates and are_dates(clock.times):
        remedy = f"Rename it to {name!r}" if name else "Make it the index"
        raise ValueError(
            f"The column {other_dates[0]!r} holds dates, but is not the data's time. {remedy}, or "
            "drop it to forecast the steps that follow the data."
        )
    return None


def next_times_of_series(
    frame: pd.DataFrame, past: pd.DataFrame, series: Grouping, clock: Clock, has_no_times: bool
) -> pd.Index:
    """The times of a future frame in which each row follows the one before it in its series.

    If the data `has_no_times`, its rows were numbered within each series, and so are these.
    """
    row_series = series.positions_in(frame)
    ahead = pd.Series(row_series).groupby(row_series).cumcount().to_numpy() + 1

    # The position of each series' last row among the clock's times, or −1 for a new series. Where
    # an index repeats, the last assignment stands.
    last_row = np.full(len(series.labels), -1)
    last_row[series.positions_in(past)] = past.index

    if has_no_times:
        last_number = np.where(last_row < 0, -1, clock.times[last_row])
        return pd.Index(last_number[row_series] + ahead)
    if clock.is_staggered:
        return clock.following_each(clock.times[last_row[row_series]], ahead)
    return clock.following(ahead.max())[ahead - 1]
