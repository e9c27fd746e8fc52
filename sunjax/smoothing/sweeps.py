"""The loop of expectation propagation, for one series or for a batch.

A sweep asks what each site should be, given its cavity, and moves all sites toward that at once.
The caller supplies the pass of the smoother that answers, and says how far from done a sweep is.
Outside `jit` the books are kept in NumPy.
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

Found = TypeVar("Found")

_UNDAMPED = 40  # After this many sweeps the longest step shrinks, which breaks any cycle.
_PATIENCE = 8  # As in `iterate`. Sites that swing make the residual rise for a while.


class Sweep(NamedTuple):
    """Where a sweep leaves each z."""

    sites: Sites
    mean: Array  # Of each tilted distribution.
    sd: Array
    change: Array  # What refitting each site would do to the mean of its z, over its variance.
    step: Array  # The share of that change that was made.

    @classmethod
    def before_any(cls, sites: Sites) -> "Sweep":
        """The start from these sites."""
        zeros = namespace().zeros_like(sites.precision)
        return cls(sites, zeros, zeros, zeros, zeros + 1)


class Progress(NamedTuple):
    """What one sweep did to each z, in the z's own standard deviations."""

    moved: Array  # How far its tilted mean and sd lie from those of the last sweep.
    shift: Array  # How far a full step of its own site would move its mean.
    sharpening: Array  # By what share that would raise its precision.


class Swept(NamedTuple, Generic[Found]):
    """The state of the loop."""

    sweep: Sweep
    found: Found  # What the caller keeps of the last sweep.
    turns: Array


def update_sites(last: Sweep, tilted: Tilted, turn: Array) -> tuple[Sweep, Progress]:
    """Move the sites toward those that match the tilted distributions."""
    xp = namespace()
    sites, target = last.sites, tilted.site
    mean, sd = tilted.mean, tilted.sd
    change = target.precision * (target.location - mean) - sites.precision * (sites.location - mean)

    # Sites that move together can overshoot together. One that swings back takes shorter steps.
    swings = (change * last.change < 0) & (abs(change) > 0.5 * abs(last.change))
    step = xp.where(swings, xp.maximum(last.step * 0.6, 1e-3), last.step * 1.15)
    step = xp.minimum(step, _UNDAMPED / xp.maximum(turn, _UNDAMPED).astype(step.dtype))
    kept = (1 - step) * sites.precision
    precision = kept + step * target.precision
    share = kept / xp.where(precision == 0, 1, precision)
    following = Sites(precision, target.location + share * (sites.location - target.location))

    moved = (abs(mean - last.mean) + abs(sd - last.sd)) / sd
    moved = xp.maximum(moved, abs(change) * sd * (step < 1))  # Short steps must not hide it.
    progress = Progress(moved, change * sd, (target.precision - sites.precision) * sd**2)
    return Sweep(following, mean, sd, change, step), progress


def run_sweeps(
    refit: Callable[[Sites], tuple[Tilted, Found]],
    assess: Callable[[Found, Found, Progress], tuple[Found, Array]],
    start: Sites,
    blank: Found,
    tolerances: Tolerances,
    most: int | Array,
    may_be_negative: bool = False,
) -> tuple[Swept[Found], Array]:
    """Sweep until the residual is within the tolerances. Also returns whether it is.

    Args:
        refit: the tilted distributions under some sites, and anything else that the pass found.
        assess: from what the last sweep and this one found, what to keep, and the residual.
        start: the first sites.
        blank: what stands for the findings before the first sweep.
        tolerances: as in `iterate`.
        most: the largest number of sweeps.
        may_be_negative: whether a site's precision may be.
    """
    xp = namespace()

    def one_sweep(last: Swept[Found], turn: Array) -> tuple[Swept[Found], Array]:
        tilted, found = refit(last.sweep.sites)
        sweep, progress = update_sites(last.sweep, tilted, turn)
        found, residual = assess(last.found, found, progress)
        following = Swept(sweep, found, last.turns + 1)
        if not may_be_negative:
            return following, residual
        has_failed = xp.isnan(residual) & (last.sweep.sites.precision < 0).any()
        retreat = last._replace(sweep=_retreat(last.sweep)), xp.ones_like(residual)
        return select(has_failed, retreat, (following, residual))

    first = Swept(Sweep.before_any(start), blank, xp.zeros((), np.int32))
    return iterate(one_sweep, first, tolerances, most, start.precision.dtype, _PATIENCE)


def _retreat(last: Sweep) -> Sweep:
    """Negative precisions can add up to a law without a variance. So halve them, and go slower."""
    sites = last.sites
    weaker = Sites(sites.precision / 2, 2 * sites.location - last.mean)
    return last._replace(sites=select(sites.precision < 0, weaker, sites), step=last.step / 2)
