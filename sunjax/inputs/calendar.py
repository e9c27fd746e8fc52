"""Reading times: numbers, durations, and dates with their calendar and their wall clock.

There are three steps. `read_times` turns whatever the user holds into `Times`. `positions` turns
those into numbers in some unit. `gaps_between` gives the differences of those, which a model takes.

A date with a time zone has two readings. Universal time says how much time has passed, which is
what makes a state drift. The wall clock says what time of day it is, which is what a season
follows. They differ when the clocks change.
"""

from __future__ import annotations

import dataclasses
import datetime
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.extras import pd
from sunjax.inputs.types import Numbers
from sunjax.inputs.warning import warn

# The length of each unit of time, in seconds or else in months.
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}

_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")
_LONG_WEEKEND = 3  # A month's first or last working day may be so many days inside it.
_TOLERABLE_ROUNDING = 0.01  # Of traced times, as a share of their mean gap.


class Times(NamedTuple):
    """Numbers, or NumPy's dates or durations. Without a time zone both arrays are the same."""

    universal: np.ndarray  # In UTC.
    wall: np.ndarray  # What the clocks showed.
    zone: datetime.tzinfo | None = None


def is_fixed_offset(zone: datetime.tzinfo | None) -> bool:
    """Whether a zone is only an offset, as in text, and so says nothing of when clocks change."""
    return isinstance(zone, datetime.timezone)


def _are_numbers(times: Numbers) -> bool:
    """Whether these are neither dates, whose kind is M, nor durations, whose kind is m."""
    return times.dtype.kind not in "mM"


# From what the user holds to `Times`


def read_times(name: str, times: object, zone: datetime.tzinfo | None = None) -> Times:
    """Times in any form that users hold them in. `zone` is the wall clock's, if not their own.

    Traced times can only be numbers, and stay traced.
    """
    if isinstance(times, Times):
        return times
    if checks.is_traced(times):
        traced = cast(np.ndarray, jnp.asarray(times))  # Only `gaps_between` computes with these.
        return Times(universal=traced, wall=traced)

    # pandas converts its own periods and zoned dates far sooner than Python does.
    column: pd.Index = getattr(times, "array", times)
    if hasattr(column, "to_timestamp") and np.ndim(column) > 0:
        return read_times(name, column.to_timestamp().to_numpy())
    if _dtype_has(column, "tz"):
        return _from_zoned_pandas(column, zone)

    if _dtype_has(times, "time_zone") and hasattr(times, "to_list"):
        array = np.array(times.to_list(), object)  # polars' own conversion would turn to UTC.
    else:
        array = np.asarray(times)
    if array.dtype.kind in "OU" and any(map(_is_time_or_text, array.ravel().tolist())):
        try:
            return _from_objects(array, zone)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers or dates: {error}") from None

    if _are_numbers(array):
        numbers = np.asarray(checks.as_array(name, times))
        array = numbers.astype(float if numbers.dtype.kind == "f" else np.int64)
    elif array.dtype in ("M8[Y]", "M8[M]"):  # Years and months have no one length.
        array = array.astype("M8[D]")
    return Times(universal=array, wall=array)


def _dtype_has(column: object, attribute: str) -> bool:
    """Whether the column has a dtype in which this attribute is set."""
    dtype = getattr(column, "dtype", None)
    return bool(getattr(dtype, attribute, None))


