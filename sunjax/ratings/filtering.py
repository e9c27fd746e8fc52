"""Forecasts of games from earlier ones alone, by one pass of assumed density filtering.

That is TrueSkill's method. Each skill is a Gaussian. A game replaces those of its players by
Gaussians with their tilted moments, and then they drift until their next games.

The scan goes through the appearances, game by game, so that sides of any size cost only their
players. A game's evidence is known only once its last player has come. So a skill takes in a game
late, at its owner's next appearance. All that it then needs is in a *table* with two columns:

    a row for each appearance    its skill's mean and variance before that game
    a row for each game          the slope and curvature of its evidence
    a last row of zeros          in place of both, for a skill without a past
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.ratings.chains import PRECISION, SHIFT
from sunjax.ratings.games import Results, predictions, site_for, weigh
from sunjax.ratings.propagation import Games, Parameters, known_signal, results_of
from sunjax.runtime.compiling import compiled


@compiled(optimised=True)
def predictive_prob(games: Games, params: Parameters) -> Array:
    """Each game's probabilities (n, …), given only the games at earlier times."""
    chains = games.chains
    table = _filter(games, params)
    # Each skill is taken from before its competitor's first game at this very time.
    position = jnp.arange(len(games.sign), dtype=np.int32)
    opens_its_time = chains.begins | (chains.gap > 0)
    opener = lax.cummax(jnp.where(opens_its_time, position, 0))
    skill_mean, skill_variance = table[chains.source[opener]].T

    mean, variance = games.difference(skill_mean, skill_variance)
    outcome = params.outcome._over_time(len(games.y))
    return predictions(outcome, mean + known_signal(games, params), variance, params.V)


class _Appearance(NamedTuple):
    """What one turn of the scan needs, or all turns with a first axis of A."""

    row: Array  # Its own row of the table.
    sign: Array
    game_row: Array  # Its game's row.
    last_sign: Array  # Its competitor's sign in the last game, or 0 if this is the first.
    drift: Array  # The variance that its skill has gained since then, or P0.
    result: Results  # Of its game.
    continues_game: Array  # Whether the turn before was of the same game.
    next_past_rows: Array  # (2,) The rows that the next turn needs.


class _Carry(NamedTuple):
    table: Array  # (A + n + 1, 2)
    past: Array  # (2, 2) The rows of this turn's competitor's last appearance, and of that game.
    difference: Array  # (2,) The mean and variance of d, over the game's players so far.


def _filter(games: Games, params: Parameters) -> Array:
    """The table, once all games have been taken in."""
    num_rows = len(games.sign) + len(games.y) + 1
    dtype = params.W.dtype
    start = _Carry(
        table=jnp.zeros((num_rows, 2), dtype),
        past=jnp.zeros((2, 2), dtype),  # The first of all appearances has no past.
        difference=jnp.zeros(2, dtype),
    )
    end, _ = lax.scan(_one_turn, start, _game_by_game(games, params))
    return end.table


def _game_by_game(games: Games, params: Parameters) -> _Appearance:
    """The appearances in the order of the scan."""
    chains = games.chains
    count = len(games.sign)
    position = jnp.arange(count, dtype=np.int32)

    # In the order of the chains, a competitor's last appearance is the one just before.
    last_row = jnp.roll(chains.source, 1)
    last_game_row = count + jnp.roll(games.game, 1)
    row_of_zeros = count + len(games.y)
    past_rows = jnp.stack([last_row, last_game_row], 1)
    past_rows = jnp.where(chains.begins[:, None], row_of_zeros, past_rows)
    last_sign = jnp.where(chains.begins, 0, jnp.roll(games.sign, 1))

    by_game = jnp.zeros_like(position).at[chains.source].set(position)  # The inverse of `source`.
    game = games.game[by_game]
    return _Appearance(
        row=position,
        sign=games.sign[by_game],
        game_row=count + game,
        last_sign=last_sign[by_game],
        drift=chains.variances(params.W, params.P0)[by_game],
        result=jax.tree.map(lambda array: array[game], results_of(games, params)),
        continues_game=jnp.append(False, game[1:] == game[:-1]),
        next_past_rows=jnp.roll(past_rows[by_game], -1, axis=0),
    )


def _one_turn(carry: _Carry, appearance: _Appearance) -> tuple[_Carry, None]:
    """Bring one skill up to date, and add it to its game."""
    moments = _skill_before_game(carry.past, appearance)
    sign = appearance.sign
    so_far = jnp.where(appearance.continues_game, carry.difference, 0)
    difference = so_far + moments * jnp.stack([sign, sign**2])

    # Each player overwrites the game's row, which is right once the last has come.
    mean, variance = difference
    evidence = weigh(appearance.result, mean, variance)
    derivatives = jnp.stack([evidence.slope, evidence.curvature])
    table = lax.dynamic_update_index_in_dim(carry.table, moments, appearance.row, 0)
    table = lax.dynamic_update_index_in_dim(table, derivatives, appearance.game_row, 0)

    # The next turn's rows are read here. If it read them before it wrote, XLA would copy the table.
    return _Carry(table=table, past=table[appearance.next_past_rows], difference=difference), None


def _skill_before_game(past: Array, appearance: _Appearance) -> Array:
    """The skill's mean and variance (2,), after its competitor's last game and the drift since."""
    (mean, variance), (slope, curvature) = past
    # A skill without a past has the variance 0. Any other value gives it a flat site, and no 1 / 0.
    usable_variance = jnp.where(appearance.last_sign == 0, 1, variance)
    site = site_for(appearance.last_sign, slope, curvature, mean, usable_variance)
    kept = 1 / (1 + site[PRECISION] * variance)
    mean = (mean + site[SHIFT] * variance) * kept
    return jnp.stack([mean, variance * kept + appearance.drift])
