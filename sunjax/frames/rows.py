"""From a formula and a frame to arrays in time order, in the user's units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from sunjax.frames.clock import Clock, times_of
from sunjax.frames.coding import Coding, variables
from sunjax.frames.formulas import parse
from sunjax.frames.responses import Response
from sunjax.frames.tables import as_pandas, column_of, plain_columns
from sunjax.frames.terms.base import Reading, Term
from sunjax.inputs.extras import pd
from sunjax.learning.particles import SEGMENT
from sunjax.runtime.padding import extend, rounded_up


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


def lengthened(rows: FrameRows) -> FrameRows:
    """The rows at a length that frames of similar size share, and with it their programs."""
    size = -(-rounded_up(rows.size) // SEGMENT) * SEGMENT
    longer = rows.take(np.minimum(np.arange(size), rows.size - 1))
    return longer._replace(y=extend(rows.y, size, np.nan))


@dataclasses.dataclass(frozen=True)
class Reader:
    """All that was learnt about how to read the data, which new data is read by too."""

    formula: str
    time: Any
    terms: list[Term]  # In the order of their coefficients.
    response: Response
    clock: Clock
    is_regular: bool  # Whether the times are whole steps apart.

    def places(self, level_first: bool = False) -> list[tuple[Term, slice]]:
        """Each term, with the positions of its coefficients. Reports put the level first."""
        ends = np.cumsum([0, *(len(x.names) for x in self.terms)]).tolist()
        each = [(x, slice(*ends[i : i + 2])) for i, x in enumerate(self.terms)]
        return sorted(each, key=lambda x: level_first and not x[0].sets_level)

    def loadings(self, rows: FrameRows) -> np.ndarray:
        """The columns, and after them the loadings that never change."""
        return np.c_[
            rows.X, np.tile([x for own in self.terms for x in own.loadings], (rows.size, 1))
        ]

    def rows(self, frame: Any, times: Any, y: np.ndarray, needed: np.ndarray) -> FrameRows:
        """For plain columns in time order. The `needed` rows must have all their values."""
        covariates = _variables(self.terms)
        for name in covariates + self.response.columns:
            lacking = needed & frame[name].isna().to_numpy()
            if lacking.any() and (name in covariates or self.response.kind != "censored"):
                raise ValueError(f"The column {name!r} has no value at {times[lacking.argmax()]}.")
        steps, values = self.clock.steps(times), self.response.values(frame)
        self.response.check(values)
        positions = steps if self.is_regular else np.arange(len(y))
        at = Reading(frame, times, self.clock, positions, y, needed)
        X = np.concatenate([term.columns(at) for term in self.terms], 1)
        offset = sum((term.offset(at) for term in self.terms), np.zeros(len(y)))
        return FrameRows(times, steps, X, offset, values, y)

    def future(self, ahead: Any) -> FrameRows:
        """The rows of a forecast: a number of steps, or a frame."""
        names = _variables(self.terms) + self.response.columns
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
        labels = [name for term in self.terms for name in term.labelled]
        order, nothing = times.argsort(kind="stable"), np.full(len(frame), np.nan)
        frame = plain_columns(frame, names, labels).iloc[order].reset_index(drop=True)
        return self.rows(frame, times[order], nothing, np.ones(len(frame), bool))


def _variables(terms: list[Term]) -> list[str]:
    return sorted({name for term in terms for name in term.variables})


def read(
    formula: str, data: Any, time: Any, outcome: str | None, **arguments: Any
) -> tuple[Reader, FrameRows]:
    """How to read the data, and its rows."""
    given, (left, terms) = as_pandas(data), parse(formula)
    if time in given.columns and (filled := given.notna().any(axis=1)).any():
        given = given[filled.to_numpy()]  # Spreadsheets leave empty rows.
    times = times_of(given, time)
    times = pd.RangeIndex(len(given)) if times is None else times
    names = variables(left) + _variables(terms)
    names += [x for x in arguments.values() if isinstance(x, str)]
    labels = [x for x in names if f"C({x}" in formula.replace("`", "")]
    frame = plain_columns(given, dict.fromkeys(names), labels)
    # Rows at one time are put in an order of their own, so that the given one does not matter.
    by_value = frame.sort_values(list(frame)).index.to_numpy()
    order = by_value[times[by_value].argsort(kind="stable")]
    frame, times = frame.iloc[order].reset_index(drop=True), times[order]

    (factor, *_), is_integer = left[0].factors, False
    if factor.eval_method.value == "lookup":
        y = frame[factor.expr]
        is_integer = pd.api.types.infer_dtype(column_of(given, factor.expr)) == "integer"
    else:
        y = pd.Series(Coding.learn(left, frame)(frame)[:, -1], name=factor.expr)
    response, clock = Response.of(y, is_integer, outcome, **arguments), Clock.of(times)
    steps = clock.steps(times)
    if any(x.feedback for x in terms) and (times.has_duplicates or response.kind == "categorical"):
        raise ValueError("lag() needs one row for each time, and an outcome that has an order")
    terms = [term.learnt(frame, clock) for term in terms]
    is_regular = bool((steps % 1 == 0).all() and times.nunique() > steps[-1] / 2)
    reader = Reader(formula, time, terms, response, clock, is_regular)
    rows = reader.rows(frame, times, response.code(y), y.notna().to_numpy())
    _check_values(response, rows)
    return reader, rows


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
