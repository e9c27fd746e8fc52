"""Exact draws of z: rejection within blocks, then between neighbours, up a tree.

Each job keeps a pool of the draws that it has accepted. One turn of the loop finds a job that the
root is waiting for, and makes one batch there, from draws of its inputs that are each used once.
The order of work depends only on counts, which are independent of the accepted values, so the draws
are independent and exact.

A draw is 2p conditional means and, for each block under it, the serial number of a proposal. The
proposals' z are not stored. They are made again from those numbers, for the few that survive.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.linalg import apply, largest, sum_rows, take
from sunjax.numerics.uniforms import substream, uniform_at
from sunjax.smoothing.exact.blocks import propose_step
from sunjax.smoothing.exact.jobs import Jobs
from sunjax.smoothing.exact.plan import Plan
from sunjax.truncated.rejection import accepted_first, hopeful_rate
from sunjax.truncated.tilting import bound_slack

_MAX_SERIAL = 4e9  # Serial numbers have 32 bits, and must not repeat.


def seconds_per_step(m: int, p: int) -> float:
    """Roughly what one step of one proposal takes on a CPU, as measured on two cores."""
    return 1e-9 * (m * (7 + 1.5 * p) + 0.05 * p * p)


class Pools(NamedTuple):
    """Stacks of accepted draws. The root's is longer than the others, so all lie end to end."""

    means: Array  # (2p, slots) E[(u_out, u_in) | z].
    serials: Array  # (blocks, slots) By block, and within that by the layer of the job.
    held: Array  # By job, like the next two.
    tried: Array
    accepted: Array
    highest: Array  # The largest ψ − ψ* so far.


class _Proposals(NamedTuple):
    """A batch inside a block. The means (p, batch) are deviations from the saddle point's."""

    state: Array  # E[u_t | z].
    entry: Array  # E[u_in | z].
    log_acceptance: Array


class _Demand(NamedTuple):
    """What the root needs of one job."""

    job: Array
    needed: Array  # The tries that should yield the missing draws.
    size: Array  # Of its next batch.


def _step_uniforms(seed: Array, plan: Plan, t: Array, serials: Array) -> Array:
    m = plan.sd.shape[1]
    return uniform_at(seed, t * m + jnp.arange(m)[:, None], serials, plan.sd.dtype)


def _propose_stage(
    seed: Array, plan: Plan, job: Array, means: Array, serials: Array
) -> tuple[Array, Array]:
    """Take proposals through a stage of a block: their means (2p, batch) and log acceptances."""
    p = len(means) // 2

    def one_step(visit: Array, at: _Proposals) -> _Proposals:
        t = plan.jobs.visits[visit]
        step = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, t, 0, False, allow_negative_indices=False),
            plan.proposal,
        )
        _, innovation, gaps = propose_step(step, at.state, _step_uniforms(seed, plan, t, serials))
        return _Proposals(
            step.advance(at.state, innovation),
            at.entry + apply(step.gain[p:], innovation),
            at.log_acceptance + sum_rows(gaps),
        )

    start = _Proposals(means[:p], means[p:], jnp.zeros_like(means[0]))
    end = lax.fori_loop(plan.jobs.first_visit[job], plan.jobs.last_visit[job], one_step, start)
    return plan.centre[job][:, None] + jnp.concatenate([end.state, end.entry]), end.log_acceptance


