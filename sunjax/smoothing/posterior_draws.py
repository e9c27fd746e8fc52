"""`sample_posterior`: independent draws for any model, within a stated distance of the posterior.

1. EP gives the proposal of proposals.py.
2. Weighted paths of z are proposed, singly or in islands, and rejection_control.py keeps R of them.
   Only their ids are stored.
3. The survivors are drawn again from their ids, and the simulation smoother draws θ given each z.

With measurements alone z is known, so only the last step is needed, and the draws are exact.
"""

import dataclasses
import math
from typing import NamedTuple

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
from sunjax.outcomes.factors import Factor, is_observed, resolution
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
from sunjax.smoothing.ep import Approximation, approximate
from sunjax.smoothing.islands import LARGEST, island_size, weigh_islands
from sunjax.smoothing.paths import (
    DEFENSIVE,
    is_defensive,
    num_segments,
    replay_paths,
    unpaired,
    weigh_paths,
)
from sunjax.smoothing.proposals import Proposal, make_proposal
from sunjax.smoothing.rejection_control import (
    FEWEST_PROPOSALS,
    Limits,
    Pool,
    check_limits,
    empty_pool,
    take_in,
)

_UNEVEN = 15  # Weights count as uneven if one of the first is this many times their mean.
# The distance is estimated about so often while R paths are proposed. Each time sorts the pool.
_LOOKS = 4

# A CPU wants a batch of paths that stays in cache, and an accelerator one that fills it.
_ACCELERATOR_WIDENING = 16
# The survivors are drawn a chunk at a time. Smaller chunks take less memory, and more turns.
_WIDE_CHUNK = 1024
_NARROW_CHUNK = 512
_FEWEST_NARROW_CHUNKS = 4  # A chunk's arrays then stay below the draws' size.
_SMALLEST_CHUNK = 32
_MANY_NUMBERS = 2**28  # With more in the draws, an accelerator takes narrow chunks too.
_VECTOR = 16  # Chunks of whole vectors compile faster.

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
    """Draw independent paths of the states, from a law within `tolerance` of their posterior.

    The posterior is p(θ_1..n | y_1..n). Paths are proposed with the help of expectation
    propagation, weighted, and kept with a chance that grows with their weight. There is no Markov
    chain, so nothing needs to be warmed up or thinned. The draws have no derivatives.

    This is an approximation. The result's `distance` estimates a bound on the total variation
    between the draws' law and the posterior, which is the most by which any probability can be off.
    Proposals go on until that is within `tolerance`. If every outcome is `Continuous`, the draws
    are exact.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m) the observations at n steps. NaN, None and `pd.NA` are missing.
        num_samples: R, the number of draws. It is static under `jit`.
        tolerance: the largest `distance` to accept, strictly between 0 and 1.
        max_proposals: the most paths to propose. By default that is `50 R + 200 / tolerance`, and
            with correlated outcomes 2 m times as many. If they run out before `distance` is within
            `tolerance`, `ok` is False and the draws are kept.

    Returns:
        `PosteriorDraws`, with the `samples` (R, n, p), their `distance`, the `acceptance_rate` and
        `ok`. If `ok` is False, a warning says why, unless the call is under `jit`.

    Example:
        >>> model, y = sunjax.level(0.1), [1, 1, 0, 1, None, 1]
        >>> sunjax.sample_posterior(jax.random.key(0), model, y, 100).samples.shape
        (100, 6, 1)
    """
    plain_model, y = read_series(model, y)
    n = len(y)
    count = checks.check_num_samples(num_samples, n * model.num_states)
    limits = check_limits(tolerance, max_proposals, count)
    correlated = not is_independent(model)
    if max_proposals is None and correlated:  # Such paths need large islands.
        limits = limits._replace(budget=limits.budget * 2 * model.num_series)
    plain_model, turns = seasons_as_columns(plain_model, n)
    padded_model, series = padded(plain_model, y)
    series = dataclasses.replace(series.with_columns(plain_model), correlated=correlated)
    draws = report(_sample_posterior(checks.check_key(key), padded_model, series, limits, count))

    # Undo the padding, turn any fixed seasons again, and add the path of any `state_offset`.
    states = take_steps(draws.samples, 0, n, axis=1)
    if turns:
        states = turned_states(turns, states)
    return draws._replace(samples=plus_path(model, states))


