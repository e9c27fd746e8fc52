"""`matern()` and `matern(order=2.5)`."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Entries, Scales, Term
from sunjax.inputs.types import Numbers
from sunjax.models.continuous_time import MATERN_ORDERS, Matern

if TYPE_CHECKING:
    import pandas as pd

# Under the prior, the length is less than this share of the data's span with this probability.
_SHORT, _CHANCE_OF_SHORT = 0.02, 0.05


@dataclasses.dataclass(frozen=True)
class GaussianProcess(Term):
    """A stationary Gaussian process with Matérn's covariance.

    Its prior shrinks toward no process at all, and toward an infinite length (Fuglstad, Simpson,
    Lindgren and Rue, 2019).
    """

    order: float = 1.5
    label: str = "matern"  # In the summary's rows.
    step: float = 1.0  # In the unit of the times, in which the length is reported.

    rank = 3

    @classmethod
    def of(cls, name: str, order: float = 1.5, *, label: str = "matern") -> Self:
        if order not in MATERN_ORDERS:
            raise TypeError(f"its order is one of {MATERN_ORDERS}")
        return cls(name, True, order, str(label))

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        return dataclasses.replace(self, step=clock.step)

    @property
    def names(self) -> list[str]:
        return [
            self.label,
            *(f"{self.label} derivative {k}" for k in range(1, math.ceil(self.order))),
        ]

    @property
    def loadings(self) -> tuple[float, ...]:  # type: ignore[override]
        return 1.0, *[0.0] * math.floor(self.order)

    @property
    def spreads(self) -> list[str | None]:
        return [None] * len(self.names)

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[float, float]:
        return 0.0, 1.0

    def first_sd(self, params: dict[str, Numbers]) -> list[Numbers]:
        return [params[f"sd({self.label})"]] * len(self.names)

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return X[:, :0], []

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        short = _SHORT * data.span * self.step
        rate = -math.log(_CHANCE_OF_SHORT) * short**0.5  # Of 1 / √length, which is exponential.
        words = f"1 / Exponential(mean {1 / rate:.3g})²"
        prior = Prior(words, lambda x: -rate * x**-0.5 - 1.5 * np.log(x))
        origin = math.log(short / self.step)
        return [
            unknown_sd(f"sd({self.label})", data.spread, data.scale),
            Unknown(f"length({self.label})", prior, self.step, power=-0.25, origin=origin),
        ]

    def transition(self, params: dict[str, Numbers], gaps: np.ndarray) -> tuple[Entries, Entries]:
        lengths = gaps / params[f"length({self.label})"]
        moves = Matern.of(self.order).moves(lengths.ravel())
        G, W = (x.reshape(*x.shape[:2], *lengths.shape) for x in moves)
        variance, places = params[f"sd({self.label})"] ** 2, list(np.ndindex(G.shape[:2]))
        return {x: G[x] for x in places}, {x: variance * W[x] for x in places}
