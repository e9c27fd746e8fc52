"""What may happen next, from draws of the current state.

Each draw θ_n is run through the model for h further steps, with fresh noise:

    θ_t = G θ_{t−1} + c + N(0, W),    z_t = offset + F θ_t + N(0, V),    y_t follows from z_t.

So the paths are draws from the predictive law, given the posterior that they start from.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np
from jax import Array

from sunjax.analysis.joint_paths import each_draw, first_model, params_of
from sunjax.analysis.posteriors import (
    Gaussian,
    PosteriorLike,
    draws_first,
    only_draw,
    read_posterior,
)
from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike, PyTree
from sunjax.learning.arguments import Build
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.models.model import DynamicProbit, resolve_steps
from sunjax.models.series import check_continues, check_values, read_outcomes
from sunjax.models.simulation import Feedback, draw_noise, run_forward
from sunjax.outcomes.base import Probabilities
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, own_rules

# For each column of F that holds an earlier y: its lag, or its series and its lag.
Lags: TypeAlias = Mapping[int, int | tuple[int, int]]

_NEEDS_COVARIATES = (
    "A forecast needs the covariates of the steps ahead: build a model from them, or take "
    "model.window(n, n + h) of one that has them."
)


class Forecast(NamedTuple):
    """R simulated paths over the h steps ahead, for a model with m series and p states.

    Attributes:
        states: (R, h, p) the states along each path.
        prob: (R, h, m, …) the outcome's probabilities given those states, such as P(y = 1). Their
            mean over the paths is the forecast.
        y: (R, h, m) a draw of y along each path, or (R, h) for a choice.
    """

    states: Array
    prob: Probabilities
    y: Array


class FedBack(Forecast):
    """A forecast whose paths each had an F of their own, so no one model gives their signals."""

    __slots__ = ()


@jax.tree_util.register_pytree_node_class
class JointForecast(FedBack):
    """A forecast from joint draws. It also holds their `params`, and each path's `signal`.

    Those are attributes and not fields, so that it unpacks as any `Forecast` does.
    """

    params: PyTree = None
    signal: Array | None = None  # (R, h, m)

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return (self.states, self.prob, self.y, self.params, self.signal), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[PyTree]) -> JointForecast:
        states, prob, y, params, signal = children
        result = cls(states=states, prob=prob, y=y)
        result.params = params
        result.signal = signal
        return result


def forecast(
    key: Array,
    model: DynamicProbit | Build,
    draws: PosteriorLike,
    num_steps: int | None = None,
    *,
    lagged: Lags | None = None,
    history: NumbersLike | None = None,
    num_samples: int = 1000,
) -> Forecast:
    """Simulate the states and y over the h steps that follow a posterior's last step.

    Each of the posterior's R draws starts one path. A posterior without draws, such as that of
    `ep_smoother`, gives `num_samples` of them from a Gaussian with its mean and covariance.

    The model covers only the h steps ahead, as `model.window(n, n + h)` does. Its a0 and P0 are
    not used.

    If an earlier y is a covariate, its future values are unknown, and `lagged` names it.
    `lagged={1: 7}` says that column 1 of F holds y seven steps back. Each path fills that column
    from its own outcomes, and at first from the end of `history`. With m > 1 series, a value of
    `lagged` is `(series, lag)`. Only the rows of F in which the column is nonzero at some step are
    then filled, or all rows if there is no such row.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states, over the h steps ahead. For
            `JointDraws`, a function `build` that makes that model from the parameters.
        draws: draws (R, p) of the current state, draws (R, n, p) of its path, or the result of a
            sampler, a filter, `ep_smoother` or `forecast`.
        num_steps: h, the number of steps ahead. By default it is the model's number of steps.
        lagged: for each column of F that holds an earlier y, its lag.
        history: (n,) or (n, m), y up to the step before the forecast. Only `lagged` uses it.
        num_samples: R, the number of paths, if the posterior has no draws.

    Returns:
        A `Forecast`, with the states, the outcome's probabilities and y along each path.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.forecast(jax.random.key(0), model, posterior, 3).y.shape
        (1000, 3, 1)
    """
    build = model if callable(model) else None
    model = first_model(model, draws)
    h = resolve_steps(model, num_steps, _NEEDS_COVARIATES)
    p = model.num_states
    check_continues(model, "A forecast")

    posterior = read_posterior("draws", draws, ("R", "n", p), ("R", p))
    num_samples = checks.check_count("num_samples", num_samples)
    start = _last_state(posterior, model.F.dtype)
    count = num_samples if isinstance(start, Gaussian) else len(start)
    checks.check_size(
        "The size of the forecast", count * p * h, checks.MAX_ELEMENTS, "Use fewer draws."
    )

    if not lagged and history is not None:
        raise ValueError("history serves only the columns of F that lagged names")
    feedback = _read_feedback(model, lagged, history) if lagged else None
    key = checks.check_key(key)
    if build is None:
        return _forecast(key, model, start, feedback, h, count)

    def one_path(model: DynamicProbit, key: Array, state: Array) -> _Path:
        return _one_path(key, model, state, feedback, h)

    params = params_of(draws)
    paths = each_draw(one_path, build, params, jax.random.split(key, count), start)
    result = JointForecast(states=paths.states, prob=paths.prob, y=paths.y)
    result.params = params
    result.signal = paths.signal
    return result


def _last_state(posterior: Numbers | Gaussian, dtype: np.dtype) -> Numbers | Gaussian:
    """The draws (R, p) of the state at a posterior's last step, or its moments at that step."""
    if isinstance(posterior, Gaussian):
        on_host = jax.tree.map(lambda moment: checks.as_array("draws", moment), posterior)
        moments = Gaussian(mean=on_host.mean[-1].astype(dtype), cov=on_host.cov[-1].astype(dtype))
        checks.check_finite(draws=moments.mean)
        return moments
    last = posterior[:, -1] if posterior.ndim == 3 else posterior
    draws = last.astype(dtype)
    checks.check_finite(draws=draws)
    return draws


