"""`lag(1)`."""

import dataclasses
from typing import Any, Self

import numpy as np

from sunjax.frames.terms.base import Reading, Scales, Term
from sunjax.frames.terms.covariates import size_of
from sunjax.inputs.extras import pd


@dataclasses.dataclass(frozen=True)
class Lag(Term):
    """A regression on an earlier y."""

    steps: int = 1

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
        return pd.Series(at.y, at.positions).reindex(at.positions - self.steps).to_numpy()[:, None]

    def standardised(self, X: np.ndarray, data: Scales) -> tuple[Any, Any, Any]:
        # It stays in the units of the model's y, since forecasts feed that back.
        return data.centre, data.scale, size_of(X, X.mean(0), 0) / data.scale
