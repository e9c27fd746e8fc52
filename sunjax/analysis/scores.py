"""How good probability forecasts were."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.models.series import check_values, read_outcomes
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.categorical import Categorical
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.mixed import as_one
from sunjax.outcomes.ordinal import Ordinal
from sunjax.runtime.compiling import compiled, own_rules


class Scores(NamedTuple):
    """Means over the observed outcomes, in which each trial of a count is one.

    Attributes:
        log_score: the log probability given to what happened. Higher is better.
        brier: half the squared error summed over the classes, so (p − y)² for two.
        hit_rate: how often the likeliest class happened. Ties share the hit.
    """

    log_score: Array
    brier: Array
    hit_rate: Array


def scores(prob: Any, y: ArrayLike, *, outcome: Any = None) -> Scores:
    """Score forecasts such as `predictive_prob` against y. Missing values are skipped.

    `prob` is P(y = 1), or has a last axis of classes, or is a tuple of those. For counts and
    censored values pass the model's `outcome`. For m > 1 each series is scored on its own
    probabilities, so the log score is not the likelihood.

    Where `prob` is the mean of y, as for a `Poisson`, the log score is that of the law with this
    mean, `brier` is the squared error, and the hit rate is NaN. The `log_prob` of `residuals` also
    allows for the mean's uncertainty.

    Args:
        prob: the forecasts, shaped as y.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        outcome: the model's outcome, unless y is binary or a class.

    Returns:
        `Scores`.

    Example:
        >>> print(f"{sunjax.scores([0.9, 0.2], [1, 0]).brier:.3f}")
        0.025
    """
    return _scores(read_forecasts(prob, y, outcome))


def _implied(prob: Any, y_shape: tuple[int, ...]) -> Outcome:
    """The outcome that the shape of the probabilities suggests."""
    plain = prob.ndim == 0 or prob.size == math.prod(y_shape) or prob.ndim == 1
    return Binary() if plain else Ordinal(np.arange(prob.shape[-1] - 1))


def _is_mixed(prob: Any, y: Any) -> bool:
    return (
        isinstance(prob, tuple)
        and np.ndim(y) == 2
        and all(np.shape(x)[:1] == (len(y),) for x in prob)
        and len(prob) == np.shape(y)[1]
        and all(hasattr(x, "shape") for x in prob)
    )


def _first_fraction(y: Any) -> str:
    odd: Any = [] if checks.is_traced(y) else np.argwhere(np.nan_to_num(y) % 1)
    return f", and y{odd[0].tolist()} is {y[tuple(odd[0])]}" if len(odd) else ""


@own_rules()
def read_forecasts(prob: Any, y: Any, outcome: Any) -> list[tuple[Outcome, Any, Any]]:
    """For each kind of series, its outcome, forecasts and y, checked and with an axis of series."""
    given, shape, mixed = outcome is not None, np.shape(y), _is_mixed(prob, y)
    checks.check_shape("y", np.broadcast_to(0, shape), ("n",), ("n", "m"))
    n, m = shape[0], math.prod(shape[1:])
    parts = [checks.as_floats(prob=x)[0] for x in (prob if mixed else [prob])]
    columns = 1 if mixed else m
    implied = [_implied(x, (n, columns)) for x in parts]
    outcome = as_one((tuple(implied) if mixed else implied[0]) if outcome is None else outcome)
    classes = parts[0].shape[-1] if outcome._joint and parts[0].ndim else m
    nominal = Categorical() if m == 1 and not mixed and implied[0] != Binary() else None
    y = read_outcomes(nominal or outcome, parts[0].shape[-1] if nominal else m, y)
    measured = not checks.is_traced(y) and implied == [Binary()] and np.any(np.nan_to_num(y) % 1)
    if outcome._is_gaussian or (measured and not given):
        raise ValueError(
            f"Measurements have no event to score{_first_fraction(y)}. Use residuals, whose "
            "log_prob scores them, or for censored values pass the model's outcome."
        )
    check_values(outcome, classes, y)

    found, y = [], y.reshape(n, m)
    kinds = outcome._split(m) if mixed else [outcome]
    for i, (kind, x) in enumerate(zip(kinds, parts, strict=True)):
        size = None if isinstance(kind, Binary | Likelihood) else kind._classes(classes)
        last = (size,) if size else ()
        shapes = [(n, *last)] * (columns == 1) + [(n, columns, *last)] + [()] * (not last)
        checks.check_shape("prob", x, *shapes)
        if kind._has_events and not checks.is_traced(x):
            checks.check_entries("prob", x, (x < 0) | (x > 1), "lie in [0, 1]")
        x = x.reshape(n, columns, *last) if x.ndim else x
        found.append((kind, x, (y[:, i : i + 1] if mixed else y).astype(x.dtype)))
    return found


@compiled()
def tally(outcome: Outcome, prob: Array, y: Array) -> tuple[Array, Array]:
    """The probabilities of all classes, and how often each happened."""
    prob = prob if prob.ndim else jnp.broadcast_to(prob, y.shape)
    prob, counts = jax.vmap(type(outcome)._tally)(outcome._over_time(len(y)), prob, y)
    return prob, jnp.where(jnp.isnan(y)[..., None], 0, counts)


def _score_events(outcome: Outcome, prob: Array, y: Array) -> Array:
    """The sums of the three scores, and the number of terms in each."""
    prob, counts = tally(outcome, prob, y)
    others = (prob**2).sum(-1, keepdims=True) - prob**2
    best = (prob == prob.max(-1, keepdims=True)).astype(prob.dtype)
    terms = jnp.log(prob), ((1 - prob) ** 2 + others) / 2, best / best.sum(-1, keepdims=True)
    return jnp.array([[jnp.where(counts > 0, counts * x, 0).sum(), counts.sum()] for x in terms])


def _score_means(outcome: Any, mean: Array, y: Array) -> Array:
    """The same for forecasts of the mean of y, which have no hits."""
    outcome, mean, seen = outcome._over_time(len(y)), jnp.broadcast_to(mean, y.shape), ~jnp.isnan(y)
    terms = outcome.log_prob(y, outcome._signal_for(mean)), (mean - y) ** 2
    return jnp.array([*([jnp.where(seen, x, 0).sum(), seen.sum()] for x in terms), [0, 0]], y.dtype)


@compiled()
def _scores(forecasts: list[tuple[Outcome, Array, Array]]) -> Scores:
    each = [(_score_events if x[0]._has_events else _score_means)(*x) for x in forecasts]
    sums, counts = jnp.stack(each).sum(0).T
    return Scores(*sums / counts)
