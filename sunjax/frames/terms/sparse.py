"""`sparse(a + b + c)`."""

from typing import Any, Self

import numpy as np

from sunjax.frames.terms.base import Scales
from sunjax.frames.terms.covariates import Covariates

SPIKE_AND_SLAB = "spike and slab"


class Sparse(Covariates):
    """Covariates of which few have a coefficient other than zero. See `learning/chains/`."""

    is_selected = True

    def drifting(self) -> Self:
        raise ValueError("drift() cannot hold sparse()")

    def shared_prior(self, name: str) -> str:
        return SPIKE_AND_SLAB

    @property
    def spreads(self) -> list[str | None]:
        return ["sparse"] * len(self.names)

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        return 0.0, data.spread

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return X[:, :0], []
