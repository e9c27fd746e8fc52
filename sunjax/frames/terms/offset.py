"""`offset(x)`."""

from typing import Self

import numpy as np

from sunjax.frames.reading.coding import formula_of
from sunjax.frames.terms.base import Reading, Term
from sunjax.frames.terms.covariates import Covariates


class Offset(Covariates):
    """A covariate whose coefficient is 1, so that it has none to learn."""

    adds_offset, names, shares, drifting = True, [], [], Term.drifting

    @classmethod
    def called(cls, name: str, inside: str) -> Self:
        return cls(name, False, formula_of(f"0 + I({inside})"))

    def columns(self, at: Reading) -> np.ndarray:
        return np.zeros((len(at.y), 0))

    def offset(self, at: Reading) -> np.ndarray:
        return super().columns(at)[:, 0]
