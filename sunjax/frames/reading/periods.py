"""The days that a row stands for, such as the week that its date starts or ends."""

import datetime
from collections.abc import Collection
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.inputs.calendar import read_times
from sunjax.inputs.extras import pd

if TYPE_CHECKING:
    import pandas

Dated = Literal["start", "end"]  # The end of its period at which a date lies.

_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")
_MONDAY = np.datetime64("2024-01-01")  # Any would do.
_WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
_LATE_IN_A_MONTH = 24 * _DAY  # After its first day. Every month's last working day is as late.


class Periods(NamedTuple):
    """The first and the last day of each row, on the wall clock."""

    first: np.ndarray
    last: np.ndarray

    @property
    def first_day(self) -> datetime.date:
        """Of all rows."""
        return self.first.min().item()

    @property
    def last_day(self) -> datetime.date:
        """Of all rows."""
        return self.last.max().item()

    @property
    def are_days(self) -> bool:
        """Whether each row lies within one day."""
        return bool((self.first == self.last).all())

    def years(self, ahead: int = 1) -> range:
        """From the year before theirs, since a day beside a holiday may be in another year."""
        return range(self.first_day.year - 1, self.last_day.year + ahead + 1)

    def how_many(self, days: Collection[datetime.date], shift: int) -> np.ndarray:
        """For each row, how many of these days it holds once they are `shift` days later."""
        shifted = np.array(sorted(days), "M8[D]") + shift * _DAY
        return shifted.searchsorted(self.last, "right") - shifted.searchsorted(self.first)


def dates_of(times: "pandas.Index") -> np.ndarray:
    """On the wall clock. That of one of pandas' periods is its first."""
    return read_times("time", times).wall.astype("M8[D]")


def periods_at(dates: np.ndarray, clock: Clock, dated: Dated | None) -> Periods:
    """The steps that these dates start or end.

    Unless `dated` says which, a date starts its step, but a month's last days end it.
    """
    if clock.unit == "month":
        months = dates.astype("M8[M]")
        length = int(clock.step) * _MONTH
        is_end = dates - months >= _LATE_IN_A_MONTH if dated is None else dated == "end"
        first = np.where(is_end, months + _MONTH - length, months)
        return Periods(first.astype("M8[D]"), (first + length).astype("M8[D]") - _DAY)
    other_days = (max(round(clock.step), 1) - 1) * _DAY
    if dated == "end":
        return Periods(dates - other_days, dates)
    return Periods(dates, dates + other_days)


def periods_of(times: "pandas.Index", clock: Clock, dated: Dated | None, term: str) -> Periods:
    """Those of the data's times or of new ones. Weeks that are in doubt are refused for `term`."""
    dates = dates_of(times)
    if isinstance(times, pd.PeriodIndex):
        return periods_at(dates, clock, "start")
    is_weekly = clock.unit == "day" and round(clock.step) >= 7 and round(clock.step) % 7 == 0
    if is_weekly:
        dates = _dates_of_weeks(dates, clock, dated, term)
    return periods_at(dates, clock, dated)


def _weekdays(dates: np.ndarray) -> np.ndarray:
    """From 0 for Monday."""
    return (dates - _MONDAY).astype(int) % 7


def _dates_of_weeks(dates: np.ndarray, clock: Clock, dated: Dated | None, term: str) -> np.ndarray:
    """Each on its week's usual day, if it is known which end of the week that is."""
    column = "the index" if clock.times.name is None else f"the column {clock.times.name!r}"
    weekdays_of_data = _weekdays(dates_of(clock.times))
    usual = np.bincount(weekdays_of_data).argmax()
    days_off = (_weekdays(dates) - usual + 3) % 7 - 3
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
    if dated is None and weekdays.any():
        call = term.removesuffix(")")
        raise ValueError(
            f"In {column}, weeks are dated by a {_WEEKDAYS[weekdays[weekdays > 0][0]]}, which may "
            f"be their first day or their last. Write {call}, dated='end') if it is the last, as "
            f"after pandas' resample('W'), or {call}, dated='start')."
        )
    return dates
