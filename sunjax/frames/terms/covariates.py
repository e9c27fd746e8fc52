"""All that formulaic codes, such as `x`, `np.log(x)`, `a:b` and categories."""

import dataclasses
from collections.abc import Collection
from typing import Any, Self

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.coding import Coding, labels_in, variables
from sunjax.frames.terms.base import Reading, Scales, Term


@dataclasses.dataclass(frozen=True)
class Covariates(Term):
    """A regression on the columns of a formula. One that has a name is a single column."""

    source: Any = None  # That formula.
    coding: Any = None
    always_centred: bool = False  # As in the pickles of version 1.

    is_covariate = True

    def drifting(self) -> Self:
        return dataclasses.replace(self, drifts=True)

    def variables(self, available: Collection[Any]) -> list[str]:
        return self.coding.variables if self.coding else variables(self.source, available)

    @property
    def labelled(self) -> list[str]:
        return [*(self.coding.categories if self.coding else labels_in(self.source))]

    def learnt(self, frame: Any, clock: Clock) -> Self:
        with np.errstate(invalid="ignore"):
            coding = Coding.learn(self.source, frame)
        if self.name and (coding.classes is not None or len(coding.columns) != 1):
            raise ValueError(f"{self.name} must hold one column of numbers, and no categories.")
        return dataclasses.replace(self, coding=coding)

    def columns(self, at: Reading) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            coded = self.coding(at.frame)
        for row, j in np.argwhere(at.needed[:, None] & ~np.isfinite(coded))[:1]:
            name = self.name or self.coding.columns[j][0]
            raise ValueError(
                f"{name} is {coded[row, j]} at {at.times[row]}. To leave that row out, make its y "
                "missing."
            )
        return np.where(np.isfinite(coded), coded, np.nan)

    @property
    def names(self) -> list[str]:
        return [f"drift({x})" if self.drifts else x for x, _ in self.coding.columns]

    @property
    def shares(self) -> list[str]:
        return [f"drift({x})" if self.drifts else x for _, x in self.coding.columns]

    def standardised(self, X: np.ndarray, data: Scales) -> tuple[Any, Any, Any]:
        centres = X.mean(0) * data.centred
        sizes = size_of(X, centres, centres)
        if self.drifts and not (data.level_drifts or self.always_centred):
            return 0.0, (whole := size_of(X, 0 * centres, 0)), np.minimum(sizes / whole, 1)
        return centres, sizes, 1.0


def size_of(X: np.ndarray, centres: np.ndarray, otherwise: Any) -> np.ndarray:
    """The columns' root mean square about these centres. A constant one gets at least 1."""
    sizes = np.sqrt(((X - centres) ** 2).mean(0))
    return np.where(sizes > 1e-12 * np.abs(X).max(0), sizes, np.maximum(np.abs(otherwise), 1))
