"""Exact draws of z: rejection within blocks, then between neighbours, up a tree.

Each node keeps a pool of exact draws of its own steps. One turn of the loop finds a node that the
root is waiting for, and makes one batch there: proposals if it is a block, and otherwise merges of
its children's draws, each of which is used once. The order of work depends only on counts, which
are independent of the accepted values, so the draws are independent and exact.

A draw is 2p conditional means and, for each block under it, the serial number of a proposal. The
proposals' z are not stored. They are made again from those numbers, for the few that survive.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.exact.blocks import propose_step
from sunjax.exact.cuts import ancestry, levels
from sunjax.exact.plan import Plan
from sunjax.gaussian.linalg import apply, sum_rows
from sunjax.gaussian.rejection import accepted_first, hopeful_rate, rejection_failures
from sunjax.gaussian.tilting import bound_slack
from sunjax.gaussian.uniforms import uniform_at
from sunjax.runtime.failures import Failures


class Pools(NamedTuple):
    """Stacks of accepted draws. The root's is longer than the others, so all lie end to end."""

    means: Array  # (2p, slots) E[(u_out, u_in) | z].
    serials: Array  # (blocks, slots) By block, and within that by the level of the node.
    held: Array  # By node, like the next two.
    tried: Array
    accepted: Array
    highest: Array  # The largest ψ − ψ* so far.


def _step_uniforms(seed: Array, plan: Plan, t: Array, serials: Array) -> Array:
    m = plan.sd.shape[1]
    return uniform_at(seed, t * m + jnp.arange(m)[:, None], serials, plan.sd.dtype)


def _propose_block(seed: Array, plan: Plan, node: Array, serials: Array) -> tuple[Array, Array]:
    """The means (2p, batch) and log acceptance probabilities of these proposals of a block."""

    def one_step(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, t, 0, False), plan.proposal)
        state, _, gaps = propose_step(step, carry[0], _step_uniforms(seed, plan, t, serials))
        return state, carry[1] + sum_rows(gaps)

    zeros = jnp.zeros((plan.centre.shape[1], len(serials)), plan.sd.dtype)
    state, log_acceptance = lax.fori_loop(
        plan.start[node], plan.stop[node], one_step, (zeros, zeros[0])
    )
    return plan.centre[node][:, None] + state, log_acceptance


