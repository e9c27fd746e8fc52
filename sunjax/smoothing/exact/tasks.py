"""The sampler's tasks, each a merge or a stage of a block, and which task feeds which.

The first tasks are the nodes of the tree of boundaries: merges above, blocks below. Every term of a
block's log acceptance is at most zero, so a block can reject in stages and drop a doomed proposal
early. A block's node is its last stage, and the earlier stages are further tasks.

Stages save a seventh of the time with two drifting coefficients, and half with five.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.smoothing.exact.boundaries import STAGES, Boundaries, levels
from sunjax.truncated.rejection import accepted_first


class Tasks(NamedTuple):
    """By task, except for the two arrays by step. Task 1 is the root, and 0 stands for none."""

    start: Array  # The task covers the steps [start, stop).
    stop: Array
    inputs: Array  # (tasks, 2) A merge's children, or a stage's predecessor twice.
    is_merge: Array
    lineage: Array  # (rows, tasks) The tasks that a task's draws pass through, itself included.
    layer: Array  # Tasks of one layer never share a block.
    block: Array  # (n,) The number of each step's block.
    active_steps: Array  # (n,) In order. A stage takes [first_active:last_active] of them.
    first_active: Array
    last_active: Array


def list_tasks(
    tree: Boundaries, blocks: Boundaries, stages_left: Array, active: Array, length: Array
) -> Tasks:
    """The tasks for a tree that was pruned to these blocks.

    `tree` is by node, and the other arrays by step. `stages_left` counts the stages of a step's
    block after its own. It falls to zero along a block, and may skip values.
    """
    num_nodes, n = len(tree.node), len(active)
    depth, max_blocks = num_nodes.bit_length() - 2, num_nodes // 2
    extra = (STAGES - 1) * max_blocks
    t, ids = jnp.arange(n, dtype=jnp.int32), jnp.arange(num_nodes + extra, dtype=jnp.int32)
    opens = t == blocks.start
    block = jnp.cumsum(opens, dtype=jnp.int32) - 1
    task = jnp.where(stages_left == 0, blocks.node, max_blocks * (stages_left + 1) + block)

    stage_start = jnp.full_like(ids, n).at[task].min(t)
    stage_stop = jnp.zeros_like(ids).at[task].max(t + 1)
    is_stage = stage_stop > 0
    start = jnp.minimum(jnp.where(is_stage, stage_start, jnp.pad(tree.start, (0, extra))), length)
    stop = jnp.minimum(jnp.where(is_stage, stage_stop, jnp.pad(tree.stop, (0, extra))), length)

    predecessor = jnp.where(is_stage, jnp.where(opens, 0, jnp.roll(task, 1))[stage_start], 0)
    children = jnp.stack([2 * ids, 2 * ids + 1], 1)
    parent = jnp.where(ids < num_nodes, ids // 2, 0).at[predecessor].set(ids).at[0].set(0)
    layer = np.concatenate([levels(num_nodes), np.repeat(depth + np.arange(1, STAGES), max_blocks)])
    earlier = jnp.pad(jnp.cumsum(active, dtype=jnp.int32), (1, 0))
    return Tasks(
        start=start,
        stop=stop,
        inputs=jnp.where(is_stage[:, None], predecessor[:, None], children),
        is_merge=~is_stage,
        lineage=lax.scan(lambda row, _: (parent[row], row), ids, length=depth + STAGES)[1],
        layer=jnp.asarray(layer, jnp.int32),
        block=block,
        active_steps=accepted_first(active)[0],
        first_active=earlier[start],
        last_active=earlier[stop],
    )
