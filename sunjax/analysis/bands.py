"""Answers on the scale that people use: credible bands for states and event probabilities.

A posterior is any of the library's results: `Draws`, a `FilterResult`, an `EPResult`, a `Forecast`,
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

from sunjax.models.model import DynamicProbit, check_model, over_time
from sunjax.models.simulation import draw_noise, probability_given_states
from sunjax.numerics.linalg import diagonal, dot, einsum, gram, matvec
from sunjax.numerics.tails import upper_tail
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled


class Bands(NamedTuple):
    """Pointwise summaries over time, each (n, p) for states and (n, m) for probabilities."""

    mean: Array
    lower: Array
    median: Array
    upper: Array


class _Gaussian(NamedTuple):
    mean: Array
    cov: Array


def _read(posterior: Any, model: DynamicProbit | None = None) -> Array | _Gaussian:
    """A posterior's draws, or else its moments."""
    fields = (getattr(posterior, name, None) for name in ("samples", "states", "draws"))
    draws = next((x for x in fields if x is not None), posterior)
    n, p = ("n", "p") if model is None else (model.num_steps or "n", model.num_states)
    if hasattr(posterior, "cov") and (draws is posterior or len(draws) == 0):
        checks.check_shape("posterior.mean", posterior.mean, (n, p))
        return _Gaussian(posterior.mean, posterior.cov)
    (draws,) = checks.as_floats(posterior=draws)
    checks.check_shape("posterior", draws, ("R", n, p))
    return draws


def _levels(level: float) -> tuple[float, float, float]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, but is {level}")
    return (1 - level) / 2, 0.5, (1 + level) / 2


def state_bands(posterior: Any, *, level: float = 0.9) -> Bands:
    """The mean, median and central credible interval of each state."""
    return _state_bands(_read(posterior), _levels(level))


def probability_bands(model: DynamicProbit, posterior: Any, *, level: float = 0.9) -> Bands:
    """Bands for P(y_ti = 1 | θ_t), under a filtering or smoothing posterior or a forecast."""
    check_model(model)
    return _probability_bands(model, _read(posterior, model), _levels(level))


def predictive_bands(
    key: Array,
    model: DynamicProbit,
    filtering: Any,
    *,
    level: float = 0.9,
    previous: ArrayLike | None = None,
) -> Bands:
    """Bands for P(y_ti = 1 | θ_t) given only the earlier steps, from a filtering posterior.

    The first step starts from the model's prior or, if the filter continued a series, from
    `previous`: draws (R, p) of the state before it.
    """
    check_model(model)
    if previous is not None:
        previous = checks.as_array("previous", previous).astype(model.F.dtype)
        checks.check_shape("previous", previous, ("R", model.num_states))
    return _predictive_bands(
        checks.check_key(key), model, _read(filtering, model), previous, _levels(level)
    )


@compiled("levels")
def _state_bands(posterior: Array | _Gaussian, levels: tuple[float, ...]) -> Bands:
    if isinstance(posterior, _Gaussian):
        mean, sd = posterior.mean, jnp.sqrt(diagonal(posterior.cov))
        return Bands(mean, *(mean + sd * ndtri(np.array(q, sd.dtype)) for q in levels))
    return Bands(
        posterior.mean(0), *jnp.quantile(posterior, np.array(levels, posterior.dtype), axis=0)
    )


@compiled("levels")
def _probability_bands(
    model: DynamicProbit, posterior: Array | _Gaussian, levels: tuple[float, ...]
) -> Bands:
    if not isinstance(posterior, _Gaussian):
        return _state_bands(probability_given_states(model, posterior), levels)
    F = over_time(model.F, len(posterior.mean)) / jnp.sqrt(diagonal(model.V))[..., None]
    signal = _Gaussian(matvec(F, posterior.mean), dot(F, posterior.cov, F.mT))
    mean = upper_tail(-signal.mean / jnp.sqrt(1 + diagonal(signal.cov)))
    return Bands(mean, *(upper_tail(-x) for x in _state_bands(signal, levels)[1:]))


@compiled("levels")
def _predictive_bands(
    key: Array,
    model: DynamicProbit,
    filtering: Array | _Gaussian,
    previous: Array | None,
    levels: tuple[float, ...],
) -> Bands:
    if isinstance(filtering, _Gaussian):
        start = model.a0, model.P0
        if previous is not None:
            start = previous.mean(0), gram((previous - previous.mean(0)).T) / len(previous)
        mean, cov = (
            jnp.concatenate([a[None], b[:-1]]) for a, b in zip(start, filtering, strict=True)
        )
        moved = _Gaussian(matvec(model.G, mean), dot(model.G, cov, model.G.mT) + model.W)
        return _probability_bands(model, moved, levels)
    (count, n, _), (first, second) = filtering.shape, jax.random.split(key)
    if previous is None:
        previous = model.a0 + draw_noise(first, model.P0, count, 1)[:, 0]
    before = jnp.concatenate(
        [previous[np.arange(count) % len(previous), None], filtering[:, :-1]], 1
    )
    states = einsum("tij,rtj->rti", over_time(model.G, n), before)
    return _probability_bands(model, states + draw_noise(second, model.W, count, n), levels)
