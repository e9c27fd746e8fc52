"""`start_filter` and `filter_step`: a filter inside the user's own loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.filters.driver import check_method, run_filter
from sunjax.filters.method import FilterMethod
from sunjax.filters.starting import prepare_start
from sunjax.filters.state import FilterState
from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.models.model import DynamicProbit, check_model
from sunjax.models.observations import to_problem
from sunjax.models.series import unpadded
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import succeeded


class FilterStep(NamedTuple):
    """What `filter_step` found at one step. It is a `FilterResult` without the axis of time.

    Attributes:
        mean: (p,) the mean of θ given y up to and including this step.
        cov: (p, p) the covariance of θ given the same.
        predictive_prob: the outcome's probabilities at this step, given the earlier steps. For
            binary y it is P(y = 1 | earlier y), and has the shape of y.
        log_likelihood: the log probability of this step's y, given the earlier steps.
        ess: the particles' effective sample size: the lower of those of the weights
            that they were resampled by, and of the step's final weights.
        draws: (num_draws, p) equally weighted draws of θ.
        ok: whether this step can be trusted.
    """

    mean: Array
    cov: Array
    predictive_prob: Array
    log_likelihood: Array
    ess: Array
    draws: Array
    ok: Array


def start_filter(key: Array, model: DynamicProbit, method: FilterMethod) -> FilterState:
    """Make the state before the first step, from the model's prior, for a loop of `filter_step`.

    It has the structure of every later state, so it can be the first carry of a `jax.lax.scan`.

    Args:
        key: a random key. No method draws at the start, since each holds the prior exactly.
        model: a `DynamicProbit`. Its a0 and P0 are the prior, and its outcome must be that of the
            steps to come.
        method: the filter, such as `RaoBlackwell(1000)`.

    Returns:
        A `FilterState`.

    Example:
        >>> state = sunjax.start_filter(jax.random.key(0), sunjax.level(0.1), sunjax.EKF())
        >>> bool(state.ok)
        True
    """
    checks.check_key(key)
    check_model(model)
    check_method(method, model)
    is_one_choice = as_one(model.outcome)._joint  # Then all series give a single value of y.
    num_values = 1 if is_one_choice else model.num_series
    missing = np.full((1, num_values), np.nan, model.F.dtype)
    return _first_state(model.at(0), missing, method)


@compiled("method")
def _first_state(model: DynamicProbit, missing: Array, method: FilterMethod) -> FilterState:
    """The prior as a state, for the model of one step and a y that is missing."""
    problem = to_problem(model, unpadded(model, missing), may_transform=False)
    _, state = prepare_start(problem, None, method)
    return state._replace(ok=succeeded(problem.failures))


def filter_step(
    key: Array,
    model: DynamicProbit,
    y: NumbersLike,
    method: FilterMethod,
    state: FilterState,
    *,
    num_draws: int = 0,
) -> tuple[FilterState, FilterStep]:
    """Take one observation into a filter: one step of `run_filter`, for a loop of your own.

    It suits `jax.lax.scan`, and with `EKF` it is differentiable. The model may depend on the last
    state, through its covariates or its `state_offset`.

    Args:
        key: a random key. The state counts its steps, so one key may serve them all.
        model: a `DynamicProbit` for this step alone, such as `model.at(t)`.
        y: the step's observation, a scalar or (m,). NaN is missing.
        method: the filter, such as `RaoBlackwell(1000)`.
        state: from `start_filter`, `warm_start` or the last step.
        num_draws: how many draws of the state to return. It is static under `jit`.

    Returns:
        The next `FilterState`, and a `FilterStep` with this step's estimates.

    Example:
        >>> key, model, method = jax.random.key(0), sunjax.level(0.1), sunjax.EKF()
        >>> step = lambda state, y: sunjax.filter_step(key, model, y, method, state)
        >>> start = sunjax.start_filter(key, model, method)
        >>> jax.lax.scan(step, start, jnp.array([1.0, 1, 0]))[1].mean.shape
        (3, 1)
    """
    check_model(model)
    if model.num_steps not in (None, 1):
        raise ValueError(f"model has {model.num_steps} steps, but must have one. Pass model.at(t).")
    if state is None:
        raise ValueError("state must come from start_filter, warm_start or the last step")
    # A list keeps None and `pd.NA` as they are, for `run_filter` to read.
    series: NumbersLike = jnp.asarray(y)[None] if checks.is_traced(y) else [y]  # type: ignore[assignment]
    result = run_filter(key, model, series, method, state=state, num_draws=num_draws)
    with_time_axis = FilterStep(
        mean=result.mean,
        cov=result.cov,
        predictive_prob=result.predictive_prob,
        log_likelihood=result.log_likelihood,
        ess=result.ess,
        draws=result.draws,
        ok=result.ok,
    )
    return result.state, _only_step(with_time_axis)


@compiled()
def _only_step(step: FilterStep) -> FilterStep:
    """The step without its arrays' axis of time, whose length is 1."""
    return step._replace(
        mean=step.mean[0],
        cov=step.cov[0],
        predictive_prob=jax.tree.map(lambda by_step: by_step[0], step.predictive_prob),
        ess=step.ess[0],
        draws=step.draws[:, 0],
    )
