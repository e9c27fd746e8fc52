"""`Analysis`, the report that `infer` returns. Each method hands its work to a file beside this."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from sunjax.frames.design import Design, doubts
from sunjax.frames.fits import Fit, as_field
from sunjax.frames.options import Options
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.reading.tables import as_pandas
from sunjax.frames.reading.updates import appended
from sunjax.frames.results import backtests, export
from sunjax.frames.results.components import drifting_coefficients, shares
from sunjax.frames.results.data_tables import fitted_table, paths_table
from sunjax.frames.results.future_tables import forecast_table, simulation_table
from sunjax.frames.results.group_tables import group_table
from sunjax.frames.results.one_sided import at_top_of_range, one_sided
from sunjax.frames.results.residuals import residual_table
from sunjax.frames.results.summaries import (
    PRINTED_LEVEL,
    Report,
    about_loose_means,
    as_text,
    summary_table,
    warn_of,
    with_warning,
)
from sunjax.frames.results.verdicts import heading, verdict
from sunjax.frames.sampling import fit_of, fitting_call, independent_fit, table_call
from sunjax.frames.series.constants import about_flat_series
from sunjax.inputs.types import NumbersLike
from sunjax.models.model import DynamicProbit
from sunjax.runtime.devices import check_memory
from sunjax.runtime.results import Estimate, JointDraws

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Analysis(Report):
    """The posterior that `infer` found. Print it for a report, and check that `ok` is True.

    Its tables are pandas frames, in the data's own units:

    - `summary` and `groups` give the coefficients and the parameters.
    - `fitted`, `components` and `coefficients` give what happened over the data's rows.
    - `forecast` and `simulate` look ahead.
    - `residuals` and `backtest` check the model, and `update` takes in more rows.

    Tables over the data are in time order, and rows at one time are in the order of its frame. With
    series their index is (series, time).

    `draws`, `build`, `log_prior` and `y` are the way down to the array interface. There the
    covariates and a measured y are centred and scaled, and the parameters are a vector of
    unconstrained numbers.

    Example:
        >>> frame = {"rain": sunjax.datasets.seattle_rain().y[:60]}
        >>> result = sunjax.infer("rain ~ level() + lag(1)", frame)
        >>> result.ok, list(result.forecast(7).columns)
        (True, ['mean', 'lower', 'upper', 'median'])
    """

    _evidence: Estimate | None = None  # If it was computed on demand.

    def __init__(self, fit: Fit, notes: list[str]) -> None:
        self._fit = fit
        self._notes = notes  # The warnings of the fit, which the printed report repeats.

    # Whether to trust it.

    @property
    def ok(self) -> bool:
        """Whether the computation can be trusted. If not, a warning and the report say why."""
        return bool(self._fit.draws.ok)

    @property
    def distance(self) -> float:
        """About the most by which any probability from independent draws can be off.

        It is NaN if Markov chains drew. Then see `effective_draws` and `r_hat`.
        """
        return float(self._fit.draws.distance)

    @property
    def effective_draws(self) -> float:
        """The least effective number of draws among the rows of `summary`.

        For independent draws it is their number.
        """
        return float(self._fit.mixing.effective_draws)

    @property
    def r_hat(self) -> float:
        """The largest split R-hat among the rows of `summary`. For independent draws it is 1."""
        return float(self._fit.mixing.r_hat)

    @property
    def log_evidence(self) -> Estimate:
        """An `Estimate` of log p(y) in the data's units, to compare models by. Higher is better.

        y is the left side as it is written, in the rows that have their lags. So compare only
        models with the same left side and the same such rows.

        It is NaN with series, with `sparse`, or if a grouping has over 300 coefficients. If Markov
        chains drew fewer groups, it is computed when it is first asked for, by independent draws,
        which can take minutes.
        """
        estimate = self._evidence_in_the_models_units()
        rows = self._fit.rows
        log_jacobian = self._fit.design.log_scale(rows)[rows.usable].sum()
        return Estimate(
            value=as_field(float(estimate.value) - float(log_jacobian)),
            stderr=as_field(float(estimate.stderr)),
            ok=as_field(bool(estimate.ok)),
        )

    @fitting_call
    def _evidence_in_the_models_units(self) -> Estimate:
        fit = self._fit
        if fit.chains is None or fit.design.reader.series or fit.design.selected.any():
            return fit.draws.log_evidence
        if self._evidence is None:
            again = independent_fit(fit.design, fit.rows, fit.options, False, self._good_start())
            self._evidence = again.draws.log_evidence
        return self._evidence

    def _good_start(self) -> np.ndarray | None:
        """The draws of the parameters for another fit to start from, if they can be trusted."""
        return self._fit.coordinates if self.ok else None

    # The way down to the array interface.

    def _of_one_series(self) -> Fit:
        """The fit, which is refused if it is of many series."""
        series = self._fit.design.reader.series
        if series:
            raise ValueError(
                f"Each {series.name} is a series with a model of its own, so there are no draws, "
                "build or log_prior of the whole. Use the tables, or simulate()."
            )
        return self._fit

    @property
    def draws(self) -> JointDraws:
        """The `JointDraws` in the model's units. Many series have none.

        Their `params` are (R, k), as `build` takes them. Their `samples` are (R, n, p), with every
        coefficient at every row.
        """
        fit = self._of_one_series()
        size = 8 * fit.num_draws * fit.rows.size * len(fit.design.drifts)  # Bytes, in float64.
        check_memory(size, "A copy of each coefficient at each step", "Use the tables.")
        return fit.whole_draws

    @property
    def build(self) -> Callable[[NumbersLike], DynamicProbit]:
        """The function from a vector (k,) of parameters to the `DynamicProbit` of the data.

        A sparse coefficient has a normal prior in it, whose sd is its posterior root mean square.
        """
        return functools.partial(self._of_one_series().plain_design.build, self._fit.rows, None)

    @property
    def log_prior(self) -> Callable[[Array], Array]:
        """The function from a vector (k,) of parameters to its log prior density."""
        return self._of_one_series().design.log_prior

    @property
    def y(self) -> np.ndarray:
        """The response (n,) as the model of `build` takes it, with NaN in the unused rows."""
        return self._fit.design.y(self._fit.rows)

    # Tables.

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """The posterior of each fixed coefficient and each parameter.

        An sd of drift is that of one step. A mean is NaN if a few huge draws make most of it, and
        the `median` then serves.

        Args:
            level: the probability between `lower` and `upper`.

        Returns:
            A row for each, with the columns `mean`, `sd`, `lower`, `upper`, `prior` and `median`.
            Sparse coefficients are ranked by one more, `kept`, which is the probability that each
            is not zero.
        """
        return with_warning(summary_table(self._fit, level))

    @table_call
    def groups(self, name: str, level: float = 0.9) -> pd.DataFrame:
        """The posterior of each group's fixed coefficients, and of a series' own parameters.

        A group's coefficients add to the shared ones.

        Args:
            name: what follows the bar in the formula, such as "store" or "store:item".
            level: the probability between `lower` and `upper`.

        Returns:
            A row for each group. Each coefficient or parameter has the three columns (its name,
            "mean" or "lower" or "upper").
        """
        return group_table(self._fit, name, level)

    @table_call
    def components(self, level: float = 0.9) -> pd.DataFrame:
        """Each term's share of the signal over time, such as the level and the season.

        The shares add up to the signal, which for a measured y is its fitted mean.

        Args:
            level: the probability between `lower` and `upper`.

        Returns:
            A row for each of the data's. Each term has the three columns (its name, "mean" or
            "lower" or "upper").
        """
        return paths_table(self._fit, shares, level)

    @table_call
    def coefficients(self, level: float = 0.9) -> pd.DataFrame:
        """The coefficients of the covariates inside `drift()`, over time.

        Args:
            level: the probability between `lower` and `upper`.

        Returns:
            A row for each of the data's. Each coefficient has the three columns (its name, "mean"
            or "lower" or "upper").
        """
        return paths_table(self._fit, drifting_coefficients, level)

    @table_call
    def fitted(
        self, level: float = 0.9, *, original: bool = False, groups: bool = True
    ) -> pd.DataFrame:
        """The mean of y in each of the data's rows, or for yes or no its probability.

        For a binomial it is the probability in one trial, whereas `forecast` counts successes.

        The interval is that of this mean, and so is narrower than the scatter of y. For censored
        values it is the mean before censoring.

        Args:
            level: the probability between `lower` and `upper`.
            original: whether to undo `np.log(y)`, `np.log1p(y)` or `np.sqrt(y)`. The mean is then
                that of y itself, as in `forecast`, and y's `median` stands beside it.
            groups: whether to count the terms before a bar.

        Returns:
            A row for each of the data's, with the columns `mean`, `lower` and `upper`. An ordinal
            or categorical y has instead a column for each class's probability.
        """
        return fitted_table(self._fit, level, self._fit.design.units(original), groups)

    @table_call
    def forecast(
        self, ahead: object, level: float = 0.9, *, original: bool = False, groups: bool = True
    ) -> pd.DataFrame:
        """A forecast of y itself, with its noise and the uncertainty of the parameters.

        Args:
            ahead: a number of steps, or a frame with the future covariates, and perhaps times.
                Steps count from the data's last time, for every series. If the data has no times,
                each series goes on from its own last row.
            level: the probability between `lower` and `upper`.
            original: whether to undo `np.log(y)`, `np.log1p(y)` or `np.sqrt(y)` in each draw.
            groups: whether to count the terms before a bar. A new group gets the law of the others.

        Returns:
            A row for each step, or for each of the frame's rows in its order, with the columns
            `mean`, `lower`, `upper` and `median`. For yes or no, all four are of the probability.
            An ordinal or categorical y has instead a column for each class's probability. A mean
            may be NaN, as in `summary`.
        """
        return forecast_table(self._fit, ahead, level, self._fit.design.units(original), groups)

    @table_call
    def simulate(self, ahead: object, *, original: bool = False) -> pd.DataFrame:
        """Draws of whole future paths of y, from which any total or any chance follows.

        Series whose errors moved together in the data do so here too, so that a total has an honest
        interval.

        Args:
            ahead: a number of steps, or a frame of future rows, as in `forecast`.
            original: whether to undo `np.log(y)`, `np.log1p(y)` or `np.sqrt(y)` in each draw.

        Returns:
            The rows of `forecast`, with one path in each of `num_samples` columns. Yes or no is 1
            or 0, and other classes have their own names.

        Example:
            >>> frame = {"rain": sunjax.datasets.seattle_rain().y[:60]}
            >>> result = sunjax.infer("rain ~ level() + lag(1)", frame)
            >>> result.simulate(7).sum().shape  # Wet days in the next week, for each draw.
            (1000,)
        """
        return simulation_table(self._fit, ahead, self._fit.design.units(original))

    @fitting_call
    def backtest(
        self,
        horizons: int | Sequence[int],
        *,
        start: object,
        refit_every: int | None = None,
        level: float = 0.9,
        original: bool = False,
    ) -> pd.DataFrame:
        """Forecasts from each time since `start`, beside what then happened.

        The time from which a forecast is made is its origin. A forecast uses no y after that: the
        parameters and their priors come from a new fit up to the first origin. Between fits a
        Gaussian filter carries the states, which is an approximation. Covariates are taken as
        known. To choose between models, compare their mean `log_score`.

        Args:
            horizons: the steps ahead to forecast, as a list, or as h for all from 1 to h.
            start: the time of the first origin.
            refit_every: the number of origins between fits. By default there is only the first fit.
            level: the probability between `lower` and `upper`.
            original: whether to undo `np.log(y)`, `np.log1p(y)` or `np.sqrt(y)`. `observed` and
                `log_score` are then in those units too.

        Returns:
            A row for each forecast, with its `origin`, `horizon` and `time`, the `observed` value,
            the columns of `forecast`, and the `log_score`. That is the log of the forecast's
            probability or density at the observed value, so higher is better. With series, the
            first column names each row's. An ordinal or categorical y has a column `P(class)` for
            each class, and its other columns number the classes from 0.
        """
        units = self._fit.design.units(original)
        return backtests.backtest(self._fit, horizons, start, refit_every, level, units)

    @table_call
    def residuals(self, level: object = 0.9, *, rows: object = None) -> pd.DataFrame:
        """Where each value fell in its forecast from the earlier rows, as a normal score.

        If the model is right, these one-step residuals are independent standard normals. They are
        those of `sunjax.residuals`, at the medians of the parameters. With series, what they share
        is held at its posterior mean given all the data, and `rows` is refused if that drifts.

        Args:
            level: a residual is `outside` if it lies beyond this central share of the normal.
            rows: a frame of later rows with their y, to check without a new fit. It may also come
                first, as in `residuals(frame)`. By default they are the data's own.

        Returns:
            A row for each, with its `residual`, the log probability or density `log_prob` of its y,
            and whether it is `outside`.
        """
        if isinstance(level, numbers.Real):
            return residual_table(self._fit, float(level), rows)
        return residual_table(self._fit, 0.9, level)

    @fitting_call
    def update(self, rows: object) -> Analysis:
        """Fit the data and these later rows together, with the same priors and coding.

        Args:
            rows: a frame of later rows with their y.

        Returns:
            A new `Analysis`. This one stays as it is.
        """
        fit = self._fit.widened(as_pandas(rows))
        reader, all_rows, _ = appended(fit.design.reader, fit.rows, rows)
        design = dataclasses.replace(fit.design, reader=reader)
        return analyse(design, all_rows, fit.options, self._good_start())

    @table_call
    def plot(
        self, ahead: object = None, level: float = 0.9, *, series: object = None
    ) -> list[Axes]:
        """Draw the data with the fit, and a panel for each component or for each series.

        Args:
            ahead: a number of steps, or a frame of future rows, to draw a forecast too.
            level: the probability inside each band.
            series: the label of the series to show, or a list of them. By default they are the
                first twelve.

        Returns:
            A list of matplotlib's axes, one for each panel.
        """
        from sunjax.frames.results.figures import plot  # Which needs matplotlib.

        return plot(self._fit, ahead, level, series)

    def to_arviz(self) -> object:
        """The draws of the rows of `summary`, and for one series of its components, for ArviZ.

        Independent draws are one chain. Markov chains keep their order.

        Returns:
            What `arviz.from_dict` gives, with the group `posterior`. The dimensions are `chain`,
            `draw` and `time`. A covariate with one of those names gets an underscore after it, as
            in `time_`.
        """
        return export.to_arviz(self._fit)

    def __repr__(self) -> str:
        lines = [*heading(self._fit), ""]
        summary = summary_table(self._fit, PRINTED_LEVEL)
        if len(summary):
            lines += [as_text(summary), ""]
        about_table = f"Intervals hold {PRINTED_LEVEL:.0%}."
        if not np.isnan(self.distance):
            evidence = self.log_evidence
            about_table = (
                f"Log evidence {evidence.value:.2f} ± {evidence.stderr:.2f}. {about_table}"
            )
        lines.append(about_table)
        lines += verdict(self._fit, self._notes + about_loose_means(summary))
        return "\n".join(lines)


def analyse(
    design: Design, rows: FrameRows, options: Options, earlier: np.ndarray | None = None
) -> Analysis:
    """Fit, from any `earlier` draws of the parameters, and warn of what the report will repeat."""
    about_data = doubts(design, rows) + about_flat_series(design, rows)
    warn_of(about_data)
    fit = fit_of(design, rows, options, earlier)
    about_bounds = one_sided(fit) + at_top_of_range(fit)
    warn_of(about_bounds)
    notes = about_data + about_bounds
    if fit.failure:  # The sampler has warned of it.
        notes.append(fit.failure)
    return Analysis(fit, notes)
