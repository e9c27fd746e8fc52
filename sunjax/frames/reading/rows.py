"""`read`, which runs the seven stages of reading, and the two things that it returns.

`FrameRows` are the data as arrays in time order, in the user's units. The `Reader` holds all that
was learnt on the way. It carries out the last stage, for the data and later for a forecast.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.final_terms import learn_terms
from sunjax.frames.reading.formulas import parse
from sunjax.frames.reading.future import frame_of_steps, given_times, next_times_of_series
from sunjax.frames.reading.groupings import Grouping, groupings_of, with_positions
from sunjax.frames.reading.left_side import read_outcome
from sunjax.frames.reading.ordering import Ordered, in_time_order
from sunjax.frames.reading.tables import as_pandas, plain_columns, read_table, reordered, stacked
from sunjax.frames.reading.term_lists import (
    categorical_variables_of,
    series_grouping,
    variables_of,
)
from sunjax.frames.responses.base import Response
from sunjax.frames.series.choice import is_dynamic
from sunjax.frames.terms.base import RawRows, Term
from sunjax.learning.joint.particles import SEGMENT
from sunjax.outcomes.likelihood import Likelihood
from sunjax.runtime.padding import extend, rounded_up

if TYPE_CHECKING:
    import pandas as pd
else:
    from sunjax.inputs.extras import pd

# A column that changes by less than this share of its largest value has only been rounded.
_ROUNDING = 1e-9


def read(
    formula: str,
    data: object,
    time: Hashable,
    outcome: str | Likelihood | None,
    whole: object = False,
    **arguments: float | str | None,
) -> tuple[Reader, FrameRows]:
    """How to read the data, and its rows. `formula`, `time` and `outcome` are as in `infer`.

    If the rows must stay `whole`, fixed groups are always columns, and never filtered one by one.
    Each of the outcome's `arguments`, such as `exposure`, is a number, a column's name, or None.
    """
    argument_columns = [value for value in arguments.values() if isinstance(value, str)]

    # 1. The table.
    table = read_table(data, time, argument_columns)

    # 2. The formula.
    parsed = parse(formula, table.point_columns)

    # 3. The times.
    y_is_labels = outcome == "categorical"
    ordered = in_time_order(table, parsed, time, argument_columns, y_is_labels)

    # 4. The clock.
    clock = Clock.of(ordered.times, counts_of(ordered.terms), ordered.series)
    steps = clock.steps(ordered.times)

    # 5. The outcome.
    response, y = read_outcome(
        parsed.left, ordered.frame, ordered.times, table.frame, outcome, arguments
    )

    # 6. The terms.
    terms = learn_terms(ordered, parsed.bars, clock, steps, response, bool(whole))

    # 7. The rows.
    past = ordered.frame[variables_of(terms)]
    reader = Reader(
        formula=formula, time=time, terms=terms, response=response, clock=clock, past=past
    )
    rows = reader.rows(ordered, steps, y)
    check_values(reader, rows)
    return reader, rows


def counts_of(terms: list[Term]) -> dict[str, float]:
    """The number of steps that each lag or season counts, by the term's name."""
    return {term.name: term.counts for term in terms if term.counts}


def check_values(reader: Reader, rows: FrameRows) -> None:
    """Refuse a y that the outcome cannot give, or of which lags leave almost nothing."""
    response = reader.response
    words, is_broken, remedy = response.rule(rows.y, rows.values)
    if is_broken.any():
        row = is_broken.argmax()
        fault = f"{response.name!r} must be {words}, but is {rows.y[row]:g} at {rows.times[row]}."
        raise ValueError(f"{fault} {remedy}".strip())
    observed = np.count_nonzero(~np.isnan(rows.y))
    fewest_usable = min(2, observed / 4)  # Two, unless the data is tiny anyway.
    if rows.usable.sum() < fewest_usable:
        raise ValueError(
            f"Too few values of {response.name!r} have the earlier ones that lags need. They count "
            f"steps of {reader.clock}. To count rows, number them and pass that column as time."
        )


