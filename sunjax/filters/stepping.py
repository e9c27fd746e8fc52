"""`start_filter` and `filter_step`: a filter inside the user's own loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.filters.driver import FilterResult, check_method, first_state, run_filter
from sunjax.filters.method import FilterMethod
from sunjax.filters.state import FilterState
from sunjax.inputs import checks
from sunjax.models.model import DynamicProbit, check_model
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled


class FilterStep(NamedTuple):
    """One step of a `FilterResult`.

    Attributes:
        mean: (p,) of θ given y so far.
        cov: (p, p).
        predictive_prob: as y. The outcome's probabilities given the earlier steps.
        log_likelihood: of this y, given those.
        ess: the effective sample size, before any resampling.
        draws: (num_draws, p) equally weighted.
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
    """The state before the first step. It has the structure of every later one, as a scan needs.

    Args:
        key: a random key. No method draws at the start, since each holds the prior exactly.
        model: its prior is the state, and its outcome must be that of the steps.
        method: a filter, such as `RaoBlackwell(1000)`.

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
    width = 1 if as_one(model.outcome)._joint else model.num_series
    return first_state(model.at(0), np.full((1, width), np.nan, model.F.dtype), method)


def filter_step(
    key: Array,
    model: DynamicProbit,
    y: Any,
    method: FilterMethod,
    state: FilterState,
    *,
    num_draws: int = 0,
) -> tuple[FilterState, FilterStep]:
    """One step of `run_filter`, for `lax.scan`. With `EKF` it is differentiable.

    The model may depend on the last state, through its covariates or its `state_offset`.

    Args:
        key: a random key. The state counts its steps, so one key may serve them all.
        model: of this step alone, such as `model.at(t)`.
        y: a scalar, or (m,). NaN is missing.
        method: a filter, such as `RaoBlackwell(1000)`.
        state: from `start_filter`, `warm_start` or the last step.
        num_draws: how many draws of the filtering distribution to return.

    Returns:
        The next state, and a `FilterStep`.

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
    y = jnp.asarray(y)[None] if checks.is_traced(y) else [y]
    found = run_filter(key, model, y, method, state=state, num_draws=num_draws)
    return found.state, _only_step(found._replace(state=None))  # type: ignore[arg-type]


@compiled()
def _only_step(found: FilterResult) -> FilterStep:
    mean, cov, prob, ess = jax.tree.map(lambda x: x[0], (*found[:3], found.ess))
    return FilterStep(mean, cov, prob, found.log_likelihood, ess, found.draws[:, 0], found.ok)
