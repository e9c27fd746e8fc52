"""Forecasts of games from earlier ones alone, by one pass of assumed density filtering."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.ratings.games import predictions, site_for, weigh
from sunjax.ratings.propagation import Games, Parameters, known_signal, results_of
from sunjax.runtime.compiling import compiled


@compiled(optimised=True)
def predictive_prob(games: Games, params: Parameters) -> Array:
    """Each game's probabilities (n, …), given only the games at earlier times."""
    chains, (W, P0), n, size = games.chains, params[:2], len(games.y), len(games.sign)
    at = jnp.arange(size, dtype=np.int32)
    # The scan goes through the appearances game by game. It keeps each skill's moments before its
    # game in a table, and after those each game's slope and curvature. The table's last row stays
    # as it is, for a skill without a past.
    past = jnp.roll(chains.source, 1), size + jnp.roll(games.game, 1)
    past_rows = jnp.where(chains.begins[:, None], size + n, jnp.stack(past, 1))
    past_sign = jnp.where(chains.begins, 0, jnp.roll(games.sign, 1))
    given = games.sign, games.game, past_sign, chains.variances(W, P0), past_rows
    *each, past_rows = (x[jnp.zeros_like(at).at[chains.source].set(at)] for x in given)
    results = jax.tree.map(lambda x: x[each[1]], results_of(games, params))
    goes_on = jnp.append(False, each[1][1:] == each[1][:-1])

    def one_appearance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (table, past, so_far), (i, sign, game, past_sign, noise, result, goes_on, rows) = (
            carry,
            inputs,
        )
        (mean, variance), (slope, curvature) = past
        site = site_for(past_sign, slope, curvature, mean, variance + (past_sign == 0))
        kept = 1 / (1 + site[0] * variance)
        moments = jnp.stack([(mean + site[1] * variance) * kept, variance * kept + noise])
        so_far = goes_on * so_far + moments * jnp.stack([sign, sign**2])
        # What a game says is right once its last member has come.
        for row, x in (i, moments), (size + game, jnp.stack(weigh(result, *so_far)[1:])):
            table = lax.dynamic_update_index_in_dim(table, x, row, 0)
        return (table, table[rows], so_far), None  # Read first, the table would be copied.

    start = tuple(jnp.zeros(shape, W.dtype) for shape in ((size + n + 1, 2), (2, 2), 2))
    inputs = at, *each, results, goes_on, jnp.roll(past_rows, -1, 0)
    table = lax.scan(one_appearance, start, inputs)[0][0]

    # Each skill is taken from before the competitor's first game at this very time.
    opener = lax.cummax(jnp.where(chains.begins | (chains.gap > 0), at, 0))
    mean, variance = games.difference(*table[chains.source[opener]].T)
    outcome = params.outcome._over_time(n)
    return predictions(outcome, mean + known_signal(games, params), variance, params.V)
