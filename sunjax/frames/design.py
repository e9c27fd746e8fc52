"""The model behind a formula: its scales, its priors and its `build`.

The model sees covariates, and a measured y, centred and scaled. Its states are the coefficients of
the columns, and then those of any trend and autoregression. For a categorical y each class but the
first has such a set.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

import sunjax
from sunjax.frames import priors
from sunjax.frames.priors import Parameter, Prior, exponential, normal, read_prior
from sunjax.frames.rows import Column, FrameRows, Reader
from sunjax.models.model import DynamicProbit

_WIDE, _WIDE_IF_MEASURED = 5.0, 10.0  # The sd of a coefficient, for one sd of its covariate.
_DRIFT = 2.0  # The mean drift over the whole series, in units of the signal's spread.


@dataclasses.dataclass(frozen=True)
class Design:
    """Everything but the rows."""

    reader: Reader
    centre: float  # Of a measured y, and otherwise 0.
    scale: float  # Of a measured y, and otherwise 1.
    centres: np.ndarray  # Of the columns.
    scales: np.ndarray
    a0: np.ndarray  # The mean and sd of the first value of each coefficient, and then of the
    sd0: np.ndarray  # trend's level and slope.
    parameters: dict[str, Parameter]
    labels: dict[str, str]  # The prior of each fixed coefficient, in words.

    @property
    def classes(self) -> list[Any]:
        """Those that have a set of states. It is [None] unless y is categorical."""
        response = self.reader.response
        return response.classes[1:] if response.kind == "categorical" else [None]  # type: ignore[index]

    @property
    def start(self) -> np.ndarray:
        """The parameters at their priors' modes. A model without any gets one that it ignores."""
        return np.array([x.start for x in self._sampled()])

    def _sampled(self) -> list[Parameter]:
        return list(self.parameters.values()) or [Parameter.of("", exponential(1), 1)]

    @property
    def log_prior(self) -> Callable[[Any], Any]:
        """Of the parameters as `build` takes them."""
        return functools.partial(priors.log_prior, np.stack([x.table for x in self._sampled()]))

    def y(self, rows: FrameRows) -> np.ndarray:
        """As the model takes it."""
        return np.where(rows.usable, (rows.y - self.centre) / self.scale, np.nan)

    def log_scale(self, rows: FrameRows) -> np.ndarray:
        """What each row's log probability in the model's units exceeds that in the user's by."""
        lower, upper = rows.values.get("lower", -np.inf), rows.values.get("upper", np.inf)
        return np.log(self.scale) * ((lower < rows.y) & (rows.y < upper))

    def X(self, rows: FrameRows) -> np.ndarray:
        """The columns as the model takes them."""
        return (rows.X - self.centres) / self.scales

    def lags(self) -> dict[int, int]:
        """`lagged`, for `forecast`."""
        return {i: x.lag for i, x in enumerate(self.reader.columns) if x.lag}

    def build(self, rows: FrameRows, since: float | None, x: Any) -> DynamicProbit:
        """The model over these rows, which begin after step `since`, for the parameters x."""
        params = {name: own.value(x[i]) for i, (name, own) in enumerate(self.parameters.items())}
        columns, terms, response = self.reader.columns, self.reader.terms, self.reader.response
        when: Any = {"times": rows.steps, "since": since}
        k, parts = len(columns), []
        if columns:
            sds = [params[_drift_name(x)] if x.drifts else 0.0 for x in columns]
            W = jnp.array(sds) ** 2 if any(x.drifts for x in columns) else 0.0
            start: Any = {"a0": self.a0[:k], "P0": self.sd0[:k] ** 2}
            names = [x.name for x in columns]
            parts.append(sunjax.regression(self.X(rows), W=W, state_names=names, **start, **when))
        if terms.of_kind("trend"):
            W = jnp.array([params["sd(level)"], params["sd(slope)"]]) ** 2
            parts.append(sunjax.local_trend(W, a0=self.a0[k:], P0=self.sd0[k:] ** 2, **when))
        if terms.of_kind("ar1"):
            G = params["coefficient(ar1)"]
            parts.append(sunjax.ar1(G, params["sd(ar1)"] ** 2 * (1 - G) * (1 + G), **when))
        model = sum(parts[1:], parts[0])

        values = {name: (x - self.centre) / self.scale for name, x in rows.values.items()}
        gaps = [params[name] for name in params if name.startswith("cutpoint")]
        cuts = jnp.cumsum(jnp.array([0.0, *gaps])) if response.kind == "ordinal" else None
        changes: dict[str, Any] = {"outcome": response.outcome(params, values, cuts)}
        if terms.of_kind("offset"):
            changes["offset"] = rows.offset[:, None] / self.scale
        if response.kind in ("continuous", "censored"):
            changes["V"] = params["sd(noise)"] ** 2
        if response.kind == "categorical":
            model = sunjax.stack_series([model] * len(self.classes))
            changes |= {"F": np.pad(model.F, ((0, 0), (1, 0), (0, 0))), "V": 1.0}
        return model.replace(**changes)


def _drift_name(column: Column) -> str:
    return f"sd({column.term if column.kind == 'season' else column.name})"


def cutpoint_names(classes: list[Any]) -> list[str]:
    """The name of the boundary between each class and the next."""
    return [f"cutpoint({low}|{high})" for low, high in itertools.pairwise(classes)]


