"""Probabilities over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from sunjax.analysis.bands import Bands
from sunjax.analysis.scores import ProbabilitiesLike, read_forecasts, tally
from sunjax.analysis.timeline import DatesLike
from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.models.notes import Outcomes
from sunjax.outcomes.base import Outcome, Probabilities
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.categorical import Categorical
from sunjax.outcomes.mixed import as_one
from sunjax.plot.axes import (
    draw_band,
    draw_legend,
    new_axes,
    read_one_series,
    stack_classes,
    time_axis,
)

# Up to so many trials at a step, their shares are drawn as ticks on an axis from 0 to 1. The shares
# of more may lie in a narrow range, so they are dots, and the axis fits them.
_FEW_TRIALS = 10


def probability(
    bands: Bands[Probabilities],
    y: NumbersLike | None = None,
    *,
    forecast: Bands[Probabilities] | None = None,
    series: int = 0,
    dates: DatesLike | None = None,
    label: str = "probability",
    outcome: Outcomes | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one series' probability over time, with its band, what happened, and a forecast.

    Events are drawn as ticks at the top and the bottom. For counts and amounts the line is the mean
    of y, and the values are dots. Bands with an axis of classes are drawn as `plot.classes` does.

    Args:
        bands: the result of `probability_bands` or `predictive_bands` over n steps.
        y: what happened, (n,) or (n, m). NaN, None and `pd.NA` are missing.
        forecast: such bands over the h steps that follow.
        series: which of the m series to draw, counted from 0.
        dates: (n,) or (n + h,) numbers, dates or labels for the time axis. By default it counts the
            steps.
        label: the name of the line in the legend.
        outcome: the model's outcome. It is not needed if y is binary or one of ordered classes.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> ax = sunjax.plot.probability(sunjax.probability_bands(model, posterior), y)
    """
    past = _of_one_series(bands, series)
    model_outcome = as_one(Binary() if outcome is None else outcome)
    has_classes = past.mean.ndim == 3 or model_outcome._joint
    if has_classes:
        return classes(bands, y, forecast=forecast, series=series, dates=dates, ax=ax)

    n = len(past.mean)
    m = len(bands.mean) if isinstance(bands.mean, tuple) else bands.mean.shape[1]
    ax = new_axes(ax)
    its_outcome = model_outcome._split(m)[series]
    ahead = None if forecast is None else _of_one_series(forecast, series)
    times = time_axis(ax, dates, n, 0 if ahead is None else len(ahead.mean))

    if label == "probability" and not its_outcome._has_events:
        label = "mean"
    draw_band(ax, times[:n], past, 0, label)
    if ahead is not None:
        draw_band(ax, times[n:], ahead, 0, "forecast")
    if y is not None:
        values, _ = read_one_series(y, model_outcome, n, m, series)
        _draw_outcomes(ax, times[:n], past.mean, values, its_outcome)

    has_many_trials = np.nanmax(getattr(its_outcome, "trials", 1)) > _FEW_TRIALS
    limits = (-0.08, 1.08) if its_outcome._has_events and not has_many_trials else None
    ax.set(ylim=limits, ylabel=its_outcome._label)
    draw_legend(ax)
    return ax


def _of_one_series(bands: Bands[Probabilities], series: int) -> Bands[np.ndarray]:
    """The bands (n, 1, …) of one series, from those of several series or of a tuple of outcomes."""

    def select(field: Probabilities) -> np.ndarray:
        if isinstance(field, tuple):
            return np.asarray(field[series])[:, None]
        return np.asarray(field)[:, [series]]

    mean, lower, median, upper = map(select, bands)
    return Bands(mean=mean, lower=lower, median=median, upper=upper)


def _draw_outcomes(
    ax: Axes, times: np.ndarray, prob: np.ndarray, y: np.ndarray, outcome: Outcome
) -> None:
    """Draw y (n, 1): events as ticks at the edges, and shares of many trials or values as dots."""
    heights = y.ravel()
    if outcome._has_events:
        (forecasts,) = read_forecasts(prob, y, outcome)
        _, counts = tally(forecasts.outcome, forecasts.prob, forecasts.y)
        by_class = np.asarray(counts)[:, 0]  # (n, 2) The failures and the successes.
        trials = by_class.sum(1)
        heights = by_class[:, 1] / np.where(trials > 0, trials, np.nan)
        if trials.max() <= _FEW_TRIALS:
            ticks = heights * 1.06 - 0.03  # Just outside 0 and 1, where the band cannot hide them.
            ax.plot(
                times, ticks, "|", color="0.2", markersize=6, markeredgewidth=0.7, label="outcome"
            )
            return
    ax.plot(times, heights, ".", color="0.3", markersize=2.5, label="outcome")


def classes(
    prob: ProbabilitiesLike | Bands[Probabilities],
    y: NumbersLike | None = None,
    *,
    forecast: ProbabilitiesLike | Bands[Probabilities] | None = None,
    series: int = 0,
    names: Sequence[str] | None = None,
    dates: DatesLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the probabilities of K classes, stacked over time, with y as a strip of ticks above.

    Args:
        prob: the probabilities (n, K) or (n, m, K), or `Bands` of them, whose mean is drawn.
        y: the classes that happened, (n,) or (n, m). NaN, None and `pd.NA` are missing.
        forecast: such probabilities or bands over the h steps that follow.
        series: which of the m series to draw, counted from 0.
        names: the names of the K classes. By default they are the categories of y, if it is a
            pandas `Categorical`, and otherwise the numbers from 0.
        dates: (n,) or (n + h,) numbers, dates or labels for the time axis. By default it counts the
            steps.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = sunjax.plot.classes(np.array([[0.2, 0.3, 0.5], [0.1, 0.6, 0.3]]), [2, 1])
    """
    table = _class_probabilities(prob, series)
    n, num_classes = table.shape
    ax = new_axes(ax)
    if forecast is not None:
        table = np.concatenate([table, _class_probabilities(forecast, series)])
    if y is not None and np.ndim(y) == 2:
        y = y.iloc[:, series] if hasattr(y, "iloc") else checks.as_array("y", y)[:, series]
    times = time_axis(ax, dates, n, len(table) - n)

    colours = stack_classes(ax, times, table, names or _default_names(y, num_classes))
    if forecast is not None:
        ax.axvline(times[n - 1], color="white", linewidth=1)
    if y is not None:
        values, _ = read_one_series(y, Categorical(), n, num_classes, 0)
        for k, colour in enumerate(colours):
            its_times = times[:n][values[:, 0] == k]
            heights = np.full(len(its_times), 1.04)
            ax.plot(its_times, heights, "|", color=colour, markersize=7, markeredgewidth=0.8)
    ax.set(ylim=(0, 1.08), ylabel="probability of each class")
    draw_legend(ax)
    return ax


def _class_probabilities(prob: ProbabilitiesLike | Bands[Probabilities], series: int) -> np.ndarray:
    """One series' probabilities (n, K), from any form that `classes` takes."""
    mean = prob.mean if isinstance(prob, Bands) else prob
    array = np.asarray(mean[series] if isinstance(mean, tuple) else mean)
    checks.check_shape("prob", array, ("n", "K"), ("n", "m", "K"))
    return array[:, series] if array.ndim == 3 else array


def _default_names(y: object, num_classes: int) -> list[object]:
    """The categories of a pandas `Categorical` that has one for each class, or else numbers."""
    dtype = getattr(y, "dtype", None)
    categories = getattr(dtype, "categories", ())
    return list(categories if len(categories) == num_classes else range(num_classes))
