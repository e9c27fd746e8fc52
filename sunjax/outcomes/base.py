"""What inference needs of an outcome.

At each step the model has a *signal*, offset + F θ, and a latent z ~ N(signal, V), both of length
m. An outcome says how y follows from those. It works in two directions:

- backward, `_observed` turns a y into a factor on z, which is all that smoothers and filters use;
- forward, `_sample`, `_probabilities`, `_log_probability` and `_tails` predict y from a law of z.

Other folders ask an outcome about its properties, such as `_has_intervals`, and seldom its class.
"""

import abc
import functools
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Cavities
from sunjax.numerics.intervals import HUGE, in_units
from sunjax.numerics.linalg import diagonal, matvec, weighted_mean
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.tails import upper_tail
from sunjax.outcomes.factors import Factor
from sunjax.outcomes.intervals import Intervals
from sunjax.outcomes.pytree import of_series
from sunjax.outcomes.scoring import Scoring
from sunjax.outcomes.validation import Validation

# What an outcome predicts of y, as its class's docstring says. It is an array, but a `Mixed`
# outcome has a tuple with an array for each series, since their shapes may differ.
Probabilities: TypeAlias = Array | tuple[Array, ...]

# Beyond so many standard deviations a normal's tail is zero even in float64. A distance is cut off
# there, since the square of an infinite bound's would overflow.
_FARTHEST = 40


class Observed(NamedTuple):
    """What one step's y says about z, as d factors.

    The probability of y is the product of exp(log_constant) · factor(map @ z − origin).
    """

    map: Array  # (d, m)
    back: Array  # (m, d) Undoes the map, as far as y depends on z.
    origin: Array  # (d,)
    factor: Factor  # (d,)
    log_constant: Array  # (d,)
    is_point: Array  # (d,) Whether z is known.


class Tails(NamedTuple):
    """Where each observed y (m,) lies in its predictive law. A residual is made from this."""

    log_prob: Array  # log p(y)
    below: Array  # The probability of a smaller y.
    above: Array  # The probability of a larger y.


def between(lower: Array, upper: Array, two_sided: bool = False) -> Observed:
    """The observation lower < z < upper, for bounds (m,) in which ±HUGE stands for infinity.

    A factor's interval runs upward from zero, so z < upper is turned over into −z > −upper. Unless
    the intervals may be `two_sided`, all must be half-lines.
    """
    is_turned = lower <= -HUGE
    signs = jnp.diag(jnp.where(is_turned, -1, 1).astype(lower.dtype))
    is_half_line = is_turned | (upper >= HUGE)
    width = jnp.where(is_half_line, HUGE, upper - lower)
    origin = jnp.where(is_turned, -upper, lower)
    return Observed(
        map=signs,
        back=signs,
        origin=origin,
        factor=Intervals(width if two_sided else None),
        log_constant=jnp.zeros_like(origin),
        is_point=jnp.zeros_like(is_turned),
    )


def tail_beyond(distance: Array, sd: Array) -> Array:
    """The probability that N(0, sd²) exceeds a distance, which may be HUGE."""
    return upper_tail(jnp.minimum(distance, _FARTHEST * sd) / sd)


