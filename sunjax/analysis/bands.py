"""Answers on the scale that people use: credible bands for states, signals, y and probabilities.

A posterior is any of the library's results: draws, a `FilterResult`, an `EPResult`, a `Forecast`,
or an array of draws (R, n, p). Bands come from its draws. If it has none, they come from a Gaussian
with its mean and covariance, which is an approximation that misses the skewness.

Each function takes the posterior some way along the model, and then takes quantiles at each step:

    the state θ_t  →  the signal, offset + F θ_t  →  the outcome's probabilities, or y itself
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from sunjax.analysis.forecasts import FedBack, Forecast, JointForecast
from sunjax.analysis.joint_paths import each_draw, first_model, params_of
from sunjax.analysis.posteriors import (
    Gaussian,
    PosteriorLike,
    draws_first,
    only_draw,
    read_posterior,
)
from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.inputs.warning import warn
from sunjax.learning.arguments import Build
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.models.model import DynamicProbit, check_model, over_time, state_offsets_over_time
from sunjax.models.notes import known_noise
from sunjax.models.simulation import draw_noise
from sunjax.numerics.linalg import diagonal, dot, einsum, gram, matvec, psd_root
from sunjax.numerics.uniforms import stratified_uniforms, to_normal
from sunjax.outcomes.base import Probabilities
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import Tree, compiled
from sunjax.runtime.results import JointDraws

# The draws that stand for a Gaussian where quantiles have no closed form. They are about a
# thousand, in whole runs of 127, which `stratified_uniforms` spreads evenly.
_NUM_POINTS = 127 * 8

# An array, or for the probabilities of a tuple of outcomes a tuple of arrays.
Values = TypeVar("Values", covariant=True)


class Bands(NamedTuple, Generic[Values]):
    """The mean, the median and a central interval of some quantity, at each of n steps.

    Each field is (n, p) for states, (n, m) for signals or for y, and (n, m, …) for probabilities.
    If a model has a tuple of outcomes, each field of its probabilities' bands is a tuple, with an
    array for each series. An interval is for its own step alone, and not for the whole path.

    Attributes:
        mean: the mean.
        lower: the lower end of the central interval.
        median: the median.
        upper: the upper end of the central interval.
    """

    mean: Values
    lower: Values
    median: Values
    upper: Values


def state_bands(posterior: PosteriorLike, *, level: float = 0.9) -> Bands[Array]:
    """The posterior mean, median and central credible interval of each state, at each step.

    They come from the posterior's draws. If it has none, as that of `ep_smoother`, they are those
    of a Gaussian with its mean and covariance, which misses any skewness.

    Args:
        posterior: R draws (R, n, p) of p states over n steps, or the result of a sampler, a filter,
            `ep_smoother` or `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` whose fields are (n, p).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.state_bands(posterior, level=0.5).lower.shape
        (6, 1)
    """
    if isinstance(posterior, JointDraws):  # Those of a panel have a further axis, of its series.
        return _bands(posterior.samples, _levels(level))
    states = read_posterior("posterior", posterior, ("R", "n", "p"))
    return _bands(states, _levels(level))


def signal_bands(
    model: DynamicProbit | Build, posterior: PosteriorLike, *, level: float = 0.9
) -> Bands[Array]:
    """The posterior mean, median and central credible interval of each signal, at each step.

    The signal is offset + F θ_t, which is z without its noise.

    Args:
        model: a `DynamicProbit` with m series and p states. For `JointDraws`, the function `build`
            that makes it from the parameters.
        posterior: R draws (R, n, p) of the states over n steps, or the result of a sampler, a
            filter, `ep_smoother` or `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` whose fields are (n, m).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.signal_bands(model, posterior).upper.shape
        (6, 1)
    """
    if isinstance(posterior, JointForecast):
        return _bands(posterior.signal, _levels(level))
    if callable(model):
        signals = _for_each_path(_path_signal, model, posterior)
        return _bands(signals, _levels(level))
    check_model(model)
    if isinstance(posterior, FedBack):
        raise ValueError("a forecast with lagged outcomes does not keep its signals. Use its y.")
    return _signal_bands(model, _read_states(posterior, model), _levels(level))


def observation_bands(
    key: Array, model: DynamicProbit | Build, posterior: PosteriorLike, *, level: float = 0.9
) -> Bands[Array]:
    """The mean, median and central interval of a new y at each step, with its noise included.

    From a `Forecast` these are prediction intervals. The ends of a band for classes or counts are
    values that y can take, so it may cover more than `level`. For a choice among m options, column
    j describes the variable that is 1 if j is chosen, and otherwise 0.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states, over the posterior's steps. For
            `JointDraws`, the function `build` that makes it from the parameters.
        posterior: R draws (R, n, p) of the states over n steps, or the result of a sampler, a
            filter, `ep_smoother` or `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` whose fields are (n, m).

    Example:
        >>> key, model = jax.random.key(0), sunjax.level(0.1).replace(outcome=sunjax.Continuous())
        >>> ahead = sunjax.forecast(key, model, sunjax.ep_smoother(model, [0.3, 1.2]), 3)
        >>> sunjax.observation_bands(key, model, ahead).upper.shape
        (3, 1)
    """
    key = checks.check_key(key)
    levels = _levels(level)
    first = first_model(model, posterior)
    states = _read_states(posterior, first)
    y = None  # The program then draws it.
    if isinstance(posterior, Forecast):
        y = posterior.y
    elif callable(model):
        keys = jax.random.split(key, len(states))
        y = each_draw(_path_y, model, params_of(posterior), states, keys)
    return _observation_bands(key, first, states, y, levels)


def probability_bands(
    model: DynamicProbit | Build, posterior: PosteriorLike, *, level: float = 0.9
) -> Bands[Probabilities]:
    """The posterior mean, median and central credible interval of the outcome's probabilities.

    For a binary y the quantity is P(y_ti = 1 | θ_t), at each step t and for each series i. For
    classes it is the probability of each, and for counts and amounts it is the mean of y.

    Args:
        model: a `DynamicProbit` with m series and p states. For `JointDraws`, the function `build`
            that makes it from the parameters.
        posterior: R draws (R, n, p) of the states over n steps, or the result of a sampler, a
            filter, `ep_smoother` or `forecast`.
        level: the probability inside each band.

    Returns:
        `Bands` whose fields are (n, m), or (n, m, K) for K ordered classes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> posterior = sunjax.ep_smoother(model, y)
        >>> sunjax.probability_bands(model, posterior).upper.shape
        (6, 1)
    """
    _check_has_probabilities(first_model(model, posterior))
    if isinstance(posterior, FedBack):
        return _bands(posterior.prob, _levels(level))
    if callable(model):
        prob = _for_each_path(_path_probabilities, model, posterior)
        return _bands(prob, _levels(level))
    return _probability_bands(model, _read_states(posterior, model), _levels(level))


def predictive_bands(
    key: Array,
    model: DynamicProbit,
    filtering: PosteriorLike,
    *,
    level: float = 0.9,
    previous: NumbersLike | None = None,
) -> Bands[Probabilities]:
    """Bands for the outcome's probabilities at each step, given only the earlier steps.

    They are the `probability_bands` of a forecast one step ahead: the filtering posterior of each
    state is moved on by one step of the model. The first step starts from the model's prior, or
    from `previous`.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        filtering: a `FilterResult` over n steps, or the draws of `sample_filtering`.
        level: the probability inside each band.
        previous: if the filter continued a series, R draws (R, p) of the state before its first
            step.

    Returns:
        `Bands` whose fields are (n, m), or (n, m, K) for K ordered classes.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> key = jax.random.key(0)
        >>> filtered = sunjax.run_filter(key, model, y, sunjax.RaoBlackwell(500))
        >>> print(f"{sunjax.predictive_bands(key, model, filtered).mean[0, 0]:.2f}")
        0.50
    """
    _check_has_probabilities(model)
    if previous is not None:
        previous = checks.as_array("previous", previous).astype(model.F.dtype)
        checks.check_shape("previous", previous, ("R", model.num_states))
    key = checks.check_key(key)
    filtered = _read_states(filtering, model)
    return _predictive_bands(key, model, filtered, previous, _levels(level))


# Reading the arguments


class _Levels(NamedTuple):
    """The probability below each of the three quantiles of `Bands`."""

    lower: float
    median: float
    upper: float


def _levels(level: float) -> _Levels:
    lower, upper = checks.check_level(level)
    return _Levels(lower=lower, median=0.5, upper=upper)


def _read_states(posterior: PosteriorLike, model: DynamicProbit) -> Numbers | Gaussian:
    """The draws (R, n, p) of the states, or else their moments, which must suit the model."""
    shape = "R", model.num_steps or "n", model.num_states
    return read_posterior("posterior", posterior, shape)


def _check_has_probabilities(model: DynamicProbit) -> None:
    check_model(model)
    if as_one(model.outcome)._is_gaussian:
        warn("Measurements have no probabilities, so these bands are zero. Use observation_bands.")


# From draws or moments to bands


@compiled("levels")
def _bands(law: Probabilities | Gaussian, levels: _Levels) -> Bands:
    """The bands of a Gaussian, of draws (R, …), or of a tuple of such draws."""
    if isinstance(law, Gaussian):
        sd = jnp.sqrt(jnp.maximum(diagonal(law.cov), 0))
        lower, median, upper = (law.mean + sd * ndtri(np.array(q, sd.dtype)) for q in levels)
        return Bands(mean=law.mean, lower=lower, median=median, upper=upper)

    def quantiles_of(draws: Array) -> Array:
        return jnp.quantile(draws, np.array(levels, draws.dtype), axis=0)

    quantiles = jax.tree.map(quantiles_of, law)
    return Bands(
        mean=jax.tree.map(lambda draws: draws.mean(0), law),
        lower=jax.tree.map(lambda three: three[0], quantiles),
        median=jax.tree.map(lambda three: three[1], quantiles),
        upper=jax.tree.map(lambda three: three[2], quantiles),
    )


# Signals


def _signal_draws(emission: Emission, states: Array) -> Array:
    """The signals (n, m, R) of draws (R, n, p) of the states."""
    return jax.vmap(Emission.signal)(emission, states.transpose(1, 2, 0))


def _signal_moments(emission: Emission, states: Gaussian) -> Gaussian:
    """The mean (n, m) and covariance (n, m, m) of the signals of Gaussian states."""
    mean = jax.vmap(Emission.signal)(emission, states.mean[..., None])[..., 0]
    return Gaussian(mean=mean, cov=dot(emission.F, states.cov, emission.F.mT))


def _emission_for(model: DynamicProbit, states: Array | Gaussian) -> Emission:
    """The model's emission over the steps of these draws or moments."""
    n = len(states.mean) if isinstance(states, Gaussian) else states.shape[1]
    return emission_of(model, n)


