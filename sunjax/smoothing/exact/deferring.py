"""Constraints that nearly always hold, and are cheaper to check than to sample.

Drawing a z reveals as much about θ whether or not its sign was in doubt, and all that is revealed
beyond y lowers the acceptance of blocks and merges. So the surest constraints are *deferred*: the
rest are sampled exactly, and a finished draw is kept only if it obeys the deferred ones too. That
is plain rejection, so the draws stay exact. With five drifting coefficients over 1,000 steps, a
draw takes 10,000 proposals in place of over 400,000.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.simulation_smoother import FilterGivenZ, too_vague
from sunjax.kalman.state_space import StateSpace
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

# How many of the deferred constraints a draw is expected to break, in the order tried.
_ALLOWANCES = (0.0, 0.3, 0.75, 1.5, 3.0)
# Another set-up is tried only while the draws would cost more proposals than this.
_WORTH_TRYING = 1e5


class Strategy(NamedTuple):
    """Which constraints to sample, and how."""

    deferred: Array  # (n, m)
    system: StateSpace  # Without the deferred constraints.
    given_z: FilterGivenZ
    plan: Plan
    log_cost: Array  # The predicted number of steps proposed per finished draw.


class _Search(NamedTuple):
    """The best strategy so far, and what EP said with no constraint deferred."""

    best: Any
    log_mass: Array
    risk: Array  # (n, m) The chance that each constraint fails, given all the others.
    failures: Failures
    turn: Array
    promising: Array


@compiled()
def _defer(system: StateSpace, search: _Search) -> tuple[Array, StateSpace]:
    """The constraints to defer at this turn, and the system without them."""
    ordered = jnp.sort(search.risk.ravel())
    allowance = jnp.array(_ALLOWANCES, ordered.dtype)[search.turn]
    deferred = search.risk <= jnp.where(jnp.cumsum(ordered) < allowance, ordered, -1).max()
    return deferred, system._replace(steps=only_observed(system.steps, ~deferred))


@compiled("depth", "force")
def _plan(
    white: StateSpace, deferred: Array, ep: Approximation, length: Array, depth: int, force: bool
) -> Strategy:
    reduced = white._replace(steps=only_observed(white.steps, ~deferred))
    plan, given_z = make_plan(reduced, ep, length, depth, force)
    return Strategy(deferred, reduced, given_z, plan, plan.log_cost)


def _is_cheaper(new: Strategy, best: Strategy) -> Array:
    return new.log_cost < best.log_cost


@compiled()
def _compare(
    search: _Search, new: Strategy, ep: Approximation, length: Array, count: Array
) -> _Search:
    best, first, log_mass = search.best, search.turn == 0, ep.log_terms.sum()
    rounding = either(ep.lost_to_rounding(), too_vague(new.given_z, new.system.steps.noise_sd))
    whole = log_mass, -jnp.expm1(ep.tilted(new.system).log_mass), rounding
    full_log_mass, risk, failures = select(
        first, whole, (search.log_mass, search.risk, search.failures)
    )
    log_cost = (new.log_cost + log_mass - full_log_mass).astype(risk.dtype)
    new = new._replace(log_cost=jnp.where(new.plan.converged, log_cost, jnp.inf))
    best = select(first | _is_cheaper(new, best), new, best)
    costly = best.log_cost > jnp.log(_WORTH_TRYING / count * length)
    promising = (search.turn + 1 < len(_ALLOWANCES)) & costly & succeeded(failures)
    return _Search(best, full_log_mass, risk, failures, search.turn + 1, promising)


def choose_strategy(
    problem: Problem, white: StateSpace, length: Array, count: int, depth: int, force: bool
) -> tuple[Strategy, Failures]:
    """Defer more and more constraints, and keep the strategy with the lowest predicted cost.

    `white` is the problem's system, whitened.
    """

    def attempt(search: _Search) -> tuple[Strategy, Approximation]:
        deferred, reduced = _defer(problem.system, search._replace(best=None))
        ep = approximate(problem._replace(system=reduced), tolerance=3e-2)
        return _plan(white, deferred, ep, length, depth, force), ep

    def next_attempt(search: _Search) -> _Search:
        new, ep = attempt(search)
        return _compare(search._replace(best=search.best or new), new, ep, length, count)

    zeros: Any = np.zeros(white.steps.offset.shape, white.a0.dtype)
    no: Any = np.False_
    start = _Search(None, zeros[0, 0], zeros, rounding_failure(no), no.astype(np.int32), ~no)
    if not is_eager():
        start = start._replace(best=blank_like(lambda: attempt(start)[0]))
    end = loop(lambda search: search.promising, next_attempt, start)
    return end.best, end.failures


def obeys_deferred(
    seed: Array, system: StateSpace, strategy: Strategy, states: Array, z: Array
) -> Array:
    """Draw the deferred z given states (n, p, R) and the other z (n, m, R). Do all obey?"""
    sampled = ~strategy.deferred

    def one_step(obeyed: Array, inputs: tuple) -> tuple[Array, None]:
        t, step, reduced_V, sampled, state, z = inputs
        noise = to_normal(uniforms(substream(seed, t), z.shape, z.dtype))
        free = step.offset[:, None] + apply(step.H, state) + apply(step.V_root, noise)
        if len(z) > 1:  # Condition the free draw on the sampled coordinates.
            gain = matmul(step.V, invert(reduced_V)[0]) * sampled
            free += apply(gain, z - free)
        width = step.factor.width
        inside = (free > 0) & (True if width is None else free < width[:, None])
        return obeyed & (sampled[:, None] | inside), None

    def check() -> Array:
        inputs = jnp.arange(len(z)), system.steps, strategy.system.steps.V, sampled, states, z
        return lax.scan(one_step, jnp.ones(z.shape[1:], bool), inputs)[0].all(0)

    return lax.cond(sampled.all(), lambda: jnp.ones(z.shape[-1], bool), check)
