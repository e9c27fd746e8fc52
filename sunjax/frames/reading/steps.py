"""Finding the step of a series in its times: the usual gap, and the days and hours that occur.

These are rules of thumb, and `clock.py` says in which order they are tried. Their thresholds all
trade two mistakes: to see a pattern in rows that are missing by chance, and to miss a true one.
A *position* is a time as a plain number, such as the days since the data's first.
"""

import math
from typing import NamedTuple

import numpy as np

ROUNDING = 1e-6  # Numbers of steps that differ by less are equal.
JITTER = 0.2  # A time that is this near to a point of an even grid, in its steps, counts as on it.
DAY = 86_400 * 10**6  # In microseconds.

_THURSDAY = 3  # NumPy counts days from 1 January 1970, which was three days after a Monday.
_NEARLY_ALL = 0.95  # The share of the gaps that must be whole steps, for times to count as even.
_FEWEST_FOR_A_GRID = 8  # Fewer times could lie near an even grid by chance.
_NEAR_ONE_STEP = 0.3  # A gap counts as one step if its log is this near to that of the usual gap.
_SIGNIFICANCE = 0.02  # Days or hours are closed if chance leaves them empty less often than this.


def is_whole(steps: np.ndarray) -> np.ndarray:
    """Whether each number of steps is whole, up to rounding."""
    return np.abs(steps - steps.round()) < ROUNDING


def are_nearly_all_whole(steps: np.ndarray) -> bool:
    """Whether these numbers of steps are whole, but for a few exceptions."""
    return bool(is_whole(steps).mean() >= _NEARLY_ALL)


# The usual gap.


def usual_gap(positions: np.ndarray) -> float:
    """The gap between neighbouring positions that counts as one step."""
    return _step_among(np.diff(np.unique(positions)))


def staggered_gap(positions: np.ndarray, series: np.ndarray) -> float | None:
    """The usual gap within a series, if each keeps to such steps, but not all to the same ones.

    So it is for shops whose weeks begin on different days. Otherwise the result is None.
    """
    order = np.lexsort([positions, series])
    is_within_a_series = np.diff(series[order]) == 0
    gaps = np.diff(positions[order])[is_within_a_series]
    gaps = gaps[gaps > 0]
    if not len(gaps):
        return None
    step = _step_among(gaps)
    share_a_grid = is_whole((positions - positions[0]) / step).all()
    return step if are_nearly_all_whole(gaps / step) and not share_a_grid else None


def _step_among(gaps: np.ndarray) -> float:
    """The most common of these positive gaps, or their median if none makes up a tenth of them.

    If most steps have no row, the most common gap may be several steps. That shows in other gaps
    that are no multiple of it, while all are multiples of the smallest, which is then the step.
    """
    if not len(gaps):
        return 1.0
    rounded = np.round(np.log(gaps), 6)  # Gaps that agree to six digits are the same.
    _, rank, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    has_common_gap = counts.max() > len(gaps) / 10
    usual = float(np.median(gaps[rank == counts.argmax()] if has_common_gap else gaps))
    smallest = float(np.median(gaps[rank == 0]))

    usual_misses_many = is_whole(gaps / usual).mean() < 0.9
    smallest_fits_all = is_whole(gaps / smallest).all()
    # A far smaller gap more likely shows how uneven times were rounded.
    is_comparable = usual < 10 * smallest
    return smallest if usual_misses_many and smallest_fits_all and is_comparable else usual


# Times that are only near an even grid.


class Grid(NamedTuple):
    """Evenly spaced positions."""

    step: float
    origin: float  # Its first point, less the first time.


