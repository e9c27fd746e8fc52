"""Pictures that check a model or a filter."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sunjax.analysis.residuals import Residuals
from sunjax.analysis.scores import Forecasts, ProbabilitiesLike, read_forecasts, tally
from sunjax.analysis.timeline import DatesLike
from sunjax.filters.driver import FilterResult
from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.models.notes import Outcomes
from sunjax.plot.axes import WIDTH, draw_legend, new_axes, plain_text, time_axis

_NORMAL_95 = 1.96  # A standard normal lies within so much of zero with probability 0.95.
_GUIDE_COLOUR = "0.7"  # The grey of the lines that show what a right model would give.


def calibration(
    prob: ProbabilitiesLike,
    y: NumbersLike,
    *,
    bins: int = 10,
    dates: DatesLike | None = None,
    label: str | None = None,
    outcome: Outcomes | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot how often an event happened against the probability that was forecast for it.

    The forecasts are sorted into bins of equal counts, and each bin is one point. If they are
    right, the points lie near the diagonal, and the bars are two standard errors. With more than
    two classes, each class is an event. For forecasts of a mean, such as a count's, the observed
    mean is plotted against the forecast one.

    Args:
        prob: the forecasts, as `scores` takes them. They are P(y = 1) in the shape of y, or have a
            further last axis of classes, or are a tuple with such an array for each series.
        y: what happened, (n,) or (n, m). NaN, None and `pd.NA` are missing.
        bins: the number of bins.
        dates: (n,) numbers, dates or labels, whose first and last make the title.
        label: the name of these forecasts in the legend. Without one there is no legend.
        outcome: the model's outcome. It is not needed if y is binary or a class.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = sunjax.plot.calibration([0.9, 0.2, 0.6, 0.4], [1, 0, 0, 1], bins=2)
    """
    forecasts = read_forecasts(prob, y, outcome)
    events = _joined([_events(part) for part in forecasts])
    binned = _in_bins(events, bins)
    trials = np.array([in_bin.trials.sum() for in_bin in binned])
    expected = np.array([(in_bin.forecast * in_bin.trials).sum() for in_bin in binned]) / trials
    observed = np.array([in_bin.total.sum() for in_bin in binned]) / trials

    ax = new_axes(ax, (4.2, 4.2))
    if all(part.outcome._has_events for part in forecasts):
        standard_error = np.sqrt(expected * (1 - expected) / trials)
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="forecast probability", ylabel="observed frequency")
    else:
        sd = np.array([np.std(in_bin.total - in_bin.forecast) for in_bin in binned])
        standard_error = sd / np.sqrt(trials)
        ax.set(xlabel="forecast mean", ylabel="observed mean")
    ax.axline((expected[0], expected[0]), slope=1, color=_GUIDE_COLOUR, linewidth=1)
    name = None if label is None else plain_text(label)
    ax.errorbar(
        expected, observed, 2 * standard_error, fmt="o", markersize=4, linewidth=1, label=name
    )
    if dates is not None:
        first, last = np.asarray(dates)[[0, -1]]
        ax.set_title(plain_text(f"{first} to {last}"), fontsize="medium")
    if label is not None:
        draw_legend(ax)
    return ax


class _Events(NamedTuple):
    """Everything that was forecast, in flat arrays."""

    forecast: np.ndarray  # For one trial: the event's probability, or the mean of y.
    total: np.ndarray  # Over the trials: how often the event happened, or y itself.
    trials: np.ndarray  # Their number, which is 0 where y is missing.


def _events(forecasts: Forecasts) -> _Events:
    outcome = forecasts.outcome
    prob = np.asarray(forecasts.prob)
    y = np.asarray(forecasts.y)
    if not outcome._has_events:
        mean = np.broadcast_to(prob, y.shape)
        is_observed = ~np.isnan(y)
        return _Events(forecast=mean.ravel(), total=y.ravel(), trials=is_observed.ravel())
    class_prob, counts = jax.device_get(tally(outcome, prob, y))
    trials = np.broadcast_to(counts.sum(-1, keepdims=True), counts.shape)
    # Of two classes, the first would only mirror the second.
    shown = slice(1, None) if class_prob.shape[-1] == 2 else slice(None)
    return _Events(
        forecast=class_prob[..., shown].ravel(),
        total=counts[..., shown].ravel(),
        trials=trials[..., shown].ravel(),
    )


