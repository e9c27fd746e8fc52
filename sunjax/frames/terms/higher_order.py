"""`ar(p)`: a stationary autoregression of any order.

Its parameters are the stationary sd and the partial autocorrelations k_1, …, k_p. Any values of
those in (−1, 1) give a stationary process, which is not so for the usual coefficients.

Its states are those of the normalised lattice filter (Gray and Markel, 1975): the series b_0, and
its errors b_1, b_2, … when it is predicted backward from 1, 2, … later values. A step starts from
the innovation f_p, and turns it against each old state, for j = p, …, 1:

    f_{j−1} = √(1 − k_j²) f_j + k_j b_{j−1}
    new b_j = √(1 − k_j²) b_{j−1} − k_j f_j,        and at last, new b_0 = f_0

These are rotations, so the states stay uncorrelated, and each keeps the stationary variance. The
law of the first state therefore needs no equation to be solved.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Params, Scales, SummaryRows, Transition
from sunjax.frames.terms.stationary import Stationary
from sunjax.frames.terms.whole_steps import check_clock, over_whole_steps
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class HigherOrder(Stationary):
    """The `order` states of the lattice, of which only the first enters the signal."""

    order: int = 1

    @classmethod
    def of(cls, name: str, order: int) -> Self:
        if not isinstance(order, int) or order < 1:
            raise TypeError("its order is a whole number, from 1 up")
        return cls(name, drifts=True, order=order)

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        check_clock(self.name, clock)
        return self

    @property
    def loadings(self) -> tuple[float, ...]:  # type: ignore[override]
        return (1.0,) + (0.0,) * (self.order - 1)

    @property
    def names(self) -> list[str]:
        return [self.name, *(f"{self.name} state {j}" for j in range(1, self.order))]

    @property
    def _sd_name(self) -> str:
        return f"sd({self.name})"

    @property
    def _partial_names(self) -> list[str]:
        """The names of k_1, …, k_p. The summary lists the usual coefficients under them."""
        return [f"coefficient({self.name})[{j}]" for j in range(1, self.order + 1)]

    def first_sd_factors(self, params: Params) -> list[Numbers | float]:
        return [params[self._sd_name]] * self.order

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        uniform = Prior("Uniform(-1, 1)", np.zeros_like)
        partials = [Unknown(name, uniform, low=-1, high=1) for name in self._partial_names]
        return [*partials, unknown_sd(self._sd_name, data.spread, data.scale)]

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        sd = params[self._sd_name][:, None]
        weights = self._lattice_step(params)
        on_innovation = sd * weights[..., -1]
        G = weights[..., :-1]
        W = on_innovation[:, None] * on_innovation[..., None]
        return over_whole_steps(self.name, G, W, gaps)

    def _lattice_step(self, params: Params) -> Numbers:
        """The weights (B, p, p + 1) of each new state on the old ones and, last, on f_p."""
        unit_vectors = np.eye(self.order + 1)
        forward: Numbers = unit_vectors[-1]
        new_backward: list[Numbers] = []  # In the end b_1, …, b_p, of which b_p is not a state.
        for j in reversed(range(self.order)):
            k = params[self._partial_names[j]][:, None]
            cosine = ((1 - k) * (1 + k)) ** 0.5
            old_backward = unit_vectors[j]
            next_forward = cosine * forward + k * old_backward
            new_backward.insert(0, cosine * old_backward - k * forward)
            forward = next_forward
        return numpy_for(params).stack([forward, *new_backward[:-1]], 1)

    def reported(self, rows: SummaryRows, last: np.ndarray) -> SummaryRows:
        """The usual coefficients for the partial ones, by Durbin and Levinson's recursion."""
        usual: list[np.ndarray] = []
        for name in self._partial_names:
            partial, _ = rows[name]
            usual = [phi - partial * mirror for phi, mirror in zip(usual, usual[::-1], strict=True)]
            usual.append(partial)

        replaced: SummaryRows = {}
        for name, draws in zip(self._partial_names, usual, strict=True):
            _, prior = rows[name]
            replaced[name] = draws, f"{prior} on the partial one"
        return replaced
