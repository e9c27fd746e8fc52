"""Answers on the scale that people use: credible bands for states, signals and probabilities.

A posterior is any of the library's results: draws, a `FilterResult`, an `EPResult`, a `Forecast`,
or an array of draws (R, n, p). Bands come from its draws. If it has none, they come from a Gaussian
with its mean and covariance, which is an approximation that misses the skewness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from sunjax.analysis.forecasts import FedBack, Forecast, JointForecast
from sunjax.analysis.joint_paths import each_draw, first_model
from sunjax.analysis.posteriors import Gaussian, read_posterior
from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.models.model import DynamicProbit, check_model, over_time, state_offsets_over_time
from sunjax.models.notes import known_noise
from sunjax.models.simulation import draw_noise
from sunjax.numerics.linalg import diagonal, dot, einsum, gram, matvec, psd_root
from sunjax.numerics.uniforms import stratified_uniforms, to_normal
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled
from sunjax.runtime.results import JointDraws

_POINTS = 127 * 8


class Bands(NamedTuple):
    """Pointwise summaries: (n, p) of states, (n, m) of signals, (n, m, …) of probabilities.

    For a tuple of outcomes each field of the probabilities' bands is a tuple.

    Attributes:
        mean: the mean.
        lower: the lower end of the central interval.
        median: the median.
        upper: its upper end.
    """

    mean: Any
    lower: Any
    median: Any
    upper: Any


def _read(posterior: Any, model: DynamicProbit | None = None) -> Array | Gaussian:
    n, p = ("n", "p") if model is None else (model.num_steps or "n", model.num_states)
    return read_posterior("posterior", posterior, ("R", n, p))


def _levels(level: float) -> tuple[float, float, float]:
    lower, upper = checks.check_level(level)
    return lower, 0.5, upper


def state_bands(posterior: Any, *, level: float = 0.9) -> Bands:
    """The mean, median and central credible interval of each state.

    Args:
        posterior: draws (R, n, p), or the result of a sampler, a filter, `ep_smoother` or
            `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` (n, p).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.state_bands(posterior, level=0.5).lower.shape
        (6, 1)
    """
    if isinstance(posterior, JointDraws):  # A panel's have an axis of units.
        return _state_bands(posterior.samples, _levels(level))
    return _state_bands(_read(posterior), _levels(level))


def signal_bands(model: Any, posterior: Any, *, level: float = 0.9) -> Bands:
    """Bands (n, m) for offset + F θ_t, which is z without its noise.

    Args:
        model: a `DynamicProbit` with m series and p states. For `JointDraws`, their `build`.
        posterior: draws (R, n, p), or the result of a sampler, a filter, `ep_smoother` or
            `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` (n, m).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.signal_bands(model, posterior).upper.shape
        (6, 1)
    """
    if isinstance(posterior, JointForecast):
        return _state_bands(posterior.signal, _levels(level))
    if callable(model):
        return _state_bands(_with_own_models(_path_signal, model, posterior), _levels(level))
    check_model(model)
    if isinstance(posterior, FedBack):
        raise ValueError("a forecast with lagged outcomes does not keep its signals. Use its y.")
    return _signal_bands(model, _read(posterior, model), _levels(level))


def observation_bands(key: Array, model: Any, posterior: Any, *, level: float = 0.9) -> Bands:
    """Bands for y itself, noise included. From a `Forecast` they are prediction intervals.

    The ends of a band for classes or counts are values that y can take, so it may cover more than
    `level`. For a choice, column j is 1 if j is chosen.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states, over the posterior's steps. For
            `JointDraws`, their `build`.
        posterior: draws (R, n, p), or the result of a sampler, a filter, `ep_smoother` or
            `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` (n, m).

    Example:
        >>> key, model = jax.random.key(0), sunjax.level(0.1).replace(outcome=sunjax.Continuous())
        >>> ahead = sunjax.forecast(key, model, sunjax.ep_smoother(model, [0.3, 1.2]), 3)
        >>> sunjax.observation_bands(key, model, ahead).upper.shape
        (3, 1)
    """
    key, levels, first = checks.check_key(key), _levels(level), first_model(model, posterior)
    drawn = posterior.y if isinstance(posterior, Forecast) else None
    if callable(model) and drawn is None:
        drawn = _with_own_models(
            _path_y, model, posterior, jax.random.split(key, len(posterior.samples))
        )
    return _observation_bands(key, first, _read(posterior, first), drawn, levels)


def _with_own_models(function: Any, build: Any, posterior: Any, *more: Any) -> Any:
    states = _read(posterior, first_model(build, posterior))
    return each_draw(function, build, posterior, states, *more)


@compiled()
def _path_signal(model: DynamicProbit, states: Array) -> Array:
    return _signals(model, states[None])[1][..., 0]


@compiled()
def _path_probabilities(model: DynamicProbit, states: Array) -> Any:
    each = each_emission(Emission.probabilities, *_signals(model, states[None]))
    return jax.tree.map(lambda x: x[..., 0], each)


@compiled()
def _path_y(model: DynamicProbit, states: Array, key: Array) -> Array:
    return _draw_y(key, *_signals(model, states[None]))[0]


def _draw_y(key: Array, emission: Emission, signal: Array) -> Array:
    """(R, n, m) from signals (n, m, R)."""
    (n, _, count), (first, second) = signal.shape, jax.random.split(key)
    noise = draw_noise(first, known_noise(emission.V), count, n).transpose(1, 2, 0)
    y = jax.vmap(Emission.sample)(emission, jax.random.split(second, n), signal, noise)
    return y.transpose(2, 0, 1)


@compiled("levels", optimised=True)
def _observation_bands(
    key: Array, model: DynamicProbit, posterior: Any, y: Array | None, levels: tuple[float, ...]
) -> Bands:
    (emission, signal), (first, second) = _signals(model, posterior), jax.random.split(key)
    if isinstance(signal, Gaussian):
        if emission.outcome._is_gaussian:
            return _state_bands(signal._replace(cov=signal.cov + emission.V), levels)
        spread = draw_noise(first, signal.cov, _POINTS, len(signal.mean)).transpose(1, 2, 0)
        signal = signal.mean[..., None] + spread
    y = _draw_y(second, emission, signal) if y is None else y
    if emission.outcome._joint:
        y = y.reshape(*y.shape[:2], 1)
        y = (y == jnp.arange(model.num_series)) + 0 * y
    return Bands(y.mean(0), *jnp.quantile(y, np.array(levels, y.dtype), axis=0, method="nearest"))


def _check_has_events(model: DynamicProbit) -> None:
    check_model(model)
    if as_one(model.outcome)._is_gaussian:
        warn("Measurements have no probabilities, so these bands are zero. Use observation_bands.")


def probability_bands(model: Any, posterior: Any, *, level: float = 0.9) -> Bands:
    """Bands for the outcome's probabilities given θ_t, such as P(y_ti = 1 | θ_t).

    Args:
        model: a `DynamicProbit` with m series and p states. For `JointDraws`, their `build`.
        posterior: draws (R, n, p), or the result of a sampler, a filter, `ep_smoother` or
            `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` (n, m, …).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.probability_bands(model, posterior).upper.shape
        (6, 1)
    """
    _check_has_events(first_model(model, posterior))
    if isinstance(posterior, FedBack):
        return _state_bands(posterior.prob, _levels(level))
    if callable(model):
        return _state_bands(_with_own_models(_path_probabilities, model, posterior), _levels(level))
    return _probability_bands(model, _read(posterior, model), _levels(level))


def predictive_bands(
    key: Array,
    model: DynamicProbit,
    filtering: Any,
    *,
    level: float = 0.9,
    previous: ArrayLike | None = None,
) -> Bands:
    """`probability_bands` given only the earlier steps, from a filtering posterior.

    The first step starts from the model's prior or, if the filter continued a series, from
    `previous`: draws (R, p) of the state before it.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        filtering: a `FilterResult`, or the draws of `sample_filtering`.
        level: the probability inside each band.
        previous: (R, p).

    Returns:
        `Bands` (n, m, …).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> key = jax.random.key(0)
        >>> filtered = sunjax.run_filter(key, model, y, sunjax.RaoBlackwell(500))
        >>> print(f"{sunjax.predictive_bands(key, model, filtered).mean[0, 0]:.2f}")
        0.50
    """
    _check_has_events(model)
    if previous is not None:
        previous = checks.as_array("previous", previous).astype(model.F.dtype)
        checks.check_shape("previous", previous, ("R", model.num_states))
    return _predictive_bands(
        checks.check_key(key), model, _read(filtering, model), previous, _levels(level)
    )


@compiled("levels")
def _state_bands(posterior: Any, levels: tuple[float, ...]) -> Bands:
    if isinstance(posterior, Gaussian):
        mean, sd = posterior.mean, jnp.sqrt(jnp.maximum(diagonal(posterior.cov), 0))
        return Bands(mean, *(mean + sd * ndtri(np.array(q, sd.dtype)) for q in levels))
    quantiles = jax.tree.map(
        lambda x: jnp.quantile(x, np.array(levels, x.dtype), axis=0), posterior
    )
    each = (jax.tree.map(lambda x, i=i: x[i], quantiles) for i in range(len(levels)))
    return Bands(jax.tree.map(lambda x: x.mean(0), posterior), *each)


def _signals(model: DynamicProbit, posterior: Array | Gaussian) -> tuple[Emission, Any]:
    """The signal's draws (n, m, R), or its moments."""
    if not isinstance(posterior, Gaussian):
        emission = emission_of(model, posterior.shape[1])
        return emission, jax.vmap(Emission.signal)(emission, posterior.transpose(1, 2, 0))
    emission = emission_of(model, len(posterior.mean))
    mean = jax.vmap(Emission.signal)(emission, posterior.mean[..., None])[..., 0]
    return emission, Gaussian(mean, dot(emission.F, posterior.cov, emission.F.mT))


