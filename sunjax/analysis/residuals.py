"""One-step residuals: where each value fell in its forecast from the earlier steps.

They are the randomised quantile residuals of Dunn and Smyth (1996). If Y has the law of that
forecast, and u is uniform on (0, 1), the residual of the value y is

    Φ⁻¹(P(Y < y) + u P(Y = y)).

It is standard normal if the model is right, even for a y that is discrete.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.filters.driver import check_method, check_state, filter_series
from sunjax.filters.ekf import EKF
from sunjax.filters.lookahead import Lookahead, RaoBlackwell
from sunjax.filters.method import FilterMethod
from sunjax.filters.scan import Prediction
from sunjax.filters.state import FilterState
from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.models.model import DynamicProbit, stored
from sunjax.models.series import check_continues, padded, read_for_filter, shaped_as
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal
from sunjax.numerics.special import upper_quantile
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.failures import report

_DEFAULT_PARTICLES = 2000  # More lower the Monte Carlo error, and take longer in proportion.
_LEAST_DIFFERENCE = 1e-5  # Below this, 1 less two probabilities has few digits left in float32.
_LEAST_TAIL = 1e-24  # Just within the range of `upper_quantile`. Its residual is about 10.


class Residuals(NamedTuple):
    """How each value of y compares with its forecast from the earlier steps.

    Both arrays have the shape of y, and are NaN where it is missing.

    Attributes:
        log_prob: each value's log probability, or log density, given the earlier steps.
        value: its randomised quantile residual (Dunn and Smyth, 1996). If the model is right, those
            of one series are independent standard normals.
        ok: whether the filter can be trusted.
    """

    log_prob: Array
    value: Array
    ok: Array


def residuals(
    key: Array,
    model: DynamicProbit,
    y: NumbersLike,
    method: FilterMethod | None = None,
    *,
    state: FilterState | None = None,
) -> Residuals:
    """Check a model by its one-step forecasts. `plot.residuals` shows the result.

    A filter forecasts each value from the earlier steps. The residual is the standard normal
    quantile of the value's rank in that forecast. A discrete value covers a range of ranks, from
    which one is drawn at random. So if the model is right, the residuals of one series are
    independent standard normals, whatever the outcome.

    For measurements alone they are exact, and `value` is the standardised innovation. Otherwise
    they have the filter's Monte Carlo error.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: the observations, (n,) or (n, m). NaN, None and `pd.NA` are missing.
        method: the filter. By default it is the Kalman filter if that is exact, and otherwise
            `RaoBlackwell(2000)`. For a `Likelihood` with a state that does not drift it is `EKF()`,
            an approximation.
        state: the `state` of an earlier `run_filter`, if y continues that series. The default
            method is then the one that suits this state.

    Returns:
        `Residuals`, with the residual and the log probability of each value.

    Example:
        >>> model = sunjax.level(1.0).replace(outcome=sunjax.Continuous(), V=5.0)
        >>> print(f"{sunjax.residuals(jax.random.key(0), model, [6.0, 1.0]).value[0]:.1f}")
        2.0
    """
    model, y = read_for_filter(model, y, prior=state is None)
    if method is None:
        method = _filter_of(state) if isinstance(state, FilterState) else _default_filter(model)
    num_factors = check_method(method, model)
    if state is not None:
        check_continues(model, "This call of residuals")
        check_state(state, method, num_factors, model.num_states)
    key = checks.check_key(key)
    padded_model, series = padded(model, y, may_transform=False)

    num_draws = 0
    filtered, failures = filter_series(key, padded_model, series, state, method, num_draws, _locate)
    log_prob, value = filtered.predictive_prob  # That field holds what `_locate` answered.
    result = Residuals(log_prob=shaped_as(y, log_prob), value=shaped_as(y, value), ok=filtered.ok)
    return report((result, failures))


def _filter_of(state: FilterState) -> FilterMethod:
    """A filter that can go on from this state, by its particles and its window of steps."""
    num_particles = state.particles.means.shape[-1]
    if num_particles == 1:
        return EKF()
    delay = 0 if state.lag is None else len(state.lag.steps.H)
    return Lookahead(num_particles, delay)


def _default_filter(model: DynamicProbit) -> FilterMethod:
    outcome = as_one(model.outcome)
    if outcome._is_gaussian:
        return EKF()  # It is then the Kalman filter.
    W = stored(model)["W"]
    if outcome._has_intervals or checks.is_traced(W):
        return RaoBlackwell(_DEFAULT_PARTICLES)
    # Without latent noise, a state that does not drift collapses the particles.
    with jax.ensure_compile_time_eval():
        variances = np.asarray(banded.diagonal(W))
    drifts = variances.reshape(-1, model.num_states).any(0)
    return RaoBlackwell(_DEFAULT_PARTICLES) if drifts.all() else EKF()


def _locate(prediction: Prediction) -> tuple[Array, Array]:
    """The log probability (m,) and the residual (m,) of one step's y in its forecast."""
    outcome = prediction.outcome
    is_missing = jnp.isnan(prediction.y)
    y = jnp.where(is_missing, 0, prediction.y)
    tails_key, rank_key = jax.random.split(prediction.key)
    log_prob, below, above = outcome._tails(
        tails_key, y, prediction.means, prediction.cov, prediction.weights, prediction.V
    )
    is_measurement = outcome._is_measurement(y)
    equal = jnp.where(is_measurement, 0, _mass_between(below, above, log_prob))

    u = jax.random.uniform(rank_key, y.shape, y.dtype)
    residual = _normal_quantile(below + u * equal, above + (1 - u) * equal)
    # From a single Gaussian, a measurement's residual is known however large it is.
    if len(prediction.weights) == 1:
        innovation = y - prediction.means[: len(y), 0]
        sd = jnp.sqrt(diagonal(prediction.cov)[: len(y)])
        residual = jnp.where(is_measurement, innovation / sd, residual)
    return jnp.where(is_missing, jnp.nan, log_prob), jnp.where(is_missing, jnp.nan, residual)


def _mass_between(below: Array, above: Array, log_prob: Array) -> Array:
    """P(Y = y), as what the two tails leave. Far out that has no digits, and `log_prob` serves."""
    left_over = jnp.maximum(1 - below - above, 0)
    far_out = jnp.minimum(jnp.exp(log_prob), _LEAST_DIFFERENCE)
    return jnp.where(left_over < _LEAST_DIFFERENCE, far_out, left_over)


def _normal_quantile(below: Array, above: Array) -> Array:
    """The standard normal quantile with these two tails. The smaller has the more digits."""
    sign = jnp.sign(below - above)
    smaller_tail = jnp.clip(jnp.minimum(below, above), _LEAST_TAIL, 0.5)
    return sign * upper_quantile(smaller_tail)
