"""The one scan that runs every filter."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.filters.lookahead import check_window
from sunjax.filters.method import FilterMethod, Seeds
from sunjax.filters.particle_method import ParticleMethod
from sunjax.filters.state import FilterState, Lag, Particles, initial_state
from sunjax.kalman import square_root
from sunjax.kalman.chain import Chain, Steps, idle_steps
from sunjax.kalman.sites import flat_sites
from sunjax.models.model import DynamicProbit, over_time
from sunjax.models.observations import check_series, to_chain
from sunjax.numerics.linalg import apply, diagonal, dot, matmul
from sunjax.numerics.tails import upper_tail
from sunjax.numerics.uniforms import seed_of, threefry
from sunjax.runtime import checks
from sunjax.runtime.compiling import all_finite, compiled, nan_unless, without_derivatives
from sunjax.runtime.failures import FLOAT64, Failures, report, succeeded


class FilterResult(NamedTuple):
    """A filter's approximations. If the particles collapsed, they are kept and `ok` is False."""

    mean: Array  # (n, p) Of θ_t given y up to t.
    cov: Array  # (n, p, p)
    predictive_prob: Array  # As y. P(y_ti = 1 | earlier steps).
    log_likelihood: Array  # Of this call's y, given the state that it began from.
    ess: Array  # (n,) The effective sample size, before any resampling.
    draws: Array  # (num_draws, n, p) Equally weighted, from each filtering distribution.
    state: FilterState  # For the next call.
    ok: Array


def _check_method(method: FilterMethod) -> None:
    if not isinstance(method, FilterMethod):
        raise ValueError(f"method must be a filter such as Lookahead(1000), but is {method!r}")


def _check_state(state: FilterState, method: FilterMethod, model: DynamicProbit) -> None:
    if not isinstance(state, FilterState):
        raise ValueError(
            f"state must come from run_filter or warm_start, but is {type(state).__name__}"
        )
    p = model.num_states
    checks.check_shape("state (states, particles)", state.particles.means, (p, method._size))
    if state.lag is not None:
        checks.check_shape("state (k, m, p)", state.lag.steps.H, (method._lag, model.num_series, p))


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
    state counts its steps, so one key serves all the pieces, and they then equal a single call.
    """
    y = check_series(model, y)
    _check_method(method)
    check_window(method._lag, model.num_series)
    # A step holds several arrays with a row for each state and for each z of the window.
    rows = model.num_states + model.num_series * (method._lag + 1)
    size, remedy = 4 * rows * method._size, "Use fewer particles, or a smaller k."
    checks.check_size("The size of the particles", size, checks.MAX_ELEMENTS, remedy)
    if state is not None:
        _check_state(state, method, model)
    num_draws = checks.check_count("num_draws", num_draws, minimum=0)
    size, remedy = num_draws * len(y) * model.num_states, "Lower num_draws, or filter in pieces."
    checks.check_size("The size of the draws", size, checks.MAX_ELEMENTS, remedy)
    return report(_run_filter(checks.check_key(key), model, y, state, method, num_draws))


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
    (_, m, p), dtype = chain.shape, chain.a0.dtype
    if state is None:
        means = jnp.broadcast_to(chain.a0[:, None], (p, method._size))
        state = initial_state(means, chain.P0_root, gaussian=True)
    state = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, state)
    if method._lag and state.lag is None:
        steps = idle_steps(method._lag, m, p, dtype)
        state = state._replace(lag=Lag(state.particles, steps, flat_sites(steps.offset)))

    def with_boosts(part: Any) -> Any:
        # The state may come from draws, or from a method with other options.
        if not isinstance(part, Particles) or method._boosts == (part.log_boost is not None):
            return part
        return part._replace(log_boost=jnp.zeros_like(part.log_weights) if method._boosts else None)

    return jax.tree.map(with_boosts, state, is_leaf=lambda part: isinstance(part, Particles))


def _predictive_prob(state: FilterState, step: Steps, F: Array, V: Array) -> Array:
    """P(y_ti = 1) for each series, under the mixture moved one step on."""
    loading = matmul(F, square_root.predict(state.particles.root, step.G, step.W_root))
    sd = jnp.sqrt((loading * loading).sum(1) + diagonal(V))
    t = apply(-matmul(F, step.G) / sd[:, None], state.particles.means)
    return jnp.minimum(dot(upper_tail(t), state.summary.weights), 1)


@compiled("method", "num_draws")
def _run_filter(
    key: Array,
    model: DynamicProbit,
    y: Array,
    state: FilterState | None,
    method: FilterMethod,
    num_draws: int,
) -> tuple[FilterResult, Failures]:
    if isinstance(method, ParticleMethod):
        refusal = (
            "A particle filter has no derivatives. Differentiate log_marginal_likelihood, or pass "
            "the model through jax.lax.stop_gradient."
        )
        model = without_derivatives(model, refusal)
    chain, failures = to_chain(model, y)
    n, _, p = chain.shape
    start = _begin(chain, method, state)

    def one_step(state: FilterState, inputs: tuple) -> tuple[FilterState, tuple]:
        seeds, step, F, V = inputs
        prob = _predictive_prob(state, step, F, V)
        state, info = method._step(seeds, state, step)
        draws = method._draw(seeds, state, num_draws) if num_draws else jnp.zeros((p, 0), y.dtype)
        outputs = state.summary.mean, state.summary.cov, prob, info, draws
        return state._replace(time=state.time + 1), outputs

    times, sources = start.time + jnp.arange(n), jnp.arange(len(Seeds._fields))
    seeds = Seeds(*jnp.stack(threefry(seed_of(key), sources[:, None], times), -1))
    inputs = seeds, chain.steps, over_time(model.F, n), over_time(model.V, n)
    state, (mean, cov, prob, info, draws) = lax.scan(one_step, start, inputs)

    # One pairwise sum at the end keeps the digits that a running total would lose.
    answer: tuple = mean, cov, prob.reshape(y.shape), info.log_likelihood.sum(), info.ess
    answer = nan_unless(succeeded(failures), (*answer, draws.transpose(2, 0, 1)))
    failures |= {
        (1, "The state comes from a run that failed."): ~start.ok,
        (2, f"The filter overflowed. Check that G is not explosive, or {FLOAT64}."): ~all_finite(
            answer
        ),
        (
            3,
            "The particles collapsed onto a few values, so the results are unreliable. Use more "
            "particles, or RaoBlackwell or Lookahead, or warm_start from sample_smoothing.",
        ): ~info.healthy.all(),
    }
    ok = succeeded(failures)
    return FilterResult._make([*answer, state._replace(ok=ok), ok]), failures
