"""`impact`: what happened after an intervention, against a forecast from before it.

The method is that of Brodersen and others (2015). The rows before the intervention are fitted, and
paths of y are simulated over the later ones. Each path is what might have been without it, so

    effect_t = observed y_t − simulated y_t

is a draw from the posterior of the effect, and so is any sum over the times.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sunjax.frames.inference import DEFAULT_TOLERANCE, infer_rows
from sunjax.frames.options import Options
from sunjax.frames.reading.left_side import Transform, transform_of
from sunjax.frames.reading.rows import FrameRows, Reader, read
from sunjax.frames.reading.times import is_from, is_until
from sunjax.frames.responses.base import Paths
from sunjax.frames.results.data_tables import by_row
from sunjax.frames.results.forecasts import forecast_columns, replicates, simulate
from sunjax.frames.results.reports import Analysis
from sunjax.frames.results.summaries import (
    PRINTED_LEVEL,
    Report,
    about_loose_means,
    as_text,
    summarise,
    table_of,
    warn_of,
    with_warning,
)
from sunjax.frames.results.verdicts import heading, verdict
from sunjax.frames.sampling import fitting_call, table_call
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import held_back
from sunjax.outcomes.likelihood import Likelihood

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The covariates are many if they are more than so few, and each has fewer than so many values.
_FEW_COVARIATES = 4
_VALUES_FOR_A_COVARIATE = 4


@fitting_call
def impact(
    formula: str,
    data: object,
    *,
    start: object,
    end: object = None,
    time: str | None = None,
    outcome: str | Likelihood | None = None,
    trials: float | str | None = None,
    exposure: float | str | None = None,
    lower: float | str | None = None,
    upper: float | str | None = None,
    priors: Mapping[str, object] | None = None,
    num_samples: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    original: bool = False,
) -> Impact:
    """Estimate the effect of an intervention on one series (Brodersen and others, 2015).

    The rows before `start` are fitted, and the rest are forecast from their covariates. The effect
    is what was observed less that forecast. It is causal only if the covariates were not affected,
    and nothing else changed.

    Args:
        formula: a formula as `infer` takes it, such as `"sales ~ level() + control"`. Leave the
            intervention itself out.
        data: a pandas or polars frame, or a dictionary of columns, with rows before and after.
        start: the first time that is affected.
        end: the last time to count, by default the data's last. A day or a month counts in full.
        time: the name of the column of times. By default they are the index. If that holds unnamed
            integers, or has several levels, they are the order of the rows.
        outcome: the law of y, which may be any of `infer`'s but "ordinal" and "categorical". By
            default the type of y's column decides.
        trials: the number of trials of a binomial, as a number or a column's name.
        exposure: what a count's mean is proportional to, as a number or a column's name.
        lower: the limit at which low values are censored, as a number or a column's name.
        upper: the limit at which high values are censored, as a number or a column's name.
        priors: priors in place of the defaults, by the names of the rows of `Analysis.summary`, as
            `infer` takes them.
        num_samples: the number of draws from the posterior.
        seed: an integer that fixes the random numbers.
        progress: whether to show the progress. By default it shows in a terminal or a notebook.
        tolerance: the `distance` to aim for, as in `infer`.
        original: whether to undo `np.log(y)`, `np.log1p(y)` or `np.sqrt(y)` in each draw, which
            gives the effect in the units of y itself.

    Returns:
        An `Impact`. Print it for a report, and use its methods for tables and a plot.

    Example:
        >>> frame = {"sales": [10.2, 9.7, 10.1, 9.9, 10.3, 9.8, 10.0, 10.1, 13.1, 12.9]}
        >>> print(f"{sunjax.impact('sales ~ 1', frame, start=8).summary()['mean'].average:.1f}")
        3.0
    """
    arguments = {"trials": trials, "exposure": exposure, "lower": lower, "upper": upper}
    reader, rows = read(formula, data, time, outcome, whole=True, **arguments)
    _check_has_one_effect(reader)
    transform_of(formula, reader.response.name, original)  # Which refuses before the long wait.
    before, after = _split(rows, start, end)
    notes = _about_many_covariates(reader, before)
    warn_of(notes)

    options = Options(
        priors=priors, num_samples=num_samples, seed=seed, progress=progress, tolerance=tolerance
    )
    analysis = infer_rows(reader, before, options)
    analysis._notes += notes
    return Impact(analysis, after, original=original)


def _check_has_one_effect(reader: Reader) -> None:
    if reader.series:
        raise ValueError(
            f"impact measures one effect, and cannot follow each {reader.series.name} through "
            "time. Give it the affected series, with the others as columns inside sparse(), or "
            "give infer a column of 0 and 1 for the intervention."
        )
    if reader.response.has_many_classes:
        raise ValueError("impact needs a y that adds up. Make one class a column of yes or no.")


def _split(rows: FrameRows, start: object, end: object) -> tuple[FrameRows, FrameRows]:
    """The rows before the start, and those from there to the end."""
    is_before = ~is_from(rows.times, start)
    is_after = ~is_before
    if end is not None:
        is_after &= is_until(rows.times, end)
    if not rows.usable[is_before].any() or np.isnan(rows.y[is_after]).all():
        raise ValueError(
            f"impact needs values before start, {start!r}, and from there to the end. The data "
            f"runs from {rows.times[0]} to {rows.times[-1]}."
        )
    return rows.take(is_before), rows.take(is_after)


def _about_many_covariates(reader: Reader, before: FrameRows) -> list[str]:
    """In words, if so many covariates have wide priors that they make the interval wide."""
    wide = [term for term in reader.terms if term.is_covariate and not term.is_selected]
    num_covariates = sum(len(term.names) for term in wide)
    num_values = before.usable.sum()
    if num_covariates <= max(_FEW_COVARIATES, num_values / _VALUES_FOR_A_COVARIATE):
        return []
    return [
        f"There are {num_covariates} covariates for {num_values} values before the start, and that "
        "is why the interval is wide. If few of them matter, write them inside sparse(), as in "
        "y ~ level() + sparse(.)."
    ]


class Impact(Report):
    """The effect that `impact` found. Print it for a report, and check that `ok` is True.

    `summary` gives the effect over the whole period, and `effects` at each time. Both are pandas
    frames, in the data's own units.

    Attributes:
        analysis: the `Analysis` of the rows before the intervention. A number of steps in its
            `forecast` counts from the end of the whole data.
    """

    _original = False  # For pickles that lack it.

    def __init__(self, analysis: Analysis, after: FrameRows, *, original: bool = False) -> None:
        self.analysis = analysis
        self._original = original
        shown = after.shown
        self._after = after.take(shown)
        _, paths = next(simulate(analysis._fit, after))  # One series is one piece.
        self._paths = Paths(y=paths.y[:, shown], mean=paths.mean[:, shown])

    @property
    def ok(self) -> bool:
        """Whether the computation can be trusted. If not, a warning and the report say why."""
        return self.analysis.ok

    @property
    def _units(self) -> Transform:
        return self.analysis._fit.design.units(self._original)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """The effect over the whole period, which is what was observed less the forecast.

        Args:
            level: the probability between `lower` and `upper`.

        Returns:
            The rows "average" for the effect on one value, "cumulative" for its sum, and "relative"
            for that sum over the forecast's. A transformed y has no "relative" row, unless it is in
            its `original` units. The columns `mean`, `sd`, `lower`, `upper` and `median` are the
            effect's, and `positive` is the probability that it is above zero. `observed` and the
            columns that begin with `forecast` are the two sides of the difference.
        """
        table, notes = self._summary(level)
        warn_of(notes)
        return table

    @np.errstate(all="ignore")
    def _summary(self, level: float) -> tuple[pd.DataFrame, list[str]]:
        """The table of `summary`, and what there is to say about it."""
        units = self._units
        is_seen = ~np.isnan(self._after.y)
        observed = units.back(self._after.y[is_seen]).sum()
        forecast = units.back(self._paths.y[:, is_seen]).sum(1)  # (R,)
        total = observed - forecast

        # What each row makes of a total. The relative row shows no sides.
        per_value = 1 / is_seen.sum()
        effects = {"average": total * per_value, "cumulative": total}
        row_factors = np.array([per_value, 1])
        if units.has_ratios:
            effects["relative"] = np.nan_to_num(total / abs(forecast))
            row_factors = np.append(row_factors, np.nan)
        of_forecast = table_of({"total": forecast}, level).loc["total"]
        table = table_of(
            effects,
            level,
            positive=(total > 0).mean() + (total == 0).mean() / 2,
            observed=observed * row_factors,
            forecast=of_forecast["mean"] * row_factors,
            forecast_lower=of_forecast["lower"] * row_factors,
            forecast_upper=of_forecast["upper"] * row_factors,
        )
        if not (units.has_ratios and forecast.min() <= 0 <= forecast.max()):
            return table, about_loose_means(table)

        table.loc["relative", ["mean", "sd"]] = np.nan
        if of_forecast["lower"] <= 0 <= of_forecast["upper"]:
            table.loc["relative", ["lower", "upper", "median"]] = np.nan
        about_zero = (
            "The forecast's total may be zero, so the effect relative to it has no mean. Use the "
            "other rows."
        )
        return table, [*about_loose_means(table.drop("relative")), about_zero]

    @np.errstate(all="ignore")
    def effects(self, level: float = 0.9) -> pd.DataFrame:
        """The effect at each time from the start on, and its running sum.

        Args:
            level: the probability between `lower` and `upper`.

        Returns:
            A row for each time, with the `observed` value, and the `mean`, `lower`, `upper` and
            `median` of the effect. The columns that begin with `forecast_` and `cumulative_` give
            the mean and the interval of the forecast, and of the effect's sum so far.
        """
        units = self._units
        response = self.analysis._fit.design.reader.response
        observed = units.back(self._after.y)
        effect = observed - units.back(self._paths.y)
        forecast = forecast_columns(response, self._paths, level, units)
        cumulative = summarise(np.nancumsum(effect, 1), level)

        columns = {"observed": observed} | summarise(effect, level)
        columns |= {f"forecast_{name}": forecast[name] for name in ("mean", "lower", "upper")}
        columns |= {f"cumulative_{name}": column for name, column in cumulative.items()}
        columns["median"] = np.median(effect, 0)
        # Where the forecast has no mean, neither has the effect, nor any sum that holds it.
        is_loose = np.isnan(forecast["mean"])
        columns["mean"][is_loose] = np.nan
        is_summed = ~np.isnan(observed)
        holds_a_loose_one = np.logical_or.accumulate(is_loose & is_summed)
        columns["cumulative_mean"][holds_a_loose_one] = np.nan
        return with_warning(pd.DataFrame(columns, self._after.times))

    @table_call
    def plot(self, level: float = 0.9) -> list[Axes]:
        """Draw the data with the fit and the forecast, their difference, and its running sum.

        Args:
            level: the probability inside each band.

        Returns:
            A list of matplotlib's axes, one for each of the three panels.
        """
        from sunjax.plot import reports  # Which needs matplotlib.

        fit = self.analysis._fit
        units = self._units
        shown = fit.rows.shown
        y = units.back(fit.rows.y)
        # Before the start, the difference is from draws of what y might have been.
        before = by_row(fit, lambda piece: summarise(y - units.back(replicates(piece).y), level))
        trials = fit.rows.values.get("trials", np.ones(fit.rows.size))
        with held_back():
            fitted = self.analysis.fitted(level, original=self._original).mul(trials[shown], axis=0)
            after = self.effects(level)
        return reports.impact(units.name, y[shown], fitted, before, after, level)

    def __repr__(self) -> str:
        fit = self.analysis._fit
        first, last = fit.design.reader.clock.text(self._after.times[[0, -1]])
        num_values = (~np.isnan(self._after.y)).sum()
        table, notes = self._summary(PRINTED_LEVEL)
        table = table.drop(columns=["forecast_lower", "forecast_upper"]).round({"positive": 3})
        if "relative" not in table.index:
            notes.append("For the effect in y's own units, and as a ratio, pass original=True.")
        lines = [
            *heading(fit),
            "",
            f"{self._units.name}, observed less forecast: {num_values:,} values from {first} to "
            f"{last}.",
            f"Intervals hold {PRINTED_LEVEL:.0%}.",
            as_text(table),
            "",
            *verdict(fit, self.analysis._notes + notes),
        ]
        return "\n".join(lines)
