"""Forecasts of games from earlier ones alone, by one pass of assumed density filtering."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.linalg import dot
from sunjax.ratings.games import probabilities, update
from sunjax.ratings.propagation import Games, Parameters, results_of
from sunjax.runtime.compiling import compiled


@compiled(optimised=True)
def predictive_prob(games: Games, params: Parameters) -> Array:
    """Each game's probabilities (n, …), given only the games at earlier times."""
    chains, (W, P0), (slots, n) = games.chains, params[:2], games.sign.shape
    results = results_of(games, params)
    # The filter's rows go game by game. The last one stays zero, for a skill without a past.
    row = chains.source % n * slots + chains.source // n
    before = jnp.where(chains.begins, n * slots, jnp.roll(row, 1))[chains.place]
    noise = chains.variances(W, P0)[chains.place]

    def one_game(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], None]:
        (moments, last), (t, game, noise, following) = carry, inputs
        mean, variance = last[:, 0], last[:, 1] + noise
        site = update(game, mean, variance)[0]
        kept = 1 / (1 + site[0] * variance)
        after = jnp.stack([(mean + site[1] * variance) * kept, variance * kept], 1)
        moments = lax.dynamic_update_slice_in_dim(moments, after, t * slots, 0)
        return (moments, moments[following]), None  # Read first, the array would be copied.

    start = jnp.zeros((n * slots + 1, 2), W.dtype), jnp.zeros((slots, 2), W.dtype)
    each = jnp.arange(n, dtype=np.int32), results, noise, jnp.roll(before, -1, 1)
    moments = lax.scan(one_game, start, jax.tree.map(lambda x: x.T, each))[0][0]

    # Each skill is taken from before the competitor's first game at this very time.
    at = jnp.arange(n * slots, dtype=np.int32)
    opener = lax.cummax(jnp.where(chains.begins | (chains.gap > 0), at, 0))[chains.place]
    source = chains.source[opener]
    mean, variance = jnp.moveaxis(moments[before.ravel()[source]], -1, 0)
    variance += noise.ravel()[source]
    signal = dot(games.X, params.coefficients) + (games.sign * mean).sum(0)
    return probabilities(params.outcome._over_time(n), signal, (games.sign**2 * variance).sum(0))
