"""One-step residuals: where each value fell in its forecast from the earlier steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.filters.driver import check_method, check_state, filter_series
from sunjax.filters.ekf import EKF
from sunjax.filters.lookahead import Lookahead, RaoBlackwell
from sunjax.filters.method import FilterMethod
from sunjax.filters.scan import Prediction
from sunjax.filters.state import FilterState
from sunjax.inputs import checks
from sunjax.models.model import DynamicProbit, stored
from sunjax.models.series import check_continues, padded, read_for_filter, shaped_as
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal
from sunjax.numerics.special import upper_quantile
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.failures import report


class Residuals(NamedTuple):
    """Both arrays are shaped as y, and are NaN where it is missing.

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
    y: ArrayLike,
    method: FilterMethod | None = None,
    *,
    state: FilterState | None = None,
) -> Residuals:
    """Check a model by its one-step forecasts. `plot.residuals` shows the result.

    For measurements alone they are exact, and `value` is the standardised innovation. Otherwise
    they have the filter's Monte Carlo error.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        method: a filter. By default the Kalman filter if that is exact, or `RaoBlackwell(2000)`.
            For a `Likelihood` with a state that does not drift it is `EKF()`, an approximation.
        state: as in `run_filter`, for a piece of a stream. The default method is then its own.

    Returns:
        `Residuals`.

    Example:
        >>> model = sunjax.level(1.0).replace(outcome=sunjax.Continuous(), V=5.0)
        >>> print(f"{sunjax.residuals(jax.random.key(0), model, [6.0, 1.0]).value[0]:.1f}")
        2.0
    """
    model, y = read_for_filter(model, y, prior=state is None)
    if method is None:
        method = _filter_of(state) if isinstance(state, FilterState) else _default_filter(model)
    d = check_method(method, model)
    if state is not None:
        check_continues(model, "This call of residuals")
        check_state(state, method, d, model.num_states)
    arguments = checks.check_key(key), *padded(model, y, centred=False), state, method, 0, _locate
    result, failures = filter_series(*arguments)
    log_prob, value = result.predictive_prob
    return report((Residuals(shaped_as(y, log_prob), shaped_as(y, value), result.ok), failures))


def _filter_of(state: FilterState) -> FilterMethod:
    count = state.particles.means.shape[-1]
    return EKF() if count == 1 else Lookahead(count, len(state.lag.steps.H) if state.lag else 0)


def _default_filter(model: DynamicProbit) -> FilterMethod:
    outcome, W = as_one(model.outcome), stored(model)["W"]
    if outcome._is_gaussian:
        return EKF()
    if outcome._has_intervals or checks.is_traced(W):
        return RaoBlackwell(2000)
    # Without latent noise, a state that does not drift collapses the particles.
    with jax.ensure_compile_time_eval():
        drifts = np.asarray(banded.diagonal(W)).reshape(-1, model.num_states).any(0)
    return RaoBlackwell(2000) if drifts.all() else EKF()


def _locate(at: Prediction) -> tuple[Array, Array]:
    """One step's log probabilities and residuals."""
    y, (first, second) = jnp.where(jnp.isnan(at.y), 0, at.y), jax.random.split(at.key)
    log_prob, below, above = at.outcome._tails(first, y, at.means, at.cov, at.weights, at.V)
    inside = jnp.maximum(1 - below - above, 0)
    # Far out that difference has no digits left, and the probability itself serves.
    inside = jnp.where(inside < 1e-5, jnp.minimum(jnp.exp(log_prob), 1e-5), inside)
    inside *= ~at.outcome._is_measurement(y)
    u = jax.random.uniform(second, y.shape, y.dtype)
    below, above = below + u * inside, above + (1 - u) * inside
    value = jnp.sign(below - above) * upper_quantile(
        jnp.clip(jnp.minimum(below, above), 1e-24, 0.5)
    )
    if len(at.weights) == 1:  # One Gaussian, so a measurement's residual is known however large.
        exact = (y - at.means[: len(y), 0]) / jnp.sqrt(diagonal(at.cov)[: len(y)])
        value = jnp.where(at.outcome._is_measurement(y), exact, value)
    return tuple(jnp.where(jnp.isnan(at.y), jnp.nan, x) for x in (log_prob, value))  # type: ignore[return-value]
