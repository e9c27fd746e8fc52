"""`trend()`: the local linear trend, in continuous time.

The level moves by the slope, and both also follow random walks, with the variances σ² and τ² for
each step. The level gathers the slope's walk within a gap too, so over d steps

    G = [1  d]        W = [σ² d + τ² d³ / 3    τ² d² / 2]
        [0  1]            [τ² d² / 2           τ² d     ]
"""

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.terms.base import Directions, FirstLaw, Params, Scales, Term, Transition
from sunjax.frames.terms.damped_trend import DampedTrend


class Trend(Term):
    """A level and its slope, with the parameters `sd(level)` for σ and `sd(slope)` for τ."""

    rank = 2
    sets_level = True
    loadings = (1.0, 0.0)

    @classmethod
    def of(cls, name: str, damped: bool = False) -> Term:
        if not isinstance(damped, bool):
            raise TypeError("damped is True or False")
        return DampedTrend(name, drifts=True) if damped else cls(name, drifts=True)

    @property
    def names(self) -> list[str]:
        return ["trend", "trend slope"]

    def first_law(self, sizes: np.ndarray, data: Scales) -> FirstLaw:
        return FirstLaw(mean=[data.middle, 0], sd=[data.wide, data.wide_slope])

    def directions(self, X: np.ndarray, steps: np.ndarray) -> Directions:
        return Directions.line(X, steps, self.shares)

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        # With this τ the slope moves the level as far over N steps as σ does: τ² N³ / 3 = σ² N.
        slope_drift = 3**0.5 * data.drift / data.span
        return [
            unknown_sd("sd(level)", data.drift, data.scale),
            unknown_sd("sd(slope)", slope_drift, data.scale),
        ]

    def transition(self, params: Params, gaps: np.ndarray) -> Transition:
        level_variance = gaps * params["sd(level)"] ** 2
        slope_variance = gaps * params["sd(slope)"] ** 2
        covariance = slope_variance * gaps / 2
        from_slope = slope_variance * gaps**2 / 3
        return Transition(
            G={(0, 0): 1.0, (0, 1): gaps, (1, 1): 1.0},
            W={
                (0, 0): level_variance + from_slope,
                (0, 1): covariance,
                (1, 0): covariance,
                (1, 1): slope_variance,
            },
        )
