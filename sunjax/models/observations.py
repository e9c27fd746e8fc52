"""The one place where observations become constraints on z."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.chain import Chain, Steps, without_constraints
from sunjax.models.basis import choose_basis
from sunjax.models.emission import Emission, emission_of
from sunjax.models.model import DynamicProbit, each_step, offsets_over_time, over_time
from sunjax.models.outcomes.base import Constraints
from sunjax.models.outcomes.mixed import as_one
from sunjax.models.series import Series
from sunjax.numerics.linalg import diagonal, identity, matmul, matvec, psd_root, symmetric
from sunjax.runtime.compiling import Tree, all_finite, compiled, tangent_only
from sunjax.runtime.failures import TOLERABLE, Cause, Failures, rounding_failure


class Schedule(NamedTuple):
    """Each of the model's n steps becomes one step of the chain for each of its trials."""

    step: Array  # (N,) The model's step.
    trial: Array  # (N,)
    first: Array  # (n,) The chain's steps.
    last: Array  # (n,)


class Problem(NamedTuple):
    """A model given y. Its chain has N steps of d constraints."""

    chain: Chain
    log_constant: Array  # (N,) Takes the log probability of the constraints to that of y.
    is_point: Array  # (N, d)
    basis: Array | None  # The model's state is this times the chain's.
    schedule: Schedule | None  # None if the chain's steps are the model's.
    length: Array | None  # The chain's steps before its idle ones, if it may have any.
    failures: Failures

    @property
    def num_steps(self) -> int:
        """n."""
        return len(self.log_constant if self.schedule is None else self.schedule.first)

    def at_first_trials(self, tree: Tree) -> Tree:
        """Arrays (N, …) as (n, …)."""
        at = self.schedule
        return tree if at is None else jax.tree.map(lambda x: x[at.first], tree)

    def at_last_trials(self, tree: Tree) -> Tree:
        """Arrays (N, …) as (n, …)."""
        at = self.schedule
        return tree if at is None else jax.tree.map(lambda x: x[at.last], tree)


def trials_of(model: DynamicProbit, y: Array) -> Array:
    """How many z (n, m) were observed for each value."""
    outcome = as_one(model.outcome)._over_time(len(y))
    return jnp.where(jnp.isnan(y), 0, jax.vmap(type(outcome)._trials)(outcome, y)).astype(np.int32)


def _schedule(trials: Array, series: Series) -> tuple[Schedule, Array]:
    counts = jnp.maximum(trials.max(1), 1)
    if series.length is not None:
        counts = jnp.where(jnp.arange(len(counts)) < series.length, counts, 0)
    ends, position = jnp.cumsum(counts, dtype=np.int32), jnp.arange(series.size, dtype=np.int32)
    step = jnp.minimum(jnp.searchsorted(ends, position, "right"), len(counts) - 1)
    first = jnp.minimum(ends - counts, series.size - 1)
    return Schedule(step, position - (ends - counts)[step], first, ends - 1), ends[-1]


def emissions(
    model: DynamicProbit, y: Array, step: Array | slice, trial: Array
) -> tuple[Array, Array, Array, Constraints]:
    """H, V and the offset of the constraints of these steps and trials, as if none were missing."""

    def one_step(emission: Emission, y: Array, trial: Array) -> tuple:
        outcome, F, offset, V, _ = emission
        at = outcome._constraints(jnp.where(jnp.isnan(y), 0, y), V, trial)
        H, V = matmul(at.map, F), matmul(matmul(at.map, V), at.map.T)
        return H, V, matvec(at.map, offset) - at.lower, at

    emission, y = jax.tree.map(lambda x: x[step], (emission_of(model, len(y)), y))
    return jax.vmap(one_step)(emission, y, trial)


def suits(model: DynamicProbit, y: Array) -> Array:
    """Whether the outcome can give y (n, m), and the signal is known wherever y is."""
    n = len(y)
    outcome = as_one(model.outcome)._over_time(n)
    known = jnp.isfinite(over_time(model.F, n)).all(2) & jnp.isfinite(offsets_over_time(model, n))
    valid = (jnp.isnan(y) | (outcome._allows(y, model.num_series) & known)).all()
    return valid & jax.vmap(type(outcome)._suits)(outcome, over_time(model.V, n)).all()


