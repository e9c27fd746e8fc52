"""Running the chains of a hierarchy until their draws can be trusted, or the wait is spent.

After the warm-up the chains run in rounds, and after each round their draws are judged. The wait is
counted in gradients and not by the clock, so that a seed always gives one answer.

Within a round nothing adapts. Between rounds the step size is tuned again, since a short warm-up
may not have met the narrow parts of the posterior, where a chain with long steps sticks. The rounds
grow geometrically, so the effect of those changes on the draws' law dies away.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from sunjax.learning.chains.adaptation import after_a_round
from sunjax.learning.chains.chain import Draw, turn
from sunjax.learning.chains.diagnostics import (
    USUAL_EFFECTIVE_DRAWS,
    Mixing,
    Wanted,
    relative_error_of_sd,
)
from sunjax.learning.chains.hierarchy import Hierarchy
from sunjax.learning.chains.warm_up import TURNS_AT_A_TIME, Chain, Schedule, warm_up
from sunjax.runtime.progress import Status
from sunjax.runtime.threads import side_by_side


class _Plan(NamedTuple):
    """The effort to spend on a hierarchy."""

    warm_up: Schedule
    least: int  # The turns of each chain in the first round that is kept.


# Where gradients are cheap, more chains and shorter steps buy safety.
_CHEAP_SECONDS = 0.003  # For one gradient.
_CHEAP = _Plan(
    warm_up=Schedule(chains=4, windows=(4, 8, 12, 8), acceptance=0.87, careful_chance=0.2),
    least=64,
)
_COSTLY = _Plan(
    warm_up=Schedule(chains=2, windows=(4, 8, 12, 4), acceptance=0.8, careful_chance=0.1),
    least=32,
)

# Each later round adds this share to the turns so far. Less would stop sooner, but the draws
# would be judged more often.
_ROUND_SHARE = 0.25

# When to stop short of the aim. Turns are summed over the chains, and seconds over the cores.
_MOST_TURNS_FOR_A_DRAW = 40  # The budget, for each effective draw that is aimed for.
_MOST_TURNS_FOR_SDS = 10  # The same for the sds' sake alone, since a heavy tail never settles.
# The rest apply only if the user has not asked for a number of effective draws.
_USUAL_SECONDS = 30  # After them, half the usual aim is enough.
_LONG_SECONDS = 60  # After them, any draws that can be trusted are enough.
_MOST_SECONDS = 300  # After them the chains give up,
_FEWEST_TURNS_TO_GIVE_UP = 600  # provided that they have had this many turns.

_GRADIENTS_FOR_A_DRAW = 16  # For each that is aimed for, with the warm-up, on each of two cores.


def expected_seconds(hierarchy: Hierarchy, asked: float | None) -> float:
    """About how long the chains take, if so many effective draws are `asked`."""
    return hierarchy.seconds * _GRADIENTS_FOR_A_DRAW * (asked or USUAL_EFFECTIVE_DRAWS)


def sample_hierarchy(
    hierarchy: Hierarchy,
    wanted: Wanted[Draw],
    keeps_u: bool,
    random: np.random.Generator,
    status: Status,
) -> tuple[Draw, Mixing]:
    """Draws from a hierarchy, in arrays that begin with (chains, length), and how well they mixed.

    The draws hold the units' sampled coefficients only if it `keeps_u`.
    """
    plan = _CHEAP if hierarchy.seconds < _CHEAP_SECONDS else _COSTLY
    chains = warm_up(random, hierarchy, plan.warm_up, status)
    trace = _Trace(len(chains), most_draws=wanted.most_draws // len(chains))
    round_turns = plan.least
    while True:
        chains, mean_chance = _run_round(chains, round_turns, trace, keeps_u, status)
        draws = trace.stacked()
        mixing = wanted.mixing(draws)
        total_turns = trace.turns * len(chains)
        seconds = hierarchy.seconds * sum(chain.state.gradients for chain in chains)
        asked = wanted.effective_draws
        if _is_done(mixing, asked, total_turns, seconds) and _has_sds(draws, asked, total_turns):
            return draws, mixing
        excess_chance = mean_chance - plan.warm_up.acceptance
        chains = [
            chain._replace(tuning=after_a_round(chain.tuning, excess_chance)) for chain in chains
        ]
        round_turns = int(_ROUND_SHARE * trace.turns)


class _Trace:
    """Evenly spaced draws of each chain, which are thinned as they come, to bound the memory."""

    def __init__(self, num_chains: int, most_draws: int) -> None:
        self.turns = 0  # That each chain has taken since the warm-up.
        self._most_draws = most_draws  # To return, of each chain. Up to twice as many are held.
        self._spacing = 1  # A draw is kept if the number of its turn is a multiple of this.
        self._kept: list[list[Draw]] = [[] for _ in range(num_chains)]

    def add(self, by_chain: list[list[Draw]]) -> None:
        """Take in the draws of each chain's next few turns."""
        first = -self.turns % self._spacing
        for kept, new in zip(self._kept, by_chain, strict=True):
            kept.extend(new[first :: self._spacing])
        self.turns += len(by_chain[0])
        if len(self._kept[0]) > 2 * self._most_draws:
            self._kept = [kept[::2] for kept in self._kept]
            self._spacing *= 2

    def stacked(self) -> Draw:
        """As many draws as may be returned, in arrays that begin with (chains, length)."""
        num_kept = len(self._kept[0])
        length = min(num_kept, self._most_draws)
        places = np.arange(length) * num_kept // length
        chosen = [kept[place] for kept in self._kept for place in places]

        def by_chain(*arrays: np.ndarray) -> np.ndarray:
            return np.stack(arrays).reshape(len(self._kept), length, *arrays[0].shape)

        return jax.tree.map(by_chain, *chosen)


