"""Regression on all that formulaic codes, such as `x`, `np.log(x)`, `a:b` and categories."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.coding import Coding, categorical_variables, variables
from sunjax.frames.terms.base import RawRows, Scales, Standardised, Term

if TYPE_CHECKING:
    import pandas as pd

    from sunjax.frames.reading.formulaic_types import Side

_ROUNDING = 1e-12  # A column that varies by less than this share of its largest value is constant.


@dataclasses.dataclass(frozen=True)
class Covariates(Term):
    """A coefficient for each column of a formula.

    The plain covariates of a sum are one such term, whose name is empty. A subclass that a formula
    calls by name, such as `offset(x)`, must have a single column.
    """

    source: Side | None = None  # The formula.
    coding: Coding | None = None  # None until the term has seen the data.
    always_centred: bool = False  # Even if it drifts. Only pickles of version 1 have that.

    is_covariate = True

    def drifting(self) -> Self:
        return dataclasses.replace(self, drifts=True)

    def variables(self, available: Collection[Hashable]) -> list[str]:
        if self.coding is None:
            return variables(self.source, available)
        return self.coding.variables

    @property
    def categorical_variables(self) -> list[str]:
        if self.coding is None:
            return list(categorical_variables(self.source))
        return list(self.coding.categories)

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        with np.errstate(invalid="ignore"):
            coding = Coding.learn(self.source, frame)
        if self.name and (coding.classes is not None or len(coding.columns) != 1):
            raise ValueError(f"{self.name} must hold one column of numbers, and no categories.")
        return dataclasses.replace(self, coding=coding)

    @property
    def _learnt_coding(self) -> Coding:
        assert self.coding is not None, "the term has not seen the data yet"
        return self.coding

    def _coded(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns (n, s). NumPy does not warn of a NaN, since `columns` names its row."""
        with np.errstate(invalid="ignore"):
            return self._learnt_coding(frame)

    def columns(self, rows: RawRows) -> np.ndarray:
        X = self._coded(rows.frame)
        is_finite = np.isfinite(X)
        is_lacking = rows.needed[:, None] & ~is_finite
        if is_lacking.any():
            row, column = np.argwhere(is_lacking)[0]
            name = self.name or self._learnt_coding.columns[column].name
            raise ValueError(
                f"{name} is {X[row, column]} at {rows.times[row]}. To leave that row out, make its "
                "y missing."
            )
        return np.where(is_finite, X, np.nan)

    def _shown(self, name: str) -> str:
        """A name as tables show it."""
        return f"drift({name})" if self.drifts else name

    @property
    def names(self) -> list[str]:
        return [self._shown(column.name) for column in self._learnt_coding.columns]

    @property
    def shares(self) -> list[str]:
        return [self._shown(column.term) for column in self._learnt_coding.columns]

    def standardised(self, X: np.ndarray, data: Scales) -> Standardised:
        zeros = np.zeros(X.shape[1])
        centres = X.mean(0) if data.centred else zeros
        spreads = root_mean_square(X, centres, if_constant=centres)
        if not self.drifts or data.level_drifts or self.always_centred:
            return Standardised(centres=centres, scales=spreads, sizes=1.0)
        # Centring would hand the mean times a drifting coefficient to a level that cannot follow.
        scales = root_mean_square(X, zeros)
        return Standardised(centres=0.0, scales=scales, sizes=np.minimum(spreads / scales, 1))


def root_mean_square(
    X: np.ndarray, centres: np.ndarray, if_constant: np.ndarray | float = 1.0
) -> np.ndarray:
    """The root mean square of each column of X (n, s) about its centre, for use as a scale.

    A column that never leaves its centre gets the size of `if_constant`, but at least 1.
    """
    squares = (X - centres) ** 2
    sizes = np.sqrt(squares.mean(0))
    varies = sizes > _ROUNDING * np.abs(X).max(0)
    fallback = np.maximum(np.abs(if_constant), 1)
    return np.where(varies, sizes, fallback)
