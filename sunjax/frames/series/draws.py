"""A fit of many series, which keeps what it needs to draw their paths again, a few at a time.

All paths of all series would not fit in memory. But given the parameters and what is shared, each
series is a small model of its own. So whenever a table needs paths, they are drawn for a batch of
series: EP starts from the stored sites, and weighted paths correct it. The seed is fixed, so the
same call gives the same table.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self, cast

import jax
import numpy as np
from jax import Array

from sunjax.frames.coefficients import Dynamics, covariance_root
from sunjax.frames.fits import Fit, FuturePiece, check_after
from sunjax.frames.options import Stream
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.batches import Batch, Layout, Start, StoredSites
from sunjax.frames.series.coupling import coupled
from sunjax.frames.series.labels import grouping_of_series, series_of
from sunjax.frames.series.pieces import Piece
from sunjax.inputs.types import Numbers
from sunjax.kalman.state_space import Steps
from sunjax.learning.conditionals import filter_all, fit_near
from sunjax.learning.joint.particles import draw_paths
from sunjax.numerics import banded
from sunjax.runtime.threads import side_by_side
from sunjax.runtime.waiting import at_hand

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_PARTICLES = 16  # For each member, if their weights differ.
# A table draws about so many rows of paths, and more only to have the fewest paths for each series.
_ROWS_OF_ALL_PATHS = 2**24
_FEWEST_PATHS = 256
# A new series' log parameters lie within so many scales of their median. With all of the t's
# tail, its forecast would have no mean.
_FURTHEST = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesFit(Fit):
    """Its draws are of what is shared, with zeros for the rest, and a step for each of `steps`.

    A parameter that each series has is its median across them. The first M draws are the *parameter
    sets*, which also have each series' own parameters. A series' paths are drawn for those.
    """

    steps: np.ndarray  # (T,) The times of the shared states.
    own_params: np.ndarray  # (M, series, k) Their coordinates. Groups share one entry, (M, 1, k).
    roots: np.ndarray  # (M, k, k) Of the scale of their law across series.
    sites: tuple[np.ndarray, np.ndarray]  # The fields of `StoredSites`, which pickles do not name.
    df: float = np.inf  # Of that law. Up to version 3 of the pickles it was normal.
    flat: np.ndarray | tuple[()] = ()  # The series that are forecast as flat.
    factors: np.ndarray | None = None  # From `common_factors`.

    # The parameters of each series.

    @property
    def num_parameter_sets(self) -> int:
        return len(self.own_params)

    def parameters_of(self, series: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """The coordinates (…, k) of the own parameters, for each pair of a series and a set."""
        are_tied = self.own_params.shape[1] == 1
        return self.own_params[sets, np.zeros_like(series) if are_tied else series]

    def widened(self, frame: pd.DataFrame, groups: bool = True) -> Self:
        fit = super().widened(frame, groups)
        if not self.design.reader.has_series:
            return fit
        return fit.with_other_series(np.arange(self.own_params.shape[1]))

    def with_other_series(self, known: np.ndarray) -> Self:
        """The fit with parameters for all series, if `own_params` are those of the `known` ones.

        The others draw theirs from the law across series, which is Student's t.
        """
        design = self.design
        M, _, k = self.own_params.shape
        num_series = len(grouping_of_series(design.reader).labels)
        random = self.options.random(Stream.NEW_SERIES)
        standard = random.normal(size=(M, num_series, k))
        if np.isfinite(self.df):
            standard /= np.sqrt(random.chisquare(self.df, (M, num_series, 1)) / self.df)
            standard = standard.clip(-_FURTHEST, _FURTHEST)
        names = list(design.parameters)
        medians = self.coordinates[:M, None, [names.index(name) for name in design.own_parameters]]
        own_params = medians + standard @ self.roots.mT
        own_params[:, known] = self.own_params
        return dataclasses.replace(self, own_params=own_params)

    # What the series share.

    def _matched_to_sets(self, count: int) -> Self:
        """The fit of `count` draws, each with the shared part of the set that draws its paths."""
        sets = np.arange(count) % self.num_parameter_sets
        return self.with_draws(
            coordinates=self.coordinates[sets], drifting=self.drifting[sets], fixed=self.fixed[sets]
        )

    def thinned(self) -> Self:
        return self._matched_to_sets(
            min(self.num_draws, self._most_paths * self.num_parameter_sets)
        )

    @property
    def _most_paths(self) -> int:
        """The most paths of a member, so that large data costs a bounded time for each row."""
        return max(_ROWS_OF_ALL_PATHS // self.rows.size, _FEWEST_PATHS) // self.num_parameter_sets

    def at_mean(self) -> Self:
        """The fit with one draw of the shared coefficients, which is their posterior mean."""
        return self.with_draws(
            drifting=self.drifting.mean(0, keepdims=True), fixed=self.fixed.mean(0, keepdims=True)
        )

    def times_of(self, rows: FrameRows) -> np.ndarray:
        """Each row's position among `steps`. If nothing shared drifts, there is only one."""
        return np.searchsorted(self.steps, rows.steps).clip(max=len(self.steps) - 1)

    def shared_at(self, positions: np.ndarray, count: int | None = None) -> Fit:
        """The first draws of what is shared, for the rows at these positions."""
        rows = self.rows.take(positions)
        by_row = self.with_draws(drifting=self.drifting[:count, self.times_of(rows)])
        return Fit(
            design=self.design,
            rows=rows,
            options=self.options,
            draws=by_row.draws,
            fixed=self.fixed[:count],
        )

    def shared_signal(self, positions: np.ndarray, count: int | None = None) -> np.ndarray:
        """The first draws (count, rows, m) of the shared signal. A flat series has none."""
        shared = self.shared_at(positions, count)
        signal = shared.weighted_sums(np.nan_to_num(self.design.F(shared.rows)))
        is_flat = np.isin(series_of(shared.rows), self.flat)
        return np.where(is_flat[:, None], 0, signal)

    def continued(self, rows: FrameRows, now: float, random: np.random.Generator) -> Self:
        """The fit for other rows, with the shared states drawn on from the step `now`."""
        if not self.design.shared_coefficients.num_states:
            return dataclasses.replace(self, rows=rows)
        known = self.steps[self.steps <= now]
        later = np.unique(rows.steps[rows.steps > now])
        later_states = self.later_states(len(known) - 1, np.diff(later, prepend=known[-1]), random)
        fit = self.with_draws(drifting=np.hstack([self.drifting[:, : len(known)], later_states]))
        return dataclasses.replace(fit, rows=rows, steps=np.concatenate([known, later]))

    # What the tables ask for.

    def with_rows(self, rows: FrameRows, sites_from: np.ndarray) -> Self:
        """The fit for other rows, which take their sites from its own rows at these positions."""
        ratio, shift = self.sites
        return dataclasses.replace(self, rows=rows, sites=(ratio[sites_from], shift[sites_from]))

    def pieces(self, groups: bool = True) -> Iterator[tuple[np.ndarray, Fit]]:
        fit = self.thinned() if groups else self
        for positions, piece in fit.drawn(groups=groups):
            all_shared_draws = functools.partial(self.shared_at, positions)
            yield positions, dataclasses.replace(piece, all_shared_draws=all_shared_draws)

    def futures(
        self, future: FrameRows, random: np.random.Generator, groups: bool = True
    ) -> Iterator[FuturePiece]:
        """The future is more rows with no y, so the same paths run on through it."""
        rows = self.rows
        seen = np.flatnonzero(~np.isnan(rows.y))
        last_of_series = np.full(len(grouping_of_series(self.design.reader).labels), -1)
        last_of_series[series_of(rows)[seen]] = seen
        self._check_is_later(future, last_of_series)

        kept = np.flatnonzero(np.arange(rows.size) <= last_of_series[series_of(rows)])
        past = rows.take(kept)
        both = past.followed_by(future)
        fit = self._matched_to_sets(self.num_draws) if groups else self
        # A row without y has a flat factor, so any site serves it.
        fit = fit.with_rows(both, np.concatenate([kept, np.zeros(future.size, int)]))
        fit = fit.continued(both, rows.steps[seen[-1]], random)
        for positions, piece in fit.drawn(first=past.size, groups=groups):
            needed = (
                np.isin(series_of(past), series_of(piece.rows)) if self.design.lags() else slice(0)
            )
            yield FuturePiece(positions=positions - past.size, fit=piece, past=past.take(needed))

    def _check_is_later(self, future: FrameRows, last_of_series: np.ndarray) -> None:
        """Refuse a future that begins too soon. A series' last row is −1 if it has no y."""
        has_series = self.design.reader.has_series
        if self.design.shared_coefficients.num_states:
            # A series that ended early can go on at the times at which the shared states are known.
            is_known = np.isin(future.steps, self.steps) & has_series
            if not is_known.all():
                check_after(self.rows, int(last_of_series.max()), future, int(is_known.argmin()))
        last = last_of_series[series_of(future)]
        is_early = (last >= 0) & (future.steps < self.rows.steps[last])
        if has_series and is_early.any():
            row = int(is_early.argmax())
            check_after(self.rows, last[row], future, row)

    def coupled(self, y: np.ndarray, future: FrameRows) -> np.ndarray:
        if self.factors is None:
            return y
        return coupled(y, future, self.factors, self.options.random(Stream.COUPLING))

    # Drawing each series' own coefficients.

    def drawn(
        self, first: int = 0, groups: bool = True, start: Start | None = None
    ) -> Iterator[tuple[np.ndarray, Piece]]:
        """As `pieces`, for the rows from the `first` on. A `start` takes the place of the prior."""
        layout = Layout(self.design, self.rows, None if start is None else start.steps)
        series = np.unique(series_of(self.rows)[first:])
        M = self.num_parameter_sets
        batches = layout.batches(series, most_members=len(series) * M, sets=M)
        return side_by_side(lambda batch: self._piece(layout, batch, first, groups, start), batches)

    def _piece(
        self, layout: Layout, batch: Batch, first: int, groups: bool, start: Start | None
    ) -> tuple[np.ndarray, Piece]:
        """One batch's part of `drawn`."""
        M = self.num_parameter_sets
        one_for_each_series = slice(0, len(batch.wanted), M)
        series = batch.series[one_for_each_series]
        rows = batch.rows[:, one_for_each_series]
        is_wanted = batch.real[:, one_for_each_series] & (rows >= first)
        steps, series_of_row = np.nonzero(is_wanted)
        by_position = np.argsort(rows[is_wanted])
        steps = steps[by_position]
        series_of_row = series_of_row[by_position]
        positions = rows[steps, series_of_row]

        fit = self.shared_at(positions)
        own = self.design.own_coefficients
        if groups:
            first_values, states = self._paths(layout, batch, first, start)
            own_fixed = self._fixed_by_draw(first_values)[own.num_states :]
            is_own = self.design.own[self.design.drifts]
            fit.drifting[..., is_own] = self._states_by_draw(states, steps, series_of_row)
        else:
            fit = fit.without_groups()
            own_fixed = np.zeros((len(own.order) - own.num_states, len(series), self.num_draws))

        piece = Piece(
            design=self.design,
            rows=fit.rows,
            options=self.options,
            draws=fit.draws,
            fixed=fit.fixed,
            own_fixed=own_fixed,
            own_params=self.parameters_of(series[:, None], np.arange(M)),
            series=series_of_row,
            is_flat=np.isin(series[series_of_row], self.flat) & groups,
        )
        return positions, piece

    def _paths(
        self, layout: Layout, batch: Batch, first: int, start: Start | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each member's first values (q, paths, B) and states (n, p, paths, B).

        There are enough paths for each draw to have one. Each series' own weights correct them for
        EP's error. On large data some repeat, up to the row `first` at which a future begins.
        """
        M = self.num_parameter_sets
        x = self.parameters_of(batch.series, batch.sets(M))
        members = layout.members(batch, x, self._shift(batch))
        systems = members.systems
        sites = at_hand(systems.guess)
        num_paths = math.ceil(self.num_draws / M)
        num_particles = num_paths
        stream = Stream.PATHS_OF_SERIES
        if start is not None:  # The rows of a backtest have no y, so they need no sites.
            systems = start.given_to(systems, batch)
            stream += start.number
        elif not systems.steps.factor.is_gaussian:
            sites = fit_near(systems, batch.sites(members, StoredSites(*self.sites))).flattened()
            num_particles = max(num_paths, _FEWEST_PARTICLES)

        seed = self.options.random(stream).integers(2**32, size=2, dtype=np.uint32)
        ids = batch.filled.astype(np.uint32)
        filtered = filter_all(systems, sites)
        num_particles = min(num_particles, self._most_paths)
        _, first_values, states = draw_paths(
            cast(Array, seed), ids, systems, sites, filtered, num_particles, num_paths
        )
        if first == 0 or num_particles >= num_paths:
            return np.asarray(first_values), np.asarray(states)
        random = np.random.default_rng([*seed, ids[0]])
        continued = _with_new_futures(states, systems.steps, batch.rows >= first, random)
        return np.asarray(first_values), continued

    def _shift(self, batch: Batch) -> np.ndarray:
        """The shared signal (n, m, B), for a batch that has all sets for each of its series."""
        M = self.num_parameter_sets
        rows = batch.rows[:, ::M]
        n, num_series = rows.shape
        signal = self.shared_signal(rows.ravel(), M).reshape(M, n, num_series, -1)
        return signal.transpose(1, 3, 2, 0).reshape(n, -1, num_series * M)

    def _fixed_by_draw(self, values: np.ndarray) -> np.ndarray:
        """Values (q, paths, B) as (q, series, R). Draw r is the path r // M of the set r mod M."""
        q, num_paths, _ = values.shape
        by_set = values.reshape(q, num_paths, -1, self.num_parameter_sets)
        by_draw = by_set.swapaxes(1, 2).reshape(q, -1, num_paths * self.num_parameter_sets)
        return by_draw[..., : self.num_draws]

    def _states_by_draw(
        self, states: np.ndarray, steps: np.ndarray, series: np.ndarray
    ) -> np.ndarray:
        """States (n, p, paths, B) as (R, rows, p), for rows at these steps of these series."""
        M = self.num_parameter_sets
        n, p, num_paths, width = states.shape
        by_row = states.reshape(n, p, num_paths, width // M, M)[steps, :, :, series]
        by_draw = by_row.transpose(2, 3, 0, 1).reshape(num_paths * M, len(steps), p)
        return by_draw[: self.num_draws]


def _with_new_futures(
    states: Numbers, steps: Steps, is_future: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The states (n, p, paths, B), drawn forward again over the steps (n, B) that are to come.

    Paths that were picked twice then part, which steadies a forecast's quantiles. A new series
    keeps its first state.
    """
    n, p, num_paths, width = states.shape
    dynamics = Dynamics(G=steps.G, W=steps.W)
    G, W = jax.tree.map(lambda array: np.moveaxis(np.asarray(array), -1, 1), dynamics)
    G = np.asarray(banded.dense(G))  # (1 or n, 1 or B, p, p)
    W_root = covariance_root(banded.dense(W))
    paths = np.moveaxis(np.array(states), -1, 1)  # (n, B, p, paths)
    for t in range(1, n):
        if is_future[t].any():
            shocks = random.normal(size=(width, p, num_paths))
            moved = G[t % len(G)] @ paths[t - 1] + W_root[t % len(W_root)] @ shocks
            paths[t, is_future[t]] = moved[is_future[t]]
    return np.moveaxis(paths, 1, -1)
