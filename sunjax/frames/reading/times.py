"""The times of a frame's rows, and the user's own times beside them."""

import datetime
import re
from typing import Any

import numpy as np

from sunjax.frames.reading.tables import column_of
from sunjax.inputs.calendar import Times, is_fixed_offset, read_times
from sunjax.inputs.dates import as_dates
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn

TO_A_ZONE = "pandas.to_datetime(…, utc=True).dt.tz_convert(zone)"


def are_dates(times: Any) -> bool:
    """Whether an index follows the calendar."""
    return isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)


def times_of(frame: Any, time: Any, like: Any = None, has_lags: bool = False) -> Any:
    """The rows' times as an index, or None if the frame has none. They go on from those `like`.

    A formula that `has_lags` needs every moment to be a time of its own.
    """
    index = frame.index
    if time is not None:
        column = column_of(frame, time)
    elif index.nlevels == 1 and (index.name is not None or index.dtype.kind not in "iu"):
        column = pd.Series(index, name=index.name)
    else:
        return None
    name = "the index" if column.name is None else f"the column {column.name!r}"
    if column.isna().any():
        raise ValueError(f"The time is missing in row {column.isna().argmax()} of {name}.")
    times = _read(name, column, like)
    if isinstance(times, Times):
        times = _without_offsets(name, times, like, has_lags)
    times = times.rename(column.name)
    if like is None or not are_dates(times):
        return times
    if isinstance(like, pd.PeriodIndex):
        return _wall(times).to_period(like.freq)
    zone = getattr(like, "tz", None)
    if getattr(times, "tz", None) is None or zone is None or _are_later_days(_wall(times), like):
        return _localised(_wall(times), zone)
    return times.tz_convert(zone)


def _read(name: str, column: Any, like: Any) -> Any:
    """An index, or `Times` if their UTC offsets change."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("period", "timedelta", "timedelta64"):
        return pd.Index(column)
    if kind == "datetime" and len({x.tzinfo for x in column}) > 1:  # As pandas 2 parses such text.
        return read_times(name, column)
    if kind in ("integer", "floating", "mixed-integer-float", "string"):
        values = np.array(column.tolist(), object if kind == "string" else None)
        dates = as_dates(name, values, None if like is None else are_dates(like))
        return dates if isinstance(dates, Times) else pd.Index(dates)
    try:
        return pd.DatetimeIndex(column)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The times in {name} must be numbers or dates: {error}") from None


def _without_offsets(name: str, times: Times, like: Any, has_lags: bool) -> Any:
    """Times whose offsets change keep their wall clock, unless those `like` give them a zone."""
    wall = pd.DatetimeIndex(times.wall)
    if getattr(like, "tz", None) and not _are_later_days(wall, like):
        return pd.DatetimeIndex(times.universal, tz="UTC")
    ranks = [np.unique(x, return_inverse=True)[1] for x in (times.universal, times.wall)]
    is_misplaced = ranks[0] != ranks[1]
    if is_misplaced.any() and has_lags:
        last_shift = (times.wall - times.universal)[times.universal.argmax()]
        offset = datetime.timezone(pd.Timedelta(last_shift).to_pytimedelta())
        warn(
            f"The wall clock in {name} repeats near {wall[is_misplaced].min()}, so for lag() all "
            f"times are read at their last offset, {offset}. For a season to follow the wall "
            f"clock, convert them with {TO_A_ZONE}."
        )
        return pd.DatetimeIndex(times.universal, tz="UTC").tz_convert(offset)
    if is_misplaced.any():
        warn(
            f"The times in {name} are read by their wall clock, which repeats or runs back near "
            f"{wall[is_misplaced].min()}. To go by the time that passed, convert them with "
            f"{TO_A_ZONE}."
        )
    return wall


def _are_later_days(wall: Any, like: Any) -> bool:
    """Whether new times keep the one time of day of data that has only an offset for a zone.

    After the clocks change, a midnight taken to that offset could fall on the day before.
    """
    if not is_fixed_offset(like.tz):
        return False
    both = _wall(like).append(wall)
    return (both - both.normalize()).nunique() == 1


def _wall(times: Any) -> Any:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)


def _localised(wall: Any, zone: Any) -> Any:
    """A time that the clocks showed twice is the first, and one that they skipped the next."""
    return wall.tz_localize(zone, np.ones(len(wall), bool), "shift_forward")


def like_these(wall: np.ndarray, times: Any) -> Any:
    """Dates on the wall clock, in the form of these times."""
    index = pd.DatetimeIndex(wall, name=times.name)
    if isinstance(times, pd.PeriodIndex):
        return index.to_period(times.freq)
    return _localised(index.as_unit(times.unit), times.tz)


def date_columns(frame: Any) -> list[Any]:
    """The names of the columns that hold dates, perhaps as text."""

    def holds_dates(x: Any) -> bool:
        if isinstance(x, str):
            return bool(re.match(r"\s*(\d{4}[-/]\d\d?\b|\d\d?[-/.]\d\d?[-/.]\d{4})", x))
        return isinstance(x, datetime.date | pd.Period) and x is not pd.NaT

    return [name for name, x in frame.items() if holds_dates(x.iloc[0])]


def is_from(times: Any, start: Any) -> np.ndarray:
    """Whether each time is at or after the user's `start`."""
    return np.asarray(times >= _ends(times, start, "start")[0])


def is_until(times: Any, end: Any) -> np.ndarray:
    """The same up to `end`. As in a slice of pandas, a day or a month counts to its own end."""
    return np.asarray(times <= _ends(times, end, "end")[1])


def _ends(times: Any, value: Any, name: str) -> Any:
    """The first and the last moment of a time such as "2020-03", in the form of these times."""
    try:
        if not are_dates(times):
            return [pd.Timedelta(value) if times.dtype.kind == "m" else float(value)] * 2
        first = pd.Timestamp(
            getattr(value, "start_time", _read(name, pd.Series([value]), times)[0])
        )
        if first.tz is not None and getattr(times, "tz", None):
            return first, first
        first = first.tz_localize(None)
        last = (first.to_period(span).end_time if (span := _span(value)) else first).floor("us")
        both = pd.DatetimeIndex([first, last])
        is_period = isinstance(times, pd.PeriodIndex)
        return both.to_period(times.freq) if is_period else _localised(both, times.tz)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a time like the data's {times[0]}: {error}") from None


def _span(value: Any) -> Any:
    """The period that a time stands for, or None if it is a moment."""
    if isinstance(value, datetime.datetime):
        return None
    if isinstance(value, pd.Period):
        return value.freq
    text = str(value).strip()
    return (
        {4: "Y", 6: "M", 8: "D", 10: "h"}.get(len(text)) if text.isdigit() else pd.Period(text).freq
    )
