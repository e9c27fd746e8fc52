"""How the times of a frame count in steps, which lags, seasons, drift and horizons all go by."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from sunjax.analysis.timeline import in_later_months
from sunjax.frames.reading.steps import (
    DAY,
    JITTER,
    day_and_time,
    even_grid,
    is_whole,
    opening_times,
    staggered_gap,
    usual_gap,
)
from sunjax.frames.reading.times import are_dates, like_these
from sunjax.inputs.calendar import positions, read_times
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn

_DAYS = {"day": 1, "week": 7, "month": 30.44, "quarter": 91.31, "year": 365.25}


@dataclasses.dataclass(frozen=True)
class Clock:
    """A step is the usual gap between the data's times."""

    times: Any  # The data's, in order.
    unit: str  # "month", "day", "working day", or "" for numbers.
    step: float = 1.0
    days: tuple[int, ...] = (0, 1, 2, 3, 4)  # The working days, from Monday.
    hours: tuple[int, ...] = ()  # Their opening times in microseconds. Each is then a step.
    origin: float | None = None  # If the times are only near an even grid, its first point.
    is_staggered: bool = False  # Whether series are whole steps apart only from their own times.
    lead: float = 0.0  # How far step 0 lies after the first time, if earlier rows came later.

    @classmethod
    def of(
        cls, times: Any, counts: Mapping[str, float], series: np.ndarray | None = None
    ) -> "Clock":
        """The clock of sorted times of any `series`, for terms that count so many steps."""
        read = read_times("time", times)
        unit = "day" if read.wall.dtype.kind in "mM" else ""
        if are_dates(times) and (positions(read, "month")[0] % 1 == 0).all():
            unit = "month"
        step = usual_gap(at := cls(times, unit)._positions(times))
        own_step = None if series is None or unit == "month" else staggered_gap(at, series)
        if own_step:
            return cls(times, unit, own_step, is_staggered=True)
        if unit == "day" and are_dates(times) and (opening := opening_times(read.wall)):
            working = cls(times, "working day", 1.0, *opening)
            # A term that counts the calendar's own day, week or year needs the calendar's steps.
            lengths = np.array([*counts.values()], float)
            spans, own = lengths * step, np.isin(lengths, working._cycles_in_steps())
            calendar = np.isclose(spans, 7) | (abs(spans - 365) < 1.1)
            calendar |= np.isclose(spans, 1) & bool(working.hours)
            if usual_gap(working._positions(times)) == 1 and (own.any() or not calendar.any()):
                return working
        grid = None if is_whole((at - at[0]) / step).all() else even_grid(at, step)
        return cls(times, unit, grid[0], origin=grid[1]) if grid else cls(times, unit, step)

    def _read(self, times: Any) -> Any:
        """The data's times, and then these."""
        try:
            return read_times("time", self.times.append(times))
        except (TypeError, ValueError):
            raise ValueError(f"The new times must be like the data's {self.times[-1]}.") from None

    def _positions(self, times: Any) -> np.ndarray:
        """In the unit, since the data's first time."""
        read = self._read(times)
        if self.unit == "working day":
            at = self._opened(read.wall)[0]
        else:
            at = positions(read, self.unit or "day")[0]
        return at[len(self.times) :] - at[0] - self.lead

    def _opened(self, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many opening times came before each time, and whether it is one."""
        day, time = day_and_time(wall)
        count = day // 7 * len(self.days) + np.searchsorted(self.days, day % 7)
        is_open = np.isin(day % 7, self.days)
        if not self.hours:
            return count, is_open
        count = count * len(self.hours) + is_open * np.searchsorted(self.hours, time)
        return count, is_open & np.isin(time, self.hours)

    def steps(self, times: Any) -> np.ndarray:
        """These times in steps since the data's first."""
        steps = (self._positions(times) - (self.origin or 0)) / self.step
        slack = 1e-6 if self.origin is None else JITTER
        return np.where(np.abs(steps - steps.round()) < slack, steps.round() + 0.0, steps)

    def cycles(self, times: Any, period: float | str) -> np.ndarray:
        """These times in periods, which are a number of steps or a name from the calendar."""
        if not isinstance(period, str) or (self.hours and period in ("day", "week")):
            return self.steps(times) / self.steps_in(period)
        return positions(self._read(times), period)[1][len(self.times) :]

    def steps_in(self, period: float | str) -> float:
        """About how many steps a period has."""
        if not isinstance(period, str):
            return period
        if period not in _DAYS or not self.unit:
            raise ValueError(
                f"season({period!r}) needs dates as the time, and one of {list(_DAYS)} or a number"
            )
        days = _DAYS.get(self.unit) or 7 / len(self.days) / max(len(self.hours), 1)
        if self.hours and period == "day":
            return len(self.hours)
        return round(_DAYS[period] / days / self.step, 1)

    def _cycles_in_steps(self) -> list[int]:
        """The day, the week and the year, where they are whole numbers of steps."""
        names = {"": [], "month": ["year"]}.get(self.unit, ["day", "week"])
        return [int(x) for x in map(self.steps_in, names) if x > 1 and x % 1 == 0]

    def later(self, steps: np.ndarray) -> Any:
        """The times that are these numbers of steps after the data's last."""
        times, last = self.times, self.times[-1:]
        ahead, wall = steps * self.step, read_times("time", times).wall
        if self.unit == "month":
            return like_these(in_later_months(np.unique(wall), ahead.round().astype(int)), times)
        if self.origin is not None:  # From the grid, and not from the last time beside it.
            ahead = ahead + self.origin + self.steps(last) * self.step - self._positions(last)
        if not self.unit:
            digits = next((k for k in range(10) if (wall.round(k) == wall).all()), 15)
            ahead = ahead.round(digits) if self.origin is not None else ahead
            whole = times.dtype.kind in "iu" and is_whole(ahead).all()
            return pd.Index(
                wall[-1] + (ahead.round().astype(int) if whole else ahead), name=times.name
            )
        day, time = day_and_time(wall)
        usual = np.sort(time)[[len(time) // 2]]
        if self.unit == "working day":
            count, hour = np.divmod(self._opened(wall[-1:])[0] + steps, max(len(self.hours), 1))
            weeks, weekday = np.divmod(count, len(self.days))
            day, time = 7 * weeks + np.take(self.days, weekday), np.take(self.hours or usual, hour)
        elif (
            are_dates(times)
            and (self.step % 1 == 0 or not np.ptp(time))
            and (not self.is_staggered or is_whole(ahead).all())
        ):
            day = day[-1] + ahead.round().astype(int)  # Whole days keep the time of day.
            time = time[-1:] if self.origin is None else usual
        else:
            gaps = pd.to_timedelta(ahead, "D").round("us")
            if isinstance(times, pd.PeriodIndex):
                return like_these(wall[-1] + gaps, times)
            return (times[-1] + gaps).rename(times.name)
        return like_these(((day - 3) * DAY + time).astype("M8[us]"), times)

    def following(self, count: int) -> Any:
        """The times of the steps after the data's last."""
        if self.origin is not None and self.unit == "day" and self.step > 2 and self.step % 1:
            warn(
                f"The data's dates are only about {self} apart, so those of the forecast are "
                "rough. To choose them, pass a frame with the future times."
            )
        return self.later(np.arange(1, count + 1))

    def following_each(self, last: Any, ahead: np.ndarray) -> Any:
        """For staggered series with these last times, their own so many steps after the data."""
        behind = self.steps(self.times[-1:]) - self.steps(last)
        return self.later(np.floor(behind + 1e-6) - behind + ahead)

    def with_times(self, times: Any) -> "Clock":
        """For these sorted times of the data, which may begin earlier. No step's number changes."""
        return dataclasses.replace(self, times=times, lead=-float(self._positions(times[:1])[0]))

    def check_open(self, times: Any) -> None:
        """Warn of new times on a day, or at an hour, that the data never has."""
        if self.unit == "working day":
            for time in times[~self._opened(read_times("time", times).wall)[1]][:1]:
                warn(f"The data has no time like {time}, so it counts as the next that it has.")

    def doubts(self, counts: Mapping[str, float]) -> list[str]:
        """In words, why terms that count these numbers of steps may not mean what they seem to."""
        steps, found = np.unique(self.steps(self.times)), []
        is_even = self.is_staggered or len(steps) < 2 or is_whole(np.diff(steps)).mean() >= 0.95
        if counts and not is_even:
            found.append(
                f"{', '.join(counts)} count{'s' * (len(counts) == 1)} steps of {self}, but the "
                "times are not whole steps apart. Name a season's period, as in season('year'), "
                "or round the times. To count rows, number them and pass that column as time."
            )
        for length in self._cycles_in_steps():
            rows = np.bincount((steps % length).astype(int))
            usual = int((rows > rows.max() / 4).sum())
            for name in (x for x in counts if 1 < counts[x] == usual < length):
                found.append(
                    f"Nearly all rows lie in {usual} of every {length} steps, but {name} counts "
                    f"all steps, with a row or without. Write {length} in it."
                )
        if str(getattr(self.times, "tz", None)) == "UTC" and self.unit != "month":
            day, time = day_and_time(np.unique(read_times("time", self.times).wall))
            shifts = np.diff(np.unique(time)) * 24 / DAY
            if shifts.tolist() in ([1], [23]) and len(np.unique(day)) > 0.9 * len(day):
                found.append(
                    "The times seem to be local days that were taken to UTC, where they may fall "
                    "on the day before. Convert them to their own time zone."
                )
        return found

    def text(self, times: Any) -> list[str]:
        """These times for a report, with their hours if any of the data's has one."""
        finest = self.times[:1]
        if isinstance(self.times, pd.DatetimeIndex):
            finest = self.times[[day_and_time(self.times.tz_localize(None).to_numpy())[1].argmax()]]
        return list(finest.append(times).astype(str)[1:])

    def __str__(self) -> str:
        if self.hours:
            return f"1 of the {len(self.hours)} times of day, on {len(self.days)} days a week"
        if self.unit == "day" and self.step < 1:
            return str(pd.Timedelta(days=self.step).round("ms").to_pytimedelta())
        size = f"{self.step:g}" if self.origin is None else f"{self.step:.4g}"
        text = f"{size} {self.unit}{'s' * (size != '1' and bool(self.unit))}".strip()
        return text + f", {len(self.days)} a week" * (self.days != Clock.days)
