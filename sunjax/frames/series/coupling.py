"""Making simulated series move together, as their one-step errors did.

The model takes the series as independent, given what they share. Real ones mostly have shocks in
common too, which leaves each series' forecast right, and makes a total's far too narrow. So the
errors' correlation is estimated, with a few factors, and a Gaussian copula couples the paths.
That only reorders each row's draws. It is an approximation of their joint law.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from sunjax.frames.reading.rows import FrameRows

if TYPE_CHECKING:
    from sunjax.frames.series.hierarchy import Panel

_ROOM = 2**22  # Errors. With more, the latest times serve.
_FEWEST = 8  # Errors of a series, and times of a panel.
_EXTREME = 3.5  # In sds. A larger error counts as this, so that one odd time makes no factor.
_SIGNIFICANT = 3.0  # In standard errors.
_MOST_FACTORS = 8
_MOST_COMMON = 0.98  # The share of a series' variance.


def common_factors(panel: Panel) -> np.ndarray | None:
    """Each series' correlation (series, factors) with independent factors, or None without any."""
    rows, count = panel.rows, panel.layout.count
    times = np.unique(rows.steps, return_inverse=True)[1]
    first = max(int(times.max()) + 1 - max(_ROOM // count, _FEWEST), 0)
    is_used = rows.usable & (times >= first)
    places = times[is_used] - first, rows.series[is_used]
    errors, is_seen = np.zeros((2, times.max() + 1 - first, count))
    np.add.at(errors, places, np.nan_to_num(panel.innovations[is_used, 0]))
    is_seen[places] = 1
    is_seen *= is_seen.sum(0) >= _FEWEST
    errors = _standardised(_standardised(errors, is_seen).clip(-_EXTREME, _EXTREME), is_seen)

    of_the_mean = _mean_factor(errors, is_seen)
    if of_the_mean.size:
        mean = errors.sum(1, keepdims=True) / is_seen.sum(1, keepdims=True).clip(1)
        errors = errors - is_seen * mean * (mean.T @ errors) / ((mean**2).T @ is_seen).clip(1e-300)
    left = np.sqrt((1 - (of_the_mean**2).sum(1, keepdims=True)).clip(0))
    loadings = np.c_[
        of_the_mean, left * _principal_factors(_standardised(errors, is_seen), is_seen)
    ]
    return loadings if loadings.size else None


def _standardised(errors: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    counts = is_seen.sum(0).clip(1)
    centred = is_seen * (errors - (is_seen * errors).sum(0) / counts)
    return centred / np.sqrt((centred**2).sum(0) / counts).clip(1e-300)


def _mean_factor(errors: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The loadings (series, 0 or 1) that give each series' mean correlation with all the others.

    Totals depend most on this factor. A weak one would be lost among the eigenvalues.
    """
    products = (errors * (errors.sum(1, keepdims=True) - errors)).sum(0)
    pairs = (is_seen * (is_seen.sum(1, keepdims=True) - 1)).sum(0)
    if products.sum() <= _SIGNIFICANT * np.sqrt(2 * pairs.sum()):
        return np.zeros((errors.shape[1], 0))
    mean_correlation = products.sum() / pairs.sum()
    own = np.where(pairs > 0, products / pairs.clip(1), mean_correlation)
    return own[:, None] / np.sqrt(mean_correlation)


def _principal_factors(errors: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The loadings of the eigenvectors that noise cannot explain, shrunk as in Paul (2007)."""
    times, count = is_seen.any(1).sum(), is_seen.any(0).sum()
    if times < _FEWEST or count < 2:
        return np.zeros((errors.shape[1], 0))
    _, singular, axes = np.linalg.svd(errors / np.sqrt(is_seen.sum(0).clip(1)), full_matrices=False)
    # With gaps, two series have fewer times in common. The edge of pure noise has the fluctuations
    # of Johnstone (2001).
    n = np.median(is_seen.sum(0)[is_seen.any(0)]) - 1
    edge = (n**0.5 + count**0.5) ** 2 / n
    fluctuation = (n**0.5 + count**0.5) * (n**-0.5 + count**-0.5) ** (1 / 3) / n
    values = singular[:_MOST_FACTORS] ** 2
    values = values[values > edge + _SIGNIFICANT * fluctuation]
    ratio = count / n
    excess = (values - 1 - ratio + np.sqrt((values - 1 - ratio) ** 2 - 4 * ratio)) / 2
    overlap = (1 - ratio / excess**2) / (1 + ratio / excess)
    return axes[: len(values)].T * np.sqrt(excess * overlap)


def coupled(
    y: np.ndarray, future: FrameRows, factors: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draws (rows, R) of the future, with each row's in another order."""
    count = y.shape[1]
    quantiles = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    times = np.unique(future.steps, return_inverse=True)[1]
    shocks = random.normal(size=(times.max() + 1, factors.shape[1], count))
    by_series = np.argsort(future.series, stable=True)
    y = y.copy()
    for rows in np.split(by_series, np.flatnonzero(np.diff(future.series[by_series])) + 1):
        series = future.series[rows[0]]
        loadings = factors[series] if series < len(factors) else factors.mean(0)
        y[rows] = _reordered(y[rows], loadings, shocks[times[rows]], quantiles, random)
    return y


def _reordered(
    y: np.ndarray,
    loadings: np.ndarray,
    shocks: np.ndarray,
    quantiles: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """One series' draws (h, R), whose one-step errors now hold the shocks (h, factors, R)."""
    ranks = np.lexsort([random.random(y.shape), y]).argsort(1)
    scores, ordered = quantiles[ranks], np.sort(y, 1)
    # The errors' correlation was that of y. For whole numbers, that of their scores is higher.
    tied = np.stack([_mean_among_ties(row, quantiles) for row in ordered])
    loadings = loadings / max(np.sqrt((tied**2).mean()), 0.1)
    common = max((loadings**2).sum(), 1e-300)
    loadings = loadings * np.sqrt(min(_MOST_COMMON / common, 1))

    root = np.linalg.cholesky(scores @ scores.T / y.shape[1] + 1e-6 * np.eye(len(y)))
    scores = np.sqrt(1 - (loadings**2).sum()) * scores + root @ (loadings @ shocks)
    return np.take_along_axis(ordered, scores.argsort(1).argsort(1), 1)


def _mean_among_ties(ordered: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    group = np.r_[0, np.cumsum(ordered[1:] != ordered[:-1])]
    return (np.bincount(group, quantiles) / np.bincount(group))[group]
