"""Probabilities over time."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from sunjax.analysis.bands import Bands
from sunjax.analysis.scores import read_forecasts, tally
from sunjax.inputs import checks
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.categorical import Categorical
from sunjax.outcomes.mixed import as_one
from sunjax.plot.axes import draw_band, draw_legend, new_axes, one_column, plain_text, time_axis


def _one_series(bands: Any, series: int) -> Any:
    """The bands of a tuple of outcomes, or of several series, as those of one series."""
    if isinstance(bands.mean, tuple):
        return Bands(*(np.asarray(part[series])[:, None] for part in bands))
    return Bands(*(np.asarray(part)[:, [series]] for part in bands))


def _draw_outcomes(ax: Axes, x: np.ndarray, prob: Any, y: np.ndarray, outcome: Any) -> None:
    """Events as ticks at the edges, and shares or values as dots."""
    if outcome._has_events:
        counts = np.asarray(tally(*read_forecasts(prob, y, outcome)[0])[1])[:, 0]
        y = counts[:, 1] / np.where(counts.any(1), counts.sum(1), np.nan)
        if counts.sum(1).max() <= 10:
            ticks = y * 1.06 - 0.03
            ax.plot(x, ticks, "|", color="0.2", markersize=6, markeredgewidth=0.7, label="outcome")
            return
    ax.plot(x, y.ravel(), ".", color="0.3", markersize=2.5, label="outcome")


def probability(
    bands: Bands,
    y: Any = None,
    *,
    forecast: Bands | None = None,
    series: int = 0,
    dates: Any = None,
    label: str = "probability",
    outcome: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One series' probability or mean, with its outcomes and a forecast after it.

    `bands` and `forecast` come from `probability_bands` or `predictive_bands`. Pass the model's
    `outcome` unless y is binary. Bands with an axis of classes are drawn by `classes`.

    Args:
        bands: over the n steps.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        forecast: bands over the steps after them.
        series: which of the m series to draw.
        dates: (n,) numbers, dates or labels for the time axis.
        label: its name in the legend.
        outcome: the model's outcome, unless y is binary or a class.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> ax = sunjax.plot.probability(sunjax.probability_bands(model, posterior), y)
    """
    own = _one_series(bands, series)
    m = len(bands.mean if isinstance(bands.mean, tuple) else bands.mean[0])
    kind = as_one(Binary() if outcome is None else outcome)
    if own.mean.ndim == 3 or kind._joint:
        return classes(bands, y, forecast=forecast, series=series, dates=dates, ax=ax)
    n, ax, single = len(own.mean), new_axes(ax), kind._split(m)[series]
    ahead = None if forecast is None else _one_series(forecast, series)
    x = time_axis(ax, dates, n, 0 if ahead is None else len(ahead.mean))
    draw_band(ax, x[:n], own, 0, label if single._has_events or label != "probability" else "mean")
    if ahead is not None:
        draw_band(ax, x[n:], ahead, 0, "forecast")
    if y is not None:
        _draw_outcomes(ax, x[:n], own.mean, one_column(y, kind, n, m, series)[0], single)
    many = np.nanmax(getattr(single, "trials", 1)) > 10  # Their shares may lie in a narrow range.
    ax.set(ylim=(-0.08, 1.08) if single._has_events and not many else None, ylabel=single._label)
    draw_legend(ax)
    return ax


def classes(
    prob: Any,
    y: Any = None,
    *,
    forecast: Any = None,
    series: int = 0,
    names: Sequence[str] | None = None,
    dates: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The probabilities of the classes, stacked over time, with y as a strip of ticks above them.

    `prob` and `forecast` are bands, or probabilities with a last axis of classes. A pandas
    `Categorical` y names the classes.

    Args:
        prob: (n, K), (n, m, K) or bands.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        forecast: the same, over the steps after them.
        series: which of the m series to draw.
        names: of the K classes.
        dates: (n,) numbers, dates or labels for the time axis.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> ax = sunjax.plot.classes(np.array([[0.2, 0.3, 0.5], [0.1, 0.6, 0.3]]), [2, 1])
    """

    def table(prob: Any) -> np.ndarray:
        prob = prob.mean if isinstance(prob, Bands) else prob
        prob = np.asarray(prob[series] if isinstance(prob, tuple) else prob)
        checks.check_shape("prob", prob, ("n", "K"), ("n", "m", "K"))
        return prob[:, series] if prob.ndim == 3 else prob

    past, ax = table(prob), new_axes(ax)
    n, count = past.shape
    whole = past if forecast is None else np.concatenate([past, table(forecast)])
    if np.ndim(y) == 2:
        y = y.iloc[:, series] if hasattr(y, "iloc") else checks.as_array("y", y)[:, series]
    categories = getattr(getattr(y, "dtype", None), "categories", ())
    names = names or [str(x) for x in (categories if len(categories) == count else range(count))]
    x = time_axis(ax, dates, n, len(whole) - n)
    colours = plt.get_cmap("viridis_r")(np.linspace(0.05, 0.85, count))
    ax.stackplot(
        x, whole.T, labels=[plain_text(str(x)) for x in names], colors=colours, linewidth=0
    )
    if forecast is not None:
        ax.axvline(x[n - 1], color="white", linewidth=1)
    if y is not None:
        values = one_column(y, Categorical(), n, count, 0)[0][:, 0]
        for k, colour in enumerate(colours):
            at = x[:n][values == k]
            height = np.full(len(at), 1.04)
            ax.plot(at, height, "|", color=colour, markersize=7, markeredgewidth=0.8)
    ax.set(ylim=(0, 1.08), ylabel="probability of each class")
    draw_legend(ax)
    return ax
