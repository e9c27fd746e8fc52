"""Exact independent draws from the smoothing and filtering distributions.

The law is that of the paper's Algorithm 1: first z given y, then θ given z. The dense
algorithm is `sun_smoother(model, y).joint().sample`, and its acceptance falls exponentially with n.
Here z is drawn by blocks and merges, for which it falls only polynomially.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.kalman.state_space import StateSpace
from sunjax.kalman.whitening import whiten
from sunjax.models.controls import plus_path
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.series import Series, padded, read_series, unpadded, with_intervals
from sunjax.numerics.linalg import apply, matmul, matvec
from sunjax.numerics.uniforms import seed_of, substream
from sunjax.outcomes.factors import empty_after
from sunjax.outcomes.intervals import Intervals
from sunjax.runtime.compiling import compiled, own_rules, staged
from sunjax.runtime.devices import check_memory, free_memory, is_cpu
from sunjax.runtime.failures import (
    FLOAT64,
    Cause,
    Failures,
    either,
    report,
    succeeded,
)
from sunjax.runtime.internals import is_eager
from sunjax.runtime.padding import rounded_up, take_steps
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Draws
from sunjax.runtime.waiting import expect, scan
from sunjax.smoothing.exact.deferring import Strategy, choose_strategy
from sunjax.smoothing.exact.merging import pool_bytes, seconds_per_step
from sunjax.smoothing.exact.rounds import Settings, draw_paths
from sunjax.truncated.rejection import check_budget

_MAX_DEPTH = 8
_SET_UP_STEPS = 15_000  # Setting up one step takes about as long as proposing this many.
_MAX_FILTERING_STEPS = 20_000  # The time is quadratic in n, and hours at this length.


def sample_smoothing(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
    num_blocks: int | None = None,
    progress: bool = False,
) -> Draws:
    """Exact independent draws (R, n, p) from p(θ_1..n | y_1..n).

    The sampler picks its own blocks, unless `num_blocks`, a power of two, is given. It returns
    `ok=False` as soon as it is clear that more than `max_proposals` proposals of the whole series
    would be needed. The draws have no derivatives.

    Outside `jit` it warns first if it expects to take over a minute, it can be interrupted, and
    `progress` shows a bar.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        num_samples: R, the number of draws. It is static under `jit`.
        max_proposals: the budget of proposals. If it runs out, `ok` is False.
        num_blocks: a power of two, to overrule the sampler's own choice of blocks.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        `Draws` (R, n, p).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sample_smoothing(jax.random.key(0), model, y, 100).samples.shape
        (100, 6, 1)
    """
    plain, y = read_series(model, y)
    options = num_samples, max_proposals, num_blocks, progress
    plain, series = padded(with_intervals(plain, "Exact sampling"), y)
    return _trimmed(model, report(_run(_smoothing, key, plain, series, *options)), len(y))


def sample_filtering(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
    num_blocks: int | None = None,
    progress: bool = False,
) -> Draws:
    """Exact independent draws (R, n, p), where [:, t] is from p(θ_t | y up to t).

    This runs the sampler of `sample_smoothing` once for each t, with a budget of its own, so draws
    at different t are independent. From the first step that fails on, the draws are NaN.
    `acceptance_rate` is the lowest of any step.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        num_samples: R, the number of draws. It is static under `jit`.
        max_proposals: the budget of proposals. If it runs out, `ok` is False.
        num_blocks: a power of two, to overrule the sampler's own choice of blocks.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        `Draws` (R, n, p).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sample_filtering(jax.random.key(0), model, y, 100).samples.shape
        (100, 6, 1)
    """
    plain, y = read_series(model, y)
    remedy = "Use run_filter with num_draws, or sample_smoothing for exact draws of the last state."
    checks.check_size("The number of steps", len(y), _MAX_FILTERING_STEPS, remedy)
    options = num_samples, max_proposals, num_blocks, progress
    plain = with_intervals(plain, "Exact sampling")
    return _trimmed(
        model, report(_run(_filtering, key, plain, unpadded(plain, y), *options)), len(y)
    )


def _trimmed(model: DynamicProbit, draws: Draws, n: int) -> Draws:
    return draws._replace(samples=plus_path(model, take_steps(draws.samples, 0, n, axis=1)))


def _run(
    sampler: Callable[..., Any],
    key: Array,
    model: DynamicProbit,
    series: Series,
    num_samples: int,
    max_proposals: float | None,
    num_blocks: int | None,
    progress: bool,
) -> tuple[Draws, Failures]:
    n = len(series.y) if series.length is None else int(series.length)
    count = checks.check_num_samples(num_samples, series.size * model.num_states)
    if num_blocks is None:
        size = rounded_up(series.size)  # With or without padding, the same tree.
        depth = max((size * model.num_series // 16).bit_length() - 1, 0)
        depth = min(depth, size.bit_length() - 1, _MAX_DEPTH)
    else:
        depth = checks.check_count("num_blocks", num_blocks).bit_length() - 1
        if num_blocks != 2**depth or num_blocks > n:
            raise ValueError(f"num_blocks must be a power of two up to n, but is {num_blocks}")
    # A CPU wants a batch that stays in cache, and an accelerator one that fills it. But a wider
    # one spends more of a budget, and the device must not decide whether the user's suffices.
    widest = 4096 if is_cpu(model) or max_proposals is not None else 32768
    batch = min(max(4 * count, widest // 4), widest)
    room, each = free_memory(model), pool_bytes(depth, model.num_states, series.y.dtype)
    kept = 1 if sampler is _filtering else 2  # Copies of the draws, beside the candidates.
    paths = (1 + kept) * count * series.size * model.num_states * series.y.dtype.itemsize
    while batch > 1024 and each * batch > room / 8:
        batch //= 2
    check_memory(paths, "The exact sampler", "Ask for fewer draws at a time.", room)
    settings = Settings(count, depth, num_blocks is not None, batch, sampler is _filtering)
    budget, progress = check_budget(max_proposals, count), progress and is_eager()
    return _sample(checks.check_key(key), model, series, budget, sampler, settings, progress)


class _Start(NamedTuple):
    """A problem, with its system whitened: the model's θ_t is means_t + roots_t u_t."""

    seed: Array
    problem: Problem
    white: StateSpace
    means: Array
    roots: Array
    length: Array
    budget: Array


