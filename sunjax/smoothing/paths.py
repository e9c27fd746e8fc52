"""Paths of z from the importance proposal, and their weights.

A path is drawn in time order, each z from its factor times its cavity given the earlier ones. It
follows one of the two laws of proposals.py, with the densities q₁ and q₂. If a share s of the paths
follow the second, defensive law, each path has the weight

    posterior / ((1 − s) q₁ + s q₂)  =  (posterior / q₁) × 1 / (1 − s + s q₂ / q₁),

so it is weighed under both. Its uniforms follow from its id number, so a path need not be stored to
be had again. The R paths are the last axis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.numerics.linalg import apply
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.uniforms import substream, uniform_at
from sunjax.outcomes.factors import Drawn, Factor, draw_in_order
from sunjax.runtime.compiling import Tree, frugal_scan, pinned, select
from sunjax.runtime.devices import is_cpu
from sunjax.smoothing.proposals import PathStep, Proposal

DEFENSIVE = 0.1  # The chance that an independent path comes from the defensive law.
# The steps of a segment, with one z in each. Shorter segments keep an island's weights more even,
# and cost more resampling and a longer lineage.
_LONGEST_SEGMENT = 32
_SHORTEST_SEGMENT = 2

# The choices that are made about a path have one table of uniforms, with a column for each id.
LAW_ROW = 0  # Which law it follows.
PRIORITY_ROW = 1  # Its priority in rejection_control.py.
REPRESENTATIVE_ROW = 2  # Which path stands for its island, in islands.py.
FIRST_RESAMPLING_ROW = 3  # The resampling of its island after the segment at step t is t further.


def is_defensive(seed: Array, ids: Array) -> Array:
    """Whether each of the independent paths with these ids follows the defensive law."""
    return uniform_at(seed, LAW_ROW, ids, jnp.float32) < DEFENSIVE


def unpaired(ids: Array) -> Array:
    """The even ids at which paths are drawn if none is to be the antithetic mirror of another."""
    return 2 * ids


class Paths(NamedTuple):
    """R paths so far."""

    means: Array  # (2, p, R) The filtered mean of the state, under each law.
    log_weight: Array  # (R,) The posterior's density over the first law's, up to a constant.
    log_odds: Array  # (R,) The second law's density over the first's.

    def log_share(self, share: float) -> Array:
        """The first law's density over that of a mixture which gives the second this share."""
        log_defensive_share = math.log(share) if share > 0 else -math.inf
        return -jnp.logaddexp(math.log1p(-share), self.log_odds + log_defensive_share)

    def log_mixture_weight(self, share: float) -> Array:
        """The posterior's density over that of such a mixture, up to a constant."""
        return self.log_weight + self.log_share(share)


class _Step(NamedTuple):
    """What drawing needs of one step, or of all steps with time first."""

    seed: Array
    laws: PathStep  # (2, …)
    factor: Factor  # (d,)
    sites: Sites  # (d,)


def _steps(seed: Array, proposal: Proposal) -> _Step:
    """The proposal's steps, each with a seed of its own."""
    seeds = jax.vmap(substream, in_axes=(None, 0))(seed, jnp.arange(len(proposal.centre)))
    return _Step(seed=seeds, laws=proposal.steps, factor=proposal.factor, sites=proposal.sites)


def _first_means(proposal: Proposal, count: int) -> Array:
    """The mean (2, p, R) of θ_0, from which every path starts under both laws."""
    return jnp.broadcast_to(proposal.start[:, None], (2, len(proposal.start), count))


def _of_law(is_second: Array, of_both_laws: Array) -> Array:
    """For each path, the first or the second law's part of an array (2, …, R)."""
    return jnp.where(is_second, of_both_laws[1], of_both_laws[0])


def _step_uniforms(step: _Step, ids: Array) -> Array:
    """A step's uniforms (d, R). Paths 2i and 2i + 1 are antithetic, and the pairs independent."""
    _, d = step.laws.sd.shape
    u = uniform_at(step.seed, jnp.arange(d)[:, None], ids >> 1, step.laws.sd.dtype)
    is_mirrored = ids & 1
    mirrored = jnp.minimum(1 - u, 1 - jnp.finfo(u.dtype).epsneg)
    return jnp.where(is_mirrored, mirrored, u)


class _Draw(NamedTuple):
    """One step of R paths."""

    z: Array  # (d, R)
    drawn: Drawn  # (d, R) What the factor says of z, under each path's own law.
    cavities: Cavities  # (2, d, R) Under both laws.
    predicted: Array  # (2, d, R) The predicted z under both laws.


def _draw(step: _Step, means: Array, ids: Array, defensive: Array) -> _Draw:
    """Draw each path's next z from the law that it follows."""
    u = _step_uniforms(step, ids)
    sd = step.laws.sd[..., None]
    predicted, t = step.laws.predict(means)
    followed = Cavities(t=_of_law(defensive, t), sd=_of_law(defensive, sd))
    coupling = _of_law(defensive, step.laws.coupling[..., None])
    drawn = draw_in_order(step.factor, followed, coupling, step.sites, u)
    z = followed.sd * drawn.z
    if len(z) > 1:
        t += apply(step.laws.coupling, z / sd)
    return _Draw(z=z, drawn=drawn, cavities=Cavities(t=t, sd=sd), predicted=predicted)