def _run_round(
    chains: list[Chain], num_turns: int, trace: _Trace, keeps_u: bool, status: Status
) -> tuple[list[Chain], float]:
    """The chains after at least so many more turns each, whose draws are added to the trace.

    It also returns the mean chance that their trajectories had of being accepted.
    """
    advance = functools.partial(_drawing_turns, keeps_u=keeps_u)
    chances: list[list[float]] = []
    for _ in range(0, num_turns, TURNS_AT_A_TIME):
        stretches = list(side_by_side(advance, chains, is_compiled=True))
        chains = [stretch.chain for stretch in stretches]
        chances.extend(stretch.chances for stretch in stretches)
        trace.add([stretch.draws for stretch in stretches])
        status.show("drawing", trace.turns * len(chains))
    return chains, float(np.mean(chances))


class _Stretch(NamedTuple):
    """A few turns of one chain."""

    chain: Chain  # After them.
    draws: list[Draw]
    chances: list[float]  # That each trajectory had of being accepted.


def _drawing_turns(chain: Chain, keeps_u: bool) -> _Stretch:
    """The chain's next few turns."""
    state = chain.state
    draws = []
    chances = []
    for _ in range(TURNS_AT_A_TIME):
        state, info = turn(chain.random, chain.hierarchy, chain.tuning, state)
        draws.append(Draw.of(state, keeps_u))
        chances.append(info.trajectory_chance)
    return _Stretch(chain=chain._replace(state=state), draws=draws, chances=chances)


def _is_done(mixing: Mixing, asked: float | None, turns: int, seconds: float) -> bool:
    """Whether to stop, after these turns and seconds, if so many effective draws were `asked`."""
    aim = USUAL_EFFECTIVE_DRAWS if asked is None else asked
    budget = _MOST_TURNS_FOR_A_DRAW * max(aim, USUAL_EFFECTIVE_DRAWS)
    if mixing.reaches(aim) or turns >= budget:
        return True
    if asked is not None:
        return False
    if seconds > _USUAL_SECONDS and mixing.reaches(aim / 2):
        return True
    if seconds > _LONG_SECONDS and mixing.ok:
        return True
    return seconds > _MOST_SECONDS and turns > _FEWEST_TURNS_TO_GIVE_UP


def _has_sds(draws: Draw, asked: float | None, turns: int) -> bool:
    """Whether the parameters' sds are known as well as so many effective draws know a mean."""
    if asked is None or turns >= _MOST_TURNS_FOR_SDS * asked:
        return True
    parameters = np.concatenate([draws.median, draws.shared_params], axis=-1)
    errors = [relative_error_of_sd(each) for each in np.moveaxis(parameters, -1, 0)]
    return all(error <= asked**-0.5 for error in errors)
