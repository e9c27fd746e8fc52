"""Where accepted draws wait, which task works next, and how much work has been done.

Each task's pool is a stack. A task puts the draws that it accepts on its own, and takes its inputs
off those of the tasks below, so that each is used once.

A draw in a pool is small. It is the 2p numbers E[(u_out, u_in) | z], which are all that a merge
needs, and for each block under the task the *id* of the proposal that it used there. The z are not
stored. A proposal's uniforms are a function of its id, so its z can be made again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.smoothing.exact.boundaries import MAX_STAGES
from sunjax.smoothing.exact.plan import Plan
from sunjax.smoothing.exact.tasks import NO_TASK, ROOT, Tasks

# A merge's first batch has at most this many pairs, and each later one this many more than a
# multiple of all before it. So a hopeless merge shows before many draws are made for it.
_FIRST_BATCH = 32
_BATCH_GROWTH = 3


class Pools(NamedTuple):
    """The pools of all tasks. The root's is longer than the others, so they lie end to end."""

    means: Array  # (2p, slots) E[(u_out, u_in) | z], with a pool for each task.
    ids: Array  # (blocks, slots) In each block's row, a pool for each layer of tasks.
    held: Array  # (tasks,) The number of draws in each pool.
    tried: Array  # (tasks,) The number of proposals or pairs that the task has tried.
    accepted: Array  # (tasks,)
    highest_log_acceptance: Array  # The largest ψ − ψ* so far. In theory none is positive.


class PoolSizes(NamedTuple):
    """The slots of a row of pools, of which the first is the root's.

    A whole batch is written at once, so the root has capacity + batch slots. Any other task works
    only while it holds less than a batch, so it has room for two.
    """

    capacity: int  # The most draws that are asked of the root.
    batch: int

    def total(self, num_pools: int) -> int:
        """The number of slots of this many pools."""
        return self.capacity + (2 * num_pools - 1) * self.batch

    def first_slot(self, pool: Array) -> Array:
        """Where the pool with this index begins."""
        return jnp.where(pool > 0, self.capacity + (2 * pool - 1) * self.batch, 0)

    def of_task(self, task: Array) -> Array:
        """Where a task's pool begins in `Pools.means`."""
        return self.first_slot(task - ROOT)


def pool_bytes(depth: int, p: int, dtype: np.dtype) -> int:
    """About how much memory the pools take, for each proposal in a batch."""
    slots_per_row = 2 ** (depth + 1)  # Two batches for each of the most blocks that there can be.
    bytes_of_means = 2 * p * (MAX_STAGES + 2) * dtype.itemsize
    bytes_of_ids = 4 * (depth + MAX_STAGES)
    return slots_per_row * (bytes_of_means + bytes_of_ids)


def empty_pools(plan: Plan, sizes: PoolSizes) -> Pools:
    """The pools before any work."""
    num_tasks, num_means = plan.saddle_means.shape
    num_layers = len(plan.tasks.lineage)
    max_blocks = len(plan.merge.gain)
    dtype = plan.sd.dtype
    return Pools(
        means=jnp.zeros((num_means, sizes.total(num_tasks)), dtype),
        ids=jnp.zeros((max_blocks, sizes.total(num_layers + 1)), np.uint32),
        held=jnp.zeros(num_tasks, np.int32),
        tried=jnp.zeros(num_tasks, np.uint32),
        accepted=jnp.zeros(num_tasks, np.uint32),
        highest_log_acceptance=jnp.zeros((), dtype),
    )


class _Demand(NamedTuple):
    """What the root needs of one task."""

    task: Array
    tries: Array  # As many as should yield the missing draws, at the task's rate so far.
    size: Array  # Of its next batch.


def next_task(tasks: Tasks, pools: Pools, count: Array, batch: int) -> tuple[Array, Array]:
    """The task to work on so that the root gets `count` draws, and the size of its next batch.

    It is found by walking down from the root, until a task's inputs hold enough for its batch.
    """
    dtype = pools.means.dtype

    def demand_on(task: Array, missing: Array) -> _Demand:
        tried = pools.tried[task].astype(dtype)
        accepted = pools.accepted[task].astype(dtype)
        tries = missing * (tried + 1) / (accepted + 1)
        largest = jnp.minimum(_FIRST_BATCH + _BATCH_GROWTH * tried, batch)
        size = jnp.minimum(jnp.ceil(tries), largest).astype(jnp.int32)
        return _Demand(task=task, tries=tries, size=size)

    def lacks_inputs(demand: _Demand) -> Array:
        left = tasks.inputs[demand.task, 0]
        right = tasks.inputs[demand.task, 1]
        return (left > NO_TASK) & (jnp.minimum(pools.held[left], pools.held[right]) < demand.size)

    def descend(demand: _Demand) -> _Demand:
        left = tasks.inputs[demand.task, 0]
        right = tasks.inputs[demand.task, 1]
        short = jnp.where(pools.held[left] < demand.size, left, right)
        return demand_on(short, jnp.maximum(demand.tries - pools.held[short], 1))

    on_root = demand_on(jnp.full((), ROOT, jnp.int32), count - pools.held[ROOT])
    task, _, size = lax.while_loop(lacks_inputs, descend, on_root)
    # A stage costs the same at any size, so it takes all that it can get.
    stage_before = tasks.inputs[task, 0]
    available = jnp.where(
        stage_before > NO_TASK, jnp.minimum(pools.held[stage_before], batch), batch
    )
    return task, jnp.where(tasks.is_merge[task], size, available)


def as_whole_proposals(tasks: Tasks, tries: Array) -> Array:
    """The work of so many tries (tasks,) at each task, in proposals of the whole series.

    That is the unit of the budget. Only the stages count.
    """
    steps = jnp.where(tasks.is_merge, 0, tasks.active_stop - tasks.active_start)
    return jnp.where(steps > 0, steps * tries, 0).sum() / steps.sum()


def proposals_made(plan: Plan, pools: Pools) -> Array:
    """The work so far, in proposals of the whole series."""
    return as_whole_proposals(plan.tasks, pools.tried.astype(plan.sd.dtype))
