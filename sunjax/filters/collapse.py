"""Telling when a particle filter has collapsed, which its effective sample size may not show.

Resampling restores the ESS but not the variety of the particles, so we count *families*: the
descendants of one particle. Copies drift apart again on the scale of cov(θ | z, start), and every
32 steps each particle founds a new family. If nearly all weight falls to one or two families within
that time, the data has left the particles behind, as after a sudden change of regime.

While the state is far more uncertain than copies can drift, it is *diffuse*. No new families are
founded then, and a whole family is worth only one particle.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.filters.state import FilterState, Particles
from sunjax.filters.window import single_window
from sunjax.gaussian import kalman
from sunjax.gaussian.chain import Steps
from sunjax.gaussian.linalg import cholesky, diagonal, gram, identity, matmul, matvec
from sunjax.runtime.batching import update_if

_FOUND_EVERY, _COUNT_EVERY = 32, 8  # Steps.
_DIFFUSE = 50.0  # Variances this many times cov(θ | z, start) are beyond the reach of copies.


def root_given_z(state: FilterState, step: Steps) -> Array:
    """The root of cov(θ | z, start) after this step, for filters that run no Kalman filter."""
    return single_window(state.root_given_z, step).last.root


def is_diffuse(state: FilterState, step: Steps) -> Array:
    """Whether the state is diffuse as it takes this step, in any direction."""
    mean = matvec(step.G, state.summary.mean)
    cov = matmul(matmul(step.G, state.summary.cov), step.G.T)
    reach = gram(kalman.predict(state.root_given_z, step.G, step.W_root))
    rounding = 1e-4 * diagonal(cov) + (1e-4 * mean) ** 2 + 1e-30
    return ~jnp.isfinite(cholesky(_DIFFUSE * reach + rounding * identity(cov) - cov)).all()


def found_families(state: FilterState, diffuse: Array) -> FilterState:
    """The state, with a family for each particle if that is due."""
    due = (state.time % _FOUND_EVERY == 0) & ~diffuse

    def found(particles: Particles) -> Particles:
        family = update_if(
            due, lambda old, _: jnp.arange(len(old), dtype=old.dtype), particles.family, ()
        )
        return particles._replace(family=family)

    if state.lag is None:
        return state._replace(particles=found(state.particles))
    return state._replace(lag=state.lag._replace(particles=found(state.lag.particles)))


def is_healthy(state: FilterState, ess: Array, diffuse: Array) -> Array:
    """Whether enough particles, and enough families, have survived a step with this ESS."""
    weights = state.summary.weights
    count = len(weights)

    def count_families(_: Array, labelled: tuple[Array, Array]) -> Array:
        shares = jax.ops.segment_sum(*labelled, count)
        return 1 / (shares @ shares)

    due = diffuse | ((state.time + 1) % _COUNT_EVERY == 0)
    families = update_if(due, count_families, ess, (weights, state.particles.family))
    # A small filter is noisy by request, so less is asked of it.
    fewest = jnp.where(diffuse, min(10, count / 50), min(3, count / 200))
    return ~(ess < min(10, count / 20)) & ~(families < fewest)
