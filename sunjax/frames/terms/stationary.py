"""What the stationary terms share: `ar1()`, `ar(p)`, `matern()` and `noise()`."""

import numpy as np

from sunjax.frames.terms.base import Directions, FirstLaw, Scales, Term


class Stationary(Term):
    """A process about zero, whose size is set by a learnt sd. No part of it has a wide prior."""

    rank = 3

    @property
    def spread_labels(self) -> list[str | None]:
        return [None] * len(self.names)

    def first_law(self, sizes: np.ndarray, data: Scales) -> FirstLaw:
        """Standard normals, which `first_sd_factors` can scale to the stationary law."""
        return FirstLaw(mean=0.0, sd=1.0)

    def directions(self, X: np.ndarray, steps: np.ndarray) -> Directions:
        return Directions.none(X)
