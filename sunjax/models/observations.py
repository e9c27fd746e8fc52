"""The one place where observations become factors on z."""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.basis import choose_basis
from sunjax.models.emission import Emission, emission_of
from sunjax.models.model import (
    CompactModel,
    DynamicProbit,
    check_length,
    offsets_over_time,
    over_time,
    state_offsets_over_time,
    stored,
)
from sunjax.models.notes import known_noise
from sunjax.models.prior_derivative import with_checked_derivative
from sunjax.models.series import Series
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal, identity, matmul, matvec, symmetric
from sunjax.outcomes.base import Observed
from sunjax.outcomes.factors import only_observed
from sunjax.outcomes.mixed import Mixed, as_one
from sunjax.runtime.compiling import (
    Tree,
    all_finite,
    compiled,
    select,
    tangent_only,
)
from sunjax.runtime.failures import (
    TOLERABLE,
    Cause,
    Failures,
    either,
    rounding_failure,
    too_much_rounding,
)


class Schedule(NamedTuple):
    """For the exact methods, each of a binomial's n steps becomes one for each of its trials."""

    step: Array  # (N,) The model's step.
    trial: Array  # (N,)
    first: Array  # (n,) The system's steps.
    last: Array  # (n,)


class Problem(NamedTuple):
    """A model given y. Its system has N steps of d factors."""

    system: StateSpace
    log_constant: Array  # (N,) Takes the log mean of the factors' product to log p(y).
    is_point: Array  # (N, d)
    basis: Array | None  # The model's state is this times the system's.
    schedule: Schedule | None  # None if the system's steps are the model's.
    length: Array | None  # The system's steps before its empty ones, if it may have any.
    failures: Failures
    path: Array | None = None  # (n, p) What a `state_offset` adds to the states, for `SUNByStep`.
    inverse: Any = None  # Of the basis.

    @classmethod
    def of(cls, system: StateSpace) -> "Problem":
        """That of a system which stands for no model, and so is in its own terms."""
        offset = system.steps.offset
        return cls(
            system=system,
            log_constant=jnp.zeros_like(offset[:, 0]),
            is_point=jnp.zeros(offset.shape, bool),
            basis=None,
            schedule=None,
            length=None,
            failures={},
        )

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
) -> tuple[Array, Array, Array, Observed]:
    """H, V and the offset of the z of these steps and trials, as if none were missing."""

    def one_step(emission: Emission, y: Array, trial: Array) -> tuple:
        (outcome, F, offset, _, _), V = emission, known_noise(emission.V)
        at = outcome._observed(jnp.where(jnp.isnan(y), 0, y), V, trial)
        H, V = matmul(at.map, F), matmul(matmul(at.map, V), at.map.T)
        if not at.factor.is_exact:
            # A z without noise gets as much as rounding would give it, so that no root is singular.
            noisy = at.factor.variance == 0
            V = jnp.where(noisy[:, None] & noisy, V, 0)
            V += jnp.finfo(V.dtype).eps * at.factor.variance * identity(V)
        return H, V, matvec(at.map, offset) - at.origin, at

    emission, y = jax.tree.map(lambda x: x[step], (emission_of(model, len(y)), y))
    return jax.vmap(one_step)(emission, y, trial)


def _as_one_series(model: DynamicProbit, y: Array) -> tuple[DynamicProbit, Array]:
    """The way from the state to y, for the n m values of independent series in turn."""
    n, m = y.shape

    def in_turn(x: Array) -> Array:
        return jnp.broadcast_to(x, (n, m)).reshape(-1, 1)

    outcome = as_one(model.outcome)
    spread = in_turn if outcome._per_step else lambda x: jnp.repeat(x, m, 0)
    parts = stored(model) | {
        "F": over_time(model.F, n).reshape(n * m, 1, -1),
        "V": in_turn(jnp.diagonal(model.V, 0, -2, -1))[..., None],
        "offset": in_turn(offsets_over_time(model, n)),
        "outcome": jax.tree.map(spread, outcome._over_time(n)),
    }
    return CompactModel.tree_unflatten(None, parts.values()), in_turn(y)


