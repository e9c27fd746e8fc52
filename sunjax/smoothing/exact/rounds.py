"""The rounds of the exact sampler. Each makes candidates, and keeps those that pass.

1. Collect exact draws of z at the root of the tree, without the deferred constraints.
2. Draw the states given each z.
3. Keep the candidates that obey the deferred constraints.

Outside `jit` the loops here are Python's, around a few compiled programs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers, Shape
from sunjax.kalman.simulation_smoother import draw_states
from sunjax.kalman.state_space import StateSpace
from sunjax.numerics.linalg import apply, take
from sunjax.numerics.uniforms import substream, to_normal, uniforms
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import Failures
from sunjax.runtime.waiting import loop
from sunjax.smoothing.exact.deferring import Strategy, obeys_deferred
from sunjax.smoothing.exact.merging import collect, replay
from sunjax.smoothing.exact.plan import Plan
from sunjax.smoothing.exact.pools import Pools, PoolSizes, empty_pools, proposals_made
from sunjax.smoothing.exact.tasks import ROOT
from sunjax.truncated.rejection import accepted_first, hopeful_rate, rejection_failures

# The predicted cost is rough, so a call is refused unseen only if that is this many budgets.
IMPLAUSIBLE = 10
# A round has room for at least this many candidates, so that a few draws need few rounds.
_LEAST_CAPACITY = 64


class Settings(NamedTuple):
    """The choices of a call that fix the shapes of its programs."""

    num_samples: int
    depth: int  # Of the tree, which has at most 2^depth blocks.
    force: bool  # Whether to use all those blocks, even if fewer would be cheaper.
    batch: int  # The most proposals that a task tries at once.
    only_last: bool  # Whether only the last state is wanted, as in filtering.

    @property
    def capacity(self) -> int:
        """The most candidates in a round."""
        return max(self.num_samples, _LEAST_CAPACITY)

    @property
    def pool_sizes(self) -> PoolSizes:
        """The sizes of a round's pools."""
        return PoolSizes(capacity=self.capacity, batch=self.batch)


class WhitenedDraws(NamedTuple):
    """Exact draws of the whitened state."""

    u: Array  # (n, p, R), or (1, p, R) for only the last. They are meaningless after a failure.
    acceptance_rate: Array  # Draws for each proposal of the whole series.
    failures: Failures


class _Seeds(NamedTuple):
    """A round's independent sources of randomness."""

    z: Array
    states: Array
    deferred_z: Array


class _Tally(NamedTuple):
    """The counts over all rounds so far."""

    passed: Numbers  # The candidates that obeyed the deferred constraints.
    candidates: Numbers
    proposals: Numbers  # Of the whole series.
    highest_log_acceptance: Numbers  # The largest ψ − ψ*.
    rounds: Numbers
    gave_up: Numbers  # Whether the last round ended before it had its candidates.

    def wanted(self, settings: Settings) -> Array:
        """The number of candidates to ask of the next round, from the share that has passed."""
        missing = settings.num_samples - self.passed
        needed = missing * (self.candidates + 1) / (self.passed + 1)
        return jnp.minimum(jnp.ceil(needed), settings.capacity).astype(jnp.int32)

    def seeds(self, seed: Array) -> _Seeds:
        """The next round's seeds, from that of the call."""
        per_round = len(_Seeds._fields)
        indices = per_round * self.rounds + jnp.arange(per_round)
        seeds = jax.vmap(substream, (None, 0))(seed, indices)
        return _Seeds(z=seeds[0], states=seeds[1], deferred_z=seeds[2])


def draw_paths(
    seed: Array,
    system: StateSpace,
    strategy: Strategy,
    budget: Array,
    settings: Settings,
    show: Callable[[int], None] | None = None,
) -> WhitenedDraws:
    """Exact draws of the states of a whitened system, within a budget of proposals.

    `show` is told from time to time about how many draws there are. It works only outside `jit`.
    """
    n, _, p = system.shape
    dtype = system.a0.dtype
    plan = strategy.plan

    def collect_z(tally: _Tally) -> Pools:
        """Step 1 of a round, a second's work at a time."""

        def has_more_to_do(carry: tuple[Pools, Numbers]) -> Numbers:
            _, paused = carry
            return paused

        def go_on(carry: tuple[Pools, Numbers]) -> tuple[Pools, Numbers]:
            pools, _ = carry
            pools, paused = _collect(seed, plan, tally, pools, budget, settings)
            if show is not None:
                show(_draws_so_far(tally, pools))
            return pools, paused

        start: tuple[Pools, Numbers] = _empty_pools(plan, settings.pool_sizes), np.array(True)
        pools, _ = loop(has_more_to_do, go_on, start)
        return pools

    def needs_round(carry: tuple[_Tally, Array]) -> Array:
        tally, _ = carry
        return _unfinished(strategy, tally, budget, settings)

    def one_round(carry: tuple[_Tally, Array]) -> tuple[_Tally, Array]:
        tally, paths = carry
        return _end_round(seed, system, strategy, tally, collect_z(tally), paths, settings)

    num_steps = 1 if settings.only_last else n
    no_paths = _zeros((num_steps, p, settings.num_samples), dtype)
    tally, paths = loop(needs_round, one_round, (_empty_tally(dtype), no_paths))
    rate, failures = _verdict(plan.converged, tally, settings.num_samples)
    return WhitenedDraws(u=paths, acceptance_rate=rate, failures=failures)


