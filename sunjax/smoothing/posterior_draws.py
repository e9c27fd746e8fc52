"""Independent draws for any model, within a stated distance of the posterior.

Give each proposed path the priority w / u, with w its weight and u uniform, and keep the R highest.
Let c be the next priority. Given c, that keeps each path with probability min(1, w / c), so the
kept ones are independent, with a density proportional to the proposal's times min(w, c). Its total
variation from the posterior is at most E(w − c)₊ / E w. More proposals raise c, and they go on
until that bound is within the tolerance. Then θ is drawn given each survivor's z.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.kalman.simulation_smoother import FilterGivenZ, draw_states, filter_given_z, too_vague
from sunjax.kalman.state_space import StateSpace
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.series import Series, padded, read_series
from sunjax.numerics.importance import fit_tail
from sunjax.numerics.linalg import gram, identity, matmul, matvec
from sunjax.numerics.uniforms import seed_of, substream, uniform_at
from sunjax.outcomes.factors import is_observed, resolution
from sunjax.runtime.compiling import all_finite, compiled, nan_unless, staged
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
from sunjax.runtime.results import PosteriorDraws
from sunjax.runtime.waiting import loop
from sunjax.smoothing.ep import approximate
from sunjax.smoothing.paths import replay_paths, weigh_paths
from sunjax.smoothing.proposals import Proposal, make_proposal
from sunjax.truncated.rejection import check_budget

_DEFENSIVE = 0.1  # The chance that a path comes from the defensive law.
_TAIL = 96  # The largest weights, to which the tail is fitted.
_FEWEST = 1000  # Proposals. With fewer, those are no tail.
_HEAVY = (
    "The paths' weights have a heavy tail, so the distance of the draws from the posterior is "
    "unknown. Raise max_proposals, or use sample_smoothing."
)
_OVERFLOW = f"The draws overflowed. Check that G is not explosive, or {FLOAT64}."
_SPENT = (
    "The budget was spent before the draws came within the tolerance. Their `distance` says how "
    "far off they may be. Raise max_proposals or tolerance."
)


def sample_posterior(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    num_samples: int,
    *,
    tolerance: float = 0.01,
    max_proposals: float | None = None,
) -> PosteriorDraws:
    """Independent paths (R, n, p) from a law within `tolerance` of p(θ_1..n | y_1..n).

    This is an approximation. `distance` estimates a bound on its total variation, which is the most
    by which any probability can be off. If that is not within `tolerance` after `max_proposals`
    paths, 50 R + 200 / tolerance by default, `ok` is False and the draws are kept. They have no
    derivatives.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        num_samples: R, the number of draws. It is static under `jit`.
        tolerance: the largest `distance` to accept.
        max_proposals: the budget of proposals. If it runs out, `ok` is False.

    Returns:
        `PosteriorDraws` (R, n, p).

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sample_posterior(jax.random.key(0), model, y, 100).samples.shape
        (100, 6, 1)
    """
    model, y = read_series(model, y)
    count = checks.check_num_samples(num_samples, len(y) * model.num_states)
    if not checks.is_traced(tolerance) and not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie strictly between 0 and 1, but is {tolerance}")
    budget = 50 * count + 200 / tolerance if max_proposals is None else max_proposals
    limits = tolerance, check_budget(budget, count)
    draws = report(_sample_posterior(checks.check_key(key), *padded(model, y), *limits, count))
    return draws._replace(samples=take_steps(draws.samples, 0, len(y), axis=1))


@staged("count")
def _sample_posterior(
    key: Array, model: DynamicProbit, series: Series, tolerance: Array, budget: Array, count: int
) -> tuple[PosteriorDraws, Failures]:
    problem = to_problem(jax.tree.map(lax.stop_gradient, model), series)
    if problem.system.steps.factor.is_gaussian:
        return _draw_gaussian(key, problem, count)
    ep = approximate(problem)
    proposal = make_proposal(problem.system, ep)
    system, given_z, failures = _prepare(problem, ep)
    pool = _choose_paths(key, proposal, tolerance, budget, failures, count)
    problem = problem._replace(system=system)
    return _draw_survivors(key, problem, proposal, given_z, pool, tolerance, failures)


@compiled()
def _prepare(problem: Problem, ep: Any) -> tuple[StateSpace, FilterGivenZ, Failures]:
    """The system in the model's own basis, which roots can hold, and its filter given z."""
    system, B = problem.system.dense(), problem.basis
    if B is not None:
        H, W_root = matmul(system.steps.H, 2 * identity(B) - B), matmul(B, system.steps.W_root)
        steps = system.steps._replace(H=H, W=gram(W_root), W_root=W_root)
        root = matmul(B, system.P0_root)
        system = StateSpace(matvec(B, system.a0), gram(root), root, steps)
    given_z = filter_given_z(system)
    failures = either(problem.failures, too_vague(given_z, resolution(system.steps)))
    return system, given_z, either(failures, ep.failures(problem.system)) if ep else failures


