"""Exact draws of z: rejection within blocks, then between neighbours, up a tree.

Each task keeps a pool of the draws that it has accepted. One turn of the loop finds a task that the
root is waiting for, and makes one batch there, from draws of its inputs that are each used once.
The order of work depends only on counts, which are independent of the accepted values, so the draws
are independent and exact.

A draw is 2p conditional means and, for each block under it, the id number of a proposal. The
proposals' z are not stored. They are made again from those numbers, for the few that survive.

Given their z, the last state of a block and the first of the next are independent Gaussians. The
density of their being equal is proportional to exp(−d'M⁻¹d/2), where d is the difference of their
means and M the sum of their covariances. M is the same for all draws, so that is an acceptance
probability, and a kept pair is an exact draw of the joined block.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.linalg import apply, sum_rows, take
from sunjax.numerics.uniforms import substream, uniform_at
from sunjax.smoothing.exact.blocks import propose_step
from sunjax.smoothing.exact.boundaries import STAGES
from sunjax.smoothing.exact.plan import Plan
from sunjax.smoothing.exact.tasks import Tasks
from sunjax.truncated.rejection import accepted_first, hopeful_rate
from sunjax.truncated.tilting import bound_slack

_MAX_ID = 4e9  # Ids have 32 bits, and must not repeat.


def seconds_per_step(m: int, p: int) -> float:
    """Roughly what one step of one proposal takes on a CPU, as measured on two cores."""
    return 1e-9 * (m * (7 + 1.5 * p) + 0.05 * p * p)


class Pools(NamedTuple):
    """Stacks of accepted draws. The root's is longer than the others, so all lie end to end."""

    means: Array  # (2p, slots) E[(u_out, u_in) | z].
    ids: Array  # (blocks, slots) By block, and within that by the layer of the task.
    held: Array  # By task, like the next two.
    tried: Array
    accepted: Array
    highest: Array  # The largest ψ − ψ* so far.


class _Proposals(NamedTuple):
    """A batch inside a block. The means (p, batch) are deviations from the saddle point's."""

    state: Array  # E[u_t | z].
    entry: Array  # E[u_in | z].
    log_acceptance: Array


class _Demand(NamedTuple):
    """What the root needs of one task."""

    task: Array
    needed: Array  # The tries that should yield the missing draws.
    size: Array  # Of its next batch.


def _step_uniforms(seed: Array, plan: Plan, t: Array, ids: Array) -> Array:
    m = plan.sd.shape[1]
    return uniform_at(seed, t * m + jnp.arange(m)[:, None], ids, plan.sd.dtype)


def _propose_stage(
    seed: Array, plan: Plan, task: Array, means: Array, ids: Array
) -> tuple[Array, Array]:
    """Take proposals through a stage of a block: their means (2p, batch) and log acceptances."""
    p = len(means) // 2

    def one_step(i: Array, at: _Proposals) -> _Proposals:
        t = plan.tasks.active_steps[i]
        step = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, t, 0, False, allow_negative_indices=False),
            plan.proposal,
        )
        _, innovation, gaps = propose_step(step, at.state, _step_uniforms(seed, plan, t, ids))
        return _Proposals(
            step.advance(at.state, innovation),
            at.entry + apply(step.gain[p:], innovation),
            at.log_acceptance + sum_rows(gaps),
        )

    start = _Proposals(means[:p], means[p:], jnp.zeros_like(means[0]))
    end = lax.fori_loop(
        plan.tasks.first_active[task], plan.tasks.last_active[task], one_step, start
    )
    return plan.centre[task][:, None] + jnp.concatenate([end.state, end.entry]), end.log_acceptance


