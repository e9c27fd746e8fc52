"""Where to put the boundaries between blocks, and between the stages of a block.

The series is halved again and again, which gives a full binary tree. It is stored as a heap: node 1
is the whole series, node i has the children 2i and 2i + 1, and entry 0 is unused. The losses of
predictions.py say what each node would cost as one block, and what as a merge. The tree is then
pruned to the cheapest. These choices affect only the speed, never the law of a draw.

Costs are counted in steps proposed. The constants here are rough, and only steer those choices.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A boundary at the fraction f of a node is charged a loss of this times (f − ½)². A larger charge
# gives more even halves, and a smaller one goes further to a place where merges succeed.
_IMBALANCE = 16.0
# A merge, or the start of a stage, costs about as much as this many steps of a block's proposal.
_MERGE_STEPS = 3.0
# A block has at most this many stages. More drop doomed proposals sooner, but each needs a pool.
MAX_STAGES = 4
# A stage must take at least this much off the log acceptance, or it rejects too few to pay.
_LEAST_STAGE_LOSS = 0.5


class Spans(NamedTuple):
    """Nodes of the tree with their ranges of steps [start, stop).

    The three arrays have one shape. They may be by node, or give the node that holds each step.
    """

    node: Array
    start: Array
    stop: Array


def halve(step_loss: Array, boundary_loss: Array, length: Array, depth: int) -> Spans:
    """For each level of the full tree and each step, the node that holds it: (depth + 1, n).

    The halves of a node share its loss about evenly, and meet where a merge will succeed. The two
    losses (n,) are those of `Predictions`. Only the first `length` steps have observations.
    """
    n = len(step_loss)
    num_nodes = 2 ** (depth + 1)
    t = jnp.arange(n, dtype=jnp.int32)
    step_loss = _usable(step_loss)
    # A step costs time even if it loses nothing, so each also gets an equal share.
    equal_share = (step_loss.sum() / 4 + 1e-3) / length
    load = jnp.where(t < length, step_loss + equal_share, 0)
    load_before = jnp.concatenate([jnp.zeros(1, load.dtype), jnp.cumsum(load)])

    def split(spans: Spans, _: None) -> tuple[Spans, Spans]:
        """Halve all the nodes of one level. Each step scores the boundary that would follow it."""
        node, start, stop = spans
        fraction = (load_before[1:] - load_before[start]) / (load_before[stop] - load_before[start])
        score = jnp.nan_to_num(boundary_loss + _IMBALANCE * (fraction - 0.5) ** 2)
        possible = t + 1 < jnp.minimum(stop, length)
        lowest_score = jax.ops.segment_min(jnp.where(possible, score, jnp.inf), node, num_nodes)
        is_best = possible & (score <= lowest_score[node])
        # The first of the best wins. A node with no possible boundary gets an empty right child.
        boundary = jax.ops.segment_min(jnp.where(is_best, t + 1, stop), node, num_nodes)[node]
        goes_right = t >= boundary
        children = Spans(
            node=jnp.where(goes_right, 2 * node + 1, 2 * node),
            start=jnp.where(goes_right, boundary, start),
            stop=jnp.where(goes_right, stop, boundary),
        )
        return children, spans

    root = Spans(node=jnp.ones_like(t), start=jnp.zeros_like(t), stop=jnp.full_like(t, n))
    return lax.scan(split, root, length=depth + 1)[1]


def _usable(loss: Array) -> Array:
    """The predicted losses, with zero for any that is negative or not finite."""
    return jnp.maximum(jnp.nan_to_num(loss, posinf=0), 0)


def by_node(spans: Spans, num_nodes: int) -> Spans:
    """The range of each node (num_nodes,), from `halve`'s result. An empty node has [0, 0)."""
    zeros = jnp.zeros(num_nodes, jnp.int32)
    return Spans(
        node=jnp.arange(num_nodes),
        start=zeros.at[spans.node].max(spans.start),
        stop=zeros.at[spans.node].max(spans.stop),
    )


