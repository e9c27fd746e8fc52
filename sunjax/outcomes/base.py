"""What inference needs of an outcome. No algorithm asks which kind it has."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Cavities
from sunjax.numerics.intervals import HUGE, in_units
from sunjax.numerics.linalg import diagonal, matvec, weighted_mean
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.tails import upper_tail
from sunjax.outcomes.intervals import Intervals
from sunjax.outcomes.scoring import Scoring
from sunjax.outcomes.validation import Validation


class Observed(NamedTuple):
    """What one step's y says: its probability is a constant times factor(map @ z − origin)."""

    map: Array  # (d, m)
    back: Array  # (m, d) Undoes the map, as far as y depends on z.
    origin: Array  # (d,)
    factor: Any  # A Factor.
    log_constant: Array  # (d,)
    is_point: Array  # (d,) Whether z is known.


def between(lower: Array, upper: Array, two_sided: bool = False) -> Observed:
    """lower < z < upper for each series. A half-line that points down is turned over."""
    turned = lower <= -HUGE
    sign = jnp.diag(jnp.where(turned, -1, 1).astype(lower.dtype))
    width = jnp.where(turned | (upper >= HUGE), HUGE, upper - lower)
    start, factor = jnp.where(turned, -upper, lower), Intervals(width if two_sided else None)
    return Observed(sign, sign, start, factor, jnp.zeros_like(start), jnp.zeros_like(turned))


class Outcome(Validation, Scoring):
    """How y follows from z. Its methods are for the library alone.

    They see one step, in which y is (m,) and each parameter has been cut down to that step.
    """

    _joint: ClassVar[bool] = False  # Whether one y stands for all m entries of z.

    @property
    def _is_gaussian(self) -> bool:
        """Whether y is z itself."""
        return False

    @property
    def _has_intervals(self) -> bool:
        """Whether y confines z to intervals, as exact draws need."""
        return True

    @property
    def _is_skew_normal(self) -> bool:
        """Whether each is a half-line or a point, as the closed forms need."""
        return self._has_intervals

    @property
    def _has_own_noise(self) -> bool:
        """Whether each trial has noise of its own, which V may not tie to other series."""
        return False

    def _as_intervals(self) -> "Outcome":
        """The same outcome for the exact methods, if it has a form with intervals."""
        return self

    @property
    def _most_trials(self) -> int:
        return 1

    def _num_factors(self, m: int) -> int:
        """d, the factors in one trial."""
        return m

    def _trials(self, y: Array) -> Array:
        """How many z each series draws."""
        return jnp.ones_like(y)

    def _measured(self, m: int) -> np.ndarray:
        """Which of the m series have a y on the scale of z."""
        return np.zeros(m, bool)

    def _is_measurement(self, y: Array) -> Array:
        """Where y has a density, and not a probability."""
        return jnp.zeros(y.shape, bool)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        """For all steps, a z that each y could come from, if `_less` can move it. Else NaN."""
        return np.full(y.shape, np.nan)

    def _less(self, reference: np.ndarray) -> Any:
        """The same outcome of z − reference (n, m)."""
        return self

    def _noise(self, V: Array) -> Array:
        """The covariance of z given the signal."""
        return V

    @abc.abstractmethod
    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        """What y says about the z of this trial."""

    @abc.abstractmethod
    def _probabilities(self, mean: Array, cov: Array) -> Any:
        """Its probabilities (m, …, R) if z is normal with each of the means (m, R)."""

    def _given_signal(self, signal: Array, V: Array) -> Any:
        """The same for signals (m, R) that are known."""
        return self._probabilities(signal, V)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Any:
        """The same, averaged over the means."""
        each = self._probabilities(mean, cov)
        return jax.tree.map(lambda x: jnp.minimum(weighted_mean(x, weights), 1), each)

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        """log p(y) of each series, if z is N(mean, cov), of which V is noise."""
        at, sd = self._observed(y, V, jnp.zeros((), int)), jnp.sqrt(diagonal(cov))
        cavity, site = (
            Cavities((at.origin - matvec(at.map, mean)) / sd, sd),
            at.factor.first_site(sd),
        )
        return at.factor.tilted(cavity, site).log_mass + at.log_constant

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Any:
        """log p(y), P(a smaller y) and P(a larger y), if z is a mixture of normals (m, R)."""
        at, sd = self._observed(y, V, jnp.zeros((), int)), jnp.sqrt(diagonal(cov))[:, None]
        sign, factor = diagonal(at.map), per_draw(at.factor)
        t = (at.origin[:, None] - sign[:, None] * means) / sd
        log_prob = jax.nn.logsumexp(factor.tilted(Cavities(t, sd)).log_mass, 1, weights)
        end = jnp.minimum(t + in_units(factor.with_width(sd).width, sd), 40)
        near, far = (weighted_mean(upper_tail(x), weights) for x in (jnp.minimum(-t, 40), end))
        return log_prob + at.log_constant, *jnp.where(
            sign > 0, jnp.stack([near, far]), jnp.stack([far, near])
        )

    @abc.abstractmethod
    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        """y (R, m) for these draws of z and of its mean."""


def draw_signals(key: Array, means: Array, variance: Array, weights: Array) -> tuple[Array, Array]:
    """At least 1,000 weighted draws (R, m) from a mixture of normals with these means (m, …)."""
    copies = -(-1000 // len(weights))
    means, weights = jnp.tile(means, copies).T, jnp.tile(weights, copies) / copies
    noise = jax.random.normal(key, means.shape, means.dtype)
    return means + jnp.sqrt(jnp.maximum(variance, 0)) * noise, weights
