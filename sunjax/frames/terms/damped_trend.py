"""`trend(damped=True)`: the semilocal linear trend of Brodersen and others (2015).

The slope is a fixed mean plus a deviation, of which the share ρ lasts for another step:

    level_t     = level_{t−1} + deviation_{t−1} + mean slope + N(0, σ²)
    deviation_t = ρ deviation_{t−1} + N(0, τ²)

The summary calls σ `sd(level)`, τ `sd(slope)` and ρ `damping`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import (
    Directions,
    FirstLaw,
    Params,
    Scales,
    SummaryRows,
    Term,
    Transition,
)
from sunjax.frames.terms.whole_steps import check_clock, over_whole_steps
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers

if TYPE_CHECKING:
    import pandas as pd


class DampedTrend(Term):
    """Three states: the level, the slope's deviation, and the mean slope."""

    rank = 2
    sets_level = True
    loadings = (1.0, 0.0, 0.0)

    def learnt(self, frame: pd.DataFrame, clock: Clock) -> Self:
        check_clock(self.name, clock)
        return self

    @property
    def names(self) -> list[str]:
        return ["trend", "trend slope less its mean", "mean slope"]

    @property
    def spread_labels(self) -> list[str | None]:
        return ["1", None, "mean slope"]

    def first_law(self, sizes: np.ndarray, data: Scales) -> FirstLaw:
        return FirstLaw(mean=[data.middle, 0, 0], sd=[data.wide, 1, data.wide_slope])

    def first_sd_factors(self, params: Params) -> list[Numbers | float]:
        """The deviation starts in its stationary law."""
        rho = params["damping"]
        stationary_sd = params["sd(slope)"] / ((1 - rho) * (1 + rho)) ** 0.5
        return [1.0, stationary_sd, 1.0]

    def directions(self, X: np.ndarray, steps: np.ndarray) -> Directions:
        return Directions.line(X, steps, self.shares[:2])

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        return [
            unknown_sd("sd(level)", data.drift, data.scale),
            # At ρ = 1/2, the middle of its prior, a shock to the slope moves the level twice over.
            unknown_sd("sd(slope)", data.drift / 2, data.scale),
            Unknown("damping", Prior("Uniform(0, 1)", np.zeros_like), high=1),
        ]

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        xp = numpy_for(params)
        rho = params["damping"][:, None, None]
        without_rho = np.array([[1, 1, 1], [0, 0, 0], [0, 0, 1]])
        G = without_rho + rho * np.diag([0, 1, 0])
        zeros = 0 * params["damping"]
        sds = xp.stack([params["sd(level)"], params["sd(slope)"], zeros], 1)
        W = sds[:, None] ** 2 * np.eye(3)
        return over_whole_steps(self.name, G, W, gaps)

    def reported(self, rows: SummaryRows, last: np.ndarray) -> SummaryRows:
        return {"mean slope": (last[:, 2], "wide")}
