"""Forecasts from many origins, each from the data up to it."""

import functools
from typing import Any

import jax
import numpy as np

from sunjax.analysis.rolling import rolling_forecasts
from sunjax.frames.clock import time_like
from sunjax.frames.design import make_design
from sunjax.frames.fits import Fit, in_float64
from sunjax.frames.forecasts import forecast_columns, in_users_units
from sunjax.frames.rows import FrameRows, lengthened
from sunjax.inputs import checks
from sunjax.inputs.extras import pd


@in_float64()
def backtest(fit: Fit, horizons: Any, start: Any, refit_every: int | None, level: float) -> Any:
    """`Analysis.backtest`."""
    reader, rows = fit.design.reader, fit.rows
    if not np.ndim(horizons):
        horizons = range(1, checks.check_count("horizons", horizons) + 1)
    horizons = [checks.check_count("a horizon", x) for x in horizons]
    # An origin is the last row of its time. Uneven times count as one step each.
    steps = rows.steps if reader.is_regular else np.unique(rows.steps, return_inverse=True)[1]
    origins = np.flatnonzero(
        (np.diff(steps) > 0) & (rows.times[:-1] >= time_like(rows.times, start, "start"))
    )
    if not len(origins) or not rows.usable[: origins[0] + 1].any():
        raise ValueError(
            f"start must lie between {rows.times[0]} and {rows.times[-1]}, but is {start!r}"
        )
    width = int(
        (np.searchsorted(steps, steps[origins] + max(horizons), "right") - origins - 1).max()
    )
    every = len(origins) if refit_every is None else checks.check_count("refit_every", refit_every)
    tables = []
    for first in range(0, len(origins), every):
        own, past = origins[first : first + every], rows.take(slice(origins[first] + 1))
        earlier = Fit.of(make_design(reader, past, fit.options.priors), past, fit.options)
        tables.append(_from_origins(earlier, rows, own, steps, max(width, 1), level))
    table = pd.concat(tables)
    return table[table.horizon.isin(horizons)].reset_index(drop=True)


def _from_origins(
    fit: Fit, rows: FrameRows, origins: np.ndarray, steps: np.ndarray, width: int, level: float
) -> Any:
    """The rows of the table for these origins, of which the first is where the fit ends."""
    design, response, begin = fit.design, fit.design.reader.response, origins[0] + 1
    at = np.arange(begin, origins[-1] + width + 1)
    later = lengthened(rows.take(np.minimum(at, rows.size - 1)))
    build = functools.partial(design.build, later, rows.steps[origins[0]])
    targets = origins[:, None] + np.arange(1, width + 1)
    origin, target = np.repeat(origins, width), np.minimum(targets.ravel(), rows.size - 1)
    y, lags = (rows.y - design.centre) / design.scale, design.lags()
    back = origins[:, None] - np.arange(max(lags.values(), default=0))
    recent = np.where(back < 0, np.nan, y[np.maximum(back, 0)])
    last = fit.draws._replace(samples=fit.states([-1]))
    arguments = design.y(later), origins - origins[0], y[target].reshape(-1, width), lags, recent
    *drawn, log_score = jax.device_get(
        rolling_forecasts(fit.options.key(3), build, last, *arguments)
    )

    trials = rows.values["trials"][target] if "trials" in rows.values else 1
    paths = in_users_units(design, *(x.astype(float) for x in drawn), trials)  # type: ignore[call-arg]
    columns = forecast_columns(response, paths, level)
    if response.has_many_classes:
        columns |= {
            f"P({x})": prob
            for x, prob in zip(response.classes or [], paths.mean.mean(0).T, strict=True)
        }
    columns["log_score"] = log_score - design.log_scale(rows)[target]
    horizon = (steps[target] - steps[origin]).astype(int)
    if lags:  # A missing row breaks the feedback.
        earliest = np.repeat(np.maximum(back[:, -1], 0), width)
        unbroken = steps[target] - steps[earliest] == target - earliest
        columns = {name: np.where(unbroken, x, np.nan) for name, x in columns.items()}
    heads = {
        "origin": rows.times[origin],
        "horizon": horizon,
        "time": rows.times[target],
        "observed": rows.y[target],
    }
    return pd.DataFrame(heads | columns)[targets.ravel() < rows.size]
