"""Counts with a share of zeros that have nothing to do with the signal."""

from collections.abc import Mapping

import numpy as np

from sunjax.frames.priors import Prior, Unknown
from sunjax.frames.responses.base import Emitter, Fields
from sunjax.frames.responses.counts import NegativeBinomialResponse, PoissonResponse
from sunjax.inputs.types import Numbers
from sunjax.outcomes.negative_binomial import NegativeBinomial
from sunjax.outcomes.poisson import Poisson
from sunjax.outcomes.zero_inflated import ZeroInflated

_UNIFORM = Prior(label="Uniform(0, 1)", log_density=np.zeros_like)
_PROBABILITY = Unknown(name="probability", prior=_UNIFORM, high=1)


class ZeroInflatedPoissonResponse(PoissonResponse):
    """A y that is zero with a learnt `probability`, and otherwise a Poisson count."""

    kind = "zero_inflated_poisson"
    description = "zero-inflated Poisson counts, with a log link"

    def parameters(self, scale: float, spread: float) -> list[Unknown]:
        return [*super().parameters(scale, spread), _PROBABILITY]

    def fields(self, params: Mapping[str, Numbers]) -> Fields:
        return {**super().fields(params), "probability": params["probability"]}

    @property
    def emitter(self) -> Emitter:
        return _poisson


class ZeroInflatedNegativeBinomialResponse(ZeroInflatedPoissonResponse, NegativeBinomialResponse):
    """A y that is zero with a learnt `probability`, and otherwise a negative binomial count.

    Its first parent adds that parameter to the `concentration` of its second.
    """

    kind = "zero_inflated_negative_binomial"
    description = "zero-inflated negative binomial counts, with a log link"

    @property
    def emitter(self) -> Emitter:
        return _negative_binomial


# The emitters.


def _poisson(probability: Numbers, exposure: Numbers) -> ZeroInflated:
    return ZeroInflated(Poisson(exposure), probability)


def _negative_binomial(
    probability: Numbers, concentration: Numbers, exposure: Numbers
) -> ZeroInflated:
    return ZeroInflated(NegativeBinomial(concentration, exposure), probability)
