"""Independent draws for any model, within a stated distance of the posterior.

Weighted paths of z are proposed, singly or in islands, and rejection_control.py keeps R of them.
Then θ is drawn given each survivor's z.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.kalman.simulation_smoother import FilterGivenZ, draw_states, filter_given_z, too_vague
from sunjax.kalman.state_space import StateSpace
from sunjax.models.controls import plus_path
from sunjax.models.model import DynamicProbit
from sunjax.models.notes import is_independent
from sunjax.models.observations import Problem, to_problem
from sunjax.models.seasons import seasons_as_columns, turned_states
from sunjax.models.series import Series, padded, read_series
from sunjax.numerics.linalg import gram, matmul, matvec, take
from sunjax.numerics.uniforms import seed_of, substream
from sunjax.outcomes.factors import is_observed, resolution
from sunjax.runtime.branching import if_rare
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
from sunjax.runtime.internals import is_eager
from sunjax.runtime.padding import take_steps
from sunjax.runtime.results import PosteriorDraws
from sunjax.runtime.waiting import loop
from sunjax.smoothing.correlations import sites_for_paths
from sunjax.smoothing.ep import approximate
from sunjax.smoothing.islands import LARGEST, island_size, weigh_islands
from sunjax.smoothing.paths import DEFENSIVE, is_defensive, num_segments, replay_paths, weigh_paths
from sunjax.smoothing.proposals import Proposal, make_proposal
from sunjax.smoothing.rejection_control import (
    FEWEST,
    Limits,
    Pool,
    check_limits,
    empty_pool,
    take_in,
)

_UNEVEN = 15  # Weights count as uneven if one of the first is this many times their mean.
_OVERFLOW = f"The draws overflowed. Check that G is not explosive, or {FLOAT64}."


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
    paths, 50 R + 200 / tolerance by default, `ok` is False and the draws are kept. With correlated
    outcomes that default is 2 m times as large. The draws have no derivatives.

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
    plain, y = read_series(model, y)
    count = checks.check_num_samples(num_samples, len(y) * model.num_states)
    limits = check_limits(tolerance, max_proposals, count)
    if max_proposals is None and not is_independent(model):  # Such paths need large islands.
        limits = limits._replace(budget=limits.budget * 2 * model.num_series)
    plain, turns = seasons_as_columns(plain, len(y))
    longer, series = padded(plain, y)
    series = dataclasses.replace(series.with_columns(plain), correlated=not is_independent(model))
    draws = report(_sample_posterior(checks.check_key(key), longer, series, limits, count))
    states = take_steps(draws.samples, 0, len(y), axis=1)
    states = turned_states(turns, states) if turns else states
    return draws._replace(samples=plus_path(model, states))


@staged("count")
def _sample_posterior(
    key: Array, model: DynamicProbit, series: Series, limits: Limits, count: int
) -> tuple[PosteriorDraws, Failures]:
    problem = to_problem(jax.tree.map(lax.stop_gradient, model), series)
    if problem.system.steps.factor.is_gaussian:
        return _draw_gaussian(key, problem, count)
    ep = approximate(problem)
    ep = sites_for_paths(problem, ep) if series.correlated else ep
    proposal = make_proposal(problem.system, ep)
    system, given_z, failures = prepare_states(problem, ep)
    seeds, pool, size = _choose_paths(key, proposal, limits, failures, count)
    problem = problem._replace(system=system)
    return _draw_survivors(seeds, problem, proposal, given_z, pool, size, limits, failures)


@compiled(size=lambda problem, _: problem.system.work)
def prepare_states(problem: Problem, ep: Any) -> tuple[StateSpace, FilterGivenZ, Failures]:
    """The system in the model's own basis, which roots can hold, and its filter given z."""
    system, B = problem.system.dense(), problem.basis
    if B is not None:
        H, W_root = matmul(system.steps.H, problem.inverse), matmul(B, system.steps.W_root)
        G = matmul(matmul(B, system.steps.G), problem.inverse)
        steps = system.steps._replace(G=G, H=H, W=gram(W_root), W_root=W_root)
        root = matmul(B, system.P0_root)
        system = StateSpace(matvec(B, system.a0), gram(root), root, steps)
    given_z = filter_given_z(system)
    failures = either(problem.failures, too_vague(given_z, resolution(system.steps)))
    return system, given_z, either(failures, ep.failures(problem.system)) if ep else failures


def known_z(system: StateSpace) -> Array:
    """The z (n, m, 1) of a system with measurements alone."""
    return jnp.where(is_observed(system.steps), 0, system.steps.offset)[..., None]


@compiled("count", optimised=True)
def _draw_gaussian(key: Array, problem: Problem, count: int) -> tuple[PosteriorDraws, Failures]:
    """With measurements alone z is known, so the simulation smoother gives exact draws."""
    system, given_z, failures = prepare_states(problem, None)
    z = known_z(system)
    states = draw_states(seed_of(key), system, given_z, jnp.broadcast_to(z, (*z.shape[:2], count)))
    terms = matvec(jnp.abs(system.steps.H), jnp.abs(states[..., 0])) + jnp.abs(system.steps.offset)
    rounding = jnp.finfo(z.dtype).eps * terms / system.steps.noise_sd
    failures = either(failures, rounding_failure(too_much_rounding(rounding)))
    failures[Cause.OVERFLOW, _OVERFLOW] = ~all_finite((states[0], states[-1]))
    ok, one = succeeded(failures), jnp.ones((), z.dtype)
    return PosteriorDraws(nan_unless(ok, states.transpose(2, 0, 1)), one - ok, one, ok), failures


