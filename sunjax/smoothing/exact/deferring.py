"""Constraints that nearly always hold, and are cheaper to check than to sample.

Drawing a z reveals as much about θ whether or not its sign was in doubt, and all that is revealed
beyond y lowers the acceptance of blocks and merges. So the surest constraints are *deferred*: the
rest are sampled exactly, and a finished draw is kept only if it obeys the deferred ones too. That
is plain rejection, so the draws stay exact. With five drifting coefficients over 1,000 steps, a
draw takes 10,000 proposals in place of over 400,000.

A constraint's *risk* is EP's probability that it fails, given all the others. Deferring more makes
a candidate cheaper, but fewer of them pass: the share is p(y) / p(y without the deferred values).
So a few strategies are planned, and the one with the lowest predicted cost is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.kalman.simulation_smoother import FilterGivenZ, too_vague
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.models.observations import Problem
from sunjax.numerics.linalg import apply, invert, matmul
from sunjax.numerics.uniforms import substream, to_normal, uniforms
from sunjax.outcomes.factors import only_observed
from sunjax.runtime.compiling import blank_like, compiled, select
from sunjax.runtime.failures import Failures, either, rounding_failure, succeeded
from sunjax.runtime.internals import is_eager
from sunjax.runtime.waiting import loop
from sunjax.smoothing.ep import Approximation, approximate
from sunjax.smoothing.exact.plan import Plan, make_plan

# How many of the deferred constraints a candidate is expected to break, in each strategy that is
# tried. The first defers none. A finer grid would find a better one, but each needs its own plan.
_ALLOWANCES = (0.0, 0.3, 0.75, 1.5, 3.0)
# Planning takes time too, so another strategy is tried only while all the draws would cost more
# proposals of the whole series than this.
_WORTH_TRYING = 1e5
# In standard deviations of z. EP only steers the plan, so it may stop early.
_EP_TOLERANCE = 3e-2


class Strategy(NamedTuple):
    """Which constraints to sample, and how."""

    deferred: Array  # (n, m)
    system: StateSpace  # Whitened, and without the deferred constraints.
    given_z: FilterGivenZ  # That system's Kalman filter.
    plan: Plan
    log_cost: Array  # The log of the predicted number of steps proposed for each draw that passes.


class _Undeferred(NamedTuple):
    """What EP says with no constraint deferred. The first attempt finds it."""

    log_mass: Numbers  # The log probability of all constraints.
    risk: Numbers  # (n, m)
    failures: Failures


class _Search(NamedTuple):
    """The search for the cheapest strategy."""

    best: Strategy | None  # None before the first attempt.
    undeferred: _Undeferred
    attempt: Numbers  # The index in `_ALLOWANCES` of the next one.
    promising: Numbers  # Whether to make it.


def choose_strategy(
    problem: Problem, white: StateSpace, length: Array, count: int, depth: int, force: bool
) -> tuple[Strategy, Failures]:
    """Defer more and more constraints, and keep the strategy with the lowest predicted cost.

    Args:
        problem: the model given y.
        white: its system, whitened.
        length: the number of steps before the padding.
        count: the number of draws that are wanted.
        depth: as in `make_plan`.
        force: as in `make_plan`.
    """

    def next_strategy(search: _Search) -> tuple[Strategy, Approximation]:
        deferred, reduced = _defer(problem.system, search.undeferred.risk, search.attempt)
        ep = approximate(problem._replace(system=reduced), tolerance=_EP_TOLERANCE)
        return _plan(white, deferred, ep, length, depth, force), ep

    def one_attempt(search: _Search) -> _Search:
        new, ep = next_strategy(search)
        if search.best is None:  # So that one program serves the first attempt and the later ones.
            search = search._replace(best=new)
        return _compare(search, new, ep, length, count)

    # In NumPy, so that no program is compiled to make it.
    dtype = white.a0.dtype
    unknown = _Undeferred(
        log_mass=np.zeros((), dtype),
        risk=np.zeros(white.steps.offset.shape, dtype),
        failures=rounding_failure(np.array(False)),  # type: ignore[arg-type]
    )
    start = _Search(
        best=None, undeferred=unknown, attempt=np.zeros((), np.int32), promising=np.array(True)
    )
    if not is_eager():  # A traced loop must begin with all that it will carry.
        start = start._replace(best=blank_like(lambda: next_strategy(start)[0]))
    end = loop(lambda search: search.promising, one_attempt, start)
    assert end.best is not None
    return end.best, end.undeferred.failures


@compiled()
def _defer(system: StateSpace, risk: Array, attempt: Array) -> tuple[Array, StateSpace]:
    """The surest constraints (n, m) whose risks fit the allowance, and the system without them."""
    rising = jnp.sort(risk.ravel())
    allowance = jnp.array(_ALLOWANCES, rising.dtype)[attempt]
    fits = jnp.cumsum(rising) < allowance
    highest_risk = jnp.where(fits, rising, -1).max()  # It is −1 if none fits.
    deferred = risk <= highest_risk
    return deferred, _without(system, deferred)


def _without(system: StateSpace, deferred: Array) -> StateSpace:
    """The system as if y were missing wherever its constraint is deferred."""
    return system._replace(steps=only_observed(system.steps, ~deferred))


@compiled("depth", "force")
def _plan(
    white: StateSpace, deferred: Array, ep: Approximation, length: Array, depth: int, force: bool
) -> Strategy:
    """The strategy that defers these constraints. Its cost is still that of a candidate."""
    reduced = _without(white, deferred)
    plan, given_z = make_plan(reduced, ep, length, depth, force)
    return Strategy(
        deferred=deferred, system=reduced, given_z=given_z, plan=plan, log_cost=plan.log_cost
    )


def _is_cheaper(new: Strategy, best: Strategy) -> Array:
    """Whether to prefer the new strategy. A test replaces this, to make the sampler defer much."""
    return new.log_cost < best.log_cost


@compiled()
def _compare(
    search: _Search, new: Strategy, ep: Approximation, length: Array, count: Array
) -> _Search:
    """The search after an attempt that gave this strategy, and EP's fit to its constraints."""
    assert search.best is not None
    is_first = search.attempt == 0
    log_mass = ep.log_terms.sum()
    rounding = either(ep.lost_to_rounding(), too_vague(new.given_z, new.system.steps.noise_sd))
    risk = -jnp.expm1(ep.tilted(new.system).log_mass)
    if_first = _Undeferred(log_mass=log_mass, risk=risk, failures=rounding)
    undeferred = select(is_first, if_first, search.undeferred)

    # The share of candidates that pass is the mass of all constraints over that of the sampled.
    log_cost = (new.log_cost + log_mass - undeferred.log_mass).astype(undeferred.risk.dtype)
    new = new._replace(log_cost=jnp.where(new.plan.converged, log_cost, jnp.inf))
    best = select(is_first | _is_cheaper(new, search.best), new, search.best)

    is_costly = best.log_cost > jnp.log(_WORTH_TRYING / count * length)
    attempt = search.attempt + 1
    promising = (attempt < len(_ALLOWANCES)) & is_costly & succeeded(undeferred.failures)
    return _Search(best=best, undeferred=undeferred, attempt=attempt, promising=promising)


