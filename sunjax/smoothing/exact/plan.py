"""The sampler's set-up: from a whitened system to its blocks, their proposals and their merges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.simulation_smoother import FilterGivenZ
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.importance import sum_by
from sunjax.numerics.linalg import diagonal, invert_lower, triangularize
from sunjax.outcomes.factors import is_observed
from sunjax.smoothing.ep import Approximation
from sunjax.smoothing.exact.block_proposal import ProposalStep, block_proposal, find_block_saddles
from sunjax.smoothing.exact.blocks import BlockFilter, filter_blocks, lay_out
from sunjax.smoothing.exact.boundaries import Spans, by_node, halve, levels, prune, stage_blocks
from sunjax.smoothing.exact.predictions import Predictions, predict
from sunjax.smoothing.exact.tasks import Tasks, list_tasks


class Merge(NamedTuple):
    """How two neighbouring blocks join.

    Let d be the left one's E[u_out | z] less the right one's E[u_in | z], and x = whiten @ d. The
    pair is kept with probability exp(−|x|²/2). The joined block has the right one's u_out and the
    left one's u_in, and their means move by gain @ x.
    """

    whiten: Array  # (p, p) The inverse Cholesky factor of M, the sum of those two covariances.
    gain: Array  # (2p, p)


class Plan(NamedTuple):
    """Everything that the draws share."""

    proposal: ProposalStep  # By step.
    sd: Array  # (n, m) The unit in which each z is proposed.
    tasks: Tasks
    # (tasks, 2p) For a block's last stage, E[(u_out, u_in) | z*]. For an earlier stage, zero.
    saddle_means: Array
    merge: Merge  # By node, for the first half of the heap: the nodes that can have children.
    log_cost: Array  # The log of the predicted number of steps proposed for each draw.
    converged: Array  # Whether the saddle points were found.


def make_plan(
    system: StateSpace, ep: Approximation, length: Array, depth: int, force: bool
) -> tuple[Plan, FilterGivenZ]:
    """The plan for the first `length` steps of a whitened system, and its Kalman filter given z.

    It has at most 2^depth blocks. With `force` it has as many of those as there is room for.
    """
    steps = system.steps
    constrained = is_observed(steps).any(-1)
    predictions, given_z = predict(system, ep.sites)
    tree = _choose_tree(system, ep, predictions, constrained, length, depth, force)
    blocks = tree.blocks

    # A proposal visits each constraint, and each block's last step, which gives its u_out.
    t = jnp.arange(system.shape[0])
    active = constrained | (t + 1 == blocks.stop) | (t + 1 == length)
    tasks = list_tasks(tree.nodes, blocks, tree.stages_left, active, length)

    layout = lay_out(blocks.start, blocks.stop, length, predictions.mean, predictions.later_slope)
    sd = diagonal(tree.filter.L)
    tilted = ep.tilted(system)
    saddles = find_block_saddles(steps, layout, sd, tilted.mean, tilted.slope)
    num_early_stages = len(tasks.start) - len(tree.nodes.node)
    plan = Plan(
        proposal=block_proposal(steps, tree.filter, saddles.bounds, active),
        sd=sd,
        tasks=tasks,
        saddle_means=jnp.pad(saddles.means[tree.nodes.stop - 1], ((0, num_early_stages), (0, 0))),
        merge=tree.merge,
        log_cost=tree.log_cost,
        converged=saddles.converged,
    )
    return plan, given_z


class _Tree(NamedTuple):
    """The cheapest tree."""

    nodes: Spans  # By node, for the full tree before it was pruned.
    merge: Merge  # By node.
    blocks: Spans  # By step: the block that holds it.
    filter: BlockFilter  # By step: that block's filter given z.
    stages_left: Array  # By step, as in `Staging`.
    log_cost: Array


def _choose_tree(
    system: StateSpace,
    ep: Approximation,
    predictions: Predictions,
    constrained: Array,
    length: Array,
    depth: int,
    force: bool,
) -> _Tree:
    """Cost every node of the full tree, both as a block and as a merge, and keep the cheapest."""
    precision = ep.sites.precision
    num_nodes = 2 ** (depth + 1)
    spans = halve(predictions.step_loss, predictions.boundary_loss, length, depth)
    nodes = by_node(spans, num_nodes)

    def filter_level(start: Array, stop: Array) -> tuple[BlockFilter, BlockFilter]:
        layout = lay_out(start, stop, length, predictions.mean, predictions.later_slope)
        return filter_blocks(system.steps, layout, precision)

    # Filter each level as if its nodes were the blocks. These arrays begin (level, step).
    given_z, given_sites = jax.vmap(filter_level)(spans.start, spans.stop)
    # The step's loss of predictions.py, within its block. Given the sites, L² is 1 + τ s̄.
    allowed_for = jnp.log1p(precision * diagonal(given_z.L) ** 2) / 2
    step_loss = (jnp.log(diagonal(given_sites.L)) - allowed_for).sum(-1)
    staging = jax.vmap(stage_blocks, (0, 0, None, None))(spans, step_loss, constrained, length)

    # A node as one block costs its work for each proposal, over its acceptance rate.
    level = levels(num_nodes)
    last_step = nodes.stop - 1
    all_work = staging.work.sum()
    share_of_work = sum_by((staging.work / all_work).ravel(), spans.node.ravel(), num_nodes)
    log_block_cost = jnp.log(share_of_work * all_work) + staging.block_loss[level, last_step]

    # A node as a merge loses log(det M̄ / det M)/2. These arrays begin (given z or sites, node).
    roots = jnp.stack([given_z.root, given_sites.root])[:, level, last_step]
    merges = jax.vmap(jax.vmap(_merge))(roots[:, ::2], roots[:, 1::2])
    log_det_whiten = jnp.log(diagonal(merges.whiten)).sum(-1)
    merge_loss = jnp.pad(log_det_whiten[0] - log_det_whiten[1], (0, num_nodes // 2))

    is_block, log_cost = prune(log_block_cost, merge_loss, force)
    block_level = jnp.argmax(is_block[spans.node], axis=0)
    t = jnp.arange(len(constrained))

    def in_own_block(by_level: Array) -> Array:
        return by_level[block_level, t]

    return _Tree(
        nodes=nodes,
        merge=jax.tree.map(lambda pair: pair[0], merges),
        blocks=jax.tree.map(in_own_block, spans),
        filter=jax.tree.map(in_own_block, given_z),
        stages_left=in_own_block(staging.stages_left),
        log_cost=log_cost,
    )


def _merge(left: Array, right: Array) -> Merge:
    """The merge of two blocks, from each one's root (2p, 2p) of the covariance of (u_out, u_in)."""
    p = len(left) // 2
    zeros = jnp.zeros_like(left[:p])
    joint_root = jnp.block(
        [
            [left[:p], -right[p:]],  # The mismatch at the boundary: left u_out − right u_in.
            [zeros, right[:p]],  # The joined u_out.
            [left[p:], zeros],  # The joined u_in.
        ]
    )
    # The first p columns of the triangular root suffice to condition on no mismatch.
    columns = triangularize(joint_root, columns=p)
    return Merge(whiten=invert_lower(columns[:p]), gain=-columns[p:])