@compiled("count", optimised=True)
def _draw_gaussian(key: Array, problem: Problem, count: int) -> tuple[PosteriorDraws, Failures]:
    """With measurements alone z is known, so the simulation smoother gives exact draws."""
    system, given_z, failures = _prepare(problem, None)
    z = jnp.where(is_observed(system.steps), 0, system.steps.offset)[..., None]
    states = draw_states(seed_of(key), system, given_z, jnp.broadcast_to(z, (*z.shape[:2], count)))
    terms = matvec(jnp.abs(system.steps.H), jnp.abs(states[..., 0])) + jnp.abs(system.steps.offset)
    rounding = jnp.finfo(z.dtype).eps * terms / system.steps.noise_sd
    failures = either(failures, rounding_failure(too_much_rounding(rounding)))
    failures[Cause.OVERFLOW, _OVERFLOW] = ~all_finite((states[0], states[-1]))
    ok, one = succeeded(failures), jnp.ones((), z.dtype)
    return PosteriorDraws(nan_unless(ok, states.transpose(2, 0, 1)), one - ok, one, ok), failures


class _Pool(NamedTuple):
    """The best paths so far, in falling priority. The last only sets the cap. All are logs."""

    priority: Array  # (R + 1,)
    weight: Array  # (R + 1,)
    ids: Array  # (R + 1,)
    heaviest: Array  # The largest weights of all proposals.
    total: Array  # The sum of their weights.
    proposed: Array
    distance: Array
    heavy: Array  # Whether the tail is too heavy for the distance to mean anything.


def _assess(pool: _Pool) -> _Pool:
    """Estimate E(w − c)₊ from the paths seen, with a margin for its noise and for those unseen."""
    count = pool.proposed.astype(pool.total.dtype)
    cap, weights, heaviest = (
        jnp.exp(x - pool.total) * count for x in (pool.priority[-1], pool.weight, pool.heaviest)
    )
    excess, tail = jnp.maximum(weights - cap, 0), fit_tail(heaviest)
    unseen = _TAIL * tail.mean_beyond(jnp.maximum(cap, heaviest[0])) + 2
    bound = (excess.sum() + 2.5 * jnp.sqrt((excess * excess).sum()) + unseen) / count
    # Weights that all lie near their mean have no tail to speak of, whatever its shape.
    heavy = (tail.shape > 0.7) & (heaviest[0] > 3)
    return pool._replace(distance=jnp.where(bound < 1, bound, 1), heavy=heavy)


def _seeds(key: Array) -> Array:
    """For the paths, for their laws and priorities, and for the states."""
    return jax.vmap(substream, (None, 0))(seed_of(key), jnp.arange(3))


def _is_defensive(seed: Array, ids: Array) -> Array:
    return uniform_at(seed, 0, ids, np.float32) < _DEFENSIVE


def _width(narrow: int) -> int:
    """A CPU wants a batch that stays in cache, and an accelerator one that fills it."""
    return narrow if is_cpu() else 16 * narrow


def _choose_paths(
    key: Array, proposal: Proposal, tolerance: Array, budget: Array, failures: Failures, count: int
) -> _Pool:
    """Propose until the distance is within the tolerance, or the budget is spent."""
    dtype = proposal.start.dtype
    none: Any = np.full(max(count, _TAIL) + 1, -np.inf, dtype)
    zeros: Any = np.zeros(count + 1, np.uint32)
    kept, one = none[: count + 1], dtype.type(1)
    empty = _Pool(kept, kept, zeros, none[: _TAIL + 1], none[0], zeros[0], one, one < 0)

    def turn(carry: tuple[Any, _Pool]) -> tuple[Any, _Pool]:
        return _propose(key, proposal, carry[1], tolerance, budget, failures)

    return loop(lambda carry: carry[0], turn, (np.True_, empty))[1]