class FrameRows(NamedTuple):
    """Some rows of a frame, in the user's units."""

    times: pd.Index
    steps: np.ndarray  # (n,) The times in the clock's steps.
    X: np.ndarray  # (n, columns) The terms' columns. A lag that is unknown is NaN.
    offset: np.ndarray  # (n,)
    values: dict[str, np.ndarray]  # The outcome's arguments (n,), such as `exposure`.
    y: np.ndarray  # (n,) NaN where it is missing. Classes are counted from 0.
    order: np.ndarray | None = None  # (n,) Each row's position in the caller's frame, if known.
    series: np.ndarray | None = (
        None  # (n,) The position of each row's series, if there are several.
    )

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.y)

    @property
    def shown(self) -> np.ndarray:
        """The rows' positions as tables list them: by time, and then in the caller's order."""
        return np.lexsort([self.steps] if self.order is None else [self.order, self.steps])

    @property
    def usable(self) -> np.ndarray:
        """Whether y is observed in each row, and so are the earlier values that lags need."""
        lacks_a_column = np.isnan(self.X).any(1)
        return ~np.isnan(self.y) & ~lacks_a_column

    def take(self, which: np.ndarray | slice | Sequence[int]) -> FrameRows:
        """The rows that a mask, a slice or some positions select."""
        return FrameRows(
            times=self.times[which],
            steps=self.steps[which],
            X=self.X[which],
            offset=self.offset[which],
            values={name: column[which] for name, column in self.values.items()},
            y=self.y[which],
            order=None if self.order is None else self.order[which],
            series=None if self.series is None else self.series[which],
        )

    def followed_by(self, later: FrameRows) -> FrameRows:
        """These rows and then the later ones, as if the caller's two frames were stacked."""
        assert later.order is not None, "only rows from old pickles lack their order"
        order = np.arange(self.size) if self.order is None else self.order
        first_later = order.max(initial=-1) + 1
        return FrameRows(
            times=self.times.append(later.times),
            steps=np.concatenate([self.steps, later.steps]),
            X=np.concatenate([self.X, later.X]),
            offset=np.concatenate([self.offset, later.offset]),
            values={
                name: np.r_[column, later.values[name]] for name, column in self.values.items()
            },
            y=np.r_[self.y, later.y],
            order=np.r_[order, first_later + later.order],
            series=None if self.series is None else np.r_[self.series, later.series],
        )


def lengthened(rows: FrameRows, size: int | None = None) -> FrameRows:
    """The rows, padded to a `size` with copies of the last one whose y is missing.

    Frames of similar length have the same default size, and so share their compiled programs.
    """
    if not size:
        size = math.ceil(rounded_up(rows.size) / SEGMENT) * SEGMENT
    longer = rows.take(np.minimum(np.arange(size), rows.size - 1))
    return longer._replace(y=np.asarray(extend(rows.y, size, np.nan)))


