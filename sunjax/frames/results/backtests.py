"""Forecasts from many origins, each from the data up to it, beside what then happened.

The origins are split into runs of `refit_every`. For each run the priors and the posterior are made
anew from the rows up to its first origin, so no forecast sees a later y. A filter then carries the
states through the run: see `rolling.py`. `origins.py` explains the words.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sunjax.frames.design import doubts, make_design
from sunjax.frames.fits import Fit
from sunjax.frames.reading.left_side import Transform
from sunjax.frames.reading.rows import FrameRows, Reader
from sunjax.frames.reading.times import is_from
from sunjax.frames.results.forecasts import forecast_columns
from sunjax.frames.results.origins import Forecasts, Origins
from sunjax.frames.results.rolling import rolling_forecasts
from sunjax.frames.results.rolling_series import series_forecasts
from sunjax.frames.results.summaries import with_warning
from sunjax.frames.sampling import fit_of
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.labels import grouping_of_series, series_of
from sunjax.inputs.checks import check_count
from sunjax.inputs.extras import pd
from sunjax.inputs.labels import unused_name
from sunjax.inputs.warning import warn
from sunjax.runtime.placement import in_float64

_ROUNDING = 1e-6  # Steps that differ by less are equal.


@in_float64()
def backtest(
    fit: Fit,
    horizons: int | Sequence[int],
    start: object,
    refit_every: int | None,
    level: float,
    units: Transform,
) -> pd.DataFrame:
    """The table of `Analysis.backtest`, in these units."""
    reader = fit.design.reader
    rows = fit.rows
    steps_ahead = _read_horizons(horizons)
    origins = _origins_from(reader, rows, start)
    ranges = _target_ranges(reader, rows, origins, steps_ahead)
    run_length = len(origins) if refit_every is None else check_count("refit_every", refit_every)

    tables = []
    already_told = set(doubts(fit.design, rows))
    for first in range(0, len(origins), run_length):
        with_targets = np.flatnonzero(_num_targets(ranges[first : first + run_length]))
        if not with_targets.size:
            continue
        run = slice(first, first + with_targets[-1] + 1)
        earlier = _fit_up_to(fit, origins[first], already_told)
        tables.append(_table_of_run(earlier, rows, origins[run], ranges[run], level, units))
    return with_warning(pd.concat(tables, ignore_index=True))


def _read_horizons(horizons: int | Sequence[int]) -> np.ndarray:
    """The user's horizons as distinct whole numbers, in order."""
    if isinstance(horizons, int) or not np.ndim(horizons):
        return np.arange(1, check_count("horizons", horizons) + 1)
    if not len(horizons):
        raise ValueError("horizons is empty. Give a list of steps ahead, or h for 1 to h.")
    return np.unique([check_count("a horizon", horizon) for horizon in horizons])


def _origins_from(reader: Reader, rows: FrameRows, start: object) -> np.ndarray:
    """The position of the last row of each time from `start` on, but for the data's last time."""
    ends_a_time = np.diff(reader.counted(rows.steps)) > 0
    origins = np.flatnonzero(ends_a_time & is_from(rows.times, start)[:-1])
    if not len(origins) or not rows.usable[: origins[0] + 1].any():
        raise ValueError(
            f"start must lie between {rows.times[0]} and {rows.times[-1]}, but is {start!r}"
        )
    return origins


def _target_ranges(
    reader: Reader, rows: FrameRows, origins: np.ndarray, horizons: np.ndarray
) -> np.ndarray:
    """The start and the stop (origins, horizons, 2) of the rows at each horizon of each origin.

    The rows at horizon h are those that lie more than h − 1 steps ahead, and at most h.
    """
    steps = reader.counted(rows.steps)
    ends = steps[origins, None, None] + horizons[:, None] + [-1, 0] + _ROUNDING
    ranges = np.searchsorted(steps, ends).clip(origins[:, None, None] + 1)
    if not _num_targets(ranges).any():
        raise ValueError(f"No row is {horizons[0]} steps of {reader.clock} after start, or more.")
    return ranges


