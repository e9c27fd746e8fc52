"""Constraints that nearly always hold, and are cheaper to check than to sample.

Drawing a z reveals as much about θ whether or not its sign was in doubt, and all that is revealed
beyond y lowers the acceptance of blocks and merges. So the surest constraints are lifted, the rest
are sampled exactly, and a finished draw is kept only if it obeys the lifted ones too. That is plain
rejection, so the draws stay exact. With strong signals it gains orders of magnitude.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.chain import Chain, without_constraints
from sunjax.kalman.simulation_smoother import FilterGivenZ, filter_given_z
from sunjax.numerics.linalg import apply, invert, matmul
from sunjax.numerics.tails import upper_tail
from sunjax.numerics.uniforms import substream, to_normal, uniforms
from sunjax.runtime.compiling import select
from sunjax.smoothing.ep import expectation_propagation, log_likelihood_terms
from sunjax.smoothing.exact.plan import Plan, make_plan

# How many of the lifted constraints a draw is expected to break, in the order tried.
_ALLOWANCES = (0.0, 0.3, 0.75, 1.5, 3.0)
# Another set-up is tried only while the draws would cost more proposals than this.
_WORTH_TRYING = 1e5


class Strategy(NamedTuple):
    """Which constraints to sample, and how."""

    deferred: Array  # (n, m)
    chain: Chain  # Without the deferred constraints.
    given_z: FilterGivenZ
    plan: Plan
    log_cost: Array  # The predicted number of steps proposed per finished draw.


def _is_cheaper(new: Strategy, best: Strategy) -> Array:
    return new.log_cost < best.log_cost


def choose_strategy(chain: Chain, length: Array, count: int, depth: int, force: bool) -> Strategy:
    """Defer more and more constraints, and keep the strategy with the lowest predicted cost."""

    @jax.jit  # So that its trace serves both for the shapes and for the loop.
    def attempt(deferred: Array) -> tuple[Strategy, Array, Array]:
        reduced = chain._replace(steps=without_constraints(chain.steps, ~deferred))
        ep, _ = expectation_propagation(reduced, rough=True)
        given_z = filter_given_z(reduced)
        plan = make_plan(reduced, ep, given_z, length, depth, force)
        log_mass = log_likelihood_terms(ep).sum()
        strategy = Strategy(deferred, reduced, given_z, plan, plan.log_cost)
        return strategy, log_mass, upper_tail(-ep.cavities.t)

    def next_attempt(carry: tuple) -> tuple:
        best, full_log_mass, risk, turn = carry
        # `risk` is the chance that a constraint fails, given all the others.
        ordered = jnp.sort(risk.ravel())
        limit = jnp.where(
            jnp.cumsum(ordered) < jnp.array(_ALLOWANCES, risk.dtype)[turn], ordered, -1
        )
        new, log_mass, new_risk = attempt(risk <= limit.max())
        full_log_mass, risk = select(turn == 0, (log_mass, new_risk), (full_log_mass, risk))
        log_cost = (new.log_cost + log_mass - full_log_mass).astype(risk.dtype)
        new = new._replace(log_cost=jnp.where(new.plan.converged, log_cost, jnp.inf))
        better = (turn == 0) | _is_cheaper(new, best)
        return select(better, new, best), full_log_mass, risk, turn + 1

    def promising(carry: tuple) -> Array:
        best, _, _, turn = carry
        costly = best.log_cost > jnp.log(_WORTH_TRYING / count * length)
        return (turn == 0) | ((turn < len(_ALLOWANCES)) & costly)

    shapes = jax.eval_shape(attempt, jnp.zeros(chain.steps.offset.shape, bool))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    start: tuple = (*blank, 0)
    return lax.while_loop(promising, next_attempt, start)[0]


def obeys_deferred(seed: Array, chain: Chain, strategy: Strategy, states: Array, z: Array) -> Array:
    """Draw the deferred z given states (n, p, R) and the other z (n, m, R). Are all positive?"""
    sampled = ~strategy.deferred

    def one_step(obeyed: Array, inputs: tuple) -> tuple[Array, None]:
        t, step, reduced_V, sampled, state, z = inputs
        noise = to_normal(uniforms(substream(seed, t), z.shape, z.dtype))
        free = step.offset[:, None] + apply(step.H, state) + apply(step.V_root, noise)
        if len(z) > 1:  # Condition the free draw on the sampled coordinates.
            gain = matmul(step.V, invert(reduced_V)[0]) * sampled
            free += apply(gain, z - free)
        return obeyed & (sampled[:, None] | (free > 0)), None

    def check() -> Array:
        inputs = jnp.arange(len(z)), chain.steps, strategy.chain.steps.V, sampled, states, z
        return lax.scan(one_step, jnp.ones(z.shape[1:], bool), inputs)[0].all(0)

    return lax.cond(sampled.all(), lambda: jnp.ones(z.shape[-1], bool), check)
