"""A frame's times as an index of pandas, and single times of the user's beside them.

Dates with a time zone can be read in two ways: by the moment, as in UTC, or by the *wall clock*,
which is what local clocks showed. The two differ when the clocks change.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from sunjax.frames.reading.tables import column_of
from sunjax.inputs.calendar import Times, is_fixed_offset, read_times
from sunjax.inputs.dates import as_dates
from sunjax.inputs.warning import warn

if TYPE_CHECKING:
    import pandas as pd
else:
    from sunjax.inputs.extras import pd

_TO_A_ZONE = "pandas.to_datetime(…, utc=True).dt.tz_convert(zone)"

# Text that begins like 2024-01 or like 31/01/2024.
_DATE_AS_TEXT = re.compile(r"\s*(\d{4}[-/]\d\d?\b|\d\d?[-/.]\d\d?[-/.]\d{4})")
# The period that digits stand for, by their number: 2024, 202401, 20240131 and 2024013123.
_PERIOD_OF_DIGITS = {4: "Y", 6: "M", 8: "D", 10: "h"}


def are_dates(times: pd.Index) -> bool:
    """Whether an index follows the calendar."""
    return isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)


def date_columns(frame: pd.DataFrame) -> list[Hashable]:
    """The names of the columns whose first value is a date, perhaps as text."""

    def is_date(value: object) -> bool:
        if isinstance(value, str):
            return bool(_DATE_AS_TEXT.match(value))
        return isinstance(value, datetime.date | pd.Period) and value is not pd.NaT

    return [name for name, column in frame.items() if is_date(column.iloc[0])]


# The times of rows.


def times_of(
    frame: pd.DataFrame, time: Hashable, like: pd.Index | None = None, has_lags: bool = False
) -> pd.Index | None:
    """The rows' times, from the column `time` or else the index, or None if the frame has none.

    An index of unnamed integers only numbers the rows. `like` and `has_lags` are as in `as_times`.
    """
    if time is not None:
        return as_times(column_of(frame, time), like, has_lags)
    index = frame.index
    if index.nlevels == 1 and (index.name is not None or index.dtype.kind not in "iu"):
        return as_times(pd.Series(index, name=index.name), like, has_lags)
    return None


def as_times(column: pd.Series, like: pd.Index | None = None, has_lags: bool = False) -> pd.Index:
    """A column as an index of numbers, durations, dates or periods.

    New times take the form of the data's, which are given as `like`. A formula that `has_lags`
    needs every moment to be a time of its own, even in an hour that the clocks showed twice.
    """
    source = "the index" if column.name is None else f"the column {column.name!r}"
    if column.isna().any():
        raise ValueError(f"The time is missing in row {column.isna().argmax()} of {source}.")
    times = _parsed(source, column, like)
    index = _as_one_index(source, times, like, has_lags) if isinstance(times, Times) else times
    index = index.rename(column.name)
    if like is None or not are_dates(index):
        return index
    return _in_the_form_of(like, index)


def _parsed(source: str, column: pd.Series, like: pd.Index | None) -> pd.Index | Times:
    """An index, or `Times` if their UTC offsets change, which no index can hold.

    `source` says where the column came from, for errors.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("period", "timedelta", "timedelta64"):
        return pd.Index(column)
    if kind == "datetime" and len({time.tzinfo for time in column}) > 1:
        return read_times(source, column)  # So pandas 2 parses text whose offsets change.
    if kind in ("integer", "floating", "mixed-integer-float", "string"):
        values = np.array(column.tolist(), dtype=object if kind == "string" else None)
        dates = as_dates(source, values, None if like is None else are_dates(like))
        return dates if isinstance(dates, Times) else pd.Index(dates)
    try:
        return pd.DatetimeIndex(column)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The times in {source} must be numbers or dates: {error}") from None


def _as_one_index(source: str, times: Times, like: pd.Index | None, has_lags: bool) -> pd.Index:
    """Times whose offsets change, as an index.

    They keep their wall clock, unless the data's times give them a zone, or lags need the moments.
    """
    wall = pd.DatetimeIndex(times.wall)
    if getattr(like, "tz", None) and not _are_later_days(wall, like):
        return pd.DatetimeIndex(times.universal, tz="UTC")

    _, rank_by_moment = np.unique(times.universal, return_inverse=True)
    _, rank_by_wall_clock = np.unique(times.wall, return_inverse=True)
    is_misplaced = rank_by_moment != rank_by_wall_clock
    if not is_misplaced.any():
        return wall

    first_misplaced = wall[is_misplaced].min()
    if not has_lags:
        warn(
            f"The times in {source} are read by their wall clock, which repeats or runs back near "
            f"{first_misplaced}. To go by the time that passed, convert them with {_TO_A_ZONE}."
        )
        return wall
    offsets = times.wall - times.universal
    last_offset = pd.Timedelta(offsets[times.universal.argmax()])
    zone = datetime.timezone(last_offset.to_pytimedelta())
    warn(
        f"The wall clock in {source} repeats near {first_misplaced}, so for lag() all times are "
        f"read at their last offset, {zone}. For a season to follow the wall clock, convert them "
        f"with {_TO_A_ZONE}."
    )
    return pd.DatetimeIndex(times.universal, tz="UTC").tz_convert(zone)


