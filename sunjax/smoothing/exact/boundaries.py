"""Where to cut a series into blocks.

The series is halved again and again, which gives a binary tree stored as a heap: node 1 is the
whole series and node i has the children 2i and 2i + 1. EP predicts what each node would cost, and
the tree is pruned to the cheapest. These choices affect only the speed, never the law of a draw.

If the sites were the true constraints, a merge would succeed with probability √(det M / det M̄),
where M is as in merging.py and M̄ is M given the sites in place of z. That puts a cut where merges
succeed, such as at a switch between runs of zeros and ones, with no pilot run.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The predicted log cost of a cut at the fraction f of a node is this times (f − ½)².
_IMBALANCE = 16.0
# A merge costs about as much as this many steps of a block proposal.
_MERGE_STEPS = 3.0
# A block rejects in up to this many stages, each taking at least this off the log acceptance.
STAGES, _STAGE_LOSS = 4, 0.5


class Boundaries(NamedTuple):
    """For each level of the tree and each step: the node that holds it, and that node's range."""

    node: Array
    start: Array
    stop: Array


def halve(difficulty: Array, merge_loss: Array, length: Array, depth: int) -> Boundaries:
    """Boundaries (depth + 1, n) that share out the difficulty evenly and fall where merges succeed.

    `difficulty[t]` is what step t takes off a block's log acceptance, and `merge_loss[t]` what a
    cut after it takes off a merge's. Only the first `length` steps have observations.
    """
    n = len(difficulty)
    t = jnp.arange(n, dtype=jnp.int32)
    difficulty = jnp.maximum(jnp.nan_to_num(difficulty, posinf=0), 0)
    mass = jnp.where(t < length, difficulty + (difficulty.sum() / 4 + 1e-3) / length, 0)
    before = jnp.concatenate([jnp.zeros(1, mass.dtype), jnp.cumsum(mass)])

    def split(boundaries: Boundaries, _: None) -> tuple[Boundaries, Boundaries]:
        node, start, stop = boundaries
        fraction = (before[1:] - before[start]) / (before[stop] - before[start])
        score = jnp.nan_to_num(merge_loss + _IMBALANCE * (fraction - 0.5) ** 2)
        possible = t + 1 < jnp.minimum(stop, length)
        best = jax.ops.segment_min(jnp.where(possible, score, jnp.inf), node, 2 ** (depth + 1))
        chosen = jnp.where(possible & (score <= best[node]), t + 1, stop)
        cut = jax.ops.segment_min(chosen, node, 2 ** (depth + 1))[node]
        right = t >= cut
        halves = Boundaries(
            2 * node + right, jnp.where(right, cut, start), jnp.where(right, stop, cut)
        )
        return halves, boundaries

    whole = Boundaries(jnp.ones_like(t), jnp.zeros_like(t), jnp.full_like(t, n))
    return lax.scan(split, whole, length=depth + 1)[1]


def levels(num_nodes: int) -> np.ndarray:
    """The level of each node of a heap. Entry 0 is unused."""
    return np.array([max(i.bit_length() - 1, 0) for i in range(num_nodes)], np.int32)


def stage_blocks(
    boundaries: Boundaries, loss: Array, constrained: Array, length: Array
) -> tuple[Array, Array, Array]:
    """Split one level's blocks into stages that each lose about the same share of proposals.

    `loss[t]` is what step t takes off its block's log acceptance. For each step this returns the
    number of stages after its own, its work per proposal of the block, and the block's whole loss.
    """
    t = jnp.arange(len(loss))
    before = jnp.pad(jnp.cumsum(jnp.maximum(jnp.nan_to_num(loss, posinf=0), 0)), (1, 0))
    total = before[boundaries.stop] - before[boundaries.start]
    each = jnp.maximum(total / STAGES, _STAGE_LOSS)
    stage = jnp.floor((before[jnp.minimum(t, length - 1)] - before[boundaries.start]) / each)
    stage = lax.cummax(jnp.clip(stage, 0, STAGES - 1).astype(jnp.int32) + STAGES * boundaries.start)
    stage -= (
        STAGES * boundaries.start
    )  # The running maximum undid any rounding that made a stage fall.
    opens = (t == boundaries.start) | (stage != jnp.roll(stage, 1))
    work = jnp.where(t < length, constrained + _MERGE_STEPS * opens.astype(loss.dtype), 0)
    return stage[boundaries.stop - 1] - stage, work * jnp.exp(-stage * each), total


def prune(whole: Array, merge_loss: Array, force: bool) -> tuple[Array, Array]:
    """Which nodes are blocks in the cheapest tree, and its predicted log cost in steps per draw.

    For each node, `whole` is the log cost of proposing it as one block, which is −∞ if it is empty,
    and `merge_loss` is minus the log acceptance of merging its children. `force` splits every node
    that can be split.
    """
    num_nodes = len(whole)
    divisible = jnp.pad(whole[1::2] > -jnp.inf, (0, num_nodes // 2))

    def improve(_: int, best: tuple[Array, Array]) -> tuple[Array, Array]:
        children = jax.nn.logsumexp(best[0].reshape(-1, 2), axis=1)
        merged = jnp.pad(jnp.logaddexp(children, math.log(_MERGE_STEPS)), (0, num_nodes // 2))
        split = divisible & (force | (merged + merge_loss < whole))
        return jnp.where(split, merged + merge_loss, whole), split

    rounds = num_nodes.bit_length() - 2
    cost, split = lax.fori_loop(0, rounds, improve, (whole, jnp.zeros(num_nodes, bool)))
    ancestors = np.arange(num_nodes) >> np.arange(1, rounds + 1)[:, None]
    reached = split.at[0].set(True)[ancestors].all(0)
    return (reached & ~split).at[0].set(False), cost[1]
