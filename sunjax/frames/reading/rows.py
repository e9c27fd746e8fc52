"""From a formula and a frame to arrays in time order, in the user's units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.coding import labels_in, variables
from sunjax.frames.reading.formulas import parse, with_correlations
from sunjax.frames.reading.groupings import Grouping, groupings_of, with_groups, with_positions
from sunjax.frames.reading.left_side import read_left_side, with_yes_and_no
from sunjax.frames.reading.tables import (
    as_pandas,
    is_unnamed,
    names_in,
    plain_columns,
    point_columns,
    stacked,
    without_empty_rows,
)
from sunjax.frames.reading.times import are_dates, date_columns, times_of
from sunjax.frames.responses import read_response
from sunjax.frames.responses.base import Response
from sunjax.frames.series.choice import is_dynamic, with_fewer_columns, with_series
from sunjax.frames.terms.base import Reading, Term
from sunjax.frames.terms.lag import has_repeats
from sunjax.inputs.extras import pd
from sunjax.inputs.warning import warn
from sunjax.learning.joint.particles import SEGMENT
from sunjax.outcomes.likelihood import Likelihood
from sunjax.runtime.devices import check_memory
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
    series: Any = None  # The position of each row's series, if there are several.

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
        order, series = (None if x is None else x[which] for x in (self.order, self.series))
        return FrameRows(times, steps, X, offset, values, self.y[which], order, series)

    def followed_by(self, later: "FrameRows") -> "FrameRows":
        """The rows of both."""
        steps, X, offset = (np.concatenate(x) for x in zip(self[1:4], later[1:4], strict=True))
        values = {name: np.r_[x, later.values[name]] for name, x in self.values.items()}
        order = np.arange(self.size) if self.order is None else self.order
        order = np.r_[order, order.max(initial=-1) + 1 + later.order]
        series = None if self.series is None else np.r_[self.series, later.series]
        times, y = self.times.append(later.times), np.r_[self.y, later.y]
        return FrameRows(times, steps, X, offset, values, y, order, series)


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

    @property
    def groupings(self) -> dict[str, Grouping]:
        """By name."""
        return groupings_of(self.terms)

    @property
    def series(self) -> Any:
        """The grouping whose groups are filtered one by one, or None."""
        return next((x.grouping for x in self.terms if x.is_own and x.has_memory), None)

    @property
    def has_series(self) -> bool:
        """Whether those groups are followed through time, so that tables list them apart."""
        return self.series is not None and any(is_dynamic(x) for x in self.terms)

    def index(self, rows: FrameRows) -> Any:
        """Of a table with these rows."""
        if not self.has_series:
            return rows.times
        return pd.MultiIndex.from_arrays([self.series.labels[rows.series], rows.times])

    def listed(self, rows: FrameRows) -> np.ndarray:
        """The rows as tables over the data list them."""
        shown = rows.shown
        return shown[np.argsort(rows.series[shown], stable=True)] if self.has_series else shown

    def _series_in(self, frame: Any) -> Any:
        return self.series and frame[self.series.key].to_numpy(int)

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
        steps = self.counted(self.clock.steps(times))
        at = Reading(frame, times, self.clock, steps, y, needed, self._series_in(frame))
        offset = sum((term.offset(at) for term in self.terms), np.zeros(len(y)))
        return np.column_stack([*(term.columns(at) for term in self.terms), offset])

    def _check_complete(self, frame: Any, times: Any, needed: np.ndarray) -> None:
        limits = self.response.columns * self.response.arguments_may_be_empty
        for name in _variables(self.terms, frame) + self.response.columns:
            if (lacking := needed & frame[name].isna().to_numpy()).any() and name not in limits:
                raise ValueError(f"The column {name!r} has no value at {times[lacking.argmax()]}.")

    def rows(self, frame: Any, times: Any, y: np.ndarray, order: np.ndarray) -> FrameRows:
        """For the data's own plain columns, in time order."""
        self._check_complete(frame, times, needed := ~np.isnan(y))
        coded, steps = self._coded(frame, times, y, needed), self.clock.steps(times)
        if times.has_duplicates:
            other = np.lexsort([-np.arange(len(y)), steps])
            turned = frame.iloc[other].reset_index(drop=True)
            again = self._coded(turned, times, y[other], needed[other])
            self._refuse_changes(
                coded[other],
                again,
                "depends on the order of the rows at one time. Compute it as a column first.",
            )
        values, series = self.response.values(frame, times), self._series_in(frame)
        return FrameRows(times, steps, coded[:, :-1], coded[:, -1], values, y, order, series)

    def _refuse_changes(self, before: np.ndarray, after: np.ndarray, reason: str) -> None:
        names = [name for term in self.terms for name in term.names if not term.loadings]
        room = 1e-9 * np.nan_to_num(abs(before)).max(0, initial=0)
        for j in np.flatnonzero((abs(before - after) > room).any(0))[:1]:
            raise ValueError(f"{[*names, 'The offset'][j]} {reason}")

    def check_row_effects(self, frame: Any) -> None:
        """Groups that had one row each must go on so, in a frame whose groups are known."""
        for own in (x.grouping for x in self.terms if getattr(x, "is_row_effect", False)):
            if not pd.Index(np.r_[self.past[own.key], own.positions(frame)]).is_unique:
                raise ValueError(
                    f"Each {own.name} has one row, so its effect was fitted as noise in that row. "
                    f"Give each new row a new {own.name}, or pass groups=False."
                )

    def future(self, ahead: Any) -> FrameRows:
        """The rows of a forecast: a number of steps, or a frame whose groups are all known."""
        covariates = _variables(self.terms, ())
        names, keys = covariates + self.response.columns, [x.key for x in self.groupings.values()]
        if isinstance(ahead, int | np.integer):
            frame = self._steps_ahead(int(ahead), names)
        else:
            frame = with_positions(self.terms, as_pandas(ahead))
        times = self._future_times(frame, names)
        labels = [name for term in self.terms for name in term.labelled]
        order, nothing = times.argsort(kind="stable"), np.full(len(frame), np.nan)
        frame = plain_columns(frame, names, labels).iloc[order].reset_index(drop=True)
        self._check_complete(frame, times := times[order], needed := np.isnan(nothing))
        if set(covariates) - set(keys) and self.past is not None:
            coded = self._after_the_past(frame[covariates], times)
        else:
            coded = self._coded(frame, times, nothing, needed)
        rest = self.response.values(frame, times), nothing, order, self._series_in(frame)
        return FrameRows(times, self.clock.steps(times), coded[:, :-1], coded[:, -1], *rest)

    def _steps_ahead(self, count: int, needed: list[str]) -> Any:
        """A frame with so many rows for each series, and the groups that a series always has."""
        if count < 1:
            raise ValueError(f"A forecast needs at least one step, but has {count}.")
        known = pd.DataFrame(index=[0])
        if self.has_series:
            each = self.past[[x.key for x in self.groupings.values()]].groupby(self.series.key)
            known = each.first().loc[:, each.nunique().max() == 1].reset_index()
        blind = [x for x in self.terms if x.foresight < count]
        for name in set(needed) - {*_variables(blind, ()), *self.response.columns, *known}:
            known[name] = self.past[name].dropna().iloc[-1]  # It reaches no row of this forecast.
        if lacking := [x.removeprefix("| ") for x in needed if x not in known]:
            raise ValueError(f"A forecast needs a frame with the future values of {lacking}.")
        check_memory(count * len(known) * 8 * 100, "The forecast", "Ask for fewer steps.")
        return known.loc[known.index.repeat(count)].reset_index(drop=True)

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
        if not self.has_series:
            return self.clock.following(len(frame))
        return self._next_times(frame[self.series.key].to_numpy(int))

    def _next_times(self, series: np.ndarray) -> Any:
        """For rows of these series, which each follow the one before."""
        known, ahead = self.clock.times, pd.Series(series).groupby(series).cumcount().to_numpy() + 1
        last = np.full(len(self.series.labels), -1)
        last[self.past[self.series.key].to_numpy(int)] = self.past.index  # Of `known`.
        if self.time is None and known.name is None and known.dtype.kind in "iu":
            # The data had no times, so each series' rows are its steps.
            return pd.Index(np.where(last < 0, -1, known[last])[series] + ahead)
        if self.clock.is_staggered:
            return self.clock.following_each(known[last[series]], ahead)
        return self.clock.following(ahead.max())[ahead - 1]

    def recoded(self, rows: FrameRows) -> FrameRows:
        """The data's own rows, with their columns computed again from `past` and y."""
        coded = self._coded(self.past, rows.times, rows.y, ~np.isnan(rows.y))
        return rows._replace(X=coded[:, :-1], offset=coded[:, -1])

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
    formula: str,
    data: Any,
    time: Any,
    outcome: str | Likelihood | None,
    whole: Any = False,
    **arguments: Any,
) -> tuple[Reader, FrameRows]:
    """How to read the data, and its rows. If they must stay `whole`, fixed groups are columns."""
    given, named = as_pandas(data), [x for x in arguments.values() if isinstance(x, str)]
    available = names_in(given)
    left, terms, bars = parse(formula, point_columns(given, taken=(time, *named)))
    given = without_empty_rows(given, time)
    given = with_positions(terms := with_groups(terms, given), given)
    times = times_of(given, time, has_lags=any(x.feedback for x in terms))
    terms = with_correlations(with_series(terms, given, times), bars)
    times = _counted_rows(given, terms) if times is None else times
    names = dict.fromkeys(variables(left, available) + _variables(terms, available) + named)
    for name in filter(is_unnamed, names):
        if not name or name not in formula:
            warn(
                f"The point in the formula takes in the column {name!r}, which has no name in its "
                "file. If that holds row numbers, drop it, or pass index_col=0 to read_csv."
            )
    labels = [*labels_in(left), *(name for term in terms for name in term.labelled)]
    if outcome == "categorical":
        labels += variables(left, available)
    frame = plain_columns(with_yes_and_no(left, given), names, labels)
    # Rows at one time are put in an order of their own, so that the given one does not matter.
    by_value = frame.sort_values(list(frame)).index.to_numpy()
    order = by_value[times[by_value].argsort(kind="stable")]
    frame, times = frame.iloc[order].reset_index(drop=True), times[order]

    y, is_integer = read_left_side(left, frame, given, times)
    response = read_response(y, is_integer, outcome, **arguments)
    series = [frame[x.grouping.key].to_numpy(int) for x in terms if x.is_own and x.has_memory]
    clock = Clock.of(times, counts_of(terms), series[0] if series else None)
    terms, steps = [term.learnt(frame, clock) for term in terms], clock.steps(times)
    terms = with_fewer_columns(terms, frame, steps, whole)
    reader = Reader(formula, time, terms, response, clock, frame[_variables(terms, ())])
    if any(x.feedback for x in terms) and (
        has_repeats(steps, reader._series_in(frame)) or response.is_choice
    ):
        raise ValueError(
            "lag() needs one row for each time, and an outcome that has an order. If there are "
            "several series, name them in a bar, as in (1 | store)."
        )
    columns = sum(len(x.names) for x in terms)
    remedy = "Use fewer groups or categories."
    check_memory(
        48 * columns * (len(frame) + 8 * columns), f"A model of {columns:,} coefficients", remedy
    )
    rows = reader.rows(frame, times, response.code(y), order)
    check_values(reader, rows)
    return reader, rows


