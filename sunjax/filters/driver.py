"""`run_filter` and `warm_start`: the checks before a run, its stages, and the verdict on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.filters.collapse import can_recover
from sunjax.filters.lookahead import check_window
from sunjax.filters.method import FilterMethod
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.scan import Outputs, Question, predictive_probabilities, scan_filter
from sunjax.filters.starting import prepare_start
from sunjax.filters.state import FilterState
from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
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

# A step holds several arrays with a column for each particle. The limit on memory allows for these.
_WORKING_ARRAYS = 4
# Series are padded to lengths that grow by a factor, so that similar ones share a program. A larger
# factor means fewer programs, but more padding.
_GROWTH = 1.25
_GROWTH_IF_PADDING_IS_FREE = 2.0


class FilterResult(NamedTuple):
    """What `run_filter` found: its estimates of the state at each step, given y up to that step.

    If the particles collapsed, the estimates are kept and `ok` is False.

    Attributes:
        mean: (n, p) the mean of θ_t given y up to t.
        cov: (n, p, p) the covariance of θ_t given y up to t.
        predictive_prob: the outcome's probabilities at each step, given the earlier steps. For
            binary y it is P(y_t = 1 | earlier y), and has the shape of y.
        log_likelihood: the log probability of this call's y, given the state that it began from.
        ess: (n,) the particles' effective sample size: the lower of those of the weights
            that they were resampled by, and of the step's final weights.
        draws: (num_draws, n, p) equally weighted draws from each step's filtering distribution.
            They do not form paths over time.
        state: the `FilterState` after the last step, from which another call can go on.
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


def run_filter(
    key: Array,
    model: DynamicProbit,
    y: NumbersLike,
    method: FilterMethod,
    *,
    state: FilterState | None = None,
    num_draws: int = 0,
) -> FilterResult:
    """Estimate the state at each step from the observations up to that step.

    The filter reads y once, in order, so its time is linear in n. With R particles its memory is of
    the order of R + n, unless draws are asked for. Only `EKF` can be differentiated.

    To continue a series, pass the last result's `state` with the next window of the model and of y.
    The state counts its steps, so one key serves all the pieces. They then equal a single call up
    to rounding, which resampling can raise to the size of the Monte Carlo error.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m) the observations. NaN, None and `pd.NA` are missing.
        method: the filter, such as `RaoBlackwell(1000)`. The others are `Lookahead`, `Optimal`,
            `Bootstrap` and `EKF`.
        state: where to begin, from an earlier call, `warm_start` or `load_state`. By default the
            filter begins at the model's prior.
        num_draws: how many draws of each step's state to return. It is static under `jit`.

    Returns:
        A `FilterResult`, with the means (n, p), the covariances (n, p, p), the one-step predictive
        probabilities, the log likelihood, and the state to go on from.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> result = sunjax.run_filter(jax.random.key(0), model, y, sunjax.RaoBlackwell(500))
        >>> result.predictive_prob.shape
        (6,)
    """
    model, observed = read_for_filter(model, y, prior=state is None)
    n = len(observed)
    d = check_method(method, model)
    if state is not None:
        check_continues(model, "This call of run_filter")
        check_state(state, method, d, model.num_states)
    num_draws = checks.check_count("num_draws", num_draws, minimum=0)
    size_of_draws = num_draws * n * model.num_states
    remedy = "Lower num_draws, or filter in pieces."
    checks.check_size("The size of the draws", size_of_draws, checks.MAX_ELEMENTS, remedy)
    run = _run_streamed if n == 1 else _run_padded
    return report(run(checks.check_key(key), model, observed, state, method, num_draws))


def warm_start(method: FilterMethod, draws: NumbersLike) -> FilterState:
    """Make a filter's state from draws of the current θ, to go on from a batch analysis.

    For example, pass the last step of the draws from `sample_smoothing`, as in section 5 of the
    paper. A particle filter takes the first `num_particles` draws, and repeats them if there are
    fewer. `EKF` takes their mean and covariance.

    The state can begin a scan of `filter_step`, but with `Lookahead` only for one binary series.

    Args:
        method: the filter that will go on, such as `RaoBlackwell(1000)`.
        draws: (R, p) equally weighted draws of the state at the last step seen.

    Returns:
        A `FilterState`, for the `state` of `run_filter` or `filter_step`.

    Example:
        >>> state = sunjax.warm_start(sunjax.RaoBlackwell(500), [[0.2], [0.5], [-0.1]])
        >>> bool(state.ok)
        True
    """
    _check_is_filter(method)
    (floats,) = checks.as_floats(draws=draws)
    checks.check_shape("draws", floats, ("R", "p"))
    checks.check_finite(draws=floats)
    return _warm_start(floats, method)


