"""What one game says about the skills of those who played it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.sites import Cavities
from sunjax.outcomes.factors import settle


class Results(NamedTuple):
    """Of one game, or of all with the games last. A fixture's factor is flat."""

    sign: Array  # (slots,) 1 on the first side, −1 on the second, and 0 in an empty slot.
    offset: Array  # X β
    scale: Array  # The factor takes scale · z − origin.
    origin: Array
    factor: Any
    log_constant: Array
    noise: Array  # The variance of z given the skills.
    played: Array


def read_results(outcome: Any, y: Array, sign: Array, offset: Array) -> Results:
    """For an outcome whose leaves have an axis of games."""

    def one(outcome: Any, y: Array) -> tuple:
        unit = jnp.ones((1, 1), y.dtype)
        at = outcome._observed(y[None], unit, jnp.zeros((), int))
        found = at.map, at.origin, at.factor, at.log_constant, outcome._trials(y[None]) > 0
        return jax.tree.map(lambda x: x.reshape(()), found)

    scale, origin, factor, log_constant, matters = jax.vmap(one)(
        outcome, jnp.where(jnp.isnan(y), 0, y)
    )
    played, noise = matters & ~jnp.isnan(y), jnp.full_like(y, outcome._has_intervals)
    offset, origin = (jnp.where(played, x, 0) for x in (offset, origin))
    return Results(sign, offset, scale, origin, factor.where(played), log_constant, noise, played)


def update(game: Results, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The sites (2, slots) that match each skill's tilted moments, and the log of the tilted mass.

    The skills' cavities are independent, with these moments (slots,).
    """
    z = game.offset + (game.sign * mean).sum(0)
    sd = jnp.abs(game.scale) * jnp.sqrt(
        game.noise + (game.sign**2 * variance).sum(0) + ~game.played
    )
    tilted = settle(
        game.factor, Cavities(jnp.where(game.played, (game.origin - game.scale * z) / sd, 0), sd)
    )
    # The slope of the log mass in each skill's mean, and minus its curvature.
    loading, precision = jnp.where(game.played, game.sign * game.scale, 0), tilted.site.precision
    slope = loading * tilted.slope
    curvature = jnp.maximum(loading**2 * precision / (1 + precision * sd**2), -1 / variance)
    sites = jnp.stack([curvature, slope + curvature * mean]) / (1 - curvature * variance)
    return sites, jnp.where(game.played, tilted.log_mass + game.log_constant, 0)


def probabilities(outcome: Any, mean: Array, variance: Array) -> Array:
    """The outcome's probabilities (n, …), if the signal of each game has these moments."""

    def one(outcome: Any, mean: Array, variance: Array) -> Array:
        cov = variance + outcome._noise(jnp.ones((1, 1), mean.dtype))
        return outcome._probabilities(mean[None, None], cov)[0, ..., 0]

    return jax.vmap(one)(outcome, mean, variance)
