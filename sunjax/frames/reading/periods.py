"""The days that a row stands for, such as the week that its date starts or ends."""

from __future__ import annotations

import datetime
from collections.abc import Collection
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.inputs.calendar import read_times

if TYPE_CHECKING:
    import pandas as pd
else:
    from sunjax.inputs.extras import pd

Dated = Literal["start", "end"]  # The end of its period at which a date lies.

_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")
_MONDAY = np.datetime64("2024-01-01")  # Any would do.
_WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
# So long after a month's first day comes its 25th. No month's last working day is earlier.
_LATE_IN_A_MONTH = 24 * _DAY


class Periods(NamedTuple):
    """The first and the last day of each row, on the wall clock."""

    first: np.ndarray  # (n,)
    last: np.ndarray  # (n,) It belongs to the period too.

    @property
    def first_day(self) -> datetime.date:
        """The earliest day of any row."""
        return self.first.min().item()

    @property
    def last_day(self) -> datetime.date:
        """The latest day of any row."""
        return self.last.max().item()

    @property
    def are_days(self) -> bool:
        """Whether each row lies within one day."""
        return bool((self.first == self.last).all())

    def years(self, ahead: int = 1) -> range:
        """The rows' years, with the one before them and so many `ahead`.

        A day beside a holiday may lie in another year than the holiday.
        """
        return range(self.first_day.year - 1, self.last_day.year + ahead + 1)

    def how_many(self, days: Collection[datetime.date], shift: int) -> np.ndarray:
        """For each row, how many of these days it holds once they are `shift` days later."""
        shifted = np.array(sorted(days), "M8[D]") + shift * _DAY
        return shifted.searchsorted(self.last, "right") - shifted.searchsorted(self.first)


def dates_of(times: pd.Index) -> np.ndarray:
    """The day of each time, on the wall clock. One of pandas' periods gives its first day."""
    return read_times("time", times).wall.astype("M8[D]")


def periods_at(dates: np.ndarray, clock: Clock, dated: Dated | None) -> Periods:
    """The days of the clock's step that each date starts or ends.

    Unless `dated` says which, a date starts its step, but a month's last days end it.
    """
    if clock.unit == "month":
        months = dates.astype("M8[M]")
        length = int(clock.step) * _MONTH
        is_end = dates - months >= _LATE_IN_A_MONTH if dated is None else dated == "end"
        first = np.where(is_end, months + _MONTH - length, months)
        following = first + length
        return Periods(first=first.astype("M8[D]"), last=following.astype("M8[D]") - _DAY)
    other_days = (max(round(clock.step), 1) - 1) * _DAY
    if dated == "end":
        return Periods(first=dates - other_days, last=dates)
    return Periods(first=dates, last=dates + other_days)


def periods_of(times: pd.Index, clock: Clock, dated: Dated | None, term: str) -> Periods:
    """The days that each of the data's times, or of new ones, stands for.

    Weeks whose days are in doubt are refused, with an error that names the `term`.
    """
    dates = dates_of(times)
    if isinstance(times, pd.PeriodIndex):
        return periods_at(dates, clock, dated="start")
    is_weekly = clock.unit == "day" and round(clock.step) >= 7 and round(clock.step) % 7 == 0
    if is_weekly:
        dates = _dates_of_weeks(dates, clock, dated, term)
    return periods_at(dates, clock, dated)


def _weekdays(dates: np.ndarray) -> np.ndarray:
    """Each date's day of the week, from 0 for Monday."""
    return (dates - _MONDAY).astype(int) % 7


def _dates_of_weeks(dates: np.ndarray, clock: Clock, dated: Dated | None, term: str) -> np.ndarray:
    """Weekly dates, each moved to the weekday that the data usually has.

    They are refused unless it is known which end of the week that is. A Monday is its start.
    """
    column = "the index" if clock.times.name is None else f"the column {clock.times.name!r}"
    weekdays_of_data = _weekdays(dates_of(clock.times))
    usual = np.bincount(weekdays_of_data).argmax()
    days_after_usual = _weekdays(dates) - usual
    days_off = (days_after_usual + 3) % 7 - 3  # From the nearest usual day, so from −3 to 3.
    if clock.origin is not None:
        # A week of Fridays is dated Thursday before Good Friday, which still belongs to it.
        dates = dates - days_off * _DAY
    elif days_off.any() and (weekdays_of_data == usual).all():
        raise ValueError(
            f"The data's weeks are dated by their {_WEEKDAYS[usual]}s, but {column} now has "
            f"{dates[days_off != 0][0]}, so {term} cannot tell which days it stands for. Date the "
            f"new rows by their {_WEEKDAYS[usual]}s too."
        )
    weekdays = _weekdays(dates)
    not_mondays = weekdays[weekdays > 0]
    if dated is None and not_mondays.size:
        call = term.removesuffix(")")
        raise ValueError(
            f"In {column}, weeks are dated by a {_WEEKDAYS[not_mondays[0]]}, which may "
            f"be their first day or their last. Write {call}, dated='end') if it is the last, as "
            f"after pandas' resample('W'), or {call}, dated='start')."
        )
    return dates
