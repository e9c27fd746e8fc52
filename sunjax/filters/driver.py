"""`run_filter` and `warm_start`: the checks, the first state, and the verdict on a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from sunjax.filters.collapse import can_recover
from sunjax.filters.lookahead import check_window, resume_window, with_state_offset
from sunjax.filters.method import FilterMethod
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.scan import Outputs, probabilities, scan_filter
from sunjax.filters.state import FilterState, Lag, Particles, initial_state
from sunjax.inputs import checks
from sunjax.kalman.sites import flat_sites
from sunjax.kalman.state_space import StateSpace
from sunjax.models.emission import emission_of
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.rotations import turns_wrongly
from sunjax.models.series import (
    Series,
    check_continues,
    padded,
    read_for_filter,
    shaped_as,
    unpadded,
)
from sunjax.outcomes.factors import empty_steps
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import all_finite, compiled, nan_unless, staged, without_derivatives
from sunjax.runtime.devices import is_cpu
from sunjax.runtime.failures import (
    FLOAT64,
    Cause,
    Failures,
    either,
    report,
    rounding_failure,
    succeeded,
    too_much_rounding,
)
from sunjax.runtime.padding import take_steps


class FilterResult(NamedTuple):
    """A filter's approximations. If the particles collapsed, they are kept and `ok` is False.

    Attributes:
        mean: (n, p) of θ_t given y up to t.
        cov: (n, p, p).
        predictive_prob: as y. The outcome's probabilities given the earlier steps.
        log_likelihood: of this call's y, given the state that it began from.
        ess: (n,) the effective sample size, before any resampling.
        draws: (num_draws, n, p) equally weighted, from each filtering distribution.
        state: for the next call.
        ok: whether the result can be trusted.
    """

    mean: Array
    cov: Array
    predictive_prob: Array
    log_likelihood: Array
    ess: Array
    draws: Array
    state: FilterState
    ok: Array


def _check_kind(method: FilterMethod) -> None:
    if not isinstance(method, FilterMethod):
        raise ValueError(f"method must be a filter such as Lookahead(1000), but is {method!r}")


def check_method(method: FilterMethod, model: DynamicProbit) -> int:
    """Refuse a filter that cannot take this model. Returns the number of factors in a step."""
    _check_kind(method)
    d = as_one(model.outcome)._num_factors(model.num_series)
    check_window(method._lag, d)
    # A step holds several arrays with a row for each state and for each z of the window.
    rows = model.num_states + model.num_series * (method._lag + 1)
    size, remedy = 4 * rows * method._size, "Use fewer particles, or a smaller k."
    checks.check_size("The size of the particles", size, checks.MAX_ELEMENTS, remedy)
    return d


def check_state(state: FilterState, method: FilterMethod, d: int, p: int) -> None:
    """Refuse a state that does not suit the method and a model with these sizes."""
    if not isinstance(state, FilterState):
        raise ValueError(
            f"state must come from run_filter or warm_start, but is {type(state).__name__}"
        )
    checks.check_shape("state (states, particles)", state.particles.means, (p, method._size))
    if state.lag is not None and not checks.is_traced(state.time) and np.asarray(state.time) > 0:
        checks.check_shape("state (k, m, p)", state.lag.steps.H, (method._lag, d, p))


def run_filter(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    method: FilterMethod,
    *,
    state: FilterState | None = None,
    num_draws: int = 0,
) -> FilterResult:
    """Filter y online, as one compiled scan, in O(R + n) memory unless draws are asked for.

    To continue a series, pass the last `state` with the next window of the model and of y. The
    state counts its steps, so one key serves all the pieces, and they then equal a single call up
    to rounding, which resampling can raise to the size of the Monte Carlo error.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        method: a filter, such as `RaoBlackwell(1000)`.
        state: from an earlier call, `warm_start` or `load_state`. By default the prior.
        num_draws: how many draws of each filtering distribution to return.

    Returns:
        A `FilterResult`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> result = sunjax.run_filter(jax.random.key(0), model, y, sunjax.RaoBlackwell(500))
        >>> result.predictive_prob.shape
        (6,)
    """
    model, y = read_for_filter(model, y, prior=state is None)
    d = check_method(method, model)
    if state is not None:
        check_continues(model, "This call of run_filter")
        check_state(state, method, d, model.num_states)
    num_draws = checks.check_count("num_draws", num_draws, minimum=0)
    size, remedy = num_draws * len(y) * model.num_states, "Lower num_draws, or filter in pieces."
    checks.check_size("The size of the draws", size, checks.MAX_ELEMENTS, remedy)
    run = _run_streamed if len(y) == 1 else _run_padded
    return report(run(checks.check_key(key), model, y, state, method, num_draws))


def warm_start(method: FilterMethod, draws: ArrayLike) -> FilterState:
    """A state from equally weighted draws (R, p) of the current θ, as in section 5 of the paper.

    A particle filter takes the first `num_particles` draws, and repeats them if there are fewer.
    The state can begin a scan of `filter_step`, but with `Lookahead` only for one binary series.

    Args:
        method: a filter, such as `RaoBlackwell(1000)`.
        draws: (R, p).

    Returns:
        A `FilterState`.

    Example:
        >>> state = sunjax.warm_start(sunjax.RaoBlackwell(500), [[0.2], [0.5], [-0.1]])
        >>> bool(state.ok)
        True
    """
    _check_kind(method)
    (draws,) = checks.as_floats(draws=draws)
    checks.check_shape("draws", draws, ("R", "p"))
    checks.check_finite(draws=draws)
    return _warm_start(draws, method)


@compiled("method")
def _warm_start(draws: Array, method: FilterMethod) -> FilterState:
    """With the structure of later states. Until it is used, a window suits one binary series."""
    p, unit = draws.shape[1], np.ones((1, 1), draws.dtype)
    model = DynamicProbit(
        np.ones((1, p), draws.dtype), unit[0, 0], 0 * unit[0, 0], unit, 0 * unit[0, 0], unit[0, 0]
    )
    problem = to_problem(model, unpadded(model, np.nan * unit), centred=False)
    return _start(problem, method._from_draws(draws.T), method)[1]


@compiled("method")
def first_state(model: DynamicProbit, y: Array, method: FilterMethod) -> FilterState:
    """The prior as a state, for the model of one step and a y that is missing."""
    problem = to_problem(model, unpadded(model, y), centred=False)
    return _start(problem, None, method)[1]._replace(ok=succeeded(problem.failures))


def _begin(system: StateSpace, method: FilterMethod, state: FilterState | None) -> FilterState:
    """The state before the first step. A lookahead begins with empty steps in its window."""
    p, dtype = len(system.a0), system.a0.dtype
    if state is None:
        means = jnp.broadcast_to(system.a0[:, None], (p, method._size))
        state = initial_state(means, system.P0_root, gaussian=True)
    state = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, state)
    if method._lag and state.lag is None:
        steps = empty_steps(system.steps, method._lag)
        state = state._replace(lag=Lag(state.particles, steps, flat_sites(steps.offset)))

    def with_oversampling(part: Any) -> Any:
        # The state may come from draws, or from a method with other options.
        if not isinstance(part, Particles) or method._oversamples == (part.log_boost is not None):
            return part
        return part._replace(
            log_boost=jnp.zeros_like(part.log_weights) if method._oversamples else None
        )

    return jax.tree.map(with_oversampling, state, is_leaf=lambda part: isinstance(part, Particles))


def _run_padded(
    key: Array,
    model: DynamicProbit,
    y: Array,
    state: FilterState | None,
    method: FilterMethod,
    num_draws: int,
) -> tuple[FilterResult, Failures]:
    # A CPU skips the padded steps, so it can do with few lengths.
    growth = 2.0 if is_cpu(model) and not num_draws else 1.25
    longer, series = padded(model, y, growth, centred=False)
    if method._takes_items:
        series = series.with_items(model)
    result, failures = filter_series(key, longer, series, state, method, num_draws, probabilities)
    mean, cov, ess = take_steps((result.mean, result.cov, result.ess), 0, len(y))
    prob = shaped_as(y, result.predictive_prob, as_one(model.outcome)._joint)
    draws = take_steps(result.draws, 0, len(y), axis=1)
    return result._replace(mean=mean, cov=cov, predictive_prob=prob, ess=ess, draws=draws), failures


# Calling a program takes longer than filtering one step, so a stream's step is a single program.
_run_streamed = compiled("method", "num_draws", optimised=True)(_run_padded)


@staged("method", "num_draws", "ask")
def filter_series(
    key: Array,
    model: DynamicProbit,
    series: Series,
    state: FilterState | None,
    method: FilterMethod,
    num_draws: int,
    ask: Any,
) -> tuple[FilterResult, Failures]:
    """The padded result, with `ask`'s answers as its probabilities."""
    if isinstance(method, ParticleMethod) and checks.is_traced(model):
        refusal = (
            "A particle filter has no derivatives. Differentiate log_marginal_likelihood, or pass "
            "the model through jax.lax.stop_gradient."
        )
        model = without_derivatives(model, refusal)
    problem = to_problem(model, series, centred=False)
    problem, start = _start(problem, state, method)
    end, each = _filter(key, model, problem, series, start, method, num_draws, ask)
    answer, (mean, usable), ok, failures = _conclude(
        problem, each, start.summary.cov, start.ok, end.time, end.summary.mean
    )
    end = end._replace(summary=end.summary._replace(mean=mean), ok=usable)
    return FilterResult._make([*answer, end, ok]), failures


