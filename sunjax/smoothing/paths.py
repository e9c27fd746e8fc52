"""Paths of z from the importance proposal, and their weights.

A path is drawn in time order, each z from its factor times its cavity given the earlier ones.
Its uniforms follow from its id number, so a path need not be stored to be had again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, log_site_integral
from sunjax.numerics.linalg import apply, sum_rows
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.uniforms import substream, uniform_at
from sunjax.outcomes.factors import draw_in_order
from sunjax.runtime.compiling import frugal_scan, pinned
from sunjax.smoothing.proposals import PathStep, Proposal

_SEGMENT = 32
DEFENSIVE = 0.1  # The chance that an independent path comes from the defensive law.


def is_defensive(seed: Array, ids: Array) -> Array:
    """Whether these paths do."""
    return uniform_at(seed, 0, ids, jnp.float32) < DEFENSIVE


class _Paths(NamedTuple):
    """R paths so far."""

    means: Array  # (2, p, R) The filtered mean of the state, under each law.
    log_weight: Array  # The posterior's density over the first law's, up to a constant.
    log_odds: Array  # The second law's density over the first's.


def _draw(step: PathStep, given: tuple, means: Array, u: Array, defensive: Array) -> tuple:
    """Each path's next z (d, R) from its own law, and its cavity (2, d, R) under both.

    `given` is the step's factor and sites.
    """

    def own(pair: Array) -> Array:
        return jnp.where(defensive, pair[1], pair[0])

    sd, start = step.sd[..., None], step.t_constant[..., None] + apply(step.t_from_mean, means)
    (factor, sites), coupling = given, own(step.coupling[..., None])
    z = own(sd) * draw_in_order(factor, Cavities(own(start), own(sd)), coupling, sites, u).z
    return z, Cavities(start + apply(step.coupling, z / sd) if len(z) > 1 else start, sd)


def _next_means(step: PathStep, means: Array, z: Array) -> Array:
    moved = step.a_constant[..., None] + apply(step.a_from_mean, means)
    return moved + apply(step.a_from_z, z[None])


def _step_uniforms(seed: Array, step: PathStep, ids: Array) -> Array:
    """Paths 2i and 2i + 1 are antithetic. All other pairs are independent."""
    u = uniform_at(seed, jnp.arange(step.sd.shape[1])[:, None], ids >> 1, step.sd.dtype)
    return jnp.where(ids & 1, jnp.minimum(1 - u, 1 - jnp.finfo(u.dtype).epsneg), u)


def _begin(seed: Array, proposal: Proposal, count: int) -> tuple[Array, Array]:
    """The first means, and a seed for each step."""
    seeds = jax.vmap(substream, (None, 0))(seed, jnp.arange(len(proposal.centre)))
    return jnp.broadcast_to(proposal.start[:, None], (2, len(proposal.start), count)), seeds


def weigh_paths(
    seed: Array, proposal: Proposal, ids: Array, defensive: Array, share: float
) -> tuple[Array, Array]:
    """The log weights (R,) of paths of which this share comes from the defensive law.

    Their mean is the likelihood over EP's. Also returns the log of the first law's density over
    the mixture's, whose exponential has mean one.
    """

    def advance(paths: _Paths, inputs: tuple) -> _Paths:
        seed, step, given, centre, real = inputs
        z, cavities = _draw(step, given, paths.means, _step_uniforms(seed, step, ids), defensive)
        factor, sites = per_draw(given)
        _, log_weight, log_density, _ = factor.weigh(cavities, sites, z / cavities.sd)
        log_density -= jnp.log(cavities.sd)
        site = log_site_integral(Cavities(cavities.t[0], cavities.sd[0]), sites)
        correction = log_weight[0] - site - centre[:, None]
        return _Paths(
            _next_means(step, paths.means, z),
            paths.log_weight + jnp.where(real, sum_rows(correction), 0),
            paths.log_odds + jnp.where(real, sum_rows(log_density[1] - log_density[0]), 0),
        )

    means, seeds = _begin(seed, proposal, len(ids))
    start = _Paths(means, *jnp.zeros((2, len(ids)), means.dtype))
    inputs = seeds, proposal.steps, (proposal.factor, proposal.sites), proposal.centre
    paths = _scan_in_segments(advance, start, inputs)
    odds = paths.log_odds + (math.log(share) if share else -math.inf)
    log_share = -jnp.logaddexp(math.log1p(-share), odds)
    return paths.log_weight + log_share, log_share


def replay_paths(seed: Array, proposal: Proposal, ids: Array, defensive: Array) -> Array:
    """The z (N, d, R) of the paths that `weigh_paths` drew."""

    def advance(means: Array, inputs: tuple) -> tuple[Array, Array]:
        seed, step, given = inputs
        z = pinned(_draw(step, given, means, _step_uniforms(seed, step, ids), defensive)[0])
        return _next_means(step, means, z), z

    means, seeds = _begin(seed, proposal, len(ids))
    return lax.scan(advance, means, (seeds, proposal.steps, (proposal.factor, proposal.sites)))[1]


def _scan_in_segments(
    advance: Callable[[_Paths, Any], _Paths], paths: _Paths, inputs: tuple
) -> _Paths:
    """A scan whose gradient stores the paths once per segment, and recomputes the steps between.

    The inputs gain a last entry, which is False in the steps that pad the last segment.
    """
    n = len(inputs[0])
    count = -(-n // _SEGMENT)
    t = jnp.arange(n + -n % count).reshape(count, -1)

    def run(paths: _Paths, inputs: tuple) -> tuple[_Paths, None]:
        return lax.scan(lambda paths, x: (advance(paths, x), None), paths, inputs)

    def in_segments(x: Array) -> Array:
        return jnp.concatenate([x, x[: t.size - n]]).reshape(*t.shape, *x.shape[1:])

    segments = (*jax.tree.map(in_segments, inputs), t < n)
    return frugal_scan(run, paths, segments)[0]
