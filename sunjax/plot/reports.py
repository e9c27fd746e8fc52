"""The figures of `infer`, `impact` and `rate`.

They take pandas tables whose index is the time. A table of a band has the columns `mean`, `lower`
and `upper`, and perhaps `median`. `classes` names the classes of y, and is None if it has none. If
there are more than two, the tables of the fit and the forecast have a column for each instead.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from sunjax.plot.axes import WIDTH, draw_legend, new_axes, plain_text, stack_classes, time_axis

if TYPE_CHECKING:
    import pandas as pd

# These only decide how a picture looks.
_CROWDED = 600  # From so many points on, lines are thinner and dots smaller.
_LONG = 300  # A line through no more points than this is never taken as jagged.
_JAGGED = 0.3  # A longer one is, if its mean step is over this share of its standard deviation.
_WINDOWS = 30  # Jagged probabilities of classes are averaged over one part in so many of the rows.


class _Series(NamedTuple):
    """What one panel shows of a series."""

    y: np.ndarray  # (n,)
    fitted: pd.DataFrame
    forecast: pd.DataFrame | None


class _Times(NamedTuple):
    """The positions on the time axis of the data's rows, and of any rows after them."""

    past: np.ndarray
    future: np.ndarray

    @property
    def both(self) -> np.ndarray:
        return np.concatenate([self.past, self.future])


def analysis(
    name: str,
    y: np.ndarray,
    classes: Sequence[Hashable] | None,
    fitted: pd.DataFrame,
    forecast: pd.DataFrame | None,
    panels: Mapping[str, pd.DataFrame],
    level: float,
) -> list[Axes]:
    """The data with the fit and any forecast, above a panel for each component, by its title."""
    axes = _stacked_axes([2.0] + [1.0] * len(panels))
    top = axes[0]
    times = _shared_time_axis(axes, fitted, forecast)
    series = _Series(y=y, fitted=fitted, forecast=forecast)
    description = _draw_series(top, times, series, classes, level)
    _set_title(top, name + description)
    draw_legend(top)
    for ax, (title, table) in zip(axes[1:], panels.items(), strict=True):
        if title.startswith("season"):  # It is a line, however fast it swings.
            _draw_band(ax, times.past, table, "C0")
        else:
            _draw_band_or_dots(ax, times.past, table, "C0")
        _set_title(ax, title)
    return axes


def small_multiples(
    name: str,
    classes: Sequence[Hashable] | None,
    series: Mapping[Hashable, tuple[np.ndarray, pd.DataFrame, pd.DataFrame | None]],
    level: float,
) -> list[Axes]:
    """A grid with a panel for each series, from its y, its fit, and its forecast or None."""
    count = len(series)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(max(4 * columns, 8), 0.9 + 2 * rows), layout="constrained")
    axes = [new_axes(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]
    for ax, (label, (y, fitted, forecast)) in zip(axes, series.items(), strict=True):
        times = _shared_time_axis([ax], fitted, forecast)
        shown = _Series(y=y, fitted=fitted, forecast=forecast)
        description = _draw_series(ax, times, shown, classes, level)
        ax.set_xlabel("")
        _set_title(ax, str(label))
    figure.suptitle(plain_text(name + description), x=0.01, ha="left")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)
    return axes


def impact(
    name: str,
    y: np.ndarray,
    fitted: pd.DataFrame,
    before: pd.DataFrame,
    effects: pd.DataFrame,
    level: float,
) -> list[Axes]:
    """Three panels: the data with the forecast, their difference, and the sum of that difference.

    y, its fit and its difference `before` end where the intervention starts. `effects` is the table
    of `Impact.effects`, for the rows from then on.
    """
    axes = _stacked_axes([1.8, 1.2, 1.2])
    top, middle, bottom = axes
    times = _shared_time_axis(axes, fitted, effects)

    _draw_values(top, times.both, np.concatenate([y, effects.observed]))
    _draw_band(top, times.past, fitted, "C0", "fit")
    label = f"forecast, with its {level:.0%} band"
    _draw_band(top, times.future, effects, "C1", label, prefix="forecast_")

    _draw_band(middle, times.past, before, "C0")
    _draw_band(middle, times.future, effects, "C2")

    bottom.plot(times.past, np.zeros(len(times.past)), color="C0", linewidth=1.2)
    _draw_band(bottom, times.future, effects, "C2", prefix="cumulative_")

    titles = [name, "effect: observed less forecast", "cumulative effect"]
    for ax, title in zip(axes, titles, strict=True):
        ax.axvline(times.future[0], color="0.5", linewidth=0.8, linestyle="--")
        _set_title(ax, title)
    for ax in (middle, bottom):
        ax.axhline(0, color="0.5", linewidth=0.8)
    draw_legend(top)
    return axes


def skills(histories: Mapping[Hashable, pd.DataFrame], ax: Axes | None) -> Axes:
    """Each competitor's skill, from its table over time."""
    ax = new_axes(ax, (WIDTH, 4))
    for i, (name, table) in enumerate(histories.items()):
        times = time_axis(ax, table.index, len(table))
        _draw_band(ax, times, table, f"C{i}", plain_text(str(name)))
    ax.set_ylabel("skill")
    draw_legend(ax)
    return ax


# The layout


