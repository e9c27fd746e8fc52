"""Outcomes that are whole numbers: counts of events, and successes among trials."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from sunjax.frames.priors import Unknown, unknown_precision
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
from sunjax.frames.responses.classes import LOGIT_SPREAD
from sunjax.inputs.types import Numbers
from sunjax.outcomes.binomial import Binomial
from sunjax.outcomes.negative_binomial import NegativeBinomial
from sunjax.outcomes.poisson import Poisson

if TYPE_CHECKING:
    import pandas as pd

_LEAST_SPREAD = 0.1  # Of the log rates, so that equal counts leave the priors some room.
_HALF_A_COUNT = 0.5  # It is added to a count before its log is taken, since that may be zero.
_NEGLIGIBLE_COUNT = 0.1  # A mean near zero is always made by a few draws, but they are not huge.


def _is_no_count(numbers: np.ndarray) -> np.ndarray:
    """Where numbers are not whole, finite and from 0 up. NaN is only missing, and passes."""
    return (numbers < 0) | (np.floor(numbers) < numbers) | np.isinf(numbers)


def _count_rule(y: np.ndarray, most: np.ndarray) -> Rule:
    """The rule for counts (n,) that cannot exceed `most` (n,)."""
    return Rule(
        words="a whole number from 0 up, within its trials, and 0 if there is no exposure",
        is_broken=_is_no_count(y) | (y > most),
    )


class PoissonResponse(Response):
    """Counts whose mean is exposure × exp(signal). It is the default if an exposure is given."""

    kind = "poisson"
    description = "Poisson counts, with a log link"
    takes: ClassVar[Mapping[str, float]] = {"exposure": 1.0}

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        return "exposure" in given

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return _count_rule(y, most=np.where(values["exposure"] > 0, np.inf, 0))

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        exposure = values["exposure"] * np.exp(offset)
        is_exposed = values["exposure"] > 0
        overall_rate = (y.sum() + _HALF_A_COUNT) / exposure.sum()
        rates = (y[is_exposed] + _HALF_A_COUNT) / exposure[is_exposed]
        spread = max(float(np.log(rates).std()), _LEAST_SPREAD)
        return Location(middle=float(np.log(overall_rate)), spread=spread)

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        return np.where(y == 0, -1, 0)[:, None]

    @property
    def emitter(self) -> Emitter:
        return Poisson

    def negligible(self, is_linear: bool) -> float:
        return _NEGLIGIBLE_COUNT


class NegativeBinomialResponse(PoissonResponse):
    """Counts whose variance is mean + mean² / `concentration`. The prior favours the Poisson."""

    kind = "negative_binomial"
    description = "negative binomial counts, with a log link"

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_precision("concentration", spread=1)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"concentration": params["concentration"]}

    @property
    def emitter(self) -> Emitter:
        return NegativeBinomial


class BinomialResponse(Response):
    """Successes among a known number of trials. It is the default if trials are given."""

    kind = "binomial"
    description = "successes among trials, with a probit link"
    takes: ClassVar[Mapping[str, float]] = {"trials": np.nan}
    needs_an_argument = True

    @classmethod
    def is_default(cls, y: pd.Series, is_integer: bool, given: Arguments) -> bool:
        return "trials" in given

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return _count_rule(y, most=values["trials"])

    def _argument_rule(self, name: str, values: Values) -> Rule:
        return Rule(words="a whole number from 0 up", is_broken=_is_no_count(values[name]))

    def sides(self, y: np.ndarray, values: Values) -> np.ndarray:
        return sides_at_ends(is_lowest=y == 0, is_highest=y == values["trials"])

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
        return Paths(y=y, mean=prob[:, :, 0] * values["trials"])


# It is made once, since two partial functions are never equal, and would not share a program.
_LOGIT_BINOMIAL = functools.partial(Binomial, link="logit")


class LogitBinomialResponse(BinomialResponse):
    """Logistic regression on counts of successes: what "logit" means if trials are given."""

    kind = "logit"
    description = "successes among trials, with a logit link"
    link_spread = LOGIT_SPREAD

    @property
    def emitter(self) -> Emitter:
        return _LOGIT_BINOMIAL
