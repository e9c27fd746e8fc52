"""Telling when a particle filter has collapsed, which its effective sample size (ESS) may not show.

Resampling restores the ESS but not the variety of the particles, so we count their ancestors at an
earlier step. Copies of one particle drift apart again on the scale of cov(θ | z, start), where the
*start* is whatever the particles drew at the beginning. So every 32 steps each particle becomes its
own ancestor. If nearly all weight falls to one or two ancestors within that time, the data has left
the particles behind, as after a sudden change of regime.

While the state is far more uncertain than copies can drift, it is *diffuse*. The ancestors are not
renewed then, and all the descendants of one are worth only one particle.

The limits here are rules of thumb. Stricter ones would flag sound filters, and looser ones would
miss more collapses.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sunjax.filters.state import FilterState
from sunjax.filters.window import single_window
from sunjax.kalman import square_root
from sunjax.kalman.state_space import Steps
from sunjax.numerics.importance import sum_by
from sunjax.numerics.linalg import cholesky, diagonal, dot, gram, identity, matmul
from sunjax.runtime.branching import update_if

_RENEW_EVERY = 32  # Steps. It is a multiple of the next, since renewing happens during a count.
# Ancestors are lost slowly unless the ESS is low. So they are counted only every so many steps, and
# whenever the ESS is below one in so many particles.
_COUNT_EVERY = 8
_LOW_ESS = 3
# If drift would need more steps than this to restore the variance from before a collapse, all later
# pieces of a stream fail.
_RECOVERY = 50
_DIFFUSE = 50.0  # Variances this many times cov(θ | z, start) are beyond the reach of copies.


class _Minimum(NamedTuple):
    """The least that some effective number may be. A small filter is noisy by request."""

    of_large_filter: int
    particles_for_each: int  # A small filter needs only one for every so many of its particles.

    def given(self, num_particles: int) -> float:
        """The limit for a filter of this size."""
        return min(self.of_large_filter, num_particles / self.particles_for_each)


_LEAST_ESS = _Minimum(of_large_filter=10, particles_for_each=20)
_FEWEST_ANCESTORS = _Minimum(of_large_filter=3, particles_for_each=200)
_FEWEST_ANCESTORS_IF_DIFFUSE = _Minimum(of_large_filter=10, particles_for_each=50)


def next_root_given_z(state: FilterState, step: Steps) -> Array:
    """The root of cov(θ | z, start) after this step, for filters that run no Kalman filter."""
    return single_window(state.root_given_z, step).after_last.root


class _Evidence(NamedTuple):
    """What a count of the ancestors reads. The first three are from before the step."""

    mean: Array  # (p,)
    cov: Array  # (p, p)
    root_given_z: Array  # (p, p)
    step: Steps
    time: Array  # After the step.
    weights: Array  # (R,) After the step.


def check_for_collapse(
    before: FilterState, step: Steps, after: FilterState, ess: Array
) -> tuple[FilterState, Array]:
    """The state after a step with this ESS, with new ancestors if due, and whether it is sound."""
    count = len(after.summary.weights)
    time = before.time + 1
    is_due = (time % _COUNT_EVERY == 0) | (ess < count / _LOW_ESS)
    evidence = _Evidence(
        mean=before.summary.mean,
        cov=before.summary.cov,
        root_given_z=before.root_given_z,
        step=step,
        time=time,
        weights=after.summary.weights,
    )
    # A lookahead resamples its delayed particles, which have the same ancestors as the others.
    parents = after.particles if after.lag is None else after.lag.particles
    uncounted = parents.family, jnp.array(True)
    ancestors, has_enough_ancestors = update_if(is_due, _count_ancestors, uncounted, evidence)
    parents = parents._replace(family=ancestors)
    if after.lag is None:
        after = after._replace(particles=parents)
    else:
        after = after._replace(lag=after.lag._replace(particles=parents))
    # Here and in the count, NaN passes. It is reported as an overflow, and not as a collapse.
    has_too_low_ess = ess < _LEAST_ESS.given(count)
    return after, has_enough_ancestors & ~has_too_low_ess


def _count_ancestors(uncounted: tuple[Array, Array], evidence: _Evidence) -> tuple[Array, Array]:
    """Each particle's ancestor (R,), renewed if that is due, and whether enough were left."""
    ancestors, _ = uncounted
    count = len(ancestors)
    is_diffuse = _is_diffuse(evidence)
    shares = sum_by(evidence.weights, ancestors, count)
    fewest = jnp.where(
        is_diffuse, _FEWEST_ANCESTORS_IF_DIFFUSE.given(count), _FEWEST_ANCESTORS.given(count)
    )
    renews = (evidence.time % _RENEW_EVERY == 0) & ~is_diffuse
    ancestors = jnp.where(renews, jnp.arange(count, dtype=ancestors.dtype), ancestors)
    too_few = fewest * dot(shares, shares) > 1  # Their effective number is 1 / Σ shares².
    return ancestors, ~too_few


def _is_diffuse(evidence: _Evidence) -> Array:
    """Whether the state is diffuse in any direction, as it takes the step."""
    step = evidence.step
    mean = step.moved(evidence.mean)
    cov = matmul(matmul(step.G, evidence.cov), step.G.T)
    reach = gram(square_root.predict(evidence.root_given_z, step.G, step.W_root))
    # A direction in which both are zero, but for rounding, must not count as diffuse.
    rounding = 1e-4 * diagonal(cov) + (1e-4 * mean) ** 2 + 1e-30
    margin = _DIFFUSE * reach + rounding * identity(cov) - cov
    is_positive_definite = jnp.isfinite(cholesky(margin)).all()
    return ~is_positive_definite


def can_recover(cov: Array, steps: Steps) -> Array:
    """Whether drift soon spreads collapsed particles as wide as this covariance (p, p) again."""
    # Noise may reach a state only one step later, through G, as a slope's reaches its level.
    squares = jnp.maximum(steps.W_root**2, matmul(steps.G, steps.W_root) ** 2)
    largest_drift_variance = squares.sum(-1).max(0)
    return (diagonal(cov) <= _RECOVERY * largest_drift_variance).all()
