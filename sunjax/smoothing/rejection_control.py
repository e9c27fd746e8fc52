"""Independent draws from weighted proposals, within a stated distance of their target.

Give each proposal the priority w / u, with w its weight and u uniform, and keep the R highest. Let
c be the next priority. Given c, that keeps each proposal with probability min(1, w / c), so the
kept ones are independent, with a density proportional to the proposal's times min(w, c). Its total
variation from the target is at most E(w − c)₊ / E w. More proposals raise c, and they go on until
that bound is within the tolerance. The pool stores only a proposal's id number.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.numerics.importance import fit_tail, log_sum
from sunjax.numerics.linalg import take
from sunjax.numerics.uniforms import uniform_at
from sunjax.runtime.failures import Cause, Failures
from sunjax.runtime.waiting import namespace
from sunjax.truncated.rejection import check_budget

_TAIL = 96  # The largest weights, to which the tail is fitted.
FEWEST = 1000  # Proposals. With fewer, those are no tail.


class Limits(NamedTuple):
    """When to stop proposing."""

    tolerance: Any
    budget: Any


def check_limits(tolerance: Any, max_proposals: Any, count: int) -> Limits:
    """The limits for this many draws, from a user's arguments."""
    if not checks.is_traced(tolerance) and not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie strictly between 0 and 1, but is {tolerance}")
    budget = 50 * count + 200 / tolerance if max_proposals is None else max_proposals
    return Limits(tolerance, check_budget(budget, count))


class Pool(NamedTuple):
    """The best proposals so far, in falling priority. The last only sets the cap. All are logs."""

    priority: Array  # (R + 1,)
    weight: Array  # (R + 1,)
    ids: Array  # (R + 1,)
    heaviest: Array  # The largest weights of all proposals.
    total: Array  # The sum of their weights.
    proposed: Array
    distance: Array
    heavy: Array  # Whether the tail is too heavy for the distance to mean anything.
    lineage: Any = None  # (segments, R + 1) If proposals come in islands. See islands.py.

    def survivors(self) -> Array:
        """Their ids, whose order has nothing to do with the draws, unlike that of priorities."""
        return namespace().sort(self.ids[:-1])

    def acceptance_rate(self) -> Array:
        """Draws per proposal."""
        count = len(self.ids) - 1
        return count / namespace().maximum(self.proposed, count).astype(self.total.dtype)

    def failures(self, limits: Limits, alternative: str) -> Failures:
        """Why the draws may be further off than the tolerance."""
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
            (Cause.BUDGET, spent): ~(self.distance <= limits.tolerance),
        }


def empty_pool(count: int, dtype: np.dtype) -> Pool:
    """A pool for this many draws."""
    none: Any = np.full(max(count, _TAIL) + 1, -np.inf, dtype)
    zeros: Any = np.zeros(count + 1, np.uint32)
    kept, one = none[: count + 1], dtype.type(1)
    return Pool(kept, kept, zeros, none[: _TAIL + 1], none[0], zeros[0], one, one < 0)


def _highest(x: Array, count: int) -> tuple[Array, Array]:
    """The highest entries in falling order, and their positions."""
    if namespace() is jnp:
        return lax.top_k(x, count)
    best: Any = np.argsort(-x, stable=True)[:count]
    return x[best], best


def take_in(
    pool: Pool, seed: Array, weight: Array, limits: Limits, size: Any = 1, lineage: Any = None
) -> tuple[Array, Pool]:
    """Whether yet more proposals are needed, and the pool after the next ones' log weights.

    If they come in islands of this `size`, only one member of each has any weight.
    """
    xp, count = namespace(), len(pool.ids) - 1
    ids = pool.proposed + xp.arange(len(weight), dtype=np.uint32)
    allowed = xp.clip(limits.budget, max(count, _TAIL) + 1, 2e9).astype(np.uint32)
    weight = xp.where(ids < allowed, weight, -np.inf)
    priority = weight - xp.log(uniform_at(seed, 1, ids, weight.dtype))
    highest, best = _highest(xp.concatenate([pool.priority, priority]), count + 1)
    larger = pool._replace(
        priority=highest,
        weight=xp.concatenate([pool.weight, weight])[best],
        ids=xp.concatenate([pool.ids, ids])[best],
        heaviest=_highest(xp.concatenate([pool.heaviest, weight]), _TAIL + 1)[0],
        total=xp.logaddexp(pool.total, log_sum(weight)),
        proposed=xp.minimum(ids[-1] + 1, allowed),
        lineage=lineage if lineage is None else take(xp.hstack([pool.lineage, lineage]), best),
    )
    pool = _assess(larger, larger.proposed.astype(weight.dtype) / size)
    too_few = (pool.proposed < FEWEST * size) | (highest[-1] == -xp.inf)
    doubtful = too_few | pool.heavy | (pool.distance > limits.tolerance)
    return doubtful & (pool.proposed < allowed) & ~xp.isnan(pool.total), pool


def _assess(pool: Pool, count: Array) -> Pool:
    """Estimate E(w − c)₊ from the weights seen, with a margin for noise and for those unseen."""
    xp = namespace()
    cap, weights, heaviest = (
        xp.exp(x - pool.total) * count for x in (pool.priority[-1], pool.weight, pool.heaviest)
    )
    excess, tail = xp.maximum(weights - cap, 0), fit_tail(heaviest)
    unseen = _TAIL * tail.mean_beyond(xp.maximum(cap, heaviest[0])) + 2
    bound = (excess.sum() + 2.5 * xp.sqrt((excess * excess).sum()) + unseen) / count
    # Weights that all lie near their mean have no tail to speak of, whatever its shape.
    heavy = (tail.shape > 0.7) & (heaviest[0] > 3)
    return pool._replace(distance=xp.where(bound < 1, bound, 1), heavy=heavy)