@compiled()
def _seeds(key: Array, size: Array) -> Array:
    """For the paths, for their laws and priorities, and for the states. Islands start afresh."""
    return jax.vmap(substream, (None, 0))(seed_of(key), jnp.arange(3) + 3 * (size > 1))


def _width(narrow: int) -> int:
    """A CPU wants a batch that stays in cache, and an accelerator one that fills it."""
    return narrow if is_cpu() else 16 * narrow


def _choose_paths(
    key: Array, proposal: Proposal, limits: Limits, failures: Failures, count: int
) -> tuple[Array, Pool, Array]:
    """Propose until the distance is within the tolerance, or the budget is spent.

    Returns the seeds, the pool and the size of the islands.
    """
    single = empty_pool(count, proposal.start.dtype)
    ids = np.zeros((num_segments(proposal), count + 1), np.uint32)
    with_lineage = single._replace(lineage=ids)
    most = limits.budget / (2 * max(count, FEWEST))

    def turn(carry: tuple) -> tuple:
        seeds, (_, pool, size) = _seeds(key, carry[2]), carry
        more, pool, weight, uneven = _propose(seeds, proposal, pool, size, limits, failures)

        def in_islands() -> tuple[Pool, Array]:
            new = island_size(seeds[1], weight, most)
            return if_rare(new > 1, lambda: with_lineage, pool), new

        return more, *if_rare(uneven, in_islands, (pool, size))

    # Outside `jit`, the code for islands is compiled only if they turn out to be needed.
    start: tuple = np.True_, single if is_eager() else with_lineage, np.uint32(1)
    _, pool, size = loop(lambda carry: carry[0], turn, start)
    return _seeds(key, size), pool, size


@compiled(optimised=True)
def _propose(
    seeds: Array, proposal: Proposal, pool: Pool, size: Array, limits: Limits, failures: Failures
) -> tuple[Array, Pool, Array, Array]:
    """Propose a few batches.

    Returns whether to go on, the pool, their log weights, and whether islands may do better.
    """
    width, ok, count = _width(LARGEST), succeeded(failures), len(pool.ids) - 1
    batches = math.ceil(count / 4 / width)  # Between two looks at the distance.

    def weigh(ids: Array) -> tuple[Array, Array | None]:
        if pool.lineage is not None:
            return weigh_islands(seeds, proposal, ids, size)
        defensive = is_defensive(seeds[1], ids)
        # Even ids, so that no path mirrors another.
        return weigh_paths(seeds[0], proposal, 2 * ids, defensive, DEFENSIVE)[0], None

    ids = pool.proposed + jnp.arange(batches * width, dtype=np.uint32)
    each = lax.map(weigh, ids.reshape(batches, width))
    weight, lineage = jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2), each)
    more, larger = take_in(pool, seeds[1], weight, limits, size, lineage)
    over_mean = larger.heaviest[0] - larger.total + math.log(len(ids))
    uneven = more & ok & (pool.proposed == 0) & (size == 1) & (over_mean > math.log(_UNEVEN))
    larger = larger._replace(distance=jnp.where(ok, larger.distance, 1))
    return more & ok, larger, weight, uneven


@compiled(optimised=True)
def _draw_survivors(
    seeds: Array,
    problem: Problem,
    proposal: Proposal,
    given_z: FilterGivenZ,
    pool: Pool,
    size: Array,
    limits: Limits,
    failures: Failures,
) -> tuple[PosteriorDraws, Failures]:
    ids = pool.survivors()
    count, (n, _, p) = len(ids), problem.system.shape
    defensive = is_defensive(seeds[1], ids // size)
    if pool.lineage is not None:
        ids = take(pool.lineage, jnp.argsort(pool.ids[:-1]))
    chunks = math.ceil(count / _width(1024))
    if is_cpu() or count * n * p > 2**28:  # A chunk's arrays then stay below the draws' size.
        chunks = max(math.ceil(count / _width(512)), min(4, math.ceil(count / 32)))
    width = min(16 * math.ceil(count / chunks / 16), count)  # Whole vectors compile faster.
    chunks = math.ceil(count / width)
    usable = succeeded(failures) & jnp.isfinite(pool.total)

    def fill(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(chunk * width, count - width)
        own = (lax.dynamic_slice_in_dim(x, first, width, -1) for x in (2 * ids, defensive))
        z = nan_unless(usable, replay_paths(seeds[0], proposal, *own))
        states = draw_states(substream(seeds[2], chunk), problem.system, given_z, z)
        finite = carry[1] & all_finite((states[0], states[-1]))  # The two scans end there.
        paths = states.transpose(2, 0, 1)
        return lax.dynamic_update_slice_in_dim(carry[0], paths, first, 0), finite

    blank = jnp.zeros((count, n, p), proposal.start.dtype), jnp.array(True)
    samples, finite = lax.fori_loop(0, chunks, fill, blank)
    alternative = "use sample_smoothing" if proposal.factor.is_exact else "use run_filter"
    if not proposal.factor.is_log_concave:
        alternative += ", since a likelihood that is not log-concave can defeat the proposal"
    failures = (
        failures | pool.failures(limits, alternative) | {(Cause.OVERFLOW, _OVERFLOW): ~finite}
    )
    draws = PosteriorDraws(samples, pool.distance, pool.acceptance_rate(), succeeded(failures))
    return draws, failures
