"""States and signals over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sunjax.analysis.bands import Bands, signal_bands, state_bands
from sunjax.analysis.forecasts import Forecast
from sunjax.analysis.joint_paths import first_model
from sunjax.outcomes.mixed import as_one
from sunjax.plot.axes import draw_band, draw_legend, new_axes, one_column, time_axis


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

    Args:
        posterior: draws (R, n, p), or the result of a sampler, a filter, `ep_smoother` or
            `forecast`.
        model: it supplies the states' names. For `JointDraws` it may be their `build`.
        which: the states to draw, by name or position. By default all.
        dates: (n,) numbers, dates or labels for the time axis.
        level: the probability inside each band.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> ax = sunjax.plot.states(posterior, model)
    """
    bands = posterior if isinstance(posterior, Bands) else state_bands(posterior, level=level)
    n, p = bands.mean.shape
    names = (
        [f"state {i}" for i in range(p)]
        if model is None
        else list(first_model(model, posterior).labels)
    )
    ax = new_axes(ax)
    x = time_axis(ax, dates, n)
    for state in range(p) if which is None else which:
        if isinstance(state, str) and state not in names:
            raise ValueError(f"which names {state!r}, but the states are {names}")
        column = names.index(state) if isinstance(state, str) else state
        draw_band(ax, x, bands, column, names[column])
    ax.set_ylabel("state")
    draw_legend(ax)
    return ax


def signal(
    posterior: Any,
    model: Any,
    y: Any = None,
    *,
    forecast: Any = None,
    series: int = 0,
    dates: Any = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """One series' signal, from a posterior or its `signal_bands`, with the measurements in y.

    A censored value is a triangle at its limit, which points to where z lies.

    Args:
        posterior: draws (R, n, p), or the result of a sampler, a filter, `ep_smoother` or
            `forecast`.
        model: a `DynamicProbit` with m series and p states. For `JointDraws`, their `build`.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        forecast: bands over the steps ahead, or a `Forecast`, whose y gives prediction intervals.
        series: which of the m series to draw.
        dates: (n,) numbers, dates or labels for the time axis.
        level: the probability inside each band.
        ax: the axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> ax = sunjax.plot.signal(posterior, model)
    """
    bands = posterior
    if not isinstance(posterior, Bands):
        bands = signal_bands(model, posterior, level=level)
    (n, m), ax = bands.mean.shape, new_axes(ax)
    if isinstance(forecast, Forecast):
        paths = np.asarray(forecast.y)
        forecast = Bands(
            paths.mean(0), *np.quantile(paths, [0.5 - level / 2, 0.5, 0.5 + level / 2], 0)
        )
    x, later = np.split(time_axis(ax, dates, n, 0 if forecast is None else len(forecast.mean)), [n])
    draw_band(ax, x, bands, series, "signal")
    if forecast is not None:
        draw_band(ax, later, forecast, series, "forecast")
    if y is not None:
        values, outcome = one_column(y, as_one(first_model(model, posterior).outcome), n, m, series)
        if not outcome._measured(1).all():
            raise ValueError(
                "y is drawn only if it is on the signal's scale, not for "
                f"{type(outcome).__name__}. Use plot.probability, with outcome=."
            )
        lower, upper = (getattr(outcome, *x) for x in (("lower", -np.inf), ("upper", np.inf)))
        for shown, marker, colour, name in (
            ((values > lower) & (values < upper), ".", "0.3", "measured"),
            (values <= lower, "v", "C3", "censored below"),
            (values >= upper, "^", "C3", "censored above"),
        ):
            if shown.any():
                heights = np.clip(values, lower, upper)[shown]
                ax.plot(x[shown[:, 0]], heights, marker, color=colour, markersize=2.5, label=name)
    ax.set_ylabel("signal")
    draw_legend(ax)
    return ax
