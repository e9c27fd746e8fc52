"""The times of a frame's rows, and the data's own step between them."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np

from sunjax.analysis.timeline import continued
from sunjax.frames.tables import column_of
from sunjax.inputs.calendar import positions, read_times
from sunjax.inputs.extras import pd

_DAYS = {"day": 1, "week": 7, "month": 30.44, "quarter": 91.31, "year": 365.25}


def times_of(frame: Any, time: Any) -> Any:
    """The rows' times as an index, or None if the frame has none."""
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
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.dtype.categories.dtype)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float"):
        numbers = np.array(column.tolist())
        if not ((numbers % 1 == 0) & (numbers > 1.8e7) & (numbers < 2.2e7)).all():
            return pd.Index(numbers, name=column.name)
        column, kind = column.astype(int).astype(str), "string"  # Such as 20240131.
    if kind in ("period", "timedelta", "timedelta64"):
        return pd.Index(column)
    return _parse(column.str.strip(), name) if kind == "string" else _as_dates(column, name)


def _as_dates(column: Any, name: str) -> Any:
    try:
        return pd.DatetimeIndex(column)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The times in {name} must be numbers or dates: {error}") from None


def _parse(text: Any, name: str) -> Any:
    """Dates as text, if they can be read in only one way."""
    remedy = "Convert it with pandas.to_datetime and a format."
    if not (dated := text.str.contains(r"\d{4}")).all():
        raise ValueError(
            f"In {name}, {text[~dated].iloc[0]!r} is no date with a full year. {remedy}"
        )
    zoned = bool(text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$").all())
    formats, readings = ["ISO8601"], []
    with warnings.catch_warnings(action="ignore"):
        for day_first in False, not re.match(r"\d{4}", text.iloc[0]):
            guess = pd.tseries.api.guess_datetime_format
            formats += [guess(x, dayfirst=day_first) for x in text.iloc[[0, len(text) // 2, -1]]]
        if not text.str.match(
            r"\d\d?\D\d\d?\D"
        ).any():  # The month has a name, or follows the year.
            formats.append("mixed")
        for form in filter(None, dict.fromkeys(formats)):
            try:
                mixed_zones = zoned and text.str[-6:].nunique() > 1
                readings.append(
                    pd.DatetimeIndex(pd.to_datetime(text, format=form, utc=mixed_zones))
                )
            except ValueError:
                continue
    if not readings:
        raise ValueError(
            f"The dates in {name}, such as {text.iloc[0]!r}, have no one format. {remedy}"
        )
    for other in readings[1:]:
        if (differ := other != readings[0]).any():
            raise ValueError(
                f"The dates in {name} are ambiguous: in {text[differ].iloc[0]!r} the day or the "
                f"month may come first. {remedy}"
            )
    return readings[0]


def time_like(times: Any, value: Any, name: str) -> Any:
    """One time of the user's, such as "2020-03", in a form that compares with these."""
    try:
        if isinstance(times, pd.PeriodIndex):
            return pd.Period(value, times.freq)
        if isinstance(times, pd.TimedeltaIndex):
            return pd.Timedelta(value)
        if not isinstance(times, pd.DatetimeIndex):
            return float(value)
        if isinstance(value, str | int | np.integer):
            value = _parse(pd.Series([str(value)]), name)[0]
        stamp = pd.Timestamp(getattr(value, "start_time", value))
        return stamp.tz_localize(times.tz) if stamp.tz is None else stamp.tz_convert(times.tz)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a time like the data's {times[0]}: {error}") from None


@dataclasses.dataclass(frozen=True)
class Clock:
    """How times count in steps. A step is the most common gap between the data's times."""

    times: Any  # The data's, in order.
    unit: str  # "month", "day", "working day", or "" for numbers.
    step: float

    @classmethod
    def of(cls, times: Any) -> "Clock":
        """The clock of sorted times."""
        read, unit = read_times("time", times), ""
        if read.wall.dtype.kind in "mM":
            days, unit = positions(read, "day")[0], "day"
        if read.wall.dtype.kind == "M":
            daily = (days % 1 == 0).all() and (np.diff(days) == 1).mean() > 0.5 * (
                np.diff(days) > 0
            ).mean()
            if (positions(read, "month")[0] % 1 == 0).all():
                unit = "month"
            elif daily and days[-1] > 14 and np.is_busday(read.wall.astype("M8[D]")).all():
                unit = "working day"
        gaps = np.diff(np.unique(cls(times, unit, 1.0).steps(times)))
        if not len(gaps):
            return cls(times, unit, 1.0)
        kinds = np.round(np.log(gaps), 6)
        values, counts = np.unique(kinds, return_counts=True)
        usual = gaps[kinds == values[counts.argmax()]] if counts.max() > len(gaps) / 10 else gaps
        return cls(times, unit, float(np.median(usual)))

    def _read(self, times: Any) -> Any:
        try:
            return read_times("time", self.times.append(times))
        except (TypeError, ValueError):
            raise ValueError(f"The new times must be like the data's {self.times[-1]}.") from None

    def steps(self, times: Any) -> np.ndarray:
        """These times in steps since the data's first."""
        read = self._read(times)
        if self.unit == "working day":
            days = read.wall.astype("M8[D]")
            at = np.busday_count(days[0], days)
        else:
            at = positions(read, self.unit or "day")[0]
        steps = (at[len(self.times) :] - at[0]) / self.step
        return np.where(np.abs(steps - steps.round()) < 1e-6, steps.round(), steps)

    def cycles(self, times: Any, period: float | str) -> np.ndarray:
        """These times in periods, which are a number of steps or a name from the calendar."""
        if not isinstance(period, str):
            return self.steps(times) / period
        return positions(self._read(times), period)[1][len(self.times) :]

    def steps_in(self, period: float | str) -> float:
        """About how many steps a period has."""
        if not isinstance(period, str):
            return period
        if period not in _DAYS or not self.unit:
            raise ValueError(
                f"season({period!r}) needs dates as the time, and one of {list(_DAYS)} or a number"
            )
        days = {"month": _DAYS["month"], "day": 1, "working day": 1.4}[self.unit]
        return round(_DAYS[period] / days / self.step, 1)

    def following(self, count: int) -> Any:
        """The times of the steps after the data's last."""
        times, ahead = self.times.unique(), np.arange(1, count + 1)
        if not self.unit:
            later = times[-1] + ahead * self.step
            return pd.Index(
                later.astype(times.dtype) if self.step % 1 == 0 else later, name=times.name
            )
        if isinstance(times, pd.PeriodIndex):
            gap = int(np.diff(times.asi8).min()) if len(times) > 1 else 1
            return pd.PeriodIndex([times[-1] + gap * i for i in ahead], name=times.name)
        if isinstance(times, pd.DatetimeIndex) and self.unit != "day":
            later = pd.DatetimeIndex(
                continued(times.tz_localize(None).to_numpy(), count)[len(times) :]
            )
            return later.tz_localize(times.tz).rename(times.name)
        gap = pd.Timedelta(days=self.step).round("us")
        if getattr(times, "tz", None) and self.step % 1 == 0:  # Whole days keep the time of day.
            gap = pd.DateOffset(days=int(self.step))
        return pd.Index([times[-1] + gap * int(i) for i in ahead], name=times.name)

    def __str__(self) -> str:
        if self.unit == "day" and self.step < 1:
            return str(pd.Timedelta(days=self.step).round("ms").to_pytimedelta())
        return f"{self.step:g} {self.unit}{'s' * (self.step != 1 and bool(self.unit))}".strip()
