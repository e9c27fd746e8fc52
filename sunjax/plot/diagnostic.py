"""Pictures that check a model or a filter."""

from statistics import NormalDist
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sunjax.analysis.residuals import Residuals
from sunjax.analysis.scores import read_forecasts, tally
from sunjax.filters.driver import FilterResult
from sunjax.inputs import checks
from sunjax.plot.axes import draw_legend, new_axes, plain_text, time_axis


def _events(outcome: Any, prob: Any, y: Any) -> list[np.ndarray]:
    """The forecast for one trial, the sum of what happened, and the number of trials."""
    if not outcome._has_events:
        return [np.ravel(x) for x in np.broadcast_arrays(prob, y, ~np.isnan(y))]
    both, counts = jax.device_get(tally(outcome, prob, y))
    trials = np.broadcast_to(counts.sum(-1, keepdims=True), counts.shape)
    return [x[..., int(both.shape[-1] == 2) :].ravel() for x in (both, counts, trials)]


def calibration(
    prob: Any,
    y: Any,
    *,
    bins: int = 10,
    dates: Any = None,
    label: str | None = None,
    outcome: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """How often the event happened against its forecast, in bins of equal counts.

    The bars are two standard errors if the forecasts are right. `dates` titles the period. The
    rest is as in `scores`, and with more than two classes each class is an event.

    Args:
        prob: the forecasts, shaped as y.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        bins: the number of bins.
        dates: (n,) numbers, dates or labels for the time axis.
        label: its name in the legend.
        outcome: the model's outcome, unless y is binary or a class.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = sunjax.plot.calibration([0.9, 0.2, 0.6, 0.4], [1, 0, 0, 1], bins=2)
    """
    parts = read_forecasts(prob, y, outcome)
    forecasts, happened, trials = np.concatenate([_events(*x) for x in parts], 1).astype(float)
    seen = np.flatnonzero(trials)
    if not len(seen):
        raise ValueError("y has no observed outcome")
    bins = min(checks.check_count("bins", bins), len(seen))
    groups = np.array_split(seen[np.argsort(forecasts[seen])], bins)
    expected, observed, size = (
        np.array([x[group].sum() for group in groups])
        for x in (forecasts * trials, happened, trials)
    )
    expected, observed = expected / size, observed / size
    ax = new_axes(ax, (4.2, 4.2))
    if all(kind._has_events for kind, *_ in parts):
        error = 2 * np.sqrt(expected * (1 - expected) / size)
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="forecast probability", ylabel="observed frequency")
    else:
        error = 2 * np.array([np.std((happened - forecasts)[x]) for x in groups]) / np.sqrt(size)
        ax.set(xlabel="forecast mean", ylabel="observed mean")
    ax.axline((expected[0], expected[0]), slope=1, color="0.7", linewidth=1)
    ax.errorbar(
        expected,
        observed,
        error,
        fmt="o",
        markersize=4,
        linewidth=1,
        label=label and plain_text(label),
    )
    if dates is not None:
        ax.set_title(plain_text("{} to {}".format(*np.asarray(dates)[[0, -1]])), fontsize="medium")
    if label is not None:
        draw_legend(ax)
    return ax


def diagnostics(
    result: FilterResult, *, dates: Any = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A filter's effective sample size as a share of its particles, its lowest point marked.

    Args:
        result: a `FilterResult`.
        dates: (n,) numbers, dates or labels for the time axis.
        label: its name in the legend.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> result = sunjax.run_filter(jax.random.key(0), model, y, sunjax.RaoBlackwell(500))
        >>> ax = sunjax.plot.diagnostics(result)
    """
    ess, ax = np.asarray(result.ess), new_axes(ax)
    x, share = time_axis(ax, dates, len(ess)), ess / len(result.state.summary.weights)
    name = f"lowest {ess.min():,.0f}{'' if result.ok else ', not ok'}"
    name = f"{label}: {name}" if label else name
    (line,) = ax.plot(x, share, linewidth=0.9, label=plain_text(name))
    ax.plot(x[ess.argmin()], share.min(), "o", color=line.get_color())
    ax.set(ylim=(0, 1.03), ylabel="effective share of particles")
    draw_legend(ax)
    return ax


def residuals(
    residuals: Residuals, *, series: int = 0, lags: int = 20, dates: Any = None, axes: Any = None
) -> Any:
    """One series' residuals over time, against the normal, and by lag.

    If the model is right, 95% of the points and of the bars lie between the grey lines.

    Args:
        residuals: from `sunjax.residuals`.
        series: which of the m series to draw.
        lags: the longest lag of the autocorrelations.
        dates: (n,) numbers, dates or labels for the time axis.
        axes: three axes to draw on. By default a new figure is made.

    Returns:
        The three axes.

    Example:
        >>> model = sunjax.level(1.0).replace(outcome=sunjax.Continuous())
        >>> axes = sunjax.plot.residuals(sunjax.residuals(jax.random.key(0), model, [0.5, 1, 0.2]))
    """
    values = np.asarray(residuals.value, float).reshape(len(residuals.value), -1)[:, series]
    seen = np.isfinite(values)
    if not seen.any():
        raise ValueError("no residual of this series is known")
    if axes is None:
        axes = [*plt.subplot_mosaic("aa;bc", figsize=(9, 5.6), layout="constrained")[1].values()]
    over_time, against_normal, by_lag = map(new_axes, axes)

    over_time.plot(time_axis(over_time, dates, len(values)), values, ".", markersize=3)
    over_time.set_ylabel("residual")
    count = int(seen.sum())
    normal = [NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)]
    against_normal.axline((0, 0), slope=1, color="0.7", linewidth=1)
    against_normal.plot(normal, np.sort(values[seen]), ".", markersize=3)
    against_normal.set(xlabel="normal quantile", ylabel="sorted residual")
    centred = np.where(seen, values - values[seen].mean(), 0)
    each = np.arange(1, min(checks.check_count("lags", lags), len(values) - 1) + 1)
    by_lag.bar(each, [centred[k:] @ centred[:-k] / (centred @ centred or 1) for k in each], 0.5)
    by_lag.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_lag.set(xlabel="lag", ylabel="autocorrelation")
    for ax, limit in (over_time, 1.96), (by_lag, 1.96 / count**0.5):
        for height in -limit, limit:
            ax.axhline(height, color="0.7", linewidth=1)
    return axes
