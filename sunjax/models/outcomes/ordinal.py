"""Grades: the interval between cutpoints in which z lies."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.models.outcomes.base import Constraints, Outcome, between, is_class, tally_classes
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, dot
from sunjax.numerics.tails import upper_tail
from sunjax.runtime import checks


class Ordinal(Outcome):
    """y is the number of the increasing `cutpoints` that lie below z.

    Its probabilities are those of each class, on a last axis. y may be an ordered pandas
    `Categorical`. The cutpoints are a leaf, so `fit` can learn them.
    """

    _leaves = ("cutpoints",)

    def __init__(self, cutpoints: ArrayLike | list[Any]) -> None:
        self.cutpoints = cuts = checks.as_parameter("cutpoints", cutpoints)
        checks.check_shape("cutpoints", cuts, ("K - 1",))
        checks.check_finite(cutpoints=cuts)
        if not checks.is_traced(cuts):
            falls = np.diff(cuts, prepend=-np.inf) <= 0
            checks.check_entries("cutpoints", cuts, falls, "each be above the one before")

    @property
    def _two_sided(self) -> bool:
        return self.cutpoints.shape[-1] > 1

    @property
    def _is_skew_normal(self) -> bool:
        return not self._two_sided

    def _classes(self, m: int) -> int:
        return self.cutpoints.shape[-1] + 1

    def _suits(self, V: Array) -> Array:
        return (jnp.diff(self._edges()) > 0).all()

    def _allows(self, y: Any, m: int) -> Any:
        return is_class(y, self._classes(1))

    def _rule(self, m: int, series: int) -> str:
        return f"the classes 0 to {self._classes(m) - 1}"

    def _edges(self) -> Array:
        return jnp.pad(self.cutpoints, 1, constant_values=(-HUGE, HUGE))

    def _constraints(self, y: Array, V: Array, trial: Array) -> Constraints:
        edges, grade = self._edges(), y.astype(int)
        return between(edges[grade], edges[grade + 1])

    def _sides(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The class (m, K, R) of each mean, and the mass (m, K − 1, R) that crosses each cutpoint.

        That is the smaller tail, counted upward, so that no small probability cancels.
        """
        sd, edges = jnp.sqrt(diagonal(cov))[:, None, None], self._edges()[:, None]
        mean = mean[:, None]
        own = (edges[:-1] < mean) & (mean <= edges[1:])
        smaller = upper_tail(jnp.abs(edges[1:-1] - mean) / sd)
        return own.astype(mean.dtype), jnp.where(edges[1:-1] < mean, -smaller, smaller)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return _after_crossing(*self._sides(mean, cov))

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        averages = (dot(x, weights)[..., None] for x in self._sides(mean, cov))
        return _after_crossing(*averages)[..., 0]

    def _observe(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return (z[..., None] > self.cutpoints).sum(-1).astype(z.dtype)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return tally_classes(prob, y)


def _after_crossing(own: Array, upward: Array) -> Array:
    return jnp.clip(own - jnp.diff(upward, axis=1, prepend=0, append=0), 0, 1)