@staged("count")
def _sample_posterior(
    key: Array, model: DynamicProbit, series: Series, limits: Limits, count: int
) -> tuple[PosteriorDraws, Failures]:
    problem = to_problem(jax.tree.map(lax.stop_gradient, model), series)
    if problem.system.steps.factor.is_gaussian:
        return _draw_gaussian(key, problem, count)
    ep = approximate(problem)
    if series.correlated:
        ep = sites_for_paths(problem, ep)
    proposal = make_proposal(problem.system, ep)
    system, given_z, failures = prepare_states(problem, ep)
    pool, size = _choose_paths(key, proposal, limits, failures, count)
    seeds = _seeds(key, size)
    return _draw_survivors(seeds, system, proposal, given_z, pool, size, limits, failures)


class _Prepared(NamedTuple):
    """What drawing θ given z needs."""

    system: StateSpace  # Dense, and in the model's own basis.
    given_z: FilterGivenZ
    failures: Failures  # All that are known before any path is drawn.


@compiled(size=lambda problem, _: problem.system.work)
def prepare_states(problem: Problem, ep: Approximation | None) -> _Prepared:
    """Run the filter given z, and gather the failures of the problem, of it and of any EP."""
    system = _in_models_basis(problem)
    given_z = filter_given_z(system)
    failures = either(problem.failures, too_vague(given_z, resolution(system.steps)))
    if ep is not None:
        failures = either(failures, ep.failures(problem.system))
    return _Prepared(system=system, given_z=given_z, failures=failures)


def _in_models_basis(problem: Problem) -> StateSpace:
    """The dense system for the model's own state. Roots can hold that, so it needs no other."""
    system = problem.system.dense()
    basis = problem.basis
    if basis is None:
        return system
    assert problem.inverse is not None
    H = matmul(system.steps.H, problem.inverse)
    W_root = matmul(basis, system.steps.W_root)
    G = matmul(matmul(basis, system.steps.G), problem.inverse)
    steps = system.steps._replace(G=G, H=H, W=gram(W_root), W_root=W_root)
    P0_root = matmul(basis, system.P0_root)
    return StateSpace(a0=matvec(basis, system.a0), P0=gram(P0_root), P0_root=P0_root, steps=steps)


def _ends_are_finite(states: Array) -> Array:
    """Whether draws (n, p, R) are finite. Overflow reaches an end, where one of two scans stops."""
    return all_finite((states[0], states[-1]))


@compiled("count", optimised=True)
def _draw_gaussian(key: Array, problem: Problem, count: int) -> tuple[PosteriorDraws, Failures]:
    """With measurements alone z is known, so the simulation smoother gives exact draws."""
    system, given_z, failures = prepare_states(problem, None)
    steps = system.steps
    n, m, _ = system.shape
    # Each measurement has been taken off its offset, so its z is zero. A missing z says nothing.
    z = jnp.where(is_observed(steps), 0, steps.offset)[..., None]
    states = draw_states(seed_of(key), system, given_z, jnp.broadcast_to(z, (n, m, count)))

    size_of_terms = matvec(jnp.abs(steps.H), jnp.abs(states[..., 0])) + jnp.abs(steps.offset)
    rounding = jnp.finfo(z.dtype).eps * size_of_terms / steps.noise_sd
    failures = either(failures, rounding_failure(too_much_rounding(rounding)))
    failures[Cause.OVERFLOW, _OVERFLOW] = ~_ends_are_finite(states)
    ok = succeeded(failures)
    one = jnp.ones((), z.dtype)
    draws = PosteriorDraws(
        samples=nan_unless(ok, states.transpose(2, 0, 1)),
        distance=one - ok,
        acceptance_rate=one,
        ok=ok,
    )
    return draws, failures


