"""The sampler's jobs, and which job feeds which.

The first jobs are the nodes of the tree of cuts: merges above, blocks below. Every term of a
block's log acceptance is at most zero, so a block can reject in stages and drop a doomed proposal
early. A block's node is its last stage, and the earlier stages are further jobs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.exact.cuts import STAGES, Cuts, levels


class Jobs(NamedTuple):
    """By job. Job 1 is the root, and job 0 stands for none."""

    start: Array  # The job covers the steps [start, stop).
    stop: Array
    inputs: Array  # (jobs, 2) A merge's children, or a stage's predecessor twice.
    is_merge: Array
    lineage: Array  # (rows, jobs) The jobs that a job's draws pass through, itself included.
    layer: Array  # Jobs of one layer never share a block.


def list_jobs(tree: Cuts, is_block: Array, blocks: Cuts, stages_left: Array, length: Array) -> Jobs:
    """The jobs for a pruned tree.

    `tree` is by node. `blocks` is by step, as is `stages_left`, the number of stages of the step's
    block that come after its own. That falls to zero along a block, and may skip values.
    """
    num_nodes, t = len(is_block), jnp.arange(len(stages_left), dtype=jnp.int32)
    depth, half = num_nodes.bit_length() - 2, num_nodes // 2
    total = num_nodes + (STAGES - 1) * half
    number = jnp.cumsum(t == blocks.start, dtype=jnp.int32) - 1
    job = jnp.where(stages_left == 0, blocks.node, half * (stages_left + 1) + number)

    def by_job(nodes: Array, steps: Array) -> Array:
        """The least value over each stage's steps, and the nodes' own for the other jobs."""
        own = jnp.pad(
            jnp.where(is_block, total + len(t), nodes),
            (0, total - num_nodes),
            constant_values=total + len(t),
        )
        return own.astype(jnp.int32).at[job].min(steps)

    start = by_job(tree.start, t)
    stop = jnp.pad(jnp.where(is_block, 0, tree.stop), (0, total - num_nodes)).at[job].max(t + 1)
    is_stage = jnp.zeros(total, bool).at[job].set(True)
    before = jnp.where(t == blocks.start, 0, jnp.roll(job, 1))[start]
    ids = jnp.arange(total, dtype=jnp.int32)
    inputs = jnp.where(
        is_stage[:, None], before[:, None], 2 * ids[:, None] + jnp.arange(2, dtype=jnp.int32)
    )

    parent = (
        jnp.where(ids < num_nodes, ids // 2, 0)
        .at[jnp.where(is_stage, before, 0)]
        .set(ids)
        .at[0]
        .set(0)
    )
    lineage = lax.scan(lambda row, _: (parent[row], row), ids, length=depth + STAGES)[1]
    layer = np.concatenate([levels(num_nodes), np.repeat(depth + np.arange(1, STAGES), half)])
    return Jobs(
        jnp.minimum(start, length),
        jnp.minimum(stop, length),
        inputs,
        ~is_stage,
        lineage,
        jnp.asarray(layer, jnp.int32),
    )
