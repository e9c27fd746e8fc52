"""Counts with more zeros than their law gives (Lambert, 1992)."""

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.outcomes.counts import Counts
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.validation import Range


class ZeroInflated(Likelihood):
    """y is zero with a given probability, whatever the signal, and otherwise follows `outcome`.

    Args:
        outcome: a `Poisson` or a `NegativeBinomial`.
        probability: of such a zero, from 0 up and under 1. A scalar, (n,), (1, m) or (n, m).

    Example:
        >>> outcome = sunjax.ZeroInflated(sunjax.Poisson(), 0.3)
        >>> model = sunjax.level(0.01).replace(outcome=outcome)
        >>> print(f"{jnp.exp(sunjax.ep_smoother(model, [9, 0, 11, 10]).mean[1, 0]):.0f}")
        10
    """

    outcome: Counts
    probability: Numbers
    _subtrees = ("outcome",)
    _ranges = {"probability": Range(lambda x: (x >= 0) & (x < 1), "be from 0 up, and under 1")}  # noqa: RUF012
    _monotone, _label = True, "mean count"

    def __post_init__(self) -> None:
        if not isinstance(self.outcome, Counts):
            raise ValueError(
                f"outcome must be a Poisson or a NegativeBinomial, but is {self.outcome!r}"
            )
        super().__post_init__()

    def log_prob(self, y: Array, signal: Array) -> Array:
        counted = jnp.log1p(-self.probability) + self.outcome.log_prob(y, signal)
        # In this form the gradient in the probability is right at zero too.
        chance = self.probability + jnp.exp(counted)
        is_inflated = (y == 0) & (chance > jnp.finfo(chance.dtype).tiny ** 0.5)
        return jnp.where(is_inflated, jnp.log(jnp.where(is_inflated, chance, 1)), counted)

    def sample(self, key: Array, signal: Array) -> Array:
        first, second = jax.random.split(key)
        counts = self.outcome.sample(first, signal)
        return jnp.where(jax.random.uniform(second, counts.shape) < self.probability, 0, counts)

    def mean(self, signal: Array) -> Array:
        return self.outcome.mean(signal) * (1 - self.probability)

    def cdf(self, y: Array, signal: Array) -> Array:
        return (y >= 0) * self.probability + self.outcome.cdf(y, signal) * (1 - self.probability)

    def allows(self, y: Array) -> Array:
        return self.outcome.allows(y)

    def starting_signal(self, y: Array) -> Array:
        return self.outcome.starting_signal(y)

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self.outcome._starting_precision(y, signal)

    @property
    def _may_spike(self) -> bool:
        return False

    def _signal_for(self, mean: Array) -> Array:
        return self.outcome._signal_for(mean / (1 - self.probability))

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        return (self.outcome._probabilities(mean, cov).T * (1 - self.probability)).T

    def _rule(self, m: int, series: int) -> str:
        return self.outcome._rule(m, series)

    def _suits(self, V: Array) -> Array:
        return super()._suits(V) & self.outcome._suits(V)

    def _check_model(self, V: Array) -> None:
        super()._check_model(V)
        self.outcome._check_model(V)

    def _check_axes(self, n: int, m: int) -> None:
        super()._check_axes(n, m)
        self.outcome._check_axes(n, m)
