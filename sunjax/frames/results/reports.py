"""The report that `infer` returns."""

import dataclasses
import functools
import importlib.metadata
import numbers
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sunjax.frames.design import Design, doubts, doubts_ahead
from sunjax.frames.fits import Fit, Options
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.reading.tables import as_pandas, names_in
from sunjax.frames.reading.updates import appended
from sunjax.frames.results import backtests, residuals
from sunjax.frames.results.forecasts import (
    fitted_in_units,
    forecast_columns,
    probabilities,
    simulate,
)
from sunjax.frames.results.group_tables import group_table
from sunjax.frames.results.one_sided import at_top_of_range, one_sided
from sunjax.frames.results.summaries import (
    Report,
    about_loose_means,
    as_text,
    firm_mean,
    summarise,
    summarise_each,
    table_of,
    with_warning,
)
from sunjax.frames.results.verdicts import heading, verdict
from sunjax.frames.sampling import fit_of, fitting_call, independent_fit, table_call
from sunjax.frames.series.constants import about_flat_series
from sunjax.frames.terms.sparse import SPIKE_AND_SLAB
from sunjax.inputs.calendar import read_times
from sunjax.inputs.extras import arviz, pd
from sunjax.inputs.labels import unused_name
from sunjax.inputs.warning import warn
from sunjax.runtime.devices import check_memory
from sunjax.runtime.results import Estimate, JointDraws


