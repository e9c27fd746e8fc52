"""`lag(x, 2)`."""

import dataclasses
import re
from typing import Self

import numpy as np

from sunjax.frames.reading.coding import formula_of
from sunjax.frames.terms.base import Reading
from sunjax.frames.terms.covariates import Covariates
from sunjax.frames.terms.lag import has_repeats, rows_before


@dataclasses.dataclass(frozen=True)
class LaggedCovariate(Covariates):
    """A regression on a covariate some steps back. A row for which that is unknown is left out."""

    steps: int = 1

    @classmethod
    def called(cls, name: str, inside: str) -> Self:
        covariate, steps = re.fullmatch(r"(.*?)(?:, (?:steps=)?(-?[\d.]+))?", inside).groups("1")  # type: ignore[union-attr]
        if not steps.isdigit() or int(steps) < 1:
            raise TypeError("a lag is a whole number of steps, from 1 up")
        return cls(name, False, formula_of(f"0 + I({covariate})"), steps=int(steps))

    @property
    def counts(self) -> float:
        return self.steps

    @property
    def foresight(self) -> int:
        return self.steps

    def columns(self, at: Reading) -> np.ndarray:
        if has_repeats(at.steps, at.series):
            raise ValueError(f"{self.name} needs one row for each time in a series.")
        sources = rows_before(at.steps, self.steps, at.series)
        return np.append(super().columns(at), np.nan)[sources, None]

    @property
    def names(self) -> list[str]:
        return [f"drift({self.name})" if self.drifts else self.name]

    shares = names
