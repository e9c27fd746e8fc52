"""A fit of many series, which keeps what it needs to draw their paths again, a few at a time."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from sunjax.frames.fits import Fit, check_after
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout
from sunjax.frames.series.coupling import coupled
from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import filter_all, fit_near
from sunjax.learning.joint.particles import draw_paths
from sunjax.runtime.threads import side_by_side
from sunjax.runtime.waiting import at_hand

_PARTICLES = 16  # For each member, if their weights differ.
# A new series' log parameters lie within so many scales of their median. With all of the t's
# tail, its forecast would have no mean.
_FURTHEST = 4


@dataclasses.dataclass(frozen=True)
class Piece(Fit):
    """The draws for the rows of some series. Its `fixed` has zeros for their own coefficients."""

    own: Any = None  # (k, series, R) Those.
    own_params: Any = None  # (series, members, ·)
    series: Any = None  # Each row's, among these.
    shared: Any = None  # Gives the `Fit` of all draws of what is shared.
    is_flat: Any = None  # For each row, whether its series is. It then shares nothing.

    def states(self, steps: Any = slice(None)) -> Any:
        whole = super().states(steps)
        whole[..., self.design.own & ~self.design.drifts] = self.own[:, self.series[steps]].T
        return whole * self._applies(steps)

    def _applies(self, rows: Any = slice(None)) -> np.ndarray:
        """(rows, p) Whether each coefficient does."""
        return self.design.own | ~self.is_flat[rows, None]

    def times(self, F: np.ndarray, which: Any = True) -> np.ndarray:
        mine = self.design.own & ~self.design.drifts
        total = super().times(F * self._applies(), which)
        F = (F * which)[:, mine]
        if F.any():  # With each series' rows side by side, that is one product.
            order = np.argsort(self.series, stable=True)
            slot = np.argsort(order) - np.searchsorted(self.series[order], self.series)
            laid = np.zeros((self.own.shape[1], slot.max() + 1, len(self.own)))
            laid[self.series, slot] = F
            total += (laid @ self.own.swapaxes(0, 1))[self.series, slot].T
        return total

    def shares(self, plotted: bool = False) -> Iterator[tuple[str, np.ndarray]]:
        return self._finer(super().shares(plotted), self.shared().shares(plotted))

    def coefficients(self) -> Iterator[tuple[str, np.ndarray]]:
        return self._finer(super().coefficients(), self.shared().coefficients())

    def _finer(self, own: Any, shared: Any) -> Iterator[tuple[str, np.ndarray]]:
        for (name, of_members), (_, of_all) in zip(own, shared, strict=True):
            is_finer = of_all.any() and not self.is_flat.any()
            yield name, of_all if is_finer else of_members

    @property
    def members(self) -> int:
        return self.own_params.shape[1]

    def params_at(self, rows: Any) -> dict[str, np.ndarray]:
        x = self.own_params[self.series[rows]].swapaxes(0, 1)
        return self.design.params(x, self.design.own_parameters)


@dataclasses.dataclass(frozen=True)
class SeriesFit(Fit):
    """Its draws are of what is shared, with zeros for the rest, and a step for each of `steps`.

    A parameter that each series has is its median across them. The first M draws are *members*,
    which also have each series' own parameters. A series' paths are drawn for those.
    """

    steps: Any = None
    own_params: Any = None  # (M, series, k)
    roots: Any = None  # (M, k, k) Of the scale of their law across series.
    sites: Any = None  # As `Layout` stores them.
    df: float = np.inf  # Of that law. Up to version 3 of the pickles it was normal.
    flat: Any = ()  # The series that are forecast as flat.
    factors: Any = None  # From `common_factors`.

    def widened(self, frame: Any, groups: bool = True) -> Self:
        return super().widened(frame, groups).with_others(np.arange(self.own_params.shape[1]))

    def with_others(self, known: np.ndarray) -> Self:
        """If `own_params` are those of these series, the others get theirs from their law."""
        design, (members, _, k) = self.design, self.own_params.shape
        if not design.reader.has_series:
            return self
        own = [[*design.parameters].index(x) for x in design.own_parameters]
        random = self.options.random(7)
        e = random.normal(size=(members, len(design.reader.series.labels), k))
        if np.isfinite(self.df):
            e /= np.sqrt(random.chisquare(self.df, (*e.shape[:2], 1)) / self.df)
            e = e.clip(-_FURTHEST, _FURTHEST)
        whole = self.draws.params[:members, None, own] + e @ self.roots.mT
        whole[:, known] = self.own_params
        return dataclasses.replace(self, own_params=whole)

    def by_member(self, count: int | None = None) -> Self:
        """With each draw's shared part from the member that its paths will belong to."""
        which = np.arange(count or len(self.fixed)) % len(self.own_params)
        draws = self.draws._replace(
            params=self.draws.params[which], samples=self.draws.samples[which]
        )
        return dataclasses.replace(self, draws=draws, fixed=self.fixed[which])

    def thinned(self) -> Self:
        return self.by_member(min(len(self.fixed), self._most_paths * len(self.own_params)))

    def coupled(self, y: np.ndarray, future: FrameRows) -> np.ndarray:
        return (
            y if self.factors is None else coupled(y, future, self.factors, self.options.random(5))
        )

    @property
    def _most_paths(self) -> int:
        """For each member, so that large data costs a bounded time for each row."""
        return max(2**24 // self.rows.size, 256) // len(self.own_params)

    def parameters_of(self, series: np.ndarray, members: np.ndarray) -> np.ndarray:
        """(…, k), for each pair."""
        return self.own_params[members, series * (self.own_params.shape[1] > 1)]

    def pieces(self, groups: bool = True) -> Iterator[tuple[np.ndarray, Fit]]:
        for at, piece in (self.thinned() if groups else self).drawn(0, groups):
            yield at, dataclasses.replace(piece, shared=functools.partial(self.shared_at, at))

    def futures(self, future: FrameRows, random: Any, groups: bool = True) -> Iterator[tuple]:
        """The future is more rows with no y, so the same paths run on through it."""
        rows, seen = self.rows, np.flatnonzero(~np.isnan(self.rows.y))
        last = np.full(len(self.design.reader.series.labels), -1)
        last[rows.series[seen]] = seen
        if self.design.drifts[~self.design.own].any():
            # A series that ended early can go on at the times at which the shared states are known.
            is_known = np.isin(future.steps, self.steps) & self.design.reader.has_series
            if not is_known.all():
                check_after(rows, int(seen[-1]), future, int(is_known.argmin()))
        early = (last[future.series] >= 0) & (future.steps < rows.steps[last[future.series]])
        for t in np.flatnonzero(early & self.design.reader.has_series)[:1].tolist():
            check_after(rows, last[future.series[t]], future, t)
        kept = np.flatnonzero(np.arange(rows.size) <= last[rows.series])
        fit, past = self.by_member() if groups else self, rows.take(kept)
        fit = fit.continued(past.followed_by(future), rows.steps[seen[-1]], random)
        sites = tuple(x[np.r_[kept, 0 * future.series]] for x in self.sites)
        for at, piece in dataclasses.replace(fit, sites=sites).drawn(past.size, groups):
            own = np.isin(past.series, piece.rows.series) if self.design.lags() else slice(0)
            yield at - past.size, piece, past.take(own)

    def continued(self, rows: FrameRows, now: float, random: Any) -> Self:
        """For other rows, with the shared states drawn on from the step `now`."""
        if not self.design.drifts[~self.design.own].any():
            return dataclasses.replace(self, rows=rows)
        known, later = int((self.steps <= now).sum()), np.unique(rows.steps[rows.steps > now])
        states = self.later_states(known - 1, np.diff(later, prepend=self.steps[known - 1]), random)
        whole: Any = np.hstack([self.draws.samples[:, :known], states])
        draws = self.draws._replace(samples=whole)
        return dataclasses.replace(
            self, rows=rows, draws=draws, steps=np.r_[self.steps[:known], later]
        )

    def shared_at(self, at: np.ndarray, count: int | None = None) -> Fit:
        """The first draws of what is shared, for the rows at these positions."""
        rows = self.rows.take(at)
        steps = np.searchsorted(self.steps, rows.steps).clip(max=len(self.steps) - 1)
        draws = self.draws._replace(samples=self.draws.samples[:count, steps])
        return Fit(self.design, rows, self.options, draws, self.fixed[:count])

    def at_mean(self) -> Self:
        """The fit with one draw of what is shared, which is its posterior mean."""
        draws = self.draws._replace(samples=self.draws.samples.mean(0, keepdims=True))
        return dataclasses.replace(self, draws=draws, fixed=self.fixed.mean(0, keepdims=True))

    def shared_signal(self, at: np.ndarray, count: int | None = None) -> np.ndarray:
        """The first draws (count, rows, m) of the shared signal. A flat series has none."""
        fit = self.shared_at(at, count)
        each = [fit.times(F) for F in np.nan_to_num(self.design.F(fit.rows)).swapaxes(0, 1)]
        return np.where(np.isin(fit.rows.series, self.flat)[:, None], 0, np.stack(each, -1))

    def shift(self, batch: Batch) -> np.ndarray:
        """The shared signal (n, m, B), for a batch that has all members of each of its series."""
        count, rows = len(self.own_params), batch.rows[:, :: len(self.own_params)]
        signal = self.shared_signal(rows.ravel(), count).reshape(count, *rows.shape, -1)
        return signal.transpose(1, 3, 2, 0).reshape(len(rows), -1, len(batch.series))

    def drawn(self, first: int, groups: bool, start: Any = None) -> Iterator[tuple[Any, Any]]:
        """`pieces`, for the rows from the `first` on. A `start` takes the place of the prior."""
        layout, drifts = Layout(self.design, self.rows, start and start.steps), self.design.drifts
        members, count = len(self.own_params), len(self.fixed)
        wanted, p = np.unique(self.rows.series[first:]), self.design.own[drifts].sum()

        def one(batch: Batch) -> tuple[Any, Fit]:
            series = batch.series[: len(batch.wanted) : members]
            rows, real = (x[:, ::members][:, : len(series)] for x in (batch.rows, batch.real))
            step, own = np.nonzero(real & (rows >= first))
            step, own = np.take([step, own], np.argsort(rows[step, own]), 1)
            fit, x = (
                self.shared_at(rows[step, own]),
                np.zeros((len(self.design.own_coefficients.order), 1, count)),
            )
            if groups:
                x, states = self._paths(layout, batch, start)
                x, states = (
                    a.reshape(*a.shape[:-1], a.shape[-1] // members, members) for a in (x, states)
                )
                x = x.swapaxes(1, 2).reshape(len(x), x.shape[2], -1)[..., :count]
                states = np.concatenate(np.moveaxis(states[step, :, :, own], (0, 1), (2, 3)))
                fit.draws.samples[..., self.design.own[drifts]] = states[:count]
            else:
                fit, x = next(fit.pieces(False))[1], x.repeat(len(series), 1)
            params = self.parameters_of(series[:, None], np.arange(members))
            is_flat = np.isin(series[own], self.flat) & groups
            piece = Piece(**vars(fit), own=x[p:], own_params=params, series=own, is_flat=is_flat)
            return rows[step, own], piece

        each = np.repeat(wanted, members)
        return side_by_side(one, layout.batches(each, 0, len(each), members))

    def _paths(self, layout: Layout, batch: Batch, start: Any) -> tuple[Any, Any]:
        """Each series' own weights correct its paths for EP's error. Large data repeats some."""
        own, kept = np.arange(len(batch.series)) % len(self.own_params), self.paths_per_member
        members = layout.members(batch, self.parameters_of(batch.series, own), self.shift(batch))
        systems = start.given_to(members.systems, batch) if start else members.systems
        sites, count = at_hand(systems.guess), kept
        if not (systems.steps.factor.is_gaussian or start):
            sites = fit_near(systems, batch.sites(members, Sites(*self.sites))).flattened()
            count = max(kept, _PARTICLES)
        random = self.options.random(8 + (start.number if start else 0))
        seed: Any = random.integers(2**32, size=2, dtype=np.uint32)
        ids: Any = batch.filled.astype(np.uint32)
        found = filter_all(systems, sites)
        return draw_paths(seed, ids, systems, sites, found, min(count, self._most_paths), kept)[1:]

    @property
    def paths_per_member(self) -> int:
        """Enough for each draw to have one."""
        return -(-len(self.fixed) // len(self.own_params))
