"""The prior of a sparse coefficient, and Gibbs' sampler for it.

The coefficient is zero, or normal with one of a few sds: a spike and slab (George and McCulloch,
1997). Its *size* is the position of its sd in `SDS`.
"""

import numpy as np

SDS = np.array([0, 0.1, 0.3, 1, 3])  # In units of the coefficient's own sd under the plain prior.
_SLAB = np.array([0.3, 0.3, 0.3, 0.1])  # The chance of each but the first, if it is not zero.
_EXPECTED = 3  # Coefficients that are not zero, under the prior.


def first_sizes(random: np.random.Generator, count: int, chains: int) -> np.ndarray:
    """(count, chains), with as many middling sds as the prior expects."""
    return 2 * (random.random((count, chains)) * count < _EXPECTED)


def draw_sizes(
    random: np.random.Generator, r: np.ndarray, A: np.ndarray, units: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Draw each coefficient's sd in turn, given the others (Tipping and Faul, 2003).

    With x integrated out, the log evidence has the slope r (B, k) in their prior mean, and the
    curvature −A. Both are overwritten.
    """
    count, sizes = len(units), sizes.copy()
    for j in random.permutation(count):
        variances = (units[j] * SDS) ** 2
        change = variances - variances[sizes[j], None]
        growth = np.maximum(1 + change * A[:, j, j, None], 1e-15)
        score = (change * r[:, j, None] ** 2 / growth - np.log(growth)) / 2
        # The share of coefficients that are not zero has a beta prior, and is integrated out.
        others = (sizes > 0).sum(0) - (sizes[j] > 0)
        odds = (1 + others) / (count - 1 - others + max(count / _EXPECTED - 1, 1))
        score[:, 1:] += np.log(odds[:, None] * _SLAB)
        new = (score + random.gumbel(size=score.shape)).argmax(1)
        (moved,) = np.nonzero(new != sizes[j])
        row, sizes[j] = A[moved, j], new
        gain = row * (change / growth)[moved, new[moved], None]
        r[moved] -= gain * r[moved, j, None]
        A[moved] -= gain[..., None] * row[:, None]
    return sizes
