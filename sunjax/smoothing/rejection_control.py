"""Independent draws from weighted proposals, within a stated distance of their target.

Give each proposal the priority w / u, with w its weight and u uniform, and keep the R highest. Let
c, the *cap*, be the next priority. Given c, that keeps each proposal with probability

    min(1, w / c),

so the kept ones are independent, with a density proportional to the proposal's times min(w, c). Its
total variation from the target is at most

    E(w − c)₊ / E w.

More proposals raise c, and they go on until an estimate of that bound is within the tolerance. The
pool stores only a proposal's id number. Outside `jit` the books can be kept in NumPy.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.numerics.importance import fit_tail, log_sum
from sunjax.numerics.linalg import take
from sunjax.numerics.uniforms import uniform_at
from sunjax.runtime.failures import Cause, Failures
from sunjax.runtime.waiting import namespace
from sunjax.smoothing.paths import PRIORITY_ROW
from sunjax.truncated.rejection import check_budget

_TAIL = 96  # The largest weights, to which the tail is fitted.
# Proposals to make at least, if the budget allows. Among fewer, the largest weights are no tail.
FEWEST_PROPOSALS = 1000
_MOST_PROPOSALS = 2e9  # An id is a uint32, and paths double it.

# The default budget has so many proposals for each draw, and so many over the tolerance. A larger
# one lets harder models finish, and keeps a hopeless one running for longer.
_BUDGET_PER_DRAW = 50
_BUDGET_OVER_TOLERANCE = 200

# The estimate of the bound has two margins. Wider ones are safer, and cost proposals.
_STANDARD_ERRORS = 2.5  # Of the excess that was seen.
_UNSEEN_WEIGHTS = 2  # An excess of so many mean weights is added to what the fitted tail predicts.

_HEAVY_SHAPE = 0.7  # Of a Pareto tail, beyond which no sample can be trusted: see `Tail`.
# If no weight is over so many times their mean, they have no tail to speak of, whatever its shape.
_NEAR_THE_MEAN = 3


class Limits(NamedTuple):
    """When to stop proposing."""

    tolerance: float | Array  # The largest distance to accept.
    budget: float | Array  # The most proposals.


def check_limits(tolerance: float, max_proposals: float | None, count: int) -> Limits:
    """The limits for this many draws, from a user's arguments, which may be traced."""
    if not checks.is_traced(tolerance) and not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie strictly between 0 and 1, but is {tolerance}")
    if max_proposals is None:
        max_proposals = _BUDGET_PER_DRAW * count + _BUDGET_OVER_TOLERANCE / tolerance
    return Limits(tolerance=tolerance, budget=check_budget(max_proposals, count))


class Pool(NamedTuple):
    """The R + 1 best proposals so far, in falling priority. The last only sets the cap.

    Priorities, weights and their total are logs.
    """

    priority: Array  # (R + 1,)
    weight: Array  # (R + 1,)
    ids: Array  # (R + 1,)
    heaviest: Array  # (_TAIL + 1,) The largest weights of all proposals, in falling order.
    total: Array  # The sum of the weights of all proposals.
    proposed: Array  # Their number, which is also the next id.
    distance: Array  # The estimate of the bound on the total variation.
    heavy: Array  # Whether the tail is too heavy for the distance to mean anything.
    lineage: Array | None = None  # (segments, R + 1) If proposals come in islands.py's islands.

    @property
    def num_draws(self) -> int:
        """R, the number of proposals that survive."""
        return len(self.ids) - 1

    def survivors(self) -> Array:
        """The draws' ids, sorted. Unlike that by priority, this order says nothing of a draw."""
        return namespace().sort(self.ids[:-1])

    def acceptance_rate(self) -> Array:
        """The number of draws for each proposal."""
        proposed = namespace().maximum(self.proposed, self.num_draws)
        return self.num_draws / proposed.astype(self.total.dtype)

    def failures(self, limits: Limits, alternative: str) -> Failures:
        """Why the draws may be further off than the tolerance. `alternative` ends each remedy."""
        heavy = (
            "The weights have a heavy tail, so the distance of the draws from the posterior is "
            f"unknown. Raise max_proposals, or {alternative}."
        )
        spent = (
            "The budget was spent before the draws came within the tolerance. Their `distance` "
            f"says how far off they may be. Raise max_proposals or tolerance, or {alternative}."
        )
        return {
            (Cause.UNEVEN_WEIGHTS, heavy): self.heavy,
            (Cause.BUDGET, spent): ~(self.distance <= limits.tolerance),  # NaN fails too.
        }


