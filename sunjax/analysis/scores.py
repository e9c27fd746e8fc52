"""How good probability forecasts were."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sunjax.models.observations import check_outcomes
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled


class Scores(NamedTuple):
    """Means over the observed outcomes."""

    log_score: Array  # The log probability given to what happened. Higher is better.
    brier: Array  # The squared error of the probability. Lower is better.
    hit_rate: Array  # How often the likelier outcome happened. A tie counts as half.


def scores(prob: ArrayLike, y: ArrayLike) -> Scores:
    """Score forecasts P(y = 1), such as `predictive_prob`, against y. Missing values are skipped.

    For m > 1 each series is scored on its own probability, so the log score is not the likelihood.
    """
    outcomes, (forecasts,) = check_outcomes(y), checks.as_floats(prob=prob)
    checks.check_shape("y", outcomes, ("n",), ("n", "m"))
    columns = outcomes.reshape(len(outcomes), -1)
    single = [(len(columns),)] * (columns.shape[1] == 1)
    checks.check_shape("prob", forecasts, *single, columns.shape, ())
    if not checks.is_traced(forecasts):
        checks.check_entries("prob", forecasts, (forecasts < 0) | (forecasts > 1), "lie in [0, 1]")
    return _scores(forecasts.reshape(-1), columns.reshape(-1).astype(forecasts.dtype))


@compiled()
def _scores(prob: Array, y: Array) -> Scores:
    given = jnp.where(y == 1, prob, 1 - prob)
    terms = jnp.log(given), (1 - given) ** 2, (1 + jnp.sign(given - 0.5)) / 2
    return Scores(*(term.mean(where=~jnp.isnan(y)) for term in terms))
