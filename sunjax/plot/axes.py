"""What the pictures share: the axes, the time axis, bands, classes and the legend."""

from collections.abc import Iterable

import jax
import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sunjax.analysis.bands import Bands
from sunjax.analysis.timeline import DatesLike, continued, read_dates
from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.models.series import check_values, read_outcomes
from sunjax.outcomes.base import Outcome

WIDTH = 9  # Of a figure over time, in inches.


def new_axes(ax: Axes | None, size: tuple[float, float] = (WIDTH, 3.2)) -> Axes:
    """These axes, or those of a new figure of this size, without their top and right lines."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_axis(ax: Axes, dates: DatesLike | None, n: int, ahead: int = 0) -> np.ndarray:
    """Label the horizontal axis, and return the positions on it of n steps and of `ahead` more.

    `dates` may include the steps ahead. If it does not, it is continued.
    """
    times = np.arange(n) if dates is None else read_dates(dates)
    allowed_shapes = {(n,), (n + ahead,)}
    checks.check_shape("dates", times, *allowed_shapes)
    if len(times) < n + ahead:
        times = continued(times if dates is None else dates, ahead)

    if times.dtype.kind == "U":
        times = _label_steps(ax, [str(label) for label in times])
    elif times.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    elif dates is None:
        ax.set_xlabel("step")
    else:
        are_durations = np.asarray(dates).dtype.kind == "m"
        ax.set_xlabel("days" if are_durations else "")
    ax.margins(x=0.01)
    return times


def _label_steps(ax: Axes, labels: list[str]) -> np.ndarray:
    """Write a few of these labels along the axis, and return the positions 0, 1, … of them all."""
    steps = np.arange(len(labels))

    def label_at(position: float, _tick_number: float) -> str:
        return plain_text(labels[int(position)]) if position in steps else ""

    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.xaxis.set_major_formatter(label_at)
    return steps


def plain_text(name: str) -> str:
    """A name in a form that matplotlib shows as it is."""
    escaped = name.replace("$", r"\$")  # It takes $ for the start of mathematics.
    return " " + escaped if name.startswith("_") else escaped  # A legend hides `_cons`.


def draw_band(ax: Axes, times: np.ndarray, bands: Bands[Numbers], column: int, label: str) -> None:
    """Draw one column of some bands: its mean as a line, and its interval shaded."""
    mean, lower, _, upper = (np.asarray(field)[:, column] for field in bands)
    (line,) = ax.plot(times, mean, linewidth=1.3, label=plain_text(label))
    ax.fill_between(times, lower, upper, color=line.get_color(), alpha=0.22, linewidth=0)


def stack_classes(
    ax: Axes, times: np.ndarray, prob: np.ndarray, names: Iterable[object]
) -> np.ndarray:
    """Stack the probabilities (n, K) of K classes over time, and return their colours (K, 4)."""
    num_classes = prob.shape[1]
    colours = plt.get_cmap("viridis_r")(np.linspace(0.05, 0.85, num_classes))
    labels = [plain_text(str(name)) for name in names]
    ax.stackplot(times, prob.T, labels=labels, colors=colours, linewidth=0)
    return colours


def draw_legend(ax: Axes) -> None:
    """Put the legend above the axes, on the right, where it hides no data."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=5, frameon=False, fontsize="small")


def read_one_series(
    y: NumbersLike, outcome: Outcome, n: int, m: int, series: int
) -> tuple[np.ndarray, Outcome]:
    """One of the m series of y as a checked column (n, 1), and its outcome over the n steps.

    A choice has only one column, whatever `series` is.
    """
    values = read_outcomes(outcome, m, y)
    shapes = [(n,), (n, 1)] if m == 1 or outcome._joint else [(n, m)]
    checks.check_shape("y", values, *shapes)
    check_values(outcome, m, values)
    if outcome._joint:
        series = 0
    else:
        outcome = outcome._split(m)[series]
    column = np.asarray(values, float).reshape(n, -1)[:, [series]]
    on_host = jax.tree.map(np.asarray, outcome)
    return column, on_host._over_time(n)
