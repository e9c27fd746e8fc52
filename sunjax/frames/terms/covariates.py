"""All that formulaic codes, such as `x`, `np.log(x)`, `a:b` and categories."""

import dataclasses
from typing import Any, Self

import numpy as np

from sunjax.frames.clock import Clock
from sunjax.frames.coding import Coding, variables
from sunjax.frames.terms.base import Reading, Scales, Term


@dataclasses.dataclass(frozen=True)
class Covariates(Term):
    """A regression on the columns of a formula."""

    source: Any = None  # That formula.
    coding: Any = None

    is_covariate = True

    def drifting(self) -> Self:
        return dataclasses.replace(self, drifts=True)

    @property
    def variables(self) -> list[str]:
        return variables(self.source)

    @property
    def labelled(self) -> list[str]:
        return list(self.coding.categories)

    def learnt(self, frame: Any, clock: Clock) -> Self:
        return dataclasses.replace(self, coding=Coding.learn(self.source, frame))

    def columns(self, at: Reading) -> np.ndarray:
        coded = self.coding(at.frame)
        for row, j in np.argwhere(at.needed[:, None] & ~np.isfinite(coded))[:1]:
            name = self.name or self.coding.columns[j][0]
            raise ValueError(f"{name} is {coded[row, j]} at {at.times[row]}.")
        return np.where(np.isfinite(coded), coded, np.nan)

    @property
    def names(self) -> list[str]:
        return [f"drift({x})" if self.drifts else x for x, _ in self.coding.columns]

    @property
    def shares(self) -> list[str]:
        return [f"drift({x})" if self.drifts else x for _, x in self.coding.columns]

    def standardised(self, X: np.ndarray, data: Scales) -> tuple[Any, Any, Any]:
        centres = X.mean(0) * data.centred
        return centres, size_of(X, centres, centres), 1.0


def size_of(X: np.ndarray, centres: np.ndarray, otherwise: Any) -> np.ndarray:
    """The columns' root mean square about these centres. A constant one gets at least 1."""
    sizes = np.sqrt(((X - centres) ** 2).mean(0))
    return np.where(sizes > 1e-12 * np.abs(X).max(0), sizes, np.maximum(np.abs(otherwise), 1))
