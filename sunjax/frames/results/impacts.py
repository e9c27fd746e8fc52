"""`impact`: what happened after an intervention, against a forecast from before it."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from sunjax.frames.fits import Options
from sunjax.frames.inference import DEFAULT_TOLERANCE, infer_rows
from sunjax.frames.reading.left_side import transform_of
from sunjax.frames.reading.rows import FrameRows, read
from sunjax.frames.reading.times import is_from, is_until
from sunjax.frames.responses.base import Paths
from sunjax.frames.results.forecasts import forecast_columns, replicates, simulate
from sunjax.frames.results.reports import Analysis
from sunjax.frames.results.summaries import (
    Report,
    about_loose_means,
    as_text,
    summarise,
    table_of,
    with_warning,
)
from sunjax.frames.results.verdicts import heading, verdict
from sunjax.frames.sampling import fitting_call, table_call
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import held_back, warn
from sunjax.outcomes.likelihood import Likelihood

_MANY = (
    "There are {} covariates for {} values before the start, and that is why the interval is wide. "
    "If few of them matter, write them inside sparse(), as in y ~ level() + sparse(.)."
)


@fitting_call
def impact(
    formula: str,
    data: Any,
    *,
    start: Any,
    end: Any = None,
    time: str | None = None,
    outcome: str | Likelihood | None = None,
    trials: float | str | None = None,
    exposure: float | str | None = None,
    lower: float | str | None = None,
    upper: float | str | None = None,
    priors: Mapping[str, Any] | None = None,
    num_samples: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    original: bool = False,
) -> "Impact":
    """The effect of an intervention (Brodersen and others, 2015).

    The rows before `start` are fitted, and the rest are forecast from their covariates. The effect
    is what was observed less that forecast. It is causal only if the covariates were not affected,
    and nothing else changed.

    Args:
        formula: as in `infer`. Leave the intervention itself out.
        data: a pandas or polars frame, with rows before and after.
        start: the first time that is affected.
        end: the last time to count, by default the data's last. A day or a month counts in full.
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
        original: whether to undo `np.log(y)`, `np.log1p(y)` or `np.sqrt(y)` in each draw.

    Returns:
        An `Impact`.

    Example:
        >>> frame = {"sales": [10.2, 9.7, 10.1, 9.9, 10.3, 9.8, 10.0, 10.1, 13.1, 12.9]}
        >>> print(f"{sunjax.impact('sales ~ 1', frame, start=8).summary()['mean'].average:.1f}")
        3.0
    """
    arguments = {"trials": trials, "exposure": exposure, "lower": lower, "upper": upper}
    reader, rows = read(formula, data, time, outcome, whole=True, **arguments)
    if reader.series:
        raise ValueError(
            f"impact measures one effect, and cannot follow each {reader.series.name} through "
            "time. Give it the affected series, with the others as columns inside sparse(), or "
            "give infer a column of 0 and 1 for the intervention."
        )
    if reader.response.has_many_classes:
        raise ValueError("impact needs a y that adds up. Make one class a column of yes or no.")
    transform_of(formula, reader.response.name, original)  # Which refuses before the long wait.
    before = ~is_from(rows.times, start)
    after = ~before & (True if end is None else is_until(rows.times, end))
    if not rows.usable[before].any() or np.isnan(rows.y[after]).all():
        raise ValueError(
            f"impact needs values before start, {start!r}, and from there to the end. The data "
            f"runs from {rows.times[0]} to {rows.times[-1]}."
        )
    options = Options(priors, num_samples, seed, progress, tolerance)
    k = sum(len(x.names) for x in reader.terms if x.is_covariate and not x.is_selected)
    many = [_MANY.format(k, rows.usable[before].sum())] * bool(
        k > max(4, rows.usable[before].sum() / 4)
    )
    for note in many:
        warn(note)
    analysis = infer_rows(reader, rows.take(before), options)
    analysis._notes += many
    return Impact(analysis, rows.take(after), original=original)


class Impact(Report):
    """What `impact` found. Its tables are pandas frames, in the data's own units.

    Attributes:
        analysis: the `Analysis` of the rows before the intervention.
        ok: whether the result can be trusted.
    """

    _original = False

    def __init__(self, analysis: Analysis, after: FrameRows, *, original: bool = False) -> None:
        self.analysis, self._original, self._after = analysis, original, after.take(after.shown)
        self._paths = Paths(*(x[:, after.shown] for x in next(simulate(analysis._fit, after))[1]))

    @property
    def ok(self) -> bool:
        return self.analysis.ok

    def summary(self, level: float = 0.9) -> Any:
        """Observed less forecast: on "average", "cumulative", and "relative" to the forecast.

        `positive` is the probability that it is above zero. `observed` and the columns that begin
        with `forecast` are the two sides of the difference. A transformed y has no "relative" row,
        unless it is in its `original` units.

        Args:
            level: the probability between `lower` and `upper`.
        """
        return with_warning(*self._summary(level))

    @np.errstate(all="ignore")
    def _summary(self, level: float) -> tuple[Any, list[str]]:
        units, seen = self.analysis._fit.design.units(self._original), ~np.isnan(self._after.y)
        observed, forecast = (
            units.back(x[..., seen]).sum(-1) for x in (self._after.y, self._paths.y)
        )
        total, share = (
            observed - forecast,
            np.array([1 / seen.sum(), 1, np.nan][: 2 + units.has_ratios]),
        )
        rows = {"average": total * share[0], "cumulative": total}
        if units.has_ratios:
            rows["relative"] = np.nan_to_num(total / abs(forecast))
        (sides,) = table_of({"": forecast}, level)[["mean", "lower", "upper"]].to_numpy()
        names = "observed", "forecast", "forecast_lower", "forecast_upper"
        more = {name: x * share for name, x in zip(names, [observed, *sides], strict=True)}
        table = table_of(rows, level, positive=(total > 0).mean() + (total == 0).mean() / 2, **more)
        if not (units.has_ratios and forecast.min() <= 0 <= forecast.max()):
            return table, about_loose_means(table)
        columns = ["lower", "upper", "median"] * int(sides[1] <= 0 <= sides[2])
        table.loc["relative", ["mean", "sd", *columns]] = np.nan
        zero = "The forecast's total may be zero, so the effect relative to it has no mean."
        return table, [*about_loose_means(table[:2]), f"{zero} Use the other rows."]

    @np.errstate(all="ignore")
    def effects(self, level: float = 0.9) -> Any:
        """At each time, the `observed` value, and the `mean`, `lower` and `upper` of the effect.

        The columns that begin with `forecast_` and `cumulative_` give the same for those, and
        `median` is the effect's.

        Args:
            level: the probability between `lower` and `upper`.
        """
        design = self.analysis._fit.design
        response, units = design.reader.response, design.units(self._original)
        y, drawn = units.back(self._after.y), units.back(self._paths.y)
        forecast = forecast_columns(response, self._paths, level, units)
        loose, total = 0 * forecast["mean"], np.nancumsum(y - drawn, 1)  # NaN where that mean is.
        columns = {"observed": y, **summarise(y - drawn, level)}
        columns |= {f"forecast_{key}": forecast[key] for key in ("mean", "lower", "upper")}
        columns |= {f"cumulative_{key}": x for key, x in summarise(total, level).items()}
        columns["mean"] += loose
        columns["cumulative_mean"] += np.cumsum(np.where(np.isnan(y), 0, loose))
        columns["median"] = np.median(y - drawn, 0)
        return with_warning(pd.DataFrame(columns, self._after.times))

    @table_call
    def plot(self, level: float = 0.9) -> Any:
        """The data with the fit and the forecast, their difference, and its sum. Returns the axes.

        Args:
            level: the probability inside each band.
        """
        from sunjax.plot import reports  # Which needs matplotlib.

        fit, design = self.analysis._fit, self.analysis._fit.design
        units, shown = design.units(self._original), fit.rows.shown
        trials = fit.rows.values.get("trials", np.ones(fit.rows.size))
        drawn = replicates(fit).y
        y = units.back(fit.rows.y)
        before = self.analysis._by_row(lambda _: summarise(y - units.back(drawn), level))
        with held_back():
            fitted = self.analysis.fitted(level, original=self._original).mul(trials[shown], axis=0)
            after = self.effects(level)
        return reports.impact(units.name, y[shown], fitted, before, after, level)

    def __repr__(self) -> str:
        design, (table, notes) = self.analysis._fit.design, self._summary(0.9)
        first, last = design.reader.clock.text(self._after.times[[0, -1]])
        effect = (
            f"{design.units(self._original).name}, observed less forecast: "
            f"{(~np.isnan(self._after.y)).sum():,} values from {first} to {last}.\n"
            "Intervals hold 90%."
        )
        table = table.drop(columns=["forecast_lower", "forecast_upper"]).round({"positive": 3})
        if "relative" not in table.index:
            notes.append("For the effect in y's own units, and as a ratio, pass original=True.")
        notes = [
            textwrap.fill(x, 100) for x in verdict(self.analysis._fit, self.analysis._notes) + notes
        ]
        return "\n".join([*heading(self.analysis._fit), "", effect, as_text(table), "", *notes])
