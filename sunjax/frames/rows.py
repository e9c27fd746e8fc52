"""From a formula and a frame to arrays in time order, in the user's units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from sunjax.frames.clock import Clock, times_of
from sunjax.frames.formulas import Coding, Term, Terms, parse, variables
from sunjax.frames.responses import Response
from sunjax.frames.tables import as_pandas, column_of, plain_columns
from sunjax.inputs.extras import pd


class Column(NamedTuple):
    """A column of the design matrix, whose coefficient is a state."""

    name: str
    term: str  # The component that it is part of.
    kind: str  # "intercept", "season", "lag" or "covariates".
    drifts: bool
    lag: int = 0


class FrameRows(NamedTuple):
    """Some rows of a frame."""

    times: Any
    steps: np.ndarray
    X: np.ndarray  # (n, columns)
    offset: np.ndarray
    values: dict[str, np.ndarray]  # The outcome's arguments.
    y: np.ndarray

    @property
    def size(self) -> int:
        """n."""
        return len(self.y)

    @property
    def usable(self) -> np.ndarray:
        """Whether y is observed, and so are the earlier values that lags need."""
        return ~np.isnan(self.y) & ~np.isnan(self.X).any(1)

    def take(self, which: Any) -> "FrameRows":
        """The rows with these positions."""
        values = {name: x[which] for name, x in self.values.items()}
        times, steps, X, offset = (x[which] for x in self[:4])
        return FrameRows(times, steps, X, offset, values, self.y[which])


@dataclasses.dataclass(frozen=True)
class Reader:
    """All that was learnt about how to read the data, which new data is read by too."""

    formula: str
    time: Any
    terms: Terms
    response: Response
    clock: Clock
    codings: dict[int, Coding]  # By the position of the term.
    columns: list[Column]
    waves: dict[int, list[tuple[int, float]]]  # Each season's harmonics, with their phases.
    is_regular: bool  # Whether the times are whole steps apart.

    def rows(self, frame: Any, times: Any, y: np.ndarray, needed: np.ndarray) -> FrameRows:
        """For plain columns in time order. The `needed` rows must have all their values."""
        for name in self.terms.variables + self.response.columns:
            lacking = needed & frame[name].isna().to_numpy()
            if lacking.any() and (name in self.terms.variables or self.response.kind != "censored"):
                raise ValueError(f"The column {name!r} has no value at {times[lacking.argmax()]}.")
        steps, offset = self.clock.steps(times), np.zeros(len(y))
        blocks = [np.ones((len(y), int(any(x.kind == "intercept" for x in self.columns))))]
        for i, term in enumerate(self.terms.terms):
            if term.kind == "season":
                cycles = self.clock.cycles(times, term.source)[:, None] % 1
                harmonics, phases = np.transpose(self.waves[i])
                blocks.append(np.cos(2 * np.pi * (harmonics * cycles - phases)))
            elif term.kind == "lag":
                at = steps if self.is_regular else np.arange(len(y))
                blocks.append(pd.Series(y, at).reindex(at - term.source).to_numpy()[:, None])
            elif i in self.codings:
                coded = self.codings[i](frame)
                for row, j in np.argwhere(needed[:, None] & ~np.isfinite(coded))[:1]:
                    name = term.name or self.codings[i].columns[j][0]
                    raise ValueError(f"{name} is {coded[row, j]} at {times[row]}.")
                coded[~np.isfinite(coded)] = np.nan
                if term.kind == "offset":
                    offset = offset + coded[:, 0]
                else:
                    blocks.append(coded)
        return FrameRows(
            times, steps, np.concatenate(blocks, 1), offset, self.response.values(frame), y
        )

    def future(self, ahead: Any) -> FrameRows:
        """The rows of a forecast: a number of steps, or a frame."""
        names = self.terms.variables + self.response.columns
        if isinstance(ahead, int | np.integer):
            if ahead < 1 or names:
                raise ValueError(
                    f"A forecast needs a frame with the future values of {names}."
                    if names
                    else f"A forecast needs at least one step, but has {ahead}."
                )
            ahead = pd.DataFrame(index=range(ahead))
        frame = as_pandas(ahead)
        has_time = self.time in frame.columns or self.time in frame.index.names
        times = times_of(frame, self.time if has_time else None)
        if times is None:
            times = self.clock.following(len(frame))
        elif isinstance(self.clock.times, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
            times = times.to_period(self.clock.times.freq)
        elif getattr(times, "tz", None) and getattr(self.clock.times, "tz", None):
            times = times.tz_convert(self.clock.times.tz)
        labels = [name for coding in self.codings.values() for name in coding.categories]
        order, nothing = times.argsort(kind="stable"), np.full(len(frame), np.nan)
        frame = plain_columns(frame, names, labels).iloc[order].reset_index(drop=True)
        return self.rows(frame, times[order], nothing, np.ones(len(frame), bool))


def read(
    formula: str, data: Any, time: Any, outcome: str | None, **arguments: Any
) -> tuple[Reader, FrameRows]:
    """How to read the data, and its rows."""
    given, terms = as_pandas(data), parse(formula)
    if time in given.columns and (filled := given.notna().any(axis=1)).any():
        given = given[filled.to_numpy()]  # Spreadsheets leave empty rows.
    times = times_of(given, time)
    times = pd.RangeIndex(len(given)) if times is None else times
    names = variables(terms.response) + terms.variables
    names += [x for x in arguments.values() if isinstance(x, str)]
    labels = [x for x in names if f"C({x}" in formula.replace("`", "")]
    frame = plain_columns(given, dict.fromkeys(names), labels)
    # Rows at one time are put in an order of their own, so that the given one does not matter.
    by_value = frame.sort_values(list(frame)).index.to_numpy()
    order = by_value[times[by_value].argsort(kind="stable")]
    frame, times = frame.iloc[order].reset_index(drop=True), times[order]

    (factor, *_), is_integer = terms.response[0].factors, False
    if factor.eval_method.value == "lookup":
        y = frame[factor.expr]
        is_integer = pd.api.types.infer_dtype(column_of(given, factor.expr)) == "integer"
    else:
        y = pd.Series(Coding.learn(terms.response, frame)(frame)[:, -1], name=factor.expr)
    response, clock = Response.of(y, is_integer, outcome, **arguments), Clock.of(times)
    steps = clock.steps(times)
    if terms.of_kind("lag") and (times.has_duplicates or response.kind == "categorical"):
        raise ValueError("lag() needs one row for each time, and an outcome that has an order")
    sources = {i: x.source for i, x in enumerate(terms.terms) if x.kind in ("covariates", "offset")}
    codings = {i: Coding.learn(source, frame) for i, source in sources.items()}
    waves = {i: _waves(x, clock) for i, x in enumerate(terms.terms) if x.kind == "season"}
    is_regular = bool((steps % 1 == 0).all() and times.nunique() > steps[-1] / 2)
    columns = _columns(terms, codings, waves)
    reader = Reader(formula, time, terms, response, clock, codings, columns, waves, is_regular)
    rows = reader.rows(frame, times, response.code(y), y.notna().to_numpy())
    _check_values(response, rows)
    return reader, rows


def _waves(term: Term, clock: Clock) -> list[tuple[int, float]]:
    """A cosine and a sine for each harmonic, but only one at half the rate of the steps."""
    length = clock.steps_in(term.source)
    count = term.harmonics or min(int(length / 2), 6 if length < 13 else 4)
    if not (isinstance(count, int) and 1 <= count <= length / 2):
        raise ValueError(
            f"{term.name} has a period of {length:g} steps, but needs two for each harmonic"
        )
    first = float(clock.cycles(clock.times[:1], term.source)[0])
    waves = [(j, (j * first + x) % 1) for j in range(1, count + 1) for x in (0, 0.25)]
    return waves[: -1 if 2 * count == length else None]


def _columns(terms: Terms, codings: dict[int, Coding], waves: dict[int, Any]) -> list[Column]:
    columns = []
    if terms.of_kind("level"):
        columns.append(Column("level", "level()", "intercept", True))
    elif terms.has_intercept and not terms.of_kind("trend"):
        columns.append(Column("Intercept", "Intercept", "intercept", False))
    for i, (name, kind, drifts, source, _) in enumerate(terms.terms):
        if kind == "season":
            columns += [Column(f"{name}[{j}]", name, kind, drifts) for j in range(len(waves[i]))]
        elif kind in ("lag", "covariates"):
            named = [(name, name)] if kind == "lag" else codings[i].columns
            named = [(f"drift({x})", f"drift({term})") for x, term in named] if drifts else named
            columns += [Column(*x, kind, drifts, source if kind == "lag" else 0) for x in named]
    return columns


def _check_values(response: Response, rows: FrameRows) -> None:
    y, values = rows.y, rows.values
    if response.is_measured:
        rule, bad = "finite", np.isinf(np.clip(y, values.get("lower", y), values.get("upper", y)))
    else:
        most = values.get("trials", np.where(values.get("exposure", 1) > 0, np.inf, 0))
        rule = "a whole number from 0 up, within its trials, and 0 if there is no exposure"
        bad = (y < 0) | (np.floor(y) < y) | (y > most) | np.isinf(y)
    if bad.any():
        row = bad.argmax()
        raise ValueError(
            f"{response.name!r} must be {rule}, but is {y[row]:g} at {rows.times[row]}."
        )
    if not rows.usable.any():
        raise ValueError(f"No value of {response.name!r} has the earlier ones that its lags need.")
