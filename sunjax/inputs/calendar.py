"""Reading times: numbers, durations, and dates with their calendar and their wall clock."""

import dataclasses
import datetime
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.warning import warn

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


class Times(NamedTuple):
    """Numbers, or NumPy's dates or durations. Without a time zone both arrays are the same."""

    universal: Any
    wall: Any  # What the clocks showed.
    zone: datetime.tzinfo | None = None


def is_fixed_offset(zone: datetime.tzinfo | None) -> bool:
    """Whether a zone is only an offset, as in text, and so says nothing of when clocks change."""
    return isinstance(zone, datetime.timezone)


def _parse(text: str) -> Any:
    if text.isdigit() and len(text) not in (4, 8):
        raise ValueError(f"{text!r} is neither a year nor a date such as 20240131 or 2024-01-31")
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return None if text in ("", "NaT") else np.datetime64(text)


def _from_objects(entries: list[Any], zone: datetime.tzinfo | None) -> Times:
    entries = [_parse(x) if isinstance(x, str) else getattr(x, "start_time", x) for x in entries]
    known = [not (x is None or type(x).__name__ == "NAType" or x != x) for x in entries]
    zones = [getattr(x, "tzinfo", None) for x, seen in zip(entries, known, strict=True) if seen]
    if len({x is None for x in zones}) > 1:
        raise ValueError("some have a time zone, and others have none")
    kind = "m8" if any(isinstance(x, datetime.timedelta) for x in entries) else "M8"

    def clock(zone: datetime.tzinfo | None) -> np.ndarray:
        def one(x: Any) -> Any:
            aware = getattr(x, "tzinfo", None)
            return (x.astimezone(zone) if zone else x).replace(tzinfo=None) if aware else x

        values = [one(x) if seen else None for x, seen in zip(entries, known, strict=True)]
        return np.array(values, f"{kind}[us]")

    return Times(clock(datetime.UTC), clock(zone), next(iter(zones), None))


def read_times(name: str, times: Any, zone: datetime.tzinfo | None = None) -> Times:
    """Times in any form that users hold them in. `zone` is the wall clock's, if not their own."""
    if isinstance(times, Times):
        return times
    if checks.is_traced(times):
        return Times(jnp.asarray(times), jnp.asarray(times))
    column = getattr(times, "array", times)  # pandas converts its own far sooner than Python.
    if hasattr(column, "to_timestamp") and np.ndim(column):
        return read_times(name, column.to_timestamp().to_numpy())
    if getattr(getattr(column, "dtype", None), "tz", None):
        both = column.tz_convert(None), column.tz_convert(zone or column.tz).tz_localize(None)
        return Times(both[0].to_numpy(), both[1].to_numpy(), column.tz)
    zoned = getattr(getattr(times, "dtype", None), "time_zone", None)  # polars' would turn to UTC.
    array = np.array(times.to_list(), object) if zoned else np.asarray(times)
    entries = array.ravel().tolist() if array.dtype.kind in "OU" else []
    kinds = datetime.date | datetime.timedelta | np.datetime64 | str
    if any(isinstance(x, kinds) or hasattr(x, "start_time") for x in entries):
        try:
            universal, wall, zone = _from_objects(entries, zone)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold numbers or dates: {error}") from None
        return Times(universal.reshape(array.shape), wall.reshape(array.shape), zone)
    if array.dtype.kind not in "mM":
        array = np.asarray(checks.as_array(name, times))
        array = array.astype(float if array.dtype.kind == "f" else np.int64)
    array = array.astype("M8[D]") if array.dtype in ("M8[Y]", "M8[M]") else array
    return Times(array, array)


def _in_months(wall: np.ndarray, length: int) -> np.ndarray:
    """Dates in units of this many months. Those that keep one place in the month are whole."""
    days, months = wall.astype("M8[D]"), wall.astype("M8[M]")
    day = (days - months) / _DAY
    left = ((months + _MONTH) - days) / _DAY - 1
    same_day = ((day == day.max()) | (left == 0)).all()
    # The first or the last working day may be up to three days in.
    monthly = same_day or day.max() <= 3 or left.max() <= 3
    if monthly and len(np.unique(months)) == len(np.unique(wall)):
        return months.astype(int) / length
    whole = months.astype(int) // length
    start, end = ((x * length).astype("M8[M]").astype("M8[D]") for x in (whole, whole + 1))
    return whole + (wall - start) / (end - start)


