"""The tables that the plot of a report shows."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from sunjax.frames.fits import Fit
from sunjax.frames.reading.tables import as_pandas
from sunjax.inputs.warning import held_back
from sunjax.plot import reports

_SHOWN = 12  # Series.


def _panels(fit: Fit) -> Iterator[tuple[str, np.ndarray]]:
    yield from fit.shares(plotted=True)
    for x, path in fit.coefficients():
        yield f"coefficient of {x[6:].replace(')[', ' [') if x.endswith(']') else x[6:-1]}", path


def plot(analysis: Any, ahead: Any, level: float, series: Any) -> Any:
    """`Analysis.plot`."""
    fit, reader = analysis._fit, analysis._fit.design.reader
    if reader.has_series:
        return _small_multiples(analysis, ahead, level, series)
    if series is not None:
        raise ValueError("The formula has no series. A term that drifts before a bar makes them.")
    name, y, forecast = _observed(analysis, ahead, level)
    both = analysis._over_time(_panels, level)
    panels = {x: both[x] for x in dict.fromkeys(x for x, _ in both.columns)}
    fitted = analysis.fitted(level)
    if reader.groupings and fit.rows.times.has_duplicates:  # A line through all groups is a blur.
        name, fitted = (
            f"{name}, and the fit without the groups",
            analysis.fitted(level, groups=False),
        )
    return reports.analysis(name, y, reader.response.classes, fitted, forecast, panels, level)


def _observed(analysis: Any, ahead: Any, level: float) -> tuple[str, np.ndarray, Any]:
    """The name of y, its values and its forecast. A binomial's are shares."""
    fit, reader = analysis._fit, analysis._fit.design.reader
    name, rows, forecast = reader.response.name, fit.rows.take(reader.listed(fit.rows)), None
    if ahead is not None:
        with held_back():  # The plot shows the median where the mean is NaN.
            forecast = analysis.forecast(
                ahead, level, groups=reader.has_series or not reader.groupings
            )
    y = rows.y
    if "trials" in rows.values:
        name += ", as a share of the trials"
        y = y / np.where(rows.values["trials"] > 0, rows.values["trials"], np.nan)
        if forecast is not None:
            is_steps = isinstance(ahead, int | np.integer)
            frame = forecast if is_steps else as_pandas(ahead)
            forecast = forecast.div(reader.response.values(frame, frame.index)["trials"], axis=0)
    return name, y, None if forecast is None else forecast.sort_index(kind="stable")


def _small_multiples(analysis: Any, ahead: Any, level: float, series: Any) -> Any:
    fit, reader = analysis._fit, analysis._fit.design.reader
    labels = reader.series.labels
    series = labels[:_SHOWN] if series is None else series if np.ndim(series) else [series]
    wanted = labels.get_indexer(series)
    if (wanted < 0).any() or not len(wanted):
        raise ValueError(
            f"series must be among the values of {labels.name}, such as {labels[0]!r}."
        )
    # Only these are drawn. Steps ahead still count from the last time of all.
    kept, key = np.isin(fit.rows.series, wanted), reader.series.key
    own = dataclasses.replace(reader, past=reader.past[reader.past[key].isin(wanted)])
    is_steps = isinstance(ahead, int | np.integer)
    design = dataclasses.replace(fit.design, reader=own) if is_steps else fit.design
    sites = tuple(x[kept] for x in fit.sites)
    fit = dataclasses.replace(fit, design=design, rows=fit.rows.take(kept), sites=sites)
    name, y, forecast = _observed(analysis := type(analysis)(fit, []), ahead, level)
    fitted, panels = analysis.fitted(level), {}
    for label in series:
        rows = fitted.index.get_level_values(0) == label
        has_future = forecast is not None and label in forecast.index.get_level_values(0)
        later = forecast.xs(label) if has_future else None
        panels[label] = y[rows], fitted[rows].droplevel(0), later
    return reports.small_multiples(name, reader.response.classes, panels, level)
