"""Stage 3, the times: when each row is, which groups are the series, and the rows in time order."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.frames.reading.coding import categorical_variables, variables
from sunjax.frames.reading.formulas import Parsed
from sunjax.frames.reading.groupings import with_groups, with_positions
from sunjax.frames.reading.left_side import with_yes_and_no
from sunjax.frames.reading.tables import Table, column_of, is_unnamed, plain_columns, reordered
from sunjax.frames.reading.term_lists import (
    categorical_variables_of,
    has_feedback,
    series_grouping,
    variables_of,
)
from sunjax.frames.reading.times import as_times, date_columns, times_of
from sunjax.frames.series.choice import with_series
from sunjax.frames.terms.base import Term
from sunjax.inputs.warning import warn

if TYPE_CHECKING:
    import pandas as pd
else:
    from sunjax.inputs.extras import pd


class Ordered(NamedTuple):
    """The data in time order."""

    frame: pd.DataFrame  # The plain columns that the model reads, with the groups' positions.
    times: pd.Index
    order: np.ndarray  # (n,) Each row's position in the table.
    terms: list[Term]  # They know their groups, and those of the series are marked `is_own`.

    @property
    def series(self) -> np.ndarray | None:
        """The position (n,) of each row's series, if there are several."""
        grouping = series_grouping(self.terms)
        return None if grouping is None else grouping.positions_in(self.frame)


def in_time_order(
    table: Table, parsed: Parsed, time: Hashable, argument_columns: list[str], y_is_labels: bool
) -> Ordered:
    """The columns that the formula and the outcome's arguments read, sorted by the times.

    `time` names the column of times. If it is None, the index or else the rows' order gives them.
    If `y_is_labels`, the left side's columns hold categories even if they look like numbers.
    """
    terms = with_groups(parsed.terms, table.frame)
    frame = with_positions(terms, table.frame)

    times = times_of(frame, time, has_lags=has_feedback(terms))
    terms = with_series(terms, frame, times)
    if times is None:
        times = _row_numbers(frame, terms)
        _warn_of_unused_dates(frame, terms, times)

    of_y = variables(parsed.left, table.names)
    names = list(dict.fromkeys(of_y + variables_of(terms, table.names) + argument_columns))
    _warn_of_unnamed_columns(names, parsed.text)
    labels = [*categorical_variables(parsed.left), *categorical_variables_of(terms)]
    if y_is_labels:
        labels += of_y
    plain = plain_columns(with_yes_and_no(parsed.left, frame), names, labels)

    # Rows at one time are sorted by their values, so that the user's order does not matter.
    by_value = plain.sort_values(names).index.to_numpy()
    order = by_value[times[by_value].argsort(kind="stable")]
    return Ordered(frame=reordered(plain, order), times=times[order], order=order, terms=terms)


def _row_numbers(frame: pd.DataFrame, terms: list[Term]) -> pd.Index:
    """The times of data that has none: 0, 1, 2, … within each series."""
    for term in terms:
        if term.is_own and term.grouping:
            return pd.Index(frame.groupby([term.grouping.key]).cumcount().values)
    return pd.RangeIndex(len(frame))


def _warn_of_unused_dates(frame: pd.DataFrame, terms: list[Term], row_numbers: pd.Index) -> None:
    """Warn if the rows' order matters, and the first column of dates would give another."""
    order_matters = any(term.counts or (term.drifts and term.has_memory) for term in terms)
    names = date_columns(frame)
    if not order_matters or not names:
        return
    name = names[0]
    try:
        dates = as_times(column_of(frame, name))
    except ValueError:
        return
    ranks, _ = dates.factorize(sort=True)
    if (ranks != row_numbers).any():
        warn(
            f"Each row counts as one step, in the order given, but the dates in {name!r} "
            f"repeat, run backwards or differ by series. To go by them, pass time={name!r}."
        )


def _warn_of_unnamed_columns(names: list[str], formula: str) -> None:
    """Warn of a column without a name that only a point has brought into the formula."""
    for name in filter(is_unnamed, names):
        if not name or name not in formula:
            warn(
                f"The point in the formula takes in the column {name!r}, which has no name in its "
                "file. If that holds row numbers, drop it, or pass index_col=0 to read_csv."
            )