class _Seeds(NamedTuple):
    """The three independent sources of a call's random numbers."""

    paths: Array  # For z.
    choices: Array  # For each path's law and priority, and for resampling.
    states: Array  # For θ given z.


@compiled()
def _seeds(key: Array, size: Array) -> _Seeds:
    """The seeds for this size of island. Islands start afresh, since single paths chose it."""
    seed = seed_of(key)
    first = 3 * (size > 1)
    seeds = jax.vmap(substream, in_axes=(None, 0))(seed, jnp.arange(3) + first)
    return _Seeds(paths=seeds[0], choices=seeds[1], states=seeds[2])


def _on_this_device(width_on_cpu: int) -> int:
    """The width of a batch of paths."""
    return width_on_cpu if is_cpu() else _ACCELERATOR_WIDENING * width_on_cpu


class _Search(NamedTuple):
    """The state of the loop that proposes paths."""

    needs_more: Array | np.bool_
    pool: Pool
    size: Array | np.uint32  # Of the islands. It is one for single paths.


def _choose_paths(
    key: Array, proposal: Proposal, limits: Limits, failures: Failures, count: int
) -> tuple[Pool, Array | np.uint32]:
    """Propose until the distance is within the tolerance, or the budget is spent.

    Returns the pool, and the size of the islands. If the first single paths have uneven weights,
    they choose that size, and the search starts again.
    """
    for_single_paths = empty_pool(count, proposal.start.dtype)
    for_islands = empty_pool(count, proposal.start.dtype, num_segments(proposal))
    # The budget must hold twice as many islands as any answer needs.
    largest_size = limits.budget / (2 * max(count, FEWEST_PROPOSALS))

    def turn(search: _Search) -> _Search:
        seeds = _seeds(key, search.size)
        batch = _propose(seeds, proposal, search.pool, search.size, limits, failures)

        def in_islands() -> tuple[Pool, Array | np.uint32]:
            size = island_size(seeds.choices, batch.log_weight, largest_size)
            return if_rare(size > 1, lambda: for_islands, batch.pool), size

        pool, size = if_rare(batch.is_uneven, in_islands, (batch.pool, search.size))
        return _Search(needs_more=batch.needs_more, pool=pool, size=size)

    # Outside `jit`, the code for islands is compiled only if they turn out to be needed.
    pool = for_single_paths if is_eager() else for_islands
    first = _Search(needs_more=np.True_, pool=pool, size=np.uint32(1))
    last = loop(lambda search: search.needs_more, turn, first)
    return last.pool, last.size


class _Proposed(NamedTuple):
    """What one turn of proposing finds."""

    needs_more: Array
    pool: Pool
    log_weight: Array  # Of this turn's paths.
    is_uneven: Array  # Whether those were the first single paths, and islands may do better.


@compiled(optimised=True)
def _propose(
    seeds: _Seeds, proposal: Proposal, pool: Pool, size: Array, limits: Limits, failures: Failures
) -> _Proposed:
    """Propose a few batches of paths, and add them to the pool."""
    width = _on_this_device(LARGEST)
    ok = succeeded(failures)
    num_batches = math.ceil(pool.num_draws / _LOOKS / width)

    def weigh(ids: Array) -> tuple[Array, Array | None]:
        if pool.lineage is not None:
            return weigh_islands(seeds.paths, seeds.choices, proposal, ids, size)
        defensive = is_defensive(seeds.choices, ids)
        log_weight, _ = weigh_paths(seeds.paths, proposal, unpaired(ids), defensive, DEFENSIVE)
        return log_weight, None

    def in_one_batch(array: Array) -> Array:
        """(batches, …, width) as (…, batches × width)."""
        return lax.collapse(jnp.moveaxis(array, 0, -2), -2)

    ids = pool.proposed + jnp.arange(num_batches * width, dtype=np.uint32)
    batches = lax.map(weigh, ids.reshape(num_batches, width))
    log_weight, lineage = jax.tree.map(in_one_batch, batches)
    needs_more, larger = take_in(pool, seeds.choices, log_weight, limits, size, lineage)
    needs_more &= ok

    log_heaviest_over_mean = larger.heaviest[0] - larger.total + math.log(len(ids))
    is_uneven = needs_more & (pool.proposed == 0) & (size == 1)
    is_uneven &= log_heaviest_over_mean > math.log(_UNEVEN)
    return _Proposed(
        needs_more=needs_more,
        pool=larger._replace(distance=jnp.where(ok, larger.distance, 1)),
        log_weight=log_weight,
        is_uneven=is_uneven,
    )