@compiled("method")
def _warm_start(draws: Array, method: FilterMethod) -> FilterState:
    """The state for these draws, with the structure that later states have.

    A lookahead's structure depends on the model, which is not known yet. So a model of one binary
    series stands in for it, until `prepare_start` sees the real one.
    """
    p = draws.shape[1]
    dtype = draws.dtype
    zero = dtype.type(0)
    one = dtype.type(1)
    stand_in = DynamicProbit(
        F=np.ones((1, p), dtype), G=one, W=zero, V=np.ones((1, 1), dtype), a0=zero, P0=one
    )
    missing = np.full((1, 1), np.nan, dtype)
    problem = to_problem(stand_in, unpadded(stand_in, missing), may_transform=False)
    _, state = prepare_start(problem, method._from_draws(draws.T), method)
    return state


def _check_is_filter(method: object) -> None:
    if not isinstance(method, FilterMethod):
        raise ValueError(f"method must be a filter such as Lookahead(1000), but is {method!r}")


def check_method(method: FilterMethod, model: DynamicProbit) -> int:
    """Refuse a filter that cannot take this model. Returns d, the number of factors in a step."""
    _check_is_filter(method)
    d = as_one(model.outcome)._num_factors(model.num_series)
    check_window(method._lag, d)
    # A particle has a row for each state, and for each z of the window.
    rows = model.num_states + model.num_series * (method._lag + 1)
    size = _WORKING_ARRAYS * rows * method._num_components
    remedy = "Use fewer particles, or a smaller k."
    checks.check_size("The size of the particles", size, checks.MAX_ELEMENTS, remedy)
    return d


def check_state(state: FilterState, method: FilterMethod, d: int, p: int) -> None:
    """Refuse a state that does not suit the method, and a model with d factors and p states."""
    if not isinstance(state, FilterState):
        raise ValueError(
            f"state must come from run_filter or warm_start, but is {type(state).__name__}"
        )
    shape_of_means = (p, method._num_components)
    if state.particles.means.shape != shape_of_means:
        raise ValueError(
            f"state (states, particles) has shape {state.particles.means.shape}, but the model and "
            f"the method need {shape_of_means}. Go on with those that made the state. To change "
            "the number of particles, pass draws of the state to warm_start."
        )
    # At time 0 the steps that are held back are empty, and can be replaced.
    if state.lag is not None and not checks.is_traced(state.time) and np.asarray(state.time) > 0:
        checks.check_shape("state (k, m, p)", state.lag.steps.H, (method._lag, d, p))


def _run_padded(
    key: Array,
    model: DynamicProbit,
    y: Numbers,
    state: FilterState | None,
    method: FilterMethod,
    num_draws: int,
) -> tuple[FilterResult, Failures]:
    """Pad the series, filter it, and cut the result back to the length of y."""
    n = len(y)
    # A CPU skips the padded steps, but draws would take memory for them.
    padding_is_free = is_cpu(model) and num_draws == 0
    growth = _GROWTH_IF_PADDING_IS_FREE if padding_is_free else _GROWTH
    padded_model, series = padded(model, y, growth, may_transform=False)
    if method._takes_banded_noise:
        series = series.with_items(model)
    result, failures = filter_series(
        key, padded_model, series, state, method, num_draws, predictive_probabilities
    )
    mean, cov, ess = take_steps((result.mean, result.cov, result.ess), 0, n)
    prob = shaped_as(y, result.predictive_prob, as_one(model.outcome)._joint)
    draws = take_steps(result.draws, 0, n, axis=1)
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
    ask: Question,
) -> tuple[FilterResult, Failures]:
    """Filter a checked series. The result keeps its padding.

    Its `predictive_prob` holds the answers of `ask` about each step's prediction.
    """
    if isinstance(method, ParticleMethod) and checks.is_traced(model):
        refusal = (
            "A particle filter has no derivatives. Differentiate log_marginal_likelihood, or pass "
            "the model through jax.lax.stop_gradient."
        )
        model = without_derivatives(model, refusal)
    problem = to_problem(model, series, may_transform=False)
    problem, start = prepare_start(problem, state, method)
    end, outputs = _filter(key, model, problem, series, start, method, num_draws, ask)
    # The particles stay out of the last program, which then serves any number of them.
    verdict = _conclude(problem, outputs, start.summary.cov, start.ok, end.time, end.summary.mean)
    end = end._replace(summary=end.summary._replace(mean=verdict.last_mean), ok=verdict.can_go_on)
    result = FilterResult(**verdict.estimates._asdict(), state=end, ok=verdict.ok)
    return result, verdict.failures


