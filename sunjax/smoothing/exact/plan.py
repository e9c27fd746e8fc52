"""The sampler's set-up: from a whitened system to a tree of blocks and merges."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.messages import Message, backward_pass
from sunjax.kalman.simulation_smoother import FilterGivenZ, filter_given_z
from sunjax.kalman.sites import Sites
from sunjax.kalman.square_root import with_added_noise
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.importance import sum_by
from sunjax.numerics.linalg import (
    diagonal,
    gram,
    identity,
    invert,
    invert_lower,
    matmul,
    matvec,
    triangularize,
)
from sunjax.outcomes.factors import is_observed
from sunjax.smoothing.ep import Approximation
from sunjax.smoothing.exact import blocks
from sunjax.smoothing.exact.boundaries import Boundaries, halve, levels, prune, stage_blocks
from sunjax.smoothing.exact.tasks import Tasks, list_tasks


class Merge(NamedTuple):
    """How two neighbours join. With x = whiten @ (left's E u_out − right's E u_in):

    the pair is kept with probability exp(−|x|²/2), and its (E u_out, E u_in) moves by gain @ x.
    """

    whiten: Array  # (p, p)
    gain: Array  # (2p, p)


class Plan(NamedTuple):
    """Everything that the draws share."""

    proposal: blocks.ProposalStep  # By step.
    sd: Array  # (n, m) The unit in which z is proposed.
    tasks: Tasks
    centre: Array  # (tasks, 2p) For a block's last stage, E[(u_out, u_in) | z] at the saddle point.
    merge: Merge  # By node.
    log_cost: Array  # The predicted number of steps proposed per draw.
    converged: Array


def _merge(left: Array, right: Array) -> Merge:
    """From each side's root of cov((u_out, u_in) | z): condition on left u_out − right u_in = 0."""
    p = len(left) // 2
    zeros = jnp.zeros_like(left[:p])
    joint = jnp.block([[left[:p], -right[p:]], [zeros, right[:p]], [left[p:], zeros]])
    factor = triangularize(joint, columns=p)
    return Merge(invert_lower(factor[:p]), -factor[p:])


def _log_gap(root: Array, later: Message) -> Array:
    """Half the log determinant of (filtered covariance + backward covariance) at a cut."""
    B = later.precision + identity(root) / 2
    return (invert(identity(root) + matmul(root.T, matmul(B, root)))[1] - invert(B)[1]) / 2


class _Prediction(NamedTuple):
    """What EP predicts, by step."""

    mean: Array  # Of the state.
    slope: Array  # The slope there of the log likelihood of the later steps.
    difficulty: Array  # What the step takes off a block's log acceptance.
    cut_loss: Array  # What a cut after it takes off a merge's.


def _predictions(system: StateSpace, sites: Sites) -> tuple[_Prediction, FilterGivenZ]:
    """Compare the system under the sites with the system given z, whose filter is returned too."""
    steps, precision = system.steps, sites.precision
    sharp = jnp.maximum(1e2 / diagonal(steps.V), precision)  # Sites that all but reveal z.
    pair = Sites(jnp.stack([precision, sharp]), jnp.stack([sites.location] * 2))
    first, twisted = jax.vmap(backward_pass, (None, 0, None))(system, pair, jnp.zeros_like(sharp))
    weights = jnp.stack([jnp.sqrt(precision), jnp.ones_like(precision)])
    filters = jax.vmap(
        lambda *x: filter_given_z(system._replace(steps=with_added_noise(steps, *x)))
    )(weights, jnp.array([1, 0], sharp.dtype))
    given_y_gap, given_z_gap = jax.vmap(jax.vmap(_log_gap))(filters.root, twisted.later)
    given_z = jax.tree.map(lambda x: x[1], filters)

    first, twisted = jax.tree.map(lambda x: x[0], (first, twisted))
    start = matvec(invert(identity(system.P0) + first.precision)[0], first.slope)
    mean = lax.scan(lambda mean, kernel: (kernel.mean(mean),) * 2, start, twisted.transition)[1]
    slope = twisted.later.slope - matvec(twisted.later.precision, mean)

    # What each site takes off the acceptance: it meets the whole spread of z, but the proposal
    # can only allow for the spread that is left once the earlier z are known.
    earlier = jnp.concatenate([system.P0_root[None], filters.root[0, :-1]])
    loading = matmul(steps.H, jnp.concatenate([matmul(steps.G, earlier), steps.W_root], 2))
    spread = jnp.log1p(precision * diagonal(gram(loading) + steps.V))
    difficulty = (spread - jnp.log1p(precision * diagonal(given_z.L) ** 2)).sum(1) / 2
    return _Prediction(mean, slope, difficulty, given_y_gap - given_z_gap), given_z


