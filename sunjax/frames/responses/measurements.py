"""Outcomes that are on the scale of the signal, with noise of a learnt sd."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.responses.base import (
    Arguments,
    Emitter,
    Fields,
    Location,
    Paths,
    Response,
    Rule,
    Values,
    sides_at_ends,
)
from sunjax.inputs.types import Numbers
from sunjax.outcomes.censored import Censored
from sunjax.outcomes.continuous import Continuous
from sunjax.outcomes.student import StudentT

if TYPE_CHECKING:
    import pandas as pd

_ROUNDING = 1e-12  # Relative. A draw that is so near a limit was at it, before its change of units.


class _Measurements(Response):
    """y is the signal plus noise, whose scale is the parameter "sd(noise)"."""

    is_measured = True
    is_continuous = True

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        signals = y - offset
        return Location(middle=float(signals.mean()), spread=self._spread_of(signals))

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_sd("sd(noise)", mean=1, unit=scale)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"V": params["sd(noise)"] ** 2}

    def negligible(self, is_linear: bool) -> float:
        return 0


class NormalResponse(_Measurements):
    """Measurements with normal noise. It is the default for floats."""

    kind = "continuous"
    description = "measurements with normal noise"
    has_normal_noise = True
    is_gaussian = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        return not is_integer

    @property
    def emitter(self) -> Emitter:
        return Continuous

    def paths(
        self,
        y: np.ndarray,
        prob: np.ndarray,
        signal: np.ndarray,
        values: Values,
        centre: float,
        scale: float,
    ) -> Paths:
        return Paths(y=centre + scale * y, mean=centre + scale * signal[:, :, 0])


class StudentResponse(_Measurements):
    """Measurements with outliers.

    The prior of `df` is Juárez and Steel's (2010), moved above 2 so that the noise has a variance.
    """

    kind = "student"
    description = "measurements with Student's t noise"

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        prior = Prior(
            label="2 + Gamma(2, rate 0.1)", log_density=lambda df: np.log(df - 2) - df / 10
        )
        return [*super().parameters(scale, spread), Unknown(name="df", prior=prior, low=2)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        """Here "sd(noise)" is the t's scale. The noise's sd is √(df / (df − 2)) times that."""
        return {"df": params["df"], "scale": params["sd(noise)"]}

    @property
    def emitter(self) -> Emitter:
        return StudentT


class CensoredResponse(_Measurements):
    """Normal measurements, of which one at or beyond a limit says only that it lies beyond.

    It is the default if a limit is given. A row whose limit is empty has none.
    """

    kind = "censored"
    description = "censored measurements with normal noise"
    takes: ClassVar[Mapping[str, float]] = {"lower": -np.inf, "upper": np.inf}
    needs_an_argument = True
    arguments_may_be_empty = True
    has_normal_noise = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        return "lower" in given or "upper" in given

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return super().rule(_within_limits(y, values), values)

    def _argument_rule(self, name: str, values: Values) -> Rule:
        if name == "upper":
            is_broken = values["upper"] <= values["lower"]
        else:  # The lower limit may be anything.
            is_broken = np.zeros(len(values[name]), bool)
        return Rule(words="above lower", is_broken=is_broken)

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        return super().location(_within_limits(y, values), values, offset)

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        return sides_at_ends(is_lowest=y <= values["lower"], is_highest=y >= values["upper"])

    @property
    def emitter(self) -> Emitter:
        return Censored

    def negligible(self, is_linear: bool) -> float:
        # Draws off a limit may be rare, and so make most of a mean. But only a transform can make
        # them huge.
        return np.inf if is_linear else 0

    def paths(
        self,
        y: np.ndarray,
        prob: np.ndarray,
        signal: np.ndarray,
        values: Values,
        centre: float,
        scale: float,
    ) -> Paths:
        drawn = centre + scale * y
        # A draw at a limit must equal it, whatever the change of units rounds.
        for limit in values.values():
            is_at_limit = abs(drawn - limit) < _ROUNDING * (scale + abs(drawn))
            drawn = np.where(is_at_limit, limit, drawn)
        return Paths(y=drawn, mean=drawn)  # The draws' own average serves for the mean.


def _within_limits(y: np.ndarray, values: Values) -> np.ndarray:
    """y, with each value that lies beyond a limit moved to it."""
    return np.clip(y, values["lower"], values["upper"])
