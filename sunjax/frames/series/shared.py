"""What the series share, as columns of their signal.

Given what they share the series are independent. To the sampler that is one vector w:

    w = (the K fixed coefficients, the channels at the first time, at the second, …)

A fixed coefficient is one column. The terms that drift need one for each time and each *channel*:
one channel for the sum of those that depend on time alone, such as a level and a season, and one
for each covariate. So w is far shorter than all the states at all times.
"""

import functools
from typing import NamedTuple

import numpy as np

from sunjax.frames.priors import look_up
from sunjax.frames.series.batches import Batch, Layout
from sunjax.learning.chains.shared import SharedModel, SharedPrior
from sunjax.runtime.devices import check_memory

_BYTES_FOR_AN_ENTRY = 100  # Of the sampler's largest matrix, of which it holds several in float64.
# A loading that is gathered by its place costs about as much as so many that are simply in a row.
_COST_OF_GATHERING = 8


class Loadings(NamedTuple):
    """The shared part of each row's signal, in the form of the same fields of a `UnitBatch`."""

    columns: np.ndarray  # (rows, m, K), or (rows, m, 0) if the others hold them.
    loadings: np.ndarray  # (rows, m, places)
    places: np.ndarray  # (rows, places)


class Shared:
    """The shared columns of a layout's rows, and their prior. There are p shared states.

    Attributes:
        names: of the shared parameters.
        steps: (T,) the distinct times. If nothing shared drifts, all rows count as at one time.
        size: Q, the length of w.
        fixed: (rows, m, K) the loadings of the fixed coefficients.
        channels: (T, channels, p) from the states to the channels.
        loadings: (rows, m, channels) from the channels to the signal.
        places: (rows, channels) the positions in w of the channels at each row's time.
    """

    def __init__(self, layout: Layout) -> None:
        design = layout.design
        self._design = design
        self._coefficients = design.shared_coefficients
        drifts = self._coefficients.drifts
        self.names = [name for name in design.parameters if name not in design.own_parameters]
        steps = layout.rows.steps if drifts.any() else np.zeros(layout.rows.size)
        self.steps, first_rows, time_of_row = np.unique(
            steps, return_index=True, return_inverse=True
        )

        self.fixed = layout.shared_loadings[..., ~drifts]
        is_covariate = design.marks(lambda term: term.is_covariate)[~design.own & design.drifts]
        moving = layout.shared_loadings[..., drifts]
        self.channels, self.loadings = _as_channels(moving, is_covariate, first_rows)

        K = self.fixed.shape[2]
        T, num_channels, p = self.channels.shape
        self.places = K + num_channels * time_of_row[:, None] + np.arange(num_channels)
        self.size = K + num_channels * T
        num_shocks = self.size + (T + 1) * p
        check_memory(
            _BYTES_FOR_AN_ENTRY * self.size * max(num_shocks, int(layout.lengths.max())),
            f"What the series share, at {T:,} different times,",
            "Round the times, or move the terms that drift before the bar.",
        )
        gaps = np.diff(self.steps, prepend=self.steps[0] - 1)
        self._distinct_gaps, self._gap_of_time = np.unique(gaps, return_inverse=True)

    @functools.cached_property
    def compact(self) -> Loadings:
        """The loadings as a gradient takes them.

        A row is in only one group of each grouping. So if most of its fixed loadings are zeros, it
        keeps only the others, with their places.
        """
        is_zero = ~self.fixed.any(1)
        most_in_a_row = int((~is_zero).sum(1).max())
        if _COST_OF_GATHERING * most_in_a_row >= is_zero.shape[1]:
            return Loadings(columns=self.fixed, loadings=self.loadings, places=self.places)
        places = np.argsort(is_zero, axis=1, stable=True)[:, :most_in_a_row]
        loadings = np.take_along_axis(self.fixed, places[:, None], 2)
        return Loadings(
            columns=self.fixed[..., :0],
            loadings=np.concatenate([loadings, self.loadings], 2),
            places=np.concatenate([places, self.places], 1),
        )

    def columns(self, batch: Batch) -> np.ndarray:
        """The loadings (n, m, Q, B) of a batch's signal on all of w."""
        n, width = batch.rows.shape
        _, m, K = self.fixed.shape
        columns = np.zeros((n, m, self.size, width))
        columns[:, :, :K] = batch.laid_out(self.fixed)
        steps, members = np.indices(batch.rows.shape)
        for channel in range(self.channels.shape[1]):
            places = self.places[batch.rows, channel]
            columns[steps, :, places, members] = self.loadings[batch.rows, :, channel]
        return columns

    def signal(self, w: np.ndarray) -> np.ndarray:
        """The shared part (rows, m) of the signal, for coefficients w (Q,)."""
        K = self.fixed.shape[2]
        of_channels = (self.loadings * w[self.places][:, None]).sum(2)
        return self.fixed @ w[:K] + of_channels

    def model(self) -> SharedModel:
        """The prior of w and of the shared parameters, as the sampler takes it."""
        design = self._design
        return SharedModel(
            prior_at=self._prior_at,
            log_prior=functools.partial(look_up, design.tables(self.names)),
            start=np.array([design.parameters[name].start for name in self.names]),
            channels=self.channels,
            selected=np.flatnonzero(design.selected[~design.own & ~design.drifts]),
        )

    def _prior_at(self, x: np.ndarray) -> SharedPrior:
        """The prior of the shared coefficients, at the coordinates x of the shared parameters."""
        params = self._design.params(x[None], self.names)  # A batch of one.
        first = self._coefficients.first_law(params)
        root = np.asarray(first.root)[..., 0]
        moves = self._coefficients.moves(params, self._distinct_gaps, 1)
        drifts = self._coefficients.drifts
        return SharedPrior(
            fixed_mean=first.mean[~drifts],
            fixed_root=root[np.ix_(~drifts, ~drifts)],
            first_mean=first.mean[drifts],
            first_root=root[np.ix_(drifts, drifts)],
            G=moves.G[0][self._gap_of_time],
            W_root=moves.W_root[0][self._gap_of_time],
        )


def _as_channels(
    F: np.ndarray, is_covariate: np.ndarray, first_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `channels` and `loadings` whose product is the states' loadings F (rows, m, p).

    `first_rows` holds one row of each time.
    """
    num_rows, m, p = F.shape
    # The states that are no covariates load alike on all rows of one time. For each signal that has
    # any, their sum is a channel, which that signal takes with a loading of 1.
    sums = F[first_rows] * ~is_covariate
    has_sum = sums.any((0, 2))
    loadings_of_sums = np.tile(np.eye(m)[:, has_sum], (num_rows, 1, 1))
    # A covariate's coefficient is a channel by itself, and the covariate is its loading.
    coefficients = np.tile(np.eye(p)[is_covariate], (len(first_rows), 1, 1))
    channels = np.concatenate([sums[:, has_sum], coefficients], 1)
    return channels, np.concatenate([loadings_of_sums, F[..., is_covariate]], 2)
