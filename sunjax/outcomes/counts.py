"""What counts with an exposure share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sunjax.numerics.linalg import diagonal, weighted_mean
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.validation import NOT_NEGATIVE, is_class


class Counts(Likelihood):
    """A count whose mean is exposure · exp(signal). A subclass has the field `exposure`."""

    _ranges = {"exposure": NOT_NEGATIVE}  # noqa: RUF012
    _monotone, _label = True, "mean count"

    @property
    def _exposure(self) -> Any:
        return vars(self)["exposure"]

    def mean(self, signal: Array) -> Array:
        return self._exposure * jnp.exp(signal)

    def allows(self, y: Any) -> Any:
        return is_class(y, jnp.inf) & ((self._exposure > 0) | ((self._exposure == 0) & (y == 0)))

    def starting_signal(self, y: Array) -> Array:
        return self._signal_for(y + 0.5)

    def _rule(self, m: int, series: int) -> str:
        return "whole numbers from 0 up, which are 0 where there is no exposure,"

    def _signal_for(self, mean: Array) -> Array:
        return jnp.log(mean / jnp.where(self._exposure > 0, self._exposure, 1))

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        if type(self).mean is not Counts.mean:
            return super()._probabilities(mean, cov)
        return self.mean(mean.T + diagonal(cov) / 2).T

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        return weighted_mean(self._probabilities(mean, cov), weights)
