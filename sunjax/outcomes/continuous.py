"""A measurement: z itself."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import diagonal, identity
from sunjax.outcomes.base import Observed, Outcome
from sunjax.outcomes.intervals import Points

# The width of a measurement's interval, in sds of the noise. Its square is below the type's last
# digit.
_WIDTH_FLOAT32 = 2.0**-16
_WIDTH_FLOAT64 = 2.0**-40


def at_point(y: Array, V: Array) -> Observed:
    """The observation z = y, as an interval so narrow that only rounding could tell.

    The interval's probability is its width times the density, up to the square of the width. So the
    constant divides by the width.
    """
    relative_width = _WIDTH_FLOAT32 if y.dtype == jnp.float32 else _WIDTH_FLOAT64
    width = relative_width * jnp.sqrt(diagonal(lax.stop_gradient(V)))
    unchanged = identity(V)
    return Observed(
        map=unchanged,
        back=unchanged,
        origin=y - width / 2,
        factor=Points(width),
        log_constant=-jnp.log(width),
        is_point=jnp.ones(len(y), bool),
    )


class Continuous(Outcome):
    """An outcome for measurements with normal noise, which makes the model linear and Gaussian.

    y is the latent z itself: the signal, offset + F θ, plus normal noise with the covariance V.
    There is no event to predict, so where results report probabilities, they are 0.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Continuous(), V=[[0.5]])
        >>> sunjax.ep_smoother(model, [-0.3, 1.7, 0.4]).mean.shape
        (3, 1)
    """

    @property
    def _is_gaussian(self) -> bool:
        return type(self) is Continuous  # The subclass `Censored` is not.

    def _measured(self, m: int) -> np.ndarray:
        return np.ones(m, bool)

    def _is_measurement(self, y: Array) -> Array:
        return jnp.ones(y.shape, bool)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        return y

    def _allows(self, y: Numbers, m: int) -> Numbers:
        return (y > -HUGE) & (y < HUGE)

    def _rule(self, m: int, series: int) -> str:
        return "finite numbers"

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        return at_point(y, V)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return jnp.zeros_like(mean)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return z

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        class_probabilities, counts = super()._tally(prob, y)
        return class_probabilities, 0 * counts  # There is no event to score.
