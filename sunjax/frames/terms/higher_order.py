"""`ar(2)`."""

import dataclasses
from typing import Any, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Entries, Scales, Term, check_whole_steps, over_whole_steps
from sunjax.inputs.checks import numpy_for


@dataclasses.dataclass(frozen=True)
class HigherOrder(Term):
    """A stationary autoregression of any order, by its partial autocorrelations.

    Its states are those of the normalised lattice filter (Gray and Markel, 1975): the series, and
    its errors when predicted backward from 1, 2, … later values. Each has the stationary variance
    and they are uncorrelated, so the first state's law needs no equation to be solved.
    """

    order: int = 1

    rank = 3

    @classmethod
    def of(cls, name: str, order: int) -> Self:
        if not isinstance(order, int) or order < 1:
            raise TypeError("its order is a whole number, from 1 up")
        return cls(name, True, order)

    @property
    def loadings(self) -> tuple[float, ...]:  # type: ignore[override]
        return 1.0, *[0.0] * (self.order - 1)

    @property
    def names(self) -> list[str]:
        return [self.name, *(f"{self.name} state {k}" for k in range(1, self.order))]

    @property
    def _coefficients(self) -> list[str]:
        return [f"coefficient({self.name})[{k + 1}]" for k in range(self.order)]

    def learnt(self, frame: Any, clock: Clock) -> Self:
        if not clock.is_staggered:
            check_whole_steps(self.name, np.diff(clock.steps(clock.times)))
        return self

    @property
    def spreads(self) -> list[str | None]:
        return [None] * self.order

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        return 0.0, 1.0

    def first_sd(self, params: dict[str, Any]) -> list[Any]:
        return [params[f"sd({self.name})"]] * self.order

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return X[:, :0], []

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        uniform = Prior("Uniform(-1, 1)", np.zeros_like)
        partial = [Unknown(name, uniform, low=-1, high=1) for name in self._coefficients]
        return [*partial, unknown_sd(f"sd({self.name})", data.spread, data.scale)]

    def reported(self, rows: dict[str, tuple], last: np.ndarray) -> dict[str, tuple]:
        """The usual coefficients, by Durbin and Levinson's recursion."""
        found: list[Any] = []
        for partial, _ in map(rows.__getitem__, self._coefficients):
            found = [*(a - partial * b for a, b in zip(found, found[::-1], strict=True)), partial]
        each = zip(self._coefficients, found, strict=True)
        return {name: (x, f"{rows[name][1]} on the partial one") for name, x in each}

    def transition(self, params: dict[str, Any], gaps: np.ndarray) -> tuple[Entries, Entries]:
        # Each row says how a value follows from the old states and, last, from the innovation.
        sd = params[f"sd({self.name})"][:, None]
        rows: list[Any] = []
        *old, forward = np.eye(self.order + 1)
        for name, backward in reversed(list(zip(self._coefficients, old, strict=True))):
            k = params[name][:, None]
            rest = ((1 - k) * (1 + k)) ** 0.5
            forward, later = rest * forward + k * backward, rest * backward - k * forward
            rows.insert(0, later)
        both = numpy_for(params).stack([forward, *rows[:-1]], 1)
        noise = sd * both[..., -1]
        return over_whole_steps(self.name, both[..., :-1], noise[:, None] * noise[..., None], gaps)
