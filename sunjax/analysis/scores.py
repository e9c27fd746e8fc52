"""How good probability forecasts were.

For a forecast that gave the classes the probabilities p_1, …, p_K, when class k then happened:

    log score = log p_k
    Brier score = ((1 − p_k)² + Σ_{j ≠ k} p_j²) / 2
    hit = 1 if p_k is the largest, which ties share

Each is averaged over all observed trials.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike, Shape
from sunjax.models.notes import Outcomes
from sunjax.models.series import check_values, read_outcomes
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.categorical import Categorical
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.mixed import as_one
from sunjax.outcomes.ordinal import Ordinal
from sunjax.runtime.compiling import compiled, own_rules

# What a user may give for probabilities: an array, or a tuple with an array for each series.
ProbabilitiesLike: TypeAlias = NumbersLike | tuple[NumbersLike, ...]


class Scores(NamedTuple):
    """Three scores of forecasts, each a mean over the observed values.

    Each trial of a binomial count is one value.

    Attributes:
        log_score: the log of the probability that was given to what happened. Higher is better.
        brier: half the squared error of the probabilities, summed over the classes. For two classes
            that is (p − y)². Lower is better.
        hit_rate: how often the likeliest class happened. Classes that tie share the hit.
    """

    log_score: Array
    brier: Array
    hit_rate: Array


def scores(prob: ProbabilitiesLike, y: NumbersLike, *, outcome: Outcomes | None = None) -> Scores:
    """The log score, the Brier score and the hit rate of probability forecasts of y.

    The forecasts may be a filter's `predictive_prob`, for example. Missing values are skipped. With
    m > 1 series each is scored on its own probabilities, so the log score is not the likelihood.

    For some outcomes, such as a `Poisson`, `prob` is the mean of y. The log score is then that of
    the law with this mean, `brier` is the squared error, and the hit rate is NaN. The `log_prob` of
    `residuals` also allows for the mean's uncertainty.

    Args:
        prob: the forecasts. They are P(y = 1) in the shape of y, or have a further last axis of
            classes, or are a tuple with such an array for each series.
        y: what happened, (n,) or (n, m). NaN, None and `pd.NA` are missing.
        outcome: the model's outcome. It is needed for counts and censored values, but not if y is
            binary or a class.

    Returns:
        `Scores`, each a scalar.

    Example:
        >>> print(f"{sunjax.scores([0.9, 0.2], [1, 0]).brier:.3f}")
        0.025
    """
    return _scores(read_forecasts(prob, y, outcome))


# Reading the forecasts


class Forecasts(NamedTuple):
    """The checked forecasts of some series that share an outcome, and what then happened."""

    outcome: Outcome
    prob: Numbers  # (n, m), or (n, m, K) for K classes, or a scalar for all.
    y: Numbers  # (n, m)


@own_rules()
def read_forecasts(
    prob: ProbabilitiesLike, y: NumbersLike, outcome: Outcomes | None
) -> list[Forecasts]:
    """The arguments of `scores`, checked: all series together, or for a tuple each by itself."""
    shape = np.shape(y)
    checks.check_shape("y", np.broadcast_to(0, shape), ("n",), ("n", "m"))
    n = shape[0]
    m = math.prod(shape[1:])
    is_by_series = isinstance(prob, tuple) and _has_array_for_each_series(prob, shape)
    parts = prob if isinstance(prob, tuple) and is_by_series else (prob,)
    arrays = [checks.as_floats(prob=part)[0] for part in parts]
    width = 1 if is_by_series else m  # The series that each array is for.

    implied = [_implied_outcome(array, n * width) for array in arrays]
    is_guessed = outcome is None
    if outcome is None:
        outcome = tuple(implied) if is_by_series else implied[0]
    outcome = as_one(outcome)
    # A choice is one value of y, but its model has a series for each option.
    num_series = arrays[0].shape[-1] if outcome._joint and arrays[0].ndim else m

    if m == 1 and not is_by_series and implied[0] != Binary():
        # As for a choice, categories then need no order.
        values = read_outcomes(Categorical(), arrays[0].shape[-1], y)
    else:
        values = read_outcomes(outcome, m, y)
    _refuse_measurements(outcome, values, guessed_binary=is_guessed and implied == [Binary()])
    check_values(outcome, num_series, values)

    values = values.reshape(n, m)
    if not is_by_series:
        return [_checked_forecasts(outcome, arrays[0], values, num_series)]
    return [
        _checked_forecasts(its_outcome, array, values[:, i : i + 1], num_series)
        for i, (its_outcome, array) in enumerate(zip(outcome._split(m), arrays, strict=True))
    ]


def _has_array_for_each_series(parts: tuple[object, ...], y_shape: Shape) -> bool:
    """Whether a tuple holds an array (n, …) for each series of y, and is no mere row of numbers."""
    if len(y_shape) != 2:
        return False
    n, m = y_shape
    return len(parts) == m and all(getattr(part, "shape", ())[:1] == (n,) for part in parts)


def _implied_outcome(prob: Numbers, num_values: int) -> Outcome:
    """The outcome that the shape of the probabilities suggests, for so many values of y."""
    if prob.ndim <= 1 or prob.size == num_values:
        return Binary()
    num_classes = prob.shape[-1]
    return Ordinal(np.arange(num_classes - 1))  # Only the number of the cutpoints matters.


def _refuse_measurements(outcome: Outcome, y: Numbers, guessed_binary: bool) -> None:
    """Refuse a y that is measured, as its outcome says, or as fractions show if none was given."""
    if not (outcome._is_gaussian or guessed_binary):
        return
    example = ""
    if not checks.is_traced(y):
        fractions = np.argwhere(np.nan_to_num(y) % 1)
        if len(fractions):
            index = fractions[0].tolist()
            example = f", and y{index} is {y[tuple(index)]}"
    if outcome._is_gaussian or example:
        raise ValueError(
            f"Measurements have no event to score{example}. Use residuals, whose "
            "log_prob scores them, or for censored values pass the model's outcome."
        )


def _checked_forecasts(outcome: Outcome, prob: Numbers, y: Numbers, num_series: int) -> Forecasts:
    """The forecasts of y (n, m), which get an axis of series if they have none."""
    n, m = y.shape
    is_one_number = isinstance(outcome, Binary | Likelihood)  # For each value of y.
    num_classes = None if is_one_number else outcome._classes(num_series)
    class_axis = (num_classes,) if num_classes else ()

    shapes: list[Shape] = [(n, m, *class_axis)]
    if m == 1:
        shapes.insert(0, (n, *class_axis))
    if not class_axis:
        shapes.append(())
    checks.check_shape("prob", prob, *shapes)
    if outcome._has_events and not checks.is_traced(prob):
        checks.check_entries("prob", prob, (prob < 0) | (prob > 1), "lie in [0, 1]")
    if prob.ndim:
        prob = prob.reshape(n, m, *class_axis)
    return Forecasts(outcome=outcome, prob=prob, y=y.astype(prob.dtype))


# Scoring them


@compiled()
def tally(outcome: Outcome, prob: Array, y: Array) -> tuple[Array, Array]:
    """The probability of each of K classes, and how often each happened. Both are (n, m, K)."""
    if prob.ndim == 0:
        prob = jnp.broadcast_to(prob, y.shape)
    prob, counts = jax.vmap(type(outcome)._tally)(outcome._over_time(len(y)), prob, y)
    return prob, jnp.where(jnp.isnan(y)[..., None], 0, counts)


def _score_events(outcome: Outcome, prob: Numbers, y: Numbers) -> Array:
    """A table (3, 2) with a row for each of the `Scores`: its sum, and the number of its terms."""
    prob, counts = tally(outcome, prob, y)
    # Each class gets the scores that the forecast has if that class happens.
    other_squares = (prob**2).sum(-1, keepdims=True) - prob**2
    is_likeliest = (prob == prob.max(-1, keepdims=True)).astype(prob.dtype)
    log_score = jnp.log(prob)
    brier = ((1 - prob) ** 2 + other_squares) / 2
    hit = is_likeliest / is_likeliest.sum(-1, keepdims=True)

    def row(score: Array) -> list[Array]:
        # A class that did not happen may have a log score of −∞.
        return [jnp.where(counts > 0, counts * score, 0).sum(), counts.sum()]

    return jnp.array([row(log_score), row(brier), row(hit)])


def _score_means(outcome: Likelihood, mean: Numbers, y: Numbers) -> Array:
    """The table of `_score_events` for forecasts of the mean of y. Their hit rate is 0 / 0."""
    outcome = outcome._over_time(len(y))
    y, mean = jnp.broadcast_arrays(y, mean)
    is_observed = ~jnp.isnan(y)
    log_score = outcome.log_prob(y, outcome._signal_for(mean))
    squared_error = (mean - y) ** 2

    def row(score: Array) -> list[Array]:
        return [jnp.where(is_observed, score, 0).sum(), is_observed.sum()]

    return jnp.array([row(log_score), row(squared_error), [0, 0]], y.dtype)


@compiled()
def _scores(forecasts: list[Forecasts]) -> Scores:
    """The scores of all these series together."""
    tables = []
    for outcome, prob, y in forecasts:
        if isinstance(outcome, Likelihood) and not outcome._has_events:
            tables.append(_score_means(outcome, prob, y))
        else:
            tables.append(_score_events(outcome, prob, y))
    sums, counts = jnp.stack(tables).sum(0).T
    log_score, brier, hit_rate = sums / counts
    return Scores(log_score=log_score, brier=brier, hit_rate=hit_rate)