def _propose_merges(plan: Plan, node: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Join pairs of draws of a node's children: their means and log acceptances."""
    p = len(left) // 2
    x = apply(plan.merge.whiten[node], left[:p] - right[p:])
    outer = jnp.where(jnp.arange(2 * p)[:, None] < p, right, left)
    return outer + apply(plan.merge.gain[node], x), -sum_rows(x * x) / 2


def _next_task(tasks: Tasks, pools: Pools, count: Array, batch: int) -> tuple[Array, Array]:
    """Walk down from the root to a task whose inputs are ready. Returns it and its batch's size."""
    dtype = pools.means.dtype

    def demand(task: Array, missing: Array) -> _Demand:
        tried, accepted = pools.tried[task].astype(dtype), pools.accepted[task].astype(dtype)
        needed = missing * (tried + 1) / (accepted + 1)
        # Batches start small, so that a hopeless task shows before much is spent on it.
        size = jnp.minimum(jnp.ceil(needed), jnp.minimum(32 + 3 * tried, batch))
        return _Demand(task, needed, size.astype(jnp.int32))

    def waiting(at: _Demand) -> Array:
        left, right = tasks.inputs[at.task, 0], tasks.inputs[at.task, 1]
        return (left > 0) & (jnp.minimum(pools.held[left], pools.held[right]) < at.size)

    def descend(at: _Demand) -> _Demand:
        left, right = tasks.inputs[at.task, 0], tasks.inputs[at.task, 1]
        short = jnp.where(pools.held[left] < at.size, left, right)
        return demand(short, jnp.maximum(at.needed - pools.held[short], 1))

    root = demand(jnp.ones((), jnp.int32), count - pools.held[1])
    task, _, size = lax.while_loop(waiting, descend, root)
    # A stage costs the same at any size, so it takes all that it can get.
    source = tasks.inputs[task, 0]
    available = jnp.where(source > 0, jnp.minimum(pools.held[source], batch), batch)
    return task, jnp.where(tasks.is_merge[task], size, available)


def _proposals(tasks: Tasks, per_task: Array) -> Array:
    """The work of the stages, counted in proposals of the whole series."""
    steps = jnp.where(tasks.is_merge, 0, tasks.last_active - tasks.first_active)
    return jnp.where(steps > 0, steps * per_task, 0).sum() / steps.sum()


def _base(rank: Any, capacity: int, batch: int) -> Any:
    """Where a pool begins. A task works only while it holds less than a batch, so two must fit."""
    return (rank > 0) * (capacity + (2 * rank - 1) * batch)


def pool_bytes(depth: int, p: int, dtype: Any) -> int:
    """About how many the pools take, for each proposal in a batch."""
    return 2 ** (depth + 1) * (2 * p * (STAGES + 2) * dtype.itemsize + 4 * (depth + STAGES))


def empty_pools(plan: Plan, capacity: int, batch: int) -> Pools:
    """Pools whose root has room for `capacity` draws, in their first columns."""
    (num_tasks, width), dtype = plan.centre.shape, plan.sd.dtype
    slots = _base(len(plan.tasks.lineage) + 1, capacity, batch)
    return Pools(
        means=jnp.zeros((width, _base(num_tasks, capacity, batch)), dtype),
        ids=jnp.zeros((len(plan.merge.gain), slots), np.uint32),
        held=jnp.zeros(num_tasks, np.int32),
        tried=jnp.zeros(num_tasks, np.uint32),
        accepted=jnp.zeros(num_tasks, np.uint32),
        highest=jnp.zeros((), dtype),
    )


def proposals_made(plan: Plan, pools: Pools) -> Array:
    """The work so far, counted in proposals of the whole series."""
    return _proposals(plan.tasks, pools.tried.astype(plan.sd.dtype))


def collect(
    seed: Array, plan: Plan, pools: Pools, count: Array, budget: Array, capacity: int, batch: int
) -> tuple[Pools, Array]:
    """Work towards `count` draws for about a second, unless the budget rules them out.

    Also returns whether there is more to do.
    """
    tasks, dtype = plan.tasks, plan.sd.dtype
    positions = jnp.arange(batch, dtype=jnp.uint32)
    base = functools.partial(_base, capacity=capacity, batch=batch)
    step_seconds = seconds_per_step(*plan.proposal.from_state.shape[1:])
    pause = proposals_made(plan, pools) + 1 / step_seconds / tasks.last_active[1]

    def unfinished(pools: Pools) -> Array:
        tried = pools.tried.astype(dtype)
        rates = hopeful_rate(pools.accepted.astype(dtype), tried)
        needed = tried + (count - pools.held[1]) / rates[tasks.lineage].prod(0)
        affordable = (_proposals(tasks, needed) <= budget) & (tried.max() < _MAX_ID)
        sound = plan.converged & (pools.highest <= bound_slack(dtype))
        return (pools.held[1] < count) & affordable & sound

    def one_batch(pools: Pools) -> Pools:
        task, size = _next_task(tasks, pools, count, batch)
        inputs, counters = tasks.inputs[task], pools.tried[task] + positions
        fresh, tops = inputs[0] == 0, pools.held[inputs] - size
        left, right = (
            lax.dynamic_slice_in_dim(pools.means, base(inputs[i] - 1) + tops[i], batch, 1)
            for i in (0, 1)
        )

        def incoming(table: Array, block: Array) -> Array:
            side = (block >= tasks.block[tasks.start[inputs[1]]]).astype(jnp.int32)
            slot = base(tasks.layer[inputs[0]]) + tops[side]
            return jnp.where(
                fresh, counters, lax.dynamic_slice(table, (block, slot), (1, batch))[0]
            )

        first, last = tasks.block[tasks.start[task]], tasks.block[tasks.stop[task] - 1]
        ids = incoming(pools.ids, first)
        means, log_acceptance = lax.cond(
            tasks.is_merge[task],
            lambda: _propose_merges(plan, task, left, right),
            lambda: _propose_stage(seed, plan, task, jnp.where(fresh, 0, left), ids),
        )
        u = uniform_at(substream(seed, 0), task, counters, dtype)
        in_use = jnp.arange(batch) < size
        kept, number = accepted_first(in_use & (u < jnp.exp(log_acceptance)))

        def pass_on(block: Array, table: Array) -> Array:
            slot = base(tasks.layer[task]) + pools.held[task]
            return lax.dynamic_update_slice(
                table, take(incoming(table, block), kept)[None], (block, slot)
            )

        slot = base(task - 1) + pools.held[task]
        return Pools(
            means=lax.dynamic_update_slice_in_dim(pools.means, take(means, kept), slot, 1),
            ids=lax.fori_loop(first, last + 1, pass_on, pools.ids),
            held=pools.held.at[inputs].set(jnp.maximum(tops, 0)).at[task].add(number),
            tried=pools.tried.at[task].add(size.astype(jnp.uint32)),
            accepted=pools.accepted.at[task].add(number.astype(jnp.uint32)),
            highest=jnp.maximum(pools.highest, jnp.where(in_use, log_acceptance, 0).max()),
        )

    def busy(pools: Pools) -> Array:
        return unfinished(pools) & (proposals_made(plan, pools) <= pause)

    pools = lax.while_loop(busy, one_batch, pools)
    return pools, (pools.held[1] < count) & (proposals_made(plan, pools) > pause)


def replay(seed: Array, plan: Plan, ids: Array) -> Array:
    """The z (n, m, R) of the draws with these id numbers (blocks, R)."""

    def one_step(state: Array, inputs: tuple) -> tuple[Array, Array]:
        t, opens, block, step = inputs
        u = _step_uniforms(seed, plan, t, lax.dynamic_index_in_dim(ids, block, 0, False))
        state = jnp.where(opens, 0, state)
        excess, innovation, _ = propose_step(step, state, u)
        return step.advance(state, innovation), excess

    opens = jnp.diff(plan.tasks.block, prepend=-1) > 0
    inputs = jnp.arange(len(opens)), opens, plan.tasks.block, plan.proposal
    start = jnp.zeros((plan.centre.shape[1] // 2, ids.shape[1]), plan.sd.dtype)
    return plan.sd[..., None] * lax.scan(one_step, start, inputs)[1]
