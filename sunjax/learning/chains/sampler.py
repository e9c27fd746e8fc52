"""Running the chains of a hierarchy until their draws can be trusted, or the wait is spent."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from sunjax.learning.chains.chain import Chain, Draw, Tuning
from sunjax.learning.chains.diagnostics import USUAL_EFFECTIVE_DRAWS, Mixing, Wanted
from sunjax.learning.chains.hierarchy import Hierarchy
from sunjax.learning.chains.warm_up import Visit, refit, search
from sunjax.runtime.progress import Status
from sunjax.runtime.threads import side_by_side

Kept = TypeVar("Kept")


class _Plan(NamedTuple):
    """How many chains run, and for how many turns each."""

    chains: int
    windows: tuple[int, ...]  # Of the warm-up. After each, the coordinates are fitted again.
    tuning: int  # In the last coordinates, before the first draw is kept.
    least: int  # Kept.
    moves: Tuning


_CHEAP = _Plan(chains=4, windows=(8, 16, 24), tuning=12, least=100, moves=Tuning(0.87, care=0.3))
_COSTLY = _Plan(chains=2, windows=(4, 8, 12), tuning=8, least=40, moves=Tuning(0.75, care=0.08))
# The wait is counted in gradients and not by the clock, so that a seed always gives one answer.
_CHEAP_SECONDS = 0.004  # For a gradient.
_USUAL_SECONDS = 30  # After them, half the default aim is enough.
_LONG_SECONDS = 120  # After them, any draws that can be trusted are.
_MOST_SECONDS = 300
_MOST_TURNS_FOR_A_DRAW = 40  # The budget, for each effective draw that is asked for.
_FEWEST_TURNS_TO_GIVE_UP = 600
_TURNS_AT_A_TIME = 4  # Between them Ctrl-C is heard.
_SLOW = 3  # With so many turns for an effective draw, longer trajectories repay their cost.
_LONGEST_TRAJECTORY = 4.0


def sample_hierarchy(
    hierarchy: Hierarchy,
    wanted: Wanted[Draw],
    keeps_u: bool,
    random: np.random.Generator,
    status: Status,
) -> tuple[Draw, Mixing]:
    """Draws whose arrays begin with (chains, length), and how well they mixed."""
    plan = _CHEAP if hierarchy.seconds < _CHEAP_SECONDS else _COSTLY
    chains = _warmed_up(hierarchy, plan, random, status)
    longest = wanted.most_draws // plan.chains
    kept: list[list[Draw]] = [[] for _ in chains]
    turns, stride, more = 0, 1, plan.least
    while True:
        for _ in range(0, more, _TURNS_AT_A_TIME):
            draw = functools.partial(Chain.draw, keeps_u=keeps_u)
            for own, new in zip(kept, _advance(chains, draw), strict=True):
                own += new[-turns % stride :: stride]
            turns += _TURNS_AT_A_TIME
            status.show("drawing", turns * len(chains))
            if len(kept[0]) > 2 * longest:
                kept, stride = [own[::2] for own in kept], 2 * stride
        draws = _stacked(kept, longest)
        mixing = wanted.mixing(draws)
        seconds = hierarchy.seconds * sum(chain.gradients for chain in chains)
        if _is_done(mixing, wanted.effective_draws, turns * len(chains), seconds):
            return draws, mixing
        more = turns // 4
        if turns * len(chains) > _SLOW * mixing.effective_draws:
            for chain in chains:
                length = min(1.3 * chain.tuning.length, _LONGEST_TRAJECTORY)
                chain.tuning = chain.tuning._replace(length=length)


def _is_done(mixing: Mixing, asked: float | None, turns: int, seconds: float) -> bool:
    aim = asked or USUAL_EFFECTIVE_DRAWS
    if mixing.reaches(aim) or turns >= _MOST_TURNS_FOR_A_DRAW * max(aim, USUAL_EFFECTIVE_DRAWS):
        return True
    if asked:
        return False
    if seconds > _LONG_SECONDS and mixing.ok:
        return True
    if seconds > _USUAL_SECONDS and mixing.reaches(aim / 2):
        return True
    return seconds > _MOST_SECONDS and turns > _FEWEST_TURNS_TO_GIVE_UP


def _warmed_up(
    hierarchy: Hierarchy, plan: _Plan, random: np.random.Generator, status: Status
) -> list[Chain]:
    """Each starts from a draw of its own from the Gaussian approximation."""
    devices = hierarchy.devices[: plan.chains]
    batches = [jax.device_put(hierarchy.batches, device) for device in devices]
    first = search(hierarchy, batches[0], random, status)
    chains = [
        Chain(hierarchy, batches[i % len(devices)], first.whitening, first.shared, own)
        for i, own in enumerate(random.spawn(plan.chains))
    ]
    for chain in chains:
        chain.tuning = plan.moves
        chain.begin()
    for i, length in enumerate([*plan.windows, plan.tuning]):
        status.show("warming up", i, len(plan.windows) + 1)
        visits: list[Visit] = []
        for _ in range(0, length, _TURNS_AT_A_TIME):
            for own in _advance(chains, Visit.of, adapts=True, is_rough=not i):
                visits += own
        if i < len(plan.windows):
            refit(chains, visits)
    step = float(np.exp(np.mean([np.log(chain.tuning.step) for chain in chains])))
    for chain in chains:
        chain.tuning = chain.tuning._replace(step=step)
    return chains


def _advance(
    chains: list[Chain], keep: Callable[[Chain], Kept], adapts: bool = False, is_rough: bool = False
) -> list[list[Kept]]:
    """What to keep of each chain, after each of a few turns."""

    def advance(chain: Chain) -> list[Kept]:
        kept = []
        for _ in range(_TURNS_AT_A_TIME):
            chain.turn(adapts, is_rough)
            kept.append(keep(chain))
        return kept

    return list(side_by_side(advance, chains, is_compiled=True))


def _stacked(kept: list[list[Draw]], longest: int) -> Draw:
    """At most so many of each chain's draws, evenly spaced."""
    length = min(len(kept[0]), longest)
    places = np.arange(length) * len(kept[0]) // length
    fields = zip(*(own[i] for own in kept for i in places), strict=True)
    return Draw(*(np.stack(x).reshape(len(kept), length, *x[0].shape) for x in fields))