@dataclasses.dataclass(frozen=True)
class Reader:
    """All that was learnt about how to read the data, which new data is read by too."""

    formula: str
    time: Hashable  # The name of the column of times, or None if the user gave none.
    terms: list[Term]  # In the order of their coefficients.
    response: Response
    clock: Clock
    # The plain columns that the terms read, in time order. Pickles of version 1 lack them.
    past: pd.DataFrame | None
    counts_rows: bool = False  # Whether lags and horizons count rows, as they could in version 1.

    # The terms and their groups.

    def places(self, level_first: bool = False) -> list[tuple[Term, slice]]:
        """Each term, with the positions of its coefficients. Reports put the level first."""
        places = []
        start = 0
        for term in self.terms:
            stop = start + len(term.names)
            places.append((term, slice(start, stop)))
            start = stop
        if level_first:
            places.sort(key=lambda place: not place[0].sets_level)
        return places

    @property
    def groupings(self) -> dict[str, Grouping]:
        """The groupings of the formula's bars, by name."""
        return groupings_of(self.terms)

    @property
    def series(self) -> Grouping | None:
        """The grouping whose groups are filtered one by one, or None."""
        return series_grouping(self.terms)

    @property
    def followed_series(self) -> Grouping | None:
        """`series` if its groups are followed through time, and not only taken apart for speed."""
        return self.series if any(is_dynamic(term) for term in self.terms) else None

    @property
    def has_series(self) -> bool:
        """Whether there are groups that are followed through time, which tables list apart."""
        return self.followed_series is not None

    def check_row_effects(self, frame: pd.DataFrame) -> None:
        """Refuse new rows that give a second row to a group whose effect was fitted as noise.

        The frame's groups must be known to the terms.
        """
        for grouping in groupings_of(term for term in self.terms if term.is_row_effect).values():
            positions = np.r_[grouping.positions_in(self.past), grouping.positions(frame)]
            if not pd.Index(positions).is_unique:
                raise ValueError(
                    f"Each {grouping.name} has one row, so its effect was fitted as noise in that "
                    f"row. Give each new row a new {grouping.name}, or pass groups=False."
                )

    # Rows that have been read.

    def index(self, rows: FrameRows) -> pd.Index:
        """The index of a table with these rows: their times, or their series and their times."""
        series = self.followed_series
        if series is None:
            return rows.times
        return pd.MultiIndex.from_arrays([series.labels[rows.series], rows.times])

    def listed(self, rows: FrameRows) -> np.ndarray:
        """The rows' positions as tables over the data list them: by series, and then by time."""
        shown = rows.shown
        if rows.series is None or not self.has_series:
            return shown
        return shown[np.argsort(rows.series[shown], stable=True)]

    def loadings(self, rows: FrameRows) -> np.ndarray:
        """The loadings (n, coefficients): the rows' columns, and then those that never change."""
        fixed = [loading for term in self.terms for loading in term.loadings]
        return np.c_[rows.X, np.tile(fixed, (rows.size, 1))]

    def counted(self, steps: np.ndarray) -> np.ndarray:
        """Sorted steps as lags and horizons count them. Only in version 1 could that differ."""
        if not self.counts_rows:
            return steps
        _, ranks = np.unique(steps, return_inverse=True)
        return ranks

    # Stage 7: the data's rows.

    def rows(self, ordered: Ordered, steps: np.ndarray, y: np.ndarray) -> FrameRows:
        """The rows of the data, which lie at these steps (n,) and have these values (n,)."""
        frame = ordered.frame
        times = ordered.times
        needed = ~np.isnan(y)
        self._check_complete(frame, times, needed)
        coded = self._coded(frame, times, steps, y, needed)
        if times.has_duplicates:
            # Reversing the rows at each time must change nothing, but would change np.cumsum(x).
            reverse = np.lexsort([-np.arange(len(y)), steps])
            again = self._coded(
                reordered(frame, reverse), times, steps, y[reverse], needed[reverse]
            )
            self._refuse_changes(
                coded[reverse],
                again,
                "depends on the order of the rows at one time. Compute it as a column first.",
            )
        return self._frame_rows(frame, times, steps, coded, y, ordered.order)

    def recoded(self, rows: FrameRows) -> FrameRows:
        """The data's own rows, with their columns computed again from `past` and y."""
        steps = self.clock.steps(rows.times)
        coded = self._coded(self.past, rows.times, steps, rows.y, needed=~np.isnan(rows.y))
        return rows._replace(X=coded[:, :-1], offset=coded[:, -1])

    def _check_complete(self, frame: pd.DataFrame, times: pd.Index, needed: np.ndarray) -> None:
        """Refuse a row that is `needed`, but lacks a covariate or an argument of the outcome."""
        argument_columns = self.response.columns
        may_be_empty = argument_columns if self.response.arguments_may_be_empty else []
        for name in variables_of(self.terms) + argument_columns:
            is_lacking = needed & frame[name].isna().to_numpy()
            if is_lacking.any() and name not in may_be_empty:
                raise ValueError(
                    f"The column {name!r} has no value at {times[is_lacking.argmax()]}."
                )

    def _coded(
        self,
        frame: pd.DataFrame,
        times: pd.Index,
        steps: np.ndarray,
        y: np.ndarray,
        needed: np.ndarray,
    ) -> np.ndarray:
        """The terms' columns and, last, the offset: (n, columns + 1). See `RawRows`."""
        raw = RawRows(
            frame=frame,
            times=times,
            clock=self.clock,
            steps=self.counted(steps),
            y=y,
            needed=needed,
            series=self._series_in(frame),
        )
        offset = np.zeros(len(y))
        for term in self.terms:
            offset = offset + term.offset(raw)
        columns = [term.columns(raw) for term in self.terms]
        return np.column_stack([*columns, offset])

    def _frame_rows(
        self,
        frame: pd.DataFrame,
        times: pd.Index,
        steps: np.ndarray,
        coded: np.ndarray,
        y: np.ndarray,
        order: np.ndarray,
    ) -> FrameRows:
        """The record of a frame's rows, whose columns and offset `_coded` has given."""
        return FrameRows(
            times=times,
            steps=steps,
            X=coded[:, :-1],
            offset=coded[:, -1],
            values=self.response.values(frame, times),
            y=y,
            order=order,
            series=self._series_in(frame),
        )

    def _series_in(self, frame: pd.DataFrame) -> np.ndarray | None:
        series = self.series
        return None if series is None else series.positions_in(frame)

    def _refuse_changes(self, before: np.ndarray, after: np.ndarray, reason: str) -> None:
        """Refuse the first column that differs between two results of `_coded`, for this reason."""
        largest = np.nan_to_num(abs(before)).max(0, initial=0)
        differs = abs(before - after) > _ROUNDING * largest
        changed = np.flatnonzero(differs.any(0))
        if changed.size:
            names = [name for term in self.terms if not term.loadings for name in term.names]
            names.append("The offset")
            raise ValueError(f"{names[changed[0]]} {reason}")

    # The rows of a forecast.

    def future(self, ahead: object) -> FrameRows:
        """The rows of a forecast, from a number of steps or a frame whose groups are all known."""
        covariates = variables_of(self.terms)
        argument_columns = self.response.columns
        names = covariates + argument_columns
        if isinstance(ahead, int | np.integer):
            frame = frame_of_steps(
                int(ahead), self.terms, argument_columns, self.past, self.followed_series
            )
        else:
            frame = with_positions(self.terms, as_pandas(ahead))

        times = given_times(frame, self.clock, names)
        if times is None:
            times = self._next_times(frame)
        order = times.argsort(kind="stable")
        times = times[order]
        frame = reordered(plain_columns(frame, names, categorical_variables_of(self.terms)), order)

        y = np.full(len(frame), np.nan)
        needed = np.ones(len(frame), bool)
        self._check_complete(frame, times, needed)
        steps = self.clock.steps(times)
        group_keys = {grouping.key for grouping in self.groupings.values()}
        if self.past is not None and set(covariates) - group_keys:
            coded = self._coded_after(self.past, frame[covariates], times)
        else:
            coded = self._coded(frame, times, steps, y, needed)
        return self._frame_rows(frame, times, steps, coded, y, order)

    def _next_times(self, frame: pd.DataFrame) -> pd.Index:
        """The times of a future frame that has none: the steps that follow the data."""
        series = self.followed_series
        if series is None:
            return self.clock.following(len(frame))
        known = self.clock.times
        has_no_times = self.time is None and known.name is None and known.dtype.kind in "iu"
        return next_times_of_series(frame, self.past, series, self.clock, has_no_times)

    def _first_future_steps(
        self, past: pd.DataFrame, frame: pd.DataFrame, times: pd.Index
    ) -> np.ndarray:
        """For each past row, the step at which the future begins: in its own series, if any."""
        steps = self.clock.steps(times)
        series = self.followed_series
        if series is None:
            return np.full(len(past), steps[0])
        by_series = pd.Series(steps).groupby(series.positions_in(frame)).min()
        return by_series.reindex(series.positions_in(past), fill_value=steps[0]).to_numpy()

    def _coded_after(self, past: pd.DataFrame, frame: pd.DataFrame, times: pd.Index) -> np.ndarray:
        """`_coded` for future rows that follow the past, so that a sum or a window goes on."""

        def coded_without_y(frame: pd.DataFrame, times: pd.Index, first_needed: int) -> np.ndarray:
            y = np.full(len(frame), np.nan)
            needed = np.arange(len(frame)) >= first_needed
            return self._coded(frame, times, self.clock.steps(times), y, needed)

        past_times = self.clock.times
        is_earlier = self.clock.steps(past_times) < self._first_future_steps(past, frame, times)
        earlier = int(is_earlier.sum())
        both = stacked(past[is_earlier], frame)
        together = coded_without_y(both, past_times[is_earlier].append(times), first_needed=earlier)
        past_alone = coded_without_y(past, past_times, first_needed=len(past))
        self._refuse_changes(
            past_alone[is_earlier],
            together[:earlier],
            "would change in the past if the future's rows were added. Use center(x) or scale(x), "
            "which remember the data's mean and sd, or compute it as a column first.",
        )
        return together[earlier:]
