"""From games in the order of the user's rows to the sorted and padded arrays that EP takes.

The work is NumPy's, unless the games are traced.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.outcomes.base import Outcome
from sunjax.ratings.chains import NOBODY, make_chains
from sunjax.ratings.propagation import Games
from sunjax.runtime.padding import extend


class Appearances(NamedTuple):
    """Who plays in which game. Each field is (A,)."""

    players: Numbers  # The competitor's number, or −1 in an empty place.
    sign: Numbers  # 1 on the first side, −1 on the second, and 0 in an empty place.
    game: Numbers  # The game's row.


class Arranged(NamedTuple):
    """The games as EP takes them, and the ways back. Padding repeats the last entry of each way."""

    games: Games
    rows: Numbers  # For each game, the user's row.
    origins: Numbers  # For each appearance in the chains, its position in the `Appearances`.


def arrange(
    appearances: Appearances,
    y: Numbers,
    times: Numbers,
    X: Numbers,
    num_games: int,
    num_places: int,
) -> Arranged:
    """The games in time order, padded with empty games and empty places up to these numbers."""
    xp = checks.numpy_for((appearances, times))
    rows = _time_order(appearances, y, times, X)
    game_of_row = xp.argsort(rows).astype(np.int32)
    game = game_of_row[appearances.game]

    # First the appearances go game by game.
    origins = extend(xp.argsort(game, stable=True), num_places)
    is_real = np.arange(num_places) < len(game)
    players = xp.where(is_real, xp.asarray(appearances.players)[origins], NOBODY)
    sign = xp.where(is_real, xp.asarray(appearances.sign)[origins], 0)
    sorted_times = xp.asarray(times)[rows]
    first_time = sorted_times[0]
    since_start = sorted_times - first_time
    chains = make_chains(players, since_start[game[origins]])

    # Then they go by competitor.
    origins = origins[chains.source]
    rows = extend(rows, num_games)
    xp = checks.numpy_for((rows, y, X))
    is_real_game = np.arange(num_games) < len(y)
    games = Games(
        chains=chains._replace(gap=chains.gap.astype(y.dtype)),
        sign=sign[chains.source].astype(y.dtype),
        game=game[origins],
        y=xp.where(is_real_game, xp.asarray(y)[rows], np.nan).astype(y.dtype),
        X=xp.asarray(X)[rows],
    )
    return Arranged(games=games, rows=rows, origins=origins)


def _time_order(appearances: Appearances, y: Numbers, times: Numbers, X: Numbers) -> Numbers:
    """The rows (n,) in order of time.

    Games at one time are sorted by their contents, so that the order of the rows does not matter.
    """
    xp = checks.numpy_for((appearances, times))
    players, sign, game = appearances
    numbers = players + 1  # So that competitor 0 counts too.
    signed = sign * numbers
    unsigned = xp.abs(signed)
    by_players = [_sum_by_game(signed, game, len(y), xp), _sum_by_game(unsigned, game, len(y), xp)]
    all_concrete = xp is np and not checks.is_traced((y, X))
    by_result = [y, *X.T] if all_concrete else []
    return xp.lexsort([*by_result, *by_players, times]).astype(np.int32)  # The last key leads.


def _sum_by_game(values: Numbers, game: Numbers, n: int, xp: ModuleType) -> Numbers:
    if xp is np:
        return xp.bincount(game, values, minlength=n)
    return xp.bincount(game, values, length=n)


def outcome_in_order(outcome: Outcome, rows: Numbers, dtype: np.dtype) -> Outcome:
    """The outcome in this dtype, with any value for each game in the order of `Arranged.rows`."""

    def in_order(values: Numbers) -> Array:
        return checks.numpy_for((values, rows)).asarray(values)[rows]

    outcome = jax.tree.map(lambda array: array.astype(dtype), outcome)
    return outcome._map_steps(in_order)
