"""`trend()`."""

from typing import Any

import numpy as np

from sunjax.frames.priors import Unknown, unknown_sd
from sunjax.frames.terms.base import Entries, Scales, Term
from sunjax.frames.terms.damped_trend import DampedTrend


class Trend(Term):
    """A level that moves by a slope. Both follow random walks, in continuous time."""

    rank, sets_level, loadings = 2, True, (1.0, 0.0)

    @classmethod
    def of(cls, name: str, damped: bool = False) -> Any:
        if not isinstance(damped, bool):
            raise TypeError("damped is True or False")
        return (DampedTrend if damped else cls)(name, True)

    @property
    def names(self) -> list[str]:
        return ["trend", "trend slope"]

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        return [data.middle, 0], [data.wide, data.wide * data.spread / data.span]

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return np.c_[X[:, 0], steps - steps.mean()], self.shares

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        means = {"sd(level)": data.drift, "sd(slope)": 3**0.5 * data.drift / data.span}
        return [unknown_sd(name, mean, data.scale) for name, mean in means.items()]

    def transition(self, params: dict[str, Any], gaps: np.ndarray) -> tuple[Entries, Entries]:
        level, slope = (gaps * params[name] ** 2 for name in ("sd(level)", "sd(slope)"))
        both = slope * gaps / 2
        W = {(0, 0): level + slope * gaps**2 / 3, (0, 1): both, (1, 0): both, (1, 1): slope}
        return {(0, 0): 1.0, (0, 1): gaps, (1, 1): 1.0}, W