def _draws_first(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


@compiled("levels")
def _signal_bands(model: DynamicProbit, posterior: Any, levels: tuple[float, ...]) -> Bands:
    signal = _signals(model, posterior)[1]
    return _state_bands(signal if isinstance(signal, Gaussian) else _draws_first(signal), levels)


@compiled("levels", optimised=True)
def _probability_bands(model: DynamicProbit, posterior: Any, levels: tuple[float, ...]) -> Bands:
    emission, signal = _signals(model, posterior)

    def given(signals: Array) -> Any:
        return _draws_first(each_emission(Emission.probabilities, emission, signals))

    if not isinstance(signal, Gaussian):
        return _state_bands(given(signal), levels)

    def averaged(at: Emission, signal: Gaussian) -> Any:
        each = at.outcome._probabilities(signal.mean[:, None], at.V + signal.cov)
        return jax.tree.map(lambda x: x[..., 0], each)

    if emission.outcome._monotone:
        quantiles = given(jnp.stack(_state_bands(signal, levels)[1:], -1))
    else:  # From a fixed sample, which is spread evenly.
        shape = model.num_series, _POINTS
        normals = to_normal(stratified_uniforms(jnp.zeros(2, np.uint32), shape, signal.mean.dtype))
        points = signal.mean[..., None] + dot(jax.vmap(psd_root)(signal.cov), normals)
        quantiles = _state_bands(given(points), levels)[1:]
    return Bands(each_emission(averaged, emission, signal), *quantiles)


@compiled("levels", optimised=True)
def _predictive_bands(
    key: Array,
    model: DynamicProbit,
    filtering: Array | Gaussian,
    previous: Array | None,
    levels: tuple[float, ...],
) -> Bands:
    if isinstance(filtering, Gaussian):
        start = model.a0, model.P0
        if previous is not None:
            start = previous.mean(0), gram((previous - previous.mean(0)).T) / len(previous)
        mean, cov = (
            jnp.concatenate([a[None], b[:-1]]) for a, b in zip(start, filtering, strict=True)
        )
        moved = Gaussian(
            matvec(model.G, mean) + state_offsets_over_time(model, len(mean)),
            dot(model.G, cov, model.G.mT) + model.W,
        )
        return _probability_bands(model, moved, levels)
    (count, n, _), (first, second) = filtering.shape, jax.random.split(key)
    if previous is None:
        previous = model.a0 + draw_noise(first, model.P0, count, 1)[:, 0]
    before = jnp.concatenate(
        [previous[np.arange(count) % len(previous), None], filtering[:, :-1]], 1
    )
    states = einsum("tij,rtj->rti", over_time(model.G, n), before) + state_offsets_over_time(
        model, n
    )
    return _probability_bands(model, states + draw_noise(second, model.W, count, n), levels)
