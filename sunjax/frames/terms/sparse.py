"""`sparse(a + b + c)`: covariates of which few have a coefficient other than zero.

This file only marks them, and scales their slab. The spike and slab is in `learning/chains/`.
"""

from typing import Self

import numpy as np

from sunjax.frames.terms.base import Directions, FirstLaw, Scales
from sunjax.frames.terms.covariates import Covariates

SPIKE_AND_SLAB = "spike and slab"  # The prior, as the summary names it.


class Sparse(Covariates):
    """Fixed coefficients, each of which is either zero or normal."""

    is_selected = True

    def drifting(self) -> Self:
        raise ValueError("drift() cannot hold sparse()")

    @property
    def spread_labels(self) -> list[str | None]:
        return ["sparse"] * len(self.names)

    def shared_prior(self, name: str) -> str:
        return SPIKE_AND_SLAB

    def first_law(self, sizes: np.ndarray, data: Scales) -> FirstLaw:
        """The unit of the slab, of which the sampler takes a multiple, or zero."""
        return FirstLaw(mean=0.0, sd=data.spread)

    def directions(self, X: np.ndarray, steps: np.ndarray) -> Directions:
        return Directions.none(X)