class Outcome(Validation, Scoring):
    """How y follows from z. Its methods are for the library alone.

    Unless they say otherwise, the methods see one step. There y is (m,), V and `cov` are (m, m),
    and each of the outcome's arrays has been cut down to that step. R counts draws or particles.

    The defaults suit an outcome that confines each entry of z to an interval.
    """

    _joint: ClassVar[bool] = False  # Whether one y stands for all m entries of z.

    # Which algorithms apply.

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
        """Whether y confines z to half-lines and points, as the closed forms need."""
        return self._has_intervals

    @property
    def _has_own_noise(self) -> bool:
        """Whether each trial has noise of its own, which V may not tie to other series."""
        return False

    def _as_intervals(self) -> "Outcome":
        """The outcome in a form with intervals, for the exact methods, or itself if it has none."""
        return self

    # How many z and factors a step has.

    @property
    def _most_trials(self) -> int:
        """The most z that one series draws in one step."""
        return 1

    def _trials(self, y: Array) -> Array:
        """How many z each series draws in this step. It is zero where y says nothing."""
        return jnp.ones_like(y)

    def _num_factors(self, m: int) -> int:
        """The number d of factors in one trial of m series."""
        return m

    def _split(self, m: int) -> list["Outcome"]:
        """One outcome for each of the m series, over all steps."""
        return [jax.tree.map(functools.partial(of_series, series=i), self) for i in range(m)]

    # The scale of y. A z far from zero would lose its digits, so `models/scales.py` moves it.

    def _measured(self, m: int) -> np.ndarray:
        """Which of the m series have a y on the scale of z."""
        return np.zeros(m, bool)

    def _is_measurement(self, y: Array) -> Array:
        """Where y is z itself, and so has a density and not a probability."""
        return jnp.zeros(y.shape, bool)

    def _typical_z(self, y: np.ndarray) -> np.ndarray:
        """For all steps, a z that each y (n, m) could come from. NaN if `_less` cannot move it."""
        return np.full(y.shape, np.nan)

    def _less(self, reference: np.ndarray) -> Self:
        """For all steps, the same outcome as a function of z − reference (n, m)."""
        return self

    # From y to z.

    @abc.abstractmethod
    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        """What y says about the z of this trial. Callers put 0 in place of a missing y."""

    # From z to y.

    def _noise(self, V: Array) -> Array:
        """The covariance of z given the signal, in a model whose noise is V (…, m, m)."""
        return V

    @abc.abstractmethod
    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        """Draws of y (R, m), for draws (R, m) of z and of the signal."""

    @abc.abstractmethod
    def _probabilities(self, mean: Array, cov: Array) -> Probabilities:
        """The probabilities (m, …, R), if z is N(mean, cov) for each of the R means (m, R)."""

    def _given_signal(self, signal: Array, V: Array) -> Probabilities:
        """The probabilities (m, …, R) for each of R known signals (m, R)."""
        return self._probabilities(signal, V)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Probabilities:
        """The probabilities (m, …), if z is a mixture of normals with the R means (m, R)."""

        def average(prob: Array) -> Array:
            return jnp.minimum(weighted_mean(prob, weights), 1)  # Rounding could exceed 1.

        return jax.tree.map(average, self._probabilities(mean, cov))

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        """log p(y) of each series, if z is N(mean, cov), where cov includes the noise V."""
        observed = self._observed(y, V, trial=jnp.zeros((), int))
        sd = jnp.sqrt(diagonal(cov))  # The map only changes signs, so it keeps the sds.
        t = (observed.origin - matvec(observed.map, mean)) / sd
        site = observed.factor.first_site(sd)
        tilted = observed.factor.tilted(Cavities(t=t, sd=sd), site)
        return tilted.log_mass + observed.log_constant

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Tails:
        """Where y lies in its law, if z is a mixture of normals with the R means (m, R)."""
        observed = self._observed(y, V, trial=jnp.zeros((), int))
        sd = jnp.sqrt(diagonal(cov))[:, None]
        sign = diagonal(observed.map)
        intervals = per_draw(observed.factor)
        assert isinstance(intervals, Intervals)

        # In each normal's standard units, sign · z lies between `start` and `end`.
        start = (observed.origin[:, None] - sign[:, None] * means) / sd
        log_masses = intervals.tilted(Cavities(t=start, sd=sd)).log_mass
        log_mass = jax.nn.logsumexp(log_masses, axis=1, b=weights)
        end = jnp.minimum(start + in_units(intervals.widths(sd), sd), _FARTHEST)
        before_start = weighted_mean(upper_tail(jnp.minimum(-start, _FARTHEST)), weights)
        after_end = weighted_mean(upper_tail(end), weights)

        log_prob = log_mass + observed.log_constant
        below, above = jnp.where(
            sign > 0, jnp.stack([before_start, after_end]), jnp.stack([after_end, before_start])
        )
        return Tails(log_prob=log_prob, below=below, above=above)
