"""Outcomes that are positive amounts, or shares.

The signal is the link of y's mean, so its prior lies there. The mean of y's links can be far from
that: with a gamma shape of 0.01 it is lower by 96.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sunjax.frames.priors import Unknown, unknown_precision
from sunjax.frames.responses.base import (
    Emitter,
    Fields,
    Location,
    Response,
    Rule,
    Values,
)
from sunjax.inputs.types import Numbers
from sunjax.outcomes.beta import Beta
from sunjax.outcomes.gamma import Gamma


class GammaResponse(Response):
    """For amounts whose sd is proportional to their mean."""

    kind = "gamma"
    description = "positive amounts, with a log link"
    is_continuous = True

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        remedy = "outcome='censored' with lower=0 takes zeros."
        return Rule("positive", (y <= 0) | np.isinf(y), remedy)

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        logs = np.log(y) - offset
        log_of_mean = np.logaddexp.reduce(logs) - np.log(len(y))
        return Location(float(log_of_mean), self._spread_of(logs))

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_precision("shape", spread)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"shape": params["shape"]}

    @property
    def emitter(self) -> Emitter:
        return Gamma

    def negligible(self, is_linear: bool) -> float:
        return 0


class BetaResponse(Response):
    """For shares that have no number of trials."""

    kind = "beta"
    description = "shares, with a logit link"
    is_continuous = True

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        remedy = "outcome='binomial' takes the ends, and so does 'censored'."
        return Rule("strictly between 0 and 1", (y <= 0) | (y >= 1), remedy)

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        logit_of_mean = np.log(y.sum() / (1 - y).sum())
        logits = np.log(y / (1 - y)) - offset
        return Location(float(logit_of_mean - offset.mean()), self._spread_of(logits))

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_precision("precision", spread)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"precision": params["precision"]}

    @property
    def emitter(self) -> Emitter:
        return Beta
