"""From a formula and a frame to arrays in time order, in the user's units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from sunjax.frames.clock import Clock
from sunjax.frames.coding import labels_in, variables
from sunjax.frames.formulas import parse
from sunjax.frames.left_side import read_left_side, with_yes_and_no
from sunjax.frames.responses import Response
from sunjax.frames.tables import as_pandas, names_in, plain_columns, stacked, without_empty_rows
from sunjax.frames.terms.base import Reading, Term
from sunjax.frames.times import are_dates, date_columns, times_of
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn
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
    order: Any = None  # Each row's position in the caller's frame.

    @property
    def shown(self) -> np.ndarray:
        """The rows as tables list them: by time, and at one time in the caller's order."""
        return np.lexsort([self.steps] if self.order is None else [self.order, self.steps])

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
        order = None if self.order is None else self.order[which]
        return FrameRows(times, steps, X, offset, values, self.y[which], order)


def lengthened(rows: FrameRows, size: int | None = None) -> FrameRows:
    """The rows at a length that frames of similar size share, and with it their programs."""
    size = size or -(-rounded_up(rows.size) // SEGMENT) * SEGMENT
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
    past: Any  # The columns that the terms read, in time order. Version 1 did not keep them.
    counts_rows: bool = False  # Whether lags and horizons do, as they could in version 1.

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

    def counted(self, steps: np.ndarray) -> np.ndarray:
        """The sorted steps as lags and horizons count them."""
        return np.unique(steps, return_inverse=True)[1] if self.counts_rows else steps

    def _coded(self, frame: Any, times: Any, y: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """The terms' columns, and last the offset."""
        at = Reading(frame, times, self.clock, self.counted(self.clock.steps(times)), y, needed)
        offset = sum((term.offset(at) for term in self.terms), np.zeros(len(y)))
        return np.column_stack([*(term.columns(at) for term in self.terms), offset])

    def _check_complete(self, frame: Any, times: Any, needed: np.ndarray) -> None:
        limits = self.response.columns * (self.response.kind == "censored")
        for name in _variables(self.terms, frame) + self.response.columns:
            if (lacking := needed & frame[name].isna().to_numpy()).any() and name not in limits:
                raise ValueError(f"The column {name!r} has no value at {times[lacking.argmax()]}.")

    def rows(self, frame: Any, times: Any, y: np.ndarray, order: np.ndarray) -> FrameRows:
        """For the data's own plain columns, in time order."""
        self._check_complete(frame, times, needed := ~np.isnan(y))
        coded, steps = self._coded(frame, times, y, needed), self.clock.steps(times)
        if times.has_duplicates:
            other = np.lexsort([-np.arange(len(y)), steps])
            again = self._coded(frame.iloc[other].reset_index(drop=True), times, y, needed[other])
            self._refuse_changes(
                coded[other],
                again,
                "depends on the order of the rows at one time. Compute it as a column first.",
            )
        values = self.response.values(frame, times)
        return FrameRows(times, steps, coded[:, :-1], coded[:, -1], values, y, order)

    def _refuse_changes(self, before: np.ndarray, after: np.ndarray, reason: str) -> None:
        names = [name for term in self.terms for name in term.names if not term.loadings]
        room = 1e-9 * np.nan_to_num(abs(before)).max(0, initial=0)
        for j in np.flatnonzero((abs(before - after) > room).any(0))[:1]:
            raise ValueError(f"{[*names, 'The offset'][j]} {reason}")

    def future(self, ahead: Any) -> FrameRows:
        """The rows of a forecast: a number of steps, or a frame."""
        covariates = _variables(self.terms, ())
        names = covariates + self.response.columns
        if isinstance(ahead, int | np.integer):
            if ahead < 1 or names:
                raise ValueError(
                    f"A forecast needs a frame with the future values of {names}."
                    if names
                    else f"A forecast needs at least one step, but has {ahead}."
                )
            ahead = pd.DataFrame(index=range(ahead))
        times = self._future_times(frame := as_pandas(ahead), names)
        labels = [name for term in self.terms for name in term.labelled]
        order, nothing = times.argsort(kind="stable"), np.full(len(frame), np.nan)
        frame = plain_columns(frame, names, labels).iloc[order].reset_index(drop=True)
        self._check_complete(frame, times := times[order], needed := np.isnan(nothing))
        if covariates and self.past is not None:
            coded = self._after_the_past(frame[covariates], times)
        else:
            coded = self._coded(frame, times, nothing, needed)
        steps, values = self.clock.steps(times), self.response.values(frame, times)
        return FrameRows(times, steps, coded[:, :-1], coded[:, -1], values, nothing, order)

    def _future_times(self, frame: Any, needed: list[str]) -> Any:
        known = self.clock.times
        name = known.name.strip() if isinstance(known.name, str) else known.name
        times = times_of(frame, name if name in names_in(frame) else None, known)
        if times is not None:
            self.clock.check_open(times)
            return times
        for other in (x for x in date_columns(frame) if are_dates(known) and x not in needed):
            remedy = f"Rename it to {name!r}" if name else "Make it the index"
            raise ValueError(
                f"The column {other!r} holds dates, but is not the data's time. {remedy}, or drop "
                "it to forecast the steps that follow the data."
            )
        return self.clock.following(len(frame))

    def _after_the_past(self, frame: Any, times: Any) -> np.ndarray:
        """The future's columns. Coded after the past, a sum or a window goes on from that."""
        known = self.clock.times
        n = int((self.clock.steps(known) < self.clock.steps(times[:1])).sum())
        both, nothing = stacked(self.past[:n], frame), np.full(len(known) + len(frame), np.nan)
        needed = np.arange(len(both)) >= n
        coded = self._coded(both, known[:n].append(times), nothing[: len(both)], needed)
        self._refuse_changes(
            self._coded(self.past, known, nothing[: len(known)], np.zeros(len(known), bool))[:n],
            coded[:n],
            "would change in the past if the future's rows were added. Use center(x) or scale(x), "
            "which remember the data's mean and sd, or compute it as a column first.",
        )
        return coded[n:]


def _variables(terms: list[Term], available: Any) -> list[str]:
    return sorted({name for term in terms for name in term.variables(available)})


def counts_of(terms: list[Term]) -> dict[str, float]:
    """For each term that counts steps, how many."""
    return {term.name: term.counts for term in terms if term.counts}


def read(
    formula: str, data: Any, time: Any, outcome: str | None, **arguments: Any
) -> tuple[Reader, FrameRows]:
    """How to read the data, and its rows."""
    given, named = as_pandas(data), [x for x in arguments.values() if isinstance(x, str)]
    available = names_in(given)
    others = [x for x in available[: given.shape[1]] if x not in (time, *named)]
    left, terms = parse(formula, [x for x in others if isinstance(x, str)])
    if time in available[: given.shape[1]]:
        given = without_empty_rows(given)
    times = _times_or_rows(given, time, any(x.drifts or x.counts for x in terms))
    names = dict.fromkeys(variables(left, available) + _variables(terms, available) + named)
    labels = [*labels_in(left), *(name for term in terms for name in term.labelled)]
    frame = plain_columns(with_yes_and_no(left, given), names, labels)
    # Rows at one time are put in an order of their own, so that the given one does not matter.
    by_value = frame.sort_values(list(frame)).index.to_numpy()
    order = by_value[times[by_value].argsort(kind="stable")]
    frame, times = frame.iloc[order].reset_index(drop=True), times[order]

    y, is_integer = read_left_side(left, frame, given, times)
    response = Response.of(y, is_integer, outcome, **arguments)
    clock = Clock.of(times, counts_of(terms))
    repeats = (np.diff(clock.steps(times)) == 0).any()
    if any(x.feedback for x in terms) and (repeats or response.kind == "categorical"):
        raise ValueError("lag() needs one row for each time, and an outcome that has an order")
    terms = [term.learnt(frame, clock) for term in terms]
    reader = Reader(formula, time, terms, response, clock, frame[_variables(terms, ())])
    rows = reader.rows(frame, times, response.code(y), order)
    check_values(reader, rows)
    return reader, rows


def _times_or_rows(frame: Any, time: Any, order_matters: bool) -> Any:
    if (times := times_of(frame, time)) is not None:
        return times
    for name in date_columns(frame)[:order_matters]:
        try:
            dates = times_of(frame, name)
        except ValueError:
            continue
        if not (dates.is_monotonic_increasing and dates.is_unique):
            warn(
                f"Each row counts as one step, in the order given, but the dates in {name!r} "
                f"repeat or run backwards. To go by them, pass time={name!r}."
            )
    return pd.RangeIndex(len(frame))


def check_values(reader: Reader, rows: FrameRows) -> None:
    """Refuse a y that the outcome cannot give."""
    response, y, values = reader.response, rows.y, rows.values
    if response.is_measured:
        rule, bad = "finite", np.isinf(np.clip(y, values.get("lower", y), values.get("upper", y)))
    elif response.kind == "gamma":
        rule, bad = "positive. outcome='censored' with lower=0 takes zeros.", (y <= 0) | np.isinf(y)
    elif response.kind == "beta":
        rule = (
            "strictly between 0 and 1. outcome='binomial' takes the ends, and so does 'censored'."
        )
        bad = (y <= 0) | (y >= 1)
    else:
        most = values.get("trials", np.where(values.get("exposure", 1) > 0, np.inf, 0))
        rule = "a whole number from 0 up, within its trials, and 0 if there is no exposure"
        bad = (y < 0) | (np.floor(y) < y) | (y > most) | np.isinf(y)
    if bad.any():
        row = bad.argmax()
        rule, _, remedy = rule.partition(". ")
        found = f"{response.name!r} must be {rule}, but is {y[row]:g} at {rows.times[row]}."
        raise ValueError(f"{found} {remedy}".strip())
    if rows.usable.sum() < min(2, (~np.isnan(y)).sum() / 4):
        raise ValueError(
            f"Too few values of {response.name!r} have the earlier ones that lags need. They count "
            f"steps of {reader.clock}. To count rows, number them and pass that column as time."
        )
