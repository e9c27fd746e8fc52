"""Yes or no, with a logit link or with lapses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.outcomes.links import Linked
from sunjax.outcomes.validation import Range, is_class


class Bernoulli(Linked):
    """y is 1 with probability lapse / 2 + (1 − lapse) · link(signal).

    Args:
        link: "logit" or "probit". For a probit without lapses, `Binary` is quicker.
        lapse: the share of answers that are a coin's toss: a scalar, (n,) or (n, m).

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Bernoulli(lapse=0.05))
        >>> sunjax.ep_smoother(model, [1, 1, 0]).mean.shape
        (3, 1)
    """

    lapse: Any = dataclasses.field(default=0.0, kw_only=True)
    _ranges = {"lapse": Range(lambda x: (x >= 0) & (x <= 1), "lie in [0, 1]")}  # noqa: RUF012
    _label = "P(y = 1)"

    def log_prob(self, y: Array, signal: Array) -> Array:
        # Far from the data, the chance without a lapse is too small for a float.
        log_chance = self._log_chance((2 * y - 1) * signal)
        shift = jnp.where(self.lapse > 0, 0, jnp.minimum(log_chance + 50, 0))
        return shift + jnp.log(self.lapse / 2 + (1 - self.lapse) * jnp.exp(log_chance - shift))

    def sample(self, key: Array, signal: Array) -> Array:
        return jax.random.uniform(key, signal.shape, signal.dtype) < self.mean(signal)

    def mean(self, signal: Array) -> Array:
        return self.lapse / 2 + (1 - self.lapse) * self._chance(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        return jnp.where(y < 0, 0, jnp.where(y < 1, self.mean(-signal), 1))

    def allows(self, y: Any) -> Any:
        return is_class(y, 2)

    def starting_signal(self, y: Array) -> Array:
        return self._empirical(y, 1 - y)[0]

    @property
    def _may_spike(self) -> bool:
        return type(self).log_prob is not Bernoulli.log_prob and not self.is_log_concave

    def _is_concave_now(self) -> Array | bool:
        is_own = type(self).log_prob is Bernoulli.log_prob
        return jnp.all(self.lapse == 0) if is_own else self.is_log_concave

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self._empirical(y, 1 - y)[1]

    def _classes(self, m: int) -> int:
        return 2

    def _rule(self, m: int, series: int) -> str:
        return "0, 1"
