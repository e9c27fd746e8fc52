"""The time axis of a picture: what users give as dates, and how those go on into a forecast."""

from typing import Any

import numpy as np

from sunjax.inputs.calendar import read_times


def read_dates(dates: Any) -> np.ndarray:
    """Numbers, dates on the wall clock, durations in days, or else text, which serves as labels."""
    try:
        x = read_times("dates", dates).wall
    except ValueError:
        return np.array([str(label) for label in dates])
    return x / np.timedelta64(1, "D") if x.dtype.kind == "m" else x


def _evenly(x: np.ndarray, ahead: int) -> np.ndarray:
    """`ahead` more points at the usual spacing of the last ones."""
    gaps = np.sort(np.diff(np.unique(x[-50:])))
    gap = gaps[(len(gaps) - 1) // 2] if len(gaps) else np.ones((), gaps.dtype)
    return x[-1] + gap * np.arange(1, ahead + 1)


def _last_day(month: np.ndarray) -> np.ndarray:
    return (month + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")


def in_later_months(x: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Monthly dates go on to these many months after their last, at their usual day."""
    days, months = x.astype("M8[D]"), x.astype("M8[M]")
    rules = (
        _last_day,
        lambda month: np.minimum(month + (days - months).max(), _last_day(month)),
        lambda month: np.busday_offset(_last_day(month), 0, "backward"),
        lambda month: np.busday_offset(month.astype("M8[D]"), 0, "forward"),
    )
    day_of = min(rules, key=lambda rule: abs(rule(months) - days).sum())
    return day_of(months[-1] + ahead.astype("m8[M]")) + (x[-1] - days[-1])


def _next_dates(x: np.ndarray, ahead: int) -> np.ndarray:
    days, months = x.astype("M8[D]"), x.astype("M8[M]")
    clock = x[-1] - days[-1]
    if len(np.unique(months)) == len(x) and (in_later_months(x, months - months[-1]) == x).all():
        return in_later_months(x, _evenly(months, ahead) - months[-1])
    daily = len(x) > 1 and np.diff(days).min().astype(int) in (1, 3)
    if daily and np.is_busday(days).all() and np.ptp(days).astype(int) >= len(days):
        return np.busday_offset(days[-1], np.arange(1, ahead + 1)) + clock
    return _evenly(x, ahead)


def continued(dates: Any, ahead: int) -> np.ndarray:
    """The dates and `ahead` more, by the calendar that they follow."""
    x, frequency = read_dates(dates), getattr(dates, "freq", None)
    if frequency is not None:  # pandas knows its own.
        more = read_dates([dates[-1] + frequency * (i + 1) for i in range(ahead)])
    elif x.dtype.kind == "U":
        more = np.array([f"+{i + 1}" for i in range(ahead)])
    else:
        more = _next_dates(x, ahead) if x.dtype.kind == "M" else _evenly(x, ahead)
    return np.concatenate([x, more])
