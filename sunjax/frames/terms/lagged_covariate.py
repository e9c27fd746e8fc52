"""`lag(x, 2)`: a regression on a covariate some steps back."""

import dataclasses
import re
from typing import Self

import numpy as np

from sunjax.frames.reading.coding import formula_of
from sunjax.frames.terms.base import RawRows
from sunjax.frames.terms.covariates import Covariates
from sunjax.frames.terms.lag import has_repeats, lagged

# Any expression, and then perhaps ", 2" or ", steps=2".
_ARGUMENTS = re.compile(r"(?P<covariate>.*?)(?:, (?:steps=)?(?P<steps>-?[\d.]+))?")


@dataclasses.dataclass(frozen=True)
class LaggedCovariate(Covariates):
    """One coefficient, for the covariate so many steps before. A row that lacks it is left out."""

    steps: int = 1

    @classmethod
    def called(cls, name: str, inside: str) -> Self:
        arguments = _ARGUMENTS.fullmatch(inside)
        assert arguments is not None, "the pattern matches any line"
        steps = arguments["steps"] or "1"
        if not steps.isdigit() or int(steps) < 1:
            raise TypeError("a lag is a whole number of steps, from 1 up")
        source = formula_of(f"0 + I({arguments['covariate']})")
        return cls(name, drifts=False, source=source, steps=int(steps))

    @property
    def counts(self) -> float:
        return self.steps

    @property
    def foresight(self) -> int:
        return self.steps

    def columns(self, rows: RawRows) -> np.ndarray:
        if has_repeats(rows.steps, rows.series):
            raise ValueError(f"{self.name} needs one row for each time in a series.")
        covariate = super().columns(rows)[:, 0]
        return lagged(covariate, rows.steps, self.steps, rows.series)[:, None]

    @property
    def names(self) -> list[str]:
        return [self._shown(self.name)]

    @property
    def shares(self) -> list[str]:
        return self.names