def _empty_tally(dtype: np.dtype) -> _Tally:
    """The tally before the first round. It is in NumPy, so that no program is compiled for it."""
    return _Tally(
        passed=np.zeros((), np.int32),
        candidates=np.zeros((), dtype),
        proposals=np.zeros((), dtype),
        highest_log_acceptance=np.zeros((), dtype),
        rounds=np.zeros((), np.int32),
        gave_up=np.array(False),
    )


def _draws_so_far(tally: _Tally, pools: Pools) -> int:
    """The count for a progress bar. The first round is often the only one, so its z count."""
    if int(tally.rounds) == 0:
        return int(np.asarray(pools.held)[ROOT])
    return int(tally.passed)


@compiled("shape", "dtype", optimised=True)
def _zeros(shape: Shape, dtype: np.dtype) -> Array:
    return jnp.zeros(shape, dtype)


_empty_pools = compiled("sizes", optimised=True)(empty_pools)


@compiled("settings")
def _unfinished(strategy: Strategy, tally: _Tally, budget: Array, settings: Settings) -> Array:
    """Whether draws are missing, and may yet come within the budget."""
    count = settings.num_samples
    pass_rate = hopeful_rate(tally.passed.astype(budget.dtype), tally.candidates)
    candidates_needed = (count - tally.passed) / pass_rate
    proposals_needed = candidates_needed * tally.proposals / jnp.maximum(tally.candidates, 1)
    within_budget = tally.proposals + proposals_needed <= budget

    implausible_cost = IMPLAUSIBLE * budget / count * strategy.plan.tasks.num_active_steps
    affordable = within_budget & (strategy.log_cost < jnp.log(implausible_cost))
    return jnp.logical_and(tally.passed < count, affordable) & jnp.logical_not(tally.gave_up)


@compiled("settings", optimised=True, donate=("pools",))
def _collect(
    seed: Array, plan: Plan, tally: _Tally, pools: Pools, budget: Array, settings: Settings
) -> tuple[Pools, Array]:
    """`collect` for the next round, with what is left of the budget."""
    wanted = tally.wanted(settings)
    budget_left = budget - tally.proposals
    return collect(tally.seeds(seed).z, plan, pools, wanted, budget_left, settings.pool_sizes)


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
    """Steps 2 and 3 of a round. Returns the new tally, and `paths` with the draws that passed."""
    num_steps, p, count = paths.shape
    capacity = settings.capacity  # The root's pool is in the first slots.
    seeds = tally.seeds(seed)
    wanted = tally.wanted(settings)

    def from_whole_paths() -> tuple[Array, Array]:
        z = replay(seeds.z, strategy.plan, pools.ids[:, :capacity])
        states = draw_states(seeds.states, strategy.system, strategy.given_z, z)
        return states[-num_steps:], obeys_deferred(seeds.deferred_z, system, strategy, states, z)

    def from_last_means() -> tuple[Array, Array]:
        # The root's E[u_out | z] is the last state's mean, so z need not be made again.
        noise = to_normal(uniforms(seeds.states, (p, capacity), paths.dtype))
        states = pools.means[:p, :capacity] + apply(strategy.given_z.root[-1], noise)
        return states[None], jnp.ones(capacity, bool)

    if settings.only_last:
        states, obeyed = lax.cond(strategy.deferred.any(), from_whole_paths, from_last_means)
    else:
        states, obeyed = from_whole_paths()

    slots = jnp.arange(capacity)
    finished = pools.held[ROOT] >= wanted
    kept, num_kept = accepted_first(finished & (slots < wanted) & obeyed)
    # The new draws follow the old. Any columns after them get filler, which later rounds replace.
    place_among_new = slots[:count] - tally.passed
    new_paths = take(states, kept[jnp.maximum(place_among_new, 0)])
    after = _Tally(
        passed=tally.passed + num_kept,
        candidates=tally.candidates + wanted,
        proposals=tally.proposals + proposals_made(strategy.plan, pools),
        highest_log_acceptance=jnp.maximum(
            tally.highest_log_acceptance, pools.highest_log_acceptance
        ),
        rounds=tally.rounds + 1,
        gave_up=~finished,
    )
    return after, jnp.where(place_among_new >= 0, new_paths, paths)


@compiled()
def _verdict(converged: Array, tally: _Tally, count: Array) -> tuple[Array, Failures]:
    """The acceptance rate and the failures, after the last round."""
    passed = jnp.asarray(tally.passed)
    failures = rejection_failures(
        converged,
        jnp.asarray(tally.highest_log_acceptance),
        finished=passed >= count,
        alternative="use sample_posterior, whose draws are within a stated distance of exact",
    )
    return passed / jnp.maximum(tally.proposals, 1), failures
