"""`lag(1)`."""

import dataclasses
from typing import Any, Self

import numpy as np

from sunjax.frames.terms.base import Reading, Scales, Term
from sunjax.frames.terms.covariates import size_of


@dataclasses.dataclass(frozen=True)
class Lag(Term):
    """A regression on an earlier y."""

    steps: int = 1
    always_centred: bool = False  # As in the pickles of version 1.

    is_covariate = True

    @classmethod
    def of(cls, name: str, steps: int = 1) -> Self:
        if not isinstance(steps, int) or steps < 1:
            raise TypeError("a lag is a whole number of steps, from 1 up")
        return cls(name, False, steps)

    def drifting(self) -> Self:
        return dataclasses.replace(self, name=f"drift({self.name})", drifts=True)

    @property
    def feedback(self) -> int:
        return self.steps

    def columns(self, at: Reading) -> np.ndarray:
        return np.append(at.y, np.nan)[rows_before(at.steps, self.steps, at.series), None]

    def standardised(self, X: np.ndarray, data: Scales) -> tuple[Any, Any, Any]:
        centred = not self.drifts or data.level_drifts or self.always_centred
        return data.centre * centred, data.scale, size_of(X, X.mean(0), 0) / data.scale


def rows_before(steps: np.ndarray, lag: int, series: Any = None) -> np.ndarray:
    """For each row, the one of its series that is `lag` steps before it, or else −1."""
    steps = steps if series is None else steps + series * (np.ptp(steps) + lag + 1)
    order = np.argsort(steps, stable=True)
    found = order[np.searchsorted(steps[order], steps - lag - 1e-6)]
    return np.where(abs(steps[found] - steps + lag) < 1e-6, found, -1)


def has_repeats(steps: np.ndarray, series: Any = None) -> bool:
    """Whether a series has two rows at one time."""
    steps = steps if series is None else steps + series * (np.ptp(steps) + 1)
    return len(np.unique(steps)) < len(steps)