@compiled("method", "num_draws", "ask", optimised=True)
def _filter(
    key: Array,
    model: DynamicProbit,
    problem: Problem,
    series: Series,
    start: FilterState,
    method: FilterMethod,
    num_draws: int,
    ask: Question,
) -> tuple[FilterState, Outputs]:
    emission = emission_of(model, problem.num_steps)
    return scan_filter(key, problem, emission, series, start, method, num_draws, ask)


class _Estimates(NamedTuple):
    """The fields of a `FilterResult` that come from the scan's outputs."""

    mean: Array
    cov: Array
    predictive_prob: Array
    log_likelihood: Array
    ess: Array
    draws: Array


class _Verdict(NamedTuple):
    """A run's estimates, and whether to trust them. After invalid input they are NaN."""

    estimates: _Estimates
    last_mean: Array  # (p,) For the last state. NaN there keeps `save_state` from writing it.
    can_go_on: Array  # The last state's `ok`. A collapse that soon heals leaves it True.
    ok: Array
    failures: Failures


@compiled()
def _conclude(
    problem: Problem,
    outputs: Outputs,
    first_cov: Array,
    started_ok: Array,
    last_time: Array,
    last_mean: Array,
) -> _Verdict:
    """The verdict on a run, from its outputs and a few fields of its first and last states."""
    steps = problem.system.steps
    estimates = _Estimates(
        mean=outputs.mean,
        cov=outputs.cov,
        predictive_prob=outputs.answer,
        # One pairwise sum at the end keeps the digits that a running total would lose.
        log_likelihood=outputs.log_likelihood.sum() + problem.log_constant.sum(),
        ess=outputs.ess,
        draws=outputs.draws.transpose(2, 0, 1),
    )
    estimates, last_mean = nan_unless(succeeded(problem.failures), (estimates, last_mean))

    rounded = too_much_rounding(outputs.rounding) | turns_wrongly(steps, last_mean, last_time)
    # The probabilities are not checked, since unknown covariates rightly make them NaN.
    finite = all_finite(
        (estimates.mean, estimates.cov, estimates.log_likelihood, estimates.ess, estimates.draws)
    )
    overflow = (
        "The filter overflowed, or an EKF's update did not converge. Check that G is not "
        f"explosive, or {FLOAT64}."
    )
    too_many_steps = "The state has counted 2³¹ steps. Begin anew with warm_start."
    failures = either(problem.failures, rounding_failure(rounded)) | {
        (Cause.INPUT, "The state comes from a run that failed."): ~started_ok,
        (Cause.INPUT, too_many_steps): last_time < 0,
        (Cause.OVERFLOW, overflow): ~finite,
    }

    collapsed = outputs.collapsed.any()
    cov_before_step = jnp.concatenate([first_cov[None], outputs.cov])
    cov_before_collapse = cov_before_step[outputs.collapsed.argmax()]
    stays_collapsed = collapsed & ~can_recover(cov_before_collapse, steps)
    can_go_on = succeeded(failures) & ~stays_collapsed
    failures[Cause.UNEVEN_WEIGHTS, _collapse_message(steps.factor.is_exact)] = collapsed
    return _Verdict(
        estimates=estimates,
        last_mean=last_mean,
        can_go_on=can_go_on,
        ok=succeeded(failures),
        failures=failures,
    )


def _collapse_message(has_exact_factors: bool) -> str:
    """The warning of a collapse. Only a `Likelihood` has factors that are not exact."""
    message = (
        "The particles collapsed onto a few values, so the results are unreliable. Use more "
        "particles, or RaoBlackwell or Lookahead, or warm_start from sample_posterior."
    )
    if not has_exact_factors:
        message += " With a Likelihood, coefficients that are fixed cause this. EKF() takes those."
    return message