def _joined(parts: list[_Events]) -> _Events:
    """The events of several series together, in float64."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays).astype(float), *parts)


def _in_bins(events: _Events, bins: int) -> list[_Events]:
    """The observed events in at most so many bins of equal counts, by rising forecast."""
    observed = np.flatnonzero(events.trials)
    if not len(observed):
        raise ValueError("y has no observed outcome")
    num_bins = min(checks.check_count("bins", bins), len(observed))
    in_order = observed[np.argsort(events.forecast[observed])]
    return [
        _Events(forecast=events.forecast[i], total=events.total[i], trials=events.trials[i])
        for i in np.array_split(in_order, num_bins)
    ]


def diagnostics(
    result: FilterResult,
    *,
    dates: DatesLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a filter's effective sample size over time, as a share of its particles.

    The lowest point is marked, and the legend gives the effective sample size there. A dip shows a
    step at which a few particles had most of the weight.

    Args:
        result: the `FilterResult` of a filter over n steps.
        dates: (n,) numbers, dates or labels for the time axis. By default it counts the steps.
        label: the name of this filter in the legend.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> result = sunjax.run_filter(jax.random.key(0), model, y, sunjax.RaoBlackwell(500))
        >>> ax = sunjax.plot.diagnostics(result)
    """
    ess = np.asarray(result.ess)
    num_particles = len(result.state.summary.weights)
    share = ess / num_particles
    name = f"lowest {ess.min():,.0f}"
    if not result.ok:
        name += ", not ok"
    if label:
        name = f"{label}: {name}"

    ax = new_axes(ax)
    times = time_axis(ax, dates, len(ess))
    (line,) = ax.plot(times, share, linewidth=0.9, label=plain_text(name))
    ax.plot(times[ess.argmin()], share.min(), "o", color=line.get_color())
    ax.set(ylim=(0, 1.03), ylabel="effective share of particles")
    draw_legend(ax)
    return ax


def residuals(
    residuals: Residuals,
    *,
    series: int = 0,
    lags: int = 20,
    dates: DatesLike | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> Sequence[Axes] | np.ndarray:
    """Plot one series' residuals over time, against normal quantiles, and by their autocorrelation.

    If the model is right, the sorted residuals lie near the diagonal. In the other two panels, 95%
    of the points and of the bars then lie between the grey lines.

    Args:
        residuals: the result of `sunjax.residuals` over n steps.
        series: which of the m series to draw, counted from 0.
        lags: the longest lag of the autocorrelations.
        dates: (n,) numbers, dates or labels for the time axis. By default it counts the steps.
        axes: three matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The three axes.

    Example:
        >>> model = sunjax.level(1.0).replace(outcome=sunjax.Continuous())
        >>> axes = sunjax.plot.residuals(sunjax.residuals(jax.random.key(0), model, [0.5, 1, 0.2]))
    """
    n = len(residuals.value)
    values = np.asarray(residuals.value, float).reshape(n, -1)[:, series]
    if not np.isfinite(values).any():
        raise ValueError("no residual of this series is known")
    if axes is None:
        _, panels = plt.subplot_mosaic("aa;bc", figsize=(WIDTH, 5.6), layout="constrained")
        axes = list(panels.values())
    over_time, against_normal, by_lag = map(new_axes, axes)

    _draw_over_time(over_time, values, dates)
    _draw_against_normal(against_normal, values)
    _draw_autocorrelations(by_lag, values, lags)
    return axes


def _draw_over_time(ax: Axes, values: np.ndarray, dates: DatesLike | None) -> None:
    times = time_axis(ax, dates, len(values))
    ax.plot(times, values, ".", markersize=3)
    ax.set_ylabel("residual")
    _draw_limits(ax, _NORMAL_95)


def _draw_against_normal(ax: Axes, values: np.ndarray) -> None:
    known = np.sort(values[np.isfinite(values)])
    quantiles = [NormalDist().inv_cdf((rank + 0.5) / len(known)) for rank in range(len(known))]
    ax.axline((0, 0), slope=1, color=_GUIDE_COLOUR, linewidth=1)
    ax.plot(quantiles, known, ".", markersize=3)
    ax.set(xlabel="normal quantile", ylabel="sorted residual")


def _draw_autocorrelations(ax: Axes, values: np.ndarray, longest_lag: int) -> None:
    is_known = np.isfinite(values)
    centred = np.where(is_known, values - values[is_known].mean(), 0)
    sum_of_squares = centred @ centred
    if sum_of_squares == 0:  # Equal residuals get bars of zero.
        sum_of_squares = 1
    longest_lag = min(checks.check_count("lags", longest_lag), len(values) - 1)
    lags = np.arange(1, longest_lag + 1)
    autocorrelations = [centred[lag:] @ centred[:-lag] / sum_of_squares for lag in lags]

    ax.bar(lags, autocorrelations, width=0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="lag", ylabel="autocorrelation")
    # The autocorrelations of n independent values have the standard error 1 / √n.
    _draw_limits(ax, _NORMAL_95 / int(is_known.sum()) ** 0.5)


def _draw_limits(ax: Axes, limit: float) -> None:
    for height in (-limit, limit):
        ax.axhline(height, color=_GUIDE_COLOUR, linewidth=1)