def _as_intervals(system: StateSpace) -> StateSpace:
    return system._replace(steps=system.steps._replace(factor=Intervals(system.steps.factor.width)))


@compiled()
def _begin(key: Array, problem: Problem, budget: Array) -> _Start:
    problem = problem._replace(system=_as_intervals(problem.system.dense()))
    white, means, roots = whiten(problem.system)
    if problem.basis is not None:
        means, roots = matvec(problem.basis, means), matmul(problem.basis, roots)
    length = jnp.array(len(means), np.int32) if problem.length is None else problem.length
    budget = jnp.where(succeeded(problem.failures), budget, 0).astype(means.dtype)
    return _Start(
        seed_of(key), problem, white, *problem.at_last_trials((means, roots)), length, budget
    )


@staged("sampler", "settings", "progress")
def _sample(
    key: Array,
    model: DynamicProbit,
    series: Series,
    budget: Array,
    sampler: Any,
    settings: Settings,
    progress: bool,
) -> tuple[Draws, Failures]:
    start = _begin(key, to_problem(jax.tree.map(lax.stop_gradient, model), series), budget)
    run = own_rules()(lambda start: sampler(start, settings, progress))
    # A member of a batch already fills the machine, and members need very different amounts of
    # work. Under vmap they therefore run in turn, and none waits for another.
    return _conclude(start, *(run if is_eager() else sequential_vmap(run))(start))


