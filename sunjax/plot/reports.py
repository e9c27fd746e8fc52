"""The figures of `infer`, `impact` and `rate`. They take pandas tables over time."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from sunjax.plot.axes import draw_legend, new_axes, plain_text, time_axis


def _panels(heights: list[float]) -> list[Axes]:
    options: Any = {"sharex": True, "squeeze": False, "layout": "constrained"}
    size = 9, 0.5 + 1.5 * sum(heights)
    return [
        new_axes(ax)
        for ax in plt.subplots(len(heights), figsize=size, height_ratios=heights, **options)[1][
            :, 0
        ]
    ]


def _title(ax: Axes, text: str) -> None:
    ax.set_title(plain_text(text), loc="left", fontsize="medium")


def _band(
    ax: Axes, x: np.ndarray, table: Any, colour: str, label: str = "", prefix: str = ""
) -> None:
    mean, lower, upper = (table[prefix + name].to_numpy() for name in ("mean", "lower", "upper"))
    if prefix + "median" in table and np.isnan(mean).any():  # Too few draws pin the mean down.
        mean, label = table[prefix + "median"].to_numpy(), label and f"{label}: the median"
    ax.plot(
        x,
        mean,
        color=colour,
        linewidth=1.2 if len(x) < 600 else 0.6,
        label=label or None,
        marker="." * (len(x) == 1),
    )
    ax.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)


def _is_jagged(values: np.ndarray) -> bool:
    """Whether a line through them would be a blur."""
    return len(values) > 300 and np.nanmean(np.abs(np.diff(values))) > 0.3 * np.nanstd(values)


def _dots_or_band(ax: Axes, x: np.ndarray, table: Any, colour: str, label: str = "") -> None:
    if not _is_jagged(table["mean"].to_numpy()):
        return _band(ax, x, table, colour, label)
    ax.vlines(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0.7)
    ax.plot(x, table["mean"], ".", color=colour, markersize=2, label=label or None)


def _data(ax: Axes, x: np.ndarray, y: np.ndarray, are_events: bool) -> None:
    if are_events:
        ax.plot(x, y * 1.08 - 0.04, "|", color="0.2", markeredgewidth=0.6, label="observed")
    else:
        ax.plot(x, y, ".", color="0.25", markersize=3 if len(x) < 600 else 1.5, label="observed")


def _axis(axes: list[Axes], past: Any, future: Any) -> list[np.ndarray]:
    times = past.index if future is None else past.index.append(future.index)
    x = time_axis(axes[-1], times, len(times))
    axes[-1].set_xlabel(plain_text(str(times.name or "step")) if x.dtype.kind != "M" else "")
    for ax in axes:
        ax.margins(x=0.01)
    return np.split(x, [len(past)])


def analysis(
    name: str,
    y: np.ndarray,
    classes: Any,
    fitted: Any,
    forecast: Any,
    panels: dict[str, Any],
    level: float,
) -> list[Axes]:
    """The data with the fit and any forecast, above the components."""
    top, *others = axes = _panels([2.0] + [1.0] * len(panels))
    x, later = _axis(axes, fitted, forecast)
    _title(top, name + _fit(top, x, later, classes, level, y, fitted, forecast))
    draw_legend(top)
    for ax, (title, table) in zip(others, panels.items(), strict=True):
        (_band if title.startswith("season") else _dots_or_band)(ax, x, table, "C0")
        _title(ax, title)
    return axes


def small_multiples(name: str, classes: Any, series: dict[Any, tuple], level: float) -> list[Axes]:
    """A panel for each series, from its y, its fit and its forecast or None."""
    columns = min(len(series), 3) if len(series) != 4 else 2
    rows = -(-len(series) // columns)
    figure = plt.figure(figsize=(max(4 * columns, 8), 0.9 + 2 * rows), layout="constrained")
    axes = [new_axes(figure.add_subplot(rows, columns, i + 1)) for i in range(len(series))]
    for ax, (label, (y, fitted, forecast)) in zip(axes, series.items(), strict=True):
        x, later = _axis([ax], fitted, forecast)
        what = _fit(ax, x, later, classes, level, y, fitted, forecast)
        ax.set_xlabel("")
        _title(ax, str(label))
    figure.suptitle(plain_text(name + what), x=0.01, ha="left")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False)
    return axes


def _fit(
    top: Axes, x: Any, later: Any, classes: Any, level: float, y: Any, fitted: Any, forecast: Any
) -> str:
    """Draw the data, the fit and any forecast. Returns what to add to the name of y."""
    if classes is not None and list(fitted.columns) == classes:
        window = len(x) // 30 if _is_jagged(fitted.to_numpy()[:, 0]) else 1
        fitted = fitted.rolling(window, min_periods=1, center=True).mean()
        whole = (
            fitted.to_numpy() if forecast is None else np.r_[fitted.to_numpy(), forecast.to_numpy()]
        )
        colours = plt.get_cmap("viridis_r")(np.linspace(0.05, 0.85, len(classes)))
        labels = [plain_text(str(x)) for x in classes]
        top.stackplot(np.r_[x, later], whole.T, labels=labels, colors=colours, linewidth=0)
        for k, colour in enumerate(colours):
            top.plot(x[y == k], np.full((y == k).sum(), 1.05), "|", color=colour)
        what = ": the probability of each class" + f", mean of {window} rows" * (window > 1)
    else:
        _data(top, x, y, classes is not None)
        _dots_or_band(top, x, fitted, "C0", f"fit, with its {level:.0%} band")
        if forecast is not None:
            _band(top, later, forecast, "C1", "forecast")
        what = (
            ""
            if classes is None
            else ": the probability" + f" of {classes[1]}" * (classes != [0, 1])
        )
    if forecast is not None:
        top.axvline(x[-1], color="0.6", linewidth=0.8)
    return what


def impact(
    name: str, y: np.ndarray, fitted: Any, before: Any, effects: Any, level: float
) -> list[Axes]:
    """The data with the forecast, their difference `before` the start and after, and its sum."""
    top, middle, bottom = axes = _panels([1.8, 1.2, 1.2])
    x, later = _axis(axes, fitted, effects)
    _data(top, np.r_[x, later], np.r_[y, effects.observed], False)
    _band(top, x, fitted, "C0", "fit")
    _band(top, later, effects, "C1", f"forecast, with its {level:.0%} band", "forecast_")
    _band(middle, x, before, "C0")
    _band(middle, later, effects, "C2")
    bottom.plot(x, np.zeros(len(x)), color="C0", linewidth=1.2)
    _band(bottom, later, effects, "C2", prefix="cumulative_")
    for ax, title in zip(
        axes, (name, "effect: observed less forecast", "cumulative effect"), strict=True
    ):
        ax.axvline(later[0], color="0.5", linewidth=0.8, linestyle="--")
        _title(ax, title)
    for ax in middle, bottom:
        ax.axhline(0, color="0.5", linewidth=0.8)
    draw_legend(top)
    return axes


def skills(histories: dict[Any, Any], ax: Axes | None) -> Axes:
    """Each competitor's skill, from its table over time."""
    ax = new_axes(ax, (9, 4))
    for i, (name, table) in enumerate(histories.items()):
        _band(ax, time_axis(ax, table.index, len(table)), table, f"C{i}", plain_text(str(name)))
    ax.set_ylabel("skill")
    draw_legend(ax)
    return ax
