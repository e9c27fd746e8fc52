"""A design with series or groups, as the hierarchy that the chains draw from.

The symbols are those of `learning/chains/hierarchy.py`. Each of S units has k parameters x, and j
sampled coefficients u. The Q shared coefficients are w.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from sunjax.frames.design import Design
from sunjax.frames.priors import look_up
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout
from sunjax.frames.series.labels import series_of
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

# The nanoseconds that each part of a gradient was timed to take on one core.
_FOR_A_CALL = 300_000
_FOR_A_CUBE = 1 / 12  # Of the length of w, for each shared parameter. It is the share of a turn.
# And for each signal of each row:
_FOR_A_FILTERED_COEFFICIENT = 13
_FOR_A_PAIR_OF_STATES = 2  # With each such coefficient.
_FOR_A_SHARED_COLUMN = 2
_FOR_A_GAUSSIAN_OUTCOME = 20
_FOR_AN_EXACT_OUTCOME = 100
_FOR_AN_OUTCOME_BY_EP = 250


def seconds_of_a_gradient(model: SeriesModel, num_signals: int) -> float:
    """About how long units with so many signals in all take on one core, apart from w."""
    p = model.coefficients.num_states
    q = len(model.coefficients.order)
    for_a_column = _FOR_A_FILTERED_COEFFICIENT + _FOR_A_PAIR_OF_STATES * p**2
    for_the_filter = 0 if model.is_exact else for_a_column * (q + 1)
    if model.is_gaussian:
        for_the_outcome = _FOR_A_GAUSSIAN_OUTCOME
    elif model.is_exact:
        for_the_outcome = _FOR_AN_EXACT_OUTCOME
    else:
        for_the_outcome = _FOR_AN_OUTCOME_BY_EP
    return 1e-9 * (_FOR_A_CALL + num_signals * (for_the_filter + for_the_outcome))


class _BatchSites(NamedTuple):
    """What one batch says about w and u, by a Gaussian approximation."""

    squares: np.ndarray  # (Q + 1, Q + 1) As `SharedSite.of` takes them.
    precision: np.ndarray  # (B, j, j) Of u.
    slope: np.ndarray  # (B, j, Q + 1)


class Panel:
    """The series that have usable rows are the *units*.

    It keeps what the latest Gaussian approximation left of each row: EP's site, and its innovation.
    """

    def __init__(self, design: Design, rows: FrameRows, samples_groups: bool = False) -> None:
        """Measured groups have their coefficients integrated out, unless it `samples_groups`."""
        self.design = design
        self.rows = rows
        self.layout = Layout(design, rows)
        self.shared = Shared(self.layout)
        self.units = np.unique(series_of(rows)[rows.usable])
        self.sites = self.layout.guessed_sites()
        self.innovations = np.zeros((rows.size, len(design.classes)))
        self.model = SeriesModel(design, self.layout.model.gaps, self._sampled(samples_groups))

    def _sampled(self, samples_groups: bool) -> tuple[int, ...]:
        """The positions of u among a series' coefficients, in the order of a system."""
        design = self.design
        coefficients = design.own_coefficients
        if design.reader.has_series:
            is_first_level = np.array(
                [
                    term.is_own_level and i == 0
                    for term in coefficients.terms
                    for i in range(len(term.names))
                ]
            )
            is_sampled = is_first_level & (self._share_one_sided() > _ONE_SIDED)
        else:
            is_needed = samples_groups or not design.reader.response.is_gaussian
            is_sampled = ~coefficients.drifts & is_needed
        return tuple(np.flatnonzero(is_sampled[coefficients.order]).tolist())

    def _share_one_sided(self) -> float:
        """The share of the units whose rows all bound the signal from the same side only."""
        rows = self.rows.take(self.rows.usable)
        sides = self.design.reader.response.sides(rows.y, rows.values)[:, 0]
        series = series_of(rows)
        is_one_sided = abs(np.bincount(series, sides)) == np.bincount(series)
        return is_one_sided[self.units].mean()

    def hierarchy(self) -> Hierarchy:
        """The posterior, as the sampler takes it."""
        design = self.design
        median = np.array([design.parameters[name].start for name in design.own_parameters])
        stacks = []
        by_shape = itertools.groupby(
            self.layout.batches(self.units, in_a_scan=True), lambda batch: batch.rows.shape
        )
        for _, batches in by_shape:
            of_one_shape = [self._unit_batch(batch) for batch in batches]
            stacks.append(jax.tree.map(lambda *arrays: np.stack(arrays), *of_one_shape))
        return Hierarchy(
            model=self.model,
            batches=tuple(stacks),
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
        columns, loadings, places = self.shared.compact
        return UnitBatch(
            units=batch.filled,
            is_real=batch.is_wanted,
            data=self.layout.laid_out(batch),
            columns=batch.laid_out(columns),
            loadings=batch.laid_out(loadings),
            places=batch.laid_out(places),
        )

    def _seconds(self) -> float:
        """About how long a gradient takes on one core."""
        num_signals = self.rows.size * self.layout.data.F.shape[1]
        for_the_columns = _FOR_A_SHARED_COLUMN * self.shared.compact.columns.shape[2] * num_signals
        for_the_moves = _FOR_A_CUBE * self.shared.size**3 * len(self.shared.names)
        for_the_shared = 1e-9 * (for_the_columns + for_the_moves)
        return seconds_of_a_gradient(self.model, num_signals) + for_the_shared

    def coefficient_sites(self, x: np.ndarray, w: np.ndarray) -> CoefficientSites:
        """Gaussians that stand for the likelihood of w and of u, by EP at x (k, 1 or S) and w."""
        S = len(self.units)
        j = len(self.model.sampled)
        x = np.broadcast_to(x, (len(x), S))
        shift = self.shared.signal(w)
        batches = list(self.layout.batches(self.units, extra_columns=self.shared.size))
        by_batch = side_by_side(lambda batch: self._sites_of_batch(batch, x, w, shift), batches)

        squares = np.zeros((len(w) + 1, len(w) + 1))
        precision = np.zeros((j, j, S))
        slope = np.zeros((j, len(w) + 1, S))
        for batch, sites in zip(batches, by_batch, strict=True):
            squares += sites.squares
            precision[..., batch.wanted] = _units_last(sites.precision, batch)
            slope[..., batch.wanted] = _units_last(sites.slope, batch)
        return CoefficientSites(
            shared=SharedSite.of(squares, w), own=UnitSites(precision=precision, slope=slope)
        )

    def _sites_of_batch(
        self, batch: Batch, x: np.ndarray, w: np.ndarray, shift: np.ndarray
    ) -> _BatchSites:
        """One batch's part of `coefficient_sites`. It stores its rows' sites and innovations."""
        members = self.layout.members(batch, x.T[batch.filled], batch.laid_out(shift))
        sites = at_hand(members.systems.guess)
        if not self.model.is_gaussian:
            sites = fit_near(members.systems, batch.sites(members, self.sites)).sweep.sites
            batch.store_sites(members, self.sites, sites)

        # The shift holds w already, so this is in terms of the change from w.
        eliminated = eliminate(members.systems, sites, members.H, self.shared.columns(batch))
        n, d, width = sites.precision.shape
        innovations = eliminated.residuals[:, : n * d, -1]  # With no change from w.
        batch.store(self.innovations, innovations.T.reshape(n, d, width))
        residuals = np.nan_to_num(eliminated.residuals[batch.is_wanted]).reshape(-1, len(w) + 1)
        precision, slope = self._sites_of_u(eliminated, x[:, batch.filled], w)
        return _BatchSites(squares=residuals.T @ residuals, precision=precision, slope=slope)

    def _sites_of_u(
        self, eliminated: Eliminated, x: np.ndarray, w: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The precision and the slope of u's Gaussian posterior, divided by its prior."""
        sampled = list(self.model.sampled)
        mean = eliminated.mean[:, sampled]
        mean[..., -1] -= mean[..., :-1] @ w  # It acted on the change from w, and now on w itself.
        root = eliminated.root[:, sampled]
        posterior_precision = np.linalg.inv(root @ root.mT)
        prior_root = self.model.coefficient_root(x).transpose(2, 0, 1)
        prior_precision = np.linalg.inv(prior_root @ prior_root.mT)
        # A site of negative precision would make no proper law, so such directions are dropped.
        difference = np.nan_to_num(posterior_precision - prior_precision)
        values, axes = np.linalg.eigh(difference)
        precision = axes * values.clip(0)[:, None] @ axes.mT
        return precision, posterior_precision @ mean


def _units_last(by_member: np.ndarray, batch: Batch) -> np.ndarray:
    """The real members' part of an array (B, …) as (…, units), with no NaN from an overflow."""
    return np.moveaxis(np.nan_to_num(by_member[batch.is_wanted]), 0, -1)
