"""Telling when a particle filter has collapsed, which its effective sample size may not show.

Resampling restores the ESS but not the variety of the particles, so we count their ancestors at an
earlier step. Copies drift apart again on the scale of cov(θ | z, start), and every 32 steps each
particle becomes its own ancestor. If nearly all weight falls to one or two ancestors within that
time, the data has left the particles behind, as after a sudden change of regime.

While the state is far more uncertain than copies can drift, it is *diffuse*. The ancestors are not
renewed then, and all the descendants of one are worth only one particle.
"""

import jax.numpy as jnp
from jax import Array

from sunjax.filters.state import FilterState
from sunjax.filters.window import single_window
from sunjax.kalman import square_root
from sunjax.kalman.state_space import Steps
from sunjax.numerics.importance import sum_by
from sunjax.numerics.linalg import cholesky, diagonal, dot, gram, identity, matmul
from sunjax.runtime.branching import update_if

_RENEW_EVERY, _COUNT_EVERY = 32, 8  # Steps.
_RECOVERY = 50  # Steps. After a collapse that lasts longer, all later pieces of a stream fail.
_DIFFUSE = 50.0  # Variances this many times cov(θ | z, start) are beyond the reach of copies.


def root_given_z(state: FilterState, step: Steps) -> Array:
    """The root of cov(θ | z, start) after this step, for filters that run no Kalman filter."""
    return single_window(state.root_given_z, step).last.root


def _is_diffuse(mean: Array, cov: Array, root_given_z: Array, step: Steps) -> Array:
    """Whether a state with these moments is diffuse as it takes the step, in any direction."""
    mean, cov = step.moved(mean), matmul(matmul(step.G, cov), step.G.T)
    reach = gram(square_root.predict(root_given_z, step.G, step.W_root))
    rounding = 1e-4 * diagonal(cov) + (1e-4 * mean) ** 2 + 1e-30
    return ~jnp.isfinite(cholesky(_DIFFUSE * reach + rounding * identity(cov) - cov)).all()


def can_recover(cov: Array, steps: Steps) -> Array:
    """Whether drift soon spreads collapsed particles as wide as this covariance again."""
    drift = jnp.maximum(steps.W_root**2, matmul(steps.G, steps.W_root) ** 2).sum(-1).max(0)
    return (diagonal(cov) <= _RECOVERY * drift).all()


def inspect(
    before: FilterState, step: Steps, after: FilterState, ess: Array
) -> tuple[FilterState, Array]:
    """The state after a step with this ESS, with new ancestors if due, and its health."""
    count = len(after.summary.weights)

    def look(old: tuple[Array, Array], inputs: tuple) -> tuple[Array, Array]:
        (ancestor, _), (entering, time, weights) = old, inputs
        diffuse = _is_diffuse(*entering)
        shares = sum_by(weights, ancestor, count)
        # A small filter is noisy by request, so less is asked of it.
        fewest = jnp.where(diffuse, min(10, count / 50), min(3, count / 200))
        afresh = (time % _RENEW_EVERY == 0) & ~diffuse
        ancestor = jnp.where(afresh, jnp.arange(count, dtype=ancestor.dtype), ancestor)
        return ancestor, ~(fewest * (dot(shares, shares)) > 1)

    # Ancestors are lost slowly unless the ESS is low, so most steps need no look.
    time = before.time + 1
    due = (time % _COUNT_EVERY == 0) | (ess < count / 3)
    entering = before.summary.mean, before.summary.cov, before.root_given_z, step
    inputs = entering, time, after.summary.weights
    # A lookahead resamples its delayed particles, which have the same ancestors as the others.
    parents = after.particles if after.lag is None else after.lag.particles
    ancestor, varied = update_if(due, look, (parents.family, jnp.array(True)), inputs)
    parents = parents._replace(family=ancestor)
    if after.lag is None:
        after = after._replace(particles=parents)
    else:
        after = after._replace(lag=after.lag._replace(particles=parents))
    return after, varied & ~(ess < min(10, count / 20))
