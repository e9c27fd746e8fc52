"""The warm-up: from a hierarchy to chains whose draws can be kept.

1. search.py finds the first coordinates, and each chain starts from its own draw in them.
2. The chains run for a few windows of turns. Each turn adapts its chain's tuning. After each window
   the coordinates are fitted to all that the chains saw in it.
3. A last window adapts only the tuning, to the last coordinates.

After every window the chains take the mean of the step sizes that they tried in it.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from sunjax.learning.chains.adaptation import (
    Visit,
    adapted,
    first_tuning,
    fit_coordinates,
    mean_step_size,
)
from sunjax.learning.chains.chain import ChainState, Tuning, in_coordinates, init, turn
from sunjax.learning.chains.hierarchy import Hierarchy
from sunjax.learning.chains.search import search
from sunjax.runtime.progress import Status
from sunjax.runtime.threads import side_by_side

TURNS_AT_A_TIME = 4  # That each chain takes on its thread. Between them Ctrl-C is heard.


class Schedule(NamedTuple):
    """How many chains warm up, for how long, and toward what."""

    chains: int
    # The turns in each window. The coordinates are fitted after all but the last.
    windows: tuple[int, ...]
    # The aim for a trajectory's chance of acceptance. About 0.65 is quickest, and more is safer.
    acceptance: float
    careful_chance: float  # As in `Tuning`.


class Chain(NamedTuple):
    """All that `turn` takes. With a generator and a device each, chains can run side by side."""

    random: np.random.Generator
    hierarchy: Hierarchy  # With its batches on the chain's device.
    tuning: Tuning
    state: ChainState


def warm_up(
    random: np.random.Generator, hierarchy: Hierarchy, schedule: Schedule, status: Status
) -> list[Chain]:
    """Chains that are in the posterior, with the same coordinates and the same step size."""
    chains = _started(random, hierarchy, schedule, status)
    num_windows = len(schedule.windows)
    for window, num_turns in enumerate(schedule.windows):
        status.show("warming up", window, num_windows)
        chains, visits = _run_window(chains, num_turns, schedule.acceptance, is_rough=window == 0)
        if window < num_windows - 1:
            chains = _in_fitted_coordinates(hierarchy, chains, visits)
    return chains


def _started(
    random: np.random.Generator, hierarchy: Hierarchy, schedule: Schedule, status: Status
) -> list[Chain]:
    """The chains at their starts, in the coordinates that the search finds."""
    on_each_device = [
        hierarchy._replace(batches=jax.device_put(hierarchy.batches, device))
        for device in hierarchy.devices[: schedule.chains]
    ]
    searched = search(random, on_each_device[0], status)
    tuning = first_tuning(searched.shared, schedule.careful_chance)
    chains = []
    for i, chain_random in enumerate(random.spawn(schedule.chains)):
        on_device = on_each_device[i % len(on_each_device)]
        state = init(chain_random, on_device, searched.whitening, searched.shared)
        chains.append(Chain(random=chain_random, hierarchy=on_device, tuning=tuning, state=state))
    return chains


def _run_window(
    chains: list[Chain], num_turns: int, acceptance: float, is_rough: bool
) -> tuple[list[Chain], list[Visit]]:
    """The chains after so many turns each, with one step size, and the visits of all of them."""
    advance = functools.partial(_adapting_turns, acceptance=acceptance, is_rough=is_rough)
    visits = []
    tunings = []
    for _ in range(0, num_turns, TURNS_AT_A_TIME):
        stretches = list(side_by_side(advance, chains, is_compiled=True))
        chains = [stretch[-1] for stretch in stretches]
        for chain in itertools.chain.from_iterable(stretches):
            visits.append(Visit.of(chain.state))
            tunings.append(chain.tuning)
    step_size = mean_step_size(tunings)
    chains = [chain._replace(tuning=chain.tuning._replace(step_size=step_size)) for chain in chains]
    return chains, visits


def _adapting_turns(chain: Chain, acceptance: float, is_rough: bool) -> list[Chain]:
    """One chain after each of a few turns that adapt its tuning."""
    stretch = []
    for _ in range(TURNS_AT_A_TIME):
        state, info = turn(chain.random, chain.hierarchy, chain.tuning, chain.state, is_rough)
        chain = chain._replace(state=state, tuning=adapted(chain.tuning, info, acceptance))
        stretch.append(chain)
    return stretch


def _in_fitted_coordinates(
    hierarchy: Hierarchy, chains: list[Chain], visits: list[Visit]
) -> list[Chain]:
    """The chains in the coordinates that suit these visits. Each keeps its shared parameters."""
    whitening, site = fit_coordinates(hierarchy, chains[0].state.whitening, visits)
    moved = []
    for chain in chains:
        shared = chain.state.shared.with_site(site)
        state = in_coordinates(chain.hierarchy, chain.state, whitening, shared)
        tuning = chain.tuning._replace(slice_axes=shared.principal_axes())
        moved.append(chain._replace(state=state, tuning=tuning))
    return moved