def _invalid(model: DynamicProbit, y: Array, chain: Chain) -> Failures:
    """Under `jit` the values could not be checked beforehand."""
    valid = suits(model, y) & all_finite(
        (model.G, model.V, chain.a0, chain.P0_root, chain.steps.W_root, chain.steps.V_root)
    )
    message = (
        "y must hold values that its outcome can give or NaN, the model must be finite where y is "
        "observed, and W, V, P0 must be covariances. Call outside jit to see which value is wrong."
    )
    return {(Cause.INPUT, message): ~valid}


def _lost_in_the_model(chain: Chain) -> Failures:
    """Whether P0 or W is so correlated that its last digit shows in the variance of z."""
    H, noise, eps = chain.steps.H, diagonal(chain.steps.V), jnp.finfo(chain.a0.dtype).eps

    def lost(cov: Array, noise: Array) -> Array:
        terms = matvec(jnp.abs(H), jnp.sqrt(diagonal(cov))) ** 2 / noise
        variance = (matmul(H, cov) * H).sum(-1) / noise
        return eps * terms.mean() > TOLERABLE * (jnp.abs(variance).mean() + 1)

    return rounding_failure(lost(chain.P0, noise) | lost(chain.steps.W, noise / len(H)))


def _in_basis(model: DynamicProbit, series: Series, basis: Array | None) -> Problem:
    """The problem in this basis, without its failures."""
    y, length, schedule, outcome = series.y, series.length, None, as_one(model.outcome)
    trials, trial = trials_of(model, y), jnp.zeros(len(y), np.int32)
    step: Array | slice = slice(None)
    if outcome._most_trials > 1:
        schedule, length = _schedule(trials, series)
        step, trial = schedule.step, schedule.trial
    H, V, offset, constraints = emissions(model, y, step, trial)
    observed = jnp.broadcast_to(trial[:, None] < trials[step], offset.shape)

    a0, P0, G, W = model.a0, symmetric(model.P0), model.G, symmetric(model.W)
    P0_root, W_root = psd_root(P0), each_step(psd_root, W)
    if basis is not None:
        into, H = 2 * identity(basis) - basis, matmul(H, basis)
        G += tangent_only(matmul(matmul(into, G), basis) - G)
        a0, P0_root, W_root = matvec(into, a0), matmul(into, P0_root), matmul(into, W_root)
        P0, W = (matmul(matmul(into, x), into.T) for x in (P0, W))
    G, W, W_root = (over_time(x, len(y))[step] for x in (G, W, W_root))
    if length is not None:
        moves = (trial == 0) & (jnp.arange(len(H)) < length)
        G = jnp.where(moves[:, None, None], G, identity(G))
        W, W_root = (jnp.where(moves[:, None, None], x, 0) for x in (W, W_root))

    width = constraints.width if outcome._two_sided else None
    steps = without_constraints(Steps(G, W, W_root, H, V, V, offset, width), observed)
    chex.assert_type(jax.tree.leaves(steps), y.dtype)
    log_constant = jnp.where(observed, constraints.log_constant, 0).sum(1)
    is_point = observed & constraints.is_point
    chain = Chain(a0, P0, P0_root, steps)
    return Problem(chain, log_constant, is_point, basis, schedule, length, {})


def to_chain(model: DynamicProbit, series: Series, basis: Array | None) -> Chain:
    """The chain of `to_problem`, for a basis that is known."""
    return _in_basis(model, series, basis).chain


def _size(model: DynamicProbit, series: Series, **_: bool) -> int:
    return series.size * (model.num_states + model.num_series) ** 2


@compiled("centred", size=_size)
def to_problem(model: DynamicProbit, series: Series, centred: bool = True) -> Problem:
    """The model given y, as a Gaussian chain whose outputs lie in intervals that start at zero.

    If `centred`, the chain's state may have a basis of its own.
    """
    problem = _in_basis(model, series, None)
    chain = lax.stop_gradient(problem.chain)
    failures = _invalid(model, series.y, chain) | _lost_in_the_model(chain)
    if centred and len(model.a0) > 1:
        rows = chain.steps.H / jnp.sqrt(diagonal(chain.steps.V))[..., None]
        variance = diagonal(chain.P0) + diagonal(chain.steps.W).sum(0)
        problem = _in_basis(model, series, choose_basis(rows, model.G, variance))
    return problem._replace(failures=failures)
