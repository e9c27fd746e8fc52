"""`offset(x)`: a known part of the signal."""

from typing import Self

import numpy as np

from sunjax.frames.reading.coding import formula_of
from sunjax.frames.terms.base import RawRows, Term
from sunjax.frames.terms.covariates import Covariates


class Offset(Covariates):
    """A covariate whose coefficient is 1, so that it has none to learn."""

    adds_offset = True

    @classmethod
    def called(cls, name: str, inside: str) -> Self:
        return cls(name, drifts=False, source=formula_of(f"0 + I({inside})"))

    def drifting(self) -> Self:
        """Refuse, as `Term` does, since there is no coefficient that could drift."""
        return Term.drifting(self)

    def columns(self, rows: RawRows) -> np.ndarray:
        return np.zeros((len(rows.y), 0))

    def offset(self, rows: RawRows) -> np.ndarray:
        return super().columns(rows)[:, 0]

    @property
    def names(self) -> list[str]:
        return []

    @property
    def shares(self) -> list[str]:
        return []