def _propose_merges(plan: Plan, node: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """The same for pairs of draws of a node's children."""
    p = len(left) // 2
    x = apply(plan.merge.whiten[node], left[:p] - right[p:])
    return jnp.concatenate([right[:p], left[p:]]) + apply(plan.merge.gain[node], x), -sum_rows(
        x * x
    ) / 2


def _next_job(plan: Plan, pools: Pools, count: int, batch: int) -> tuple[Array, Array]:
    """Walk down from the root to a node that can work. Returns it and the size of its batch."""
    tried, accepted = pools.tried.astype(plan.sd.dtype), pools.accepted.astype(plan.sd.dtype)

    def demand(node: Array, missing: Array) -> tuple[Array, Array]:
        pairs = missing * (tried[node] + 1) / (accepted[node] + 1)
        # Batches start small, so that a hopeless merge shows before much is spent on it.
        size = jnp.minimum(jnp.ceil(pairs), jnp.minimum(32 + 3 * tried[node], batch))
        return pairs, size.astype(jnp.int32)

    def blocked(job: tuple[Array, Array, Array]) -> Array:
        node, _, size = job
        return ~plan.is_block[node] & (
            jnp.minimum(pools.held[2 * node], pools.held[2 * node + 1]) < size
        )

    def descend(job: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        node, pairs, size = job
        child = 2 * node + (pools.held[2 * node] >= size)
        return child, *demand(child, jnp.maximum(pairs - pools.held[child], 1))

    root = jnp.ones((), jnp.int32)
    node, _, size = lax.while_loop(blocked, descend, (root, *demand(root, count - pools.held[1])))
    return node, jnp.where(plan.is_block[node], batch, size)


def _proposals(plan: Plan, per_block: Array) -> Array:
    """Proposals of single blocks, counted in proposals of the whole series."""
    share = (plan.stop - plan.start).astype(per_block.dtype) / plan.stop[1]
    return jnp.where(plan.is_block, share * per_block, 0).sum()


def collect(
    seed: Array, plan: Plan, count: int, budget: Array, batch: int
) -> tuple[Array, Array, Array, Failures]:
    """Make `count` draws. Returns their means and serial numbers, the acceptance rate and failures."""
    num_nodes, width = plan.centre.shape
    dtype, level, above = plan.sd.dtype, jnp.asarray(levels(num_nodes)), ancestry(num_nodes)
    # A node works only while it holds less than a batch, so it needs room for two.
    room, root_room = 2 * batch, count + batch
    lane = jnp.arange(batch, dtype=jnp.uint32)

    def base(rank: Array) -> Array:
        return jnp.where(rank == 0, 0, root_room + (rank - 1) * room)

    def unfinished(pools: Pools) -> Array:
        tried = pools.tried.astype(dtype)
        rates = hopeful_rate(pools.accepted.astype(dtype), tried)
        still_needed = _proposals(plan, (count - pools.held[1]) / rates[above].prod(0))
        affordable = (_proposals(plan, tried) + still_needed <= budget) & (tried.max() < 4e9)
        plausible = plan.log_cost < jnp.log(1e3 * budget / count * plan.stop[1])
        sound = plan.converged & (pools.highest <= bound_slack(dtype))
        return (pools.held[1] < count) & affordable & plausible & sound

    def one_batch(pools: Pools) -> Pools:
        node, size = _next_job(plan, pools, count, batch)
        is_block, serials = plan.is_block[node], pools.tried[node] + lane
        children = 2 * node + jnp.arange(2, dtype=jnp.int32)
        held = pools.held.at[children].add(jnp.where(is_block, 0, -size), mode="drop")
        tops = held[children]
        left, right = (
            lax.dynamic_slice_in_dim(pools.means, base(child - 1) + top, batch, 1)
            for child, top in zip(children, tops, strict=True)
        )
        means, log_acceptance = lax.cond(
            is_block,
            lambda: _propose_block(seed, plan, node, serials),
            lambda: _propose_merges(plan, node, left, right),
        )
        u = uniform_at(seed, plan.sd.size + node, serials, dtype)
        in_use = jnp.arange(batch) < size
        kept, number = accepted_first(in_use & (u < jnp.exp(log_acceptance)))

        def pass_serials(block: Array, table: Array) -> Array:
            on_right = block >= plan.block[plan.start[children[1]]]
            source = base(level[node] + 1) + jnp.where(on_right, tops[1], tops[0])
            theirs = lax.dynamic_slice(table, (block, source), (1, batch))[0]
            ours = jnp.where(is_block, serials, theirs).at[kept].get(mode="promise_in_bounds")
            return lax.dynamic_update_slice(
                table, ours[None], (block, base(level[node]) + held[node])
            )

        first, last = plan.block[plan.start[node]], plan.block[plan.stop[node] - 1]
        means = means.at[:, kept].get(mode="promise_in_bounds")
        return Pools(
            means=lax.dynamic_update_slice_in_dim(
                pools.means, means, base(node - 1) + held[node], 1
            ),
            serials=lax.fori_loop(first, last + 1, pass_serials, pools.serials),
            held=held.at[node].add(number),
            tried=pools.tried.at[node].add(size.astype(jnp.uint32)),
            accepted=pools.accepted.at[node].add(number.astype(jnp.uint32)),
            highest=jnp.maximum(pools.highest, jnp.where(in_use, log_acceptance, 0).max()),
        )

    empty = Pools(
        means=jnp.zeros((width, root_room + (num_nodes - 2) * room), dtype),
        serials=jnp.zeros((num_nodes // 2, root_room + (len(above) - 1) * room), np.uint32),
        held=jnp.zeros(num_nodes, np.int32),
        tried=jnp.zeros(num_nodes, np.uint32),
        accepted=jnp.zeros(num_nodes, np.uint32),
        highest=jnp.zeros((), dtype),
    )
    pools = lax.while_loop(unfinished, one_batch, empty)
    rate = pools.held[1] / jnp.maximum(_proposals(plan, pools.tried.astype(dtype)), 1)
    alternative = "settle for an approximation from ep_smoother or run_filter"
    failures = rejection_failures(
        plan.converged, pools.highest, pools.held[1] >= count, alternative
    )
    return pools.means[:, :count], pools.serials[:, :count], rate, failures


def replay(seed: Array, plan: Plan, serials: Array) -> Array:
    """The z (n, m, R) of the draws with these serial numbers (blocks, R)."""

    def one_step(state: Array, inputs: tuple) -> tuple[Array, Array]:
        t, opens, block, step = inputs
        u = _step_uniforms(seed, plan, t, lax.dynamic_index_in_dim(serials, block, 0, False))
        return propose_step(step, jnp.where(opens, 0, state), u)[:2]

    opens = jnp.diff(plan.block, prepend=-1) > 0
    inputs = jnp.arange(len(opens)), opens, plan.block, plan.proposal
    start = jnp.zeros((plan.centre.shape[1], serials.shape[1]), plan.sd.dtype)
    return plan.sd[..., None] * lax.scan(one_step, start, inputs)[1]