def _stacked_axes(heights: list[float]) -> list[Axes]:
    """The panels of a new figure, one above another, with these relative heights."""
    _, grid = plt.subplots(
        len(heights),
        figsize=(WIDTH, 0.5 + 1.5 * sum(heights)),
        height_ratios=heights,
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    return [new_axes(ax) for ax in grid[:, 0]]


def _shared_time_axis(axes: list[Axes], past: pd.DataFrame, future: pd.DataFrame | None) -> _Times:
    """Label the time axis of the lowest panel by the rows of these tables, and place the rows."""
    index = past.index if future is None else past.index.append(future.index)
    lowest = axes[-1]
    positions = time_axis(lowest, index, len(index))
    are_dates = positions.dtype.kind == "M"
    lowest.set_xlabel("" if are_dates else plain_text(str(index.name or "step")))
    for ax in axes:
        ax.margins(x=0.01)
    return _Times(past=positions[: len(past)], future=positions[len(past) :])


def _set_title(ax: Axes, text: str) -> None:
    ax.set_title(plain_text(text), loc="left", fontsize="medium")


# A series with its fit


def _draw_series(
    ax: Axes, times: _Times, series: _Series, classes: Sequence[Hashable] | None, level: float
) -> str:
    """Draw the data, the fit and any forecast. Return what a title should add to the name of y."""
    if classes is not None and list(series.fitted.columns) == classes:
        description = _draw_classes(ax, times, series, classes)
    else:
        description = _draw_with_band(ax, times, series, classes, level)
    if series.forecast is not None:
        ax.axvline(times.past[-1], color="0.6", linewidth=0.8)
    return description


def _draw_classes(ax: Axes, times: _Times, series: _Series, classes: Sequence[Hashable]) -> str:
    """`_draw_series` for a fit that has a probability for each class."""
    of_first_class = series.fitted.to_numpy()[:, 0]
    window = len(times.past) // _WINDOWS if _is_jagged(of_first_class) else 1
    prob = series.fitted.rolling(window, min_periods=1, center=True).mean().to_numpy()
    if series.forecast is not None:
        prob = np.concatenate([prob, series.forecast.to_numpy()])
    colours = stack_classes(ax, times.both, prob, classes)
    for k, colour in enumerate(colours):
        its_times = times.past[series.y == k]
        ax.plot(its_times, np.full(len(its_times), 1.05), "|", color=colour)

    description = ": the probability of each class"
    if window > 1:
        description += f", mean of {window} rows"
    return description


def _draw_with_band(
    ax: Axes, times: _Times, series: _Series, classes: Sequence[Hashable] | None, level: float
) -> str:
    """`_draw_series` for a fit of y's mean, or of the probability of the second of two classes."""
    if classes is None:
        _draw_values(ax, times.past, series.y)
        description = ""
    else:
        _draw_events(ax, times.past, series.y)
        description = ": the probability"
        if classes != [0, 1]:
            description += f" of {classes[1]}"
    _draw_band_or_dots(ax, times.past, series.fitted, "C0", f"fit, with its {level:.0%} band")
    if series.forecast is not None:
        _draw_band(ax, times.future, series.forecast, "C1", "forecast")
    return description


# Lines, bands and dots


def _draw_values(ax: Axes, times: np.ndarray, y: np.ndarray) -> None:
    size = 3 if len(times) < _CROWDED else 1.5
    ax.plot(times, y, ".", color="0.25", markersize=size, label="observed")


def _draw_events(ax: Axes, times: np.ndarray, y: np.ndarray) -> None:
    heights = y * 1.08 - 0.04  # Just outside 0 and 1, where the band cannot hide them.
    ax.plot(times, heights, "|", color="0.2", markeredgewidth=0.6, label="observed")


def _draw_band(
    ax: Axes, times: np.ndarray, table: pd.DataFrame, colour: str, label: str = "", prefix: str = ""
) -> None:
    """Draw a line and its shaded band, from the table's columns that begin with `prefix`."""
    centre = table[prefix + "mean"].to_numpy()
    if prefix + "median" in table and np.isnan(centre).any():  # Too few draws pin the mean down.
        centre = table[prefix + "median"].to_numpy()
        if label:
            label += ": the median"
    ax.plot(
        times,
        centre,
        color=colour,
        linewidth=1.2 if len(times) < _CROWDED else 0.6,
        label=label or None,
        marker="." if len(times) == 1 else "",  # A line of one point would not show.
    )
    lower = table[prefix + "lower"].to_numpy()
    upper = table[prefix + "upper"].to_numpy()
    ax.fill_between(times, lower, upper, color=colour, alpha=0.25, linewidth=0)


def _draw_band_or_dots(
    ax: Axes, times: np.ndarray, table: pd.DataFrame, colour: str, label: str = ""
) -> None:
    """Draw a line and its band, or if that would be a blur, a dot and a bar for each row."""
    if _is_jagged(table["mean"].to_numpy()):
        ax.vlines(times, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0.7)
        ax.plot(times, table["mean"], ".", color=colour, markersize=2, label=label or None)
    else:
        _draw_band(ax, times, table, colour, label)


def _is_jagged(values: np.ndarray) -> bool:
    """Whether a line through these values would be a blur."""
    if len(values) <= _LONG:
        return False
    steps = np.abs(np.diff(values))
    return bool(np.nanmean(steps) > _JAGGED * np.nanstd(values))
