"""What the series share: coefficients that are fixed, and terms that drift.

Both are columns for each series' filter. The drifting ones need a column for each time and each
*channel*: one for the sum of the terms that depend on time alone, and one for each covariate. The
coefficients w of all these columns are linear in standard normals e, which drive the shared states.
"""

from typing import Any, NamedTuple

import numpy as np

from sunjax.frames.series.batches import Batch, Layout
from sunjax.learning.selection import SDS, draw_sizes
from sunjax.runtime.devices import check_memory


class Heard(NamedTuple):
    """What all sites say about w, as c = U w + standard normal noise."""

    U: np.ndarray
    c: np.ndarray

    @classmethod
    def of(cls, gram: np.ndarray) -> "Heard":
        """From the quadratic form in (w, 1)."""
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))[:-1]
        values, axes = np.linalg.eigh(np.nan_to_num(gram[:-1, :-1] / scale / scale[:, None]))
        root, axes = values[values > 1e-13][:, None] ** 0.5, axes.T[values > 1e-13]
        return cls(root * axes * scale, -(axes / root) @ (gram[:-1, -1] / scale))


class Shared:
    """The shared columns of a layout's rows, and their prior."""

    def __init__(self, layout: Layout) -> None:
        self.design, rows = design, _ = layout.design, layout.rows
        self.drifts = drifts = design.drifts[~design.own]
        self.steps, first, self.at = np.unique(rows.steps * drifts.any(), True, True)
        terms = [term for term in design.terms if not term.is_own for _ in term.names]
        by_row = np.array([term.is_covariate for term in terms], bool)[drifts]
        self.fixed, moving = layout.F[..., ~drifts], layout.F[..., drifts]
        by_time = moving[first] * ~by_row
        signals = by_time.any((0, 2))
        own = np.tile(np.eye(len(by_row))[by_row], (len(first), 1, 1))
        self.channels = np.concatenate([by_time[:, signals], own], 1)  # (T, channels, p)
        unit = np.tile(np.eye(len(signals))[:, signals], (rows.size, 1, 1))
        self.loadings = np.concatenate([unit, moving[..., by_row]], 2)  # (rows, m, channels)
        self.size = self.fixed.shape[2] + self.channels[..., 0:1].size
        self.selected = np.flatnonzero(design.selected[~design.own][~drifts])
        self.names = [x for x in design.parameters if x not in design.own_parameters]
        wide = max(self.size + (len(first) + 1) * len(by_row), int(layout.lengths.max()))
        check_memory(
            100 * self.size * wide,
            f"What the series share, at {len(first):,} different times,",
            "Round the times, or move the terms that drift before the bar.",
        )

    def columns(self, batch: Batch) -> np.ndarray:
        """(n, m, Q, B)."""
        (n, width), count, m = batch.rows.shape, self.channels.shape[1], self.fixed.shape[1]
        whole, k = np.zeros((n, m, self.size, width)), self.fixed.shape[2]
        whole[:, :, :k] = batch.laid_out(self.fixed)
        for i in range(count):
            places = k + self.at[batch.rows] * count + i
            whole[np.arange(n)[:, None], :, places, np.arange(width)] = self.loadings[
                batch.rows, :, i
            ]
        return whole

    def signal(self, fixed: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(rows, m) for one draw."""
        channels = (self.channels @ states[..., None])[self.at]
        return self.fixed @ fixed + (self.loadings @ channels)[..., 0]


class Law:
    """That of the shared coefficients, given their parameters x and the `sizes` of sparse ones."""

    def __init__(self, shared: Shared, heard: Heard, x: np.ndarray, sizes: np.ndarray) -> None:
        design, drifts = shared.design, shared.drifts
        params = design.params(x[None].clip(-20, 20), shared.names)
        mean, sd = design.first_law(params)
        self.shared, self.heard, self.sizes = shared, heard, sizes
        self.first = mean[drifts], sd[drifts, 0]
        self.fixed = mean[~drifts], sd[~drifts, 0]
        self.units = self.fixed[1][shared.selected]
        self.fixed[1][shared.selected] *= SDS[sizes]
        gaps = np.diff(shared.steps, prepend=shared.steps[0] - 1)
        (self.G,), (self.root,) = design.moves(params, gaps, 1)
        self.B, expected = self._through(heard.U)
        self.miss, self.S = heard.c - expected, self.B @ self.B.T
        np.fill_diagonal(self.S, 1 + np.diag(self.S) * (1 + 1e-13))

    def _through(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and b for which U w = B e + b, by running the states' recursion backward."""
        channels, k = self.shared.channels, len(self.fixed[0])
        each = U[:, k:].reshape(len(U), *channels.shape[:2]).swapaxes(0, 1) @ channels
        later = np.zeros(each.shape[1:])
        for t in reversed(range(len(each))):
            each[t] += later
            later = each[t] @ self.G[t]
        shocks = (each @ self.root).swapaxes(0, 1).reshape(len(U), channels[:, :1].size)
        B = np.c_[U[:, :k] * self.fixed[1], later * self.first[1], shocks]
        return B, U[:, :k] @ self.fixed[0] + later @ self.first[0]

    def log_evidence(self) -> float:
        """Up to a constant. The last row of the root holds the whitened miss."""
        whole = np.block([[self.S, self.miss[:, None]], [self.miss, 2 * self.miss @ self.miss + 1]])
        try:
            root = np.linalg.cholesky(whole)
        except np.linalg.LinAlgError:
            return -np.inf
        return -np.log(np.diag(root)[:-1]).sum() - root[-1, :-1] @ root[-1, :-1] / 2

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of w, and a root of its covariance."""
        M, mean = self._through(np.eye(self.shared.size))
        gain = np.linalg.solve(self.S, self.B @ M.T).T
        left = M - gain @ self.B
        variances, axes = np.linalg.eigh(np.nan_to_num(left @ left.T + gain @ gain.T))
        return mean + gain @ self.miss, axes * np.sqrt(variances.clip(0))

    def draw(self, random: Any, pairs: int) -> tuple[np.ndarray, np.ndarray]:
        """Mirrored pairs of fixed coefficients (pairs, 2, k) and of states (pairs, 2, T, p)."""
        e, noise = (random.normal(size=(x, pairs)) for x in self.B.shape[::-1])
        moved = self.B.T @ np.linalg.solve(self.S, np.c_[self.miss, self.B @ e + noise])
        e = moved[:, :1, None] + (e - moved[:, 1:])[..., None] * [1, -1]
        (k,), (p,), e = self.fixed[0].shape, self.first[0].shape, np.moveaxis(e, 0, -1)
        state = self.first[0] + self.first[1] * e[..., k : k + p]
        states = e[..., k + p :].reshape(pairs, 2, len(self.G), p).copy()
        for t, (G, root) in enumerate(zip(self.G, self.root, strict=True)):
            states[:, :, t] = state = state @ G.T + states[:, :, t] @ root.T
        return self.fixed[0] + self.fixed[1] * e[..., :k], states

    def next_sizes(self, random: Any) -> np.ndarray:
        """After a sweep of Gibbs' sampler."""
        own = self.heard.U[:, self.shared.selected]
        both = own.T @ np.linalg.solve(self.S, np.c_[self.miss, own])
        r, A = both[None, :, 0], both[None, :, 1:]
        return draw_sizes(random, r, A, self.units, self.sizes[:, None])[:, 0]