@compiled("levels")
def _signal_bands(model: DynamicProbit, states: Array | Gaussian, levels: _Levels) -> Bands[Array]:
    emission = _emission_for(model, states)
    if isinstance(states, Gaussian):
        return _bands(_signal_moments(emission, states), levels)
    return _bands(draws_first(_signal_draws(emission, states)), levels)


# y


def _draw_y(key: Array, emission: Emission, signals: Array) -> Array:
    """A draw of y for each of the signals (n, m, R). It is (R, n, m), or (R, n, 1) for a choice."""
    n, _, count = signals.shape
    noise_key, outcome_key = jax.random.split(key)
    noise = draw_noise(noise_key, known_noise(emission.V), count, n).transpose(1, 2, 0)
    y = jax.vmap(Emission.sample)(emission, jax.random.split(outcome_key, n), signals, noise)
    return y.transpose(2, 0, 1)


@compiled("levels", optimised=True)
def _observation_bands(
    key: Array, model: DynamicProbit, states: Array | Gaussian, y: Array | None, levels: _Levels
) -> Bands[Array]:
    """The bands of y: from its draws (R, n, …) if they are given, and otherwise from the states."""
    emission = _emission_for(model, states)
    signal_key, y_key = jax.random.split(key)
    if isinstance(states, Gaussian):
        signal = _signal_moments(emission, states)
        if emission.outcome._is_gaussian:
            return _bands(Gaussian(mean=signal.mean, cov=signal.cov + emission.V), levels)
        deviations = draw_noise(signal_key, signal.cov, _NUM_POINTS, len(signal.mean))
        signals = signal.mean[..., None] + deviations.transpose(1, 2, 0)
    else:
        signals = _signal_draws(emission, states)
    if y is None:
        y = _draw_y(y_key, emission, signals)

    if emission.outcome._joint:
        choice = y.reshape(*y.shape[:2], 1)
        is_chosen = choice == jnp.arange(model.num_series)
        y = is_chosen + 0 * choice  # As floats, which are NaN where the choice is.
    mean = y.mean(0)
    # The nearest draw is a value that y can take, which one between two draws may not be.
    lower, median, upper = jnp.quantile(y, np.array(levels, y.dtype), axis=0, method="nearest")
    return Bands(mean=mean, lower=lower, median=median, upper=upper)


