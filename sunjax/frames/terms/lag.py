"""`lag(1)`: a regression on an earlier y, and how a row finds the earlier row of its series."""

import dataclasses
from typing import Self

import numpy as np

from sunjax.frames.reading.steps import ROUNDING
from sunjax.frames.terms.base import RawRows, Scales, Standardised, Term
from sunjax.frames.terms.covariates import root_mean_square


@dataclasses.dataclass(frozen=True)
class Lag(Term):
    """One coefficient, for the y of so many steps before. A row that lacks it is left out."""

    steps: int = 1
    always_centred: bool = False  # Even if it drifts. Only pickles of version 1 have that.

    is_covariate = True

    @classmethod
    def of(cls, name: str, steps: int = 1) -> Self:
        if not isinstance(steps, int) or steps < 1:
            raise TypeError("a lag is a whole number of steps, from 1 up")
        return cls(name, drifts=False, steps=steps)

    def drifting(self) -> Self:
        return dataclasses.replace(self, name=f"drift({self.name})", drifts=True)

    @property
    def feedback(self) -> int:
        return self.steps

    def columns(self, rows: RawRows) -> np.ndarray:
        return lagged(rows.y, rows.steps, self.steps, rows.series)[:, None]

    def standardised(self, X: np.ndarray, data: Scales) -> Standardised:
        """The column is in the units of the model's y, so that a forecast can feed y back."""
        is_centred = not self.drifts or data.level_drifts or self.always_centred
        return Standardised(
            centres=data.centre if is_centred else 0.0,
            scales=data.scale,
            sizes=root_mean_square(X, X.mean(0)) / data.scale,
        )


def lagged(
    values: np.ndarray, steps: np.ndarray, lag: int, series: np.ndarray | None
) -> np.ndarray:
    """For each row, the value that its series had `lag` steps before, or NaN if it has no such row.

    All arrays have the shape (n,).
    """
    with_nan_last = np.append(values, np.nan)
    return with_nan_last[rows_before(steps, lag, series)]


def rows_before(steps: np.ndarray, lag: int, series: np.ndarray | None = None) -> np.ndarray:
    """For each row, the position of its series' row that is `lag` steps before it, or else −1."""
    steps = _end_to_end(steps, series, lag)
    order = np.argsort(steps, stable=True)
    candidates = order[np.searchsorted(steps[order], steps - lag - ROUNDING)]
    miss = abs(steps[candidates] - steps + lag)
    return np.where(miss < ROUNDING, candidates, -1)


def has_repeats(steps: np.ndarray, series: np.ndarray | None = None) -> bool:
    """Whether a series has two rows at one time."""
    steps = _end_to_end(steps, series, lag=0)
    return len(np.unique(steps)) < len(steps)


def _end_to_end(steps: np.ndarray, series: np.ndarray | None, lag: int) -> np.ndarray:
    """The steps of all series on one axis, so far apart that a lag cannot reach another series."""
    if series is None:
        return steps
    room = np.ptp(steps) + lag + 1
    return steps + series * room
