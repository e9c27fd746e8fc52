"""Making simulated series move together, as their one-step errors did.

The model takes the series as independent, given what they share. Real ones mostly have shocks in
common too, which leaves each series' forecast right, and makes a total's far too narrow. So the
errors' correlation is estimated, with a few factors:

    standardised error of series s at time t = loadings_s · shocks_t + noise of its own

A Gaussian copula then couples the paths. That only reorders each row's draws. It is an
approximation of their joint law.
"""

import math
from statistics import NormalDist

import numpy as np

from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.hierarchy import Panel
from sunjax.frames.series.labels import series_of

_ROOM = 2**22  # Errors. With more, the latest times serve.
_FEWEST = 8  # Errors of a series, and times of a panel, from which a correlation is estimated.
_EXTREME = 3.5  # In sds. A larger error counts as this, so that one odd time makes no factor.
_SIGNIFICANT = 3.0  # In standard errors. A weaker factor is taken for chance.
_MOST_FACTORS = 8
_MOST_COMMON = 0.98  # The share of a series' variance.
_LEAST_SD_OF_TIES = 0.1  # So ties raise a loading by at most a factor of ten.
_JITTER = 1e-6  # It lets a singular correlation have a Cholesky root.
_TINY = 1e-300  # In place of a divisor of zero.


def common_factors(panel: Panel) -> np.ndarray | None:
    """Each series' correlation (series, factors) with independent factors, or None without any."""
    errors, is_seen = _errors_by_time(panel)
    errors = _standardised(errors, is_seen).clip(-_EXTREME, _EXTREME)
    errors = _standardised(errors, is_seen)

    of_the_mean = _mean_factor(errors, is_seen)
    if of_the_mean.size:
        errors = _without_the_mean(errors, is_seen)
    variance_left = 1 - (of_the_mean**2).sum(1, keepdims=True)
    principal = _principal_factors(_standardised(errors, is_seen), is_seen)
    loadings = np.hstack([of_the_mean, np.sqrt(variance_left.clip(0)) * principal])
    return loadings if loadings.size else None


