"""The likelihood p(y | parameters), for a batch of values of the parameters.

It comes in two ways. EP's value is approximate and has no noise, and guides the adaptation. A
path's weight is noisy and has no bias, and is what the draws rest on. For measurements the Kalman
filter makes both exact.

A batch has `width` values. Its systems have a member for each unit of each value, so
B = width × units. One series is a panel of one unit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Systems, filter_all, fit_all
from sunjax.learning.joint.particles import draw_paths
from sunjax.learning.joint.site_cache import SiteCache
from sunjax.runtime.compiling import select
from sunjax.runtime.waiting import at_hand, namespace


class WeightedPaths(NamedTuple):
    """One path for each member."""

    log_likelihood: Array  # (B,) The log of an unbiased estimate of the member's likelihood.
    x: Array  # (q, B) The first state, and then any fixed coefficients.
    states: Array  # (n, p, B)


class BatchLikelihood:
    """The likelihood of the systems that `systems_at` gives for values (width, k)."""

    def __init__(
        self, systems_at: Callable[[Array], Systems], start: Array, width: int, units: int
    ) -> None:
        self.systems_at = systems_at
        self.width = width
        self.units = units
        self.at_start = systems_at(namespace().tile(start, (width, 1)))
        self.is_gaussian = self.at_start.steps.factor.is_gaussian

    def total(self, systems: Systems, by_member: Array) -> Array:
        """Each value's log likelihood (width,), from those (B,) of its units."""
        xp = namespace()
        is_invalid = at_hand(systems.log_constant)[0] == -np.inf
        by_member = xp.where(is_invalid, -np.inf, by_member)
        by_value = by_member.reshape(-1, self.units).sum(1)
        return by_value + xp.zeros(self.width)  # Systems that no parameter changes have one value.

    def by_ep(self, values: Array, spread: Array, cache: SiteCache) -> tuple[SiteCache, Array]:
        """The cache with these values' sites, and EP's log likelihood (width,) at each."""
        systems = self.systems_at(values)
        if self.is_gaussian:
            return cache, self.total(systems, filter_all(systems, systems.guess).log_evidence)
        cached = cache.sites_near(values, spread)
        is_cold = cache.is_empty()
        start = select(is_cold, at_hand(systems.guess), cached)
        fitted = fit_all(systems, start, cold=is_cold)
        return cache.renewed(values, fitted), self.total(systems, fitted.log_evidence)

    def sites_for_paths(
        self, systems: Systems, values: Array, spread: Array, cache: SiteCache, sweeps: Array | None
    ) -> Sites:
        """The sites from which paths are drawn: the cache's, after any `sweeps` of EP."""
        if self.is_gaussian:
            return systems.guess
        if sweeps is None:
            return cache.flattened_near(values, spread)
        return fit_all(systems, cache.sites_near(values, spread), sweeps).flattened()

    def by_paths(
        self, seed: Array, ids: Numbers, systems: Systems, sites: Sites, particles: int
    ) -> WeightedPaths:
        """A path for each member, picked among so many particles. The values have these `ids`."""
        gaussian = filter_all(systems, sites)
        member_ids = ids[:, None] * self.units + np.arange(self.units, dtype=np.uint32)
        log_weight, x, states = draw_paths(
            seed, member_ids.ravel(), systems, sites, gaussian, particles
        )
        return WeightedPaths(
            log_likelihood=gaussian.log_evidence + log_weight, x=x[:, 0], states=states[:, :, 0]
        )
