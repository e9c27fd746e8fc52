"""What one game says about the skills of those who played it.

A game depends on the skills only through their difference d = Σ sign × skill, where the sign is 1
on the first side and −1 on the second. If the skills are independent normals then d is normal, and
the game's probability Z is an integral over one variable.

Let log Z have the slope α and the curvature −β in the mean of d. Given the game, a skill that was
N(μ, σ²) then has the *tilted* moments

    mean = μ + sign × α σ²,    variance = σ² − β σ⁴.

Its site is the Gaussian factor that takes N(μ, σ²) to those.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Cavities
from sunjax.outcomes.base import Observed, Outcome
from sunjax.outcomes.factors import Factor, settle


class Results(NamedTuple):
    """The result of one game, or of all n, as a factor on z = d + offset + noise.

    The factor of a game that has not been played is flat.
    """

    offset: Array  # The part of the signal that is known.
    scale: Array  # The factor takes scale · z − origin.
    origin: Array
    factor: Factor
    log_constant: Array  # The result's probability is the factor times the exponential of this.
    noise: Array  # The variance of z given the skills.
    played: Array


def read_results(outcome: Outcome, y: Array, offset: Array, V: Numbers) -> Results:
    """The results y (n,) as factors. The outcome's arrays must have an axis of games."""

    def observe(outcome: Outcome, y: Array) -> tuple[Observed, Array]:
        """One game as a step of one series, without the axes of that series."""
        first_trial = jnp.zeros((), int)
        observed = outcome._observed(y[None], jnp.reshape(V, (1, 1)), first_trial)
        has_trials = outcome._trials(y[None]) > 0
        return jax.tree.map(lambda array: array.reshape(()), (observed, has_trials))

    is_missing = jnp.isnan(y)
    observed, has_trials = jax.vmap(observe)(outcome, jnp.where(is_missing, 0, y))
    played = has_trials & ~is_missing
    noise = V if outcome._has_intervals else 0  # A `Likelihood` takes the signal itself.
    return Results(
        offset=jnp.where(played, offset, 0),
        scale=observed.map,
        origin=jnp.where(played, observed.origin, 0),
        factor=observed.factor.where(played),
        log_constant=observed.log_constant,
        noise=jnp.full_like(y, noise),
        played=played,
    )


class Evidence(NamedTuple):
    """The log probability of a game's result, as a function of the mean of d."""

    log_prob: Array  # log Z
    slope: Array  # α
    curvature: Array  # β, which is minus the second derivative.


def weigh(results: Results, mean: Array, variance: Array) -> Evidence:
    """Each game's evidence if d is normal with these moments. It is zero if it was not played."""
    played = results.played
    z_variance = results.noise + variance
    z_variance += jnp.where(played, 0, 1)  # That of an empty game could be 0, and give 0 / 0.
    sd = jnp.abs(results.scale) * jnp.sqrt(z_variance)
    t = (results.origin - results.scale * (results.offset + mean)) / sd
    tilted = settle(results.factor, Cavities(t=jnp.where(played, t, 0), sd=sd))

    # The factor's answers are about scale · z, so the chain rule brings in the scale.
    scale = jnp.where(played, results.scale, 0)
    site_precision = tilted.site.precision
    return Evidence(
        log_prob=jnp.where(played, tilted.log_mass + results.log_constant, 0),
        slope=scale * tilted.slope,
        curvature=scale**2 * site_precision / (1 + site_precision * sd**2),
    )


def site_for(sign: Array, slope: Array, curvature: Array, mean: Array, variance: Array) -> Array:
    """The site (2, …) that takes a skill with this mean and variance to its tilted moments.

    The slope and the curvature are those of its game's `Evidence`.
    """
    # An outcome that is not log-concave may widen a skill, but at most to twice its variance.
    curvature = jnp.maximum(sign**2 * curvature, -1 / variance)
    unscaled = jnp.stack([curvature, sign * slope + curvature * mean])
    variance_ratio = 1 - curvature * variance  # Of the tilted law to the given one.
    return unscaled / variance_ratio


def predictions(outcome: Outcome, mean: Array, variance: Array, V: Numbers) -> Array:
    """The outcome's probabilities (n, …) for signals with these moments, or a margin's mean."""

    def of_one_game(outcome: Outcome, mean: Array, variance: Array) -> Array:
        z_cov = variance + outcome._noise(jnp.reshape(V, (1, 1)))
        prob = outcome._probabilities(mean[None, None], z_cov)
        return jnp.asarray(prob)[0, ..., 0]

    if outcome._is_gaussian:
        return mean
    return jax.vmap(of_one_game)(outcome, mean, variance)