def make_design(reader: Reader, rows: FrameRows, given: Mapping[str, Any] | None) -> Design:
    """Scales and priors from the usable rows alone."""
    rows, columns, terms, response = (
        rows.take(rows.usable),
        reader.columns,
        reader.terms,
        reader.response,
    )
    chosen = {name: read_prior(name, x) for name, x in (given or {}).items()}
    if response.kind == "categorical" and terms.of_kind("offset"):
        raise ValueError("a categorical outcome takes no offset")
    # Centring needs an intercept to take up the change, whose own prior must not be in the way.
    centred = terms.has_intercept and "Intercept" not in chosen
    middle, spread = response.location(rows.y, rows.values, rows.offset)
    centre, scale, wide = 0.0, 1.0, _WIDE
    if response.is_measured:
        centre, scale = (middle, spread) if centred else (0.0, float(np.hypot(middle, spread)))
        middle, spread, wide = 0.0, 1.0, _WIDE_IF_MEASURED

    is_covariate = np.array([x.kind == "covariates" for x in columns], bool)
    is_lag = np.array([x.kind == "lag" for x in columns], bool)
    centres = np.where(is_covariate & centred, rows.X.mean(0), 0)
    sizes = np.sqrt(((rows.X - np.where(is_lag, rows.X.mean(0), centres)) ** 2).mean(0))
    sizes = np.where(sizes > 1e-12 * np.abs(rows.X).max(0), sizes, np.maximum(np.abs(centres), 1))
    # A lag stays in the units of the model's y, since forecasts feed that back.
    scales = np.where(is_covariate, sizes, np.where(is_lag, scale, 1))
    centres, sizes = (
        np.where(is_lag, centre, centres),
        np.where(is_lag | is_covariate, sizes / scales, 1),
    )
    units, span = scale / scales, float(rows.steps[-1] - rows.steps[0]) + 1

    a0, sd0, labels = np.zeros(len(columns)), wide / sizes, {}
    for i, column in enumerate(columns):
        a0[i] = middle * (column.kind == "intercept")
        if column.drifts or column.kind == "season":
            continue
        own = chosen.pop(column.name, None)
        if own and own.normal is None:
            raise ValueError(f"The prior of the coefficient {column.name!r} must be normal.")
        a0[i], sd0[i] = np.divide(own.normal, units[i]) if own else (a0[i], sd0[i])  # type: ignore[arg-type]
        label = normal(
            a0[i] * units[i] + centre * (column.kind == "intercept"), sd0[i] * units[i]
        ).label
        labels[column.name] = label + " at the mean covariates" * bool(
            column.kind == "intercept" and centres.any()
        )
    if terms.of_kind("trend"):
        a0, sd0 = np.r_[a0, middle, 0], np.r_[sd0, wide, wide * spread / span]

    parameters = {}

    def add(name: str, default: Prior, unit: float = 1, low: float = 0, high: Any = None) -> None:
        if name not in parameters:
            parameters[name] = Parameter.of(name, chosen.pop(name, default), unit, low, high)

    def add_sd(name: str, mean: float, unit: float) -> None:
        add(name, exponential(mean * unit), unit)

    drift = _DRIFT * spread / span**0.5
    if terms.of_kind("trend"):
        add_sd("sd(level)", drift, scale)
        add_sd("sd(slope)", 3**0.5 * drift / span, scale)
    for column, size, unit in zip(columns, sizes, units, strict=True):
        if column.drifts:
            add_sd(_drift_name(column), drift / size, unit)
    if terms.of_kind("ar1"):
        low = -1 if (reader.clock.steps(reader.clock.times) % 1 == 0).all() else 0
        add("coefficient(ar1)", Prior(f"Uniform({low}, 1)", np.zeros_like), low=low, high=1)
        add_sd("sd(ar1)", spread, scale)
    if response.is_measured:
        add_sd("sd(noise)", 1, scale)
    if response.kind == "student":
        add("df", Prior("2 + Gamma(2, rate 0.1)", lambda x: np.log(x - 2) - x / 10), low=2)
    if response.kind == "negative_binomial":
        label = "1 / Exponential(mean 1)²"
        add("concentration", Prior(label, lambda x: -(x**-0.5) - 1.5 * np.log(x)))
    for name in cutpoint_names(response.classes or [])[1:] if response.kind == "ordinal" else ():
        add_sd(name, 3, 1)
    for name in chosen:
        raise ValueError(f"priors names {name!r}, but these take one: {[*labels, *parameters]}")
    return Design(reader, centre, scale, centres, scales, a0, sd0, parameters, labels)


def doubts(design: Design, rows: FrameRows) -> list[str]:
    """Columns that the data cannot tell from the others, in words."""
    rows, columns = rows.take(rows.usable), design.reader.columns
    X, names = (
        design.X(rows),
        [x.term if x.kind in ("season", "intercept") else x.name for x in columns],
    )
    constant = np.isin([x.kind for x in columns], ["covariates", "lag"]) & (
        np.ptp(X, axis=0) < 1e-9
    )
    constant &= design.reader.terms.has_intercept | ~X.any(0)
    found = [
        f"{name} is constant where y is observed, so only the prior speaks for its coefficient."
        for name in np.array(names)[constant]
    ]
    X, names = X[:, ~constant], [x for x, same in zip(names, constant, strict=True) if not same]
    if design.reader.terms.of_kind("trend"):
        X, names = (
            np.c_[X, np.ones(rows.size), rows.steps - rows.steps.mean()],
            [*names, *["trend()"] * 2],
        )
    X = X / np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    values, vectors = np.linalg.eigh(X.T @ X)
    tied = (vectors[:, values < 1e-6] ** 2).sum(1) > 1e-3
    if tied.any():
        tied_names = ", ".join(dict.fromkeys(np.array(names)[tied]))
        found.append(
            f"These are collinear, so only the prior tells their effects apart: {tied_names}."
        )
    return found
