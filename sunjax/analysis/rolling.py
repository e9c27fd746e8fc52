"""Forecasts from many origins of one series, with the parameters of joint draws."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.analysis.joint_paths import each_draw
from sunjax.filters.driver import run_filter, warm_start
from sunjax.filters.ekf import EKF
from sunjax.inputs.warning import warn
from sunjax.models.emission import Emission, each_emission, emission_of
from sunjax.models.model import DynamicProbit, map_steps
from sunjax.models.simulation import Feedback, draw_noise, run_forward
from sunjax.runtime.compiling import compiled
from sunjax.runtime.padding import extend, rounded_up
from sunjax.runtime.results import JointDraws

_MODELS, _PATHS = 32, 48  # Values of the parameters, and paths from each origin for each.


def rolling_forecasts(
    key: Array,
    build: Any,
    draws: JointDraws,
    y: np.ndarray,
    origins: np.ndarray,
    targets: np.ndarray,
    lagged: Mapping[int, int],
    recent: np.ndarray,
) -> tuple[Any, ...]:
    """Draws (R, origins × h, …) of y, its probabilities and the signal, and the log scores.

    `build` and y cover the steps after those of the draws, and an origin counts how many of them
    are seen. `targets` (origins, h) follows each, and `recent` went before it, last first.
    """
    method, count = EKF(iterations=3), len(origins)
    state = warm_start(method, draws.samples[:, -1])
    origins, targets, recent = (extend(x, rounded_up(count)) for x in (origins, targets, recent))
    place: Any = np.eye(draws.samples.shape[-1], dtype=draws.samples.dtype)[list(lagged), None]
    sources = np.array([lag - 1 for lag in lagged.values()], int)

    def one_model(model: DynamicProbit, key: Array) -> tuple:
        found = run_filter(key, model, y, method, state=state)
        laws = [
            jnp.concatenate([a[None], b]) for a, b in zip(state.summary[:2], found[:2], strict=True)
        ]
        feedback = Feedback(place, sources, recent.astype(place.dtype)) if lagged else None
        return found.ok, _from_origins(
            key, model, laws, origins, targets.astype(place.dtype), feedback
        )

    some = jax.tree.map(lambda x: x[np.arange(_MODELS) % len(x)], draws.params)
    ok, found = each_draw(
        one_model, build, draws._replace(params=some), jax.random.split(key, _MODELS)
    )
    if not np.all(ok):
        warn("The filter failed for some parameters, so these forecasts cannot be trusted.")
    *paths, log_prob = (np.asarray(x)[:, :count] for x in found)
    paths = [np.moveaxis(x, -1, 1).reshape(_MODELS * _PATHS, -1, *x.shape[3:-1]) for x in paths]
    with np.errstate(invalid="ignore"):
        return *paths, (np.logaddexp.reduce(log_prob, 0) - np.log(_MODELS)).ravel()


@compiled(optimised=True)
def _from_origins(
    key: Array,
    model: DynamicProbit,
    laws: list[Array],
    origins: Array,
    targets: Array,
    feedback: Any,
) -> tuple:
    h = targets.shape[1]

    def log_probability(at: Emission, signal: Array, prob: Array, y: Array) -> Array:
        if at.outcome._classes(len(signal)):
            both, counts = at.outcome._tally(
                prob.mean(-1)[None] if at.outcome._joint else prob.mean(-1), y[None]
            )
            return jnp.log((both * counts).sum())
        # Given the parameters the signal is normal, or nearly so. Its draws alone would be too few.
        return at.outcome._log_probability(
            y[None], signal.mean(1), signal.var(1, ddof=1) + at.V, at.V
        )[0]

    def one(inputs: tuple) -> tuple:
        origin, target, recent = inputs
        first, second = jax.random.split(jax.random.fold_in(key, origin))
        window = map_steps(lambda x: lax.dynamic_slice_in_dim(x, origin, h), model)
        start = laws[0][origin] + draw_noise(first, laws[1][origin], _PATHS, 1)[:, 0]
        own = feedback and feedback._replace(recent=recent)
        _, signals, y = run_forward(second, window, start, h, own)
        emission = emission_of(window, h)
        prob = each_emission(Emission.probabilities, emission, signals)
        log_prob = jax.vmap(log_probability)(emission, signals, prob, jnp.nan_to_num(target))
        return y, prob, signals, log_prob + 0 * target

    return lax.map(one, (origins, targets, feedback and feedback.recent))