def empty_pool(count: int, dtype: np.dtype, num_segments: int | None = None) -> Pool:
    """A pool for this many draws, before any proposal. With segments, it keeps a lineage.

    NumPy's arrays stand in for JAX's, so that nothing is compiled to make them.
    """
    no_weights = cast(Array, np.full(max(count, _TAIL) + 1, -np.inf, dtype))
    zeros = cast(Array, np.zeros(count + 1, np.uint32))
    lineage = None
    if num_segments is not None:
        lineage = cast(Array, np.zeros((num_segments, count + 1), np.uint32))
    return Pool(
        priority=no_weights[: count + 1],
        weight=no_weights[: count + 1],
        ids=zeros,
        heaviest=no_weights[: _TAIL + 1],
        total=no_weights[0],
        proposed=zeros[0],
        distance=dtype.type(1),
        heavy=cast(Array, np.False_),
        lineage=lineage,
    )


def _highest(values: Array, count: int) -> tuple[Array, Array]:
    """The `count` highest values in falling order, and their positions."""
    xp = namespace()
    if xp is jnp:
        return lax.top_k(values, count)
    positions = xp.argsort(-values, stable=True)[:count]
    return values[positions], positions


def take_in(
    pool: Pool,
    seed: Array,
    weight: Array,
    limits: Limits,
    size: int | Array = 1,
    lineage: Array | None = None,
) -> tuple[Array, Pool]:
    """Add the next proposals to the pool. Returns whether yet more are needed, and the new pool.

    Args:
        pool: of the proposals so far.
        seed: for the priorities.
        weight: the log weights of the proposals with the next ids.
        limits: when to stop. A proposal beyond the budget does not count.
        size: that of the islands in which the proposals come. Only one of each has any weight.
        lineage: (segments, proposals) for those islands.
    """
    xp = namespace()
    count = pool.num_draws
    ids = pool.proposed + xp.arange(len(weight), dtype=np.uint32)
    enough_to_fill = max(count, _TAIL) + 1
    allowed = xp.clip(limits.budget, enough_to_fill, _MOST_PROPOSALS).astype(np.uint32)
    weight = xp.where(ids < allowed, weight, -np.inf)
    priority = weight - xp.log(uniform_at(seed, PRIORITY_ROW, ids, weight.dtype))

    highest, best = _highest(xp.concatenate([pool.priority, priority]), count + 1)
    pool = pool._replace(
        priority=highest,
        weight=xp.concatenate([pool.weight, weight])[best],
        ids=xp.concatenate([pool.ids, ids])[best],
        heaviest=_highest(xp.concatenate([pool.heaviest, weight]), _TAIL + 1)[0],
        total=xp.logaddexp(pool.total, log_sum(weight)),
        proposed=xp.minimum(ids[-1] + 1, allowed),
        lineage=None if lineage is None else take(xp.hstack([pool.lineage, lineage]), best),
    )
    pool = _with_distance(pool, num_weighted=pool.proposed.astype(weight.dtype) / size)

    are_too_few = (pool.proposed < FEWEST_PROPOSALS * size) | (highest[-1] == -xp.inf)
    is_doubtful = are_too_few | pool.heavy | (pool.distance > limits.tolerance)
    has_budget = pool.proposed < allowed
    return is_doubtful & has_budget & ~xp.isnan(pool.total), pool


def _with_distance(pool: Pool, num_weighted: Array) -> Pool:
    """Estimate E(w − c)₊ / E w from the weights seen, with margins for noise and for those unseen.

    A priority is at least its weight, so every weight above the cap is in the pool.
    """
    xp = namespace()

    def over_mean(log_weight: Array) -> Array:
        return xp.exp(log_weight - pool.total) * num_weighted

    cap = over_mean(pool.priority[-1])
    weights = over_mean(pool.weight)
    heaviest = over_mean(pool.heaviest)
    excess = xp.maximum(weights - cap, 0)
    tail = fit_tail(heaviest)

    unseen = _TAIL * tail.mean_beyond(xp.maximum(cap, heaviest[0])) + _UNSEEN_WEIGHTS
    seen = excess.sum() + _STANDARD_ERRORS * xp.sqrt((excess * excess).sum())
    bound = (seen + unseen) / num_weighted
    is_heavy = (tail.shape > _HEAVY_SHAPE) & (heaviest[0] > _NEAR_THE_MEAN)
    distance = xp.where(bound < 1, bound, 1)  # Unlike `minimum`, this makes NaN a one.
    return pool._replace(distance=distance, heavy=is_heavy)
