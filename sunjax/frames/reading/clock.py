"""Stage 4, the clock: how times count in steps, which lags, seasons, drift and horizons all go by.

A time first becomes a *position*: the number of months, days or working days since the data's first
time, or the plain difference if times are numbers. Then

    steps = (position − origin) / step.

`Clock.of` finds the unit and the step, `Clock.steps` goes from times to steps, and `Clock.later`
goes back, for the times of a forecast.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sunjax.analysis.timeline import in_later_months
from sunjax.frames.reading.steps import (
    DAY,
    JITTER,
    ROUNDING,
    are_nearly_all_whole,
    day_and_time,
    even_grid,
    is_whole,
    opening_times,
    staggered_gap,
    usual_gap,
    wall_clock,
)
from sunjax.frames.reading.times import are_dates, like_these
from sunjax.inputs import calendar
from sunjax.inputs.warning import warn

if TYPE_CHECKING:
    import pandas as pd
else:
    from sunjax.inputs.extras import pd

# The mean length in days of each period that a season can name.
_DAYS_IN = {"day": 1, "week": 7, "month": 30.44, "quarter": 91.31, "year": 365.25}
_NEAR_A_YEAR = 1.1  # In days from 365, so that 52 weeks and 366 days both count as a year.
_MONDAY_TO_FRIDAY = (0, 1, 2, 3, 4)


@dataclasses.dataclass(frozen=True)
class Clock:
    """The data's times, and what counts as one step between them."""

    times: pd.Index  # The data's, in order.
    unit: str  # Of positions: "month", "day", "working day", or "" for numbers.
    step: float = 1.0  # In that unit.
    days: tuple[int, ...] = _MONDAY_TO_FRIDAY  # The working days, from 0 for Monday.
    # The times of day that occur on them, in microseconds. If there are any, each is a step.
    hours: tuple[int, ...] = ()
    origin: float | None = None  # If the times are only near an even grid, its first position.
    is_staggered: bool = False  # Whether series are whole steps apart only from their own times.
    lead: float = 0.0  # How far position 0 lies after the first time, if earlier rows came later.

    # Finding the step.

    @classmethod
    def of(
        cls, times: pd.Index, counts: Mapping[str, float], series: np.ndarray | None = None
    ) -> Clock:
        """The clock of sorted times (n,), which may belong to several `series` (n,).

        `counts` has the number of steps that each lag or season counts, by the term's name. The
        first of these that fits is the step: the gap within staggered series, the next day or hour
        that occurs, the step of an even grid near the times, and the usual gap.
        """
        read = calendar.read_times("time", times)
        unit = _unit_of(times, read)
        positions = cls(times, unit)._positions(times)
        gap = usual_gap(positions)

        if series is not None and unit != "month":
            gap_within_series = staggered_gap(positions, series)
            if gap_within_series is not None:
                return cls(times, unit, step=gap_within_series, is_staggered=True)

        opening = opening_times(read.wall) if unit == "day" and are_dates(times) else None
        if opening is not None:
            working = cls(times, "working day", days=opening.days, hours=opening.hours)
            has_single_steps = usual_gap(working._positions(times)) == 1
            if has_single_steps and working._suits(counts, calendar_step=gap):
                return working

        if not is_whole((positions - positions[0]) / gap).all():
            grid = even_grid(positions, gap)
            if grid is not None:
                return cls(times, unit, step=grid.step, origin=grid.origin)
        return cls(times, unit, step=gap)

    def _suits(self, counts: Mapping[str, float], calendar_step: float) -> bool:
        """Whether terms that count so many steps mean those of this clock of working days.

        For a shop that closes on Sundays, season(6) does. But season(7) counts the calendar's own
        week, and so needs the calendar's steps, of `calendar_step` days each.
        """
        counted_steps = np.array(list(counts.values()), float)
        if np.isin(counted_steps, self._whole_cycles()).any():
            return True
        counted_days = counted_steps * calendar_step
        is_calendar_cycle = np.isclose(counted_days, 7) | (abs(counted_days - 365) < _NEAR_A_YEAR)
        if self.hours:
            is_calendar_cycle |= np.isclose(counted_days, 1)
        return not is_calendar_cycle.any()

    def with_times(self, times: pd.Index) -> Clock:
        """The clock for more of the data's times, which may begin earlier. No step changes."""
        first_position = float(self._positions(times[:1])[0])
        return dataclasses.replace(self, times=times, lead=-first_position)

    # From times to steps.

    def steps(self, times: pd.Index) -> np.ndarray:
        """These times in steps since the data's first. One that is near a whole step is on it."""
        steps = (self._positions(times) - (self.origin or 0)) / self.step
        slack = ROUNDING if self.origin is None else JITTER
        nearest = steps.round() + 0.0  # The sum turns −0 into 0.
        return np.where(np.abs(steps - nearest) < slack, nearest, steps)

    def _positions(self, times: pd.Index) -> np.ndarray:
        """These times in the clock's unit, since the data's first."""
        both = self._read_after_the_data(times)
        if self.unit == "working day":
            positions = self._openings_before(both.wall)
        else:
            positions, _ = calendar.positions(both, self.unit or "day")
        return positions[len(self.times) :] - positions[0] - self.lead

    def _read_after_the_data(self, times: pd.Index) -> calendar.Times:
        """The data's times and then these. The calendar's rules must see them all at once."""
        try:
            return calendar.read_times("time", self.times.append(times))
        except (TypeError, ValueError):
            raise ValueError(f"The new times must be like the data's {self.times[-1]}.") from None

    def _openings_before(self, wall: np.ndarray) -> np.ndarray:
        """How many opening times came before each date, since the Monday of `day_and_time`."""
        day, time = day_and_time(wall)
        week, weekday = np.divmod(day, 7)
        working_days = week * len(self.days) + np.searchsorted(self.days, weekday)
        if not self.hours:
            return working_days
        on_that_day = np.where(np.isin(weekday, self.days), np.searchsorted(self.hours, time), 0)
        return working_days * len(self.hours) + on_that_day

    def _is_open(self, wall: np.ndarray) -> np.ndarray:
        """Whether each date is one of the opening times."""
        day, time = day_and_time(wall)
        is_working_day = np.isin(day % 7, self.days)
        return is_working_day & np.isin(time, self.hours) if self.hours else is_working_day

    @property
    def _steps_per_working_day(self) -> int:
        return max(len(self.hours), 1)

    # Periods, for seasons. A period is a number of steps, or a name from the calendar.

    def cycles(self, times: pd.Index, period: float | str) -> np.ndarray:
        """These times in periods. The fractional part says where in its period a time lies."""
        if not isinstance(period, str) or (self.hours and period in ("day", "week")):
            return self.steps(times) / self.steps_in(period)
        _, on_wall_clock = calendar.positions(self._read_after_the_data(times), period)
        return on_wall_clock[len(self.times) :]

    def steps_in(self, period: float | str) -> float:
        """About how many steps a period has."""
        if not isinstance(period, str):
            return period
        if period not in _DAYS_IN or not self.unit:
            raise ValueError(
                f"season({period!r}) needs dates as the time, and one of {list(_DAYS_IN)} or a "
                "number"
            )
        if self.hours and period == "day":
            return len(self.hours)
        if self.unit == "working day":
            days_per_unit = 7 / len(self.days) / self._steps_per_working_day
        else:
            days_per_unit = _DAYS_IN[self.unit]
        return round(_DAYS_IN[period] / days_per_unit / self.step, 1)

    def _whole_cycles(self) -> list[int]:
        """The steps in a day and a week, or for months in a year, where those are whole numbers."""
        if not self.unit:
            return []
        periods = ["year"] if self.unit == "month" else ["day", "week"]
        lengths = [self.steps_in(period) for period in periods]
        return [int(length) for length in lengths if length > 1 and length % 1 == 0]

    # From steps to times.

    def following(self, count: int) -> pd.Index:
        """The times of the `count` steps after the data's last."""
        is_near_a_grid_of_days = self.origin is not None and self.unit == "day"
        if is_near_a_grid_of_days and self.step > 2 and self.step % 1 != 0:
            warn(
                f"The data's dates are only about {self} apart, so those of the forecast are "
                "rough. To choose them, pass a frame with the future times."
            )
        return self.later(np.arange(1, count + 1))

    def following_each(self, last: pd.Index, ahead: np.ndarray) -> pd.Index:
        """The future times of staggered series, each of which keeps to its own steps.

        For each row, `last` is the last time of its series, and `ahead` is 1 for the first of that
        series' steps after the whole data, 2 for the second, and so on.
        """
        behind = self.steps(self.times[-1:]) - self.steps(last)
        return self.later(np.floor(behind + ROUNDING) - behind + ahead)

    def later(self, steps: np.ndarray) -> pd.Index:
        """The times that are these numbers of steps after the data's last, in the data's form."""
        wall = calendar.read_times("time", self.times).wall
        if self.unit == "working day":
            return like_these(self._later_openings(wall, steps), self.times)

        ahead = steps * self.step  # In the clock's unit.
        if self.unit == "month":
            months = ahead.round().astype(int)
            return like_these(in_later_months(np.unique(wall), months), self.times)
        if self.origin is not None:  # Count from the grid, and not from the last time beside it.
            last = self.times[-1:]
            ahead = ahead + self.origin + self.steps(last) * self.step - self._positions(last)
        return self._days_later(wall, ahead) if self.unit else self._numbers_later(wall, ahead)

    def _later_openings(self, wall: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The opening times that come so many steps after the last of the data's dates, `wall`."""
        openings = self._openings_before(wall[-1:]) + steps
        working_day, which_hour = np.divmod(openings, self._steps_per_working_day)
        week, which_day = np.divmod(working_day, len(self.days))
        day = 7 * week + np.take(self.days, which_day)
        hours = np.array(self.hours) if self.hours else _usual_time_of_day(wall)
        return wall_clock(day, np.take(hours, which_hour))

    def _numbers_later(self, numbers: np.ndarray, ahead: np.ndarray) -> pd.Index:
        """The last of the data's `numbers` plus these amounts, with their digits and type."""
        if self.origin is not None:
            ahead = ahead.round(_decimals_of(numbers))
        if self.times.dtype.kind in "iu" and is_whole(ahead).all():
            ahead = ahead.round().astype(int)
        return pd.Index(numbers[-1] + ahead, name=self.times.name)

    def _days_later(self, wall: np.ndarray, ahead: np.ndarray) -> pd.Index:
        """The last of the data's dates or durations, `wall`, plus these numbers of days."""
        times = self.times
        day, time = day_and_time(wall)
        has_one_time_of_day = np.ptp(time) == 0
        goes_by_whole_days = are_dates(times) and (self.step % 1 == 0 or has_one_time_of_day)
        if goes_by_whole_days and (not self.is_staggered or is_whole(ahead).all()):
            # Whole days keep the time of day, even if the clocks change.
            later_days = day[-1] + ahead.round().astype(int)
            time_of_day = time[-1:] if self.origin is None else _usual_time_of_day(wall)
            return like_these(wall_clock(later_days, time_of_day), times)
        gaps = pd.to_timedelta(ahead, "D").round("us")
        if isinstance(times, pd.PeriodIndex):
            return like_these(wall[-1] + gaps, times)
        return (times[-1] + gaps).rename(times.name)

    # Doubts.

    def check_open(self, times: pd.Index) -> None:
        """Warn of new times on a day, or at an hour, that the data never has."""
        if self.unit != "working day":
            return
        closed = times[~self._is_open(calendar.read_times("time", times).wall)]
        if len(closed):
            warn(f"The data has no time like {closed[0]}, so it counts as the next that it has.")

    def doubts(self, counts: Mapping[str, float]) -> list[str]:
        """In words, why terms that count these numbers of steps may not mean what they seem to."""
        steps = np.unique(self.steps(self.times))
        return [
            *self._doubts_of_uneven_times(steps, counts),
            *self._doubts_of_empty_steps(steps, counts),
            *self._doubts_of_utc(),
        ]

    def _doubts_of_uneven_times(self, steps: np.ndarray, counts: Mapping[str, float]) -> list[str]:
        is_even = self.is_staggered or len(steps) < 2 or are_nearly_all_whole(np.diff(steps))
        if is_even or not counts:
            return []
        verb = "counts" if len(counts) == 1 else "count"
        return [
            f"{', '.join(counts)} {verb} steps of {self}, but the times are not whole steps apart. "
            "Name a season's period, as in season('year'), or round the times. To count rows, "
            "number them and pass that column as time."
        ]

    def _doubts_of_empty_steps(self, steps: np.ndarray, counts: Mapping[str, float]) -> list[str]:
        """About a term such as season(6), if a few Sundays have rows and so a week has 7 steps."""
        doubts = []
        for length in self._whole_cycles():
            rows_at_each_place = np.bincount((steps % length).astype(int))
            is_busy = rows_at_each_place > rows_at_each_place.max() / 4
            busy = int(is_busy.sum())
            doubts += [
                f"Nearly all rows lie in {busy} of every {length} steps, but {name} counts "
                f"all steps, with a row or without. Write {length} in it."
                for name, count in counts.items()
                if count == busy and 1 < busy < length
            ]
        return doubts

    def _doubts_of_utc(self) -> list[str]:
        """About daily times in UTC whose hour moves by one, as local days do in summer."""
        if str(getattr(self.times, "tz", None)) != "UTC" or self.unit == "month":
            return []
        wall = calendar.read_times("time", self.times).wall
        day, time = day_and_time(np.unique(wall))
        hours_between = np.diff(np.unique(time)) * 24 / DAY
        moves_by_an_hour = hours_between.tolist() in ([1], [23])
        is_daily = len(np.unique(day)) > 0.9 * len(day)
        if not (moves_by_an_hour and is_daily):
            return []
        return [
            "The times seem to be local days that were taken to UTC, where they may fall on the "
            "day before. Convert them to their own time zone."
        ]

    # Text.

    def text(self, times: pd.Index) -> list[str]:
        """These times for a report, with their hours if any of the data's times has one."""
        # pandas writes all times of an index alike, so one of the data's can set the form.
        example = self.times[:1]
        if isinstance(self.times, pd.DatetimeIndex):
            _, time = day_and_time(self.times.tz_localize(None).to_numpy())
            example = self.times[[time.argmax()]]
        return list(example.append(times).astype(str)[1:])

    def __str__(self) -> str:
        """One step in words, such as "3 months"."""
        if self.hours:
            return f"1 of the {len(self.hours)} times of day, on {len(self.days)} days a week"
        if self.unit == "day" and self.step < 1:
            return str(pd.Timedelta(days=self.step).round("ms").to_pytimedelta())
        size = f"{self.step:g}" if self.origin is None else f"{self.step:.4g}"
        if not self.unit:
            return size
        text = f"1 {self.unit}" if size == "1" else f"{size} {self.unit}s"
        return text if self.days == _MONDAY_TO_FRIDAY else f"{text}, {len(self.days)} a week"


def _unit_of(times: pd.Index, read: calendar.Times) -> str:
    """The unit: "month" for dates whole months apart, "day" for other dates or for durations."""
    if are_dates(times):
        months, _ = calendar.positions(read, "month")
        if (months % 1 == 0).all():
            return "month"
    return "day" if read.wall.dtype.kind in "mM" else ""


def _usual_time_of_day(wall: np.ndarray) -> np.ndarray:
    """The median time of day (1,) of these dates, in microseconds."""
    _, time = day_and_time(wall)
    return np.sort(time)[[len(time) // 2]]


def _decimals_of(numbers: np.ndarray) -> int:
    """How many decimals the numbers were rounded to, or about all that a float has."""
    for decimals in range(10):
        if (numbers.round(decimals) == numbers).all():
            return decimals
    return 15
