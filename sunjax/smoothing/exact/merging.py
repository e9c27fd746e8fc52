"""Exact draws of z: rejection within blocks, and then between neighbours, up the tree.

One turn of the loop finds a task that the root is waiting for, and tries one batch there:

- A stage takes proposals through its steps, and keeps each with probability exp(ψ − ψ*), where
  only the terms of those steps count.
- A merge pairs draws of its two children, and keeps each pair with probability exp(−d'M⁻¹d/2).

No input is used twice. The order of work depends only on counts, which are independent of the
accepted values. So the draws that reach the root are independent and exact. `replay` then makes
their z again, from the ids that pools.py keeps in place of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.linalg import apply, sum_rows, take
from sunjax.numerics.uniforms import substream, uniform_at
from sunjax.smoothing.exact.block_proposal import ProposalStep, propose_step
from sunjax.smoothing.exact.plan import Plan
from sunjax.smoothing.exact.pools import (
    Pools,
    PoolSizes,
    as_whole_proposals,
    next_task,
    proposals_made,
)
from sunjax.smoothing.exact.tasks import NO_TASK, ROOT
from sunjax.truncated.rejection import accepted_first, hopeful_rate
from sunjax.truncated.tilting import bound_slack

_MAX_ID = 4e9  # Just below 2³². Ids have 32 bits, and must not repeat.


def seconds_per_step(m: int, p: int) -> float:
    """Roughly what one step of one proposal takes on a CPU, as measured on two cores."""
    nanoseconds = m * (7 + 1.5 * p) + 0.05 * p * p
    return 1e-9 * nanoseconds


def collect(
    seed: Array, plan: Plan, pools: Pools, count: Array, budget: Array, sizes: PoolSizes
) -> tuple[Pools, Array]:
    """Work towards `count` draws at the root, unless the budget of proposals rules them out.

    It pauses after about a second, so that the caller can show progress and hear Ctrl-C. Returns
    the pools, and whether it paused with more to do.
    """
    _, m, p = plan.proposal.from_state.shape
    steps_per_second = 1 / seconds_per_step(m, p)
    pause_at = proposals_made(plan, pools) + steps_per_second / plan.tasks.num_active_steps

    def is_busy(pools: Pools) -> Array:
        unfinished = _is_worth_continuing(plan, pools, count, budget)
        return unfinished & (proposals_made(plan, pools) <= pause_at)

    def one_turn(pools: Pools) -> Pools:
        task, size = next_task(plan.tasks, pools, count, sizes.batch)
        return _try_batch(seed, plan, pools, task, size, sizes)

    pools = lax.while_loop(is_busy, one_turn, pools)
    paused = (pools.held[ROOT] < count) & (proposals_made(plan, pools) > pause_at)
    return pools, paused


def _is_worth_continuing(plan: Plan, pools: Pools, count: Array, budget: Array) -> Array:
    """Whether draws are missing, would be exact, and may yet come within the budget."""
    dtype = plan.sd.dtype
    tried = pools.tried.astype(dtype)
    rates = hopeful_rate(pools.accepted.astype(dtype), tried)
    chance_of_reaching_root = rates[plan.tasks.lineage].prod(0)
    missing = count - pools.held[ROOT]
    tries_in_all = tried + missing / chance_of_reaching_root
    affordable = (as_whole_proposals(plan.tasks, tries_in_all) <= budget) & (tried.max() < _MAX_ID)
    exact = plan.converged & (pools.highest_log_acceptance <= bound_slack(dtype))
    return (pools.held[ROOT] < count) & affordable & exact


def _try_batch(
    seed: Array, plan: Plan, pools: Pools, task: Array, size: Array, sizes: PoolSizes
) -> Pools:
    """Take `size` draws off each of a task's inputs, and put those that it accepts in its pool.

    Shapes are fixed, so a whole batch is computed, of which only the first `size` count.
    """
    tasks = plan.tasks
    batch = sizes.batch
    inputs = tasks.inputs[task]
    # The task numbers its tries. In a block's first stage, those numbers are the proposals' ids.
    try_numbers = pools.tried[task] + jnp.arange(batch, dtype=jnp.uint32)
    opens_block = inputs[0] == NO_TASK
    remaining = pools.held[inputs] - size  # In each input's pool. The batch lies above these.

    def incoming_means(side: int) -> Array:
        slot = sizes.of_task(inputs[side]) + remaining[side]
        return lax.dynamic_slice_in_dim(pools.means, slot, batch, 1)

    def incoming_ids(ids: Array, block: Array) -> Array:
        """The ids (batch,) of the proposals that the incoming draws use in one block."""
        first_block_on_right = tasks.block[tasks.start[inputs[1]]]
        side = (block >= first_block_on_right).astype(jnp.int32)  # 0 is left, and 1 is right.
        slot = sizes.first_slot(tasks.layer[inputs[0]]) + remaining[side]
        stored = lax.dynamic_slice(ids, (block, slot), (1, batch))[0]
        return jnp.where(opens_block, try_numbers, stored)

    left = incoming_means(0)
    right = incoming_means(1)
    first_block = tasks.block[tasks.start[task]]
    last_block = tasks.block[tasks.stop[task] - 1]
    stage_ids = incoming_ids(pools.ids, first_block)
    means, log_acceptance = lax.cond(
        tasks.is_merge[task],
        lambda: _propose_merges(plan, task, left, right),
        lambda: _propose_stage(seed, plan, task, jnp.where(opens_block, 0, left), stage_ids),
    )
    uniforms = uniform_at(substream(seed, 0), task, try_numbers, plan.sd.dtype)
    counts = jnp.arange(batch) < size
    kept, num_kept = accepted_first(counts & (uniforms < jnp.exp(log_acceptance)))

    def pass_ids_on(block: Array, ids: Array) -> Array:
        slot = sizes.first_slot(tasks.layer[task]) + pools.held[task]
        kept_ids = take(incoming_ids(ids, block), kept)
        return lax.dynamic_update_slice(ids, kept_ids[None], (block, slot))

    top = sizes.of_task(task) + pools.held[task]
    held = pools.held.at[inputs].set(jnp.maximum(remaining, 0))  # `NO_TASK` stays empty.
    highest = jnp.where(counts, log_acceptance, 0).max()
    return Pools(
        means=lax.dynamic_update_slice_in_dim(pools.means, take(means, kept), top, 1),
        ids=lax.fori_loop(first_block, last_block + 1, pass_ids_on, pools.ids),
        held=held.at[task].add(num_kept),
        tried=pools.tried.at[task].add(size.astype(jnp.uint32)),
        accepted=pools.accepted.at[task].add(num_kept.astype(jnp.uint32)),
        highest_log_acceptance=jnp.maximum(pools.highest_log_acceptance, highest),
    )


class _Proposals(NamedTuple):
    """A batch of proposals inside a block. The means are deviations from the saddle point's."""

    state: Array  # (p, batch) E[u_t | z].
    entry: Array  # (p, batch) E[u_in | z].
    log_acceptance: Array  # (batch,) The terms of ψ − ψ* since the stage began.


