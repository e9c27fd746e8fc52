"""A Gaussian filter for many series and what they share, for each of a fit's M parameter sets.

The shared states tie all series together, so the exact covariance would be dense. Here a few
standard normal *factors* carry it:

    shared coefficients = their mean + loadings @ factors
    each series' own    = their mean + loadings @ factors + noise of its own

Given the r factors the series are independent, so each takes a Kalman step by itself. A mean and
its loadings are kept side by side, as one matrix that acts on (factors, 1).

Each new time adds its shared shocks as more factors. After the update the factors are turned so
that the first few hold all that the shared states depend on, and the least important are dropped.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout, Start, StoredSites
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.series.labels import grouping_of_series, series_of
from sunjax.learning.conditionals import fit_near
from sunjax.learning.elimination import Eliminated, eliminate

_SPARE_FACTORS = 4  # Beyond one for each shared state. They remember its recent past.
_NEWTON_STEPS = 3  # For the factors, if the outcome is not Gaussian.
_ROUNDING = 1e-8  # A direction of the draws that is so much smaller than the largest is none.

# From the positions (n, B) of a batch's rows and its sets (B,), the shared states (…, B, p, r + 1).
_StatesAt = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Updated(NamedTuple):
    """What some rows say, given factors f."""

    squares: np.ndarray  # (M, r + 1, r + 1) At (f, 1) they give −2 log p(rows | f).
    own: np.ndarray  # (series, M, q, r + 1) It is as before for a series without rows.
    own_root: np.ndarray  # (series, M, q, q)


class JointFilter:
    """The law of all coefficients, given the rows so far. Without shared states, r is 0.

    Attributes:
        step: the time of the shared states.
        states: (M, p, r + 1) the shared coefficients that drift.
        fixed: (M, K, r + 1) the other shared ones.
        own_steps: (series,) the time of each series' last row, or NaN before its first.
        own: (series, M, q, r + 1) each series' own coefficients at that time.
        own_root: (series, M, q, q) of their covariance, given the factors.
    """

    @np.errstate(all="ignore")
    def __init__(self, fit: SeriesFit) -> None:
        """The law after the fit's rows."""
        design = fit.design
        M = fit.num_parameter_sets
        self.fit = fit
        self._is_shared_state = ~design.own[design.drifts]
        self._is_shared_fixed = ~design.own[~design.drifts]

        # The fit's draws give the law of what is shared, by a regression on the factors.
        state_draws = fit.drifting[..., self._is_shared_state]
        factors = _whitened(state_draws[:, -1])
        states_by_time = _in_factors(state_draws, factors, M)
        self.step = fit.steps[-1]
        self.states = states_by_time[:, -1]
        self.fixed = _in_factors(fit.fixed[:, self._is_shared_fixed], factors, M)

        num_series = len(grouping_of_series(design.reader).labels)
        q = int(design.own.sum())
        self.own_steps = np.full(num_series, np.nan)
        self.own = np.zeros((num_series, M, q, factors.shape[1] + 1))
        self.own_root = np.zeros((num_series, M, q, q))
        time_of_row = fit.times_of(fit.rows)
        updated = self._updated(
            Layout(design, fit.rows, self.own_steps),
            StoredSites(*fit.sites),
            lambda rows, sets: states_by_time[sets, time_of_row[rows]],
        )
        # Its squares are not used, since these rows have had their say about the factors already.
        self._keep(updated, fit.rows)

    @np.errstate(all="ignore")
    def update(self, rows: FrameRows) -> None:
        """Take in the rows of the next time."""
        design = self.fit.design
        M, p, _ = self.states.shape
        r = self.states.shape[2] - 1
        layout = Layout(design, rows, self.own_steps)
        sites = layout.guessed_sites()
        if p:
            self._predict(rows.steps[0])

        # Newton's method finds the factors' mode. Each step moves their origin to its best guess.
        num_steps = _NEWTON_STEPS if p and not design.reader.response.is_gaussian else 1
        origin = np.zeros((M, r + p, 1))
        for _ in range(num_steps):
            updated = self._updated(layout, sites, lambda _, sets: self.states[sets])
            precision = np.eye(r + p) + updated.squares[:, :-1, :-1]
            gradient = updated.squares[:, :-1, -1:] + origin
            move = -np.linalg.solve(precision, gradient)
            origin += move
            for mean in self.states, self.fixed, self.own, updated.own:
                mean[..., -1:] += mean[..., :-1] @ move
        self._keep(updated, rows)

        if p:
            precision_root = np.linalg.cholesky(precision)
            self._turn(np.linalg.inv(precision_root).mT)  # The factors are standard normal again.
            self._turn(self._most_important(r))

    def draw(self, random: np.random.Generator, count: int, number: int) -> tuple[SeriesFit, Start]:
        """For one draw of each set's factors: `count` draws of what is shared, and the rest's law.

        `number` is that of the backtest's origin.
        """
        M = len(self.states)
        normals = random.normal(size=(M, self.states.shape[2] - 1))
        factors = np.hstack([normals, np.ones((M, 1))])[..., None]
        sets = np.arange(count) % M
        states = np.zeros((count, 1, len(self._is_shared_state)))
        states[:, 0, self._is_shared_state] = (self.states @ factors)[sets, :, 0]
        fixed = np.zeros((count, len(self._is_shared_fixed)))
        fixed[:, self._is_shared_fixed] = (self.fixed @ factors)[sets, :, 0]

        coordinates = self.fit.coordinates[sets]
        shared = self.fit.with_draws(coordinates=coordinates, drifting=states, fixed=fixed)
        own_mean = (self.own @ factors)[..., 0]
        start = Start(steps=self.own_steps, mean=own_mean, root=self.own_root, number=number)
        return dataclasses.replace(shared, steps=np.array([self.step])), start

    def _keep(self, updated: _Updated, rows: FrameRows) -> None:
        self.own = updated.own
        self.own_root = updated.own_root
        self.own_steps[series_of(rows)] = rows.steps

    def _predict(self, step: float) -> None:
        """Move the shared states to this time. Their p shocks become the first factors."""
        design = self.fit.design
        M, p, _ = self.states.shape
        params = design.params(self.fit.coordinates[:M])
        moves = design.shared_coefficients.moves(params, np.array([step - self.step]), M)

        def without_shocks(mean: np.ndarray) -> np.ndarray:
            no_loadings = np.zeros((*mean.shape[:-1], p))
            return np.concatenate([no_loadings, mean], -1)

        moved = moves.G[:, 0] @ self.states
        self.step = step
        self.states = np.concatenate([moves.W_root[:, 0], moved], 2)
        self.fixed = without_shocks(self.fixed)
        self.own = without_shocks(self.own)

    def _turn(self, change: np.ndarray) -> None:
        """Go over to new factors. The old ones are `change` (M, old, new) times those."""

        def turned(mean: np.ndarray) -> np.ndarray:
            loadings = mean[..., :-1] @ change
            return np.concatenate([loadings, mean[..., -1:]], -1)

        self.states = turned(self.states)
        self.fixed = turned(self.fixed)
        self.own = turned(self.own)

    def _most_important(self, count: int) -> np.ndarray:
        """So many orthonormal directions (M, factors, count) of the factors.

        They are the p that the shared states depend on, and then those that move the series most.
        """
        p = self.states.shape[1]
        state_loadings = np.nan_to_num(self.states[..., :-1].mT)
        axes, _ = np.linalg.qr(state_loadings, "complete")
        of_the_states = axes[..., :p]
        others = axes[..., p:]
        own_loadings = np.nan_to_num(self.own[..., :-1]) @ others
        _, by_size = np.linalg.eigh((own_loadings.mT @ own_loadings).sum(0))
        largest = by_size[..., -(count - p) :]
        return np.concatenate([of_the_states, others @ largest], 2)

    def _updated(self, layout: Layout, sites: StoredSites, states_at: _StatesAt) -> _Updated:
        """Filter each series through the layout's rows, by EP with the factors at zero."""
        M, _, size = self.states.shape
        squares = np.zeros((M, size, size))
        own = self.own.copy()
        own_root = self.own_root.copy()
        batches = layout.batches(
            np.unique(series_of(layout.rows)),
            extra_columns=size - 1,
            most_members=layout.num_series * M,
            sets=M,
        )
        for batch in batches:
            eliminated = self._filtered(layout, batch, sites, states_at)
            is_wanted = batch.is_wanted
            series = batch.series[is_wanted]
            sets = batch.sets(M)[is_wanted]
            residuals = np.nan_to_num(eliminated.residuals[is_wanted])
            np.add.at(squares, sets, residuals.mT @ residuals)
            mean, root = eliminated.carried()
            own[series, sets] = mean[is_wanted]
            own_root[series, sets] = root[is_wanted]
        return _Updated(squares=squares, own=own, own_root=own_root)

    def _filtered(
        self, layout: Layout, batch: Batch, stored: StoredSites, states_at: _StatesAt
    ) -> Eliminated:
        """One batch's pass, in which the factors are columns. It stores the first set's sites."""
        sets = batch.sets(len(self.states))
        drifts = self.fit.design.shared_coefficients.drifts
        is_flat = np.isin(batch.series, self.fit.flat)
        F = layout.shared_loadings[batch.rows] * ~is_flat[:, None, None]
        signal = F[..., ~drifts] @ self.fixed[sets]
        signal += F[..., drifts] @ states_at(batch.rows, sets)
        signal = np.moveaxis(signal, 1, -1)  # (n, m, r + 1, B)

        members = layout.members(
            batch, self.fit.parameters_of(batch.series, sets), signal[:, :, -1]
        )
        start = Start(steps=self.own_steps, mean=self.own[..., -1], root=self.own_root)
        systems = start.given_to(members.systems, batch)
        sites = batch.sites(members, stored)
        if not layout.model.is_gaussian:
            sites = fit_near(systems, sites).sweep.sites
            batch.store_sites(members, stored, sites, sets == 0)
        own_loadings = self.own[batch.series, sets, :, :-1]
        return eliminate(systems, sites, members.H, signal[:, :, :-1], own_loadings)


