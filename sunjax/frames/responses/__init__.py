"""The outcomes of a formula. To add one, write its class in a file here and list it below."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sunjax.frames.responses.amounts import BetaResponse, GammaResponse
from sunjax.frames.responses.base import Response
from sunjax.frames.responses.classes import (
    ChoiceResponse,
    LogitResponse,
    OrdinalResponse,
    ProbitResponse,
)
from sunjax.frames.responses.counts import (
    BinomialResponse,
    LogitBinomialResponse,
    NegativeBinomialResponse,
    PoissonResponse,
)
from sunjax.frames.responses.measurements import CensoredResponse, NormalResponse, StudentResponse
from sunjax.frames.responses.own import OwnResponse
from sunjax.frames.responses.zero_inflated import (
    ZeroInflatedNegativeBinomialResponse,
    ZeroInflatedPoissonResponse,
)
from sunjax.outcomes.likelihood import Likelihood

if TYPE_CHECKING:
    import pandas as pd

# Without `outcome=`, the first of these whose `is_default` holds is taken.
_DEFAULTS: list[type[Response]] = [
    BinomialResponse,
    PoissonResponse,
    CensoredResponse,
    OrdinalResponse,
    ProbitResponse,
    ChoiceResponse,
    NormalResponse,
]
_OTHERS: list[type[Response]] = [
    LogitResponse,
    StudentResponse,
    NegativeBinomialResponse,
    GammaResponse,
    BetaResponse,
    ZeroInflatedPoissonResponse,
    ZeroInflatedNegativeBinomialResponse,
]
OUTCOMES = {response.kind: response for response in _DEFAULTS + _OTHERS}
# By the names under which they are pickled.
STORED = {
    response.__name__: response
    for response in [*OUTCOMES.values(), LogitBinomialResponse, OwnResponse]
}


def read_response(
    y: pd.Series,
    is_integer: bool,
    outcome: str | Likelihood | None,
    **arguments: float | str | None,
) -> Response:
    """From the plain column y, and the user's choices."""
    given = {name: x for name, x in arguments.items() if x is not None}
    if not y.notna().any():
        raise ValueError(f"The column {y.name!r} has no values.")
    if isinstance(outcome, Likelihood):
        return OwnResponse.around(outcome, y, given)
    if outcome == LogitBinomialResponse.kind and "trials" in given:
        return LogitBinomialResponse.of(y, given)
    if outcome:
        if outcome not in OUTCOMES:
            raise ValueError(
                f"outcome must be one of {list(OUTCOMES)} or a Likelihood, but is {outcome!r}"
            )
        return OUTCOMES[outcome].of(y, given)
    for response in _DEFAULTS:
        if response.is_default(y, is_integer, given):
            return response.of(y, given)
    raise ValueError(
        f"The column {y.name!r} holds integers, so say what they are: outcome='poisson', "
        "'negative_binomial', 'binomial', 'ordinal', 'categorical', 'continuous' or 'student'."
    )
