"""The time axis of a picture: what users give as dates, and how those go on into a forecast."""

import datetime
from typing import Any

import numpy as np


def read_dates(dates: Any) -> np.ndarray:
    """Numbers, NumPy dates, or else text, which is no date and serves as labels."""
    x = np.asarray(dates)
    first = x.flat[0] if x.size else 0
    if hasattr(first, "start_time"):  # pandas' periods.
        return np.array([period.start_time for period in x], "datetime64[s]")
    if getattr(first, "tzinfo", None) is not None:
        return np.array([date.replace(tzinfo=None) for date in x], "datetime64[s]")
    if isinstance(first, datetime.date):
        return x.astype("datetime64[s]")
    if isinstance(first, str):
        try:
            return x.astype(str).astype("datetime64")
        except ValueError:
            return x.astype(str)
    return x


def _evenly(x: np.ndarray, ahead: int) -> np.ndarray:
    """`ahead` more points at the usual spacing of the last ones."""
    gaps = np.sort(np.diff(np.unique(x[-50:])))
    return x[-1] + (gaps[(len(gaps) - 1) // 2] if len(gaps) else 1) * np.arange(1, ahead + 1)


def _next_dates(x: np.ndarray, ahead: int) -> np.ndarray:
    days, months = x.astype("datetime64[D]"), x.astype("datetime64[M]")
    clock, later = x[-1] - days[-1], _evenly(months, ahead)

    def last_day(month: np.ndarray) -> np.ndarray:
        return (month + 1).astype("datetime64[D]") - 1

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
