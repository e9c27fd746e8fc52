"""The user's choices for a fit, and the random numbers that follow from its seed."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

AIM = 0.01  # The distance that a report aims for by default.


class Stream:
    """The number of each independent stream, so that no table depends on which were made before.

    A stored report gives the same tables only as long as these stay as they are.
    """

    SAMPLER = 0
    FORECAST = 1
    BACKTEST = 3  # In NumPy and in JAX.
    REPLICATES = 4
    COUPLING = 5
    NEW_GROUPS = 6
    NEW_SERIES = 7
    PATHS_OF_SERIES = 8  # Each origin of a backtest adds its number.

    # These two are JAX's, whose streams are apart from NumPy's. Each stretch of new rows adds to
    # the number.
    RESIDUALS = 2
    LATER_RESIDUALS = 5


class Options(NamedTuple):
    """The user's choices for a fit, which a backtest repeats."""

    priors: Mapping[str, object] | None
    num_samples: int
    seed: int
    progress: bool | None
    tolerance: float | None = None  # With None, the wait is bounded.

    def random(self, stream: int) -> np.random.Generator:
        """A new generator at the start of this `Stream`."""
        return np.random.default_rng([int(self.seed) % 2**64, stream])

    def key(self, stream: int) -> Array:
        """JAX's random key for this `Stream`."""
        return jax.random.fold_in(jax.random.key(self.seed), stream)