def levels(num_nodes: int) -> np.ndarray:
    """The level of each node of a heap. The root's is 0."""
    return np.array([max(node.bit_length() - 1, 0) for node in range(num_nodes)], np.int32)


class Staging(NamedTuple):
    """Blocks that are split into stages. All arrays are by step."""

    stages_left: Array  # The number of the block's stages after the step's own.
    work: Array  # The step's expected cost for each proposal that its block begins.
    block_loss: Array  # The whole loss of its block.


def stage_blocks(blocks: Spans, step_loss: Array, constrained: Array, length: Array) -> Staging:
    """Split blocks into stages that each lose about the same share of their proposals.

    Args:
        blocks: (n,) the block that holds each step.
        step_loss: (n,) what each step takes off its block's log acceptance.
        constrained: (n,) whether the step has a constraint. The others are skipped, and are free.
        length: the number of steps before the padding.
    """
    t = jnp.arange(len(step_loss))
    loss_before = jnp.pad(jnp.cumsum(_usable(step_loss)), (1, 0))
    block_loss = loss_before[blocks.stop] - loss_before[blocks.start]
    stage_loss = jnp.maximum(block_loss / MAX_STAGES, _LEAST_STAGE_LOSS)
    lost_so_far = loss_before[jnp.minimum(t, length - 1)] - loss_before[blocks.start]
    stage = jnp.clip(jnp.floor(lost_so_far / stage_loss), 0, MAX_STAGES - 1).astype(jnp.int32)
    # Rounding could make the stage fall within a block, which a running maximum undoes. Each block
    # is lifted above the earlier ones meanwhile, so that the maximum starts afresh there.
    lift = MAX_STAGES * blocks.start
    stage = lax.cummax(stage + lift) - lift

    opens_stage = (t == blocks.start) | (stage != jnp.roll(stage, 1))
    dtype = step_loss.dtype
    cost = constrained.astype(dtype) + _MERGE_STEPS * opens_stage.astype(dtype)
    share_surviving = jnp.exp(-stage * stage_loss)
    return Staging(
        stages_left=stage[blocks.stop - 1] - stage,
        work=jnp.where(t < length, cost, 0) * share_surviving,
        block_loss=block_loss,
    )


def prune(log_block_cost: Array, merge_loss: Array, force: bool) -> tuple[Array, Array]:
    """Which nodes are the blocks of the cheapest tree, and the log of its cost for each draw.

    Args:
        log_block_cost: (num_nodes,) the log cost of drawing the node as one block, or −∞ if empty.
        merge_loss: (num_nodes,) minus the log acceptance rate of merging the node's children.
        force: whether to split every node that can be split, whatever the cost.
    """
    num_nodes = len(log_block_cost)
    num_leaves = num_nodes // 2
    depth = num_nodes.bit_length() - 2
    has_right_child = jnp.pad(log_block_cost[1::2] > -jnp.inf, (0, num_leaves))

    def improve(_: int, best: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each pass makes the log costs right for one more level, from the leaves up."""
        log_cost, _is_split = best
        both_children = jax.nn.logsumexp(log_cost.reshape(-1, 2), axis=1)
        one_try = jnp.pad(jnp.logaddexp(both_children, math.log(_MERGE_STEPS)), (0, num_leaves))
        log_merge_cost = one_try + merge_loss
        is_split = has_right_child & (force | (log_merge_cost < log_block_cost))
        return jnp.where(is_split, log_merge_cost, log_block_cost), is_split

    unsplit = log_block_cost, jnp.zeros(num_nodes, bool)
    log_cost, is_split = lax.fori_loop(0, depth, improve, unsplit)

    # A block is a node that is not split, though all its ancestors are. Above the root comes 0.
    ancestors = np.arange(num_nodes) >> np.arange(1, depth + 1)[:, None]
    is_reached = is_split.at[0].set(True)[ancestors].all(0)
    is_block = (is_reached & ~is_split).at[0].set(False)
    return is_block, log_cost[1]
