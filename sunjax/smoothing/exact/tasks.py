"""The table of tasks, each a merge or a stage of a block, and which task feeds which.

Every term of a block's log acceptance is at most zero. So a block can reject after each of its
stages, and drop a doomed proposal early. Stages save a seventh of the time with two drifting
coefficients, and half with five.

The table has a fixed size, with room for the full tree, and many of its entries are never used:

- The first are the nodes of the tree, with their numbers in the heap. So task 1 is the root, and 0
  stands for no task. A node above the blocks is a merge, and a block's node is its last stage.
- Then comes each block's last stage but one, in the order of the blocks; then each block's last
  but two; and so on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.smoothing.exact.boundaries import MAX_STAGES, Spans, levels
from sunjax.truncated.rejection import accepted_first

NO_TASK = 0
ROOT = 1


class Tasks(NamedTuple):
    """The tasks. A step is *active* if a proposal has to visit it."""

    start: Array  # (tasks,) The task covers the steps [start, stop).
    stop: Array  # (tasks,)
    inputs: Array  # (tasks, 2) A merge's children, or twice the stage before, if there is one.
    is_merge: Array  # (tasks,)
    lineage: Array  # (layers, tasks) The task and those above it, and past the root `NO_TASK`.
    layer: Array  # (tasks,) Two tasks of one layer never cover the same block.
    block: Array  # (n,) The number of each step's block, from the left.
    active_steps: Array  # (n,) In order, and padded with zeros.
    active_start: Array  # (tasks,) The task covers active_steps[active_start:active_stop].
    active_stop: Array  # (tasks,)

    @property
    def num_active_steps(self) -> Array:
        """How many steps one proposal of the whole series visits."""
        return self.active_stop[ROOT]


def list_tasks(
    tree: Spans, blocks: Spans, stages_left: Array, active: Array, length: Array
) -> Tasks:
    """The tasks of a tree that was pruned to these blocks.

    Args:
        tree: (num_nodes,) every node of the full tree.
        blocks: (n,) the block that holds each step.
        stages_left: (n,) as in `Staging`. It falls to zero along a block, and may skip values.
        active: (n,) whether the step is active.
        length: the number of steps before the padding.
    """
    n = len(active)
    num_nodes = len(tree.node)
    depth = num_nodes.bit_length() - 2
    max_blocks = num_nodes // 2
    num_early_stages = (MAX_STAGES - 1) * max_blocks
    t = jnp.arange(n, dtype=jnp.int32)
    task = jnp.arange(num_nodes + num_early_stages, dtype=jnp.int32)

    # By step: its block, and the task of its stage.
    opens_block = t == blocks.start
    block = jnp.cumsum(opens_block, dtype=jnp.int32) - 1
    early_stage = max_blocks * (stages_left + 1) + block
    stage = jnp.where(stages_left == 0, blocks.node, early_stage)

    # By task: its range of steps. It is a stage if any step belongs to it.
    stage_start = jnp.full_like(task, n).at[stage].min(t)
    stage_stop = jnp.zeros_like(task).at[stage].max(t + 1)
    is_stage = stage_stop > 0
    start = jnp.where(is_stage, stage_start, jnp.pad(tree.start, (0, num_early_stages)))
    stop = jnp.where(is_stage, stage_stop, jnp.pad(tree.stop, (0, num_early_stages)))
    start = jnp.minimum(start, length)
    stop = jnp.minimum(stop, length)

    # By task: those that feed it, and the one that it feeds.
    stage_of_step_before = jnp.where(opens_block, NO_TASK, jnp.roll(stage, 1))
    stage_before = jnp.where(is_stage, stage_of_step_before[stage_start], NO_TASK)
    children = jnp.stack([2 * task, 2 * task + 1], 1)
    parent_node = jnp.where(task < num_nodes, task // 2, NO_TASK)
    consumer = parent_node.at[stage_before].set(task).at[NO_TASK].set(NO_TASK)
    _, lineage = lax.scan(lambda row, _: (consumer[row], row), task, length=depth + MAX_STAGES)

    # The layers are the levels of the tree, and then one for each kind of early stage.
    early_layers = np.repeat(depth + np.arange(1, MAX_STAGES), max_blocks)
    layer = np.concatenate([levels(num_nodes), early_layers])
    active_before = jnp.pad(jnp.cumsum(active, dtype=jnp.int32), (1, 0))
    active_steps, _ = accepted_first(active)
    return Tasks(
        start=start,
        stop=stop,
        inputs=jnp.where(is_stage[:, None], stage_before[:, None], children),
        is_merge=~is_stage,
        lineage=lineage,
        layer=jnp.asarray(layer, jnp.int32),
        block=block,
        active_steps=active_steps,
        active_start=active_before[start],
        active_stop=active_before[stop],
    )
