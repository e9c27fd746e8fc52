"""Whether chains have mixed: split R-hat and the effective number of draws.

Both use normal scores in place of the draws, so heavy tails do not matter (Vehtari, Gelman,
Simpson, Carpenter and Bürkner, 2021).
"""

import functools
import math
from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

Draws = TypeVar("Draws")

USUAL_EFFECTIVE_DRAWS = 100  # The default aim. A mean is then within a tenth of its sd or so.
_FEWEST_EFFECTIVE_DRAWS = 25
_LARGEST_R_HAT = 1.1


class Mixing(NamedTuple):
    """The worst figures among some quantities."""

    effective_draws: float
    r_hat: float

    @classmethod
    def of(cls, quantities: Iterable[np.ndarray]) -> "Mixing":
        """Each has draws (chains, length) in order. One that never changes is passed over."""
        effective_draws, r_hat = math.inf, 1.0
        for draws in quantities:
            if not np.isfinite(draws).all():
                return cls(0.0, math.inf)
            own = _mixing_of(draws) if np.ptp(draws) else cls(draws.size, 1.0)
            effective_draws = min(effective_draws, own.effective_draws)
            r_hat = max(r_hat, own.r_hat)
        return cls(effective_draws, r_hat)

    def reaches(self, effective_draws: float) -> bool:
        """Whether there are so many, from chains that agree."""
        return self.effective_draws >= effective_draws and self.r_hat <= _LARGEST_R_HAT

    @property
    def ok(self) -> bool:
        """Whether the draws can be trusted at all."""
        return self.reaches(_FEWEST_EFFECTIVE_DRAWS)


class Wanted(NamedTuple, Generic[Draws]):
    """What is asked of some chains."""

    most_draws: int  # To return.
    effective_draws: float | None  # With None the wait is bounded.
    watched: Callable[[Draws], Iterable[np.ndarray]]  # Which quantities (N,) of N draws must mix.

    def mixing(self, draws: Draws) -> Mixing:
        """Of draws whose arrays begin with (chains, length)."""
        shape = jax.tree.leaves(draws)[0].shape[:2]
        flat = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[2:]), draws)
        return Mixing.of(x.reshape(shape) for x in self.watched(flat))


@functools.lru_cache(maxsize=4)
def _normal_quantiles(count: int) -> np.ndarray:
    """At each rank and each midpoint between two, by Blom's formula."""
    ranks = np.arange(2, 2 * count + 1) / 2
    return np.array([NormalDist().inv_cdf((x - 3 / 8) / (count + 1 / 4)) for x in ranks])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Ties share their mean rank."""
    ordered = np.sort(draws, axis=None)
    below = np.searchsorted(ordered, draws, "left")
    up_to = np.searchsorted(ordered, draws, "right")
    return _normal_quantiles(draws.size)[below + up_to - 1]


def _mixing_of(draws: np.ndarray) -> Mixing:
    length = draws.shape[1] // 2
    halves = _normal_scores(np.concatenate([draws[:, :length], draws[:, -length:]]))
    within = halves.var(1, ddof=1).mean()
    variance = within * (length - 1) / length + halves.mean(1).var(ddof=1)
    if not within:  # Each half is stuck.
        return Mixing(len(halves), math.inf) if variance else Mixing(draws.size, 1.0)

    spectrum = np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(abs(spectrum) ** 2)[:, :length].mean(0) / length
    correlation = 1 - (within - autocovariance) / variance
    correlation[0] = 1
    # Sums of neighbouring lags are positive and falling. Where they cease to be, only noise is left
    # (Geyer, 1992).
    pairs = correlation[: length - length % 2].reshape(-1, 2).sum(1)
    pairs = np.minimum.accumulate(pairs).clip(0)
    draws_for_one = max(2 * pairs.sum() - 1, 1)
    return Mixing(float(halves.size / draws_for_one), math.sqrt(variance / within))