def _chunk_width(count: int, numbers_per_draw: int) -> int:
    """How many of the `count` survivors are drawn at once."""
    if is_cpu() or count * numbers_per_draw > _MANY_NUMBERS:
        fewest = min(_FEWEST_NARROW_CHUNKS, math.ceil(count / _SMALLEST_CHUNK))
        num_chunks = max(math.ceil(count / _on_this_device(_NARROW_CHUNK)), fewest)
    else:
        num_chunks = math.ceil(count / _on_this_device(_WIDE_CHUNK))
    return min(_VECTOR * math.ceil(count / num_chunks / _VECTOR), count)


@compiled(optimised=True)
def _draw_survivors(
    seeds: _Seeds,
    system: StateSpace,
    proposal: Proposal,
    given_z: FilterGivenZ,
    pool: Pool,
    size: Array,
    limits: Limits,
    failures: Failures,
) -> tuple[PosteriorDraws, Failures]:
    """Draw the surviving paths of z again from their ids, and θ given each."""
    n, _, p = system.shape
    count = pool.num_draws
    ids = pool.survivors()
    defensive = is_defensive(seeds.choices, ids // size)
    if pool.lineage is not None:  # A survivor then has the id of its ancestor in each segment.
        ids = take(pool.lineage, jnp.argsort(pool.ids[:-1]))
    width = _chunk_width(count, n * p)
    is_usable = succeeded(failures) & jnp.isfinite(pool.total)

    def draw_chunk(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        samples, is_finite = carry
        first = jnp.minimum(chunk * width, count - width)  # The last chunk may overlap another.
        chunk_ids = lax.dynamic_slice_in_dim(unpaired(ids), first, width, axis=-1)
        chunk_defensive = lax.dynamic_slice_in_dim(defensive, first, width, axis=-1)
        z = nan_unless(is_usable, replay_paths(seeds.paths, proposal, chunk_ids, chunk_defensive))
        states = draw_states(substream(seeds.states, chunk), system, given_z, z)
        is_finite &= _ends_are_finite(states)
        samples = lax.dynamic_update_slice_in_dim(samples, states.transpose(2, 0, 1), first, axis=0)
        return samples, is_finite

    blank = jnp.zeros((count, n, p), proposal.start.dtype)
    num_chunks = math.ceil(count / width)
    samples, is_finite = lax.fori_loop(0, num_chunks, draw_chunk, (blank, jnp.array(True)))

    failures = failures | pool.failures(limits, _alternative(proposal.factor))
    failures[Cause.OVERFLOW, _OVERFLOW] = ~is_finite
    draws = PosteriorDraws(
        samples=samples,
        distance=pool.distance,
        acceptance_rate=pool.acceptance_rate(),
        ok=succeeded(failures),
    )
    return draws, failures


def _alternative(factor: Factor) -> str:
    """The end of a warning: what else a user with these outcomes can try."""
    alternative = "use sample_smoothing" if factor.is_exact else "use run_filter"
    if not factor.is_log_concave:
        alternative += ", since a likelihood that is not log-concave can defeat the proposal"
    return alternative
