"""Counts of successes.

A binomial is one factor, however many trials it has. Only the exact methods take the trials one at
a time, as in `trials.py`.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.numerics.counts import count_cdf, draw_binomial, log_binomial
from sunjax.numerics.linalg import diagonal
from sunjax.outcomes.base import Observed, Outcome, Tails
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.links import Linked
from sunjax.outcomes.pytree import ArrayField
from sunjax.outcomes.quadrature import Quadrature
from sunjax.outcomes.trials import MAX_TRIALS, Trials
from sunjax.outcomes.validation import Range, check_independent, is_class, is_uncorrelated

_WHOLE = Range(holds=lambda x: is_class(x, 2.0**62), words="be whole, from 0 up")  # Fits an int64.


class Binomial(Linked):
    """An outcome that counts the successes among trials which share one signal, offset + F θ.

    With the probit link, a trial succeeds if the signal plus normal noise of its own is positive.
    That noise has the variance V, so the chance is Φ(signal / √V), and V may not correlate the
    series with another. With the logit link, the chance is the logistic function of the signal, and
    V is not used. Any number of trials costs the same. Results report the probability of a success.

    Args:
        trials: the number of trials, from 0 up. For n steps of m series, it is a scalar, (n,),
            (1, m) or (n, m).
        link: "probit" or "logit".
        max_trials: the most that `trials` can be. The closed forms and the exact samplers take
            each trial as a step, up to 1,000 of them, and need this if `trials` is traced by JAX.
            Give it too if models with different trials are stacked.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Binomial([300, 20_000, 3]))
        >>> sunjax.ep_smoother(model, [120, 9_000, 0]).mean.shape
        (3, 1)
    """

    trials: ArrayField
    link: str = dataclasses.field(default="probit", kw_only=True)
    max_trials: int | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )
    is_log_concave = True
    _ranges: ClassVar = {"trials": _WHOLE}
    _label = "P(success)"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_shape("trials", self.trials, (), ("n",), ("n", "m"))
        is_known = not checks.is_traced(self.trials)
        most = 1
        if is_known:
            known_trials = np.nan_to_num(self.trials)
            most = max(int(known_trials.max()), 1)
        if self.max_trials is not None:
            self.max_trials = checks.check_count("max_trials", self.max_trials, minimum=most)
        elif is_known and self.link == "probit" and most <= MAX_TRIALS:
            self.max_trials = most

    def _count(self) -> Array:
        """The number of trials, which has no derivative, and is 0 where it is missing."""
        return jnp.nan_to_num(lax.stop_gradient(self.trials))

    def log_prob(self, y: Array, signal: Array) -> Array:
        failures = self._count() - y
        return log_binomial(y, failures, self._log_chance(signal), self._log_chance(-signal))

    def sample(self, key: Array, signal: Array) -> Array:
        successes = draw_binomial(key, self._count(), self._chance(signal), self._chance(-signal))
        return successes + 0 * self.trials  # NaN where the number of trials is missing.

    def mean(self, signal: Array) -> Array:
        return self._chance(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        trials = self._count()
        return count_cdf(y, trials, trials * self._chance(signal))

    def allows(self, y: Numbers) -> Numbers:
        return is_class(y, np.inf) & (y <= self.trials)

    def starting_signal(self, y: Array) -> Array:
        return self._empirical(y, self._count() - y).signal

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self._empirical(y, self._count() - y).precision

    def _rule(self, m: int, series: int) -> str:
        return "whole numbers from 0 to the trials"

    def _trials(self, y: Array) -> Array:
        # All trials share one z. Without any, y says nothing about it.
        has_trials = self._count() > 0
        return has_trials + jnp.zeros_like(y)  # As 0 or 1, in the shape and type of y.

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        class_probabilities, _ = super()._tally(prob, y)
        failures = self.trials - y
        return class_probabilities, jnp.stack([failures, y], -1)

    def _factor(self, y: Array) -> Quadrature:
        factor = super()._factor(y)
        # The factor's copy drops `max_trials`, which plays no part and may change within a stream.
        assert isinstance(factor.likelihood, Binomial)
        factor.likelihood.max_trials = None
        return factor

    # The rest lets V scale the probit. To the factor, the signal is in units of the noise's sd.

    @property
    def _has_own_noise(self) -> bool:
        return self.link == "probit"

    def _as_intervals(self) -> Outcome:
        is_plain = type(self).log_prob is Binomial.log_prob  # A subclass may have another law.
        return Trials(self.trials, self.max_trials) if self._has_own_noise and is_plain else self

    def _check_model(self, V: Numbers) -> None:
        super()._check_model(V)
        check_independent(V, np.full(V.shape[-1], self._has_own_noise))

    def _suits(self, V: Array) -> Array:
        are_trials_valid = super()._suits(V)
        ignores_noise = not self._has_own_noise
        return are_trials_valid & (is_uncorrelated(V).all() | ignores_noise)

    def _noise(self, V: Array) -> Array:
        return V if self._has_own_noise else jnp.zeros_like(V)

    def _unit(self, V: Array) -> Array:
        """What each series' signal (m,) is divided by before the link."""
        return jnp.sqrt(diagonal(V)) if self._has_own_noise else jnp.ones(len(V), V.dtype)

    def _standardised(self, means: Array, cov: Array, V: Array) -> tuple[Array, Array]:
        """The means (m, …) and covariance of the signal in its `_unit`, from those of z."""
        unit = self._unit(V)
        standard_means = (means.T / unit).T
        signal_cov = jnp.maximum(cov - self._noise(V), 0)  # Only its diagonal is used.
        return standard_means, signal_cov / unit / unit[:, None]

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        observed = super()._observed(y, V, trial)
        unit = self._unit(V)
        return observed._replace(map=observed.map / unit, back=observed.back * unit)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        if self._has_own_noise:
            return Binary()._probabilities(mean, cov)
        return super()._probabilities(mean, cov)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        if self._has_own_noise:
            return jnp.asarray(Binary()._mixture_probabilities(mean, cov, weights))
        return super()._mixture_probabilities(mean, cov, weights)

    def _given_signal(self, signal: Array, V: Array) -> Array:
        return self.mean(signal.T / self._unit(V)).T

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        mean, cov = self._standardised(mean, cov, V)
        return super()._log_probability(y, mean, cov, V)

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Tails:
        means, cov = self._standardised(means, cov, V)
        return super()._tails(key, y, means, cov, weights, V)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return super()._sample(key, z, signal / self._unit(V), V)