def _item_emissions(model: DynamicProbit, y: Array) -> tuple[Array, banded.Banded, Array, Observed]:
    """`emissions` for independent series, with V as a diagonal."""
    n, m = y.shape
    if isinstance(as_one(model.outcome), Mixed):
        H, V, offset, given = emissions(model, y, slice(None), jnp.zeros(n, np.int32))
        return H, banded.bands_of(V, 1), offset, given
    each = emissions(*_as_one_series(model, y), slice(None), jnp.zeros(n * m, np.int32))
    H, V, offset, given = jax.tree.map(lambda x: x.reshape(n, m, *x.shape[2:]), each)
    return H, banded.Banded(V.mT), offset, given


def suits(model: DynamicProbit, y: Array) -> Array:
    """Whether the outcome can give y (n, m), and the signal is known wherever y is."""
    n = len(y)
    outcome = as_one(model.outcome)._over_time(n)
    known = jnp.isfinite(over_time(model.F, n)).all(2) & jnp.isfinite(offsets_over_time(model, n))
    known &= ~jnp.isnan(diagonal(model.V))
    valid = (jnp.isnan(y) | (outcome._allows(y, model.num_series) & known)).all()
    return valid & jax.vmap(type(outcome)._suits)(outcome, over_time(known_noise(model.V), n)).all()


def _invalid(model: DynamicProbit, y: Array, system: StateSpace) -> Failures:
    """Under `jit` the values could not be checked beforehand."""
    if isinstance(system.steps.V, banded.Banded) and not isinstance(as_one(model.outcome), Mixed):
        model, y = _as_one_series(model, y)
    valid = suits(model, y) & all_finite(
        (
            stored(model)["G"],
            model.state_offset,
            known_noise(model.V),
            system.a0,
            system.P0_root,
            system.steps.W_root,
            system.steps.V_root,
        )
    )
    message = (
        "y must hold values that its outcome can give or NaN, the model must be finite where y is "
        "observed, and W, V, P0 must be covariances. Traced times must rise, and in float32 must "
        "count from near their start. Call outside jit to see which value is wrong."
    )
    return {(Cause.INPUT, message): ~valid}


def _noise(steps: Steps) -> Array:
    """The variance with which y sees each signal."""
    return banded.diagonal(steps.V) + steps.factor.variance


def _lost_in_the_model(system: StateSpace) -> Failures:
    """Whether P0 or W is so correlated that its last digit shows in the variance of z."""
    rows = system.steps.H.mT * lax.rsqrt(_noise(system.steps))[:, None]  # (n, p, m)
    n, _, m = rows.shape
    eps = jnp.finfo(rows.dtype).eps

    def excess(cov: banded.Matrix) -> Array:
        """Of the rounding of each z's variance over what is tolerable, in units of its noise."""
        sd = jnp.sqrt(banded.diagonal(cov))
        terms = (jnp.abs(rows) * sd[..., None]).sum(1) ** 2
        variance = (banded.times(cov, rows) * rows).sum(1)
        return (eps * terms - TOLERABLE * jnp.abs(variance)).sum() / (n * m)

    is_lost = excess(system.P0) > TOLERABLE
    if not banded.is_diagonal(system.steps.W):
        is_lost |= n * excess(system.steps.W) > TOLERABLE
    return rounding_failure(is_lost)


def _lost_in_y(problem: Problem, y: Array) -> Failures:
    """Whether the last digit of a measurement shows beside its noise."""
    steps = lax.stop_gradient(problem.system.steps)
    if not jax.tree.leaves(steps.factor) or y.shape[1] != steps.H.shape[1]:
        return {}
    y = lax.stop_gradient(y if problem.schedule is None else y[problem.schedule.step])
    size = jnp.where(problem.is_point, jnp.abs(y), 0)
    return rounding_failure(too_much_rounding(jnp.finfo(y.dtype).eps / 2 * size / steps.noise_sd))


def _order(model: DynamicProbit, series: Series) -> tuple[np.ndarray, int]:
    """The model's states with the columns last, and how many come before those."""
    # A basis carries a change in a dense G over to the columns, so there they stay states.
    stay = series.collinear and not isinstance(stored(model)["G"], banded.Banded)
    is_column = np.isin(np.arange(model.num_states), () if stay else series.columns)
    return np.argsort(is_column, stable=True), int((~is_column).sum())


