"""The one place where observations become factors on z.

At each step the outcome writes the probability of y as

    p(y | z) = constant × factor(map z − origin).

For a binary y, the map is the paper's B = diag(2 y − 1), and the factor is 1 above zero and 0 below
it. So map z − origin is the z of a linear Gaussian *system*, with

    H = map F,    V = map V map',    offset = map offset − origin,

and every algorithm sees only that system and its factors. `to_problem` builds it, as a `Problem`.
On the way it gives a missing value a flat factor, makes the padding stand still, and may change
the states' basis (basis.py) and move the fixed coefficients to the end (columns.py).
"""

import dataclasses
from typing import NamedTuple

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
from sunjax.runtime.compiling import Tree, all_finite, compiled, select, tangent_only
from sunjax.runtime.failures import (
    TOLERABLE,
    Cause,
    Failures,
    either,
    rounding_failure,
    too_much_rounding,
)


class Schedule(NamedTuple):
    """How the N steps of a system stand for the n steps of a binomial model.

    The exact methods give each trial a step of its own. The state moves only at the first of them.
    """

    step: Array  # (N,) The model's step that each step of the system belongs to.
    trial: Array  # (N,) Which of that step's trials it is, from 0.
    first: Array  # (n,) The system's step for the first trial of each step of the model.
    last: Array  # (n,) The same for the last trial.


class Problem(NamedTuple):
    """A model of n steps, given y. Its system has N steps, with d factors at each."""

    system: StateSpace
    log_constant: Array  # (N,) Their sum, plus the log mean of the factors' product, is log p(y).
    is_point: Array  # (N, d) Whether y tells the value of each z.
    basis: Array | None  # (p, p) The model's state is this times the system's. None if they agree.
    schedule: Schedule | None  # None if the system's steps are the model's.
    length: Array | None  # The number of the system's steps before its padding, if it may have any.
    failures: Failures
    path: Array | None = None  # (n, p) What a `state_offset` adds to the states, for `SUNByStep`.
    inverse: Array | None = None  # (p, p) The inverse of the basis.

    @classmethod
    def of(cls, system: StateSpace) -> "Problem":
        """The problem of a system that stands for no model, and so is in its own terms."""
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
        """The model's number of steps, n, with any padding."""
        return len(self.log_constant if self.schedule is None else self.schedule.first)

    def at_first_trials(self, tree: Tree) -> Tree:
        """Arrays (N, …) over the system's steps as (n, …), by each step's first trial."""
        if self.schedule is None:
            return tree
        return _at_steps(tree, self.schedule.first)

    def at_last_trials(self, tree: Tree) -> Tree:
        """Arrays (N, …) over the system's steps as (n, …), by each step's last trial."""
        if self.schedule is None:
            return tree
        return _at_steps(tree, self.schedule.last)


def _at_steps(tree: Tree, steps: Array | slice) -> Tree:
    return jax.tree.map(lambda by_step: by_step[steps], tree)


def _work(model: DynamicProbit, series: Series, **_: bool) -> int:
    """About how many numbers `to_problem` handles."""
    return series.size * (model.num_states + model.num_series) ** 2