def even_grid(positions: np.ndarray, gap: float) -> Grid | None:
    """An even grid, with steps of about the usual `gap`, that all positions are near, or None.

    There is one for rounded times, for the 1st and 15th of each month, and across a change of the
    clocks. Its step is that gap if possible, and else the slope of a least-squares line.
    """
    positions = np.unique(positions) - positions.min()
    if len(positions) < _FEWEST_FOR_A_GRID:
        return None
    gaps = np.diff(positions)
    log_ratios = np.log(gaps / gap)
    single_steps = gaps[abs(log_ratios) < _NEAR_ONE_STEP]
    if not single_steps.size:
        return None
    steps_between = np.round(gaps / single_steps.mean())
    if not (steps_between > 0).all():  # Two times would share a point.
        return None

    counted = np.r_[0, steps_between.cumsum()]
    fitted_step = np.polyfit(counted, positions, 1)[0]
    for step in (gap, fitted_step):
        residuals = positions - step * counted
        # The grid runs through the middle of their range, so each is within 0.75 `JITTER` of it.
        if np.ptp(residuals) < 1.5 * JITTER * step:
            return Grid(step=float(step), origin=float(residuals.max() + residuals.min()) / 2)
    return None


# The days of the week, and the times of day, that occur.


def day_and_time(wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dates on the wall clock as the days since a Monday, and the microseconds since midnight."""
    microseconds = wall.astype("M8[us]").astype(np.int64)
    return np.divmod(microseconds + _THURSDAY * DAY, DAY)


def wall_clock(day: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The dates that `day_and_time` takes to these days and times of day."""
    microseconds = (day - _THURSDAY) * DAY + time
    return microseconds.astype("M8[us]")


class OpeningTimes(NamedTuple):
    """When a series has rows, as a shop has when it is open."""

    days: tuple[int, ...]  # Of the week, from 0 for Monday.
    hours: tuple[int, ...]  # The times of day in microseconds, or none if a day has one row.


def opening_times(wall: np.ndarray) -> OpeningTimes | None:
    """The days of the week and the times of day that occur, or None if none seems closed."""
    day, time = day_and_time(np.unique(wall))
    distinct_days, which_day = np.unique(day, return_inverse=True)
    open_days = _open_slots(cycle=distinct_days // 7, slot=distinct_days % 7, size=7)
    if len(distinct_days) == len(day):
        return None if open_days is None else OpeningTimes(days=open_days, hours=())

    _, repeats = np.unique(time, return_counts=True)
    if np.median(repeats) < 2:  # The times of day do not recur.
        return None
    # The longest slot that divides the day, and puts every time at the same place in its slot.
    slot_length = int(np.gcd.reduce(np.r_[time - time[0], DAY]))
    slots_per_day = DAY // slot_length
    open_slots = _open_slots(cycle=which_day, slot=time // slot_length, size=slots_per_day)
    if open_days is None and open_slots is None:
        return None
    slots = np.arange(slots_per_day) if open_slots is None else np.array(open_slots)
    hours = slots * slot_length + time[0] % slot_length
    return OpeningTimes(days=open_days or tuple(range(7)), hours=tuple(hours.tolist()))


def _open_slots(cycle: np.ndarray, slot: np.ndarray, size: int) -> tuple[int, ...] | None:
    """The slots that occur, if chance cannot explain that the others never do, and else None.

    Each distinct time lies in a cycle, such as a week, and in one of its `size` slots, such as a
    weekday. Suppose that every slot is open, and lacks its row by chance with the probability h.
    That some m slots then have no row in c cycles has a probability of at most sizeᵐ / m! · hᶜᵐ.
    """
    occurring = np.unique(slot)
    never = size - len(occurring)
    if never == 0 or len(occurring) < 2:
        return None
    # Counted in the slots that occur, the times cover so many places, of which some are holes.
    place = cycle * len(occurring) + np.searchsorted(occurring, slot)
    places = int(np.ptp(place)) + 1
    holes = places - len(place)
    chance_of_hole = (holes + 1) / (places + 2)  # Laplace's rule of succession.
    cycles = (places - 1) // len(occurring)

    log_chance_per_slot = math.log(size) + cycles * math.log(chance_of_hole)
    log_chance = never * log_chance_per_slot - math.lgamma(never + 1)
    return tuple(occurring.tolist()) if log_chance < math.log(_SIGNIFICANCE) else None
