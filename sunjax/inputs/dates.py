"""Dates that are written as text or as digits, which `infer`, `impact` and `rate` all read here.

Nothing is guessed in silence. Text that could be two dates is refused, and so are numbers that seem
to pack a date in some way that is not read here.
"""

from __future__ import annotations

import datetime
import importlib.util
import re
import warnings
from typing import NamedTuple, TypeVar

import numpy as np

from sunjax.inputs.calendar import Times
from sunjax.inputs.extras import pd

Column = TypeVar("Column")

_REMEDY = "Convert it with pandas.to_datetime and a format"

# Patterns of text.
_YEAR = r"\d{4}"
_NUMBER = r"\d+(\.\d*)?"
_ISO_DATE = r"\d{4}-\d\d-\d\d($|[ T][\d:.]+[-+Z\d:]*$)"  # Perhaps with a time and an offset.
_DAY_AND_MONTH = r"\d\d?\D\d\d?\D"  # As numbers, in either order.
_OFFSET = r":\d\d(?:\.\d+)? ?(Z|[-+]\d\d(?::?\d\d)?)$"  # From UTC, after a time of day.

_ALL_DIGITS = 14  # Of a date with its time: YYYYMMDDhhmmss.
# What a year or a month alone lacks of those: it stands for its first day.
_FIRST_DAY = {4: 1_01_000000, 6: 1_000000}


class _Packing(NamedTuple):
    """A way to pack a date into the number year × base + part, as 202052 is a year's last week."""

    part: str  # What the last digits count.
    base: int
    highest_part: int
    least_year: int  # 10 if the year may have two digits.


_PACKINGS = (
    _Packing(part="quarter", base=10, highest_part=4, least_year=1000),
    _Packing(part="month", base=100, highest_part=12, least_year=10),
    _Packing(part="week or day", base=100, highest_part=53, least_year=1000),
    _Packing(part="day", base=1000, highest_part=366, least_year=1000),
)
# Numbers are refused only if plain ones would fit the packing with a smaller chance than this.
_BY_CHANCE = 0.005


def as_dates(
    name: str, column: Column, are_dates: bool | None = None
) -> Column | np.ndarray | pd.DatetimeIndex | Times:
    """Text, and integers such as 20240131, as dates. Any other column stays as it is.

    `are_dates` says whether the times that came before were dates, which settles it for integers.
    Text whose UTC offsets change gives `Times`, since no index of pandas can hold those.
    """
    dtype_name = str(getattr(column, "dtype", ""))
    if re.match("date|period|time|duration", dtype_name, re.IGNORECASE):
        return column
    array = np.asarray(column)
    if array.dtype.kind in "iuf":
        if are_dates is False:
            return column
        dates = _from_numbers(name, array, are_dates=bool(are_dates))
        return column if dates is None else dates
    if array.ndim != 1 or not any(isinstance(entry, str) for entry in array):
        return column
    if not importlib.util.find_spec("pandas"):
        return column  # `read_times` takes ISO text.
    return _from_text(name, array, are_dates)


# Numbers


def _from_numbers(name: str, numbers: np.ndarray, are_dates: bool) -> np.ndarray | None:
    """The dates of integers that run from the year down, or None for plain numbers."""
    # Eight bits hold no date, and NumPy refuses to divide them by a larger number.
    if numbers.size == 0 or numbers.dtype.itemsize == 1:
        return None
    is_in_range = np.isfinite(numbers) & (numbers > 0) & (numbers < 10.0**_ALL_DIGITS)
    if not is_in_range.all():
        return None

    num_digits = len(str(int(numbers.max())))
    fewest_digits = 4 if are_dates else 6  # Years alone serve well as plain numbers.
    if (numbers % 1 == 0).all() and num_digits >= fewest_digits and num_digits % 2 == 0:
        dates, is_valid = _read_digits(numbers, num_digits)
        # Without a December, 202401 could as well be a week or a quarter.
        is_unambiguous = are_dates or num_digits > 6 or (numbers % 100).max() == 12
        if is_valid.all() and is_unambiguous:
            return dates
        if num_digits > 6 and is_valid.mean() > 0.5:
            invalid = numbers[~is_valid][0]
            raise ValueError(f"{name} holds dates as numbers, but {invalid:.0f} is no date.")
    _refuse_packed(name, np.unique(numbers))
    return None


def _read_digits(numbers: np.ndarray, num_digits: int) -> tuple[np.ndarray, np.ndarray]:
    """The dates whose YYYYMMDDhhmmss begins with these digits, and whether each is a real date."""
    padded: np.ndarray = numbers.astype(np.int64) * 10 ** (_ALL_DIGITS - num_digits)
    rest: np.ndarray = padded + _FIRST_DAY.get(num_digits, 0)
    rest, second = np.divmod(rest, 100)
    rest, minute = np.divmod(rest, 100)
    rest, hour = np.divmod(rest, 100)
    rest, day = np.divmod(rest, 100)
    year, month = np.divmod(rest, 100)

    months_since_1970: np.ndarray = (year - 1970) * 12 + month - 1
    months: np.ndarray = months_since_1970.astype("M8[M]")
    days: np.ndarray = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    seconds: np.ndarray = hour * 3600 + minute * 60 + second
    dates: np.ndarray = days + seconds.astype("m8[s]")

    # Ten digits or more that begin with 17 or 18 are more likely a count of seconds since 1970.
    earliest_year = 1700 if num_digits < 10 else 1900
    is_valid: np.ndarray = (year >= earliest_year) & (year < 2200)
    is_valid &= (month >= 1) & (month <= 12)
    is_valid &= days.astype("M8[M]") == months  # The month has that day.
    is_valid &= (hour <= 24) & (minute < 60) & (second < 60)
    return dates.astype("M8[us]"), is_valid