def _advance(
    paths: Paths, step: _Step, centre: Array, is_real: Array, ids: Array, defensive: Array
) -> Paths:
    """Extend the paths by a step, and weigh it under both laws unless it only fills a segment."""
    draw = _draw(step, paths.means, ids, defensive)
    t, sd = draw.cavities
    factor, sites = per_draw((step.factor, step.sites))
    other_cavities = Cavities(t=pinned(_of_law(~defensive, t)), sd=_of_law(~defensive, sd))
    by_other_law = factor.weigh(other_cavities, sites, draw.z / other_cavities.sd)
    first, second = select(defensive, (by_other_law, draw.drawn), (draw.drawn, by_other_law))

    correction = first.log_weight - log_site_integral(Cavities(t=t[0], sd=sd[0]), sites)
    # Each density is in units of its own cavity's sd.
    log_odds = second.log_density - first.log_density + jnp.log(sd[0] / sd[1])
    return Paths(
        means=step.laws.next_means(paths.means, draw.z - draw.predicted),
        log_weight=paths.log_weight + jnp.where(is_real, (correction - centre[:, None]).sum(0), 0),
        log_odds=paths.log_odds + jnp.where(is_real, log_odds.sum(0), 0),
    )


def run_paths(
    seed: Array,
    proposal: Proposal,
    ids: Array,
    defensive: Array,
    between: Callable[[Paths, Array], tuple[Paths, Tree]] | None = None,
) -> tuple[Paths, Tree | None]:
    """The paths with these ids (R,) at their end, and the outputs of `between`, stacked.

    After each segment of the series, `between(paths, its first step)` may change the paths, and
    give an output. The segments then have a fixed length, so that padding does not move them.
    """
    n = len(proposal.centre)
    count = num_segments(proposal)
    length = math.ceil(n / count) if between is None else min(n, _segment_length(proposal))

    def in_segments(array: Array) -> Array:
        """(n, …) as (segments, steps, …). The first steps come again, to fill the last segment."""
        filled = jnp.concatenate([array, array[: count * length - n]])
        return filled.reshape(count, length, *array.shape[1:])

    def one_step(paths: Paths, inputs: tuple[_Step, Array, Array]) -> tuple[Paths, None]:
        if is_cpu():  # A kernel that slices these by itself is not vectorised, and half as fast.
            inputs = jax.tree.map(lax.optimization_barrier, inputs)
        step, centre, is_real = inputs
        return _advance(paths, step, centre, is_real, ids, defensive), None

    def one_segment(
        paths: Paths, inputs: tuple[Array, tuple[_Step, Array, Array]]
    ) -> tuple[Paths, Tree | None]:
        first_step, steps = inputs
        paths, _ = lax.scan(one_step, paths, steps)
        if between is None:
            return paths, None
        return between(paths, first_step)

    steps = _steps(seed, proposal)
    means = _first_means(proposal, len(ids))
    t = jnp.arange(count * length).reshape(count, length)
    log_weight, log_odds = jnp.zeros((2, len(ids)), means.dtype)
    start = Paths(means=means, log_weight=log_weight, log_odds=log_odds)
    segments = t[:, 0], (jax.tree.map(in_segments, steps), in_segments(proposal.centre), t < n)
    # A gradient stores the paths once for each segment, and computes the steps between again.
    return frugal_scan(one_segment, start, segments)


def _segment_length(proposal: Proposal) -> int:
    """A segment's steps. Each z adds to the variance of a weight, and several at once add more."""
    _, d = proposal.centre.shape
    return max(_LONGEST_SEGMENT // d**2, _SHORTEST_SEGMENT)


def num_segments(proposal: Proposal) -> int:
    """The number of segments into which the proposal's series is cut."""
    return math.ceil(len(proposal.centre) / _segment_length(proposal))


def weigh_paths(
    seed: Array, proposal: Proposal, ids: Array, defensive: Array, share: float
) -> tuple[Array, Array]:
    """The log weights (R,) of paths of which this share comes from the defensive law.

    The weights' mean is the likelihood over EP's. Also returns `Paths.log_share`, whose exponential
    has mean one.
    """
    paths: Paths = run_paths(seed, proposal, ids, defensive)[0]
    return paths.log_mixture_weight(share), paths.log_share(share)


def replay_paths(seed: Array, proposal: Proposal, ids: Array, defensive: Array) -> Array:
    """The z (N, d, R) of the paths with these ids: (R,), or (segments, R) if they change."""

    def one_step(means: Array, inputs: tuple[Array, _Step]) -> tuple[Array, Array]:
        t, step = inputs
        current_ids = ids if ids.ndim == 1 else ids[t // _segment_length(proposal)]
        draw = _draw(step, means, current_ids, defensive)
        z = pinned(draw.z)
        return step.laws.next_means(means, z - draw.predicted), z

    steps = _steps(seed, proposal)
    means = _first_means(proposal, ids.shape[-1])
    _, z = lax.scan(one_step, means, (jnp.arange(len(proposal.centre)), steps))
    return z
