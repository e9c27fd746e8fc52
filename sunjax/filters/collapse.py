"""Telling when a particle filter has collapsed, which its effective sample size may not show.

Resampling restores the ESS but not the variety of the particles. Copies drift apart again only on
the scale of cov(θ | z), which is also a floor under the true filtering covariance.
"""

import jax.numpy as jnp
from jax import Array

from sunjax.filters.state import FilterState
from sunjax.filters.window import single_window
from sunjax.gaussian.chain import Steps
from sunjax.gaussian.linalg import diagonal, gram

_FEWEST = 10  # Effective particles. A filter of under 200 is asked for a twentieth of its own.
_DIFFUSE = 50.0  # Variances this far above the floor are beyond the reach of drifting copies.


def root_given_z(state: FilterState, step: Steps) -> Array:
    """The floor's root after this step, for filters that do not run a Kalman filter anyway."""
    return single_window(state.root_given_z, step).last.root


def _variances(state: FilterState) -> tuple[Array, Array]:
    return diagonal(state.summary.cov), diagonal(gram(state.root_given_z))


def count_survivors(before: FilterState, thinning: Array, ess: Array) -> Array:
    """The effective number of distinct particles, after a step that kept the share `thinning`.

    While the state is diffuse, as after a vague prior, losses are not made good: they multiply.
    """
    variances, floor = _variances(before)
    diffuse = ((variances > _DIFFUSE * floor) & (floor > 0)).any()
    return jnp.where(diffuse, jnp.minimum(before.survivors * thinning, ess), ess)


def is_healthy(state: FilterState) -> Array:
    """Whether enough particles survive, and they spread as far as they must."""
    count = len(state.summary.weights)
    variances, floor = _variances(state)
    spread = (variances >= floor / 20).all() | (count < 100)
    return spread & ~(state.survivors < min(_FEWEST, count / 20))
