"""Counts of successes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.numerics.counts import count_cdf, draw_binomial, log_binomial
from sunjax.numerics.linalg import diagonal, identity
from sunjax.outcomes.base import Observed, Outcome
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.links import Linked
from sunjax.outcomes.quadrature import Quadrature
from sunjax.outcomes.trials import MAX_TRIALS, Trials
from sunjax.outcomes.validation import Range, check_independent, is_class


class Binomial(Linked):
    """y counts the successes among `trials` that share the signal. Any number costs the same.

    With the probit link, each trial is the sign of the signal plus noise of its own, of variance
    V. Its probabilities are those of a success.

    Args:
        trials: a scalar, (n,) or (n, m).
        link: "probit" or "logit".
        max_trials: the most that `trials` can be. The closed forms and the exact samplers take
            each trial as a step, up to 1,000 of them, and need it if `trials` is traced. Give it
            too if models with different trials are stacked.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Binomial([300, 20_000, 3]))
        >>> sunjax.ep_smoother(model, [120, 9_000, 0]).mean.shape
        (3, 1)
    """

    trials: Any
    link: str = dataclasses.field(default="probit", kw_only=True)
    max_trials: Any = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    is_log_concave = True
    _ranges = {"trials": Range(lambda x: is_class(x, 2.0**62), "be whole, from 0 up")}  # noqa: RUF012
    _label = "P(success)"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_shape("trials", self.trials, (), ("n",), ("n", "m"))
        known = not checks.is_traced(self.trials)
        most = max(int(np.nan_to_num(self.trials).max()), 1) if known else 1
        if self.max_trials is not None:
            self.max_trials = checks.check_count("max_trials", self.max_trials, minimum=most)
        elif known and self.link == "probit" and most <= MAX_TRIALS:
            self.max_trials = most

    def _count(self) -> Array:
        return jnp.nan_to_num(lax.stop_gradient(self.trials))

    def log_prob(self, y: Array, signal: Array) -> Array:
        return log_binomial(
            y, self._count() - y, self._log_chance(signal), self._log_chance(-signal)
        )

    def sample(self, key: Array, signal: Array) -> Array:
        return (
            draw_binomial(key, self._count(), self._chance(signal), self._chance(-signal))
            + 0 * self.trials
        )

    def mean(self, signal: Array) -> Array:
        return self._chance(signal)

    def cdf(self, y: Array, signal: Array) -> Array:
        trials = self._count()
        return count_cdf(y, trials, trials * self._chance(signal))

    def allows(self, y: Any) -> Any:
        return is_class(y, np.inf) & (y <= self.trials)

    def starting_signal(self, y: Array) -> Array:
        return self._empirical(y, self._count() - y)[0]

    def _starting_precision(self, y: Array, signal: Array) -> Array:
        return self._empirical(y, self._count() - y)[1]

    def _rule(self, m: int, series: int) -> str:
        return "whole numbers from 0 to the trials"

    def _trials(self, y: Array) -> Array:
        return (self._count() > 0) + jnp.zeros_like(y)

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return super()._tally(prob, y)[0], jnp.stack([self.trials - y, y], -1)

    def _factor(self, y: Array) -> Quadrature:
        factor = super()._factor(y)
        factor.likelihood.max_trials = None  # It may change within a stream, and plays no part.
        return factor

    # The rest lets V scale the probit. To the factor, the signal is in units of the noise's sd.

    @property
    def _has_own_noise(self) -> bool:
        return self.link == "probit"

    def _as_intervals(self) -> Outcome:
        return Trials(self.trials, self.max_trials) if self._has_own_noise else self

    def _check_model(self, V: Any) -> None:
        super()._check_model(V)
        check_independent(V, np.full(V.shape[-1], self._has_own_noise))

    def _suits(self, V: Array) -> Array:
        return super()._suits(V) & ((V * identity(V) == V).all() | (not self._has_own_noise))

    def _noise(self, V: Array) -> Array:
        return V if self._has_own_noise else jnp.zeros_like(V)

    def _unit(self, V: Array) -> Array:
        return jnp.sqrt(diagonal(V)) if self._has_own_noise else jnp.ones(len(V), V.dtype)

    def _standardised(self, means: Array, cov: Array, V: Array) -> tuple[Array, Array]:
        """The law of the signal in that unit, from means (m, …) and the covariance of z."""
        unit = self._unit(V)
        return (means.T / unit).T, jnp.maximum(cov - self._noise(V), 0) / unit / unit[:, None]

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        at, unit = super()._observed(y, V, trial), self._unit(V)
        return at._replace(map=at.map / unit, back=at.back * unit)

    def _probabilities(self, mean: Array, cov: Array) -> Array:
        kind: Any = Binary() if self._has_own_noise else super()
        return kind._probabilities(mean, cov)

    def _mixture_probabilities(self, mean: Array, cov: Array, weights: Array) -> Array:
        kind: Any = Binary() if self._has_own_noise else super()
        return kind._mixture_probabilities(mean, cov, weights)

    def _given_signal(self, signal: Array, V: Array) -> Array:
        return self.mean(signal.T / self._unit(V)).T

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        return super()._log_probability(y, *self._standardised(mean, cov, V), V)

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Any:
        return super()._tails(key, y, *self._standardised(means, cov, V), weights, V)

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        return super()._sample(key, z, signal / self._unit(V), V)