@compiled(
    "method", optimised=True, size=lambda problem, _, method: problem.system.a0.size * method._size
)
def _start(
    problem: Problem, state: FilterState | None, method: FilterMethod
) -> tuple[Problem, FilterState]:
    system = problem.system
    if method._lag:
        system = system._replace(steps=with_state_offset(system.steps))
    if state and state.lag and state.lag.steps.H.shape != (method._lag, *system.shape[1:]):
        state = state._replace(lag=None, gaussian_start=state.gaussian_start & (state.time == 0))
    system, state = resume_window(system, state)
    return problem._replace(system=system), _begin(system, method, state)


@compiled("method", "num_draws", "ask", optimised=True)
def _filter(
    key: Array,
    model: DynamicProbit,
    problem: Problem,
    series: Series,
    start: FilterState,
    method: FilterMethod,
    num_draws: int,
    ask: Any,
) -> tuple[FilterState, Outputs]:
    emission = emission_of(model, problem.num_steps)
    return scan_filter(key, problem, emission, series, start, method, num_draws, ask)


@compiled()
def _conclude(
    problem: Problem, each: Outputs, first_cov: Array, started_ok: Array, time: Array, mean: Array
) -> tuple[tuple, tuple[Array, Array], Array, Failures]:
    """The result up to its state, that state's mean and whether it can go on, and the verdict."""
    # One pairwise sum at the end keeps the digits that a running total would lose.
    log_likelihood = each.log_likelihood.sum() + problem.log_constant.sum()
    answer: tuple = each.mean, each.cov, each.prob, log_likelihood, each.ess
    failures = problem.failures
    answer = nan_unless(succeeded(failures), (*answer, each.draws.transpose(2, 0, 1)))
    overflow = f"The filter overflowed. Check that G is not explosive, or {FLOAT64}."
    collapse = (
        "The particles collapsed onto a few values, so the results are unreliable. Use more "
        "particles, or RaoBlackwell or Lookahead, or warm_start from sample_posterior."
    )
    if not problem.system.steps.factor.is_exact:
        collapse += " With a Likelihood, coefficients that are fixed cause this. EKF() takes those."
    mean = nan_unless(succeeded(failures), mean)
    rounded = too_much_rounding(each.rounding) | turns_wrongly(problem.system.steps, mean, time)
    failures = either(failures, rounding_failure(rounded)) | {
        (Cause.INPUT, "The state comes from a run that failed."): ~started_ok,
        (Cause.INPUT, "The state has counted 2³¹ steps. Begin anew with warm_start."): time < 0,
        (Cause.OVERFLOW, overflow): ~all_finite((answer[:2], answer[3:])),
    }
    before = jnp.concatenate([first_cov[None], each.cov])[each.collapsed.argmax()]
    lasting = each.collapsed.any() & ~can_recover(before, problem.system.steps)
    usable = succeeded(failures) & ~lasting
    failures[Cause.UNEVEN_WEIGHTS, collapse] = each.collapsed.any()
    return answer, (mean, usable), succeeded(failures), failures
