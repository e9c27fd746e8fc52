"""`impact`: what happened after an intervention, against a forecast from before it."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from sunjax.frames.clock import time_like
from sunjax.frames.fits import Options
from sunjax.frames.forecasts import forecast_columns, simulate
from sunjax.frames.reports import DEFAULT_TOLERANCE, Analysis, Report, analyse, as_text
from sunjax.frames.rows import FrameRows, read
from sunjax.frames.tables import summarise, table_of
from sunjax.inputs.extras import pd


def impact(
    formula: str,
    data: Any,
    *,
    start: Any,
    end: Any = None,
    time: str | None = None,
    outcome: str | None = None,
    trials: float | str | None = None,
    exposure: float | str | None = None,
    lower: float | str | None = None,
    upper: float | str | None = None,
    priors: Mapping[str, Any] | None = None,
    num_samples: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
) -> "Impact":
    """The effect of an intervention (Brodersen and others, 2015).

    The rows before `start` are fitted, and the rest are forecast from their covariates. The effect
    is what was observed less that forecast. It is causal only if the covariates were not affected,
    and nothing else changed.

    Args:
        formula: as in `infer`. Leave the intervention itself out.
        data: a pandas or polars frame, with rows before and after.
        start: the first time that is affected.
        end: the last time to count. By default the data's last.
        time: as in `infer`, and so are the rest.
        outcome: any but "ordinal" and "categorical".
        trials: for a binomial.
        exposure: for counts.
        lower: for censored values.
        upper: for censored values.
        priors: by the names in `summary`.
        num_samples: the number of independent draws.
        seed: for the random numbers.
        progress: whether to show it.
        tolerance: the `distance` to aim for.

    Returns:
        An `Impact`.

    Example:
        >>> frame = {"rain": sunjax.datasets.seattle_rain().y[:80]}
        >>> list(sunjax.impact("rain ~ level() + lag(1)", frame, start=60).summary().index)
        ['average', 'cumulative', 'relative']
    """
    arguments = {"trials": trials, "exposure": exposure, "lower": lower, "upper": upper}
    reader, rows = read(formula, data, time, outcome, **arguments)
    if reader.response.has_many_classes:
        raise ValueError("impact needs a y that adds up. Make one class a column of yes or no.")
    before = rows.times < time_like(rows.times, start, "start")
    after = ~before & (True if end is None else rows.times <= time_like(rows.times, end, "end"))
    if not rows.usable[before].any() or np.isnan(rows.y[after]).all():
        raise ValueError(
            f"impact needs values before start, {start!r}, and from there to the end. The data "
            f"runs from {rows.times[0]} to {rows.times[-1]}."
        )
    options = Options(priors, num_samples, seed, progress, tolerance)
    return Impact(analyse(reader, rows.take(before), options), rows.take(after))


class Impact(Report):
    """What `impact` found. Its tables are pandas frames, in the data's own units.

    Attributes:
        analysis: the `Analysis` of the rows before the intervention.
        ok: whether the result can be trusted.
    """

    def __init__(self, analysis: Analysis, after: FrameRows) -> None:
        self.analysis, self._after, self._paths = analysis, after, simulate(analysis._fit, after)

    @property
    def ok(self) -> bool:
        return self.analysis.ok

    def summary(self, level: float = 0.9) -> Any:
        """Observed less forecast: on "average", "cumulative", and "relative" to the forecast.

        `positive` is the probability that it is above zero.

        Args:
            level: the probability between `lower` and `upper`.
        """
        seen = ~np.isnan(self._after.y)
        forecast = self._paths.y[:, seen].sum(1)
        total = self._after.y[seen].sum() - forecast
        relative = (total / np.where(forecast == 0, np.nan, np.abs(forecast)))[forecast != 0]
        rows = {"average": total / seen.sum(), "cumulative": total, "relative": relative}
        rows["relative"] = relative if len(relative) > 1 else np.full(2, np.nan)
        return table_of(rows, level).assign(positive=(total > 0).mean() + (total == 0).mean() / 2)

    def effects(self, level: float = 0.9) -> Any:
        """At each time, the `observed` value, and the `mean`, `lower` and `upper` of the effect.

        The columns that begin with `forecast_` and `cumulative_` give the same for those.

        Args:
            level: the probability between `lower` and `upper`.
        """
        y, response = self._after.y, self.analysis._fit.design.reader.response
        columns = {"observed": y, **summarise(y - self._paths.y, level)}
        for name, found in (
            ("forecast", forecast_columns(response, self._paths, level)),
            ("cumulative", summarise(np.nancumsum(y - self._paths.y, 1), level)),
        ):
            columns |= {f"{name}_{key}": x for key, x in found.items()}
        return pd.DataFrame(columns, self._after.times)

    def plot(self, level: float = 0.9) -> Any:
        """The data with the forecast, the effect at each time, and its sum. Returns the axes.

        Args:
            level: the probability inside each band.
        """
        from sunjax.plot import reports  # Which needs matplotlib.

        fit = self.analysis._fit
        fitted = self.analysis.fitted(level).mul(fit.rows.values.get("trials", 1), axis=0)
        return reports.impact(
            fit.design.reader.response.name, fit.rows.y, fitted, self.effects(level), level
        )

    def __repr__(self) -> str:
        first, last = self._after.times[[0, -1]].astype(str)
        effect = f"Observed less forecast, from {first} to {last}. Intervals hold 90%."
        verdict = [textwrap.fill(x, 100) for x in self.analysis._verdict()]
        return "\n".join(
            [
                *self.analysis._heading(),
                "",
                effect,
                as_text(self.summary().round({"positive": 3})),
                "",
                *verdict,
            ]
        )
