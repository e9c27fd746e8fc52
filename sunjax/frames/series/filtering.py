"""A Gaussian filter for many series and what they share, for each member of a fit.

The shared states tie all series together, so the exact covariance would be dense. Here a few
standard normal *factors* carry it:

    shared coefficients = their mean + loadings @ factors
    each series' own    = their mean + loadings @ factors + noise of its own

Each new time adds its shared shocks as more factors. After the update the factors are turned so
that the first few hold all that the shared states depend on, and the least important are dropped.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout
from sunjax.frames.series.draws import SeriesFit
from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Systems, fit_near
from sunjax.learning.elimination import eliminate
from sunjax.runtime.results import JointDraws

_SPARE_FACTORS = 4  # Beyond one for each shared state. They remember its recent past.
_NEWTON_STEPS = 3  # For the factors, if the outcome is not Gaussian.


class Start(NamedTuple):
    """The Gaussian law of each series' coefficients at its last row, for each member."""

    steps: np.ndarray  # (series,) NaN for one that has had no row.
    mean: np.ndarray  # (series, M, q)
    root: np.ndarray
    number: int  # Of the origin.

    def given_to(self, systems: Systems, batch: Batch) -> Systems:
        """The systems with this law in place of the prior."""
        at = batch.series, np.arange(len(batch.series)) % self.mean.shape[1]
        new, root = np.isnan(self.steps[batch.series]), np.moveaxis(self.root[at], 0, -1)
        return systems._replace(a0=self.mean[at].T, root=np.where(new, systems.root, root))


class _Updated(NamedTuple):
    """What some rows say, given factors f. A mean acts on (f, 1)."""

    squares: np.ndarray  # (M, r + 1, r + 1) At (f, 1) they give −2 log p(rows | f).
    mean: np.ndarray  # (series, M, q, r + 1) It is as before for a series without rows.
    root: np.ndarray