def _fits(packing: _Packing, numbers: np.ndarray, are_whole: bool) -> bool:
    """Whether sorted and distinct numbers skip where a year ends, as 202052, 202101 do.

    Fractions such as 2020.52 are read without their point.
    """
    packed = numbers if are_whole else np.round(numbers * packing.base, 6)
    years, parts = np.divmod(packed, packing.base)
    if np.ptp(years) == 0:
        return False
    steps_by_one = np.diff(packed).min() == 1
    is_in_range = parts.max() <= packing.highest_part and years.min() >= packing.least_year
    chance = (packing.highest_part / packing.base) ** len(numbers)
    return bool(steps_by_one and is_in_range and chance < _BY_CHANCE)


def _end_in_year(numbers: np.ndarray) -> bool:
    """Whether whole numbers are like 31012024: a recent year, after more than two beginnings."""
    beginnings, endings = np.divmod(numbers, 10**4)
    are_years = (abs(endings - 2000) <= 100).all()
    return bool(are_years) and len(np.unique(beginnings)) > 2


def _refuse_packed(name: str, numbers: np.ndarray) -> None:
    """Refuse sorted and distinct numbers that seem to pack a date in a way that is not read."""
    are_whole = bool((numbers % 1 == 0).all())
    fitting = [packing for packing in _PACKINGS if _fits(packing, numbers, are_whole)]
    if are_whole and _end_in_year(numbers):
        ending = "a year"
    elif fitting:
        ending = f"the number of a {fitting[0].part}"
    else:
        return
    raise ValueError(
        f"The times in {name}, such as {numbers[-1]}, seem to end in {ending}, so their "
        f"differences are not the time that passed. {_REMEDY}. If they are plain numbers, subtract "
        "the first."
    )


# Text


def _from_text(
    name: str, array: np.ndarray, are_dates: bool | None
) -> np.ndarray | pd.DatetimeIndex | Times:
    """The dates, or the numbers, in a column of text. Each distinct text is read once."""
    codes, distinct = pd.factorize(array, use_na_sentinel=False)
    text = pd.Series(distinct, dtype="string").str.strip().replace("", None)
    is_missing = text.isna().to_numpy()[codes]
    if is_missing.any():
        raise ValueError(f"The time is missing in row {is_missing.argmax()} of {name}.")

    if text.str.fullmatch(_NUMBER).all() and not text.str.fullmatch(_YEAR).all():
        numbers: np.ndarray = pd.to_numeric(text.astype(object)).to_numpy()
        return as_dates(name, numbers[codes], are_dates)

    offsets = text.str.extract(_OFFSET)[0]
    if offsets.isna().any() or offsets.nunique() == 1:
        return _parse(name, text, utc=False)[codes]

    universal = _parse(name, text, utc=True).tz_localize(None).to_numpy()
    shift_of = {x: pd.Timestamp(f"2000-01-01 00:00{x}").utcoffset() for x in offsets.unique()}
    wall = universal + np.array([shift_of[offset] for offset in offsets], "m8[s]")
    latest_offset = offsets.iloc[universal.argmax()]
    zone = datetime.timezone(shift_of[latest_offset])
    return Times(universal=universal[codes], wall=wall[codes], zone=zone)


def _likely_formats(text: pd.Series) -> list[str]:
    """The formats of `pandas.to_datetime` that the text may be in."""
    formats = ["ISO8601"]
    if text.str.match(_ISO_DATE).all():
        return formats

    examples = text.iloc[[0, len(text) // 2, -1]]
    begins_with_year = re.match(_YEAR, text.iloc[0])
    day_first_choices = [False] if begins_with_year else [False, True]
    for day_first in day_first_choices:
        for example in examples:
            guess = pd.tseries.api.guess_datetime_format(example, dayfirst=day_first)
            if guess and guess not in formats:
                formats.append(guess)

    # A month that has a name, or that follows the year, cannot be taken for the day.
    if not text.str.match(_DAY_AND_MONTH).any():
        formats.append("mixed")
    return formats


def _parse(name: str, text: pd.Series, utc: bool) -> pd.DatetimeIndex:
    """The dates in the text, on which all the formats that suit it must agree."""
    has_year = text.str.contains(_YEAR)
    if not has_year.all():
        raise ValueError(
            f"In {name}, {text[~has_year].iloc[0]!r} is no date with a full year. {_REMEDY}, or "
            "drop its row if that holds a total or a note."
        )

    readings = []
    with warnings.catch_warnings(action="ignore"):  # pandas warns of the formats that it guesses.
        for date_format in _likely_formats(text):
            try:
                readings.append(pd.DatetimeIndex(pd.to_datetime(text, format=date_format, utc=utc)))
            except ValueError:
                continue
    if not readings:
        raise ValueError(
            f"The dates in {name}, such as {text.iloc[0]!r}, have no one format. {_REMEDY}."
        )

    for other in readings[1:]:
        differs = other != readings[0]
        if differs.any():
            raise ValueError(
                f"The dates in {name} are ambiguous: in {text[differs].iloc[0]!r} the day or the "
                f"month may come first. {_REMEDY}."
            )
    return readings[0]