def _num_targets(ranges: np.ndarray) -> np.ndarray:
    """How many rows each origin forecasts, from its `_target_ranges`."""
    return np.ptp(ranges, axis=2).sum(1)


def _fit_up_to(fit: Fit, origin: int, already_told: set[str]) -> Fit:
    """A new fit of the rows up to the origin. Each new doubt is told, and added to the set."""
    past = fit.rows.take(slice(origin + 1))
    design = make_design(fit.design.reader, past, fit.options.priors)
    for doubt in doubts(design, past):
        if doubt not in already_told:
            already_told.add(doubt)
            warn(
                f"Up to the origin {past.times[-1]}: {doubt} So the forecasts from there on cannot "
                "be trusted. Pass a later start."
            )
    return fit_of(design, past, fit.options)


def _table_of_run(
    fit: Fit,
    rows: FrameRows,
    positions: np.ndarray,
    ranges: np.ndarray,
    level: float,
    units: Transform,
) -> pd.DataFrame:
    """The table for the origins at these positions. The fit ends at the first of them."""
    counts = _num_targets(ranges)
    is_wanted = np.arange(counts.max()) < counts[:, None]
    shown = rows.shown
    wanted = np.concatenate([shown[start:stop] for start, stop in ranges.reshape(-1, 2)])
    targets = np.tile(positions[:, None] + 1, counts.max())
    targets[is_wanted] = wanted
    at_floor = fit.design.at_floor(rows, units)
    origins = Origins(
        rows=rows,
        positions=positions,
        targets=targets,
        at_floor=at_floor if at_floor.any() else None,
    )

    if isinstance(fit, SeriesFit):
        forecasts = series_forecasts(fit, origins)
    else:
        forecasts = rolling_forecasts(fit, origins)
    parts = [_summarised(fit, origins, part, level, units) for part in forecasts]
    table = pd.concat(parts).sort_index()[is_wanted.ravel()].reset_index(drop=True)
    with np.errstate(all="ignore"):
        table["log_score"] -= fit.design.log_scale(rows, units)[wanted]
    return _labelled(table, fit.design.reader, rows, np.repeat(positions, counts), wanted, units)


def _summarised(
    fit: Fit, origins: Origins, forecasts: Forecasts, level: float, units: Transform
) -> pd.DataFrame:
    """The mean, interval, score and median of some forecasts, with their places as the index."""
    response = fit.design.reader.response
    targets = origins.targets.ravel()[forecasts.places]
    values = {name: column[targets] for name, column in origins.rows.values.items()}
    paths = forecasts.draws.in_users_units(fit.design, values)
    columns = forecast_columns(response, paths, level, units)
    median = columns.pop("median")  # It is the last column of every table.
    if response.has_many_classes:
        for name, prob in zip(response.classes or [], paths.mean.mean(0).T, strict=True):
            columns[f"P({name})"] = prob
    columns |= {"log_score": forecasts.log_score, "median": median}
    return pd.DataFrame(columns, forecasts.places)


def _labelled(
    table: pd.DataFrame,
    reader: Reader,
    rows: FrameRows,
    origins: np.ndarray,
    targets: np.ndarray,
    units: Transform,
) -> pd.DataFrame:
    """The table, behind columns that say what each row forecasts from where, and what happened."""
    steps = reader.counted(rows.steps)
    labels = {
        "origin": rows.times[origins],
        "horizon": np.ceil(steps[targets] - steps[origins] - _ROUNDING).astype(int),
        "time": rows.times[targets],
        "observed": units.back(rows.y[targets]),
    }
    table = pd.concat([pd.DataFrame(labels), table], axis=1)
    if reader.has_series:
        grouping = grouping_of_series(reader)
        name = unused_name(grouping.name, table.columns)
        table.insert(0, name, grouping.labels[series_of(rows)[targets]])
    return table
