"""`infer`, and the report that it returns."""

import functools
import html
import itertools
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from sunjax.analysis.residuals import residuals
from sunjax.filters.ekf import EKF
from sunjax.frames import backtests
from sunjax.frames.design import doubts, make_design
from sunjax.frames.fits import AIM, Fit, Options, in_float64
from sunjax.frames.forecasts import forecast_columns, outcomes, simulate
from sunjax.frames.one_sided import one_sided
from sunjax.frames.rows import FrameRows, Reader, lengthened, read
from sunjax.frames.tables import summarise, table_of
from sunjax.inputs.extras import arviz, pd
from sunjax.inputs.warning import recorded, warn
from sunjax.numerics.special import central_width
from sunjax.runtime.results import Estimate, JointDraws


class _Default(float):
    """A tolerance that the user did not give."""


DEFAULT_TOLERANCE = _Default(AIM)


def infer(
    formula: str,
    data: Any,
    *,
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
) -> "Analysis":
    """The posterior of a model that is given by a formula, for the columns of a data frame.

    Beside formulaic's own terms there are `level()`, `trend()`, `ar1()`, `season(12)`,
    `season("year", harmonics=3, drift=True)`, `drift(x)`, `lag(1)` and `offset(x)`. The formula is
    code, and is evaluated, so take it from no one whom you do not trust. The data is not.

    Args:
        formula: such as "sales ~ trend() + season(12) + np.log(price)".
        data: a pandas or polars frame, in any order.
        time: the column of times. By default the index, if it has a name or holds dates, and
            otherwise the order of the rows.
        outcome: "binary", "logit", "ordinal", "categorical", "continuous", "student", "censored",
            "poisson", "negative_binomial" or "binomial". By default the column's type decides.
        trials: for a binomial: a number, or the name of a column.
        exposure: the same, for counts.
        lower: the same, for the limit of censored values.
        upper: the same.
        priors: by the names in `summary`, in the data's units. Each is a pair (mean, sd), a
            distribution of scipy.stats or NumPyro, or a log density. A coefficient's is normal.
        num_samples: the number of independent draws.
        seed: for the random numbers.
        progress: whether to show it. By default it shows in a terminal or a notebook.
        tolerance: the `distance` to aim for. By default the wait is bounded, and `ok` is False only
            beyond a distance of 0.1. A value that you give is pursued until the budget is spent.

    Returns:
        An `Analysis`.

    Example:
        >>> frame = {"rain": sunjax.datasets.seattle_rain().y[:60]}
        >>> list(sunjax.infer("rain ~ level() + lag(1)", frame).summary().index)
        ['lag(1)', 'sd(level)']
    """
    arguments = {"trials": trials, "exposure": exposure, "lower": lower, "upper": upper}
    reader, rows = read(formula, data, time, outcome, **arguments)
    return analyse(reader, rows, Options(priors, num_samples, seed, progress, tolerance))


def analyse(reader: Reader, rows: FrameRows, options: Options) -> "Analysis":
    """`infer` for rows that have been read."""
    if options.tolerance is DEFAULT_TOLERANCE:
        options = options._replace(tolerance=None)
    design = make_design(reader, rows, options.priors)
    notes = doubts(design, rows)
    for note in notes:
        warn(note)
    with recorded() as messages:
        fit = Fit.of(design, rows, options)
    for note in (bounded := one_sided(fit)):
        warn(note)
    return Analysis(fit, notes + bounded + messages[-1:] * (not fit.draws.ok))


class Report:
    """A result that prints as text. In a notebook too, so no name in the data becomes HTML."""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def as_text(table: Any) -> str:
    """A table with three digits of each row's sd, or more."""
    shown = table.astype(object)
    for name, row in table.iterrows():
        size = row["sd"] if 0 < row["sd"] < np.inf else 1
        digits = max(1 - int(np.floor(np.log10(size))), 0)
        for column in "mean", "sd", "lower", "upper":
            shown.loc[name, column] = (
                f"{row[column]:.{digits}f}" if digits < 8 else f"{row[column]:.2e}"
            )
    return shown.to_string()