class JointFilter:
    """Each mean acts on (factors, 1). Without shared states there are no factors."""

    @np.errstate(all="ignore")
    def __init__(self, fit: SeriesFit) -> None:
        """The law after the fit's rows."""
        design, members = fit.design, len(fit.own_params)
        self.fit, self.step = fit, fit.steps[-1]
        self._drifts = design.shared_coefficients.drifts
        self._moving, self._fixed = ~design.own[design.drifts], ~design.own[~design.drifts]
        states, fixed = np.asarray(fit.draws.samples)[..., self._moving], fit.fixed[:, self._fixed]
        factors = _whitened(states[:, -1])
        states, fixed = (_in_factors(x, factors, members) for x in (states, fixed))
        self.states, self.fixed = states[:, -1], fixed  # (M, ·, r + 1)

        shape = len(design.reader.series.labels), members, int(design.own.sum())
        self.steps = np.full(shape[0], np.nan)
        self.mean = np.zeros((*shape, factors.shape[1] + 1))
        self.root = np.zeros((*shape, shape[2]))
        times = np.searchsorted(fit.steps, fit.rows.steps).clip(max=len(fit.steps) - 1)
        layout = Layout(design, fit.rows, self.steps)
        # These rows have had their say about the factors already.
        _, self.mean, self.root = self._updated(
            layout, Sites(*fit.sites), lambda rows, member: states[member, times[rows]]
        )
        self.steps[fit.rows.series] = fit.rows.steps

    @np.errstate(all="ignore")
    def update(self, rows: FrameRows) -> None:
        """Take in the rows of the next time."""
        design, count = self.fit.design, self.states.shape[2] - 1
        layout = Layout(design, rows, self.steps)
        sites, p = layout.guessed_sites(), self.states.shape[1]
        if p:
            self._predict(rows.steps[0])
        members, size = len(self.states), count + p
        factors = np.zeros((members, size, 1))  # Their mean, of which the means now take account.
        for _ in range(_NEWTON_STEPS if p and not design.reader.response.is_gaussian else 1):
            found = self._updated(layout, sites, lambda _, member: self.states[member])
            precision = np.eye(size) + found.squares[:, :-1, :-1]
            step = -np.linalg.solve(precision, found.squares[:, :-1, -1:] + factors)
            factors += step
            for mean in self.states, self.fixed, self.mean, found.mean:
                mean[..., -1:] += mean[..., :-1] @ step
        self.mean, self.root = found.mean, found.root
        self.steps[rows.series] = rows.steps
        if p:
            self._turn(np.linalg.inv(np.linalg.cholesky(precision)).mT)
            self._turn(self._most_important(count))

    def _predict(self, step: float) -> None:
        """Move the shared states, whose shocks become the first factors."""
        design, (members, p, _) = self.fit.design, self.states.shape
        params = design.params(self.fit.draws.params[:members])
        G, root = (
            x[:, 0]
            for x in design.shared_coefficients.moves(params, np.array([step - self.step]), members)
        )
        self.step, self.states = step, np.concatenate([root, G @ self.states], 2)
        self.fixed, self.mean = (
            np.concatenate([np.zeros((*x.shape[:-1], p)), x], -1) for x in (self.fixed, self.mean)
        )

    def _turn(self, change: np.ndarray) -> None:
        """The old factors are this (M, old, new) times the new ones."""
        self.states, self.fixed, self.mean = (
            np.concatenate([x[..., :-1] @ change, x[..., -1:]], -1)
            for x in (self.states, self.fixed, self.mean)
        )

    def _most_important(self, count: int) -> np.ndarray:
        """So many orthonormal directions: those of the shared states, and the series' largest."""
        p = self.states.shape[1]
        axes = np.linalg.qr(np.nan_to_num(self.states[..., :-1].mT), "complete")[0]
        others = np.nan_to_num(self.mean[..., :-1]) @ axes[..., p:]
        largest = np.linalg.eigh((others.mT @ others).sum(0))[1][..., p - count :]
        return np.concatenate([axes[..., :p], axes[..., p:] @ largest], 2)

    def _updated(
        self,
        layout: Layout,
        sites: Sites,
        states_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> _Updated:
        """By EP with the factors at zero. `states_at` gives the shared ones, by row and member."""
        members, size = len(self.states), self.states.shape[2]
        found = _Updated(np.zeros((members, size, size)), self.mean.copy(), self.root.copy())
        start, series = (
            Start(self.steps, self.mean[..., -1], self.root, 0),
            np.unique(layout.rows.series),
        )
        for batch in layout.batches(
            np.repeat(series, members), size - 1, layout.count * members, members
        ):
            member = np.arange(len(batch.series)) % members
            F = (
                layout.shared_loadings[batch.rows]
                * ~np.isin(batch.series, self.fit.flat)[:, None, None]
            )
            signal = F[..., ~self._drifts] @ self.fixed[member]
            signal += F[..., self._drifts] @ states_at(batch.rows, member)
            signal = np.moveaxis(signal, 1, -1)  # (n, m, r + 1, B)
            own = layout.members(
                batch, self.fit.parameters_of(batch.series, member), signal[:, :, -1]
            )
            systems, fitted = start.given_to(own.systems, batch), batch.sites(own, sites)
            if not layout.model.is_gaussian:
                fitted = fit_near(systems, fitted).sweep.sites
                batch.store_sites(own, sites, fitted, member == 0)
            slopes = self.mean[batch.series, member, :, :-1]
            eliminated = eliminate(systems, fitted, own.H, signal[:, :, :-1], slopes)

            wanted = batch.is_wanted
            residuals = np.nan_to_num(eliminated.residuals[wanted])
            np.add.at(found.squares, member[wanted], residuals.mT @ residuals)
            for whole, part in zip(found[1:], eliminated.carried(), strict=True):
                whole[batch.series[wanted], member[wanted]] = part[wanted]
        return found

    def draw(self, random: np.random.Generator, count: int, number: int) -> tuple[SeriesFit, Start]:
        """For one draw of each member's factors: `count` draws of what is shared, and the rest."""
        members, _, size = self.states.shape
        factors = np.c_[random.normal(size=(members, size - 1)), np.ones(members)][..., None]
        which = np.arange(count) % members
        states = np.zeros((count, 1, len(self._moving)))
        states[:, 0, self._moving] = (self.states @ factors)[which, :, 0]
        fixed = np.zeros((count, len(self._fixed)))
        fixed[:, self._fixed] = (self.fixed @ factors)[which, :, 0]
        draws = JointDraws._make([self.fit.draws.params[which], states, *self.fit.draws[2:]])
        fit = dataclasses.replace(self.fit, draws=draws, fixed=fixed, steps=np.array([self.step]))
        return fit, Start(self.steps, (self.mean @ factors)[..., 0], self.root, number)


def _whitened(states: np.ndarray) -> np.ndarray:
    """Factors (R, r) with unit covariance, which span draws (R, p) of the last shared states."""
    count, p = states.shape
    if not p:
        return states
    centred = states - states.mean(0)
    axes, sizes, _ = np.linalg.svd(centred / centred.std(0).clip(1e-300), full_matrices=False)
    factors = axes * (sizes > 1e-8 * sizes[0]) * count**0.5
    return np.pad(factors, [(0, 0), (0, p + _SPARE_FACTORS - factors.shape[1])])


def _in_factors(draws: np.ndarray, factors: np.ndarray, members: int) -> np.ndarray:
    """Each member's mean (M, …, r + 1): the draws' slopes on the factors, and its own residual."""
    loadings = np.tensordot(draws, factors, (0, 0)) / len(draws)
    residuals = draws[:members] - np.tensordot(factors[:members], loadings, (1, -1))
    loadings = np.broadcast_to(loadings, (members, *loadings.shape))
    return np.concatenate([loadings, residuals[..., None]], -1)
