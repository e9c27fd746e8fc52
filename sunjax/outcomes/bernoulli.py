"""Yes or no, with a logit link or with lapses."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.outcomes.likelihood import array_field
from sunjax.outcomes.links import Linked
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.validation import Range, is_class

_PROBABILITY = Range(holds=lambda x: (x >= 0) & (x <= 1), words="lie in [0, 1]")
_DEEPEST = 50  # exp(−50) is still well within the range of float32.


class Bernoulli(Linked):
    """An outcome of 0 or 1, with a logit or probit link, and with lapses if you wish.

    y is 1 with the probability lapse / 2 + (1 − lapse) · p, where p is the logistic function or the
    normal distribution function of the signal, offset + F θ. The model's V is not used. Results
    report the probability of a 1.

    Args:
        link: "logit" or "probit". For a probit without lapses, `Binary` is quicker.
        lapse: the share of answers that are a coin's toss, from 0 to 1. For n steps of m series, it
            is a scalar, (n,), (1, m) or (n, m).

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Bernoulli(lapse=0.05))
        >>> sunjax.ep_smoother(model, [1, 1, 0]).mean.shape
        (3, 1)
    """

    lapse: ArrayField = array_field(default=0.0, kw_only=True)
    _ranges: ClassVar = {"lapse": _PROBABILITY}
    _label = "P(y = 1)"

    def log_prob(self, y: Array, signal: Array) -> Array:
        log_chance = self._log_chance((2 * y - 1) * signal)
        # Far from the data, the chance without a lapse is too small for a float. So a part of its
        # log is taken out before the exponential, and put back after the logarithm.
        taken_out = jnp.where(self.lapse > 0, 0, jnp.minimum(log_chance + _DEEPEST, 0))
        scaled_chance = self.lapse / 2 + (1 - self.lapse) * jnp.exp(log_chance - taken_out)
        return taken_out + jnp.log(scaled_chance)

    def sample(self, key: Array, signal: Array) -> Array:
        return jax.random.uniform(key, signal.shape, signal.dtype) < self.mean(signal)

    def mean(self, signal: Array) -> Array:
        return self.lapse / 2 + (1 - self.lapse) * self._chance(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        chance_of_zero = self.mean(-signal)
        return jnp.where(y < 0, 0, jnp.where(y < 1, chance_of_zero, 1))

    def allows(self, y: Numbers) -> Numbers:
        return is_class(y, 2)

    def starting_signal(self, y: Array) -> Array:
        return self._empirical(y, 1 - y).signal

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self._empirical(y, 1 - y).precision

    @property
    def _keeps_log_prob(self) -> bool:
        """Whether `log_prob` is the one above, which has no spike, and not a subclass's."""
        return type(self).log_prob is Bernoulli.log_prob

    @property
    def _may_spike(self) -> bool:
        return False if self._keeps_log_prob else super()._may_spike

    def _is_concave_now(self) -> Array | bool:
        # A lapse puts a floor under the probability, so that its log levels off.
        return jnp.all(self.lapse == 0) if self._keeps_log_prob else super()._is_concave_now()

    def _classes(self, m: int) -> int:
        return 2

    def _rule(self, m: int, series: int) -> str:
        return "0, 1"
