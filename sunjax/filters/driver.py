"""`run_filter` and `warm_start`: the checks, the first state, and the verdict on a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sunjax.filters.lookahead import check_window
from sunjax.filters.method import FilterMethod
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.scan import Outputs, scan_filter
from sunjax.filters.state import FilterState, Lag, Particles, initial_state
from sunjax.kalman.chain import Chain, idle_steps, with_widths
from sunjax.kalman.sites import flat_sites
from sunjax.models.emission import emission_of
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.outcomes.mixed import as_one
from sunjax.models.series import Series, check_series, padded, shaped_as
from sunjax.runtime import checks
from sunjax.runtime.compiling import all_finite, compiled, nan_unless, staged, without_derivatives
from sunjax.runtime.failures import (
    FLOAT64,
    Cause,
    Failures,
    either,
    is_blurred,
    report,
    rounding_failure,
    succeeded,
)
from sunjax.runtime.padding import take_steps


class FilterResult(NamedTuple):
    """A filter's approximations. If the particles collapsed, they are kept and `ok` is False."""

    mean: Array  # (n, p) Of θ_t given y up to t.
    cov: Array  # (n, p, p)
    predictive_prob: Array  # As y. The outcome's probabilities given the earlier steps.
    log_likelihood: Array  # Of this call's y, given the state that it began from.
    ess: Array  # (n,) The effective sample size, before any resampling.
    draws: Array  # (num_draws, n, p) Equally weighted, from each filtering distribution.
    state: FilterState  # For the next call.
    ok: Array


def _check_method(method: FilterMethod) -> None:
    if not isinstance(method, FilterMethod):
        raise ValueError(f"method must be a filter such as Lookahead(1000), but is {method!r}")


