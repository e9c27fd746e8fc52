"""A design with series or groups, as the hierarchy that the chains draw from."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from sunjax.frames.design import Design
from sunjax.frames.priors import look_up
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout
from sunjax.frames.series.model import SeriesModel
from sunjax.frames.series.shared import Shared
from sunjax.frames.series.starts import log_scales
from sunjax.learning.chains.hierarchy import CoefficientSites, Hierarchy, UnitBatch, UnitSites
from sunjax.learning.chains.shared import SharedSite
from sunjax.learning.conditionals import fit_near
from sunjax.learning.elimination import Eliminated, eliminate
from sunjax.runtime.threads import side_by_side
from sunjax.runtime.waiting import at_hand

# EP misjudges a wide prior on data that bound it from one side. So the first levels are sampled if
# over this share of the series have only such rows.
_ONE_SIDED = 0.02


class _BatchSites(NamedTuple):
    squares: np.ndarray  # (Q + 1, Q + 1) As `SharedSite.of` takes them.
    precision: np.ndarray  # (B, j, j) Of u.
    slope: np.ndarray  # (B, j, Q + 1)


class Panel:
    """The series that have usable rows are the *units*.

    It keeps what the latest Gaussian approximation left of each row: EP's site, and its innovation.
    """

    def __init__(self, design: Design, rows: FrameRows, samples_groups: bool = False) -> None:
        """Measured groups have their coefficients integrated out, unless it `samples_groups`."""
        self.design, self.rows = design, rows
        self.layout = Layout(design, rows)
        self.shared = Shared(self.layout)
        self.units = np.unique(rows.series[rows.usable])
        self.sites = self.layout.guessed_sites()
        self.innovations = np.zeros((rows.size, len(design.classes)))
        self.model = SeriesModel(design, self.layout.model.gaps, self._sampled(samples_groups))

    def _sampled(self, samples_groups: bool) -> tuple[int, ...]:
        """The positions of u among a series' coefficients."""
        design, order = self.design, self.design.own_coefficients.order
        response, rows = design.reader.response, self.rows.take(self.rows.usable)
        if not design.reader.has_series:
            is_sampled = ~design.drifts & (samples_groups or not response.is_gaussian)
        else:
            sides = response.sides(rows.y, rows.values)[:, 0]
            is_one_sided = abs(np.bincount(rows.series, sides)) == np.bincount(rows.series)
            is_needed = is_one_sided[self.units].mean() > _ONE_SIDED
            is_level = [x.is_own_level and not i for x in design.terms for i in range(len(x.names))]
            is_sampled = np.logical_and(is_needed, is_level)
        return tuple(np.flatnonzero(is_sampled[design.own][order]).tolist())

    def hierarchy(self) -> Hierarchy:
        """As the sampler takes it."""
        design = self.design
        median = np.array([design.parameters[name].start for name in design.own_parameters])
        batches = self.layout.batches(self.units, size=0)
        stacks = itertools.groupby(batches, key=lambda batch: batch.rows.shape)
        return Hierarchy(
            model=self.model,
            batches=tuple(
                jax.tree.map(lambda *x: np.stack(x), *map(self._unit_batch, stack))
                for _, stack in stacks
            ),
            log_prior=Partial(look_up, design.tables(design.own_parameters)),
            median=median,
            starts=median[:, None] + log_scales(design, self.rows, self.units),
            is_tied=not design.reader.has_series,
            shared=self.shared.model(),
            coefficient_sites=self.coefficient_sites,
            devices=self.layout.devices,
            seconds=self._seconds(),
        )

    def _unit_batch(self, batch: Batch) -> UnitBatch:
        return UnitBatch(
            units=batch.filled,
            is_real=batch.is_wanted,
            data=self.layout.laid_out(batch),
            columns=batch.laid_out(self.shared.fixed),
            loadings=batch.laid_out(self.shared.loadings),
            places=batch.laid_out(self.shared.places),
        )

    def _seconds(self) -> float:
        """For a gradient on one core, from the nanoseconds that each part was timed to take."""
        _, m, q = self.layout.data.F.shape
        of_the_filter = 0 if self.model.is_exact else 40 * (q + 1)
        of_the_outcome = 20 if self.model.is_gaussian else 100 if self.model.is_exact else 400
        of_the_shared = len(self.shared.names) * self.shared.size**3 / 4  # Its share of a turn.
        each_row = m * (of_the_filter + of_the_outcome + 2 * self.shared.fixed.shape[2])
        return 1e-9 * (300_000 + self.rows.size * each_row + of_the_shared)

    def coefficient_sites(self, x: np.ndarray, w: np.ndarray) -> CoefficientSites:
        """By EP at the parameters x (k, 1 or S) and the shared coefficients w."""
        x, shift = np.broadcast_to(x, (len(x), len(self.units))), self.shared.signal(w)

        def one(batch: Batch) -> _BatchSites:
            members = self.layout.members(batch, x.T[batch.filled], batch.laid_out(shift))
            sites = at_hand(members.systems.guess)
            if not self.model.is_gaussian:
                sites = fit_near(members.systems, batch.sites(members, self.sites)).sweep.sites
                batch.store_sites(members, self.sites, sites)
            found = eliminate(members.systems, sites, members.H, self.shared.columns(batch))
            innovations = found.residuals[:, : sites.precision[..., 0].size, -1]
            batch.store(self.innovations, innovations.T.reshape(sites.precision.shape))
            residuals = np.nan_to_num(found.residuals[batch.is_wanted]).reshape(-1, len(w) + 1)
            precision, slope = self._sites_of_u(found, x[:, batch.filled], w)
            return _BatchSites(residuals.T @ residuals, precision, slope)

        j, count = len(self.model.sampled), len(self.units)
        squares = np.zeros((len(w) + 1, len(w) + 1))
        own = UnitSites(np.zeros((j, j, count)), np.zeros((j, len(w) + 1, count)))
        batches = list(self.layout.batches(self.units, self.shared.size))
        for batch, found in zip(batches, side_by_side(one, batches), strict=True):
            squares += found.squares
            for whole, part in zip(own, found[1:], strict=True):
                whole[..., batch.wanted] = np.moveaxis(np.nan_to_num(part[batch.is_wanted]), 0, -1)
        return CoefficientSites(SharedSite.of(squares, w), own)

    def _sites_of_u(
        self, found: Eliminated, x: np.ndarray, w: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its Gaussian posterior over its prior. `found` has the shared coefficients less w."""
        sampled = list(self.model.sampled)
        root, mean = found.root[:, sampled], found.mean[:, sampled]
        mean[..., -1] -= mean[..., :-1] @ w
        prior_root = self.model.coefficient_root(x).transpose(2, 0, 1)
        precision = np.linalg.inv(root @ root.mT)
        values, axes = np.linalg.eigh(
            np.nan_to_num(precision - np.linalg.inv(prior_root @ prior_root.mT))
        )
        return axes * values.clip(0)[:, None] @ axes.mT, precision @ mean
