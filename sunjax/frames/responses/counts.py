"""Outcomes that are whole numbers: counts of events, and successes among trials."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from sunjax.frames.priors import Unknown, unknown_precision
from sunjax.frames.responses.base import (
    Emitter,
    Fields,
    Location,
    Paths,
    Response,
    Rule,
    Values,
)
from sunjax.frames.responses.classes import LOGIT_SPREAD
from sunjax.inputs.types import Numbers
from sunjax.outcomes.binomial import Binomial
from sunjax.outcomes.negative_binomial import NegativeBinomial
from sunjax.outcomes.poisson import Poisson

if TYPE_CHECKING:
    import pandas as pd

_LEAST_SPREAD = 0.1  # Of the log rates, so that equal counts leave the priors some room.


def _whole_up_to(most: np.ndarray, y: np.ndarray) -> Rule:
    words = "a whole number from 0 up, within its trials, and 0 if there is no exposure"
    return Rule(words, (y < 0) | (np.floor(y) < y) | (y > most) | np.isinf(y))


class PoissonResponse(Response):
    """The default if an exposure is given."""

    kind = "poisson"
    description = "Poisson counts, with a log link"
    takes: ClassVar[Mapping[str, float]] = {"exposure": 1.0}

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Mapping[str, float | str]) -> bool:
        return "exposure" in given

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return _whole_up_to(np.where(values["exposure"] > 0, np.inf, 0), y)

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        exposure = values["exposure"] * np.exp(offset)
        is_exposed = values["exposure"] > 0
        log_rates = np.log((y[is_exposed] + 0.5) / exposure[is_exposed])
        log_mean = np.log((y.sum() + 0.5) / exposure.sum())
        return Location(float(log_mean), max(float(log_rates.std()), _LEAST_SPREAD))

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        return -1 * (y == 0)[:, None]

    @property
    def emitter(self) -> Emitter:
        return Poisson

    def negligible(self, is_linear: bool) -> float:
        return 0.1


class NegativeBinomialResponse(PoissonResponse):
    """Its prior shrinks toward the Poisson."""

    kind = "negative_binomial"
    description = "negative binomial counts, with a log link"

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_precision("concentration", 1)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"concentration": params["concentration"]}

    @property
    def emitter(self) -> Emitter:
        return NegativeBinomial


class BinomialResponse(Response):
    """The default if trials are given."""

    kind = "binomial"
    description = "successes among trials, with a probit link"
    takes: ClassVar[Mapping[str, float]] = {"trials": np.nan}
    needs_an_argument = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Mapping[str, float | str]) -> bool:
        return "trials" in given

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return _whole_up_to(values["trials"], y)

    def _argument_rule(self, name: str, values: Values) -> Rule:
        trials = values[name]
        is_broken = (trials < 0) | np.isinf(trials) | (np.floor(trials) < trials)
        return Rule("a whole number from 0 up", is_broken)

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        return (1 * (y == values["trials"]) - (y == 0))[:, None]

    @property
    def emitter(self) -> Emitter:
        return Binomial

    def paths(
        self,
        y: np.ndarray,
        prob: np.ndarray,
        signal: np.ndarray,
        values: Values,
        centre: float,
        scale: float,
    ) -> Paths:
        return Paths(y, prob[:, :, 0] * values["trials"])


_LOGIT_BINOMIAL = functools.partial(Binomial, link="logit")


class LogitBinomialResponse(BinomialResponse):
    """What "logit" means if trials are given."""

    kind = "logit"
    description = "successes among trials, with a logit link"

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        return Location(-float(offset.mean()), LOGIT_SPREAD)

    @property
    def emitter(self) -> Emitter:
        return _LOGIT_BINOMIAL
