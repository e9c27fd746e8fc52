"""`trend(damped=True)`."""

from typing import Any, Self

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.reading.clock import Clock
from sunjax.frames.terms.base import Entries, Scales, Term, check_whole_steps, over_whole_steps
from sunjax.inputs.checks import numpy_for


class DampedTrend(Term):
    """A level that moves by a slope, which is its mean plus an autoregression of order one.

    It is the semilocal linear trend of Brodersen and others (2015).
    """

    rank, sets_level, loadings = 2, True, (1.0, 0.0, 0.0)

    @property
    def names(self) -> list[str]:
        return ["trend", "trend slope less its mean", "mean slope"]

    def learnt(self, frame: Any, clock: Clock) -> Self:
        if not clock.is_staggered:
            check_whole_steps(self.name, np.diff(clock.steps(clock.times)))
        return self

    @property
    def spreads(self) -> list[str | None]:
        return ["1", None, "mean slope"]

    def first_law(self, sizes: np.ndarray, data: Scales) -> tuple[Any, Any]:
        return [data.middle, 0, 0], [data.wide, 1, data.wide * data.spread / data.span]

    def first_sd(self, params: dict[str, Any]) -> list[Any]:
        kept = params["damping"]
        return [1.0, params["sd(slope)"] / ((1 - kept) * (1 + kept)) ** 0.5, 1.0]

    def directions(self, X: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, list[str]]:
        return np.c_[X[:, 0], steps - steps.mean()], self.shares[:2]

    def parameters(self, sizes: np.ndarray, units: np.ndarray, data: Scales) -> list[Unknown]:
        means = {"sd(level)": data.drift, "sd(slope)": data.drift / 2}
        sds = [unknown_sd(name, mean, data.scale) for name, mean in means.items()]
        return [*sds, Unknown("damping", Prior("Uniform(0, 1)", np.zeros_like), high=1)]

    def reported(self, rows: dict[str, tuple], last: np.ndarray) -> dict[str, tuple]:
        return {"mean slope": (last[:, 2], "wide")}

    def transition(self, params: dict[str, Any], gaps: np.ndarray) -> tuple[Entries, Entries]:
        kept, xp = params["damping"][:, None, None], numpy_for(params)
        G = np.array([[1, 1, 1], [0, 0, 0], [0, 0, 1]]) + kept * np.diag([0, 1, 0])
        sds = xp.stack([params["sd(level)"], params["sd(slope)"], 0 * params["damping"]], 1)
        return over_whole_steps(self.name, G, sds[:, None] ** 2 * np.eye(3), gaps)
