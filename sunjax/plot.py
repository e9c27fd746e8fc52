"""Pictures of results, on matplotlib. Each function draws on `ax`, or a new figure, and returns it.

`dates` is anything that matplotlib can put on an axis, one for each step.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sunjax.analysis.bands import Bands, state_bands
from sunjax.filters.driver import FilterResult
from sunjax.models.observations import check_outcomes
from sunjax.runtime import checks

try:
    import matplotlib.dates
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'sunjax.plot needs matplotlib. In a clone of sunjax, run: pip install ".[plot]"'
    ) from error

__all__ = ["calibration", "diagnostics", "probability", "states"]


def _axes(ax: Axes | None, size: tuple[float, float] = (9, 3.2)) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _as_dates(dates: Any) -> np.ndarray:
    """Numbers and dates as they are. Text and pandas' periods become dates."""
    x = np.asarray(dates)
    if x.size and hasattr(x.flat[0], "start_time"):
        return np.array([period.start_time for period in x], "datetime64[s]")
    return x.astype(str).astype("datetime64") if x.size and isinstance(x.flat[0], str) else x


def _continued(x: np.ndarray, ahead: int) -> np.ndarray:
    """x and `ahead` more points at its last spacing. The starts of months stay such."""
    if x.dtype.kind == "M" and (x == x.astype("datetime64[M]")).all():
        x = x.astype("datetime64[M]")
    spacing = x[-1] - x[-2] if len(x) > 1 else 1
    return np.concatenate([x, x[-1] + spacing * np.arange(1, ahead + 1)])


def _time_axis(ax: Axes, dates: Any, n: int, ahead: int = 0) -> np.ndarray:
    """The x of n steps and of `ahead` more, which `dates` may include."""
    x = np.arange(n) if dates is None else _as_dates(dates)
    checks.check_shape("dates", x, *{(n,), (n + ahead,)})
    if len(x) < n + ahead:
        x = _continued(x, ahead)
    if x.dtype.kind in "MO":
        locator = matplotlib.dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("step" if dates is None else "")
    ax.margins(x=0.01)
    return x


def _band(ax: Axes, x: np.ndarray, bands: Bands, column: int, label: str) -> None:
    mean, lower, _, upper = (np.asarray(part)[:, column] for part in bands)
    (line,) = ax.plot(x, mean, linewidth=1.3, label=label)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.22, linewidth=0)


def _legend(ax: Axes) -> None:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, fontsize="small")


def states(
    posterior: Any,
    model: Any = None,
    *,
    which: Sequence[int | str] | None = None,
    dates: Any = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each state's mean and credible band, from a posterior or its `state_bands`.

    `model` supplies the states' names. `which` picks states by name or position.
    """
    bands = posterior if isinstance(posterior, Bands) else state_bands(posterior, level=level)
    n, p = bands.mean.shape
    names = [f"state {i}" for i in range(p)] if model is None else list(model.labels)
    ax = _axes(ax)
    x = _time_axis(ax, dates, n)
    for state in range(p) if which is None else which:
        if isinstance(state, str) and state not in names:
            raise ValueError(f"which names {state!r}, but the states are {names}")
        column = names.index(state) if isinstance(state, str) else state
        _band(ax, x, bands, column, names[column])
    ax.set_ylabel("state")
    _legend(ax)
    return ax


def probability(
    bands: Bands,
    y: Any = None,
    *,
    forecast: Bands | None = None,
    series: int = 0,
    dates: Any = None,
    label: str = "probability",
    ax: Axes | None = None,
) -> Axes:
    """One series' event probability, with its outcomes as ticks at 0 and 1 and a forecast after it.

    `bands` and `forecast` come from `probability_bands` or `predictive_bands`.
    """
    n, ax = len(bands.mean), _axes(ax)
    x = _time_axis(ax, dates, n, 0 if forecast is None else len(forecast.mean))
    _band(ax, x[:n], bands, series, label)
    if forecast is not None:
        _band(ax, x[n:], forecast, series, "forecast")
    if y is not None:
        outcomes = check_outcomes(y)
        checks.check_shape("y", outcomes, (n,), bands.mean.shape)
        ticks = outcomes.reshape(n, -1)[:, series] * 1.06 - 0.03
        ax.plot(x[:n], ticks, "|", color="0.2", markersize=6, markeredgewidth=0.7, label="outcome")
    ax.set(ylim=(-0.08, 1.08), ylabel="P(y = 1)")
    _legend(ax)
    return ax


def calibration(
    prob: Any,
    y: Any,
    *,
    bins: int = 10,
    dates: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How often the event happened against its forecast, in bins of equal counts.

    The bars are two standard errors if the forecasts are right. `dates` titles the period.
    """
    forecasts, outcomes = (
        checks.as_array("prob", prob).ravel(),
        check_outcomes(y).astype(float).ravel(),
    )
    checks.check_shape("prob", forecasts, outcomes.shape)
    seen = np.flatnonzero(~np.isnan(outcomes))
    if not len(seen):
        raise ValueError("y has no observed outcome")
    groups = np.array_split(
        seen[np.argsort(forecasts[seen])], min(checks.check_count("bins", bins), len(seen))
    )
    expected, observed = (
        np.array([x[group].mean() for group in groups]) for x in (forecasts, outcomes)
    )
    error = 2 * np.sqrt(expected * (1 - expected) / [len(group) for group in groups])
    ax = _axes(ax, (4.2, 4.2))
    ax.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    ax.errorbar(expected, observed, error, fmt="o", markersize=4, linewidth=1, label=label)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="forecast probability", ylabel="observed frequency")
    if dates is not None:
        ax.set_title("{} to {}".format(*np.asarray(dates)[[0, -1]]), fontsize="medium")
    if label is not None:
        _legend(ax)
    return ax


def diagnostics(
    result: FilterResult, *, dates: Any = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A filter's effective sample size as a share of its particles, its lowest point marked."""
    ess, ax = np.asarray(result.ess), _axes(ax)
    x, share = _time_axis(ax, dates, len(ess)), ess / len(result.state.summary.weights)
    name = (
        f"{label + ': ' if label else ''}lowest {ess.min():,.0f}{'' if result.ok else ', not ok'}"
    )
    (line,) = ax.plot(x, share, linewidth=0.9, label=name)
    ax.plot(x[ess.argmin()], share.min(), "o", color=line.get_color())
    ax.set(ylim=(0, 1.03), ylabel="effective share of particles")
    _legend(ax)
    return ax
