"""How an earlier y enters the signal, when that y may itself have been simulated.

A term lag(k) adds its coefficient times a loading, which is y of k steps before, standardised. If
that row lies in the data, all paths have the same loading. If it lies in the forecast, each path
feeds back its own draw. Forecasts, impacts and backtests all do that through `Lags`.
"""

from typing import NamedTuple

import jax
import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.terms.lag import has_repeats, rows_before
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers, SameKind


class Lags(NamedTuple):
    """The L lags of y in some rows. Each array is (n, L), or (L,) for one row."""

    sources: Numbers  # The row that each looks back to, or −1 if there is none.
    known: Numbers  # The loading that the data gives it, or NaN.
    # The loading of a simulated y, in the model's units, is slope × y + shift.
    slope: Numbers
    shift: Numbers

    @classmethod
    def of(cls, design: Design, rows: FrameRows) -> "Lags":
        """The lags of `Design.lags`, in that order. Each stays within its series."""
        columns = list(design.lags())
        centres = design.centres[columns]
        scales = design.scales[columns]
        steps = design.reader.counted(rows.steps)
        sources = np.empty((rows.size, len(columns)), int)
        for i, lag in enumerate(design.lags().values()):
            sources[:, i] = rows_before(steps, lag, rows.series)
        earlier_y = np.append(rows.y, np.nan)[sources]
        return cls(
            sources=sources,
            known=(earlier_y - centres) / scales,
            slope=np.broadcast_to(design.scale / scales, sources.shape),
            shift=np.broadcast_to((design.centre - centres) / scales, sources.shape),
        )

    def take(self, rows: Numbers) -> "Lags":
        """The lags of the rows at these positions. Their sources still count from the first."""
        return jax.tree.map(lambda array: array[rows], self)

    def loadings(self, drawn: SameKind, first: Numbers | int) -> SameKind:
        """Each path's loadings (…, L, paths), from the y (h, paths) drawn for rows `first` on."""
        xp = numpy_for(drawn)
        among_drawn = self.sources - first
        fed_back = self.slope[..., None] * drawn[among_drawn.clip(0)] + self.shift[..., None]
        return xp.where(among_drawn[..., None] < 0, self.known[..., None], fed_back)


def lags_ahead(design: Design, past: FrameRows, future: FrameRows, strict: bool) -> Lags:
    """The lags of the future's rows, whose sources count from the past's first row.

    A lag that needs a missing value is refused if this is `strict`, and otherwise it is NaN.
    """
    both = past.followed_by(future)
    if has_repeats(both.steps, both.series):
        raise ValueError("With lag(), a forecast needs one row for each time, after the data.")
    lags = Lags.of(design, both).take(np.arange(past.size, both.size))
    is_missing = (lags.sources < past.size) & np.isnan(np.asarray(lags.known))
    if strict and is_missing.any():
        which, row = np.argwhere(is_missing.T)[0]
        lag = list(design.lags().values())[which]
        raise ValueError(_about_missing_value(design, past, future, int(row), lag))
    return lags


def _about_missing_value(
    design: Design, past: FrameRows, future: FrameRows, row: int, lag: int
) -> str:
    """Which time this row of the future looks back to in vain, and what to do."""
    clock = design.reader.clock
    step = future.steps[row] - lag
    after_the_data = step - clock.steps(clock.times[-1:])
    (time,) = clock.later(after_the_data.round().astype(int))
    remedy = "Fill it in" if step < past.steps.max(initial=-np.inf) else "Add a row for it"
    return (
        f"For {design.reader.index(future)[row]}, lag({lag}) needs the value at {time}, which is "
        f"missing. {remedy}, or use ar1(), which needs no values."
    )
