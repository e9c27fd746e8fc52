"""Rounds of the exact sampler: draw z, draw the states, and check the deferred constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.simulation_smoother import draw_states
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.linalg import apply, take
from sunjax.numerics.uniforms import substream, to_normal, uniforms
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import Failures
from sunjax.runtime.waiting import loop
from sunjax.smoothing.exact.deferring import Strategy, obeys_deferred
from sunjax.smoothing.exact.merging import Pools, collect, empty_pools, proposals_made, replay
from sunjax.smoothing.exact.plan import Plan
from sunjax.truncated.rejection import accepted_first, hopeful_rate, rejection_failures


class Settings(NamedTuple):
    """The static side of a call."""

    num_samples: int
    depth: int  # Of the tree of blocks.
    force: bool  # Whether to use all 2^depth blocks.
    batch: int
    only_last: bool  # Whether only the last state is wanted.

    @property
    def capacity(self) -> int:
        """The most candidates in a round."""
        return max(self.num_samples, 64)


class _Tally(NamedTuple):
    """Progress over rounds. A candidate is a draw that has yet to pass the deferred constraints."""

    found: Array
    candidates: Array
    proposals: Array
    highest: Array
    rounds: Array
    stuck: Array

    def wanted(self, settings: Settings) -> Array:
        """The number of candidates to ask of the next round."""
        needed = (settings.num_samples - self.found) * (self.candidates + 1) / (self.found + 1)
        return jnp.minimum(jnp.ceil(needed), settings.capacity).astype(jnp.int32)

    def seeds(self, seed: Array) -> Array:
        """For the next round's z, states and deferred z."""
        return jax.vmap(substream, (None, 0))(seed, 3 * self.rounds + jnp.arange(3))


def is_plausible(strategy: Strategy, budget: Array, count: int) -> Array:
    """The prediction is rough, so it only rules out what is well beyond the budget."""
    return strategy.log_cost < jnp.log(10 * budget / count * strategy.plan.tasks.last_active[1])


@compiled("settings")
def _unfinished(strategy: Strategy, tally: _Tally, budget: Array, settings: Settings) -> Array:
    count = settings.num_samples
    rate = hopeful_rate(tally.found.astype(budget.dtype), tally.candidates)
    needed = (count - tally.found) / rate * tally.proposals / jnp.maximum(tally.candidates, 1)
    affordable = (tally.proposals + needed <= budget) & is_plausible(strategy, budget, count)
    return (tally.found < count) & affordable & ~tally.stuck


@compiled("settings", optimised=True, donate=("pools",))
def _collect(
    seed: Array, plan: Plan, tally: _Tally, pools: Pools, budget: Array, settings: Settings
) -> tuple[Pools, Array]:
    wanted, left = tally.wanted(settings), budget - tally.proposals
    return collect(
        tally.seeds(seed)[0], plan, pools, wanted, left, settings.capacity, settings.batch
    )


_empty_pools = compiled("capacity", "batch", optimised=True)(empty_pools)


@compiled("settings", optimised=True, donate=("paths",))
def _end_round(
    seed: Array,
    system: StateSpace,
    strategy: Strategy,
    tally: _Tally,
    pools: Pools,
    paths: Array,
    settings: Settings,
) -> tuple[_Tally, Array]:
    """Draw the candidates' states, and add those that obey the deferred constraints to `paths`."""
    (steps, p, count), capacity, plan = paths.shape, settings.capacity, strategy.plan
    seeds, wanted, slots = tally.seeds(seed), tally.wanted(settings), jnp.arange(capacity)

    def whole_paths() -> tuple[Array, Array]:
        z = replay(seeds[0], plan, pools.ids[:, :capacity])
        states = draw_states(seeds[1], strategy.system, strategy.given_z, z)
        return states[-steps:], obeys_deferred(seeds[2], system, strategy, states, z)

    def last_states() -> tuple[Array, Array]:
        noise = to_normal(uniforms(seeds[1], (p, capacity), paths.dtype))
        states = pools.means[:p, :capacity] + apply(strategy.given_z.root[-1], noise)
        return states[None], jnp.ones(capacity, bool)

    if settings.only_last:
        states, obeyed = lax.cond(strategy.deferred.any(), whole_paths, last_states)
    else:
        states, obeyed = whole_paths()
    finished = pools.held[1] >= wanted
    kept, number = accepted_first(finished & (slots < wanted) & obeyed)
    rank = slots[:count] - tally.found
    paths = jnp.where(rank >= 0, take(states, kept[jnp.maximum(rank, 0)]), paths)
    return _Tally(
        found=tally.found + number,
        candidates=tally.candidates + wanted,
        proposals=tally.proposals + proposals_made(plan, pools),
        highest=jnp.maximum(tally.highest, pools.highest),
        rounds=tally.rounds + 1,
        stuck=~finished,
    ), paths


@compiled("shape", "dtype", optimised=True)
def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return jnp.zeros(shape, dtype)


@compiled()
def _verdict(converged: Array, tally: _Tally, count: Array) -> tuple[Array, Failures]:
    alternative = "use sample_posterior, whose draws are within a stated distance of exact"
    failures = rejection_failures(converged, tally.highest, tally.found >= count, alternative)
    return tally.found / jnp.maximum(tally.proposals, 1), failures


def draw_paths(
    seed: Array,
    system: StateSpace,
    strategy: Strategy,
    budget: Array,
    settings: Settings,
    show: Callable[[int], None] | None = None,
) -> tuple[Array, Array, Failures]:
    """Draws (n, p, R) for a whitened system, or of its last state, their rate and the failures.

    `show` is told from time to time about how many there are.
    """
    (n, _, p), plan, dtype = system.shape, strategy.plan, system.a0.dtype

    no: Any = np.False_  # In NumPy, so that no program is compiled to make it.

    def one_round(carry: tuple[_Tally, Array]) -> tuple[_Tally, Array]:
        tally, paths = carry

        def work(state: tuple[Pools, Array]) -> tuple[Pools, Array]:
            pools, more = _collect(seed, plan, tally, state[0], budget, settings)
            if show is not None:
                show(int(tally.found) + int(np.asarray(pools.held)[1]) * (int(tally.rounds) == 0))
            return pools, more

        start = _empty_pools(plan, settings.capacity, settings.batch), ~no
        pools, _ = loop(lambda state: state[1], work, start)
        return _end_round(seed, system, strategy, tally, pools, paths, settings)

    zero, none = no.astype(dtype), no.astype(np.int32)
    blank = _zeros((1 if settings.only_last else n, p, settings.num_samples), dtype)
    start = _Tally(none, zero, zero, zero, none, no), blank
    tally, paths = loop(lambda x: _unfinished(strategy, x[0], budget, settings), one_round, start)
    return paths, *_verdict(plan.converged, tally, settings.num_samples)
