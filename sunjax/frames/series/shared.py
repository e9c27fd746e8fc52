"""What the series share, as columns of their signal.

A fixed coefficient is one column. The terms that drift need one for each time and each *channel*:
one channel for the sum of those that depend on time alone, and one for each covariate.
"""

import functools

import numpy as np

from sunjax.frames.priors import look_up
from sunjax.frames.series.batches import Batch, Layout
from sunjax.learning.chains.shared import SharedModel, SharedPrior
from sunjax.runtime.devices import check_memory


class Shared:
    """The shared columns of a layout's rows, and their prior."""

    def __init__(self, layout: Layout) -> None:
        self.design, rows = layout.design, layout.rows
        self.drifts = self.design.shared_coefficients.drifts
        self.steps, first, times = np.unique(rows.steps * self.drifts.any(), True, True)
        self.names = [x for x in self.design.parameters if x not in self.design.own_parameters]
        self.fixed = layout.shared_loadings[..., ~self.drifts]  # (rows, m, K)

        moving = layout.shared_loadings[..., self.drifts]
        terms = [term for term in self.design.terms if not term.is_own for _ in term.names]
        is_covariate = np.array([term.is_covariate for term in terms], bool)[self.drifts]
        by_time = moving[first] * ~is_covariate
        has_channel = by_time.any((0, 2))  # Of the m signals.
        of_covariates = np.tile(np.eye(len(is_covariate))[is_covariate], (len(first), 1, 1))
        self.channels = np.concatenate([by_time[:, has_channel], of_covariates], 1)  # (T, ·, p)
        of_signals = np.tile(np.eye(len(has_channel))[:, has_channel], (rows.size, 1, 1))
        self.loadings = np.concatenate([of_signals, moving[..., is_covariate]], 2)  # (rows, m, ·)

        count = self.channels.shape[1]
        self.places = self.fixed.shape[2] + count * times[:, None] + np.arange(count)  # (rows, ·)
        self.size = self.fixed.shape[2] + count * len(first)
        shocks = self.size + (len(first) + 1) * len(is_covariate)
        check_memory(
            100 * self.size * max(shocks, int(layout.lengths.max())),
            f"What the series share, at {len(first):,} different times,",
            "Round the times, or move the terms that drift before the bar.",
        )

    def columns(self, batch: Batch) -> np.ndarray:
        """(n, m, Q, B)."""
        (n, width), (_, m, K) = batch.rows.shape, self.fixed.shape
        whole = np.zeros((n, m, self.size, width))
        whole[:, :, :K] = batch.laid_out(self.fixed)
        steps, members = np.indices(batch.rows.shape)
        for i in range(self.channels.shape[1]):
            whole[steps, :, self.places[batch.rows, i], members] = self.loadings[batch.rows, :, i]
        return whole

    def signal(self, w: np.ndarray) -> np.ndarray:
        """(rows, m), for these coefficients of the columns."""
        return self.fixed @ w[: self.fixed.shape[2]] + (
            self.loadings * w[self.places][:, None]
        ).sum(2)

    def model(self) -> SharedModel:
        """As the sampler takes it."""
        design = self.design
        return SharedModel(
            prior_at=self._prior_at,
            log_prior=functools.partial(look_up, design.tables(self.names)),
            start=np.array([design.parameters[name].start for name in self.names]),
            channels=self.channels,
            selected=np.flatnonzero(design.selected[~design.own][~self.drifts]),
        )

    @functools.cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct ones, and the position of each time's among those."""
        return np.unique(np.diff(self.steps, prepend=self.steps[0] - 1), return_inverse=True)

    def _prior_at(self, x: np.ndarray) -> SharedPrior:
        params = self.design.params(x[None], self.names)
        mean, root = self.design.shared_coefficients.first_law(params)
        distinct, which = self._gaps
        (G,), (W_root,) = self.design.shared_coefficients.moves(params, distinct, 1)
        root, drifts = np.asarray(root)[..., 0], self.drifts
        return SharedPrior(
            fixed_mean=mean[~drifts],
            fixed_root=root[np.ix_(~drifts, ~drifts)],
            first_mean=mean[drifts],
            first_root=root[np.ix_(drifts, drifts)],
            G=G[which],
            W_root=W_root[which],
        )