class _CandidateStep(NamedTuple):
    """One step of R candidates, or all with time first."""

    t: Array
    step: Steps  # With all its constraints.
    reduced_V: Array  # (m, m) The V of the step without the deferred ones.
    sampled: Array  # (m,) Which constraints were not deferred.
    state: Array  # (p, R)
    z: Array  # (m, R) Only the sampled rows count.


def obeys_deferred(
    seed: Array, system: StateSpace, strategy: Strategy, states: Array, z: Array
) -> Array:
    """Whether each of R candidates obeys all the deferred constraints of the whitened system.

    The deferred z are drawn given the candidates' states (n, p, R) and their sampled z (n, m, R).
    """
    n, m, count = z.shape
    sampled = ~strategy.deferred

    def one_step(obeyed: Array, candidates: _CandidateStep) -> tuple[Array, None]:
        t, step, reduced_V, sampled, state, z = candidates
        noise = to_normal(uniforms(substream(seed, t), (m, count), z.dtype))
        drawn = step.offset[:, None] + apply(step.H, state) + apply(step.V_root, noise)
        if m > 1:  # The noise may be correlated, so condition this draw on the sampled z.
            reduced_precision, _ = invert(reduced_V)
            gain = jnp.where(sampled, matmul(step.V, reduced_precision), 0)
            drawn += apply(gain, z - drawn)
        inside = drawn > 0
        if step.factor.width is not None:
            inside &= drawn < step.factor.width[:, None]
        return obeyed & (sampled[:, None] | inside), None

    def check() -> Array:
        candidates = _CandidateStep(
            t=jnp.arange(n),
            step=system.steps,
            reduced_V=strategy.system.steps.V,
            sampled=sampled,
            state=states,
            z=z,
        )
        obeyed, _ = lax.scan(one_step, jnp.ones((m, count), bool), candidates)
        return obeyed.all(0)

    return lax.cond(sampled.all(), lambda: jnp.ones(count, bool), check)
