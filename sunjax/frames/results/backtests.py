"""Forecasts from many origins, each from the data up to it."""

from typing import Any

import numpy as np

from sunjax.frames.design import doubts, make_design
from sunjax.frames.fits import Fit
from sunjax.frames.reading.left_side import Transform
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.reading.times import is_from
from sunjax.frames.results.forecasts import OutcomeDraws, forecast_columns
from sunjax.frames.results.rolling import rolling_forecasts
from sunjax.frames.results.summaries import with_warning
from sunjax.frames.sampling import fit_of
from sunjax.frames.series.backtests import series_forecasts
from sunjax.inputs import checks
from sunjax.inputs.extras import pd
from sunjax.inputs.labels import unused_name
from sunjax.inputs.warning import warn
from sunjax.runtime.placement import in_float64


@in_float64()
def backtest(
    fit: Fit, horizons: Any, start: Any, refit_every: int | None, level: float, units: Transform
) -> Any:
    """`Analysis.backtest`."""
    reader, rows = fit.design.reader, fit.rows
    if not np.ndim(horizons):
        horizons = range(1, checks.check_count("horizons", horizons) + 1)
    if not len(horizons := np.unique([checks.check_count("a horizon", x) for x in horizons])):
        raise ValueError("horizons is empty. Give a list of steps ahead, or h for 1 to h.")
    steps, later = reader.counted(rows.steps), is_from(rows.times, start)
    origins = np.flatnonzero((np.diff(steps) > 0) & later[:-1])  # The last row of each time.
    if not len(origins) or not rows.usable[: origins[0] + 1].any():
        raise ValueError(
            f"start must lie between {rows.times[0]} and {rows.times[-1]}, but is {start!r}"
        )
    # The rows at horizon h are those over h − 1 steps ahead, up to h.
    ends = steps[origins, None, None] + horizons[:, None] + [-1, 0] + 1e-6
    ranges = np.searchsorted(steps, ends).clip(origins[:, None, None] + 1)
    if not np.ptp(ranges, axis=2).any():
        raise ValueError(f"No row is {horizons[0]} steps of {reader.clock} after start, or more.")
    every = len(origins) if refit_every is None else checks.check_count("refit_every", refit_every)
    tables, told = [], set(doubts(fit.design, rows))
    for first in range(0, len(origins), every):
        own, past = slice(first, first + every), rows.take(slice(origins[first] + 1))
        if not (reached := np.flatnonzero(np.ptp(ranges[own], axis=2).any(1))).size:
            continue
        own = slice(first, first + int(reached[-1]) + 1)
        design = make_design(reader, past, fit.options.priors)
        for doubt in (x for x in doubts(design, past) if x not in told):
            told.add(doubt)
            warn(
                f"Up to the origin {past.times[-1]}: {doubt} So the forecasts from there on cannot "
                "be trusted. Pass a later start."
            )
        earlier = fit_of(design, past, fit.options)
        tables.append(_from_origins(earlier, rows, origins[own], ranges[own], level, units))
    return with_warning(pd.concat(tables, ignore_index=True))


def _from_origins(
    fit: Fit,
    rows: FrameRows,
    origins: np.ndarray,
    ranges: np.ndarray,
    level: float,
    units: Transform,
) -> Any:
    """The table for these origins, each with ranges of rows. The fit ends at the first."""
    design, response, shown = fit.design, fit.design.reader.response, rows.shown
    counts = np.ptp(ranges, axis=2).sum(1)
    wanted = np.arange(counts.max()) < counts[:, None]
    targets = np.tile(origins[:, None] + 1, counts.max())
    targets[wanted] = np.concatenate([shown[slice(*x)] for x in ranges.reshape(-1, 2)])
    forecasts: Any = series_forecasts if design.reader.series else rolling_forecasts
    at_floor = design.at_floor(rows, units)
    parts = []
    for places, y, prob, signal, log_score in forecasts(fit, rows, origins, targets, at_floor):
        at = targets.ravel()[places]
        paths = OutcomeDraws(y, prob, signal).in_users_units(
            design, {k: x[at] for k, x in rows.values.items()}
        )
        columns = forecast_columns(response, paths, level, units)
        median = columns.pop("median")
        if response.has_many_classes:
            each = zip(response.classes or [], paths.mean.mean(0).T, strict=True)
            columns |= {f"P({name})": x for name, x in each}
        parts.append(pd.DataFrame(columns | {"log_score": log_score, "median": median}, places))
    table = pd.concat(parts).sort_index()[wanted.ravel()].reset_index(drop=True)
    origin, target = np.repeat(origins, counts), targets[wanted]
    with np.errstate(all="ignore"):
        table["log_score"] -= design.log_scale(rows, units)[target]
    steps = design.reader.counted(rows.steps)
    heads = {
        "origin": rows.times[origin],
        "horizon": np.ceil(steps[target] - steps[origin] - 1e-6).astype(int),
        "time": rows.times[target],
        "observed": units.back(rows.y[target]),
    }
    table = pd.concat([pd.DataFrame(heads), table], axis=1)
    if design.reader.has_series:
        series = design.reader.series
        table.insert(0, unused_name(series.name, table.columns), series.labels[rows.series[target]])
    return table