def _in_the_form_of(like: pd.Index, dates: pd.Index) -> pd.Index:
    """New dates as periods if the data's times are periods, and else in the data's time zone."""
    wall = _wall_clock_of(dates)
    if isinstance(like, pd.PeriodIndex):
        return wall.to_period(like.freq)
    zone = getattr(like, "tz", None)
    both_have_zones = zone is not None and getattr(dates, "tz", None) is not None
    if both_have_zones and not _are_later_days(wall, like):
        return dates.tz_convert(zone)
    return _localised(wall, zone)


def _are_later_days(wall: pd.DatetimeIndex, like: pd.DatetimeIndex) -> bool:
    """Whether new times keep the one time of day of data that has only an offset for a zone.

    After the clocks change, a midnight taken to that offset could fall on the day before.
    """
    if not is_fixed_offset(like.tz):
        return False
    both = _wall_clock_of(like).append(wall)
    times_of_day = both - both.normalize()
    return times_of_day.nunique() == 1


def _wall_clock_of(dates: pd.Index) -> pd.DatetimeIndex:
    """Dates without their time zone. A period gives its start."""
    return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)


def _localised(wall: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Dates on the wall clock, in a zone.

    A time that the clocks showed twice is the first, and one that they skipped is the next.
    """
    is_first = np.ones(len(wall), bool)
    return wall.tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")


def like_these(wall: np.ndarray, times: pd.Index) -> pd.Index:
    """Dates on the wall clock, with the name, the type and the time zone of these times."""
    index = pd.DatetimeIndex(wall, name=times.name)
    if isinstance(times, pd.PeriodIndex):
        return index.to_period(times.freq)
    return _localised(index.as_unit(times.unit), times.tz)


# A single time of the user's, such as the start of a backtest.


def is_from(times: pd.Index, start: object) -> np.ndarray:
    """Whether each time is at or after the user's `start`."""
    first, _ = _first_and_last(times, start, "start")
    return np.asarray(times >= first)


def is_until(times: pd.Index, end: object) -> np.ndarray:
    """Whether each time is at or before the user's `end`.

    As in a slice of pandas, a day or a month counts to its own end.
    """
    _, last = _first_and_last(times, end, "end")
    return np.asarray(times <= last)


def _first_and_last(times: pd.Index, value: object, name: str) -> tuple[object, object]:
    """The first and the last moment of a time such as "2020-03", in the form of these times."""
    try:
        if are_dates(times):
            return _first_and_last_date(times, value, name)
        as_time = pd.Timedelta if times.dtype.kind == "m" else float
        moment = as_time(value)  # type: ignore[arg-type]  # A wrong type is reported below.
        return moment, moment
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a time like the data's {times[0]}: {error}") from None


def _first_and_last_date(times: pd.Index, value: object, name: str) -> tuple[object, object]:
    if hasattr(value, "start_time"):  # A period.
        first = pd.Timestamp(value.start_time)
    else:
        first = pd.Timestamp(_parsed(name, pd.Series([value]), times)[0])
    if first.tz is not None and getattr(times, "tz", None):
        return first, first

    first = first.tz_localize(None)
    period = _period_meant_by(value)
    last = first.to_period(period).end_time if period else first
    wall = pd.DatetimeIndex([first, last.floor("us")])
    is_periods = isinstance(times, pd.PeriodIndex)
    both = wall.to_period(times.freq) if is_periods else _localised(wall, times.tz)
    return both[0], both[1]


def _period_meant_by(value: object) -> pd.DateOffset | str | None:
    """The length of time that a date stands for, as a frequency of pandas, or None for a moment."""
    if isinstance(value, datetime.datetime):
        return None
    if isinstance(value, pd.Period):
        return value.freq
    text = str(value).strip()
    return _PERIOD_OF_DIGITS.get(len(text)) if text.isdigit() else pd.Period(text).freq
