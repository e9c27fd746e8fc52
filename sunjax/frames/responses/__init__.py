"""The outcomes of a formula, with a class for each.

    base.py           what each must say: its name, its checks, its parameters and their priors
    classes.py        yes or no, grades and choices
    counts.py         Poisson and negative binomial counts, and successes among trials
    zero_inflated.py  counts with further zeros
    measurements.py   normal, Student's t and censored noise
    amounts.py        positive amounts, and shares
    own.py            a `Likelihood` of the user's

To add one, write its class in a file here and list it below.
"""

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
# These are taken only by name.
_OTHERS: list[type[Response]] = [
    LogitResponse,
    StudentResponse,
    NegativeBinomialResponse,
    GammaResponse,
    BetaResponse,
    ZeroInflatedPoissonResponse,
    ZeroInflatedNegativeBinomialResponse,
]
# By the names that `outcome=` takes.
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
    """The response that the user named, or else the default one for this y.

    Args:
        y: the values of the formula's left side, as floats or as categories.
        is_integer: whether the user's column held integers, for which there is no default.
        outcome: a name in `OUTCOMES`, a likelihood of the user's, or None.
        arguments: such as `trials`. Each is a number, a column's name, or None if it was not given.
    """
    given = {name: value for name, value in arguments.items() if value is not None}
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