@compiled("may_transform", size=_work)
def to_problem(model: DynamicProbit, series: Series, may_transform: bool = True) -> Problem:
    """The model given y, as a linear Gaussian system with a factor on each z.

    If it `may_transform`, the system's state may have a basis of its own, G and W may be `Banded`,
    and it has the series' columns. Otherwise its states are the model's, and its matrices arrays.
    """
    given_y = series.y
    outcome = as_one(model.outcome)._over_time(len(given_y))
    # An invalid y fails below. Left in, its NaN would reach the gradient of a whole batch.
    valid_y = jnp.where(outcome._allows(given_y, model.num_series), given_y, jnp.nan)
    series = dataclasses.replace(series, y=valid_y)

    # The failures and the basis are found from the system in the model's own states.
    problem = in_basis(model, dataclasses.replace(series, columns=()), None)
    system = lax.stop_gradient(problem.system)
    failures = _invalid_input(model, given_y, system) | _lost_in_the_model(system)
    failures = either(failures, _lost_in_y(problem, valid_y))

    if not may_transform:
        return problem._replace(system=problem.system.dense(), failures=failures)
    p = model.num_states
    order = _order_of_states(model, series)
    if series.collinear and p > 1:
        loadings = _loadings_over_noise(system.steps)
        variance = diagonal(system.P0) + banded.diagonal(system.steps.W).sum(0)
        drifts = np.isin(np.arange(p), order.drifting)
        basis = choose_basis(loadings, model._stored_G, variance, drifts)
        problem = in_basis(model, series, basis[:, order.states])
    elif order.num_drifting < p:
        is_reordered = (order.states != np.arange(p)).any()
        permutation = identity(system.P0)[:, order.states] if is_reordered else None
        problem = in_basis(model, series, permutation)
    return problem._replace(failures=failures)


def with_model(problem: Problem, model: DynamicProbit, series: Series) -> Problem:
    """A problem that was made from this model, with derivatives in the model's arrays."""
    rebuilt = in_basis(model, series, problem.basis)
    return problem._replace(system=rebuilt.system, log_constant=rebuilt.log_constant)


def in_basis(model: DynamicProbit, series: Series, basis: Array | None) -> Problem:
    """The problem in a given basis (p, p), without a look for failures.

    The basis must put the series' columns last. None stands for the identity.
    """
    y = series.y
    trials = trials_of(model, y)
    schedule = None
    length = series.length
    step: Array | slice = slice(None)
    trial = jnp.zeros(len(y), np.int32)
    if as_one(model.outcome)._most_trials > 1:
        schedule, length = _schedule(trials, series)
        step = schedule.step
        trial = schedule.trial

    if series.has_items:
        mapped = _item_emissions(model, y)
    else:
        check_length(model, series.size)
        mapped = emissions(model, y, step, trial)
    is_observed = jnp.broadcast_to(trial[:, None] < trials[step], mapped.offset.shape)

    prior = _prior_of_states(model, series, _checked_P0(model, mapped, is_observed), basis)
    H = mapped.H if basis is None else matmul(mapped.H, basis)
    steps = Steps(
        G=_at_steps(over_time(prior.G, len(y)), step),
        W=_at_steps(over_time(prior.W, len(y)), step),
        W_root=_at_steps(over_time(prior.W_root, len(y)), step),
        H=H,
        V=mapped.V,
        V_root=mapped.V,  # `only_observed` takes the root.
        offset=mapped.offset,
        factor=mapped.observed.factor,
        state_offset=None if model.state_offset is None else state_offsets_over_time(model, len(y)),
    )
    if length is not None:
        # The state stands still between the trials of one step, and in the padding.
        moves = (trial == 0) & (jnp.arange(len(H)) < length)
        steps = _moving_only_at(steps, moves)
    steps = only_observed(steps, is_observed)
    chex.assert_type(jax.tree.leaves(steps), y.dtype)
    return Problem(
        system=StateSpace(a0=prior.a0, P0=prior.P0, P0_root=prior.P0_root, steps=steps),
        log_constant=jnp.where(is_observed, mapped.observed.log_constant, 0).sum(1),
        is_point=is_observed & mapped.observed.is_point,
        basis=basis,
        schedule=schedule,
        length=length,
        failures={},
        inverse=prior.inverse_basis,
    )


# The steps and their emissions.


def trials_of(model: DynamicProbit, y: Array) -> Array:
    """How many z (n, m) stand behind each value of y. That is 0 for a missing one."""
    outcome = as_one(model.outcome)._over_time(len(y))
    is_missing = jnp.isnan(y)
    trials = jax.vmap(type(outcome)._trials)(outcome, y)
    return jnp.where(is_missing, 0, trials).astype(np.int32)