class Analysis(Report):
    """What `infer` found. Its tables are pandas frames, in the data's own units.

    Tables over the data are in time order, and rows at one time are in the order of its frame. With
    series their index is (series, time).

    The attributes are the way down to the array interface. There the covariates and a measured y
    are centred and scaled, and the parameters are a vector of unconstrained numbers.

    Attributes:
        draws: the `JointDraws`.
        build: the function from parameters to a model.
        log_prior: of those parameters.
        y: as that model takes it.
        log_evidence: an `Estimate` of log p(y), in the data's units. Higher is better.
            With series or `sparse` it is NaN. If chains drew many groups, it is computed when
            first asked for, by independent draws, which can take minutes.
        distance: about the most by which any probability from independent draws can be off. It is
            NaN if Markov chains drew.
        effective_draws: the least effective number of draws among the rows of `summary`. For
            independent draws it is their number.
        r_hat: the largest split R-hat among those rows. For independent draws it is 1.
        ok: whether the result can be trusted.
    """

    _evidence: Estimate | None = None  # If it was computed on demand.

    def __init__(self, fit: Fit, notes: list[str]) -> None:
        self._fit, self._notes = fit, notes

    def _single(self) -> Fit:
        if series := self._fit.design.reader.series:
            raise ValueError(
                f"Each {series.name} is a series with a model of its own, so there are no draws, "
                "build or log_prior of the whole. Use the tables, or simulate()."
            )
        return self._fit

    @property
    def draws(self) -> JointDraws:
        fit = self._single()
        size = 8 * len(fit.fixed) * fit.rows.size * len(fit.design.drifts)
        check_memory(size, "A copy of each coefficient at each step", "Use the tables.")
        return fit.whole_draws

    @property
    def build(self) -> Callable[[Any], Any]:
        return functools.partial(self._single().plain_design.build, self._fit.rows, None)

    @property
    def log_prior(self) -> Callable[[Any], Any]:
        return self._single().design.log_prior

    @property
    def y(self) -> np.ndarray:
        return self._fit.design.y(self._fit.rows)

    @property
    def log_evidence(self) -> Estimate:
        value, stderr, ok = self._evidence_in_the_models_units()
        change = self._fit.design.log_scale(self._fit.rows)[self._fit.rows.usable].sum()
        return Estimate(float(value) - float(change), float(stderr), bool(ok))  # type: ignore[arg-type]

    @fitting_call
    def _evidence_in_the_models_units(self) -> Estimate:
        fit = self._fit
        if fit.chains is None or fit.design.reader.series or fit.design.selected.any():
            return fit.draws.log_evidence
        if self._evidence is None:
            earlier = fit.draws.params if self.ok else None
            again = independent_fit(fit.design, fit.rows, fit.options, False, earlier)
            self._evidence = again.draws.log_evidence
        return self._evidence

    @property
    def effective_draws(self) -> float:
        return float(self._fit.mixing.effective_draws)

    @property
    def r_hat(self) -> float:
        return float(self._fit.mixing.r_hat)

    @property
    def ok(self) -> bool:
        return bool(self._fit.draws.ok)

    @property
    def distance(self) -> float:
        return float(self._fit.draws.distance)

    def summary(self, level: float = 0.9) -> Any:
        """A row for each fixed coefficient and each parameter. An sd of drift is that of one step.

        A mean is NaN if a few huge draws make most of it. The `median` then serves. Sparse
        coefficients are ranked by `kept`, the probability that each is not zero.

        Args:
            level: the probability between `lower` and `upper`.
        """
        return with_warning(self._summary(level))

    def _summary(self, level: float) -> Any:
        found = self._fit.scalars()
        draws = {name: self._fit.in_order(x).ravel() for name, (x, _) in found.items()}
        priors = [prior for _, prior in found.values()]
        sparse = [name for name, (_, prior) in found.items() if prior == SPIKE_AND_SLAB]
        kept = {name: (draws[name] != 0).mean() for name in sparse}
        more = {"kept": [kept.get(name, np.nan) for name in draws]} if sparse else {}
        table = table_of(draws, level, sparse, prior=priors, **more)
        ranked = iter(sorted(sparse, key=kept.__getitem__, reverse=True))
        return table.loc[[next(ranked) if name in kept else name for name in draws]]

    @table_call
    def groups(self, name: str, level: float = 0.9) -> Any:
        """A row for each group, with the columns (name, "mean" or "lower" or "upper").

        They are its fixed coefficients, which add to the shared ones, and its own parameters.

        Args:
            name: what follows the bar, such as "store" or "store:item".
            level: the probability between `lower` and `upper`.
        """
        return group_table(self._fit, name, level)

    def _by_row(self, columns: Callable[[Fit], Any], groups: bool = True) -> Any:
        """A table over the data, from a function that gives the columns for a piece of the fit."""
        reader, rows = self._fit.design.reader, self._fit.rows
        table = pd.concat(pd.DataFrame(columns(x), at) for at, x in self._fit.pieces(groups))
        return (
            table.reindex(range(rows.size)).set_axis(reader.index(rows)).iloc[reader.listed(rows)]
        )

    def _over_time(self, paths: Callable[[Fit], Iterable[tuple]], level: float) -> Any:
        return self._by_row(lambda fit: summarise_each(paths(fit), level))

    @table_call
    def components(self, level: float = 0.9) -> Any:
        """Each term's share of the signal, with the columns (term, "mean" or "lower" or "upper").

        Args:
            level: the probability between `lower` and `upper`.
        """
        return self._over_time(lambda fit: fit.shares(), level)

    @table_call
    def coefficients(self, level: float = 0.9) -> Any:
        """The same for the coefficients that drift.

        Args:
            level: the probability between `lower` and `upper`.
        """
        return self._over_time(lambda fit: fit.coefficients(), level)

    @table_call
    def fitted(self, level: float = 0.9, *, original: bool = False, groups: bool = True) -> Any:
        """The outcome's mean or probability with its interval, or each class's probability.

        For censored values it is the mean before censoring.

        Args:
            level: the probability between `lower` and `upper`.
            original: whether to undo `np.log(y)`, `np.log1p(y)` or `np.sqrt(y)`. The mean is then
                that of y itself, as in `forecast`, and y's `median` stands beside it.
            groups: whether to count the terms before a bar.
        """
        design, response = self._fit.design, self._fit.design.reader.response
        units = design.units(original)
        if not (units.is_linear or response.has_many_classes):
            in_units = functools.partial(fitted_in_units, level=level, units=units)
            return with_warning(self._by_row(in_units, groups))

        def columns(fit: Fit) -> Any:
            if response.is_measured:
                mean = design.centre + design.scale * fit.signal()[..., 0]
            else:
                mean = probabilities(fit).reshape(len(fit.fixed), fit.rows.size, -1)
                if response.has_many_classes:
                    return mean.mean(0)
            mean = mean.reshape(mean.shape[:2])
            if response.is_measured:
                return summarise(mean, level)
            return summarise(mean, level) | {"mean": firm_mean(mean, response.negligible(True))}

        table = self._by_row(columns, groups)
        if response.has_many_classes:
            return table.set_axis(response.classes, axis=1)
        if table["mean"].isna().gt(table["upper"].isna()).any():
            warn("Some fitted means are NaN, since a few huge draws make most of them.")
        return table

    def _ahead(self, ahead: Any, columns: Any, groups: bool = True, whole: bool = False) -> Any:
        """A table of future rows in the caller's order, from a function of their `Paths`.

        Those hold all the draws if they are wanted `whole`.
        """
        fit, reader, lacking = self._fit, self._fit.design.reader, []
        is_steps = isinstance(ahead, int | np.integer)
        if not groups and not (is_steps and reader.has_series):  # Then any group serves.
            ahead = pd.DataFrame(index=range(ahead)) if is_steps and ahead > 0 else as_pandas(ahead)
            lacking = [x for own in reader.groupings.values() for x in own.columns]
            lacking = [x for x in lacking if x not in names_in(ahead)]
            ahead, is_steps = ahead.assign(**dict.fromkeys(lacking, "any")), False
        fit = fit if is_steps else fit.widened(ahead := as_pandas(ahead), groups)
        fit, future = fit if whole else fit.thinned(), fit.design.reader.future(ahead)
        check_memory(
            24 * (len(fit.fixed) if whole else 4) * future.size,
            "The forecast",
            "Ask for fewer rows at a time.",
        )
        for doubt in doubts_ahead(fit.design, fit.rows, future):
            warn(doubt)
        table = pd.concat(pd.DataFrame(columns(x), at) for at, x in simulate(fit, future, groups))
        table = table.sort_index()
        if whole:
            table = pd.DataFrame(
                fit.coupled(table.to_numpy(), future)[:, : fit.options.num_samples]
            )
        index = future.times if lacking else fit.design.reader.index(future)
        return table.set_axis(index).iloc[np.argsort(future.order)]

    @table_call
    def forecast(
        self, ahead: Any, level: float = 0.9, *, original: bool = False, groups: bool = True
    ) -> Any:
        """The `mean`, `lower`, `upper` and `median` of y itself, or each class's probability.

        For yes or no, all four are of the probability. A mean may be NaN, as in `summary`.

        Args:
            ahead: a number of steps, or a frame with the future covariates, and perhaps times. The
                table has its rows, in its order. Steps count from the data's last time, for every
                series.
            level: the probability between `lower` and `upper`.
            original: as in `fitted`.
            groups: the same. A new group gets the law of the others.
        """
        response, units = self._fit.design.reader.response, self._fit.design.units(original)
        if response.has_many_classes:
            table = self._ahead(ahead, lambda paths: paths.mean.mean(0), groups)
            return table.set_axis(response.classes, axis=1)
        columns = functools.partial(forecast_columns, response, level=level, units=units)
        return with_warning(self._ahead(ahead, columns, groups))

    @table_call
    def simulate(self, ahead: Any, *, original: bool = False) -> Any:
        """Draws of the future y, one path in each column. Any total or chance follows from them.

        Yes or no is 1 or 0, and other classes have their own names. Series whose errors moved
        together in the data do so here too, so that a total has an honest interval.

        Args:
            ahead: as in `forecast`, whose rows the table has.
            original: as in `fitted`.

        Example:
            >>> frame = {"rain": sunjax.datasets.seattle_rain().y[:60]}
            >>> result = sunjax.infer("rain ~ level() + lag(1)", frame)
            >>> result.simulate(7).sum().shape  # Wet days in the next week, for each draw.
            (1000,)
        """
        response, units = self._fit.design.reader.response, self._fit.design.units(original)
        table = self._ahead(ahead, lambda paths: units.back(paths.y.T), whole=True)
        if response.has_many_classes:
            table = pd.DataFrame(np.array(response.classes)[table.to_numpy(int)], table.index)
        return table.rename_axis(columns="draw")

    @fitting_call
    def backtest(
        self,
        horizons: Any,
        *,
        start: Any,
        refit_every: int | None = None,
        level: float = 0.9,
        original: bool = False,
    ) -> Any:
        """Forecasts from each time since `start`, beside what then happened.

        A forecast uses no y after its origin: the parameters and their priors come from a new fit
        up to the first origin. Between fits a Gaussian filter carries the states, which is an
        approximation. Covariates are taken as known.

        Args:
            horizons: the steps ahead: a list, or h for 1 to h.
            start: the time of the first origin.
            refit_every: the number of origins between fits. By default there is only the first.
            level: the probability between `lower` and `upper`.
            original: as in `fitted`. `observed` and `log_score` are then in those units too.
        """
        units = self._fit.design.units(original)
        return backtests.backtest(self._fit, horizons, start, refit_every, level, units)

    @table_call
    def residuals(self, level: Any = 0.9, *, rows: Any = None) -> Any:
        """One-step `residual`s, as from `sunjax.residuals` at the parameters' medians.

        Args:
            level: a residual is `outside` if it lies beyond this central share of the normal.
            rows: a frame of later rows with their y, to check without a new fit. It may also come
                first, as in `residuals(frame)`. By default the data's own.
        """
        if not isinstance(level, numbers.Real):
            level, rows = 0.9, level
        return residuals.residual_table(self._fit, level, rows)

    @fitting_call
    def update(self, rows: Any) -> "Analysis":
        """A new `Analysis` of the data and these rows, with the same priors and coding.

        Args:
            rows: a frame of later rows with their y.
        """
        fit = self._fit.widened(as_pandas(rows))
        reader, both, _ = appended(fit.design.reader, fit.rows, rows)
        design = dataclasses.replace(fit.design, reader=reader)
        return analyse(design, both, fit.options, fit.draws.params if self.ok else None)

    @table_call
    def plot(self, ahead: Any = None, level: float = 0.9, *, series: Any = None) -> Any:
        """The data with the fit, and a panel for each component or series. Returns the axes.

        Args:
            ahead: as in `forecast`, to draw one.
            level: the probability inside each band.
            series: those to show, by default the first twelve.
        """
        from sunjax.frames.results.figures import plot  # Which needs matplotlib.

        return plot(self, ahead, level, series)

    def to_arviz(self) -> Any:
        """The draws as ArviZ takes them: `summary`'s rows, and the components.

        Independent draws are one chain. Markov chains keep their order.

        The dimensions are `chain`, `draw` and `time`. A covariate with one of those names gets an
        underscore after it, as in `time_`.
        """
        fit = self._fit
        draws = [(name, x) for name, (x, _) in fit.scalars().items()]
        if not fit.design.reader.series:  # Those of many series would not fit in memory.
            draws += [(f"share of {name}", x[:, fit.rows.shown]) for name, x in fit.shares()]
            draws += [(name, x[:, fit.rows.shown]) for name, x in fit.coefficients()]
        posterior: dict[str, np.ndarray] = {}
        for name, x in draws:
            # To xarray a slash separates groups, and a dimension's name is its coordinate.
            key = unused_name(name.replace("/", "∕"), ["chain", "draw", "time", *posterior])
            posterior[key] = fit.in_order(x)
        # ArviZ needs plain labels that do not repeat.
        times = pd.Series(read_times("time", fit.rows.times).wall)
        if not times.is_unique:
            times = times.astype(str) + " #" + (times.groupby(times).cumcount() + 1).astype(str)
        options = {
            "coords": {"time": times.to_numpy()},
            "dims": {name: ["time"] for name, x in posterior.items() if x.ndim == 3},
        }
        from_dict, is_old = arviz.from_dict, importlib.metadata.version("arviz").startswith("0.")
        return from_dict(posterior if is_old else {"posterior": posterior}, **options)

    def __repr__(self) -> str:
        evidence = "Intervals hold 90%."
        if not np.isnan(self.distance):
            value, stderr, _ = self.log_evidence
            evidence = f"Log evidence {value:.2f} ± {stderr:.2f}. {evidence}"
        table = [as_text(summary), ""] if len(summary := self._summary(0.9)) else []
        notes = (
            textwrap.fill(x, 100)
            for x in verdict(self._fit, self._notes) + about_loose_means(summary)
        )
        return "\n".join([*heading(self._fit), "", *table, evidence, *notes])


def analyse(design: Design, rows: FrameRows, options: Options, earlier: Any = None) -> Analysis:
    """Fit, and warn of what the report will repeat."""
    notes = doubts(design, rows) + about_flat_series(design, rows)
    for note in notes:
        warn(note)
    fit = fit_of(design, rows, options, earlier)
    bounded = one_sided(fit) + at_top_of_range(fit)
    for note in bounded:
        warn(note)
    return Analysis(fit, notes + bounded + [fit.failure] * bool(fit.failure))
