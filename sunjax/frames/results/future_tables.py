"""Tables over future rows, in the caller's order: a forecast, and simulated paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sunjax.frames.design import doubts_ahead
from sunjax.frames.fits import Fit
from sunjax.frames.reading.left_side import Transform
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.reading.tables import as_pandas, names_in
from sunjax.frames.responses.base import Paths
from sunjax.frames.results.forecasts import forecast_columns, simulate
from sunjax.frames.results.summaries import warn_of, with_warning
from sunjax.inputs.extras import pd
from sunjax.runtime.devices import check_memory

_BYTES_FOR_AN_ENTRY = 24  # Of a table, which is copied a few times in float64.
_FORECAST_COLUMNS = 4


def is_steps(ahead: object) -> bool:
    """Whether the user's `ahead` is a number of steps, and not a frame."""
    return isinstance(ahead, int | np.integer)


def in_callers_order(rows: FrameRows) -> np.ndarray:
    """The positions of some rows, in the order of the frames that they were read from."""
    assert rows.order is not None  # Only the data of old pickles lacks it.
    return np.argsort(rows.order)


class _Future(NamedTuple):
    """The user's `ahead`, once it is read."""

    fit: Fit  # With any new groups.
    rows: FrameRows  # In time order.
    groups: bool  # Whether the terms before a bar count.
    has_groups: bool  # Whether the user named each row's groups, or else they were made up.

    @classmethod
    def of(cls, fit: Fit, ahead: object, groups: bool) -> _Future:
        reader = fit.design.reader
        if is_steps(ahead) and (groups or reader.has_series):  # The reader makes up the rows.
            return cls(fit=fit, rows=reader.future(ahead), groups=groups, has_groups=True)

        if isinstance(ahead, int | np.integer) and ahead > 0:
            frame = pd.DataFrame(index=range(ahead))
        else:
            frame = as_pandas(ahead)
        lacking = []
        if not groups:  # Then any group serves.
            needed = [name for grouping in reader.groupings.values() for name in grouping.columns]
            lacking = [name for name in needed if name not in names_in(frame)]
            frame = frame.assign(**dict.fromkeys(lacking, "any"))
        fit = fit.widened(frame, groups)
        rows = fit.design.reader.future(frame)
        return cls(fit=fit, rows=rows, groups=groups, has_groups=not lacking)

    def table(self, columns_of: Callable[[Paths], object], width: int) -> pd.DataFrame:
        """A table in time order. A function gives about `width` columns from each piece's paths."""
        size = _BYTES_FOR_AN_ENTRY * width * self.rows.size
        check_memory(size, "The forecast", "Ask for fewer rows at a time.")
        warn_of(doubts_ahead(self.fit.design, self.fit.rows, self.rows))
        pieces = simulate(self.fit, self.rows, self.groups)
        parts = [pd.DataFrame(columns_of(paths), positions) for positions, paths in pieces]
        return pd.concat(parts).sort_index()

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table in time order, with its index and in the caller's order."""
        index = self.fit.design.reader.index(self.rows) if self.has_groups else self.rows.times
        return table.set_axis(index).iloc[in_callers_order(self.rows)]


def forecast_table(
    fit: Fit, ahead: object, level: float, units: Transform, groups: bool
) -> pd.DataFrame:
    """The table of `Analysis.forecast`, in these units."""
    response = fit.design.reader.response
    future = _Future.of(fit, ahead, groups)
    future = future._replace(fit=future.fit.thinned())
    if response.has_many_classes:
        table = future.table(lambda paths: paths.mean.mean(0), _FORECAST_COLUMNS)
        return future.labelled(table).set_axis(response.classes, axis=1)
    table = future.table(
        lambda paths: forecast_columns(response, paths, level, units), _FORECAST_COLUMNS
    )
    return with_warning(future.labelled(table))


def simulation_table(fit: Fit, ahead: object, units: Transform) -> pd.DataFrame:
    """The table of `Analysis.simulate`, in these units."""
    response = fit.design.reader.response
    future = _Future.of(fit, ahead, groups=True)
    independent = future.table(lambda paths: units.back(paths.y.T), fit.num_draws).to_numpy()
    y = future.fit.coupled(independent, future.rows)[:, : fit.options.num_samples]
    if response.has_many_classes:
        y = np.array(response.classes)[y.astype(int)]
    return future.labelled(pd.DataFrame(y)).rename_axis(columns="draw")
