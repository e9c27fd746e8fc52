"""What may happen next, from draws of the current state."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.analysis.joint_paths import each_draw, first_model
from sunjax.analysis.posteriors import Gaussian, read_posterior
from sunjax.inputs import checks
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.models.model import DynamicProbit, resolve_steps
from sunjax.models.series import check_continues, check_values, read_outcomes
from sunjax.models.simulation import Feedback, draw_noise, run_forward
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, own_rules

_NEEDED = (
    "A forecast needs the covariates of the steps ahead: build a model from them, or take "
    "model.window(n, n + h) of one that has them."
)


class Forecast(NamedTuple):
    """R paths over the h steps ahead.

    Attributes:
        states: (R, h, p)
        prob: (R, h, m, …) the outcome's probabilities on that path. Their mean is the forecast.
        y: (R, h, m), or (R, h) for a choice.
    """

    states: Array
    prob: Any
    y: Array


class FedBack(Forecast):
    """A forecast whose paths filled in F, so the model alone no longer gives their signals."""

    __slots__ = ()


@jax.tree_util.register_pytree_node_class
class JointForecast(FedBack):
    """A forecast from joint draws. It also holds their `params`, and each path's `signal`."""

    params: Any = None
    signal: Any = None

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, self.params, self.signal), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "JointForecast":
        made = cls(*leaves[:3])
        made.params, made.signal = leaves[3:]
        return made


def forecast(
    key: Array,
    model: DynamicProbit | Callable[[Any], DynamicProbit],
    draws: Any,
    num_steps: int | None = None,
    *,
    lagged: Mapping[int, Any] | None = None,
    history: ArrayLike | None = None,
    num_samples: int = 1000,
) -> Forecast:
    """Continue draws (R, p) of the current state, or any posterior from its last step.

    The model covers only the h steps ahead, as in `model.window(n, n + h)`. Its a0 and P0 are
    unused. A posterior without draws gives `num_samples` from a Gaussian with its moments.

    `lagged={1: 7}` says that column 1 of F holds y seven steps back. Each path fills it from its
    own outcomes, and at first from the end of `history`. With m > 1 a value is `(series, lag)`, and
    only the rows in which that column is not zero throughout are filled, or all if there is none.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: the model over the h steps ahead. For `JointDraws`, a `build` that gives it.
        draws: (R, p), or any posterior.
        num_steps: h. By default the model's own.
        lagged: for each column of F that holds an earlier y, its lag.
        history: y up to the step before the forecast, for `lagged`.
        num_samples: R, if the posterior has no draws.

    Returns:
        A `Forecast`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.forecast(jax.random.key(0), model, posterior, 3).y.shape
        (1000, 3, 1)
    """
    build, model = model, first_model(model, draws)
    h, p, dtype = resolve_steps(model, num_steps, _NEEDED), model.num_states, model.F.dtype
    check_continues(model, "A forecast")
    start = read_posterior("draws", draws, ("R", "n", p), ("R", p))
    count = checks.check_count("num_samples", num_samples)
    if isinstance(start, Gaussian):
        start = Gaussian(*(checks.as_array("draws", x)[-1].astype(dtype) for x in start))
        checks.check_finite(draws=start.mean)
    else:
        start, count = (start[:, -1] if start.ndim == 3 else start).astype(dtype), len(start)
        checks.check_finite(draws=start)
    checks.check_size(
        "The size of the forecast", count * p * h, checks.MAX_ELEMENTS, "Use fewer draws."
    )
    if not lagged and history is not None:
        raise ValueError("history serves only the columns of F that lagged names")
    feedback = _feedback(model, lagged, history) if lagged else None
    if not callable(build):
        return _forecast(checks.check_key(key), model, start, feedback, h, count)

    def one_path(model: DynamicProbit, key: Array, state: Array) -> tuple:
        return _one_path(key, model, state, feedback, h)

    *paths, signal = each_draw(
        one_path, build, draws, jax.random.split(checks.check_key(key), count), start
    )
    return JointForecast.tree_unflatten(None, (*paths, draws.params, signal))


@own_rules()
def _feedback(model: DynamicProbit, lagged: Mapping[int, Any], history: Any) -> Feedback:
    outcome, m, p = as_one(model.outcome), model.num_series, model.num_states
    width = 1 if outcome._joint else m
    if history is None:
        raise ValueError("lagged needs history, the outcomes up to the step before the forecast")
    y = read_outcomes(outcome, m, history)
    checks.check_shape("history", y, *[("n",)] * (width == 1), ("n", width))
    if outcome._classes(m):
        check_values(outcome, m, y, "history")
    columns, sources = [], []
    for column, value in lagged.items():
        if width > 1 and np.shape(value) != (2,):
            raise ValueError(f"with m > 1 a value of lagged is (series, lag), but one is {value!r}")
        series, lag = value if np.ndim(value) else (0, value)
        for name, index, size in ("column", column, p), ("series", series, width):
            if checks.check_count(f"a {name} in lagged", index, minimum=0) >= size:
                raise ValueError(f"lagged names {name} {index}, but there are only {size}")
        if checks.check_count("a lag", lag) > len(y):
            raise ValueError(f"a lag is {lag}, but history has only {len(y)} steps")
        if not checks.is_traced(y):
            needed = (np.arange(len(y))[:, None] >= len(y) - lag) & (np.arange(width) == series)
            bad = needed.reshape(y.shape) & ~np.isfinite(y)
            checks.check_entries("history", y, bad, "be known as far back as the lags reach")
        columns.append(column)
        sources.append((lag - 1) * width + series)

    xp = checks.numpy_for(model.F)
    used = (xp.asarray(model.F) != 0).reshape(-1, m, p).any(0)
    place = (used | ~used.any(0)) & np.eye(p, dtype=bool)[columns, None]
    recent = y[::-1][: max(sources) // width + 1].ravel().astype(model.F.dtype)
    return Feedback(place.astype(model.F.dtype), np.array(sources), recent)


def _size(key: Array, model: DynamicProbit, start: Any, feedback: Any, h: int, count: int) -> float:
    if as_one(model.outcome)._joint:  # Each probability is then an integral.
        return np.inf
    return h * count * max(model.num_states, model.num_series)


@compiled("h", "count", optimised=True, size=_size)
def _forecast(
    key: Array, model: DynamicProbit, start: Any, feedback: Feedback | None, h: int, count: int
) -> Forecast:
    first, rest = jax.random.split(key)
    if isinstance(start, Gaussian):
        start = start.mean + draw_noise(first, start.cov, count, 1)[:, 0]
    states, signals, y = run_forward(rest, model, start, h, feedback)
    prob = each_emission(Emission.probabilities, emission_of(model, h), signals)
    kind = Forecast if feedback is None else FedBack
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), kind(states, prob, y))


@compiled("h")
def _one_path(key: Array, model: DynamicProbit, state: Array, feedback: Any, h: int) -> tuple:
    states, signals, y = run_forward(key, model, state[None], h, feedback)
    prob = each_emission(Emission.probabilities, emission_of(model, h), signals)
    return jax.tree.map(lambda x: x[..., 0], (states, prob, y, signals))