# Covariates that are earlier values of y


@own_rules()
def _read_feedback(model: DynamicProbit, lagged: Lags, history: NumbersLike | None) -> Feedback:
    """The user's `lagged` and `history`, checked, in the form that the simulation takes."""
    if history is None:
        raise ValueError("lagged needs history, the outcomes up to the step before the forecast")
    outcome = as_one(model.outcome)
    m = model.num_series
    width = 1 if outcome._joint else m  # The values of y at each step.
    y = read_outcomes(outcome, m, history)
    shapes = [("n",), ("n", 1)] if width == 1 else [("n", width)]
    checks.check_shape("history", y, *shapes)
    if outcome._classes(m):
        check_values(outcome, m, y, "history")

    sources = []  # Positions in the history, once it is newest first and flattened.
    for column, value in lagged.items():
        series, lag = _series_and_lag(value, width)
        _check_index("column", column, model.num_states)
        _check_index("series", series, width)
        _check_history_reaches(y, series, lag)
        sources.append((lag - 1) * width + series)

    longest_lag = max(sources) // width + 1
    newest_first = y[::-1]
    return Feedback(
        place=_entries_to_fill(model, list(lagged)),
        source=np.array(sources),
        recent=newest_first[:longest_lag].ravel().astype(model.F.dtype),
    )


def _series_and_lag(value: int | tuple[int, int], width: int) -> tuple[int, int]:
    """A value of `lagged` as a pair. If y has one series, the lag may stand alone."""
    if width > 1 and np.shape(value) != (2,):
        raise ValueError(f"with m > 1 a value of lagged is (series, lag), but one is {value!r}")
    if np.ndim(value) == 0:
        return 0, cast(int, value)
    series, lag = cast(tuple[int, int], value)
    return series, lag


def _check_index(name: str, index: int, size: int) -> None:
    """Refuse a column or a series in `lagged` that the model does not have."""
    if checks.check_count(f"a {name} in lagged", index, minimum=0) >= size:
        raise ValueError(f"lagged names {name} {index}, but there are only {size}")


def _check_history_reaches(y: Numbers, series: int, lag: int) -> None:
    """Refuse a history that lacks any of this series' last `lag` values."""
    n = len(y)
    if checks.check_count("a lag", lag) > n:
        raise ValueError(f"a lag is {lag}, but history has only {n} steps")
    if checks.is_traced(y):
        return
    is_needed = np.zeros((n, y.size // n), bool)
    is_needed[n - lag :, series] = True
    is_lacking = is_needed.reshape(y.shape) & ~np.isfinite(np.asarray(y))
    checks.check_entries("history", y, is_lacking, "be known as far back as the lags reach")


def _entries_to_fill(model: DynamicProbit, columns: list[int]) -> Array:
    """For each of these L columns of F, the matrix (L, m, p) with a 1 wherever a lagged y goes."""
    m = model.num_series
    p = model.num_states
    F = checks.numpy_for(model.F).asarray(model.F)
    is_used = (F != 0).reshape(-1, m, p).any(0)
    is_blank_column = ~is_used.any(0)
    is_in_column = np.eye(p, dtype=bool)[columns, None]
    return ((is_used | is_blank_column) & is_in_column).astype(model.F.dtype)


# The programs


def _size(
    key: Array,
    model: DynamicProbit,
    start: Array | Gaussian,
    feedback: Feedback | None,
    h: int,
    count: int,
) -> float:
    """How many numbers `_forecast` works on, which decides how hard it is optimised."""
    if as_one(model.outcome)._joint:  # Each probability is then an integral.
        return np.inf
    return h * count * max(model.num_states, model.num_series)


@compiled("h", "count", optimised=True, size=_size)
def _forecast(
    key: Array,
    model: DynamicProbit,
    start: Array | Gaussian,
    feedback: Feedback | None,
    h: int,
    count: int,
) -> Forecast:
    """`count` paths of one model, from draws (count, p) of the current state or from its law."""
    start_key, path_key = jax.random.split(key)
    if isinstance(start, Gaussian):
        start = start.mean + draw_noise(start_key, start.cov, count, 1)[:, 0]
    states, signals, y = run_forward(path_key, model, start, h, feedback)
    prob = each_emission(Emission.probabilities, emission_of(model, h), signals)
    result_type = Forecast if feedback is None else FedBack
    return draws_first(result_type(states=states, prob=prob, y=y))


class _Path(NamedTuple):
    """One path of a `JointForecast`."""

    states: Array  # (h, p)
    prob: Probabilities  # (h, m, …)
    y: Array  # (h, m), or (h,) for a choice.
    signal: Array  # (h, m)


@compiled("h")
def _one_path(
    key: Array, model: DynamicProbit, state: Array, feedback: Feedback | None, h: int
) -> _Path:
    """The path from one state (p,), for a draw that has a model of its own."""
    states, signals, y = run_forward(key, model, state[None], h, feedback)
    prob = each_emission(Emission.probabilities, emission_of(model, h), signals)
    return only_draw(_Path(states=states, prob=prob, y=y, signal=signals))