def _schedule(trials: Array, series: Series) -> tuple[Schedule, Array]:
    """The schedule for these trials (n, m), and the number of the system's steps that it uses."""
    n = len(trials)
    counts = jnp.maximum(trials.max(1), 1)  # The state moves even if all of y is missing.
    if series.length is not None:
        counts = jnp.where(jnp.arange(n) < series.length, counts, 0)
    ends = jnp.cumsum(counts, dtype=np.int32)
    starts = ends - counts
    positions = jnp.arange(series.size, dtype=np.int32)
    step = jnp.minimum(jnp.searchsorted(ends, positions, "right"), n - 1)
    schedule = Schedule(
        step=step,
        trial=positions - starts[step],
        first=jnp.minimum(starts, series.size - 1),
        last=ends - 1,
    )
    return schedule, ends[-1]


class MappedEmission(NamedTuple):
    """The law of the system's z given the state, which is N(offset + H θ, V), at each step."""

    H: Array  # (N, d, p)
    V: banded.Matrix  # (N, d, d)
    offset: Array  # (N, d)
    observed: Observed  # The map and the origin that gave those, and the factor on z.


def emissions(model: DynamicProbit, y: Array, step: Array | slice, trial: Array) -> MappedEmission:
    """The emissions of these steps of the model and trials (N,), as if no y were missing."""
    emission, y = _at_steps((emission_of(model, len(y)), y), step)
    return jax.vmap(_mapped_emission)(emission, y, trial)


def _mapped_emission(emission: Emission, y: Array, trial: Array) -> MappedEmission:
    """The emission of one step and trial. A missing y counts as zero."""
    noise_cov = known_noise(emission.V)
    observed = emission.outcome._observed(jnp.where(jnp.isnan(y), 0, y), noise_cov, trial)
    H = matmul(observed.map, emission.F)
    V = matmul(matmul(observed.map, noise_cov), observed.map.T)
    if not observed.factor.is_exact:
        # A factor with a variance of its own acts on a z without noise. That z gets as much as
        # rounding would give it, so that no root is singular.
        has_noise = jnp.asarray(observed.factor.variance) == 0
        V = jnp.where(has_noise[:, None] & has_noise, V, 0)
        V += jnp.finfo(V.dtype).eps * observed.factor.variance * identity(V)
    offset = matvec(observed.map, emission.offset) - observed.origin
    return MappedEmission(H=H, V=V, offset=offset, observed=observed)


def _item_emissions(model: DynamicProbit, y: Array) -> MappedEmission:
    """`emissions` of all steps, for series with independent noise. V is a `Banded` diagonal."""
    n, m = y.shape
    if isinstance(as_one(model.outcome), Mixed):
        mapped = emissions(model, y, slice(None), jnp.zeros(n, np.int32))
        return mapped._replace(V=banded.bands_of(mapped.V, 1))

    # Taking the values one at a time forms no m × m matrix.
    long_model, long_y = _as_one_series(model, y)
    by_value = emissions(long_model, long_y, slice(None), jnp.zeros(n * m, np.int32))
    mapped = jax.tree.map(lambda x: x.reshape(n, m, *x.shape[2:]), by_value)
    return mapped._replace(V=banded.Banded(mapped.V.mT))


def _as_one_series(model: DynamicProbit, y: Array) -> tuple[DynamicProbit, Array]:
    """Independent series as a single one, with their n m values in turn.

    Only the model's emission is valid. Its G and W still have the given steps.
    """
    n, m = y.shape

    def in_turn(values: Array) -> Array:
        return jnp.broadcast_to(values, (n, m)).reshape(-1, 1)

    def for_each_series(by_step: Array) -> Array:
        return jnp.repeat(by_step, m, 0)

    outcome = as_one(model.outcome)
    parts = stored(model)
    parts["F"] = over_time(model.F, n).reshape(n * m, 1, -1)
    parts["V"] = in_turn(jnp.diagonal(model.V, 0, -2, -1))[..., None]
    parts["offset"] = in_turn(offsets_over_time(model, n))
    spread = in_turn if outcome._per_step else for_each_series
    parts["outcome"] = jax.tree.map(spread, outcome._over_time(n))
    return CompactModel.tree_unflatten(None, parts.values()), in_turn(y)


