"""What the pictures share: the axes, the time axis, bands and the legend."""

from typing import Any

import jax
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sunjax.analysis.bands import Bands
from sunjax.analysis.timeline import continued, read_dates
from sunjax.inputs import checks
from sunjax.models.series import check_values, read_outcomes
from sunjax.outcomes.base import Outcome


def new_axes(ax: Axes | None, size: tuple[float, float] = (9, 3.2)) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_axis(ax: Axes, dates: Any, n: int, ahead: int = 0) -> np.ndarray:
    """The x of n steps and of `ahead` more, which `dates` may include."""
    x = np.arange(n) if dates is None else read_dates(dates)
    checks.check_shape("dates", x, *{(n,), (n + ahead,)})
    if len(x) < n + ahead:
        x = continued(x if dates is None else dates, ahead)
    if x.dtype.kind == "U":
        labels, x = [str(label) for label in x], np.arange(len(x))
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
        ax.xaxis.set_major_formatter(lambda at, _: plain_text(labels[int(at)]) if at in x else "")
    elif x.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    else:
        ax.set_xlabel("step" if dates is None else "days" * (np.asarray(dates).dtype.kind == "m"))
    ax.margins(x=0.01)
    return x


def plain_text(name: str) -> str:
    """A name that matplotlib shows as it is. It takes $ for mathematics, and hides `_cons`."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def draw_band(ax: Axes, x: np.ndarray, bands: Bands, column: int, label: str) -> None:
    mean, lower, _, upper = (np.asarray(part)[:, column] for part in bands)
    (line,) = ax.plot(x, mean, linewidth=1.3, label=plain_text(label))
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.22, linewidth=0)


def one_column(y: Any, outcome: Outcome, n: int, m: int, series: int) -> tuple[np.ndarray, Outcome]:
    """One series of y, checked, and its outcome over time."""
    values = read_outcomes(outcome, m, y)
    checks.check_shape("y", values, *([(n,), (n, 1)] if m == 1 or outcome._joint else [(n, m)]))
    check_values(outcome, m, values)
    own = outcome if outcome._joint else outcome._split(m)[series]
    values = values.reshape(n, -1)[:, [0 if outcome._joint else series]]
    return values.astype(float), jax.tree.map(np.asarray, own)._over_time(n)


def draw_legend(ax: Axes) -> None:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=5, frameon=False, fontsize="small")
