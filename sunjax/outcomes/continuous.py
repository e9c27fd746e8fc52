"""A measurement: z itself."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, identity
from sunjax.outcomes.base import Observed, Outcome
from sunjax.outcomes.intervals import Points


def at_point(y: Array, V: Array) -> Observed:
    """z = y, as an interval so narrow that only rounding could tell.

    Its probability is its width times the density, up to the square of the width.
    """
    share = 2.0**-16 if y.dtype == jnp.float32 else 2.0**-40
    width, same = share * jnp.sqrt(diagonal(lax.stop_gradient(V))), identity(V)
    return Observed(
        same, same, y - width / 2, Points(width), -jnp.log(width), jnp.ones(len(y), bool)
    )


class Continuous(Outcome):
    """y is z, so the model is linear and Gaussian. Its probabilities are 0.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Continuous(), V=[[0.5]])
        >>> sunjax.ep_smoother(model, [-0.3, 1.7, 0.4]).mean.shape
        (3, 1)
    """

    @property
    def _is_gaussian(self) -> bool:
        return type(self) is Continuous

    def _measured(self, m: int) -> np.ndarray:
        return np.ones(m, bool)

    def _is_measurement(self, y: Array) -> Array:
        return jnp.ones(y.shape, bool)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        return y

    def _allows(self, y: Any, m: int) -> Any:
        return abs(y) < HUGE

    def _rule(self, m: int, series: int) -> str:
        return "finite numbers"

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        return at_point(y, V)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return jnp.zeros_like(mean)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return z

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        both, counts = super()._tally(prob, y)
        return both, 0 * counts  # There is no event to score.