def _propose_stage(
    seed: Array, plan: Plan, task: Array, deviations: Array, ids: Array
) -> tuple[Array, Array]:
    """Take the proposals with these ids (batch,) through a stage of a block.

    `deviations` (2p, batch) are those of E[(u_t, u_in) | z] before the stage. Returns the same
    after it, and the log acceptance probabilities. A block's last stage returns whole means.
    """
    tasks = plan.tasks
    p = len(deviations) // 2

    def one_step(i: Array, so_far: _Proposals) -> _Proposals:
        t = tasks.active_steps[i]

        def at_t(by_step: Array) -> Array:
            return lax.dynamic_index_in_dim(
                by_step, t, keepdims=False, allow_negative_indices=False
            )

        step = jax.tree.map(at_t, plan.proposal)
        proposed = propose_step(step, so_far.state, _step_uniforms(seed, plan, t, ids))
        return _Proposals(
            state=step.advance(so_far.state, proposed.innovation),
            entry=so_far.entry + apply(step.gain[p:], proposed.innovation),
            log_acceptance=so_far.log_acceptance + sum_rows(proposed.gaps),
        )

    start = _Proposals(
        state=deviations[:p], entry=deviations[p:], log_acceptance=jnp.zeros_like(deviations[0])
    )
    end = lax.fori_loop(tasks.active_start[task], tasks.active_stop[task], one_step, start)
    means = plan.saddle_means[task][:, None] + jnp.concatenate([end.state, end.entry])
    return means, end.log_acceptance


def _propose_merges(plan: Plan, node: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Join draws of a node's children, each given as E[(u_out, u_in) | z] (2p, batch).

    Returns the same means for the joined block, and the log acceptance probabilities −d'M⁻¹d/2.
    """
    p = len(left) // 2
    d = left[:p] - right[p:]
    x = apply(plan.merge.whiten[node], d)
    is_u_out = jnp.arange(2 * p)[:, None] < p
    outer_ends = jnp.where(is_u_out, right, left)
    return outer_ends + apply(plan.merge.gain[node], x), -sum_rows(x * x) / 2


def _step_uniforms(seed: Array, plan: Plan, t: Array, ids: Array) -> Array:
    """The uniforms (m, R) that the proposals with these ids (R,) use at step t."""
    m = plan.sd.shape[1]
    coordinates = t * m + jnp.arange(m)[:, None]
    return uniform_at(seed, coordinates, ids, plan.sd.dtype)


def replay(seed: Array, plan: Plan, ids: Array) -> Array:
    """The z (n, m, R) of the draws whose proposals have these ids (blocks, R)."""

    def one_step(
        state: Array, inputs: tuple[Array, Array, Array, ProposalStep]
    ) -> tuple[Array, Array]:
        t, opens_block, block, step = inputs
        block_ids = lax.dynamic_index_in_dim(ids, block, keepdims=False)
        uniforms = _step_uniforms(seed, plan, t, block_ids)
        state = jnp.where(opens_block, 0, state)
        proposed = propose_step(step, state, uniforms)
        return step.advance(state, proposed.innovation), proposed.z

    n, _, p = plan.proposal.from_state.shape
    opens_block = jnp.diff(plan.tasks.block, prepend=-1) > 0
    inputs = jnp.arange(n), opens_block, plan.tasks.block, plan.proposal
    start = jnp.zeros((p, ids.shape[1]), plan.sd.dtype)
    _, standard_z = lax.scan(one_step, start, inputs)
    return plan.sd[..., None] * standard_z
