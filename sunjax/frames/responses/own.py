"""An outcome that is a `Likelihood` of the user's, with its fields as given."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.frames.responses.base import Emitter, Location, Response, Rule, Values
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.probing import check_methods
from sunjax.outcomes.searching import highest_point
from sunjax.runtime.compiling import compiled
from sunjax.runtime.placement import in_float64

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES = 512  # So many quantiles of y stand for all of it, in setting the priors' scale.


@dataclasses.dataclass(frozen=True)
class _Given:
    """An `Emitter`. Two are equal if their likelihoods have the same class and fields."""

    likelihood: Likelihood

    def __call__(self) -> Likelihood:
        return self.likelihood


@dataclasses.dataclass(frozen=True)
class OwnResponse(Response):
    """It has no parameters."""

    likelihood: Likelihood

    kind = "a Likelihood"
    is_continuous = True  # That counts only if y is transformed, which a whole number would not be.

    @classmethod
    def around(cls, likelihood: Likelihood, y: pd.Series, given: Mapping[str, float | str]) -> Self:
        """As `of`."""
        name = type(likelihood).__name__
        for argument in given:
            raise ValueError(f"outcome={name}(…) takes no {argument}. Add offset() to the formula.")
        if any(np.ndim(x) for x in jax.tree.leaves(likelihood)):
            raise ValueError(
                f"The fields of {name} must be scalars or shared, since a formula's rows are "
                "sorted, and a forecast has other rows."
            )
        return cls(y.name, cls._classes_of(y), {}, likelihood)

    @in_float64()
    def rule(self, y: np.ndarray, values: Values) -> Rule:
        is_broken = ~(np.asarray(self.likelihood.allows(y)) | np.isnan(y))
        if not is_broken.any():
            check_methods(self.likelihood, y[:, None], np.dtype(float))
        return Rule(f"a value that {type(self.likelihood).__name__} can give", is_broken)

    @in_float64()
    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        """The one signal that suits all of y best, and the spread of those that suit each value."""
        places = (np.arange(_MOST_VALUES) + 0.5) / _MOST_VALUES * len(y)
        middle, each = _signals(self.likelihood, np.sort(y)[places.astype(int)])
        spread = float(np.std(each)) or 1.0
        return Location(float(middle - offset.mean()), spread, unit=max(spread, 1.0))

    @property
    def emitter(self) -> Emitter:
        return _Given(self.likelihood)

    def negligible(self, is_linear: bool) -> float:
        return 0

    def __str__(self) -> str:
        return repr(self.likelihood)


@compiled()
def _signals(likelihood: Likelihood, y: Array) -> tuple[Array, Array]:
    def mean_log_prob(signal: Array) -> Array:
        return likelihood.log_prob(y, signal[..., None]).mean(-1)

    each = likelihood._peak(y)
    return jnp.clip(highest_point(mean_log_prob, y[0]), each.min(), each.max()), each
