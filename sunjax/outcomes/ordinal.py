"""Grades: the interval between cutpoints in which z lies."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, weighted_mean
from sunjax.numerics.tails import upper_tail
from sunjax.outcomes.base import Observed, Outcome, between
from sunjax.outcomes.scoring import tally_classes
from sunjax.outcomes.validation import is_class


class Ordinal(Outcome):
    """y is the number of the increasing `cutpoints` that lie below z.

    Its probabilities are those of each class, on a last axis. y may be an ordered pandas
    `Categorical`. The cutpoints are a leaf, so `fit` can learn them.

    Args:
        cutpoints: (K − 1,) for the classes 0 to K − 1, or (n, K − 1). They may be infinite. For
            values known to lie in intervals, use `Ordinal(np.c_[lower, upper])` with y = 1.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Ordinal([0.0, 0.8]))
        >>> sunjax.ep_smoother(model, [0, 2, 1]).mean.shape
        (3, 1)
    """

    _leaves = ("cutpoints",)

    def __init__(self, cutpoints: ArrayLike | list[Any]) -> None:
        self.cutpoints = cuts = checks.as_parameter("cutpoints", cutpoints)
        checks.check_shape("cutpoints", cuts, ("K - 1",), ("n", "K - 1"))
        if not checks.is_traced(cuts):
            checks.check_entries("cutpoints", cuts, np.isnan(cuts) & (cuts.ndim == 1), "not be NaN")
            falls = np.insert(_falls(cuts), 0, False, -1)
            checks.check_entries("cutpoints", cuts, falls, "each be above the one before")

    def _split(self, m: int) -> list[Any]:
        return [self] * m

    def _map_steps(self, function: Any) -> Self:
        return jax.tree.map(function, self) if self.cutpoints.ndim == 2 else self

    def _over_time(self, n: int) -> Self:
        return jax.tree.map(lambda x: checks.numpy_for(x).broadcast_to(x, (n, x.shape[-1])), self)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        cuts = np.asarray(self._over_time(len(y)).cutpoints)
        nearest = np.clip(np.nan_to_num(y) - 1, 0, cuts.shape[1] - 1).astype(int)
        # One set of cutpoints serves all series, so it can follow the offset of only one.
        return np.take_along_axis(cuts, nearest, 1) + 0 * y + (np.nan if y.shape[1] > 1 else 0)

    def _less(self, reference: np.ndarray) -> Self:
        return jax.tree.map(lambda x: x - reference, self)

    @property
    def _is_skew_normal(self) -> bool:
        return self.cutpoints.shape[-1] == 1

    def _classes(self, m: int) -> int:
        return self.cutpoints.shape[-1] + 1

    def _suits(self, V: Array) -> Array:
        return ~_falls(self.cutpoints).any()

    def _allows(self, y: Any, m: int) -> Any:
        xp = checks.numpy_for((y, self))
        cuts = xp.asarray(self.cutpoints)[:, None]
        rank = np.arange(cuts.shape[-1])
        empty = xp.where(rank < y[..., None], cuts == np.inf, cuts == -np.inf) | xp.isnan(cuts)
        return is_class(y, self._classes(1)) & ~empty.any(-1)

    def _rule(self, m: int, series: int) -> str:
        return f"the classes 0 to {self._classes(m) - 1} that their cutpoints leave room for"

    def _edges(self) -> Array:
        return jnp.pad(jnp.clip(self.cutpoints, -HUGE, HUGE), 1, constant_values=(-HUGE, HUGE))

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        edges, grade = self._edges(), y.astype(int)
        lower, upper = jnp.nan_to_num(edges[grade]), jnp.nan_to_num(edges[grade + 1], nan=1)
        # A class that is the whole line says nothing: its one bound is beyond any z.
        upper = jnp.where((lower <= -HUGE) & (upper >= HUGE), HUGE**0.4, upper)
        return between(lower, upper, two_sided=not self._is_skew_normal)

    def _trials(self, y: Array) -> Array:
        edges, grade = self._edges(), y.astype(int)
        return ((edges[grade] > -HUGE) | (edges[grade + 1] < HUGE)).astype(y.dtype)

    def _sides(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The class (m, K, R) of each mean, and the mass (m, K − 1, R) that crosses each cutpoint.

        That is the smaller tail, counted upward, so that no small probability cancels.
        """
        sd, edges = jnp.sqrt(diagonal(cov))[:, None, None], self._edges()[:, None]
        mean = mean[:, None]
        own = (edges[:-1] < mean) & (mean <= edges[1:])
        smaller = upper_tail(jnp.minimum(jnp.abs(edges[1:-1] - mean), 40 * sd) / sd)
        return own.astype(mean.dtype), jnp.where(edges[1:-1] < mean, -smaller, smaller)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return _after_crossing(*self._sides(mean, cov))

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        averages = (weighted_mean(x, weights)[..., None] for x in self._sides(mean, cov))
        return _after_crossing(*averages)[..., 0]

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return (z[..., None] > self.cutpoints).sum(-1) + 0 * self._edges().min().astype(z.dtype)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return tally_classes(prob, y)


def _falls(cuts: Any) -> Any:
    """Which cutpoints are not above the one before, unless both are the same infinity."""
    before, after = cuts[..., :-1], cuts[..., 1:]
    return (after < before) | ((after == before) & (abs(after) < np.inf))


def _after_crossing(own: Array, upward: Array) -> Array:
    return jnp.clip(own - jnp.diff(upward, axis=1, prepend=0, append=0), 0, 1)
