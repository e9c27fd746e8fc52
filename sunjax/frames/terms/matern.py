"""`matern()` and `matern(order=2.5)`: a stationary Gaussian process with Matérn's covariance.

Its states are the process and its derivatives, whose G and W are in `models/continuous_time.py`.
Its prior shrinks toward no process at all, and toward an infinite length (Fuglstad, Simpson,
Lindgren and Rue, 2019): both the sd and 1 / √length are exponential. If the second's rate is λ,

    P(length < ℓ) = exp(−λ / √ℓ),        log density = −λ / √ℓ − 1.5 log ℓ + a constant.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Params, Scales, Transition
from sunjax.frames.terms.stationary import Stationary
from sunjax.inputs.types import Numbers
from sunjax.models.continuous_time import MATERN_ORDERS, Matern

if TYPE_CHECKING:
    import pandas as pd

# Under the prior, the length is less than this share of the data's span with this probability.
_SHORT_SHARE = 0.02
_CHANCE_OF_SHORT = 0.05

# 1 / √length is like an sd, and the sampler draws the square root of an sd.
_POWER_OF_A_LENGTH = -0.25


@dataclasses.dataclass(frozen=True)
class GaussianProcess(Stationary):
    """The process and its ⌊order⌋ derivatives, of which only the process enters the signal."""

    order: float = 1.5
    label: str = "matern"  # What the summary's rows call it.
    step: float = 1.0  # The clock's step in the unit of the times, in which the length is reported.

    @classmethod
    def of(cls, name: str, order: float = 1.5, *, label: str = "matern") -> Self:
        if order not in MATERN_ORDERS:
            raise TypeError(f"its order is one of {MATERN_ORDERS}")
        return cls(name, drifts=True, order=order, label=str(label))

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        return dataclasses.replace(self, step=clock.step)

    @property
    def loadings(self) -> tuple[float, ...]:  # type: ignore[override]
        return (1.0,) + (0.0,) * math.floor(self.order)

    @property
    def names(self) -> list[str]:
        derivatives = [f"{self.label} derivative {k}" for k in range(1, math.ceil(self.order))]
        return [self.label, *derivatives]

    @property
    def _sd_name(self) -> str:
        return f"sd({self.label})"

    @property
    def _length_name(self) -> str:
        return f"length({self.label})"

    def first_sd_factors(self, params: Params) -> list[Numbers | float]:
        return [params[self._sd_name]] * len(self.names)

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        short_length = _SHORT_SHARE * data.span * self.step
        rate = -math.log(_CHANCE_OF_SHORT) * short_length**0.5

        def log_density(length: np.ndarray) -> np.ndarray:
            return -rate * length**-0.5 - 1.5 * np.log(length)

        length = Unknown(
            name=self._length_name,
            prior=Prior(f"1 / Exponential(mean {1 / rate:.3g})²", log_density),
            unit=self.step,
            power=_POWER_OF_A_LENGTH,
            origin=math.log(short_length / self.step),
        )
        return [unknown_sd(self._sd_name, data.spread, data.scale), length]

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        gaps_in_lengths = gaps / params[self._length_name]
        G, W = Matern.of(self.order).moves(gaps_in_lengths.ravel())  # For a process of variance 1.
        size = len(self.names)
        G = G.reshape(size, size, *gaps_in_lengths.shape)
        W = W.reshape(size, size, *gaps_in_lengths.shape)
        variance = params[self._sd_name] ** 2
        return Transition(
            G={(i, j): G[i, j] for i, j in np.ndindex(size, size)},
            W={(i, j): variance * W[i, j] for i, j in np.ndindex(size, size)},
        )