# Probabilities


def _probabilities_given(emission: Emission, signals: Array) -> Probabilities:
    """The outcome's probabilities (R, n, m, …) given each of the signals (n, m, R)."""
    return draws_first(each_emission(Emission.probabilities, emission, signals))


def _mean_probabilities(emission: Emission, signal: Gaussian) -> Probabilities:
    """One step's probabilities (m, …), averaged over a Gaussian signal, which adds to z's noise."""
    z_cov = emission.V + signal.cov
    return only_draw(emission.outcome._probabilities(signal.mean[:, None], z_cov))


def _even_sample(signal: Gaussian) -> Array:
    """Draws (n, m, R) of a Gaussian signal that are spread evenly, and are always the same."""
    seed = jnp.zeros(2, np.uint32)
    m = signal.mean.shape[1]
    normals = to_normal(stratified_uniforms(seed, (m, _NUM_POINTS), signal.mean.dtype))
    roots = jax.vmap(psd_root)(signal.cov)
    return signal.mean[..., None] + dot(roots, normals)


@compiled("levels", optimised=True)
def _probability_bands(
    model: DynamicProbit, states: Array | Gaussian, levels: _Levels
) -> Bands[Probabilities]:
    emission = _emission_for(model, states)
    if not isinstance(states, Gaussian):
        signals = _signal_draws(emission, states)
        return _bands(_probabilities_given(emission, signals), levels)

    signal = _signal_moments(emission, states)
    if emission.outcome._monotone:  # A rising function takes quantiles to quantiles.
        of_signal = _bands(signal, levels)
        signal_quantiles = jnp.stack([of_signal.lower, of_signal.median, of_signal.upper], -1)
        lower, median, upper = _probabilities_given(emission, signal_quantiles)
    else:
        sample = _probabilities_given(emission, _even_sample(signal))
        _, lower, median, upper = _bands(sample, levels)
    mean = each_emission(_mean_probabilities, emission, signal)
    return Bands(mean=mean, lower=lower, median=median, upper=upper)


