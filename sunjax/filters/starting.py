"""The state before a run's first step, with the structure that all its later states will have.

A scan needs that. A given state may lack it, since it can come from draws, from a file, from
another precision, or from a method with other options.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.filters.lookahead import resume_window, with_state_offset
from sunjax.filters.method import FilterMethod
from sunjax.filters.state import FilterState, Lag, Particles, initial_state
from sunjax.kalman.sites import flat_sites
from sunjax.kalman.state_space import StateSpace
from sunjax.models.observations import Problem
from sunjax.outcomes.factors import empty_steps
from sunjax.runtime.compiling import compiled


def _size_of_means(problem: Problem, _: FilterState | None, method: FilterMethod) -> int:
    """How many numbers `prepare_start` works on, which decides how well it is optimised."""
    return problem.system.a0.size * method._num_components


@compiled("method", optimised=True, size=_size_of_means)
def prepare_start(
    problem: Problem, state: FilterState | None, method: FilterMethod
) -> tuple[Problem, FilterState]:
    """The problem and the state, made to suit each other. Without a state, it is the prior."""
    system = problem.system
    k = method._lag
    if k > 0:
        system = system._replace(steps=with_state_offset(system.steps))
    if state is None:
        state = _prior_state(system, method)
    else:
        state = _without_unsuitable_lag(state, system, k)
        system, state = resume_window(system, state)

    state = _in_precision(state, system.a0.dtype)
    if k > 0 and state.lag is None:
        # A lookahead begins with k steps that neither move the state nor say anything about it.
        steps = empty_steps(system.steps, k)
        lag = Lag(particles=state.particles, steps=steps, sites=flat_sites(steps.offset))
        state = state._replace(lag=lag)
    return problem._replace(system=system), _with_oversampling(state, method._oversamples)


def _prior_state(system: StateSpace, method: FilterMethod) -> FilterState:
    """The prior N(a0, P0), as a mixture whose components are all the same."""
    means = jnp.broadcast_to(system.a0[:, None], (len(system.a0), method._num_components))
    return initial_state(means, system.P0_root, gaussian=True)


def _without_unsuitable_lag(state: FilterState, system: StateSpace, k: int) -> FilterState:
    """The state without the steps that it holds back, if they do not fit this system and this k.

    A state from `warm_start` holds empty steps for one series, since it has seen no model.
    """
    _, d, p = system.shape
    if state.lag is None or state.lag.steps.H.shape == (k, d, p):
        return state
    is_still_prior = state.gaussian_start & (state.time == 0)
    return state._replace(lag=None, gaussian_start=is_still_prior)


def _in_precision(state: FilterState, dtype: jnp.dtype) -> FilterState:
    """The state with all its floats in this type."""

    def converted(array: Array) -> Array:
        return array.astype(dtype) if array.dtype.kind == "f" else array

    return jax.tree.map(converted, state)


def _with_oversampling(state: FilterState, oversamples: bool) -> FilterState:
    """The state whose particles carry their oversampling if the method does, and otherwise not."""

    def adapted(particles: Particles) -> Particles:
        if not oversamples:
            return particles._replace(log_boost=None)
        if particles.log_boost is None:
            return particles._replace(log_boost=jnp.zeros_like(particles.log_weights))
        return particles

    state = state._replace(particles=adapted(state.particles))
    if state.lag is None:
        return state
    return state._replace(lag=state.lag._replace(particles=adapted(state.lag.particles)))
