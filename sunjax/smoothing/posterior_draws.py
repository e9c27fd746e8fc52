"""Independent draws for any model, within a stated distance of the posterior.

Weighted paths of z are proposed, and rejection_control.py keeps R of them. Then θ is drawn given
each survivor's z.
"""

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
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.series import Series, padded, read_series
from sunjax.numerics.linalg import gram, identity, matmul, matvec
from sunjax.numerics.uniforms import seed_of, substream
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
from sunjax.smoothing.paths import DEFENSIVE, is_defensive, replay_paths, weigh_paths
from sunjax.smoothing.proposals import Proposal, make_proposal
from sunjax.smoothing.rejection_control import Limits, Pool, check_limits, empty_pool, take_in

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
    limits = check_limits(tolerance, max_proposals, count)
    draws = report(_sample_posterior(checks.check_key(key), *padded(model, y), limits, count))
    return draws._replace(samples=take_steps(draws.samples, 0, len(y), axis=1))


@staged("count")
def _sample_posterior(
    key: Array, model: DynamicProbit, series: Series, limits: Limits, count: int
) -> tuple[PosteriorDraws, Failures]:
    problem = to_problem(jax.tree.map(lax.stop_gradient, model), series)
    if problem.system.steps.factor.is_gaussian:
        return _draw_gaussian(key, problem, count)
    ep = approximate(problem)
    proposal = make_proposal(problem.system, ep)
    system, given_z, failures = prepare_states(problem, ep)
    pool = _choose_paths(key, proposal, limits, failures, count)
    problem = problem._replace(system=system)
    return _draw_survivors(key, problem, proposal, given_z, pool, limits, failures)


@compiled()
def prepare_states(problem: Problem, ep: Any) -> tuple[StateSpace, FilterGivenZ, Failures]:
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


def _seeds(key: Array) -> Array:
    """For the paths, for their laws and priorities, and for the states."""
    return jax.vmap(substream, (None, 0))(seed_of(key), jnp.arange(3))


def _width(narrow: int) -> int:
    """A CPU wants a batch that stays in cache, and an accelerator one that fills it."""
    return narrow if is_cpu() else 16 * narrow


def _choose_paths(
    key: Array, proposal: Proposal, limits: Limits, failures: Failures, count: int
) -> Pool:
    """Propose until the distance is within the tolerance, or the budget is spent."""

    def turn(carry: tuple[Any, Pool]) -> tuple[Any, Pool]:
        return _propose(key, proposal, carry[1], limits, failures)

    return loop(lambda carry: carry[0], turn, (np.True_, empty_pool(count, proposal.start.dtype)))[
        1
    ]


@compiled(optimised=True)
def _propose(
    key: Array, proposal: Proposal, pool: Pool, limits: Limits, failures: Failures
) -> tuple[Array, Pool]:
    """Whether yet more proposals are needed, and the pool after a few batches."""
    seeds, width, ok = _seeds(key), _width(512), succeeded(failures)
    batches = math.ceil((len(pool.ids) - 1) / 4 / width)  # Between two looks at the distance.

    def weigh(ids: Array) -> Array:
        defensive = is_defensive(seeds[1], ids)
        return weigh_paths(seeds[0], proposal, 2 * ids, defensive, DEFENSIVE)[0]  # No mirrors.

    ids = pool.proposed + jnp.arange(batches * width, dtype=np.uint32)
    more, pool = take_in(
        pool, seeds[1], lax.map(weigh, ids.reshape(batches, width)).ravel(), limits
    )
    return more & ok, pool._replace(distance=jnp.where(ok, pool.distance, 1))


@compiled(optimised=True)
def _draw_survivors(
    key: Array,
    problem: Problem,
    proposal: Proposal,
    given_z: FilterGivenZ,
    pool: Pool,
    limits: Limits,
    failures: Failures,
) -> tuple[PosteriorDraws, Failures]:
    seeds, ids = _seeds(key), pool.survivors()
    count, (n, _, p) = len(ids), problem.system.shape
    chunks = max(math.ceil(count / _width(512)), min(4, math.ceil(count / 32)))
    width = min(16 * math.ceil(count / chunks / 16), count)  # Whole vectors compile faster.
    chunks = math.ceil(count / width)
    usable = succeeded(failures) & jnp.isfinite(pool.total)

    def fill(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(chunk * width, count - width)
        own = lax.dynamic_slice_in_dim(ids, first, width)
        z = replay_paths(seeds[0], proposal, 2 * own, is_defensive(seeds[1], own))
        z = nan_unless(usable, z)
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