def _from_zoned_pandas(column: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> Times:
    universal = column.tz_convert(None)
    wall = column.tz_convert(column.tz if zone is None else zone).tz_localize(None)
    return Times(universal=universal.to_numpy(), wall=wall.to_numpy(), zone=column.tz)


def _is_time_or_text(entry: object) -> bool:
    is_period = hasattr(entry, "start_time")
    return is_period or isinstance(entry, datetime.date | datetime.timedelta | np.datetime64 | str)


def _parse(text: str) -> datetime.datetime | np.datetime64 | None:
    """The date that ISO text stands for, or None if it is missing."""
    if text.isdigit() and len(text) not in (4, 8):
        raise ValueError(f"{text!r} is neither a year nor a date such as 20240131 or 2024-01-31")
    if text in ("", "NaT"):
        return None
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return np.datetime64(text)  # It also reads a year or a month alone.


def _as_time(entry: object) -> object:
    """Text as a date, a period as its start, and anything missing as None."""
    time = _parse(entry) if isinstance(entry, str) else getattr(entry, "start_time", entry)
    # NaN and NaT differ from themselves.
    is_missing = time is None or checks.is_pandas_na(time) or time != time
    return None if is_missing else time


def _on_clock(time: object, zone: datetime.tzinfo | None) -> object:
    """What clocks in this zone, or else in the time's own, show. A time with no zone stays."""
    if not isinstance(time, datetime.datetime) or time.tzinfo is None:
        return time
    local = time if zone is None else time.astimezone(zone)
    return local.replace(tzinfo=None)


def _from_objects(array: np.ndarray, zone: datetime.tzinfo | None) -> Times:
    """The times in an array of text, or of Python's or pandas' dates, periods or durations."""
    times = [_as_time(entry) for entry in array.ravel().tolist()]
    zones = [getattr(time, "tzinfo", None) for time in times if time is not None]
    if None in zones and any(x is not None for x in zones):
        raise ValueError("some have a time zone, and others have none")
    are_durations = any(isinstance(time, datetime.timedelta) for time in times)
    dtype = "m8[us]" if are_durations else "M8[us]"
    universal = np.array([_on_clock(time, datetime.UTC) for time in times], dtype)
    wall = np.array([_on_clock(time, zone) for time in times], dtype)
    return Times(
        universal=universal.reshape(array.shape),
        wall=wall.reshape(array.shape),
        zone=zones[0] if zones else None,
    )


# From `Times` to numbers


def check_unit(unit: str) -> None:
    """Refuse a unit of time that is not known."""
    if unit not in SECONDS and unit not in _MONTHS:
        raise ValueError(f"unit must be one of {[*SECONDS, *_MONTHS]}, but is {unit!r}")


def _are_monthly(wall: np.ndarray) -> bool:
    """Whether the dates keep one place in their months, with no two different ones in a month."""
    days: np.ndarray = wall.astype("M8[D]")
    months: np.ndarray = wall.astype("M8[M]")
    next_months: np.ndarray = months + _MONTH
    days_before: np.ndarray = (days - months) / _DAY
    days_after: np.ndarray = (next_months - days) / _DAY - 1
    # A month that is too short for the usual day has its last day instead.
    on_usual_day = (days_before == days_before.max()) | (days_after == 0)
    near_start = days_before.max() <= _LONG_WEEKEND
    near_end = days_after.max() <= _LONG_WEEKEND
    keeps_place = on_usual_day.all() or near_start or near_end
    return bool(keeps_place) and len(np.unique(months)) == len(np.unique(wall))


def _first_days(months: np.ndarray) -> np.ndarray:
    """The first day of each month, where months are counted from January 1970."""
    return months.astype("M8[M]").astype("M8[D]")


def _in_months(wall: np.ndarray, length: int) -> np.ndarray:
    """Dates in periods of `length` months since 1970. Monthly dates count in whole months."""
    months: np.ndarray = wall.astype("M8[M]").astype(int)
    if _are_monthly(wall):
        return months / length
    periods: np.ndarray = months // length
    start = _first_days(periods * length)
    end = _first_days((periods + 1) * length)
    share_passed: np.ndarray = (wall - start) / (end - start)
    return periods + share_passed


def positions(times: Times, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The times (n,) as numbers in this unit: for the time that passes, and for the wall clock.

    Times that are numbers already stay as they are. Months, quarters and years count from 1970, and
    other units from the first time.
    """
    universal, wall, _ = times
    if _are_numbers(wall):
        return universal, wall
    if unit in _MONTHS:
        if wall.dtype.kind == "m":
            raise ValueError(f'unit="{unit}" follows the calendar, so it needs dates')
        in_months = _in_months(wall, _MONTHS[unit])
        return in_months, in_months

    passed: np.ndarray = universal - universal[0]
    on_wall: np.ndarray = wall - wall[0]
    if SECONDS[unit] >= SECONDS["day"]:
        changes_time_of_day = (on_wall % _DAY).astype(bool).any()
        if not changes_time_of_day:
            passed = on_wall  # From noon to noon is a day, even if the clocks changed.
    length = np.timedelta64(SECONDS[unit], "s")
    return passed / length, on_wall / length


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedDates:
    """Dates in a form that `vmap` can pass to `times=`: their `positions` in every unit."""

    positions: dict[str, tuple[Numbers, Numbers]]

    @classmethod
    def of(cls, rows: Times) -> TracedDates:
        """The positions of dates or durations (B, n), whose rows are separate series."""
        are_dates = rows.wall.dtype.kind == "M"
        units = [*SECONDS, *_MONTHS] if are_dates else [*SECONDS]
        by_series = []
        for universal, wall in zip(rows.universal, rows.wall, strict=True):
            series = Times(universal=universal, wall=wall)
            by_series.append({unit: positions(series, unit) for unit in units})
        return cls(jax.tree.map(lambda *arrays: np.stack(arrays), *by_series))


# From numbers to gaps


class Gaps(NamedTuple):
    """The time before each step."""

    elapsed: Numbers  # (n,) The time that has passed. Traced times give NaN where they are invalid.
    wall: Numbers  # (n,) The time on the wall clock, which can run backward.
    start_is_known: bool  # If not, the first gap is taken to be 1.


class _Timeline(NamedTuple):
    """The positions of the start and then of each step. An unknown start is the first step's."""

    passed: Numbers  # (n + 1,)
    wall: Numbers  # (n + 1,)
    shown: Numbers  # (n,) The steps' times, as an error is to show them.


def gaps_between(times: object, since: object, unit: str) -> Gaps | None:
    """The gaps between the times in this unit, or None without times.

    `since` is the time of the step before the first, or None. Numbers are already in the user's
    unit.
    """
    check_unit(unit)
    if times is None:
        if since is not None:
            raise ValueError("since is the time of the step before times[0], so it needs times")
        return None
    if isinstance(times, TracedDates):
        timeline = _timeline_in_panel(times, since, unit)
    else:
        timeline = _timeline(times, since, unit)

    start_is_known = since is not None
    assumed = np.zeros(len(timeline.shown))
    if not start_is_known:
        assumed[0] = 1
    xp = checks.numpy_for((timeline.passed, timeline.wall))
    elapsed = xp.diff(timeline.passed) + assumed
    wall = xp.diff(timeline.wall) + assumed

    if xp is np:
        if elapsed[0] < 0:
            raise ValueError(
                f"since is {since}, which is after times[0]. It must be the time of the step "
                "before these, such as the last time of the stream's previous piece."
            )
        shown = np.asarray(timeline.shown)
        checks.check_entries("times", shown, elapsed < 0, "not fall below the time before")
    else:
        has_no_gap = len(elapsed) == 1 and not start_is_known
        is_valid = (elapsed >= 0) & (has_no_gap or _keeps_gaps(timeline.passed))
        elapsed = jnp.where(is_valid, elapsed, jnp.nan)
    return Gaps(elapsed=elapsed, wall=wall, start_is_known=start_is_known)


def _timeline_in_panel(dates: TracedDates, since: object, unit: str) -> _Timeline:
    """The timeline of one series of a panel."""
    if since is not None or unit not in dates.positions:
        raise ValueError("the dates of a panel take no since, and its durations no calendar unit")
    passed, wall = dates.positions[unit]
    first_twice = np.array([0, *range(len(passed))])
    return _Timeline(passed=passed[first_twice], wall=wall[first_twice], shown=passed)


def _timeline(times: object, since: object, unit: str) -> _Timeline:
    """The timeline of the user's `times` and `since`, which are read and checked."""
    steps = read_times("times", times)
    checks.check_shape("times", steps.wall, ("n",))
    if since is None:
        start = Times(universal=steps.universal[0], wall=steps.wall[0], zone=steps.zone)
    else:
        start = read_times("since", since, steps.zone)
    checks.check_shape("since", start.wall, ())
    _check_known("times", steps.wall)
    _check_known("since", start.wall)
    if _kind(steps) != _kind(start):
        raise ValueError(f"since must be of the same kind as times, but is {since!r}")
    if (steps.zone is None) != (start.zone is None):
        raise ValueError("times and since must both have a time zone, or neither. Localise one.")
    _warn_if_like_dates(steps.wall)

    xp = checks.numpy_for((steps.wall, start.wall))
    with_start = Times(
        universal=xp.concatenate([xp.reshape(start.universal, 1), steps.universal]),
        wall=xp.concatenate([xp.reshape(start.wall, 1), steps.wall]),
    )
    passed, wall = positions(with_start, unit)
    return _Timeline(passed=passed, wall=wall, shown=steps.wall)


def _kind(times: Times) -> str:
    if _are_numbers(times.wall):
        return "numbers"
    return "dates" if times.wall.dtype.kind == "M" else "durations"


def _check_known(name: str, times: np.ndarray) -> None:
    """Refuse a time that is missing or infinite."""
    if _are_numbers(times):
        checks.check_finite(**{name: times})
    else:
        checks.check_entries(name, times, np.isnat(times), "be a date")


def _warn_if_like_dates(times: np.ndarray) -> None:
    """Warn of numbers such as 20240131 that span months, and so jump where a month ends."""
    if checks.is_traced(times) or not _are_numbers(times) or len(times) < 2:
        return
    year_and_month, day = np.divmod(times, 100)
    month = year_and_month % 100
    are_whole = (times % 1 == 0).all()
    are_years = times.min() > 1800_00_00 and times.max() < 2200_00_00
    are_months = month.min() >= 1 and month.max() <= 12
    are_days = day.min() >= 1 and day.max() <= 31
    if are_whole and are_years and are_months and are_days and np.ptp(year_and_month) > 0:
        warn(
            f"times such as {times[0]:.0f} are taken as numbers. If they are dates, pass them as "
            "text."
        )


def _keeps_gaps(times: Numbers) -> Array | bool:
    """Whether traced times still hold their gaps. float32 keeps epoch seconds only to 128."""
    if times.dtype.kind != "f":
        return True
    rounding = jnp.finfo(times.dtype).eps * jnp.abs(times).max()
    are_exact_integers = (times % 1 == 0).all() & (rounding < 2)
    is_fine_enough = rounding * len(times) <= _TOLERABLE_ROUNDING * (times[-1] - times[0])
    # In float32 a tie may be a gap that rounding has closed.
    are_tied = (times[-1] == times[0]) & (times.dtype == np.float64)
    return are_exact_integers | is_fine_enough | are_tied
