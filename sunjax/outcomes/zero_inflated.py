"""Counts with more zeros than their law gives (Lambert, 1992).

With the probability π of an extra zero, and the law f of the count,

    p(0) = π + (1 − π) f(0),    p(y) = (1 − π) f(y) for y > 0.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.outcomes.counts import Counts
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.validation import Range

_UNDER_ONE = Range(holds=lambda x: (x >= 0) & (x < 1), words="be from 0 up, and under 1")


class ZeroInflated(Likelihood):
    """An outcome for counts with extra zeros.

    With a given probability y is zero, whatever the signal is, and otherwise it follows `outcome`.
    The model's V is not used. Where results report probabilities, they are the mean count, with the
    extra zeros included.

    Args:
        outcome: the law of the other counts, a `Poisson` or a `NegativeBinomial`.
        probability: the chance of an extra zero, from 0 up and under 1. For n steps of m series, it
            is a scalar, (n,), (1, m) or (n, m).

    Example:
        >>> outcome = sunjax.ZeroInflated(sunjax.Poisson(), 0.3)
        >>> model = sunjax.level(0.01).replace(outcome=outcome)
        >>> print(f"{jnp.exp(sunjax.ep_smoother(model, [9, 0, 11, 10]).mean[1, 0]):.0f}")
        10
    """

    outcome: Counts
    probability: ArrayField
    _subtrees = ("outcome",)
    _ranges: ClassVar = {"probability": _UNDER_ONE}
    _monotone = True
    _label = "mean count"

    def __post_init__(self) -> None:
        if not isinstance(self.outcome, Counts):
            raise ValueError(
                f"outcome must be a Poisson or a NegativeBinomial, but is {self.outcome!r}"
            )
        super().__post_init__()

    def log_prob(self, y: Array, signal: Array) -> Array:
        log_counted = jnp.log1p(-self.probability) + self.outcome.log_prob(y, signal)
        # Written as a plain sum, and not with `logaddexp`, this has the right gradient in the
        # probability at zero too. Where the sum is about to underflow, the count's own log serves.
        chance_of_zero = self.probability + jnp.exp(log_counted)
        smallest = jnp.finfo(chance_of_zero.dtype).tiny ** 0.5
        is_inflated = (y == 0) & (chance_of_zero > smallest)
        log_inflated = jnp.log(jnp.where(is_inflated, chance_of_zero, 1))
        return jnp.where(is_inflated, log_inflated, log_counted)

    def sample(self, key: Array, signal: Array) -> Array:
        count_key, zero_key = jax.random.split(key)
        counts = self.outcome.sample(count_key, signal)
        is_extra_zero = jax.random.uniform(zero_key, counts.shape) < self.probability
        return jnp.where(is_extra_zero, 0, counts)

    def mean(self, signal: Array) -> Array:
        return self.outcome.mean(signal) * (1 - self.probability)

    def cdf(self, y: Array, signal: Array) -> Array:
        from_extra_zeros = jnp.where(y >= 0, self.probability, 0)
        from_counts = self.outcome.cdf(y, signal) * (1 - self.probability)
        return from_extra_zeros + from_counts

    def allows(self, y: Numbers) -> Numbers:
        return self.outcome.allows(y)

    def starting_signal(self, y: Array) -> Array:
        return self.outcome.starting_signal(y)

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self.outcome._starting_precision(y, signal)

    @property
    def _may_spike(self) -> bool:
        # At a zero, `log_prob` is a smooth step from one level down to another.
        is_plain = type(self).log_prob is ZeroInflated.log_prob
        return False if is_plain else super()._may_spike

    def _signal_for(self, mean: Array) -> Array:
        return self.outcome._signal_for(mean / (1 - self.probability))

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        mean_counts = self.outcome._probabilities(mean, cov)
        return (mean_counts.T * (1 - self.probability)).T

    def _rule(self, m: int, series: int) -> str:
        return self.outcome._rule(m, series)

    def _suits(self, V: Array) -> Array:
        return super()._suits(V) & self.outcome._suits(V)

    def _check_model(self, V: Numbers) -> None:
        super()._check_model(V)
        self.outcome._check_model(V)

    def _check_axes(self, n: int, m: int) -> None:
        super()._check_axes(n, m)
        self.outcome._check_axes(n, m)
