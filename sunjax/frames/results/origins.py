"""What a backtest asks of a forecaster, and what it gets back, for one series as for many.

An *origin* is the last row of some time, and a forecast from it sees the rows up to there. Its
*targets* are the later rows at the wanted horizons. A target's *log score* is log p(y | the rows up
to the origin), where p is the mean over a few values of the parameters.
"""

from typing import NamedTuple

import numpy as np

from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.results.forecasts import OutcomeDraws

# The values of the parameters that a backtest averages over. Each needs a filter of its own, so
# more of them are more accurate and take longer.
PARAMETER_SETS = 32


class Origins(NamedTuple):
    """The forecasts to make from one fit, which ends at the first origin."""

    rows: FrameRows  # All of the data.
    positions: np.ndarray  # (origins,) Of each origin among the rows.
    # (origins, K) The positions of each origin's targets. If it has fewer than K, the row after it
    # fills the other places.
    targets: np.ndarray
    # (rows,) Marks the rows that are scored by the probability up to their y, as `Design.at_floor`
    # does. It is None if there are none, so that no program is compiled for that case.
    at_floor: np.ndarray | None


class Forecasts(NamedTuple):
    """The forecasts of some targets, in the model's units."""

    places: np.ndarray  # (n,) In the flattened `Origins.targets`.
    draws: OutcomeDraws
    log_score: np.ndarray  # (n,)


@np.errstate(invalid="ignore")  # A missing y has a log probability of NaN.
def log_score_of(log_prob: np.ndarray) -> np.ndarray:
    """The log of the mean probability, from log probabilities (parameter sets, …)."""
    return np.logaddexp.reduce(log_prob, 0) - np.log(len(log_prob))
