"""The draws for the rows of some series, which answer as the fit of one series does."""

import dataclasses
from collections.abc import Callable

import numpy as np

from sunjax.frames.fits import Fit, Positions


@dataclasses.dataclass(frozen=True, kw_only=True)
class Piece(Fit):
    """The draws for the rows of S series.

    Each row has the drifting coefficients of its own series. `fixed` has the shared fixed ones, and
    zeros for the series' own.
    """

    own_fixed: np.ndarray  # (own fixed coefficients, S, R)
    own_params: np.ndarray  # (S, parameter sets, k) Their coordinates.
    series: np.ndarray  # (n,) Each row's, among these S.
    is_flat: np.ndarray  # (n,) Whether the row's series is. It then shares nothing.
    all_shared_draws: Callable[[], Fit] | None = None  # For its rows, made only when they are used.

    @property
    def num_parameter_sets(self) -> int:
        return self.own_params.shape[1]

    def params_at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        x = self.own_params[self.series[rows]].swapaxes(0, 1)
        return self.design.params(x, self.design.own_parameters)

    def with_all_shared_draws(self) -> Fit | None:
        if self.all_shared_draws is None or self.is_flat.any():
            return None
        return self.all_shared_draws()

    def states(self, steps: Positions = slice(None)) -> np.ndarray:
        states = super().states(steps)
        states[..., self._is_own_fixed] = self.own_fixed[:, self.series[steps]].T
        return states * self._applies(steps)

    def weighted_sum(self, F: np.ndarray, which: np.ndarray | None = None) -> np.ndarray:
        total = super().weighted_sum(F * self._applies(), which)
        own_loadings = (F if which is None else F * which)[:, self._is_own_fixed]
        if own_loadings.any():
            total += self._sum_over_own_fixed(own_loadings)
        return total

    @property
    def _is_own_fixed(self) -> np.ndarray:
        return self.design.own & ~self.design.drifts

    def _applies(self, rows: Positions = slice(None)) -> np.ndarray:
        """Whether each coefficient (rows, q) acts on each of these rows."""
        return self.design.own | ~self.is_flat[rows][:, None]

    def _sum_over_own_fixed(self, F: np.ndarray) -> np.ndarray:
        """Loadings F (n, own fixed coefficients) times those of each row's series, as (R, n).

        With each series' rows side by side, that is one batch of matrix products.
        """
        by_series = np.argsort(self.series, stable=True)
        series_begins = np.searchsorted(self.series[by_series], self.series)
        within_series = np.argsort(by_series) - series_begins
        num_coefficients, S, _ = self.own_fixed.shape
        side_by_side = np.zeros((S, within_series.max() + 1, num_coefficients))
        side_by_side[self.series, within_series] = F
        products = side_by_side @ self.own_fixed.swapaxes(0, 1)
        return products[self.series, within_series].T