# Probabilities one step ahead


@compiled("levels", optimised=True)
def _predictive_bands(
    key: Array,
    model: DynamicProbit,
    filtered: Array | Gaussian,
    previous: Array | None,
    levels: _Levels,
) -> Bands[Probabilities]:
    if isinstance(filtered, Gaussian):
        return _probability_bands(model, _predicted_moments(model, filtered, previous), levels)
    return _probability_bands(model, _predicted_draws(key, model, filtered, previous), levels)


def _predicted_moments(
    model: DynamicProbit, filtered: Gaussian, previous: Array | None
) -> Gaussian:
    """The moments of each state given the earlier steps, by the Kalman filter's prediction."""
    if previous is None:
        start = Gaussian(mean=model.a0, cov=model.P0)
    else:
        start_mean = previous.mean(0)
        deviations = previous - start_mean
        start = Gaussian(mean=start_mean, cov=gram(deviations.T) / len(previous))
    mean_before = jnp.concatenate([start.mean[None], filtered.mean[:-1]])
    cov_before = jnp.concatenate([start.cov[None], filtered.cov[:-1]])
    return Gaussian(
        mean=matvec(model.G, mean_before) + state_offsets_over_time(model, len(mean_before)),
        cov=dot(model.G, cov_before, model.G.mT) + model.W,
    )


def _predicted_draws(
    key: Array, model: DynamicProbit, filtered: Array, previous: Array | None
) -> Array:
    """Draws (R, n, p) of each state given the earlier steps, from as many filtered draws."""
    count, n, _ = filtered.shape
    start_key, noise_key = jax.random.split(key)
    if previous is None:
        previous = model.a0 + draw_noise(start_key, model.P0, count, 1)[:, 0]
    recycled = np.arange(count) % len(previous)  # `previous` may have fewer draws.
    before = jnp.concatenate([previous[recycled, None], filtered[:, :-1]], 1)
    moved = einsum("tij,rtj->rti", over_time(model.G, n), before)
    means = moved + state_offsets_over_time(model, n)
    return means + draw_noise(noise_key, model.W, count, n)


# Joint draws, in which each path (n, p) of the states has a model of its own


def _for_each_path(
    function: Callable[[DynamicProbit, Array], Tree], build: Build, posterior: PosteriorLike
) -> Tree:
    """`function(model, states)` for each of the R joint draws, stacked along a first axis."""
    states = _read_states(posterior, first_model(build, posterior))
    return each_draw(function, build, params_of(posterior), states)


@compiled()
def _path_signal(model: DynamicProbit, states: Array) -> Array:
    """The signal (n, m) along one path."""
    emission = emission_of(model, len(states))
    return only_draw(_signal_draws(emission, states[None]))


@compiled()
def _path_probabilities(model: DynamicProbit, states: Array) -> Probabilities:
    """The outcome's probabilities (n, m, …) along one path."""
    emission = emission_of(model, len(states))
    signals = _signal_draws(emission, states[None])
    return only_draw(each_emission(Emission.probabilities, emission, signals))


@compiled()
def _path_y(model: DynamicProbit, states: Array, key: Array) -> Array:
    """A draw (n, m) of y along one path."""
    emission = emission_of(model, len(states))
    signals = _signal_draws(emission, states[None])
    return _draw_y(key, emission, signals)[0]
