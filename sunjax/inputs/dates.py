"""Dates that are written as text or as digits, which `infer`, `impact` and `rate` all read here."""

import datetime
import importlib.util
import re
import warnings
from typing import Any

import numpy as np

from sunjax.inputs.calendar import Times
from sunjax.inputs.extras import pd

_REMEDY = "Convert it with pandas.to_datetime and a format"
_OFFSET = r":\d\d(?:\.\d+)? ?(Z|[-+]\d\d(?::?\d\d)?)$"  # From UTC, after a time of day.
# The last digits of numbers that pack a date: their base, their highest value, the least number
# that stands before them, and what they then count.
_PACKINGS = (10, 4, 1000, "quarter"), (100, 12, 10, "month")
_PACKINGS += (100, 53, 1000, "week or day"), (1000, 366, 1000, "day")  # type: ignore[assignment]


def as_dates(name: str, column: Any, are_dates: bool | None = None) -> Any:
    """Text, and integers such as 20240131, as dates. Any other column stays as it is.

    `are_dates` says whether the times that came before were dates, which settles it for integers.
    Text whose UTC offsets change gives `Times`, since no index of pandas can hold those.
    """
    if re.match("date|period|time|duration", str(getattr(column, "dtype", "")), re.IGNORECASE):
        return column
    array = np.asarray(column)
    if array.dtype.kind in "iuf":
        dates = None if are_dates is False else _from_digits(name, array, bool(are_dates))
        return column if dates is None else dates
    if array.ndim != 1 or not any(isinstance(x, str) for x in array):
        return column
    if not importlib.util.find_spec("pandas"):
        return column  # `read_times` takes ISO text.
    codes, different = pd.factorize(array, use_na_sentinel=False)
    text = pd.Series(different, dtype="string").str.strip().replace("", None)
    if (missing := text.isna().to_numpy()[codes]).any():
        raise ValueError(f"The time is missing in row {missing.argmax()} of {name}.")
    if text.str.fullmatch(r"\d+(\.\d*)?").all() and not text.str.fullmatch(r"\d{4}").all():
        return as_dates(name, pd.to_numeric(text.astype(object)).to_numpy()[codes], are_dates)
    offsets = text.str.extract(_OFFSET)[0]
    if offsets.isna().any() or offsets.nunique() == 1:
        return _from_text(name, text, utc=False)[codes]
    universal = _from_text(name, text, utc=True).tz_localize(None).to_numpy()
    shifts = {x: pd.Timestamp(f"2000-01-01 00:00{x}").utcoffset() for x in offsets.unique()}
    wall = universal + np.array([shifts[x] for x in offsets], "m8[s]")
    latest = datetime.timezone(shifts[offsets.iloc[universal.argmax()]])
    return Times(universal[codes], wall[codes], latest)


def _from_digits(name: str, x: np.ndarray, are_dates: bool) -> np.ndarray | None:
    """The dates of integers that run from the year down, or None for plain numbers."""
    if not x.size or not (np.isfinite(x) & (x > 0) & (x < 1e14)).all():
        return None
    digits = len(str(int(x.max())))
    if (x % 1 == 0).all() and digits in (4, 6, 8, 10, 12, 14)[not are_dates :]:
        full = x.astype(np.int64) * 10 ** (14 - digits) + {4: 101, 6: 1}.get(digits, 0) * 10**6
        year, (month, day, *time) = full // 10**10, (full // 100**k % 100 for k in range(4, -1, -1))
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
        valid = (year >= (1700 if digits < 10 else 1900)) & (year < 2200) & (abs(month - 6.5) < 6)
        valid &= (days.astype("M8[M]") == months) & (time[0] < 25) & (np.maximum(*time[1:]) < 60)
        # Without a December, 202401 could as well be a week or a quarter.
        if valid.all() and (are_dates or digits > 6 or month.max() == 12):
            seconds = (time[0] * 3600 + time[1] * 60 + time[2]).astype("m8[s]")
            return (days + seconds).astype("M8[us]")
        if digits > 6 and valid.mean() > 0.5:
            raise ValueError(f"{name} holds dates as numbers, but {x[~valid][0]:.0f} is no date.")
    _refuse_packed(name, np.unique(x))
    return None


def _refuse_packed(name: str, x: np.ndarray) -> None:
    """Numbers that skip where a year ends, as 202052, 202101 do, or that end in a year."""
    found, whole = None, (x % 1 == 0).all()
    for base, highest, least, part in _PACKINGS:
        packed = x if whole else np.round(x * base, 6)
        front, back = np.divmod(packed, base)
        skips = np.ptp(front) > 0 and np.diff(packed).min() == 1 and back.max() <= highest
        if skips and front.min() >= least and (highest / base) ** len(x) < 0.005:
            found = found or f"end in the number of a {part}"
    if whole and (abs(x % 10**4 - 2000) <= 100).all() and len(np.unique(x // 10**4)) > 2:
        found = "end in a year"
    if found:
        raise ValueError(
            f"The times in {name}, such as {x[-1]}, seem to {found}, so their differences are not "
            f"the time that passed. {_REMEDY}. If they are plain numbers, subtract the first."
        )


def _from_text(name: str, text: Any, utc: bool) -> Any:
    """Each format that suits the text must give the same dates."""
    if not (dated := text.str.contains(r"\d{4}")).all():
        raise ValueError(
            f"In {name}, {text[~dated].iloc[0]!r} is no date with a full year. {_REMEDY}, or "
            "drop its row if that holds a total or a note."
        )
    formats, readings, guess = ["ISO8601"], [], pd.tseries.api.guess_datetime_format
    with warnings.catch_warnings(action="ignore"):
        if not text.str.match(r"\d{4}-\d\d-\d\d($|[ T][\d:.]+[-+Z\d:]*$)").all():
            for day_first in False, not re.match(r"\d{4}", text.iloc[0]):
                formats += [
                    guess(x, dayfirst=day_first) for x in text.iloc[[0, len(text) // 2, -1]]
                ]
            # A month that has a name, or that follows the year, cannot be taken for the day.
            formats += ["mixed"] * (not text.str.match(r"\d\d?\D\d\d?\D").any())
        for form in filter(None, dict.fromkeys(formats)):
            try:
                readings.append(pd.DatetimeIndex(pd.to_datetime(text, format=form, utc=utc)))
            except ValueError:
                continue
    if not readings:
        raise ValueError(
            f"The dates in {name}, such as {text.iloc[0]!r}, have no one format. {_REMEDY}."
        )
    for other in readings[1:]:
        if (differ := other != readings[0]).any():
            raise ValueError(
                f"The dates in {name} are ambiguous: in {text[differ].iloc[0]!r} the day or the "
                f"month may come first. {_REMEDY}."
            )
    return readings[0]