def _whitened(states: np.ndarray) -> np.ndarray:
    """Factors (R, r) with unit covariance, which span draws (R, p) of the last shared states.

    The spare ones are zero.
    """
    count, p = states.shape
    if not p:
        return states
    centred = states - states.mean(0)
    standardised = centred / centred.std(0).clip(1e-300)
    axes, sizes, _ = np.linalg.svd(standardised, full_matrices=False)
    factors = axes * (sizes > _ROUNDING * sizes[0]) * count**0.5
    num_spare = p + _SPARE_FACTORS - factors.shape[1]
    return np.pad(factors, [(0, 0), (0, num_spare)])


def _in_factors(draws: np.ndarray, factors: np.ndarray, num_sets: int) -> np.ndarray:
    """Draws (R, …) as matrices (M, …, r + 1) that act on (factors, 1).

    The loadings are the slopes of all draws on the factors. A set's mean is its own residual.
    """
    products: np.ndarray = np.tensordot(draws, factors, (0, 0))
    loadings = products / len(draws)
    factors_of_sets = factors[:num_sets]
    explained: np.ndarray = np.tensordot(factors_of_sets, loadings, (1, -1))
    residuals = draws[:num_sets] - explained
    loadings_of_sets = np.broadcast_to(loadings, (num_sets, *loadings.shape))
    return np.concatenate([loadings_of_sets, residuals[..., None]], -1)
