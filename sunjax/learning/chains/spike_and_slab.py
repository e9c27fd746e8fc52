"""The prior of a sparse coefficient, and Gibbs' sampler for it.

The coefficient is zero, or normal with one of a few sds: a spike and slab (George and McCulloch,
1997). Its *size* is the position of its sd in `SDS`. The share of the coefficients that are not
zero has a beta prior, and is integrated out.

The coefficients themselves are integrated out too. Let the log evidence have the slope r and the
curvature −A in their prior means. If the prior variance of coefficient j changes by δ, then

    the log evidence changes by  (δ r_j² / (1 + δ A_jj) − log(1 + δ A_jj)) / 2,

and r and A change by terms of rank one (Tipping and Faul, 2003). So a sweep needs no data.
"""

import numpy as np

SDS = np.array([0, 0.1, 0.3, 1, 3])  # In units of the coefficient's sd under the plain prior.
_SLAB_CHANCES = np.array([0.3, 0.3, 0.3, 0.1])  # Of each later sd, if the coefficient is not zero.
_EXPECTED_NONZERO = 3  # Coefficients, under the prior. But it expects no more than half of them.
_MIDDLING_SIZE = 2
_LEAST_GROWTH = 1e-15  # 1 + δ A_jj is positive, but it can cancel to less by rounding.


def first_sizes(random: np.random.Generator, count: int, chains: int) -> np.ndarray:
    """Sizes (count, chains) to start from: zero, but for a few middling ones at random."""
    is_nonzero = random.random((count, chains)) * count < _EXPECTED_NONZERO
    return np.where(is_nonzero, _MIDDLING_SIZE, 0)


def draw_sizes(
    random: np.random.Generator,
    slopes: np.ndarray,
    curvatures: np.ndarray,
    plain_sds: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """New sizes (count, B) for B chains, each drawn in turn given the others.

    Args:
        random: the generator.
        slopes: (B, count) r at the present sizes. It is overwritten.
        curvatures: (B, count, count) A at the present sizes. It is overwritten.
        plain_sds: (count,) the sd of each coefficient under the plain prior.
        sizes: (count, B) the present sizes.
    """
    sizes = sizes.copy()
    for j in random.permutation(len(sizes)).tolist():
        # These have a row for each chain, and a column for each size that coefficient j may take.
        variances = (plain_sds[j] * SDS) ** 2
        change = variances - variances[sizes[j], None]
        growth = np.maximum(1 + change * curvatures[:, j, j, None], _LEAST_GROWTH)
        log_chances = (change * slopes[:, j, None] ** 2 / growth - np.log(growth)) / 2
        odds = _prior_odds_of_nonzero(sizes, j)
        log_chances[:, 1:] += np.log(odds[:, None] * _SLAB_CHANCES)

        # With Gumbel noise added, the largest is a draw with those chances.
        drawn = (log_chances + random.gumbel(size=log_chances.shape)).argmax(1)
        moved = np.flatnonzero(drawn != sizes[j])
        sizes[j] = drawn

        row = curvatures[moved, j]
        gain = row * (change / growth)[moved, drawn[moved], None]
        slopes[moved] -= gain * slopes[moved, j, None]
        curvatures[moved] -= gain[..., None] * row[:, None]
    return sizes


def _prior_odds_of_nonzero(sizes: np.ndarray, j: int) -> np.ndarray:
    """Each chain's prior odds (B,) that coefficient j is not zero, given the others' sizes.

    The share that are not zero is Beta(1, b), whose mean is 1 / (1 + b).
    """
    count = len(sizes)
    b = max(count / _EXPECTED_NONZERO - 1, 1)
    is_nonzero = sizes > 0
    others_nonzero = is_nonzero.sum(0) - is_nonzero[j]
    others_zero = count - 1 - others_nonzero
    return (1 + others_nonzero) / (others_zero + b)
