"""EP's sites at one batch of values of the parameters, from which other values start.

Sites change slowly with the parameters. So those of a near value save most of EP's sweeps, and are
often good enough to draw paths from as they are.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Fitted
from sunjax.runtime.compiling import select
from sunjax.runtime.waiting import namespace


class SiteCache(NamedTuple):
    """The sites of the last batch that EP fitted. Each value has a member for each unit."""

    values: Array  # (width, k) Of the parameters. NaN where a value has no sites worth keeping.
    sites: Sites  # (n, d, B) EP's own.
    flattened: Sites  # (n, d, B) Those for drawing paths.

    @classmethod
    def empty(cls, width: int, k: int, guess: Sites) -> "SiteCache":
        """A cache of no values, whose sites are only this guess."""
        return cls(values=namespace().full((width, k), np.nan), sites=guess, flattened=guess)

    def is_empty(self) -> Array:
        """Whether no value has sites yet."""
        return namespace().isnan(self.values).all()

    def sites_near(self, x: Array, spread: Array) -> Sites:
        """EP's sites at the cached value nearest each of x (width, k), in units of `spread`."""
        return _take_members(self.sites, self._nearest_members(x, spread))

    def flattened_near(self, x: Array, spread: Array) -> Sites:
        """The flattened sites at the cached value nearest each of x."""
        return _take_members(self.flattened, self._nearest_members(x, spread))

    def _nearest_members(self, x: Array, spread: Array) -> Array:
        """For each member (B,) of a new batch, the cached member of its unit and nearest value."""
        xp = namespace()
        size = self.sites.precision.shape[-1]
        width = min(len(x), size)  # Systems that no parameter changes have one member.
        units = size // width
        differences = (x[:width, None] - self.values[:width]) / spread
        distances = (differences**2).sum(-1)
        nearest = xp.where(xp.isnan(distances), np.inf, distances).argmin(1)
        return (nearest[:, None] * units + np.arange(units)).ravel()

    def renewed(self, x: Array, fitted: Fitted) -> "SiteCache":
        """The cache of a batch that was just fitted at x, or this one if none of that is of use."""
        xp = namespace()
        width = min(len(x), len(fitted.mismatch))
        by_member = xp.where(xp.isfinite(fitted.log_evidence), fitted.mismatch, np.nan)
        mismatch = by_member.reshape(width, -1).max(1)  # A value is as good as its worst unit.
        least = xp.where(xp.isnan(mismatch), np.inf, mismatch).min()
        # A value is kept if EP has nearly converged there, or has come about as close as anywhere.
        is_kept = mismatch < 1 + 2 * least
        fresh = SiteCache(
            values=xp.where(is_kept[:, None], x, np.nan),
            sites=fitted.sweep.sites,
            flattened=fitted.flattened(),
        )
        return select(is_kept.any(), fresh, self)


def _take_members(sites: Sites, members: Array) -> Sites:
    xp = namespace()
    return Sites(
        precision=xp.take(sites.precision, members, axis=2),
        location=xp.take(sites.location, members, axis=2),
    )