def _propose_merges(plan: Plan, node: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Join pairs of draws of a node's children: their means and log acceptances."""
    p = len(left) // 2
    x = apply(plan.merge.whiten[node], left[:p] - right[p:])
    outer = jnp.where(jnp.arange(2 * p)[:, None] < p, right, left)
    return outer + apply(plan.merge.gain[node], x), -sum_rows(x * x) / 2


def _next_job(jobs: Jobs, pools: Pools, count: Array, batch: int) -> tuple[Array, Array]:
    """Walk down from the root to a job whose inputs are ready. Returns it and its batch's size."""
    dtype = pools.means.dtype

    def demand(job: Array, missing: Array) -> _Demand:
        tried, accepted = pools.tried[job].astype(dtype), pools.accepted[job].astype(dtype)
        needed = missing * (tried + 1) / (accepted + 1)
        # Batches start small, so that a hopeless job shows before much is spent on it.
        size = jnp.minimum(jnp.ceil(needed), jnp.minimum(32 + 3 * tried, batch))
        return _Demand(job, needed, size.astype(jnp.int32))

    def waiting(at: _Demand) -> Array:
        left, right = jobs.inputs[at.job, 0], jobs.inputs[at.job, 1]
        return (left > 0) & (jnp.minimum(pools.held[left], pools.held[right]) < at.size)

    def descend(at: _Demand) -> _Demand:
        left, right = jobs.inputs[at.job, 0], jobs.inputs[at.job, 1]
        short = jnp.where(pools.held[left] < at.size, left, right)
        return demand(short, jnp.maximum(at.needed - pools.held[short], 1))

    root = demand(jnp.ones((), jnp.int32), count - pools.held[1])
    job, _, size = lax.while_loop(waiting, descend, root)
    # A stage costs the same at any size, so it takes all that it can get.
    source = jobs.inputs[job, 0]
    available = jnp.where(source > 0, jnp.minimum(pools.held[source], batch), batch)
    return job, jnp.where(jobs.is_merge[job], size, available)


def _proposals(jobs: Jobs, per_job: Array) -> Array:
    """The work of the stages, counted in proposals of the whole series."""
    steps = jnp.where(jobs.is_merge, 0, jobs.last_visit - jobs.first_visit)
    return jnp.where(steps > 0, steps * per_job, 0).sum() / steps.sum()


def _base(rank: Any, capacity: int, batch: int) -> Any:
    """Where a pool begins. A job works only while it holds less than a batch, so two must fit."""
    return (rank > 0) * (capacity + (2 * rank - 1) * batch)


def empty_pools(plan: Plan, capacity: int, batch: int) -> Pools:
    """Pools whose root has room for `capacity` draws, in their first columns."""
    (num_jobs, width), dtype = plan.centre.shape, plan.sd.dtype
    slots = _base(len(plan.jobs.lineage) + 1, capacity, batch)
    return Pools(
        means=jnp.zeros((width, _base(num_jobs, capacity, batch)), dtype),
        serials=jnp.zeros((len(plan.merge.gain), slots), np.uint32),
        held=jnp.zeros(num_jobs, np.int32),
        tried=jnp.zeros(num_jobs, np.uint32),
        accepted=jnp.zeros(num_jobs, np.uint32),
        highest=jnp.zeros((), dtype),
    )


def proposals_made(plan: Plan, pools: Pools) -> Array:
    """The work so far, counted in proposals of the whole series."""
    return _proposals(plan.jobs, pools.tried.astype(plan.sd.dtype))


def collect(
    seed: Array, plan: Plan, pools: Pools, count: Array, budget: Array, capacity: int, batch: int
) -> tuple[Pools, Array]:
    """Work towards `count` draws for about a second, unless the budget rules them out.

    Also returns whether there is more to do.
    """
    jobs, dtype = plan.jobs, plan.sd.dtype
    lane = jnp.arange(batch, dtype=jnp.uint32)
    base = functools.partial(_base, capacity=capacity, batch=batch)
    step_seconds = seconds_per_step(*plan.proposal.from_state.shape[1:])
    pause = proposals_made(plan, pools) + 1 / step_seconds / jobs.last_visit[1]

    def unfinished(pools: Pools) -> Array:
        tried = pools.tried.astype(dtype)
        rates = hopeful_rate(pools.accepted.astype(dtype), tried)
        needed = tried + (count - pools.held[1]) / rates[jobs.lineage].prod(0)
        affordable = (_proposals(jobs, needed) <= budget) & (tried.max() < _MAX_SERIAL)
        sound = plan.converged & (pools.highest <= bound_slack(dtype))
        return (pools.held[1] < count) & affordable & sound

    def one_batch(pools: Pools) -> Pools:
        job, size = _next_job(jobs, pools, count, batch)
        inputs, counters = jobs.inputs[job], pools.tried[job] + lane
        fresh, tops = inputs[0] == 0, pools.held[inputs] - size
        left, right = (
            lax.dynamic_slice_in_dim(pools.means, base(inputs[i] - 1) + tops[i], batch, 1)
            for i in (0, 1)
        )

        def incoming(table: Array, block: Array) -> Array:
            side = (block >= jobs.block[jobs.start[inputs[1]]]).astype(jnp.int32)
            slot = base(jobs.layer[inputs[0]]) + tops[side]
            return jnp.where(
                fresh, counters, lax.dynamic_slice(table, (block, slot), (1, batch))[0]
            )

        first, last = jobs.block[jobs.start[job]], jobs.block[jobs.stop[job] - 1]
        serials = incoming(pools.serials, first)
        means, log_acceptance = lax.cond(
            jobs.is_merge[job],
            lambda: _propose_merges(plan, job, left, right),
            lambda: _propose_stage(seed, plan, job, jnp.where(fresh, 0, left), serials),
        )
        u = uniform_at(substream(seed, 0), job, counters, dtype)
        in_use = jnp.arange(batch) < size
        kept, number = accepted_first(in_use & (u < jnp.exp(log_acceptance)))

        def pass_on(block: Array, table: Array) -> Array:
            slot = base(jobs.layer[job]) + pools.held[job]
            return lax.dynamic_update_slice(
                table, take(incoming(table, block), kept)[None], (block, slot)
            )

        slot = base(job - 1) + pools.held[job]
        return Pools(
            means=lax.dynamic_update_slice_in_dim(pools.means, take(means, kept), slot, 1),
            serials=lax.fori_loop(first, last + 1, pass_on, pools.serials),
            held=pools.held.at[inputs].set(jnp.maximum(tops, 0)).at[job].add(number),
            tried=pools.tried.at[job].add(size.astype(jnp.uint32)),
            accepted=pools.accepted.at[job].add(number.astype(jnp.uint32)),
            highest=jnp.maximum(pools.highest, largest(jnp.where(in_use, log_acceptance, 0))),
        )

    def busy(pools: Pools) -> Array:
        return unfinished(pools) & (proposals_made(plan, pools) <= pause)

    pools = lax.while_loop(busy, one_batch, pools)
    return pools, (pools.held[1] < count) & (proposals_made(plan, pools) > pause)


def replay(seed: Array, plan: Plan, serials: Array) -> Array:
    """The z (n, m, R) of the draws with these serial numbers (blocks, R)."""

    def one_step(state: Array, inputs: tuple) -> tuple[Array, Array]:
        t, opens, block, step = inputs
        u = _step_uniforms(seed, plan, t, lax.dynamic_index_in_dim(serials, block, 0, False))
        state = jnp.where(opens, 0, state)
        excess, innovation, _ = propose_step(step, state, u)
        return step.advance(state, innovation), excess

    opens = jnp.diff(plan.jobs.block, prepend=-1) > 0
    inputs = jnp.arange(len(opens)), opens, plan.jobs.block, plan.proposal
    start = jnp.zeros((plan.centre.shape[1] // 2, serials.shape[1]), plan.sd.dtype)
    return plan.sd[..., None] * lax.scan(one_step, start, inputs)[1]