def in_basis(model: DynamicProbit, series: Series, basis: Array | None) -> Problem:
    """The problem in this basis, without its failures."""
    y, length, schedule, outcome = series.y, series.length, None, as_one(model.outcome)
    trials, trial = trials_of(model, y), jnp.zeros(len(y), np.int32)
    step: Array | slice = slice(None)
    if outcome._most_trials > 1:
        schedule, length = _schedule(trials, series)
        step, trial = schedule.step, schedule.trial
    V: banded.Matrix
    if series.has_items:
        H, V, offset, given = _item_emissions(model, y)
    else:
        check_length(model, series.size)
        H, V, offset, given = emissions(model, y, step, trial)
    observed = jnp.broadcast_to(trial[:, None] < trials[step], offset.shape)

    a0, P0, G, W = model.a0, symmetric(model.P0), stored(model)["G"], stored(model)["W"]
    order, d = _order(model, series)
    if len(P0) > 1:
        noise = jnp.where(observed, banded.diagonal(V) + given.factor.variance, jnp.inf)
        P0 = with_checked_derivative(P0, *lax.stop_gradient((H, noise, W)))
    into: Any = None
    G, W = (banded.restricted(x, order[:d]) for x in (G, banded.symmetric(W)))
    P0_root, W_root = banded.root(P0), banded.root(W)
    if basis is not None:
        into, H = (2 * identity(basis) - basis[:, order.argsort()])[order], matmul(H, basis)
        a0, P0_root, P0 = matvec(into, a0), matmul(into, P0_root), matmul(matmul(into, P0), into.T)
    if basis is not None and series.collinear:
        own = into[:d, order[:d]]
        if not isinstance(G, banded.Banded):  # It commutes with G, but not with a change of G.
            G += tangent_only(matmul(matmul(into, G), basis) - G)
        W, W_root = matmul(matmul(own, banded.dense(W)), own.T), matmul(own, banded.dense(W_root))
    G, W, W_root = jax.tree.map(lambda x: over_time(x, len(y))[step], (G, W, W_root))
    if length is not None:
        moves = ((trial == 0) & (jnp.arange(len(H)) < length))[:, None, None]
        G = select(moves, G, banded.like(G, identity(P0[:d])))
        W, W_root = jax.tree.map(lambda x: jnp.where(moves, x, 0), (W, W_root))

    c = None if model.state_offset is None else state_offsets_over_time(model, len(y))
    c = c if c is None or length is None else jnp.where(moves[:, 0], c, 0)
    steps = only_observed(Steps(G, W, W_root, H, V, V, offset, given.factor, c), observed)
    chex.assert_type(jax.tree.leaves(steps), y.dtype)
    log_constant = jnp.where(observed, given.log_constant, 0).sum(1)
    is_point = observed & given.is_point
    system = StateSpace(a0, P0, P0_root, steps)
    return Problem(system, log_constant, is_point, basis, schedule, length, {}, inverse=into)


def with_model(problem: Problem, model: DynamicProbit, series: Series) -> Problem:
    """A problem that was made from this model, now with derivatives in the model's arrays."""
    own = in_basis(model, series, problem.basis)
    return problem._replace(system=own.system, log_constant=own.log_constant)


def _size(model: DynamicProbit, series: Series, **_: bool) -> int:
    return series.size * (model.num_states + model.num_series) ** 2


@compiled("centred", size=_size)
def to_problem(model: DynamicProbit, series: Series, centred: bool = True) -> Problem:
    """The model given y, as a linear Gaussian system with a factor on each z.

    If `centred`, the system's state may have a basis of its own, G and W may be `Banded`, and it
    has the series' columns.
    """
    given, allowed = series.y, as_one(model.outcome)._over_time(len(series.y))._allows
    # An invalid y fails below. Left in, its NaN would reach the gradient of a whole batch.
    series = dataclasses.replace(
        series, y=jnp.where(allowed(given, model.num_series), given, jnp.nan)
    )
    problem = in_basis(model, dataclasses.replace(series, columns=()), None)
    system = lax.stop_gradient(problem.system)
    failures = _invalid(model, given, system) | _lost_in_the_model(system)
    failures = either(failures, _lost_in_y(problem, series.y))
    (order, d), p = _order(model, series), model.num_states
    if not centred:
        problem = problem._replace(system=problem.system.dense())
    elif series.collinear and p > 1:
        rows = system.steps.H.mT * lax.rsqrt(_noise(system.steps))[:, None]
        variance = diagonal(system.P0) + banded.diagonal(system.steps.W).sum(0)
        basis = choose_basis(rows, stored(model)["G"], variance, order.argsort() < d)
        problem = in_basis(model, series, basis[:, order])
    elif d < p:
        reordered = (order != np.arange(p)).any()
        problem = in_basis(model, series, identity(system.P0)[:, order] if reordered else None)
    return problem._replace(failures=failures)
