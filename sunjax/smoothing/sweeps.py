"""The loop of expectation propagation (Minka, 2001), for one series or for a batch.

A cavity times its factor is a *tilted* distribution. A site is right if the cavity times the site
has the same mean and variance. A *sweep* finds that target for each site, and moves all sites
toward their targets at once. In a site's precision and slope, the move is

    site ← (1 − step) site + step × target.

The caller supplies the pass of the smoother that gives the targets, and says how far from done a
sweep is. Outside `jit` the books are kept in NumPy.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.outcomes.factors import Tilted
from sunjax.runtime.compiling import select
from sunjax.runtime.iterating import Tolerances, iterate
from sunjax.runtime.waiting import namespace

Findings = TypeVar("Findings")

# Each site has a step of its own. Shorter steps calm sites that swing, and slow all the others.
_SWING = 0.5  # A site swings if its change turns round, and keeps over this share of its size.
_SHRINK = 0.6  # What a swing multiplies the step by.
_GROW = 1.15  # What any other sweep multiplies it by.
_SHORTEST_STEP = 1e-3
_UNDAMPED = 40  # After this many sweeps the longest step shrinks, which breaks any cycle.
_PATIENCE = 8  # As in `iterate`. Sites that swing make the residual rise for a while.


class Sweep(NamedTuple):
    """Where a sweep leaves each z. All arrays have the shape of the sites."""

    sites: Sites
    mean: Array  # Of each tilted distribution.
    sd: Array
    change: Array  # What refitting each site would do to the mean of its z, over its variance.
    step: Array  # The share of that change that was made.

    @classmethod
    def before_any(cls, sites: Sites) -> "Sweep":
        """The state from which the first sweep starts, with these sites and full steps."""
        zeros = namespace().zeros_like(sites.precision)
        return cls(sites=sites, mean=zeros, sd=zeros, change=zeros, step=zeros + 1)


class Progress(NamedTuple):
    """What one sweep did to each z, in the z's own standard deviations."""

    moved: Array  # How far its tilted mean and sd lie from those of the last sweep.
    shift: Array  # How far a full step of its own site would move its mean.
    sharpening: Array  # By what share that would raise its precision.


class Swept(NamedTuple, Generic[Findings]):
    """The state of the loop."""

    sweep: Sweep
    found: Findings  # What the caller keeps of the last sweep.
    turns: Array  # The number of sweeps so far.


def update_sites(last: Sweep, tilted: Tilted, turn: Array) -> tuple[Sweep, Progress]:
    """Move the sites toward those that match the tilted distributions, in sweep number `turn`."""
    xp = namespace()
    target = tilted.site
    mean = tilted.mean
    sd = tilted.sd
    change = _log_slope(target, mean) - _log_slope(last.sites, mean)
    step = _next_step(last, change, turn)
    sites = _moved_toward(last.sites, target, step)

    moved = (abs(mean - last.mean) + abs(sd - last.sd)) / sd
    # A short step must not hide how far a full one would go. Unlike `where`, a product keeps NaN.
    full_move = abs(change) * sd
    is_short = step < 1
    moved = xp.maximum(moved, full_move * is_short.astype(full_move.dtype))
    progress = Progress(
        moved=moved,
        shift=change * sd,
        sharpening=(target.precision - last.sites.precision) * sd**2,
    )
    return Sweep(sites=sites, mean=mean, sd=sd, change=change, step=step), progress


def _log_slope(sites: Sites, z: Array) -> Array:
    """The slope of each site's log at z."""
    return sites.precision * (sites.location - z)


def _next_step(last: Sweep, change: Array, turn: Array) -> Array:
    """The share of its change that each site makes in this sweep.

    Sites that move together can overshoot together. One that swings back takes shorter steps.
    """
    xp = namespace()
    turns_round = change * last.change < 0
    swings = turns_round & (abs(change) > _SWING * abs(last.change))
    shorter = xp.maximum(last.step * _SHRINK, _SHORTEST_STEP)
    step = xp.where(swings, shorter, last.step * _GROW)
    longest = _UNDAMPED / xp.maximum(turn, _UNDAMPED).astype(step.dtype)
    return xp.minimum(step, longest)


def _moved_toward(sites: Sites, target: Sites, step: Array) -> Sites:
    """The sites whose precision and slope lie this share of the way to the target's."""
    kept = (1 - step) * sites.precision
    precision = kept + step * target.precision
    old_share = kept / namespace().where(precision == 0, 1, precision)
    location = target.location + old_share * (sites.location - target.location)
    return Sites(precision=precision, location=location)


def run_sweeps(
    refit: Callable[[Sites], tuple[Tilted, Findings]],
    assess: Callable[[Findings, Findings, Progress], tuple[Findings, Array]],
    start: Sites,
    blank: Findings,
    tolerances: Tolerances,
    most: int | Array,
    may_be_negative: bool = False,
) -> tuple[Swept[Findings], Array]:
    """Sweep until the residual is within the tolerances. Also returns whether it is.

    Args:
        refit: the tilted distributions under some sites, and anything else that the pass found.
        assess: from what the last sweep and this one found, what to keep, and the residual.
        start: the first sites.
        blank: what stands for the findings before the first sweep.
        tolerances: as in `iterate`.
        most: the largest number of sweeps.
        may_be_negative: whether a site's precision may be negative.
    """
    xp = namespace()

    def one_sweep(last: Swept[Findings], turn: Array) -> tuple[Swept[Findings], Array]:
        tilted, findings = refit(last.sweep.sites)
        sweep, progress = update_sites(last.sweep, tilted, turn)
        findings, residual = assess(last.found, findings, progress)
        following = Swept(sweep=sweep, found=findings, turns=last.turns + 1)
        if not may_be_negative:
            return following, residual
        has_failed = xp.isnan(residual) & (last.sweep.sites.precision < 0).any()
        retreated = last._replace(sweep=_retreat(last.sweep))
        unfinished = xp.ones_like(residual)  # Unlike NaN, this residual lets the loop go on.
        return select(has_failed, (retreated, unfinished), (following, residual))

    first = Swept(sweep=Sweep.before_any(start), found=blank, turns=xp.zeros((), np.int32))
    return iterate(one_sweep, first, tolerances, most, start.precision.dtype, _PATIENCE)


def _retreat(last: Sweep) -> Sweep:
    """Halve the negative precisions, which can add up to a law without a variance, and go slower.

    Each such site keeps its slope at the tilted mean.
    """
    sites = last.sites
    weaker = Sites(precision=sites.precision / 2, location=2 * sites.location - last.mean)
    return last._replace(sites=select(sites.precision < 0, weaker, sites), step=last.step / 2)
