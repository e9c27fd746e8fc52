"""What the Poisson and the negative binomial outcome have in common."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.numerics.linalg import diagonal, weighted_mean
from sunjax.outcomes.likelihood import Likelihood
from sunjax.outcomes.validation import NOT_NEGATIVE, is_class


class Counts(Likelihood):
    """A count whose mean is exposure · exp(signal). A subclass has the field `exposure`."""

    _ranges: ClassVar = {"exposure": NOT_NEGATIVE}
    _monotone = True
    _label = "mean count"

    @property
    def _exposure(self) -> Array:
        """The subclass's field. Declared here, it would be every constructor's first argument."""
        return vars(self)["exposure"]

    def mean(self, signal: Array) -> Array:
        return self._exposure * jnp.exp(signal)

    def allows(self, y: Numbers) -> Numbers:
        is_count = is_class(y, jnp.inf)
        is_exposed = self._exposure > 0
        is_forced_zero = (self._exposure == 0) & (y == 0)
        return is_count & (is_exposed | is_forced_zero)

    def starting_signal(self, y: Array) -> Array:
        return self._signal_for(y + 0.5)  # The half keeps the log of a zero count finite.

    def _rule(self, m: int, series: int) -> str:
        return "whole numbers from 0 up, which are 0 where there is no exposure,"

    def _signal_for(self, mean: Array) -> Array:
        return jnp.log(mean / jnp.where(self._exposure > 0, self._exposure, 1))

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        if type(self).mean is not Counts.mean:  # A subclass's own mean needs quadrature.
            return super()._probabilities(mean, cov)
        # The mean of a lognormal is exp(mean + variance / 2).
        return self.mean(mean.T + diagonal(cov) / 2).T

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        # The closed form is cheap for any number of means.
        return weighted_mean(self._probabilities(mean, cov), weights)