@compiled(optimised=True)
def _propose(
    key: Array, proposal: Proposal, pool: _Pool, tolerance: Array, budget: Array, failures: Failures
) -> tuple[Array, _Pool]:
    """Whether yet more proposals are needed, and the pool after a few batches."""
    seeds, count, width = _seeds(key), len(pool.ids) - 1, _width(512)
    batches = math.ceil(count / 4 / width)  # Between two looks at the distance.
    allowed = jnp.clip(budget, max(count, _TAIL) + 1, 2e9).astype(np.uint32)

    def weigh(ids: Array) -> Array:
        defensive = _is_defensive(seeds[1], ids)
        return weigh_paths(seeds[0], proposal, 2 * ids, defensive, _DEFENSIVE)[0]  # No mirrors.

    ids = pool.proposed + jnp.arange(batches * width, dtype=np.uint32)
    weight = jnp.where(ids < allowed, lax.map(weigh, ids.reshape(batches, width)).ravel(), -jnp.inf)
    priority = weight - jnp.log(uniform_at(seeds[1], 1, ids, weight.dtype))
    highest, best = lax.top_k(jnp.concatenate([pool.priority, priority]), count + 1)
    larger = pool._replace(
        priority=highest,
        weight=jnp.concatenate([pool.weight, weight])[best],
        ids=jnp.concatenate([pool.ids, ids])[best],
        heaviest=lax.top_k(jnp.concatenate([pool.heaviest, weight]), _TAIL + 1)[0],
        total=jnp.logaddexp(pool.total, jax.nn.logsumexp(weight)),
        proposed=jnp.minimum(ids[-1] + 1, allowed),
    )
    pool = _assess(larger)
    doubtful = (pool.proposed < max(_FEWEST, count + 1)) | pool.heavy | (pool.distance > tolerance)
    hopeful = (pool.proposed < allowed) & ~jnp.isnan(pool.total) & succeeded(failures)
    return doubtful & hopeful, pool._replace(
        distance=jnp.where(succeeded(failures), pool.distance, 1)
    )


@compiled(optimised=True)
def _draw_survivors(
    key: Array,
    problem: Problem,
    proposal: Proposal,
    given_z: FilterGivenZ,
    pool: _Pool,
    tolerance: Array,
    failures: Failures,
) -> tuple[PosteriorDraws, Failures]:
    # The order of the ids has nothing to do with the paths, unlike that of priorities.
    seeds, ids = _seeds(key), jnp.sort(pool.ids[:-1])
    count, (n, _, p) = len(ids), problem.system.shape
    chunks = max(math.ceil(count / _width(512)), min(4, math.ceil(count / 32)))
    width = math.ceil(count / chunks)
    usable = succeeded(failures) & jnp.isfinite(pool.total)

    def fill(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(chunk * width, count - width)
        own = lax.dynamic_slice_in_dim(ids, first, width)
        z = replay_paths(seeds[0], proposal, 2 * own, _is_defensive(seeds[1], own))
        z = nan_unless(usable, z)
        states = draw_states(substream(seeds[2], chunk), problem.system, given_z, z)
        finite = carry[1] & all_finite((states[0], states[-1]))  # The two scans end there.
        paths = states.transpose(2, 0, 1)
        return lax.dynamic_update_slice_in_dim(carry[0], paths, first, 0), finite

    blank = jnp.zeros((count, n, p), proposal.start.dtype), jnp.array(True)
    samples, finite = lax.fori_loop(0, chunks, fill, blank)
    failures = failures | {
        (Cause.OVERFLOW, _OVERFLOW): ~finite,
        (Cause.UNEVEN_WEIGHTS, _HEAVY): pool.heavy,
        (Cause.BUDGET, _SPENT): ~(pool.distance <= tolerance),
    }
    rate = count / jnp.maximum(pool.proposed, count).astype(samples.dtype)
    return PosteriorDraws(samples, pool.distance, rate, succeeded(failures)), failures
