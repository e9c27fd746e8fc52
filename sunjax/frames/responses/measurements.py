"""Outcomes that are on the scale of the signal, with noise of a learnt sd."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from sunjax.frames.priors import Prior, Unknown, unknown_sd
from sunjax.frames.responses.base import (
    Emitter,
    Fields,
    Location,
    Paths,
    Response,
    Rule,
    Values,
)
from sunjax.inputs.types import Numbers
from sunjax.outcomes.censored import Censored
from sunjax.outcomes.continuous import Continuous
from sunjax.outcomes.student import StudentT

if TYPE_CHECKING:
    import pandas as pd


class _Measurements(Response):
    is_measured = True
    is_continuous = True

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        signals = y - offset
        return Location(float(signals.mean()), self._spread_of(signals))

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_sd("sd(noise)", 1, scale)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"V": params["sd(noise)"] ** 2}

    def negligible(self, is_linear: bool) -> float:
        return 0


class NormalResponse(_Measurements):
    """The default for floats."""

    kind = "continuous"
    description = "measurements with normal noise"
    has_normal_noise = True
    is_gaussian = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Mapping[str, float | str]) -> bool:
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
        return Paths(centre + scale * y, centre + scale * signal[:, :, 0])


class StudentResponse(_Measurements):
    """For measurements with outliers. The prior of `df` is Juárez and Steel's (2010)."""

    kind = "student"
    description = "measurements with Student's t noise"

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        prior = Prior("2 + Gamma(2, rate 0.1)", lambda x: np.log(x - 2) - x / 10)
        return [*super().parameters(scale, spread), Unknown("df", prior, low=2)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"df": params["df"], "scale": params["sd(noise)"]}

    @property
    def emitter(self) -> Emitter:
        return StudentT


class CensoredResponse(_Measurements):
    """The default if a limit is given. An empty limit is none."""

    kind = "censored"
    description = "censored measurements with normal noise"
    takes: ClassVar[Mapping[str, float]] = {"lower": -np.inf, "upper": np.inf}
    needs_an_argument = True
    arguments_may_be_empty = True
    has_normal_noise = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Mapping[str, float | str]) -> bool:
        return "lower" in given or "upper" in given

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return super().rule(np.clip(y, values["lower"], values["upper"]), values)

    def _argument_rule(self, name: str, values: Values) -> Rule:
        return Rule("above lower", (name == "upper") & (values[name] <= values["lower"]))

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        return super().location(np.clip(y, values["lower"], values["upper"]), values, offset)

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        return (1 * (y >= values["upper"]) - (y <= values["lower"]))[:, None]

    @property
    def emitter(self) -> Emitter:
        return Censored

    def negligible(self, is_linear: bool) -> float:
        return np.inf if is_linear else 0  # Draws off a limit may be rare, but not huge.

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
            drawn = np.where(abs(drawn - limit) < 1e-12 * (scale + abs(drawn)), limit, drawn)
        return Paths(drawn, drawn)