def _moving_only_at(steps: Steps, moves: Array) -> Steps:
    """The steps, with a state that stands still wherever `moves` (N,) is False."""
    mask = moves[:, None, None]
    num_drifting = steps.G.shape[-1]
    unit = np.eye(num_drifting, dtype=steps.H.dtype)
    G = select(mask, steps.G, banded.like(steps.G, unit))
    W, W_root = jax.tree.map(lambda x: jnp.where(mask, x, 0), (steps.W, steps.W_root))
    state_offset = steps.state_offset
    if state_offset is not None:
        state_offset = jnp.where(moves[:, None], state_offset, 0)
    return steps._replace(G=G, W=W, W_root=W_root, state_offset=state_offset)


# The states.


class _Order(NamedTuple):
    """The system's order of the model's states, in which the columns come last."""

    states: np.ndarray  # (p,) The model's state at each of the system's places.
    num_drifting: int  # How many come before the columns.

    @property
    def drifting(self) -> np.ndarray:
        """The model's states that are not columns."""
        return self.states[: self.num_drifting]


def _order_of_states(model: DynamicProbit, series: Series) -> _Order:
    columns = series.columns
    if series.collinear and not isinstance(model._stored_G, banded.Banded):
        columns = ()  # A basis carries a change in a dense G over to them, so they stay states.
    is_column = np.isin(np.arange(model.num_states), columns)
    return _Order(states=np.argsort(is_column, stable=True), num_drifting=int((~is_column).sum()))


class _Prior(NamedTuple):
    """The law of the system's states before any y. G and W cover only those that drift."""

    a0: Array
    P0: Array
    P0_root: Array
    G: banded.Matrix
    W: banded.Matrix
    W_root: banded.Matrix
    inverse_basis: Array | None  # (p, p) What took the model's states to these.


def _checked_P0(model: DynamicProbit, mapped: MappedEmission, is_observed: Array) -> Array:
    """The model's P0, whose derivative is NaN if rounding would spoil it."""
    P0 = symmetric(model.P0)
    if len(P0) == 1:
        return P0
    noise = banded.diagonal(mapped.V) + mapped.observed.factor.variance
    noise = jnp.where(is_observed, noise, jnp.inf)
    H, noise, W = lax.stop_gradient((mapped.H, noise, model._stored_W))
    return with_checked_derivative(P0, H, noise, W)


def _prior_of_states(
    model: DynamicProbit, series: Series, P0: Array, basis: Array | None
) -> _Prior:
    """The model's prior, with this P0, for the states θ' with θ = basis θ'."""
    order = _order_of_states(model, series)
    W = banded.restricted(banded.symmetric(model._stored_W), order.drifting)
    G = banded.restricted(model._stored_G, order.drifting)
    prior = _Prior(
        a0=model.a0,
        P0=P0,
        P0_root=jnp.asarray(banded.dense(banded.root(P0))),
        G=G,
        W=W,
        W_root=banded.root(W),
        inverse_basis=None,
    )
    if basis is None:
        return prior

    # The basis is the B of basis.py, whose inverse is 2I − B, with its columns in the new order.
    B = basis[:, order.states.argsort()]
    inverse = (2 * identity(basis) - B)[order.states]
    prior = prior._replace(
        a0=matvec(inverse, prior.a0),
        P0_root=matmul(inverse, prior.P0_root),
        P0=matmul(matmul(inverse, P0), inverse.T),
        inverse_basis=inverse,
    )
    if not series.collinear:  # The basis only reorders the states, as was done above for G and W.
        return prior

    among_drifting = inverse[: order.num_drifting, order.drifting]
    if not isinstance(G, banded.Banded):
        # The basis commutes with G, but not with a change of G.
        G += tangent_only(matmul(matmul(inverse, G), basis) - G)
    return prior._replace(
        G=G,
        W=matmul(matmul(among_drifting, banded.dense(W)), among_drifting.T),
        W_root=matmul(among_drifting, banded.dense(prior.W_root)),
    )


