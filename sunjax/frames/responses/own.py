"""An outcome that is a `Likelihood` of the user's, with its fields as given."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.frames.responses.base import Arguments, Emitter, Location, Response, Rule, Values
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.probing import check_methods
from sunjax.outcomes.searching import highest_point
from sunjax.runtime.compiling import compiled
from sunjax.runtime.placement import in_float64

if TYPE_CHECKING:
    import pandas as pd

_QUANTILES = 512  # So many values of y stand for all of it, in setting the priors' scale.


@dataclasses.dataclass(frozen=True)
class _Given:
    """An `Emitter` that gives the user's likelihood.

    Two are equal, and share their programs, if their likelihoods have the same class and fields.
    """

    likelihood: Likelihood

    def __call__(self) -> Likelihood:
        return self.likelihood


@dataclasses.dataclass(frozen=True)
class OwnResponse(Response):
    """A likelihood of the user's. It has no arguments, and none of its fields is learnt."""

    likelihood: Likelihood

    kind = "a Likelihood"
    is_continuous = True  # That counts only if y is transformed, which a whole number would not be.

    @classmethod
    def around(cls, likelihood: Likelihood, y: pd.Series, given: Arguments) -> Self:
        """The response for this likelihood and the column y. It takes the place of `of`."""
        name = type(likelihood).__name__
        if given:
            argument = next(iter(given))
            raise ValueError(f"outcome={name}(…) takes no {argument}. Add offset() to the formula.")
        if any(np.ndim(field) > 0 for field in jax.tree.leaves(likelihood)):
            raise ValueError(
                f"The fields of {name} must be scalars or shared, since a formula's rows are "
                "sorted, and a forecast has other rows."
            )
        return cls(name=y.name, classes=cls._classes_of(y), arguments={}, likelihood=likelihood)

    @in_float64()
    def rule(self, y: np.ndarray, values: Values) -> Rule:
        """The values that the likelihood `allows`. If y keeps to them, its methods are tried."""
        is_allowed = np.asarray(self.likelihood.allows(y))
        is_broken = ~(is_allowed | np.isnan(y))
        if not is_broken.any():
            check_methods(self.likelihood, y[:, None], np.dtype(float))
        return Rule(
            words=f"a value that {type(self.likelihood).__name__} can give", is_broken=is_broken
        )

    @in_float64()
    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        """The one signal that suits all of y best, and the spread of those that suit each value."""
        levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        ranks = (levels * len(y)).astype(int)
        best_for_all, best_for_each = _signals(self.likelihood, np.sort(y)[ranks])
        spread = float(best_for_each.std())
        if spread == 0:  # Then y gives no scale.
            spread = 1.0
        middle = float(best_for_all - offset.mean())
        return Location(middle=middle, spread=spread, unit=max(spread, 1.0))

    @property
    def emitter(self) -> Emitter:
        return _Given(self.likelihood)

    def negligible(self, is_linear: bool) -> float:
        return 0

    def __str__(self) -> str:
        return repr(self.likelihood)


@compiled()
def _signals(likelihood: Likelihood, y: Array) -> tuple[Array, Array]:
    """The signal at which all of y (n,) is likeliest, and that (n,) at which each value is."""

    def mean_log_prob(signal: Array) -> Array:
        return likelihood.log_prob(y, signal[..., None]).mean(-1)

    best_for_each = likelihood._peak(y)
    best_for_all = highest_point(mean_log_prob, y[0])
    # If all of y lies at one end of its range, the search runs off without end.
    return jnp.clip(best_for_all, best_for_each.min(), best_for_each.max()), best_for_each