def _check_state(state: FilterState, method: FilterMethod, d: int, p: int) -> None:
    if not isinstance(state, FilterState):
        raise ValueError(
            f"state must come from run_filter or warm_start, but is {type(state).__name__}"
        )
    checks.check_shape("state (states, particles)", state.particles.means, (p, method._size))
    if state.lag is not None:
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
    """
    y = check_series(model, y)
    _check_method(method)
    d = as_one(model.outcome)._num_constraints(model.num_series)
    check_window(method._lag, d)
    # A step holds several arrays with a row for each state and for each z of the window.
    rows = model.num_states + model.num_series * (method._lag + 1)
    size, remedy = 4 * rows * method._size, "Use fewer particles, or a smaller k."
    checks.check_size("The size of the particles", size, checks.MAX_ELEMENTS, remedy)
    if state is not None:
        _check_state(state, method, d, model.num_states)
    num_draws = checks.check_count("num_draws", num_draws, minimum=0)
    size, remedy = num_draws * len(y) * model.num_states, "Lower num_draws, or filter in pieces."
    checks.check_size("The size of the draws", size, checks.MAX_ELEMENTS, remedy)
    run = _run_streamed if len(y) == 1 else _run_padded
    return report(run(checks.check_key(key), model, y, state, method, num_draws))


def warm_start(method: FilterMethod, draws: ArrayLike) -> FilterState:
    """A state from equally weighted draws (R, p) of the current θ, as in section 5 of the paper.

    A particle filter takes the first `num_particles` draws, and repeats them if there are fewer.
    """
    _check_method(method)
    (draws,) = checks.as_floats(draws=draws)
    checks.check_shape("draws", draws, ("R", "p"))
    checks.check_finite(draws=draws)
    return _warm_start(draws, method)


@compiled("method")
def _warm_start(draws: Array, method: FilterMethod) -> FilterState:
    return method._from_draws(draws.T)


def _begin(chain: Chain, method: FilterMethod, state: FilterState | None) -> FilterState:
    """The state before the first step. A lookahead begins with idle steps in its window."""
    p, dtype = len(chain.a0), chain.a0.dtype
    if state is None:
        means = jnp.broadcast_to(chain.a0[:, None], (p, method._size))
        state = initial_state(means, chain.P0_root, gaussian=True)
    state = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, state)
    if method._lag and state.lag is None:
        steps = idle_steps(chain.steps, method._lag)
        state = state._replace(lag=Lag(state.particles, steps, flat_sites(steps.offset)))

    def with_boosts(part: Any) -> Any:
        # The state may come from draws, or from a method with other options.
        if not isinstance(part, Particles) or method._boosts == (part.log_boost is not None):
            return part
        return part._replace(log_boost=jnp.zeros_like(part.log_weights) if method._boosts else None)

    return jax.tree.map(with_boosts, state, is_leaf=lambda part: isinstance(part, Particles))


def _match_widths(chain: Chain, state: FilterState) -> tuple[Chain, FilterState]:
    """A lookahead's window may hold steps of another outcome than the model's."""
    if state.lag is None or (state.lag.steps.width is None and chain.steps.width is None):
        return chain, state
    lag = state.lag._replace(steps=with_widths(state.lag.steps))
    return chain._replace(steps=with_widths(chain.steps)), state._replace(lag=lag)


def _run_padded(
    key: Array,
    model: DynamicProbit,
    y: Array,
    state: FilterState | None,
    method: FilterMethod,
    num_draws: int,
) -> tuple[FilterResult, Failures]:
    # A CPU skips the padded steps, so it can do with few lengths.
    growth = 2.0 if jax.default_backend() == "cpu" and not num_draws else 1.25
    result, failures = _run_filter(key, *padded(model, y, growth), state, method, num_draws)
    mean, cov, ess = take_steps((result.mean, result.cov, result.ess), 0, len(y))
    prob = shaped_as(y, result.predictive_prob, as_one(model.outcome)._joint)
    draws = take_steps(result.draws, 0, len(y), axis=1)
    return result._replace(mean=mean, cov=cov, predictive_prob=prob, ess=ess, draws=draws), failures


# Calling a program takes longer than filtering one step, so a stream's step is a single program.
_run_streamed = compiled("method", "num_draws", hot=True)(_run_padded)


@staged("method", "num_draws")
def _run_filter(
    key: Array,
    model: DynamicProbit,
    series: Series,
    state: FilterState | None,
    method: FilterMethod,
    num_draws: int,
) -> tuple[FilterResult, Failures]:
    if isinstance(method, ParticleMethod) and checks.is_traced(model):
        refusal = (
            "A particle filter has no derivatives. Differentiate log_marginal_likelihood, or pass "
            "the model through jax.lax.stop_gradient."
        )
        model = without_derivatives(model, refusal)
    problem = to_problem(model, series, centred=False)
    problem, start = _start(problem, state, method)
    end, each = _filter(key, model, problem, series.length, start, method, num_draws)
    answer, ok, failures = _conclude(problem, each, start.ok, end.time)
    return FilterResult._make([*answer, end._replace(ok=ok), ok]), failures


@compiled("method", hot=True, size=lambda problem, _, method: problem.chain.a0.size * method._size)
def _start(
    problem: Problem, state: FilterState | None, method: FilterMethod
) -> tuple[Problem, FilterState]:
    chain, start = _match_widths(problem.chain, _begin(problem.chain, method, state))
    return problem._replace(chain=chain), start


@compiled("method", "num_draws", hot=True)
def _filter(
    key: Array,
    model: DynamicProbit,
    problem: Problem,
    length: Array | None,
    start: FilterState,
    method: FilterMethod,
    num_draws: int,
) -> tuple[FilterState, Outputs]:
    emission = emission_of(model, problem.num_steps)
    return scan_filter(key, problem, emission, length, start, method, num_draws)


@compiled()
def _conclude(
    problem: Problem, each: Outputs, started_ok: Array, time: Array
) -> tuple[tuple, Array, Failures]:
    """The fields of the result up to its state, and the verdict."""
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
    failures = either(failures, rounding_failure(is_blurred(each.blur))) | {
        (Cause.INPUT, "The state comes from a run that failed."): ~started_ok,
        (Cause.INPUT, "The state has counted 2³¹ steps. Begin anew with warm_start."): time < 0,
        (Cause.OVERFLOW, overflow): ~all_finite((answer[:2], answer[3:])),
        (Cause.UNEVEN_WEIGHTS, collapse): each.collapsed.any(),
    }
    return answer, succeeded(failures), failures
