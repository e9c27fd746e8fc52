"""Every competitor's random walk, in one flat array.

An *appearance* is one competitor in one game. It has a scalar state and a Gaussian site. Sorted by
competitor and time, the appearances are one long series, which each first game starts anew.
Gaussians are in information form: an array (2, …) of precision and precision × mean.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.numerics.linalg import matmul
from sunjax.runtime.branching import cpu_or_accelerator


class Appearances(NamedTuple):
    """Who plays in which game. An empty place has the player −1 and the sign 0."""

    players: Any  # (A,)
    sign: Any  # 1 on the first side, and −1 on the second.
    game: Any


class Chains(NamedTuple):
    """The A appearances, by competitor and time."""

    source: Array  # Each one's position when they go game by game.
    gap: Array  # The time since the competitor's last game.
    first: Array  # The position of that competitor's first appearance,
    last: Array  # and of the last one.

    @property
    def begins(self) -> Array:
        """Whether each is a first game."""
        return self.first == jnp.arange(len(self.first), dtype=self.first.dtype)

    def variances(self, W: Array, P0: Array) -> Array:
        """Of each skill given the one before."""
        return jnp.where(self.begins, P0, W * self.gap)


def running_maximum(x: Any) -> Any:
    """For a concrete array or a traced one."""
    return lax.cummax(x) if checks.is_traced(x) else np.maximum.accumulate(x)


def make_chains(players: Any, times: Any) -> Chains:
    """From the competitors' numbers (A,) and their times, which are in order.

    An empty place is −1, and becomes a chain of its own.
    """
    xp = checks.numpy_for((players, times))
    at, source = xp.arange(len(players), dtype=np.int32), xp.argsort(players, stable=True)
    who = players[source]
    begins = xp.concatenate([np.ones(1, bool), who[1:] != who[:-1]]) | (who < 0)
    gap = xp.where(begins, 0, xp.diff(times[source], prepend=times[:1]))
    first = running_maximum(xp.where(begins, at, 0))
    last = -running_maximum(xp.where(xp.roll(begins, -1), -at, -len(at))[::-1])[::-1]
    return Chains(source.astype(np.int32), gap, first, last)


def messages(chains: Chains, sites: Array, W: Array, P0: Array) -> tuple[Array, Array]:
    """What the prior and earlier sites say about each skill, and what later sites say."""
    drift, begins = W * chains.gap, chains.begins
    forward = _pass(jnp.roll(sites, 1, 1), drift, begins, 1 / P0, False)
    backward = _pass(
        jnp.roll(sites, -1, 1), jnp.roll(drift, -1), jnp.roll(begins, -1), 0 * P0, True
    )
    return forward, backward


def _pass(sites: Array, drift: Array, resets: Array, start: Array, reverse: bool) -> Array:
    """The information filter: add a site, and then let the skill drift, or else start anew."""

    def step(old: tuple[Array, Array], inputs: tuple) -> tuple:
        precision, slope, drift, reset = inputs
        precision, slope = old[0] + precision, old[1] + slope
        kept = 1 / (1 + precision * drift)
        new = jnp.where(reset, start, precision * kept), jnp.where(reset, 0, slope * kept)
        return new, new

    def in_one_scan() -> Array:
        inputs = sites[0], sites[1], drift, resets
        return jnp.stack(lax.scan(step, (start, 0 * start), inputs, reverse=reverse)[1])

    def in_parallel() -> Array:
        # A step is a linear map of (precision, slope, 1), up to a factor. So steps multiply.
        one, zero = jnp.ones_like(drift), jnp.zeros_like(drift)
        steps = jnp.array(
            [[one, zero, sites[0]], [zero, one, sites[1]], [drift, zero, 1 + drift * sites[0]]]
        )
        anew = jnp.array([[zero, zero, start * one], [zero] * 3, [zero, zero, one]])

        def combine(earlier: Array, later: Array) -> Array:
            both = matmul(later, earlier)
            return both / both[:, 2:, 2:]

        maps = jnp.where(resets, anew, steps).transpose(2, 0, 1)
        return lax.associative_scan(combine, maps, reverse)[:, :2, 2].T

    return cpu_or_accelerator(in_one_scan, in_parallel)


def prior_norm(chains: Chains, variances: Array, x: Array) -> Array:
    """√(x'K x), where K is the prior covariance of all the skills."""
    total = jnp.cumsum(x)
    return jnp.sqrt((variances * (total[chains.last] - total + x) ** 2).sum())


def log_integral(law: Array, site: Array) -> Array:
    """The log of a site's mean under a law, less the log of the site at that law's mean."""
    force = site[1] - site[0] * law[1] / law[0]
    return (force**2 / (law[0] + site[0]) - jnp.log1p(site[0] / law[0])) / 2