def _counted_rows(frame: Any, terms: list[Term]) -> Any:
    """As times, within each series."""
    keys = [x.grouping.key for x in terms if x.is_own][:1]
    counted = pd.Index(frame.groupby(keys).cumcount().values) if keys else pd.RangeIndex(len(frame))
    for name in date_columns(frame)[: any(x.counts or (x.drifts and x.has_memory) for x in terms)]:
        try:
            dates = times_of(frame, name)
        except ValueError:
            continue
        if (dates.factorize(sort=True)[0] != counted).any():
            warn(
                f"Each row counts as one step, in the order given, but the dates in {name!r} "
                f"repeat, run backwards or differ by series. To go by them, pass time={name!r}."
            )
    return counted


def check_values(reader: Reader, rows: FrameRows) -> None:
    """Refuse a y that the outcome cannot give."""
    response = reader.response
    words, is_broken, remedy = response.rule(rows.y, rows.values)
    if is_broken.any():
        row = is_broken.argmax()
        found = f"{response.name!r} must be {words}, but is {rows.y[row]:g} at {rows.times[row]}."
        raise ValueError(f"{found} {remedy}".strip())
    if rows.usable.sum() < min(2, (~np.isnan(rows.y)).sum() / 4):
        raise ValueError(
            f"Too few values of {response.name!r} have the earlier ones that lags need. They count "
            f"steps of {reader.clock}. To count rows, number them and pass that column as time."
        )
