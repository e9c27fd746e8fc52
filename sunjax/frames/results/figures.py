"""The tables that the plot of a report shows. `plot/reports.py` draws them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.frames.fits import Fit
from sunjax.frames.reading.tables import as_pandas
from sunjax.frames.results.components import NamedPaths, drifting_coefficients, plotted_shares
from sunjax.frames.results.data_tables import fitted_table, paths_table
from sunjax.frames.results.future_tables import forecast_table, is_steps
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.labels import grouping_of_series, series_of
from sunjax.inputs.warning import held_back
from sunjax.plot import reports

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SERIES_SHOWN = 12  # By default.


class _Observed(NamedTuple):
    """What a panel of y shows beside the fit. A binomial's values are shares of its trials."""

    name: str
    y: np.ndarray  # In the order of the tables.
    forecast: pd.DataFrame | None


def plot(fit: Fit, ahead: object, level: float, series: object) -> list[Axes]:
    """The plot of `Analysis.plot`."""
    reader = fit.design.reader
    if isinstance(fit, SeriesFit) and reader.has_series:
        return _small_multiples(fit, ahead, level, series)
    if series is not None:
        raise ValueError("The formula has no series. A term that drifts before a bar makes them.")

    name, y, forecast = _observed(fit, ahead, level)
    table = paths_table(fit, _panels, level)
    titles = dict.fromkeys(title for title, _ in table.columns)
    panels = {title: table[title] for title in titles}
    is_blur = bool(reader.groupings) and fit.rows.times.has_duplicates  # A line through all groups.
    if is_blur:
        name += ", and the fit without the groups"
    fitted = fitted_table(fit, level, fit.design.units(original=False), groups=not is_blur)
    return reports.analysis(name, y, reader.response.classes, fitted, forecast, panels, level)


def _panels(fit: Fit) -> NamedPaths:
    """The paths below the data, with their titles."""
    yield from plotted_shares(fit)
    for name, paths in drifting_coefficients(fit):
        yield f"coefficient of {_covariate_in(name)}", paths


def _covariate_in(name: str) -> str:
    """It takes "drift(x)" to "x", and that of a class, "drift(x)[b]", to "x [b]"."""
    inside = name[len("drift(") :]
    return inside.replace(")[", " [") if name.endswith("]") else inside[:-1]


def _observed(fit: Fit, ahead: object, level: float) -> _Observed:
    reader = fit.design.reader
    rows = fit.rows.take(reader.listed(fit.rows))
    name = reader.response.name
    y = rows.y
    has_trials = "trials" in rows.values
    if has_trials:
        name += ", as a share of the trials"
        y = y / np.where(rows.values["trials"] > 0, rows.values["trials"], np.nan)
    if ahead is None:
        return _Observed(name=name, y=y, forecast=None)

    groups = reader.has_series or not reader.groupings
    with held_back():  # The plot shows the median where the mean is NaN.
        forecast = forecast_table(fit, ahead, level, fit.design.units(original=False), groups)
    if has_trials:
        frame = forecast if is_steps(ahead) else as_pandas(ahead)
        forecast = forecast.div(reader.response.values(frame, frame.index)["trials"], axis=0)
    return _Observed(name=name, y=y, forecast=forecast.sort_index(kind="stable"))


def _small_multiples(fit: SeriesFit, ahead: object, level: float, series: object) -> list[Axes]:
    """A panel for each of some series, with its data, its fit and any forecast."""
    reader = fit.design.reader
    all_labels = grouping_of_series(reader).labels
    if series is None:
        labels = all_labels[:_SERIES_SHOWN]
    elif isinstance(series, Iterable) and not isinstance(series, str | bytes):
        labels = list(series)
    else:
        labels = [series]
    wanted = all_labels.get_indexer(labels)
    if (wanted < 0).any() or not len(wanted):
        raise ValueError(
            f"series must be among the values of {all_labels.name}, such as {all_labels[0]!r}."
        )

    fit = _only_of(fit, wanted, ahead)
    name, y, forecast = _observed(fit, ahead, level)
    fitted = fitted_table(fit, level, fit.design.units(original=False))
    panels = {}
    for label in labels:
        is_in_series = fitted.index.get_level_values(0) == label
        later = None
        if forecast is not None and label in forecast.index.get_level_values(0):
            later = forecast.xs(label)
        panels[label] = y[is_in_series], fitted[is_in_series].droplevel(0), later
    return reports.small_multiples(name, reader.response.classes, panels, level)


def _only_of(fit: SeriesFit, series: np.ndarray, ahead: object) -> SeriesFit:
    """The fit of these series alone, so that no paths are drawn for the others."""
    kept = np.flatnonzero(np.isin(series_of(fit.rows), series))
    fit = fit.with_rows(fit.rows.take(kept), kept)
    if not is_steps(ahead):
        return fit
    # The reader's past says which series to forecast. Steps still count from the last time of all.
    reader = fit.design.reader
    assert reader.past is not None  # Only pickles from before the bar lack it.
    past = reader.past[reader.past[grouping_of_series(reader).key].isin(series)]
    design = dataclasses.replace(fit.design, reader=dataclasses.replace(reader, past=past))
    return dataclasses.replace(fit, design=design)