def positions(times: Times, unit: str) -> tuple[Any, Any]:
    """Numbers in this unit: for the time that passes, and for the wall clock."""
    universal, wall, _ = times
    if wall.dtype.kind not in "mM":
        return universal, wall
    if unit in _MONTHS:
        if wall.dtype.kind == "m":
            raise ValueError(f'unit="{unit}" follows the calendar, so it needs dates')
        return (_in_months(wall, _MONTHS[unit]),) * 2
    if SECONDS[unit] >= SECONDS["day"] and not ((wall - wall[0]) % _DAY).astype(bool).any():
        universal = wall  # From noon to noon is a day, even if the clocks changed.
    length = np.timedelta64(SECONDS[unit], "s")
    return (universal - universal[0]) / length, (wall - wall[0]) / length


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedDates:
    """Dates in a form that `vmap` can pass to `times=`: their positions in every unit."""

    positions: dict[str, tuple[Any, Any]]

    @classmethod
    def of(cls, rows: Times) -> "TracedDates":
        """For dates (B, n), whose rows are separate series."""
        units = [*SECONDS, *(_MONTHS if rows.wall.dtype.kind == "M" else ())]
        pairs = [Times(*x) for x in zip(rows.universal, rows.wall, strict=True)]
        each = [{unit: positions(row, unit) for unit in units} for row in pairs]
        return cls(jax.tree.map(lambda *x: np.stack(x), *each))


class Gaps(NamedTuple):
    """The time (n,) before each step."""

    elapsed: Any
    wall: Any  # On the wall clock, which can run backward.
    start_is_known: bool  # If not, the first gap is taken to be 1.


def check_unit(unit: str) -> None:
    """Refuse a unit of time that is not known."""
    if unit not in SECONDS and unit not in _MONTHS:
        raise ValueError(f"unit must be one of {[*SECONDS, *_MONTHS]}, but is {unit!r}")


def gaps_between(times: Any, since: Any, unit: str) -> Gaps | None:
    """The gaps in this unit. Numbers are already in the user's unit."""
    check_unit(unit)
    if times is None:
        if since is not None:
            raise ValueError("since is the time of the step before times[0], so it needs times")
        return None
    if isinstance(times, TracedDates):
        if since is not None or unit not in times.positions:
            raise ValueError(
                "the dates of a panel take no since, and its durations no calendar unit"
            )
        shown = times.positions[unit][0]
        both = [x[np.r_[0, : len(x)]] for x in times.positions[unit]]
    else:
        shown, both = _with_since(times, since, unit)
    xp = checks.numpy_for(both)
    elapsed, wall = (
        xp.diff(x) + (since is None) * (np.arange(len(shown)) == 0) * 1.0 for x in both
    )
    if xp is np:
        checks.check_entries(
            "times", np.asarray(shown), elapsed < 0, "not fall below the time before"
        )
        return Gaps(elapsed, wall, since is not None)
    valid = (elapsed >= 0) & _resolves(both[0])
    return Gaps(jnp.where(valid, elapsed, jnp.nan), wall, since is not None)


def _with_since(times: Any, since: Any, unit: str) -> tuple[Any, Any]:
    """The times, and both positions (n + 1,) of `since`, or of the first time, and of them."""
    read = read_times("times", times)
    checks.check_shape("times", read.wall, ("n",))
    before = Times(read.universal[0], read.wall[0], read.zone)
    before = before if since is None else read_times("since", since, read.zone)
    checks.check_shape("since", before.wall, ())
    for name, (_, x, _) in ("times", read), ("since", before):
        if x.dtype.kind in "mM":
            checks.check_entries(name, x, np.isnat(x), "be a date")
        else:
            checks.check_finite(**{name: x})
    kinds = [x.wall.dtype.kind if x.wall.dtype.kind in "mM" else "f" for x in (read, before)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"since must be of the same kind as times, but is {since!r}")
    if (read.zone is None) != (before.zone is None):
        raise ValueError("times and since must both have a time zone, or neither. Localise one.")
    _check_not_dates(read.wall)
    xp = checks.numpy_for((read.wall, before.wall))
    joined = (
        xp.concatenate([xp.reshape(a, 1), b]) for a, b in zip(before[:2], read[:2], strict=True)
    )
    return read.wall, positions(Times(*joined), unit)


def _check_not_dates(x: Any) -> None:
    if checks.is_traced(x) or x.dtype.kind in "mM" or len(x) < 2:
        return
    month, day = x // 100 % 100, x % 100
    like_dates = (abs(x - 2e7) < 2e6) & (x % 1 == 0) & (abs(month - 6.5) < 6) & (abs(day - 16) < 16)
    if like_dates.all() and np.ptp(x // 100) > 0:
        warn(
            f"times such as {x[0]:.0f} are taken as numbers. If they are dates, pass them as text."
        )


def _resolves(times: Any) -> Any:
    """Whether traced times still hold their gaps. float32 keeps epoch seconds only to 128."""
    if times.dtype.kind != "f":
        return True
    rounding = jnp.finfo(times.dtype).eps * jnp.abs(times).max()
    whole = (times % 1 == 0).all() & (rounding < 2)
    return whole | (rounding * len(times) <= 0.01 * (times[-1] - times[0]))
