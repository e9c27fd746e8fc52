"""Rounds of the exact sampler: draw z, draw the states, and check the deferred constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.chain import Chain
from sunjax.kalman.simulation_smoother import draw_states
from sunjax.numerics.linalg import apply, take
from sunjax.numerics.uniforms import substream, to_normal, uniforms
from sunjax.runtime.failures import Failures
from sunjax.smoothing.exact.deferring import choose_strategy, obeys_deferred
from sunjax.smoothing.exact.merging import Harvest, collect, replay
from sunjax.truncated.rejection import accepted_first, hopeful_rate, rejection_failures


class Settings(NamedTuple):
    """The static side of a call."""

    num_samples: int
    depth: int  # Of the tree of blocks.
    force: bool  # Whether to use all 2^depth blocks.
    batch: int


class _Tally(NamedTuple):
    """Progress over rounds. A candidate is a draw that has yet to pass the deferred constraints."""

    paths: Array
    found: Array
    candidates: Array
    proposals: Array
    highest: Array
    rounds: Array
    stuck: Array


def draw_paths(
    seed: Array,
    chain: Chain,
    length: Array,
    budget: Array,
    settings: Settings,
    only_last: bool = False,
) -> tuple[Array, Array, Failures]:
    """Draws (n, p, R) for a whitened chain, or of its last state, their rate and the failures."""
    count, depth, force, batch = settings
    strategy = choose_strategy(chain, length, count, depth, force)
    (n, _, p), dtype, plan = chain.shape, budget.dtype, strategy.plan
    capacity = max(count, 64)
    lane, wanted_steps = jnp.arange(capacity), 1 if only_last else n

    def complete(seeds: Array, harvest: Harvest) -> tuple[Array, Array]:
        def whole_paths() -> tuple[Array, Array]:
            z = replay(seeds[0], plan, harvest.serials)
            states = draw_states(seeds[1], strategy.chain, strategy.given_z, z)
            return states[-wanted_steps:], obeys_deferred(seeds[2], chain, strategy, states, z)

        def last_states() -> tuple[Array, Array]:
            noise = to_normal(uniforms(seeds[1], (p, capacity), dtype))
            states = harvest.last_means + apply(strategy.given_z.root[-1], noise)
            return states[None], jnp.ones(capacity, bool)

        if not only_last:
            return whole_paths()
        return lax.cond(strategy.deferred.any(), whole_paths, last_states)

    def unfinished(tally: _Tally) -> Array:
        rate = hopeful_rate(tally.found.astype(dtype), tally.candidates)
        still_needed = (
            (count - tally.found) / rate * tally.proposals / jnp.maximum(tally.candidates, 1)
        )
        # The prediction is rough, so it only rules out what is well beyond the budget.
        plausible = strategy.log_cost < jnp.log(10 * budget / count * plan.jobs.last_visit[1])
        affordable = tally.proposals + still_needed <= budget
        return (tally.found < count) & affordable & plausible & ~tally.stuck

    def one_round(tally: _Tally) -> _Tally:
        seeds = jax.vmap(substream, (None, 0))(seed, 3 * tally.rounds + jnp.arange(3))
        wanted = (count - tally.found) * (tally.candidates + 1) / (tally.found + 1)
        wanted = jnp.minimum(jnp.ceil(wanted), capacity).astype(jnp.int32)
        harvest = collect(seeds[0], plan, wanted, budget - tally.proposals, capacity, batch)
        states, obeyed = complete(seeds, harvest)
        keep = harvest.finished & (lane < wanted) & obeyed

        kept, number = accepted_first(keep)
        rank = lane - tally.found
        source = kept[jnp.maximum(rank, 0)][:count]
        return _Tally(
            paths=jnp.where(rank[:count] >= 0, take(states, source), tally.paths),
            found=tally.found + number,
            candidates=tally.candidates + wanted,
            proposals=tally.proposals + harvest.proposals,
            highest=jnp.maximum(tally.highest, harvest.highest),
            rounds=tally.rounds + 1,
            stuck=~harvest.finished,
        )

    zero = jnp.zeros((), dtype)
    start = _Tally(
        paths=jnp.zeros((wanted_steps, p, count), dtype),
        found=jnp.zeros((), jnp.int32),
        candidates=zero,
        proposals=zero,
        highest=zero,
        rounds=jnp.array(0),
        stuck=jnp.array(False),
    )
    tally = lax.while_loop(unfinished, one_round, start)
    alternative = "settle for an approximation from ep_smoother or run_filter"
    failures = rejection_failures(plan.converged, tally.highest, tally.found >= count, alternative)
    return tally.paths, tally.found / jnp.maximum(tally.proposals, 1), failures
