"""States and signals over time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from sunjax.analysis.bands import Bands, signal_bands, state_bands
from sunjax.analysis.forecasts import Forecast
from sunjax.analysis.joint_paths import first_model
from sunjax.analysis.posteriors import PosteriorLike
from sunjax.analysis.timeline import DatesLike
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.learning.arguments import Build
from sunjax.models.model import DynamicProbit
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.mixed import as_one
from sunjax.plot.axes import draw_band, draw_legend, new_axes, read_one_series, time_axis


def states(
    posterior: PosteriorLike | Bands[Numbers],
    model: DynamicProbit | Build | None = None,
    *,
    which: Sequence[int | str] | None = None,
    dates: DatesLike | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plot each state's posterior mean over time, with its credible band.

    Args:
        posterior: R draws (R, n, p) of p states over n steps, or the result of a sampler, a filter,
            `ep_smoother`, `forecast` or `state_bands`.
        model: the model, which supplies the states' names. For `JointDraws` it may be the function
            `build` that makes it from the parameters.
        which: the states to draw, by name or by position. By default all are drawn.
        dates: (n,) numbers, dates or labels for the time axis. By default it counts the steps.
        level: the probability inside each band, unless the bands are given.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> ax = sunjax.plot.states(posterior, model)
    """
    bands = posterior if isinstance(posterior, Bands) else state_bands(posterior, level=level)
    n, p = bands.mean.shape
    if model is None:
        names = [f"state {i}" for i in range(p)]
    else:
        names = list(first_model(model, posterior).labels)

    ax = new_axes(ax)
    times = time_axis(ax, dates, n)
    for state in range(p) if which is None else which:
        column = _position_of(state, names)
        draw_band(ax, times, bands, column, names[column])
    ax.set_ylabel("state")
    draw_legend(ax)
    return ax


def _position_of(state: int | str, names: list[str]) -> int:
    if not isinstance(state, str):
        return state
    if state not in names:
        raise ValueError(f"which names {state!r}, but the states are {names}")
    return names.index(state)


def signal(
    posterior: PosteriorLike | Bands[Numbers],
    model: DynamicProbit | Build,
    y: NumbersLike | None = None,
    *,
    forecast: Forecast | Bands[Numbers] | None = None,
    series: int = 0,
    dates: DatesLike | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plot one series' signal over time, with its credible band, its measurements and a forecast.

    The signal is offset + F θ_t, which is z without its noise. A censored value of y is drawn as a
    triangle at its limit, which points to where z lies.

    Args:
        posterior: R draws (R, n, p) of the states over n steps, or the result of a sampler, a
            filter, `ep_smoother`, `forecast` or `signal_bands`.
        model: a `DynamicProbit` with m series and p states. For `JointDraws`, the function `build`
            that makes it from the parameters.
        y: measurements to draw as dots, (n,) or (n, m). NaN, None and `pd.NA` are missing. For
            events, classes and counts, use `plot.probability`.
        forecast: `Bands` over the h steps ahead, or a `Forecast`, whose y gives prediction
            intervals.
        series: which of the m series to draw, counted from 0.
        dates: (n,) or (n + h,) numbers, dates or labels for the time axis. By default it counts the
            steps.
        level: the probability inside each band, unless the bands are given.
        ax: the matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> ax = sunjax.plot.signal(posterior, model)
    """
    if isinstance(posterior, Bands):
        bands = posterior
    else:
        bands = signal_bands(model, posterior, level=level)
    n, m = bands.mean.shape
    ax = new_axes(ax)
    ahead = _bands_of_y(forecast, level) if isinstance(forecast, Forecast) else forecast
    times = time_axis(ax, dates, n, 0 if ahead is None else len(ahead.mean))

    draw_band(ax, times[:n], bands, series, "signal")
    if ahead is not None:
        draw_band(ax, times[n:], ahead, series, "forecast")
    if y is not None:
        model_outcome = as_one(first_model(model, posterior).outcome)
        values, outcome = read_one_series(y, model_outcome, n, m, series)
        _draw_measurements(ax, times[:n], values, outcome)
    ax.set_ylabel("signal")
    draw_legend(ax)
    return ax


def _bands_of_y(forecast: Forecast, level: float) -> Bands[Numbers]:
    """The prediction intervals (h, m) of a forecast's draws of y."""
    draws = np.asarray(forecast.y)
    lower, median, upper = np.quantile(draws, [0.5 - level / 2, 0.5, 0.5 + level / 2], axis=0)
    return Bands(mean=draws.mean(0), lower=lower, median=median, upper=upper)


def _draw_measurements(ax: Axes, times: np.ndarray, y: np.ndarray, outcome: Outcome) -> None:
    """Draw one series y (n, 1) as dots, and any censored values as triangles at their limits."""
    if not outcome._measured(1).all():
        raise ValueError(
            "y is drawn only if it is on the signal's scale, not for "
            f"{type(outcome).__name__}. Use plot.probability, with outcome=."
        )
    lower = getattr(outcome, "lower", -np.inf)
    upper = getattr(outcome, "upper", np.inf)
    heights = np.clip(y, lower, upper)

    def draw(is_shown: np.ndarray, marker: str, colour: str, label: str) -> None:
        if is_shown.any():
            shown_times = times[is_shown[:, 0]]
            ax.plot(
                shown_times, heights[is_shown], marker, color=colour, markersize=2.5, label=label
            )

    draw((y > lower) & (y < upper), ".", "0.3", "measured")
    draw(y <= lower, "v", "C3", "censored below")
    draw(y >= upper, "^", "C3", "censored above")