class Analysis(Report):
    """What `infer` found. Its tables are pandas frames, in the data's own units.

    The attributes are the way down to the array interface. There the covariates and a measured y
    are centred and scaled, and the parameters are a vector of unconstrained numbers.

    Attributes:
        draws: the `JointDraws`.
        build: the function from parameters to a model.
        log_prior: of those parameters.
        y: as that model takes it.
        log_evidence: an `Estimate` of log p(y), in the data's units. Higher is better.
        distance: about the most by which any probability from the draws can be off.
        ok: whether the result can be trusted.
    """

    def __init__(self, fit: Fit, notes: list[str]) -> None:
        self._fit, self._notes = fit, notes

    @property
    def draws(self) -> JointDraws:
        return self._fit.whole_draws

    @property
    def build(self) -> Callable[[Any], Any]:
        return functools.partial(self._fit.design.build, self._fit.rows, None)

    @property
    def log_prior(self) -> Callable[[Any], Any]:
        return self._fit.design.log_prior

    @property
    def y(self) -> np.ndarray:
        return self._fit.design.y(self._fit.rows)

    @property
    def log_evidence(self) -> Estimate:
        value, stderr, ok = self._fit.draws.log_evidence
        change = self._fit.design.log_scale(self._fit.rows)[self._fit.rows.usable].sum()
        return Estimate(float(value) - float(change), float(stderr), bool(ok))  # type: ignore[arg-type]

    @property
    def ok(self) -> bool:
        return bool(self._fit.draws.ok)

    @property
    def distance(self) -> float:
        return float(self._fit.draws.distance)

    def summary(self, level: float = 0.9) -> Any:
        """A row for each fixed coefficient and each parameter. An sd of drift is that of one step.

        Args:
            level: the probability between `lower` and `upper`.
        """
        found = self._fit.scalars()
        table = table_of({name: x for name, (x, _) in found.items()}, level)
        return table.assign(prior=[prior for _, prior in found.values()])

    def _over_time(self, paths: Iterable[tuple[str, np.ndarray]], level: float) -> Any:
        each = {
            (name, key): x for name, draws in paths for key, x in summarise(draws, level).items()
        }
        return pd.DataFrame(each, self._fit.rows.times)

    def components(self, level: float = 0.9) -> Any:
        """Each term's share of the signal, with the columns (term, "mean" or "lower" or "upper").

        Args:
            level: the probability between `lower` and `upper`.
        """
        return self._over_time(self._fit.shares(), level)

    def coefficients(self, level: float = 0.9) -> Any:
        """The same for the coefficients that drift.

        Args:
            level: the probability between `lower` and `upper`.
        """
        return self._over_time(self._fit.coefficients(), level)

    def fitted(self, level: float = 0.9) -> Any:
        """The outcome's mean or probability with its interval, or each class's probability.

        For censored values it is the mean before censoring.

        Args:
            level: the probability between `lower` and `upper`.
        """
        fit, response = self._fit, self._fit.design.reader.response
        if response.is_measured:
            mean = fit.design.centre + fit.design.scale * fit.signal()[..., 0]
        else:
            mean = outcomes(fit, fit.rows, fit.signal())[0].reshape(
                len(fit.fixed), fit.rows.size, -1
            )
            if response.has_many_classes:
                return pd.DataFrame(mean.mean(0), fit.rows.times, response.classes)
        return pd.DataFrame(summarise(mean.reshape(mean.shape[:2]), level), fit.rows.times)

    def forecast(self, ahead: Any, level: float = 0.9) -> Any:
        """The `mean`, `lower` and `upper` of y itself, or each class's probability.

        For yes or no, all three are of the probability.

        Args:
            ahead: a number of steps, or a frame with the future covariates, and perhaps times.
            level: the probability between `lower` and `upper`.
        """
        reader = self._fit.design.reader
        future = reader.future(ahead)
        paths = simulate(self._fit, future)
        if reader.response.has_many_classes:
            return pd.DataFrame(paths.mean.mean(0), future.times, reader.response.classes)
        return pd.DataFrame(forecast_columns(reader.response, paths, level), future.times)

    def backtest(
        self, horizons: Any, *, start: Any, refit_every: int | None = None, level: float = 0.9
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
        """
        return backtests.backtest(self._fit, horizons, start, refit_every, level)

    @in_float64()
    def residuals(self, level: float = 0.9) -> Any:
        """One-step `residual`s, as from `sunjax.residuals` at the parameters' medians.

        Args:
            level: a residual is `outside` if it lies beyond this central share of the normal.
        """
        fit, longer = self._fit, lengthened(self._fit.rows)
        model = fit.design.build(longer, None, np.median(fit.draws.params, 0))
        # The particles of the default filter collapse on many fixed coefficients with wide priors.
        method = EKF() if fit.fixed.shape[1] > 2 else None
        found = residuals(fit.options.key(2), model, fit.design.y(longer), method)
        log_prob, value = (np.array(x, float)[: fit.rows.size] for x in found[:2])
        outside = np.abs(value) > central_width(level)
        log_prob -= fit.design.log_scale(fit.rows)
        return pd.DataFrame(
            {"residual": value, "log_prob": log_prob, "outside": outside}, fit.rows.times
        )

    def plot(self, ahead: Any = None, level: float = 0.9) -> Any:
        """The data with the fit, and a panel for each component. Returns the figure's axes.

        Args:
            ahead: as in `forecast`, to draw one.
            level: the probability inside each band.
        """
        from sunjax.plot import reports  # Which needs matplotlib.

        fit, response = self._fit, self._fit.design.reader.response
        paths = [
            (f"coefficient of {x[6:].replace(')[', ' [') if x.endswith(']') else x[6:-1]}", path)
            for x, path in fit.coefficients()
        ]
        each = itertools.chain(fit.shares(plotted=True), paths)
        panels = {name: pd.DataFrame(summarise(x, level)) for name, x in each}
        name, y, forecast = response.name, fit.rows.y, None
        if ahead is not None:
            forecast = self.forecast(ahead, level)
        if "trials" in fit.rows.values:  # Both as shares.
            name += ", as a share of the trials"
            y = y / np.where(fit.rows.values["trials"] > 0, fit.rows.values["trials"], np.nan)
            if forecast is not None:
                forecast = forecast.div(fit.design.reader.future(ahead).values["trials"], axis=0)
        return reports.analysis(
            name, y, response.classes, self.fitted(level), forecast, panels, level
        )

    def to_arviz(self) -> Any:
        """The draws as ArviZ takes them, as one chain: `summary`'s rows, and the components."""
        fit = self._fit
        paths = {f"share of {x}": draws for x, draws in fit.shares()} | dict(fit.coefficients())
        draws = {name: x for name, (x, _) in fit.scalars().items()} | paths
        posterior = {name.replace("/", "∕"): x[None] for name, x in draws.items()}
        options = {
            "coords": {"time": fit.rows.times.rename("time")},
            "dims": {x.replace("/", "∕"): ["time"] for x in paths},
        }
        return arviz.from_dict({"posterior": posterior}, **options)

    def _heading(self) -> list[str]:
        reader, rows = self._fit.design.reader, self._fit.rows
        first, last = rows.times[[0, -1]].astype(str)
        span = f"{rows.usable.sum():,} values from {first} to {last}, in steps of {reader.clock}"
        return [reader.formula, f"{reader.response.name}: {reader.response}", span]

    def _verdict(self) -> list[str]:
        trusted = (
            f"The computation can be trusted: its {len(self._fit.fixed):,} draws are independent, "
            f"and no probability is off by more than about {self.distance:.2g}."
        )
        if self._fit.options.tolerance is None and self.distance > AIM:
            trusted += f" To wait for a closer answer, pass tolerance={AIM}."
        return [
            trusted if self.ok else "The computation FAILED, so do not trust these figures.",
            *self._notes,
        ]

    def __repr__(self) -> str:
        evidence = "Log evidence {:.2f} ± {:.2f}. Intervals hold 90%.".format(*self.log_evidence)
        table = [as_text(summary), ""] if len(summary := self.summary()) else []
        return "\n".join(
            [
                *self._heading(),
                "",
                *table,
                evidence,
                *(textwrap.fill(x, 100) for x in self._verdict()),
            ]
        )
