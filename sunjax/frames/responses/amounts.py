"""Outcomes that are positive amounts, or shares.

The signal is the log or the logit of y's mean, so its prior is centred on the link of the data's
mean. The mean of the data's links can be far from that: with a gamma shape of 0.01 it is lower
by 96.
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
    """Amounts whose sd is proportional to their mean: it is the mean over √`shape`."""

    kind = "gamma"
    description = "positive amounts, with a log link"
    is_continuous = True

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return Rule(
            words="positive",
            is_broken=(y <= 0) | np.isinf(y),
            remedy="outcome='censored' with lower=0 takes zeros.",
        )

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        logs = np.log(y) - offset
        log_of_mean = np.logaddexp.reduce(logs) - np.log(len(y))
        return Location(middle=float(log_of_mean), spread=self._spread_of(logs))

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
    """Shares without a number of trials. The variance is mean (1 − mean) / (1 + `precision`)."""

    kind = "beta"
    description = "shares, with a logit link"
    is_continuous = True

    def rule(self, y: np.ndarray, values: Values) -> Rule:
        return Rule(
            words="strictly between 0 and 1",
            is_broken=(y <= 0) | (y >= 1),
            remedy="outcome='binomial' takes the ends, and so does 'censored'.",
        )

    def location(self, y: np.ndarray, values: Values, offset: np.ndarray) -> Location:
        complement = 1 - y
        odds_of_mean = y.sum() / complement.sum()
        middle = np.log(odds_of_mean) - offset.mean()
        logits = np.log(y / complement) - offset
        return Location(middle=float(middle), spread=self._spread_of(logits))

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [unknown_precision("precision", spread)]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {"precision": params["precision"]}

    @property
    def emitter(self) -> Emitter:
        return Beta