def _errors_by_time(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The one-step errors (times, series), and 1 where there is one that counts, or else 0."""
    rows = panel.rows
    num_series = panel.layout.num_series
    all_times, time_of_row = np.unique(rows.steps, return_inverse=True)
    num_times = min(len(all_times), max(_ROOM // num_series, _FEWEST))
    first = len(all_times) - num_times
    is_used = rows.usable & (time_of_row >= first)
    places = time_of_row[is_used] - first, series_of(rows)[is_used]

    errors = np.zeros((num_times, num_series))
    np.add.at(errors, places, np.nan_to_num(panel.innovations[is_used, 0]))
    is_seen = np.zeros((num_times, num_series))
    is_seen[places] = 1
    is_seen[:, is_seen.sum(0) < _FEWEST] = 0
    return errors, is_seen


def _standardised(errors: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Each series' errors with a mean of 0 and an sd of 1, and zeros where it has none."""
    counts = is_seen.sum(0).clip(1)
    means = (is_seen * errors).sum(0) / counts
    centred = is_seen * (errors - means)
    sds = np.sqrt((centred**2).sum(0) / counts)
    return centred / sds.clip(_TINY)


def _mean_factor(errors: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The loadings (series, 0 or 1) that give each series' mean correlation with all the others.

    Totals depend most on this factor. A weak one would be lost among the eigenvalues.
    """
    of_the_others = errors.sum(1, keepdims=True) - errors
    num_others = is_seen.sum(1, keepdims=True) - 1
    products = (errors * of_the_others).sum(0)
    pairs = (is_seen * num_others).sum(0)
    sd_if_independent = np.sqrt(2 * pairs.sum())  # Each product is in the sum twice.
    if products.sum() <= _SIGNIFICANT * sd_if_independent:
        return np.zeros((errors.shape[1], 0))
    mean_correlation = products.sum() / pairs.sum()
    correlations = np.where(pairs > 0, products / pairs.clip(1), mean_correlation)
    return correlations[:, None] / np.sqrt(mean_correlation)


def _without_the_mean(errors: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Each series' residuals from a regression on the mean error of each time."""
    mean = errors.sum(1, keepdims=True) / is_seen.sum(1, keepdims=True).clip(1)
    products = mean.T @ errors
    squares = (mean**2).T @ is_seen
    return errors - is_seen * mean * products / squares.clip(_TINY)


def _principal_factors(errors: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """The loadings of the eigenvectors that noise cannot explain, shrunk as in Paul (2007)."""
    num_times = is_seen.any(1).sum()
    num_series = is_seen.any(0).sum()
    if num_times < _FEWEST or num_series < 2:
        return np.zeros((errors.shape[1], 0))
    counts = is_seen.sum(0)
    lengths = np.sqrt(counts.clip(1))
    _, singular, axes = np.linalg.svd(errors / lengths, full_matrices=False)
    eigenvalues = singular[:_MOST_FACTORS] ** 2  # Of the correlation matrix.

    # With gaps, two series have fewer times in common. The edge of pure noise has the fluctuations
    # of Johnstone (2001).
    n = np.median(counts[counts > 0]) - 1
    sum_of_roots = n**0.5 + num_series**0.5
    edge = sum_of_roots**2 / n
    fluctuation = sum_of_roots * (n**-0.5 + num_series**-0.5) ** (1 / 3) / n
    eigenvalues = eigenvalues[eigenvalues > edge + _SIGNIFICANT * fluctuation]

    # A true eigenvalue of 1 + excess shows as (1 + excess) (1 + ratio / excess). The overlap is the
    # squared cosine between its eigenvector and the one that is seen.
    ratio = num_series / n
    above = eigenvalues - 1 - ratio
    discriminant = above**2 - 4 * ratio
    excess = (above + np.sqrt(discriminant)) / 2
    overlap = (1 - ratio / excess**2) / (1 + ratio / excess)
    sizes = np.sqrt(excess * overlap)
    return axes[: len(eigenvalues)].T * sizes


def coupled(
    y: np.ndarray, future: FrameRows, factors: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draws (rows, R) of the future, with each row's in another order.

    `factors` are from `common_factors`. A new series gets the mean of the others' loadings.
    """
    count = y.shape[1]
    quantiles = np.array([NormalDist().inv_cdf((i + 0.5) / count) for i in range(count)])
    times, time_of_row = np.unique(future.steps, return_inverse=True)
    shocks = random.normal(size=(len(times), factors.shape[1], count))

    by_series: np.ndarray = np.argsort(series_of(future), stable=True)
    all_series, sizes = np.unique(series_of(future), return_counts=True)
    ends: np.ndarray = sizes.cumsum()
    y = y.copy()
    for series, size, end in zip(all_series, sizes, ends, strict=True):
        rows = by_series[end - size : end]
        loadings = factors[series] if series < len(factors) else factors.mean(0)
        y[rows] = _reordered(y[rows], loadings, shocks[time_of_row[rows]], quantiles, random)
    return y


def _reordered(
    y: np.ndarray,
    loadings: np.ndarray,
    shocks: np.ndarray,
    quantiles: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """One series' draws (h, R), whose one-step errors now hold the shocks (h, factors, R)."""
    h, count = y.shape
    ranks = np.lexsort([random.random(y.shape), y]).argsort(1)  # Ties are broken at random.
    scores = quantiles[ranks]
    ordered = np.sort(y, 1)

    # The errors' correlation was that of y. For whole numbers, that of their scores is higher.
    tied_scores = np.stack([_mean_among_ties(row, quantiles) for row in ordered])
    tied_variance = (tied_scores**2).mean()
    tied_sd = max(math.sqrt(tied_variance), _LEAST_SD_OF_TIES)
    loadings = loadings / tied_sd
    common = max((loadings**2).sum(), _TINY)
    shrinkage = math.sqrt(min(_MOST_COMMON / common, 1))
    loadings = loadings * shrinkage

    # The root carries a shock on to the later rows, as the series' own errors are carried.
    correlation = scores @ scores.T / count
    jitter = _JITTER * np.eye(h)
    root = np.linalg.cholesky(correlation + jitter)
    own_sd = np.sqrt(1 - (loadings**2).sum())
    carried_shocks = root @ (loadings @ shocks)
    new_scores = own_sd * scores + carried_shocks
    new_ranks = new_scores.argsort(1).argsort(1)
    return np.take_along_axis(ordered, new_ranks, 1)


def _mean_among_ties(ordered: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """For sorted draws, the mean of the quantiles over each run of equal values."""
    run = np.zeros(len(ordered), int)
    run[1:] = np.cumsum(ordered[1:] != ordered[:-1])
    sums = np.bincount(run, quantiles)
    sizes = np.bincount(run)
    return (sums / sizes)[run]
