"""Paths of z from the importance proposal, and their weights.

A path is drawn in time order, each z from its factor times its cavity given the earlier ones.
Its uniforms follow from its id number, so a path need not be stored to be had again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, log_site_integral
from sunjax.numerics.linalg import apply
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.uniforms import substream, uniform_at
from sunjax.outcomes.factors import draw_in_order
from sunjax.runtime.compiling import frugal_scan, pinned, select
from sunjax.runtime.devices import is_cpu
from sunjax.smoothing.proposals import PathStep, Proposal

DEFENSIVE = 0.1  # The chance that an independent path comes from the defensive law.


def is_defensive(seed: Array, ids: Array) -> Array:
    """Whether these paths do."""
    return uniform_at(seed, 0, ids, jnp.float32) < DEFENSIVE


class Paths(NamedTuple):
    """R paths so far."""

    means: Array  # (2, p, R) The filtered mean of the state, under each law.
    log_weight: Array  # The posterior's density over the first law's, up to a constant.
    log_odds: Array  # The second law's density over the first's.

    def log_share(self, share: float) -> Array:
        """The first law's density over that of a mixture which gives the second this share."""
        odds = self.log_odds + (math.log(share) if share else -math.inf)
        return -jnp.logaddexp(math.log1p(-share), odds)


def _own(defensive: Array, pair: Array) -> Array:
    """Of what both laws say, that of each path's own."""
    return jnp.where(defensive, pair[1], pair[0])


def _draw(step: PathStep, given: tuple, means: Array, u: Array, defensive: Array) -> tuple:
    """Each path's next z (d, R) from its own law, its `Drawn`, and under both laws its cavity
    (2, d, R) and the predicted z.

    `given` is the step's factor and sites.
    """
    own, (factor, sites) = functools.partial(_own, defensive), given
    sd, (predicted, start) = step.sd[..., None], step.predict(means)
    cavities, coupling = Cavities(own(start), own(sd)), own(step.coupling[..., None])
    drawn = draw_in_order(factor, cavities, coupling, sites, u)
    z = cavities.sd * drawn.z
    both = Cavities(start + apply(step.coupling, z / sd) if len(z) > 1 else start, sd)
    return z, drawn, both, predicted


def _step_uniforms(seed: Array, step: PathStep, ids: Array) -> Array:
    """Paths 2i and 2i + 1 are antithetic. All other pairs are independent."""
    u = uniform_at(seed, jnp.arange(step.sd.shape[1])[:, None], ids >> 1, step.sd.dtype)
    return jnp.where(ids & 1, jnp.minimum(1 - u, 1 - jnp.finfo(u.dtype).epsneg), u)


def _begin(seed: Array, proposal: Proposal, count: int) -> tuple[Array, Array]:
    """The first means, and a seed for each step."""
    seeds = jax.vmap(substream, (None, 0))(seed, jnp.arange(len(proposal.centre)))
    return jnp.broadcast_to(proposal.start[:, None], (2, len(proposal.start), count)), seeds


def run_paths(
    seed: Array,
    proposal: Proposal,
    ids: Array,
    defensive: Array,
    between: Callable[[Paths, Array], tuple[Paths, Any]] | None = None,
) -> tuple[Paths, Array, Any]:
    """The paths with these ids at their end, and their z (N, d, R).

    After each segment of the series, `between(paths, its first step)` may change them, and give an
    output. The segments then have a fixed length, so that padding does not move them.
    """

    def advance(paths: Paths, inputs: tuple) -> tuple[Paths, Array]:
        if is_cpu():  # A kernel that slices these by itself is not vectorised, and half as fast.
            inputs = jax.tree.map(lax.optimization_barrier, inputs)
        seed, step, given, centre, real = inputs
        u = _step_uniforms(seed, step, ids)
        z, own, (t, sd), predicted = _draw(step, given, paths.means, u, defensive)
        factor, sites = per_draw(given)
        cavities = Cavities(pinned(_own(~defensive, t)), _own(~defensive, sd))
        other = factor.weigh(cavities, sites, z / cavities.sd)
        first, second = select(defensive, (other, own), (own, other))
        correction = first.log_weight - log_site_integral(Cavities(t[0], sd[0]), sites)
        log_odds = second.log_density - first.log_density + jnp.log(sd[0] / sd[1])
        return Paths(
            step.next_means(paths.means, z - predicted),
            paths.log_weight + jnp.where(real, (correction - centre[:, None]).sum(0), 0),
            paths.log_odds + jnp.where(real, log_odds.sum(0), 0),
        ), z

    def segment(paths: Paths, inputs: tuple) -> tuple[Paths, Any]:
        paths, z = lax.scan(advance, paths, inputs[1])
        paths, output = between(paths, inputs[0]) if between else (paths, None)
        return paths, (z, output)

    n, (means, seeds) = len(proposal.centre), _begin(seed, proposal, len(ids))
    count = num_segments(proposal)
    t = jnp.arange(count * (min(n, _segment(proposal)) if between else -(-n // count))).reshape(
        count, -1
    )

    def in_segments(x: Array) -> Array:  # The steps that fill the last one are not `real`.
        return jnp.concatenate([x, x[: t.size - n]]).reshape(*t.shape, *x.shape[1:])

    inputs = seeds, proposal.steps, (proposal.factor, proposal.sites), proposal.centre
    start = Paths(means, *jnp.zeros((2, len(ids)), means.dtype))
    # A gradient stores the paths once for each segment, and computes the steps between again.
    segments = t[:, 0], (*jax.tree.map(in_segments, inputs), t < n)
    paths, (z, outputs) = frugal_scan(segment, start, segments)
    return paths, lax.collapse(z, 0, 2)[:n], outputs


def _segment(proposal: Proposal) -> int:
    """Its steps. Each z adds to the variance of a weight, and several at once add more."""
    return max(32 // proposal.centre.shape[1] ** 2, 2)


def num_segments(proposal: Proposal) -> int:
    """Of its series."""
    return -(-len(proposal.centre) // _segment(proposal))


def weigh_paths(
    seed: Array, proposal: Proposal, ids: Array, defensive: Array, share: float
) -> tuple[Array, Array]:
    """The log weights (R,) of paths of which this share comes from the defensive law.

    Their mean is the likelihood over EP's. Also returns `Paths.log_share`, whose exponential has
    mean one.
    """
    paths = run_paths(seed, proposal, ids, defensive)[0]
    return paths.log_weight + paths.log_share(share), paths.log_share(share)


def replay_paths(seed: Array, proposal: Proposal, ids: Array, defensive: Array) -> Array:
    """The z (N, d, R) of the paths with these ids: (R,), or (segments, R) if they change."""
    n = len(proposal.centre)

    def advance(means: Array, inputs: tuple) -> tuple[Array, Array]:
        t, seed, step, given = inputs
        u = _step_uniforms(seed, step, ids if ids.ndim == 1 else ids[t // _segment(proposal)])
        z, _, _, predicted = _draw(step, given, means, u, defensive)
        return step.next_means(means, (z := pinned(z)) - predicted), z

    means, seeds = _begin(seed, proposal, ids.shape[-1])
    inputs = jnp.arange(n), seeds, proposal.steps, (proposal.factor, proposal.sites)
    return lax.scan(advance, means, inputs)[1]