@compiled(optimised=True)
def _conclude(start: _Start, u: Array, rate: Array, more: Failures) -> tuple[Draws, Failures]:
    """The model's states from whitened ones. `more` may have a first axis of steps."""
    if jnp.ndim(rate) == 0:
        u = start.problem.at_last_trials(u)
    failed = jnp.stack(list(more.values())).any(0) | ~succeeded(start.problem.failures)
    means = jnp.where(failed.reshape(-1, 1), jnp.nan, start.means)
    states = means[..., None] + apply(start.roots, u)
    failures = either(start.problem.failures, jax.tree.map(jnp.any, more))
    overflow = f"The draws overflowed. Try to {FLOAT64}."
    failures[Cause.OVERFLOW, overflow] = ~(failed.any() | jnp.isfinite(states).all())
    return Draws(states.transpose(2, 0, 1), rate.min(), succeeded(failures)), failures


@compiled()
def _spendable(budget: Array, failures: Failures) -> Array:
    return jnp.where(succeeded(failures), budget, 0)


def _set_up(start: _Start, settings: Settings) -> tuple[Strategy, Array, Failures]:
    tree = settings.num_samples, settings.depth, settings.force
    strategy, failures = choose_strategy(start.problem, start.white, start.length, *tree)
    return strategy, _spendable(start.budget, failures), failures


def _warn_if_slow(strategy: Strategy, budget: Array, count: int, reruns: int = 0) -> None:
    """Say so before a long wait. What is far beyond the budget fails at once, and says why."""
    (n, m, p), log_cost = strategy.system.shape, float(strategy.log_cost)
    most = float(budget) * int(np.asarray(strategy.plan.tasks.last_active)[1])
    if not count * math.exp(min(log_cost, 100)) < 10 * most:
        return
    steps = min(count * math.exp(log_cost), most)
    if reruns:  # Each is set up anew, and on average draws half of the series.
        steps = reruns * (_SET_UP_STEPS * n + steps / 2)
    expect(
        steps * seconds_per_step(m, p),
        "That is for exact draws on a CPU. sample_posterior gives smoothing draws within a stated "
        "distance in seconds, and run_filter gives filtering draws.",
    )


def _smoothing(start: _Start, settings: Settings, progress: bool) -> tuple[Array, Array, Failures]:
    strategy, budget, failures = _set_up(start, settings)
    count, status = settings.num_samples, Status(progress)
    if is_eager():
        _warn_if_slow(strategy, budget, count)
    show = (lambda done: status.show("drawing", min(done, count - 1), count)) if progress else None
    u, rate, more = draw_paths(start.seed, start.white, strategy, budget, settings, show)
    status.show("drawing", count, count)
    status.end()
    return u, rate, failures | more


@compiled()
def _up_to(start: _Start, t: Array, budget: Array) -> _Start:
    """Empty steps carry θ_t to the end unchanged, so one compiled sampler serves every t."""
    problem = start.problem
    length = problem.at_last_trials(jnp.arange(1, start.white.shape[0] + 1, dtype=np.int32))[t]
    system, white = (
        x._replace(steps=empty_after(x.steps, length)) for x in (problem.system, start.white)
    )
    seed, problem = substream(start.seed, length), problem._replace(system=system)
    return start._replace(seed=seed, problem=problem, white=white, length=length, budget=budget)


def _filtering(start: _Start, settings: Settings, progress: bool) -> tuple[Array, Array, Failures]:
    n, status = len(start.means), Status(progress)
    if is_eager():
        _warn_if_slow(*_set_up(start, settings)[:2], settings.num_samples, n)

    def one_time(budget: Array, t: Any) -> tuple[Array, tuple]:
        so_far = _up_to(start, t, budget)
        strategy, budget, failures = _set_up(so_far, settings)
        u, rate, more = draw_paths(so_far.seed, so_far.white, strategy, budget, settings)
        status.show("drawing", t + 1, n)
        return _spendable(budget, more), (u, rate, failures | more)

    u, rates, failures = scan(one_time, start.budget, np.arange(n, dtype=np.int32))[1]
    status.end()
    return u[:, 0], rates, failures
