"""Where the search starts for each measured series, whose scales may differ by any factor.

The sd of a series' first level and the shared intercept form a funnel: the nearer the intercept is
to a small series, the smaller that sd, and the tighter the series holds the intercept. A chain that
starts at the funnel's mouth may never reach its neck, so the start follows the series' scales.
"""

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.labels import series_of

_FEWEST_ROWS_FOR_A_SCALE = 4  # A series with fewer takes the median sd of the others.
_ROUNDS = 3  # The centre and the spreads depend on each other, and settle within so many.


def is_sd_of_first_level(name: str) -> bool:
    """Whether this parameter is the sd of a series' first level, or intercept, about the shared."""
    return name.startswith("sd(1|")


def log_scales(design: Design, rows: FrameRows, units: np.ndarray) -> np.ndarray:
    """A guess (k, S) at the log of each unit's sds, and zero for its other parameters."""
    logs = np.zeros((len(design.own_parameters), len(units)))
    if not (design.reader.has_series and design.reader.response.is_measured):
        return logs
    rows = rows.take(rows.usable)
    y = design.y(rows)
    unit = np.searchsorted(units, series_of(rows))
    sizes = np.bincount(unit)
    means = np.bincount(unit, y) / sizes
    deviations = y - means[unit]
    variances = np.bincount(unit, deviations**2) / sizes
    sds = np.sqrt(variances)
    is_known = (sizes >= _FEWEST_ROWS_FOR_A_SCALE) & (sds > 0)
    usual_sd = np.median(sds[is_known]) if is_known.any() else 1
    sds = np.where(is_known, sds, usual_sd)
    level_sds = _level_sds(means, sds)
    for i, name in enumerate(design.own_parameters):
        if design.parameters[name].is_sd:
            logs[i] = np.log(level_sds if is_sd_of_first_level(name) else sds)
    return logs


def _level_sds(means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """How far each series may lie from the centre, from the series' means and sds (S,).

    That joins its own distance with the usual distance of series whose sd is like its own.
    """
    usual = np.ones(len(means))
    for _ in range(_ROUNDS):
        centre = _weighted_median(means, weights=1 / usual)
        distances = np.hypot(means - centre, sds)
        usual = np.exp(_resistant_line(np.log(sds), np.log(distances)))
    return np.hypot(distances, usual)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """The value that has half of the weight below it, by linear interpolation."""
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, below, values[order]))


def _resistant_line(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fitted values of a line with a slope in [0, 1], through the medians of two halves.

    The run between the halves is lengthened by 1, so the slope is near 0 if all x are alike.
    """
    is_low = x <= np.median(x)
    is_high = x >= np.median(x)
    rise = np.median(y[is_high]) - np.median(y[is_low])
    run = np.median(x[is_high]) - np.median(x[is_low])
    slope = np.clip(rise / (run + 1), 0, 1)
    line = slope * x
    intercept = np.median(y - line)
    return line + intercept
