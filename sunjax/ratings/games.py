"""What one game says about the skills of those who played it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.kalman.sites import Cavities
from sunjax.outcomes.factors import settle


class Results(NamedTuple):
    """Of one game, or of all. A fixture's factor is flat."""

    offset: Array  # The part of the signal that is known.
    scale: Array  # The factor takes scale · z − origin.
    origin: Array
    factor: Any
    log_constant: Array
    noise: Array  # The variance of z given the skills.
    played: Array


def read_results(outcome: Any, y: Array, offset: Array, V: Array) -> Results:
    """For an outcome whose leaves have an axis of games."""

    def one(outcome: Any, y: Array) -> tuple:
        at = outcome._observed(y[None], V[None, None], jnp.zeros((), int))
        found = at.map, at.origin, at.factor, at.log_constant, outcome._trials(y[None]) > 0
        return jax.tree.map(lambda x: x.reshape(()), found)

    scale, origin, factor, log_constant, matters = jax.vmap(one)(
        outcome, jnp.where(jnp.isnan(y), 0, y)
    )
    played, noise = matters & ~jnp.isnan(y), jnp.full_like(y, V * outcome._has_intervals)
    offset, origin = (jnp.where(played, x, 0) for x in (offset, origin))
    return Results(offset, scale, origin, factor.where(played), log_constant, noise, played)


def weigh(game: Results, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """A game's log probability if the difference in skill is normal with these moments.

    Also its slope in that mean, and minus its curvature.
    """
    sd = jnp.abs(game.scale) * jnp.sqrt(game.noise + variance + ~game.played)
    t = (game.origin - game.scale * (game.offset + mean)) / sd
    tilted = settle(game.factor, Cavities(jnp.where(game.played, t, 0), sd))
    loading, precision = jnp.where(game.played, game.scale, 0), tilted.site.precision
    log_mass = jnp.where(game.played, tilted.log_mass + game.log_constant, 0)
    return log_mass, loading * tilted.slope, loading**2 * precision / (1 + precision * sd**2)


def site_for(sign: Array, slope: Array, curvature: Array, mean: Array, variance: Array) -> Array:
    """The site (2, …) that gives a skill with this cavity its tilted moments."""
    curvature = jnp.maximum(sign**2 * curvature, -1 / variance)
    return jnp.stack([curvature, sign * slope + curvature * mean]) / (1 - curvature * variance)


def predictions(outcome: Any, mean: Array, variance: Array, V: Array) -> Array:
    """The outcome's probabilities (n, …) for signals with these moments, or a margin's mean."""

    def one(outcome: Any, mean: Array, variance: Array) -> Array:
        cov = variance + outcome._noise(V[None, None])
        return outcome._probabilities(mean[None, None], cov)[0, ..., 0]

    return mean if outcome._is_gaussian else jax.vmap(one)(outcome, mean, variance)
