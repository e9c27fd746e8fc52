"""Whether chains have mixed: split R-hat and the effective number of draws.

Each chain is cut in two halves, so that one which drifts disagrees with itself. For halves of n
draws, let W be the mean of their variances, and

    variance = W (n − 1) / n + the variance of their means.

That is too high an estimate until the chains have mixed, and W is too low. Then

    R-hat = √(variance / W),    effective draws = all draws / (1 + 2 Σ_t autocorrelation_t).

Both use normal scores in place of the draws, so heavy tails do not matter (Vehtari, Gelman,
Simpson, Carpenter and Bürkner, 2021). They are that paper's figures for the bulk of a posterior,
and not those for its tails.
"""

import functools
import math
from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

Draws = TypeVar("Draws")  # A record of arrays.

USUAL_EFFECTIVE_DRAWS = 100  # The default aim. A mean is then within a tenth of its sd or so.
_FEWEST_EFFECTIVE_DRAWS = 25  # To be trusted at all. A mean is then within a fifth of its sd.
_LARGEST_R_HAT = 1.1  # The customary limit. A stricter one would need longer chains to be met.


class Mixing(NamedTuple):
    """How well chains have mixed, by the worst figures among some quantities."""

    effective_draws: float
    r_hat: float

    @classmethod
    def of(cls, quantities: Iterable[np.ndarray]) -> "Mixing":
        """The worst figures of these quantities, whose draws (chains, length) are in order.

        A quantity that never changes counts as perfectly mixed, and one that is not finite fails.
        """
        effective_draws = math.inf
        r_hat = 1.0
        for draws in quantities:
            if not np.isfinite(draws).all():
                return cls(effective_draws=0.0, r_hat=math.inf)
            mixing = _mixing_of(draws)
            effective_draws = min(effective_draws, mixing.effective_draws)
            r_hat = max(r_hat, mixing.r_hat)
        return cls(effective_draws=effective_draws, r_hat=r_hat)

    def reaches(self, effective_draws: float) -> bool:
        """Whether there are so many effective draws, from chains that agree."""
        return self.effective_draws >= effective_draws and self.r_hat <= _LARGEST_R_HAT

    @property
    def ok(self) -> bool:
        """Whether the draws can be trusted at all."""
        return self.reaches(_FEWEST_EFFECTIVE_DRAWS)


class Wanted(NamedTuple, Generic[Draws]):
    """What is asked of some chains."""

    most_draws: int  # To return, from all chains together.
    effective_draws: float | None  # With None the aim is the usual one, and the wait is bounded.
    # From N draws, the values (N,) of each quantity that must mix.
    watched: Callable[[Draws], Iterable[np.ndarray]]

    def mixing(self, draws: Draws) -> Mixing:
        """How well the watched quantities mix, in arrays that begin with (chains, length)."""
        num_chains, length = jax.tree.leaves(draws)[0].shape[:2]

        def chain_after_chain(array: np.ndarray) -> np.ndarray:
            return array.reshape(num_chains * length, *array.shape[2:])

        quantities = self.watched(jax.tree.map(chain_after_chain, draws))
        return Mixing.of(values.reshape(num_chains, length) for values in quantities)


def relative_error_of_sd(draws: np.ndarray) -> float:
    """The Monte Carlo error of the sd of finite draws (chains, length), as a share of that sd.

    The variance is the mean of the squared deviations, which form chains too. One long stay in a
    tail can spoil that mean, while the bulk of the draws mixes well.
    """
    squares = (draws - draws.mean()) ** 2
    if np.ptp(squares) == 0:
        return 0.0
    effective_draws = _mixing_of(squares, by_rank=False).effective_draws
    return float(squares.std() / squares.mean() / math.sqrt(effective_draws) / 2)


def _mixing_of(draws: np.ndarray, by_rank: bool = True) -> Mixing:
    """The figures of one quantity, from its finite draws (chains, length)."""
    perfect = Mixing(effective_draws=draws.size, r_hat=1.0)
    if np.ptp(draws) == 0:
        return perfect

    n = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :n], draws[:, -n:]])
    if by_rank:
        halves = _normal_scores(halves)
    within = halves.var(1, ddof=1).mean()
    between = halves.mean(1).var(ddof=1)
    variance = within * (n - 1) / n + between
    if variance == 0:  # Only the middle draw of an odd length differed.
        return perfect
    if within == 0:  # Each half is stuck at a value of its own.
        return Mixing(effective_draws=len(halves), r_hat=math.inf)

    autocorrelations = 1 - (within - _mean_autocovariances(halves)) / variance
    autocorrelations[0] = 1
    return Mixing(
        effective_draws=float(halves.size / _autocorrelation_time(autocorrelations)),
        r_hat=math.sqrt(variance / within),
    )


def _mean_autocovariances(halves: np.ndarray) -> np.ndarray:
    """The autocovariance at each lag (n,), by the FFT, averaged over the halves (halves, n)."""
    n = halves.shape[1]
    centred = halves - halves.mean(1, keepdims=True)
    spectrum = np.fft.rfft(centred, 2 * n)  # Padded with zeros, so that no lag wraps around.
    sums_of_products = np.fft.irfft(abs(spectrum) ** 2)[:, :n]
    return sums_of_products.mean(0) / n


def _autocorrelation_time(autocorrelations: np.ndarray) -> float:
    """How many draws are worth one independent draw. It is never taken to be under 1.

    For a reversible chain, the sums of neighbouring lags are positive and falling. Where they cease
    to be, only noise is left (Geyer, 1992).
    """
    num_pairs = len(autocorrelations) // 2
    pairs = autocorrelations[: 2 * num_pairs].reshape(-1, 2).sum(1)
    falling = np.minimum.accumulate(pairs).clip(min=0)
    return max(2 * falling.sum() - 1, 1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank among all. Ties share their mean rank."""
    ordered = np.sort(draws, axis=None)
    lowest_rank = np.searchsorted(ordered, draws, "left") + 1
    highest_rank = np.searchsorted(ordered, draws, "right")
    twice_the_rank = lowest_rank + highest_rank
    return _normal_quantiles(draws.size)[twice_the_rank - 2]


@functools.lru_cache(maxsize=4)
def _normal_quantiles(count: int) -> np.ndarray:
    """The normal scores of the ranks 1, 1.5, 2, …, count, by Blom's formula."""
    ranks = np.arange(2, 2 * count + 1) / 2
    levels = (ranks - 3 / 8) / (count + 1 / 4)
    return np.array([NormalDist().inv_cdf(level) for level in levels])
