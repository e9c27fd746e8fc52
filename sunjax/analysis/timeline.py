"""The time axis of a picture: what users give as dates, and how those go on into a forecast."""

from __future__ import annotations

from collections.abc import Collection
from typing import TypeAlias

import numpy as np

from sunjax.inputs.calendar import read_times
from sunjax.inputs.extras import pd

# What a user may give for a time axis: a list, an array or a column of numbers, dates or labels.
DatesLike: TypeAlias = Collection[object]

_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")
# The times that tell the usual spacing. More resist a few odd gaps, and fewer follow a change.
_RECENT_TIMES = 50


def read_dates(dates: DatesLike) -> np.ndarray:
    """The axis (n,) as numbers, dates on the wall clock, durations in days, or else text labels."""
    try:
        times = read_times("dates", dates).wall
    except ValueError:
        return np.array([str(label) for label in dates])
    are_durations = times.dtype.kind == "m"
    return times / _DAY if are_durations else times


def continued(dates: DatesLike, ahead: int) -> np.ndarray:
    """The axis (n + ahead,) of these dates and `ahead` more, by the calendar that they follow."""
    times = read_dates(dates)
    if getattr(dates, "freq", None) is not None:
        later = _at_own_frequency(dates, ahead)
    elif times.dtype.kind == "U":  # Labels follow no rule.
        later = np.array([f"+{step}" for step in range(1, ahead + 1)])
    elif times.dtype.kind == "M":
        later = _next_dates(times, ahead)
    else:
        later = _at_usual_spacing(times, ahead)
    return np.concatenate([times, later])


def _at_own_frequency(index: pd.Index, ahead: int) -> np.ndarray:
    """The next `ahead` dates of an index of pandas that knows its frequency."""
    return read_dates([index[-1] + index.freq * step for step in range(1, ahead + 1)])


def _at_usual_spacing(times: np.ndarray, ahead: int) -> np.ndarray:
    """The next `ahead` times, at the median gap between the recent ones, or at 1 without any."""
    recent = np.unique(times[-_RECENT_TIMES:])
    gaps = np.sort(np.diff(recent))
    # Of two middle gaps the smaller is taken, since their mean may be one that never occurs.
    gap = gaps[(len(gaps) - 1) // 2] if len(gaps) else np.ones((), gaps.dtype)
    steps = np.arange(1, ahead + 1)
    return times[-1] + gap * steps


def _next_dates(dates: np.ndarray, ahead: int) -> np.ndarray:
    """The next `ahead` dates: by months or by working days if these go so, and otherwise evenly."""
    days = dates.astype("M8[D]")
    months = dates.astype("M8[M]")
    if _are_monthly(dates, months):
        later_months = _at_usual_spacing(months, ahead)
        return in_later_months(dates, later_months - months[-1])
    if _are_working_days(days):
        later_days = np.busday_offset(days[-1], np.arange(1, ahead + 1))
        time_of_day = dates[-1] - days[-1]
        return later_days + time_of_day
    return _at_usual_spacing(dates, ahead)


def _are_monthly(dates: np.ndarray, months: np.ndarray) -> bool:
    """Whether each date has a month to itself, and one rule for the day gives them all."""
    if len(np.unique(months)) != len(dates):
        return False
    by_rule = in_later_months(dates, months - months[-1])
    return bool((by_rule == dates).all())


def _are_working_days(days: np.ndarray) -> bool:
    """Whether these are days from Monday to Friday, of which some follow directly on others.

    At least one day must be skipped, or nothing would show that weekends are left out.
    """
    if len(days) < 2:
        return False
    are_daily = np.busday_count(days[:-1], days[1:]).min() == 1
    skip_a_day = np.ptp(days).astype(int) >= len(days)
    return bool(are_daily and skip_a_day and np.is_busday(days).all())


def in_later_months(dates: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """The dates that lie these numbers of months after the last of some monthly dates.

    They have the last one's time of day. Their day follows whichever rule fits the dates best.
    """
    days = dates.astype("M8[D]")
    months = dates.astype("M8[M]")
    latest_place = (days - months).max()

    def same_day(months: np.ndarray) -> np.ndarray:
        """The dates' usual day of each month, or the last day of a month that is too short."""
        return np.minimum(months + latest_place, _last_day(months))

    rules = [_last_day, same_day, _last_working_day, _first_working_day]  # A tie goes to the first.
    best_rule = min(rules, key=lambda rule: abs(rule(months) - days).sum())
    later_months = months[-1] + ahead.astype("m8[M]")
    time_of_day = dates[-1] - days[-1]
    return best_rule(later_months) + time_of_day


def _last_day(months: np.ndarray) -> np.ndarray:
    next_first_day = (months + _MONTH).astype("M8[D]")
    return next_first_day - _DAY


def _last_working_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_last_day(months), 0, roll="backward")


def _first_working_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(months.astype("M8[D]"), 0, roll="forward")
