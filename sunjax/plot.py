"""Pictures of results, on matplotlib. Each function draws on `ax`, or a new figure, and returns it.

`dates` holds a number, a date or a label for each step.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sunjax.analysis.bands import Bands, signal_bands, state_bands
from sunjax.analysis.scores import tally
from sunjax.analysis.timeline import continued, read_dates
from sunjax.filters.driver import FilterResult
from sunjax.models.model import DynamicProbit
from sunjax.models.outcomes.base import Outcome
from sunjax.models.outcomes.binary import Binary
from sunjax.models.outcomes.categorical import Categorical
from sunjax.models.outcomes.continuous import Continuous
from sunjax.models.outcomes.mixed import as_one
from sunjax.models.series import check_values, read_outcomes
from sunjax.runtime import checks

try:
    import matplotlib.dates
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'sunjax.plot needs matplotlib. In a clone of sunjax, run: pip install ".[plot]"'
    ) from error

__all__ = ["calibration", "classes", "diagnostics", "probability", "signal", "states"]


def _axes(ax: Axes | None, size: tuple[float, float] = (9, 3.2)) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _time_axis(ax: Axes, dates: Any, n: int, ahead: int = 0) -> np.ndarray:
    """The x of n steps and of `ahead` more, which `dates` may include."""
    x = np.arange(n) if dates is None else read_dates(dates)
    checks.check_shape("dates", x, *{(n,), (n + ahead,)})
    if len(x) < n + ahead:
        x = continued(x if dates is None else dates, ahead)
    if x.dtype.kind == "U":
        labels, x = x, np.arange(len(x))
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        ax.xaxis.set_major_formatter(lambda at, _: labels[int(at)] if at in x else "")
    elif x.dtype.kind == "M":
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


def _one_series(bands: Any, series: int) -> Any:
    """The bands of a tuple of outcomes, or of several series, as those of one series."""
    if isinstance(bands.mean, tuple):
        return Bands(*(np.asarray(part[series])[:, None] for part in bands))
    return Bands(*(np.asarray(part)[:, [series]] for part in bands))


def _column(y: Any, outcome: Outcome, n: int, m: int, series: int) -> tuple[np.ndarray, Outcome]:
    """One series of y, checked, and its outcome over time."""
    values = read_outcomes(outcome, m, y)
    checks.check_shape("y", values, *([(n,), (n, 1)] if m == 1 or outcome._joint else [(n, m)]))
    check_values(outcome, m, values)
    own = outcome if outcome._joint else outcome._split(m)[series]
    values = values.reshape(n, -1)[:, [0 if outcome._joint else series]]
    return values.astype(float), jax.tree.map(np.asarray, own)._over_time(n)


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
    outcome: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """One series' event probability, with its outcomes as ticks and a forecast after it.

    `bands` and `forecast` come from `probability_bands` or `predictive_bands`. Pass the model's
    `outcome` unless y is binary. Bands with an axis of classes are drawn by `classes`.
    """
    own = _one_series(bands, series)
    m = len(bands.mean if isinstance(bands.mean, tuple) else bands.mean[0])
    kind = as_one(Binary() if outcome is None else outcome)
    if own.mean.ndim == 3 or kind._joint:
        return classes(bands, y, forecast=forecast, series=series, dates=dates, ax=ax)
    n, ax = len(own.mean), _axes(ax)
    ahead = None if forecast is None else _one_series(forecast, series)
    x = _time_axis(ax, dates, n, 0 if ahead is None else len(ahead.mean))
    _band(ax, x[:n], own, 0, label)
    if ahead is not None:
        _band(ax, x[n:], ahead, 0, "forecast")
    if y is not None:
        values = _column(y, kind, n, m, series)[0]
        counts = np.asarray(tally(own.mean, values, kind._split(m)[series])[0][1])[:, 0]
        ticks = counts[:, 1] / np.where(counts.any(1), counts.sum(1), np.nan) * 1.06 - 0.03
        ax.plot(x[:n], ticks, "|", color="0.2", markersize=6, markeredgewidth=0.7, label="outcome")
    ax.set(ylim=(-0.08, 1.08), ylabel=kind._split(m)[series]._label)
    _legend(ax)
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
    """

    def table(prob: Any) -> np.ndarray:
        prob = prob.mean if isinstance(prob, Bands) else prob
        prob = np.asarray(prob[series] if isinstance(prob, tuple) else prob)
        checks.check_shape("prob", prob, ("n", "K"), ("n", "m", "K"))
        return prob[:, series] if prob.ndim == 3 else prob

    past, ax = table(prob), _axes(ax)
    n, count = past.shape
    whole = past if forecast is None else np.concatenate([past, table(forecast)])
    if np.ndim(y) == 2:
        y = y.iloc[:, series] if hasattr(y, "iloc") else checks.as_array("y", y)[:, series]
    categories = getattr(getattr(y, "dtype", None), "categories", ())
    names = names or [str(x) for x in (categories if len(categories) == count else range(count))]
    x = _time_axis(ax, dates, n, len(whole) - n)
    colours = plt.get_cmap("viridis_r")(np.linspace(0.05, 0.85, count))
    ax.stackplot(x, whole.T, labels=names, colors=colours, linewidth=0)
    if forecast is not None:
        ax.axvline(x[n - 1], color="white", linewidth=1)
    if y is not None:
        values = _column(y, Categorical(), n, count, 0)[0][:, 0]
        for k, colour in enumerate(colours):
            at = x[:n][values == k]
            height = np.full(len(at), 1.04)
            ax.plot(at, height, "|", color=colour, markersize=7, markeredgewidth=0.8)
    ax.set(ylim=(0, 1.08), ylabel="probability of each class")
    _legend(ax)
    return ax


def signal(
    posterior: Any,
    model: DynamicProbit,
    y: Any = None,
    *,
    series: int = 0,
    dates: Any = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """One series' signal, from a posterior or its `signal_bands`, with the measurements in y.

    A censored value is a triangle at its limit, which points to where z lies.
    """
    bands = posterior
    if not isinstance(posterior, Bands):
        bands = signal_bands(model, posterior, level=level)
    (n, m), ax = bands.mean.shape, _axes(ax)
    x = _time_axis(ax, dates, n)
    _band(ax, x, bands, series, "signal")
    if y is not None:
        values, outcome = _column(y, as_one(model.outcome), n, m, series)
        if not isinstance(outcome, Continuous):
            raise ValueError(
                f"y is drawn only if it is on the signal's scale, not for {type(outcome).__name__}"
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
    _legend(ax)
    return ax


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
    """
    events = []
    for both, counts in jax.device_get(tally(prob, y, outcome)):
        trials = np.broadcast_to(counts.sum(-1, keepdims=True), counts.shape)
        chosen = int(both.shape[-1] == 2)
        events.append([x[..., chosen:].ravel() for x in (both, counts, trials)])
    forecasts, happened, trials = np.concatenate(events, 1).astype(float)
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
    error = 2 * np.sqrt(expected * (1 - expected) / size)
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
    name = f"lowest {ess.min():,.0f}{'' if result.ok else ', not ok'}"
    name = f"{label}: {name}" if label else name
    (line,) = ax.plot(x, share, linewidth=0.9, label=name)
    ax.plot(x[ess.argmin()], share.min(), "o", color=line.get_color())
    ax.set(ylim=(0, 1.03), ylabel="effective share of particles")
    _legend(ax)
    return ax