def make_plan(
    system: StateSpace, ep: Approximation, length: Array, depth: int, force: bool
) -> tuple[Plan, FilterGivenZ]:
    """Plan draws of the first `length` steps, with at most 2^depth blocks."""
    n = system.shape[0]
    constrained = is_observed(system.steps).any(-1)
    t, num_nodes = jnp.arange(n), 2 ** (depth + 1)
    (mean, slope, difficulty, cut_loss), given_z = _predictions(system, ep.sites)
    boundaries = halve(difficulty, cut_loss, length, depth)

    # Filter every level of the tree at once, and predict each node's acceptance from EP's sites.
    precision = ep.sites.precision
    known, seen = jax.vmap(
        lambda start, stop: blocks.filter_blocks(
            system.steps, blocks.lay_out(start, stop, length, mean, slope), precision
        )
    )(boundaries.start, boundaries.stop)
    losses = jnp.log(diagonal(seen.L)) - jnp.log1p(precision * diagonal(known.L) ** 2) / 2
    stages_left, work, loss = jax.vmap(stage_blocks, (0, 0, None, None))(
        boundaries, losses.sum(-1), constrained, length
    )
    by_node = jnp.zeros(num_nodes, jnp.int32).at[boundaries.node]
    tree = Boundaries(
        jnp.arange(num_nodes), by_node.max(boundaries.start), by_node.max(boundaries.stop)
    )
    last = levels(num_nodes), tree.stop - 1
    shares = sum_by((work / work.sum()).ravel(), boundaries.node.ravel(), num_nodes)
    whole = jnp.log(shares * work.sum()) + loss[last]

    roots = jnp.stack([known.root, seen.root])[:, *last]
    merges = jax.vmap(jax.vmap(_merge))(roots[:, ::2], roots[:, 1::2])
    log_determinants = jnp.log(diagonal(merges.whiten)).sum(-1)
    merge_loss = jnp.pad(log_determinants[0] - log_determinants[1], (0, num_nodes // 2))
    is_block, log_cost = prune(whole, merge_loss, force)

    level = jnp.argmax(is_block[boundaries.node], axis=0)
    chosen, known, stages_left = jax.tree.map(
        lambda x: x[level, t], (boundaries, known, stages_left)
    )
    active = constrained | (t + 1 == chosen.stop) | (t + 1 == length)
    tasks = list_tasks(tree, chosen, stages_left, active, length)
    layout = blocks.lay_out(chosen.start, chosen.stop, length, mean, slope)
    sd, tilted = diagonal(known.L), ep.tilted(system)
    bounds, states, converged = blocks.tilt_blocks(
        system.steps, layout, sd, tilted.mean, tilted.slope
    )
    plan = Plan(
        proposal=blocks.block_proposal(system.steps, known, bounds, active),
        sd=sd,
        tasks=tasks,
        centre=jnp.pad(states[tree.stop - 1], ((0, len(tasks.start) - num_nodes), (0, 0))),
        merge=jax.tree.map(lambda x: x[0], merges),
        log_cost=log_cost,
        converged=converged,
    )
    return plan, given_z
