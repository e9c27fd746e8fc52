"""Finding the step of a series in its times: the usual gap, and the days and hours that occur."""

import math

import numpy as np

JITTER = 0.2  # Times that are all this near to an even grid, in its steps, count as on it.
DAY = 86_400 * 10**6  # Microseconds.


def usual_gap(at: np.ndarray) -> float:
    """The most common gap between numbers. If many others are no multiple of it, but all are of
    the smallest, then that.
    """
    return _most_common(np.diff(np.unique(at)))


def staggered_gap(at: np.ndarray, series: np.ndarray) -> float | None:
    """The usual gap within a series, if each keeps to such steps, but not all to the same ones.

    So it is for shops whose weeks begin on different days.
    """
    order = np.lexsort([at, series])
    gaps = np.diff(at[order])[np.diff(series[order]) == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    gap = _most_common(gaps)
    is_even = is_whole(gaps / gap).mean() >= 0.95
    return gap if is_even and not is_whole((at - at[0]) / gap).all() else None


def _most_common(gaps: np.ndarray) -> float:
    if not len(gaps):
        return 1.0
    _, kind, counts = np.unique(np.round(np.log(gaps), 6), return_inverse=True, return_counts=True)
    usual = np.median(gaps[kind == counts.argmax()] if counts.max() > len(gaps) / 10 else gaps)
    least = np.median(gaps[kind == 0])
    is_sparse = is_whole(gaps / usual).mean() < 0.9 and is_whole(gaps / least).all()
    return float(least if is_sparse and usual < 10 * least else usual)


def is_whole(steps: np.ndarray) -> np.ndarray:
    """Up to rounding."""
    return np.abs(steps - steps.round()) < 1e-6


def even_grid(at: np.ndarray, gap: float) -> tuple[float, float] | None:
    """The step, and the first point less the first time, of an even grid that all times are near.

    That holds for rounded times, for the 1st and 15th of each month, and across a change of clocks.
    """
    at = np.unique(at) - at.min()
    gaps = np.diff(at)
    if len(at) < 8 or not (near := gaps[abs(np.log(gaps / gap)) < 0.3]).size:
        return None
    counted = np.r_[0, np.round(gaps / near.mean()).cumsum()]
    for step in gap, np.polyfit(counted, at, 1)[0]:
        off = at - step * counted
        if np.ptp(off) < 1.5 * JITTER * step and (np.diff(counted) > 0).all():
            return float(step), float(off.max() + off.min()) / 2
    return None


def day_and_time(wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days since a Monday, and the microseconds since midnight."""
    return np.divmod(wall.astype("M8[us]").astype(np.int64) + 3 * DAY, DAY)


def opening_times(wall: np.ndarray) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """The days of the week and the times of day that occur, unless no others are lacking.

    With one time a day there are no times of day.
    """
    day, time = day_and_time(np.unique(wall))
    dates = np.unique(day)
    days, hours = _occurring(dates // 7, dates % 7, 7), None
    if len(dates) == len(day):
        return None if days is None else (days, ())
    grid = int(np.gcd.reduce(np.r_[time - time[0], DAY]))
    if np.median(np.unique(time, return_counts=True)[1]) < 2:
        return None
    hours = _occurring(np.unique(day, return_inverse=True)[1], time // grid, DAY // grid)
    if days is None and hours is None:
        return None
    slots = np.arange(DAY // grid) if hours is None else np.array(hours)
    return days or tuple(range(7)), tuple((slots * grid + time[0] % grid).tolist())


def _occurring(cycle: np.ndarray, slot: np.ndarray, size: int) -> tuple[int, ...] | None:
    """The slots of a cycle that occur, if chance cannot explain that the others never do."""
    slots = np.unique(slot)
    at = cycle * len(slots) + np.searchsorted(slots, slot)
    open_, lacking = np.ptp(at) + 1, size - len(slots)
    if not lacking or len(slots) < 2:
        return None
    # The chance of a hole at an open time, and a bound on that of so many slots with only holes.
    hole, cycles = (open_ - len(at) + 1) / (open_ + 2), (open_ - 1) // len(slots)
    log_chance = lacking * (math.log(size) + cycles * math.log(hole)) - math.lgamma(lacking + 1)
    return tuple(slots.tolist()) if log_chance < math.log(0.02) else None
