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


def _next_dates(x: np.ndarray, ahead: int) -> np.ndarray:
    days, months = x.astype("datetime64[D]"), x.astype("datetime64[M]")
    clock, later = x[-1] - days[-1], _evenly(months, ahead)

    def last_day(month: np.ndarray) -> np.ndarray:
        return (month + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")

    if len(np.unique(months)) == len(x):  # Monthly or rarer: try each usual day of the month.
        for day_of in (
            last_day,
            lambda month: month + (days[-1] - months[-1]),
            lambda month: np.busday_offset(last_day(month), 0, "backward"),
            lambda month: np.busday_offset(month.astype("datetime64[D]"), 0, "forward"),
        ):
            if (day_of(months) == days).all():
                return day_of(later) + clock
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