# The failures.


def suits(model: DynamicProbit, y: Array) -> Array:
    """Whether the outcome can give y (n, m), and the signal and noise are known wherever y is."""
    n = len(y)
    outcome = as_one(model.outcome)._over_time(n)
    is_known = jnp.isfinite(over_time(model.F, n)).all(2)
    is_known &= jnp.isfinite(offsets_over_time(model, n))
    is_known &= ~jnp.isnan(diagonal(model.V))
    y_is_valid = jnp.isnan(y) | (outcome._allows(y, model.num_series) & is_known)
    V = over_time(known_noise(model.V), n)
    outcome_is_valid = jax.vmap(type(outcome)._suits)(outcome, V)
    return y_is_valid.all() & outcome_is_valid.all()


def _invalid_input(model: DynamicProbit, y: Array, system: StateSpace) -> Failures:
    """Whether the input is one that would have been refused, had it not been traced."""
    has_items = isinstance(system.steps.V, banded.Banded)
    if has_items and not isinstance(as_one(model.outcome), Mixed):
        model, y = _as_one_series(model, y)
    is_valid = suits(model, y)
    arrays = model._stored_G, model.state_offset, known_noise(model.V), system.a0
    # The root of a matrix that is no covariance is NaN.
    roots = system.P0_root, system.steps.W_root, system.steps.V_root
    is_valid &= all_finite((arrays, roots))
    message = (
        "y must hold values that its outcome can give or NaN, the model must be finite where y is "
        "observed, and W, V, P0 must be covariances. Traced times must not fall, and in float32 "
        "must count from near their start. Call outside jit to see which value is wrong."
    )
    return {(Cause.INPUT, message): ~is_valid}


def _loadings_over_noise(steps: Steps) -> Array:
    """H' (N, p, d), with each z in units of the sd with which y sees its signal."""
    noise_variance = banded.diagonal(steps.V) + steps.factor.variance
    return steps.H.mT * lax.rsqrt(noise_variance)[:, None]


def _lost_in_the_model(system: StateSpace) -> Failures:
    """Whether P0 or W is so correlated that its last digit shows in the variance of z."""
    loadings = _loadings_over_noise(system.steps)
    n, _, m = loadings.shape
    eps = jnp.finfo(loadings.dtype).eps

    def mean_excess(cov: banded.Matrix) -> Array:
        """By how much the rounding of a z's variance exceeds what is tolerable, over its noise."""
        sd = jnp.sqrt(banded.diagonal(cov))
        variance_if_none_cancels = (jnp.abs(loadings) * sd[..., None]).sum(1) ** 2
        variance = (banded.times(cov, loadings) * loadings).sum(1)
        excess = eps * variance_if_none_cancels - TOLERABLE * jnp.abs(variance)
        return excess.sum() / (n * m)

    is_lost = mean_excess(system.P0) > TOLERABLE
    if not banded.is_diagonal(system.steps.W):
        is_lost |= n * mean_excess(system.steps.W) > TOLERABLE  # W is added at each step.
    return rounding_failure(is_lost)


def _lost_in_y(problem: Problem, y: Array) -> Failures:
    """Whether the last digit of a measurement shows beside its noise."""
    steps = lax.stop_gradient(problem.system.steps)
    has_only_half_lines = not jax.tree.leaves(steps.factor)
    has_one_factor_each = y.shape[1] == steps.H.shape[1]
    if has_only_half_lines or not has_one_factor_each:
        return {}
    if problem.schedule is not None:
        y = y[problem.schedule.step]
    size = jnp.where(problem.is_point, jnp.abs(lax.stop_gradient(y)), 0)
    rounding = jnp.finfo(y.dtype).eps / 2 * size
    return rounding_failure(too_much_rounding(rounding / steps.noise_sd))
