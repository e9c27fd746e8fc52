"""Grades: the interval between cutpoints in which z lies.

With K classes, the K + 1 *edges* are −∞, the cutpoints and ∞. The class k says that z lies between
the edges k and k + 1.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, weighted_mean
from sunjax.outcomes.base import Observed, Outcome, between, tail_beyond
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.scoring import tally_classes
from sunjax.outcomes.validation import is_class

_BEYOND_ANY_Z = HUGE**0.4  # A bound that counts as finite, and whose square is finite in float32.


class Ordinal(Outcome):
    """An outcome for K ordered classes, such as grades: the ordered probit.

    The latent z is the signal, offset + F θ, plus normal noise with the covariance V. y is the
    number of cutpoints that lie below z, from 0 to K − 1. It may also be given as an ordered pandas
    `Categorical`. Results report the probability of each class, on a last axis of length K. JAX can
    differentiate in the cutpoints, so `fit` can learn them.

    Args:
        cutpoints: increasing numbers, which all series share. Their shape is (K − 1,), or
            (n, K − 1) if they vary over the n steps. They may be infinite. For values that are
            known to lie in intervals, use `Ordinal(np.c_[lower, upper])` with y = 1.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Ordinal([0.0, 0.8]))
        >>> sunjax.ep_smoother(model, [0, 2, 1]).mean.shape
        (3, 1)
    """

    cutpoints: ArrayField
    _leaves = ("cutpoints",)

    def __init__(self, cutpoints: NumbersLike) -> None:
        self.cutpoints = checks.as_parameter("cutpoints", cutpoints)
        cuts = self.cutpoints
        checks.check_shape("cutpoints", cuts, ("K - 1",), ("n", "K - 1"))
        if checks.is_traced(cuts):
            return
        if cuts.ndim == 1:  # Those of a single step may be NaN, if its y is missing.
            is_nan = np.isnan(np.asarray(cuts))
            checks.check_entries("cutpoints", cuts, is_nan, "not be NaN")
        is_misplaced = np.insert(_fails_to_rise(cuts), 0, False, axis=-1)  # The first never is.
        checks.check_entries("cutpoints", cuts, is_misplaced, "each be above the one before")

    # The last axis of the cutpoints counts classes and not series, so three defaults do not apply.

    def _split(self, m: int) -> list[Outcome]:
        return [self] * m

    def _map_steps(self, function: Callable[[Array], object]) -> Self:
        return jax.tree.map(function, self) if self.cutpoints.ndim == 2 else self

    def _over_time(self, n: int) -> Self:
        def with_steps(cuts: Array) -> Array:
            return checks.numpy_for(cuts).broadcast_to(cuts, (n, cuts.shape[-1]))

        return jax.tree.map(with_steps, self)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        n, m = y.shape
        if (
            m > 1
        ):  # One set of cutpoints serves all series, so it can follow the offset of only one.
            return super()._typical_z(y)
        cuts = np.asarray(self._over_time(n).cutpoints)
        # The cutpoint below each class, or for the lowest class the one above.
        below = np.nan_to_num(y) - 1
        positions = np.clip(below, 0, cuts.shape[1] - 1).astype(int)
        nearest = np.take_along_axis(cuts, positions, 1)
        return np.where(np.isfinite(y), nearest, np.nan)

    def _less(self, reference: np.ndarray) -> Self:
        return jax.tree.map(lambda cuts: cuts - reference, self)

    @property
    def _is_skew_normal(self) -> bool:
        return self.cutpoints.shape[-1] == 1

    def _classes(self, m: int) -> int:
        return self.cutpoints.shape[-1] + 1

    def _suits(self, V: Array) -> Array:
        return ~_fails_to_rise(self.cutpoints).any()

    def _allows(self, y: Numbers, m: int) -> Numbers:
        # A class is empty if a cutpoint below it is ∞, or one above it is −∞.
        xp = checks.numpy_for((y, self))
        cuts = xp.asarray(self.cutpoints)[:, None]  # (n, 1, K − 1)
        is_below_class = np.arange(cuts.shape[-1]) < y[..., None]
        leaves_no_room = xp.where(is_below_class, cuts == np.inf, cuts == -np.inf)
        rules_out = leaves_no_room | xp.isnan(cuts)
        return is_class(y, self._classes(m)) & ~rules_out.any(-1)

    def _rule(self, m: int, series: int) -> str:
        return f"the classes 0 to {self._classes(m) - 1} that their cutpoints leave room for"

    def _edges(self) -> Array:
        """One step's edges (K + 1,), with ±HUGE in place of infinity."""
        finite_cuts = jnp.clip(self.cutpoints, -HUGE, HUGE)
        return jnp.pad(finite_cuts, 1, constant_values=(-HUGE, HUGE))

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        edges = self._edges()
        grade = y.astype(int)
        # Cutpoints are NaN only where y is missing, and there any interval will do.
        lower = jnp.nan_to_num(edges[grade])
        upper = jnp.nan_to_num(edges[grade + 1], nan=1)
        # A class that is the whole line says nothing, but an interval needs one finite end.
        is_whole_line = (lower <= -HUGE) & (upper >= HUGE)
        upper = jnp.where(is_whole_line, _BEYOND_ANY_Z, upper)
        return between(lower, upper, two_sided=not self._is_skew_normal)

    def _trials(self, y: Array) -> Array:
        edges = self._edges()
        grade = y.astype(int)
        has_finite_edge = (edges[grade] > -HUGE) | (edges[grade + 1] < HUGE)
        return has_finite_edge.astype(y.dtype)

    def _classes_and_crossings(self, mean: Array, cov: Array) -> tuple[Array, Array]:
        """An indicator (m, K, R) of each mean's class, and the mass (m, K − 1, R) past each cut.

        Think of all the mass as starting in the mean's own class. What crosses a cutpoint is then
        the smaller tail there, so no small probability is a difference of large ones. A crossing
        is positive upward, and negative downward.
        """
        sd = jnp.sqrt(diagonal(cov))[:, None, None]
        edges = self._edges()[:, None]
        mean = mean[:, None]
        is_in_class = (edges[:-1] < mean) & (mean <= edges[1:])
        smaller_tail = tail_beyond(jnp.abs(edges[1:-1] - mean), sd)
        indicator = is_in_class.astype(mean.dtype)
        crossings = jnp.where(edges[1:-1] < mean, -smaller_tail, smaller_tail)
        return indicator, crossings

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        indicator, crossings = self._classes_and_crossings(mean, cov)
        return _after_crossing(indicator, crossings)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        indicator, crossings = self._classes_and_crossings(mean, cov)
        mean_indicator = weighted_mean(indicator, weights)[..., None]
        mean_crossings = weighted_mean(crossings, weights)[..., None]
        return _after_crossing(mean_indicator, mean_crossings)[..., 0]

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        grade = (z[..., None] > self.cutpoints).sum(-1)
        zero_or_nan = 0 * self._edges().min().astype(z.dtype)  # NaN if any cutpoint is.
        return grade + zero_or_nan

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return tally_classes(prob, y)


def _fails_to_rise(cuts: Array) -> Array:
    """Which cutpoints (…, K − 2) are not above the one before. An infinity may be repeated."""
    before = cuts[..., :-1]
    after = cuts[..., 1:]
    falls = after < before
    is_finite_tie = (after == before) & (abs(after) < np.inf)
    return falls | is_finite_tie


def _after_crossing(start: Array, crossings: Array) -> Array:
    """Each class's mass (m, K, R): what starts in it, less what leaves it across its two edges."""
    net_outflow = jnp.diff(crossings, axis=1, prepend=0, append=0)
    return jnp.clip(start - net_outflow, 0, 1)
