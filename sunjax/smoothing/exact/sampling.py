"""`sample_smoothing` and `sample_filtering`: exact independent draws of the states.

The law is that of the paper's Algorithm 1: first z given y, then θ given z. The paper's dense
algorithm is `sun_smoother(model, y).joint().sample`. Here z is drawn by blocks and merges, as this
folder's `__init__.py` explains.

A call whitens the model, chooses a strategy (deferring.py), makes its draws in rounds (rounds.py),
and takes them back to the model's coordinates. Filtering does the middle two once for each step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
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
from sunjax.runtime.devices import check_memory, device_memory, is_cpu
from sunjax.runtime.failures import FLOAT64, Cause, Failures, either, report, succeeded
from sunjax.runtime.internals import is_eager
from sunjax.runtime.padding import rounded_up, take_steps
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Draws
from sunjax.runtime.waiting import expect, scan
from sunjax.smoothing.exact.deferring import Strategy, choose_strategy
from sunjax.smoothing.exact.merging import seconds_per_step
from sunjax.smoothing.exact.pools import pool_bytes
from sunjax.smoothing.exact.rounds import IMPLAUSIBLE, Settings, WhitenedDraws, draw_paths
from sunjax.smoothing.exact.tasks import ROOT
from sunjax.truncated.rejection import check_budget

# The full tree stops at blocks of about this many constraints, or at this depth. A deeper one gives
# the pruning more to choose from, but each level adds to the set-up and doubles the pools.
_CONSTRAINTS_PER_BLOCK = 16
_MAX_DEPTH = 8
# Proposals in a batch. A CPU wants one that stays in cache, and an accelerator one that fills it.
_NARROWEST_BATCH = 1024
_WIDEST_CPU_BATCH = 4096
_WIDEST_ACCELERATOR_BATCH = 32768
_POOLS_SHARE_OF_MEMORY = 1 / 8  # The rest is for the draws.
_SET_UP_STEPS = 15_000  # Setting up one step takes about as long as proposing this many.
_MAX_FILTERING_STEPS = 20_000  # The time is quadratic in n, and hours at this length.


def sample_smoothing(
    key: Array,
    model: DynamicProbit,
    y: NumbersLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
    num_blocks: int | None = None,
    progress: bool = False,
) -> Draws:
    """Draw whole paths of the state, exactly and independently, given all the observations.

    The draws are from the smoothing distribution p(θ_1, …, θ_n | y_1, …, y_n), as in the paper's
    Algorithm 1. They are made by rejection: the series is cut into blocks, which are drawn apart
    and then joined. The cost grows quickly with the number of states that drift, and
    `sample_posterior` is far quicker if nearly exact draws will do. The outcome must confine the
    latent z to intervals, so most kinds of `Likelihood` are refused. The draws have no derivatives.

    Outside `jit` it warns first if it expects to take over a minute, and Ctrl-C stops it.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m) the observations. NaN, None and `pd.NA` are missing.
        num_samples: R, the number of draws. It is static under `jit`.
        max_proposals: the most proposals of the whole series to make, by default ten million and
            100,000 more for each draw. The sampler gives up as soon as it is clear that they will
            not suffice.
        num_blocks: a power of two up to n, to overrule the sampler's own choice of blocks. It
            changes the speed, but not the law of the draws.
        progress: whether to show a progress bar on standard error, outside `jit`.

    Returns:
        `Draws`, whose `samples` are (R, n, p). If the sampler gave up, they are NaN and `ok` is
        False.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sample_smoothing(jax.random.key(0), model, y, 100).samples.shape
        (100, 6, 1)
    """
    plain, observed = read_series(model, y)
    plain, series = padded(with_intervals(plain, "Exact sampling"), observed)
    settings = _choose_settings(
        plain, series, num_samples, max_proposals, num_blocks, only_last=False
    )
    draws = _run(_smoothing, key, plain, series, settings, max_proposals, progress)
    return _as_given(draws, model, len(observed))


def sample_filtering(
    key: Array,
    model: DynamicProbit,
    y: NumbersLike,
    num_samples: int,
    *,
    max_proposals: float | None = None,
    num_blocks: int | None = None,
    progress: bool = False,
) -> Draws:
    """Draw each step's state, exactly and independently, given the observations up to that step.

    The draws for step t are from the filtering distribution p(θ_t | y_1, …, y_t). This runs the
    sampler of `sample_smoothing` once for each t, so the draws of different steps are independent,
    and do not form paths. The time is at least quadratic in n. For a long series, `run_filter`
    gives approximate draws in linear time.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m) the observations. NaN, None and `pd.NA` are missing.
        num_samples: R, the number of draws for each step. It is static under `jit`.
        max_proposals: the most proposals to make for each step, as in `sample_smoothing`.
        num_blocks: a power of two up to n, to overrule the sampler's own choice of blocks. It
            changes the speed, but not the law of the draws.
        progress: whether to show a progress bar on standard error, outside `jit`.

    Returns:
        `Draws`, whose `samples` are (R, n, p), and whose `acceptance_rate` is the lowest of any
        step. If the sampler gives up at a step, the draws are NaN from there on and `ok` is False.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sample_filtering(jax.random.key(0), model, y, 100).samples.shape
        (100, 6, 1)
    """
    plain, observed = read_series(model, y)
    remedy = "Use run_filter with num_draws, or sample_smoothing for exact draws of the last state."
    checks.check_size("The number of steps", len(observed), _MAX_FILTERING_STEPS, remedy)
    plain = with_intervals(plain, "Exact sampling")
    series = unpadded(plain, observed)
    settings = _choose_settings(
        plain, series, num_samples, max_proposals, num_blocks, only_last=True
    )
    draws = _run(_filtering, key, plain, series, settings, max_proposals, progress)
    return _as_given(draws, model, len(observed))


def _as_given(draws: Draws, model: DynamicProbit, n: int) -> Draws:
    """The draws without the padding, and with the path of any `state_offset` put back."""
    samples = take_steps(draws.samples, 0, n, axis=1)
    return draws._replace(samples=plus_path(model, samples))


def _choose_settings(
    model: DynamicProbit,
    series: Series,
    num_samples: int,
    max_proposals: float | None,
    num_blocks: int | None,
    only_last: bool,
) -> Settings:
    """The checked sizes of a call, which must fit in memory."""
    p = model.num_states
    dtype = series.y.dtype
    count = checks.check_num_samples(num_samples, series.size * p)
    depth = _tree_depth(model, series, num_blocks)

    # A wider batch spends more of a budget, and the device must not decide whether the user's own
    # suffices. So with such a budget, every device takes a CPU's batch.
    as_on_cpu = is_cpu(model) or max_proposals is not None
    widest = _WIDEST_CPU_BATCH if as_on_cpu else _WIDEST_ACCELERATOR_BATCH
    batch = min(max(4 * count, widest // 4), widest)
    memory = device_memory(model)
    bytes_per_proposal = pool_bytes(depth, p, dtype)
    while batch > _NARROWEST_BATCH and bytes_per_proposal * batch > memory * _POOLS_SHARE_OF_MEMORY:
        batch //= 2

    # Beside a round's candidates, filtering holds the draws once, and smoothing twice.
    copies = 2 if only_last else 3
    bytes_of_draws = copies * count * series.size * p * dtype.itemsize
    check_memory(bytes_of_draws, "The exact sampler", "Ask for fewer draws at a time.", memory)
    force = num_blocks is not None
    return Settings(num_samples=count, depth=depth, force=force, batch=batch, only_last=only_last)


def _tree_depth(model: DynamicProbit, series: Series, num_blocks: int | None) -> int:
    """The depth of the full tree: the user's, or one whose blocks are as small as can be of use."""
    if num_blocks is None:
        num_steps = rounded_up(series.size)  # With or without padding, the same tree.
        useful_blocks = max(num_steps * model.num_series // _CONSTRAINTS_PER_BLOCK, 1)
        return min(_floor_log2(useful_blocks), _floor_log2(num_steps), _MAX_DEPTH)
    n = len(series.y) if series.length is None else int(series.length)
    depth = _floor_log2(checks.check_count("num_blocks", num_blocks))
    if num_blocks != 2**depth or num_blocks > n:
        raise ValueError(f"num_blocks must be a power of two up to n, but is {num_blocks}")
    return depth


def _floor_log2(count: int) -> int:
    return count.bit_length() - 1


class _Whitened(NamedTuple):
    """A call's problem, with its system whitened: the model's θ_t is means_t + roots_t u_t."""

    seed: Array
    problem: Problem
    white: StateSpace  # The system of u.
    means: Array  # (n, p)
    roots: Array  # (n, p, p)
    length: Array  # The number of the system's steps before the padding.
    budget: Array  # In proposals of the whole series.


# `_smoothing` or `_filtering`. The last argument says whether to show progress.
_Sampler: TypeAlias = Callable[[_Whitened, Settings, bool], WhitenedDraws]


def _run(
    sampler: _Sampler,
    key: Array,
    model: DynamicProbit,
    series: Series,
    settings: Settings,
    max_proposals: float | None,
    progress: bool,
) -> Draws:
    """Check the budget and the key, make the draws, and warn of any failure."""
    budget = check_budget(max_proposals, settings.num_samples)
    shows_progress = progress and is_eager()
    key = checks.check_key(key)
    return report(_sample(key, model, series, budget, sampler, settings, shows_progress))


@staged("sampler", "settings", "progress")
def _sample(
    key: Array,
    model: DynamicProbit,
    series: Series,
    budget: float,
    sampler: _Sampler,
    settings: Settings,
    progress: bool,
) -> tuple[Draws, Failures]:
    problem = to_problem(jax.tree.map(lax.stop_gradient, model), series)
    whitened = _begin(key, problem, budget)

    @own_rules()
    def draw(whitened: _Whitened) -> WhitenedDraws:
        return sampler(whitened, settings, progress)

    # A member of a batch already fills the machine, and members need very different amounts of
    # work. Under vmap they therefore run in turn, and none waits for another.
    drawn = draw(whitened) if is_eager() else sequential_vmap(draw)(whitened)
    return _conclude(whitened, drawn)


@compiled()
def _begin(key: Array, problem: Problem, budget: Array) -> _Whitened:
    """Whiten the problem. If it has already failed, its budget is zero, and nothing is drawn."""
    system = problem.system.dense()
    # A measurement too is sampled as an interval, if a narrow one.
    steps = system.steps._replace(factor=Intervals(system.steps.factor.width))
    problem = problem._replace(system=system._replace(steps=steps))
    white, means, roots = whiten(problem.system)
    if problem.basis is not None:
        means = matvec(problem.basis, means)
        roots = matmul(problem.basis, roots)
    length = jnp.array(len(means), np.int32) if problem.length is None else problem.length
    return _Whitened(
        seed=seed_of(key),
        problem=problem,
        white=white,
        means=problem.at_last_trials(means),
        roots=problem.at_last_trials(roots),
        length=length,
        budget=jnp.where(succeeded(problem.failures), budget, 0).astype(means.dtype),
    )


@compiled(optimised=True)
def _conclude(whitened: _Whitened, drawn: WhitenedDraws) -> tuple[Draws, Failures]:
    """The draws of the model's states, which are NaN at the steps that failed.

    After filtering, the rate and each failure have an entry for each of the model's steps.
    """
    problem = whitened.problem
    is_smoothing = jnp.ndim(drawn.acceptance_rate) == 0
    u = problem.at_last_trials(drawn.u) if is_smoothing else drawn.u
    sampler_failed = jnp.stack(list(drawn.failures.values())).any(0)
    failed = sampler_failed | ~succeeded(problem.failures)
    means = jnp.where(failed.reshape(-1, 1), jnp.nan, whitened.means)
    states = means[..., None] + apply(whitened.roots, u)

    failures = either(problem.failures, jax.tree.map(jnp.any, drawn.failures))
    overflow = f"The draws overflowed. Try to {FLOAT64}."
    failures[Cause.OVERFLOW, overflow] = ~(failed.any() | jnp.isfinite(states).all())
    draws = Draws(
        samples=states.transpose(2, 0, 1),
        acceptance_rate=drawn.acceptance_rate.min(),
        ok=succeeded(failures),
    )
    return draws, failures


class _SetUp(NamedTuple):
    """A sampler that is ready to draw."""

    strategy: Strategy
    budget: Array  # Zero if the set-up failed.
    failures: Failures


def _set_up(whitened: _Whitened, settings: Settings) -> _SetUp:
    strategy, failures = choose_strategy(
        whitened.problem,
        whitened.white,
        whitened.length,
        count=settings.num_samples,
        depth=settings.depth,
        force=settings.force,
    )
    budget = _spendable(whitened.budget, failures)
    return _SetUp(strategy=strategy, budget=budget, failures=failures)


@compiled()
def _spendable(budget: Array, failures: Failures) -> Array:
    """The budget, or zero after a failure, which ends all further work at once."""
    return jnp.where(succeeded(failures), budget, 0)


def _smoothing(whitened: _Whitened, settings: Settings, progress: bool) -> WhitenedDraws:
    """Draws of whole paths."""
    set_up = _set_up(whitened, settings)
    count = settings.num_samples
    status = Status(progress)
    if is_eager():
        _warn_if_slow(set_up, count)

    def show(done: int) -> None:
        status.show("drawing", min(done, count - 1), count)  # The bar is full only at the end.

    drawn = draw_paths(
        whitened.seed,
        whitened.white,
        set_up.strategy,
        set_up.budget,
        settings,
        show=show if progress else None,
    )
    status.show("drawing", count, count)
    status.end()
    return drawn._replace(failures=set_up.failures | drawn.failures)


def _filtering(whitened: _Whitened, settings: Settings, progress: bool) -> WhitenedDraws:
    """For each t, draws of the last state of the series up to t. All results have t first."""
    n = len(whitened.means)
    status = Status(progress)
    if is_eager():
        _warn_if_slow(_set_up(whitened, settings), settings.num_samples, num_filtered=n)

    def one_step(budget: Array, t: Array) -> tuple[Array, WhitenedDraws]:
        """Each step gets the whole budget, until one fails."""
        so_far = _up_to(whitened, t, budget)
        set_up = _set_up(so_far, settings)
        drawn = draw_paths(so_far.seed, so_far.white, set_up.strategy, set_up.budget, settings)
        status.show("drawing", t + 1, n)
        next_budget = _spendable(set_up.budget, drawn.failures)
        return next_budget, drawn._replace(failures=set_up.failures | drawn.failures)

    _, drawn = scan(one_step, whitened.budget, np.arange(n, dtype=np.int32))
    status.end()
    return drawn._replace(u=drawn.u[:, 0])


@compiled()
def _up_to(whitened: _Whitened, t: Array, budget: Array) -> _Whitened:
    """The problem of the series up to and including step t, with a seed of its own.

    Empty steps carry θ_t to the end unchanged, so one compiled sampler serves every t.
    """
    problem = whitened.problem
    lengths = jnp.arange(1, whitened.white.shape[0] + 1, dtype=np.int32)
    length = problem.at_last_trials(lengths)[t]

    def shortened(system: StateSpace) -> StateSpace:
        return system._replace(steps=empty_after(system.steps, length))

    return whitened._replace(
        seed=substream(whitened.seed, length),
        problem=problem._replace(system=shortened(problem.system)),
        white=shortened(whitened.white),
        length=length,
        budget=budget,
    )


def _warn_if_slow(set_up: _SetUp, count: int, num_filtered: int | None = None) -> None:
    """Warn before a long wait for `count` draws of the path, or of so many filtered states."""
    strategy = set_up.strategy
    n, m, p = strategy.system.shape
    active_stop = np.asarray(strategy.plan.tasks.active_stop)  # NumPy indexes without compiling.
    steps_allowed = float(set_up.budget) * int(active_stop[ROOT])
    log_cost = min(float(strategy.log_cost), 100)  # Far beyond any budget, and exp cannot overflow.
    steps_predicted = count * math.exp(log_cost)
    if not steps_predicted < IMPLAUSIBLE * steps_allowed:
        return  # Such a call fails at once, and says why.
    steps = min(steps_predicted, steps_allowed)
    if num_filtered is not None:  # Each is set up anew, and on average draws half of the series.
        steps = num_filtered * (_SET_UP_STEPS * n + steps / 2)
    expect(
        steps * seconds_per_step(m, p),
        "That is for exact draws on a CPU. sample_posterior gives smoothing draws within a stated "
        "distance in seconds, and run_filter gives filtering draws.",
    )
