"""Counts of successes: several signs that share one signal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.numerics.linalg import diagonal, dot, identity
from sunjax.numerics.tails import log_tail, tail_moments, upper_tail
from sunjax.outcomes.base import Observed, draw_signals
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.validation import is_class

_MAX_TRIALS = 1000
_TOO_MANY = (
    "Use the normal approximation: Continuous() for Φ⁻¹(r) with r = y / trials, whose V is "
    "r (1 − r) / (trials φ(Φ⁻¹(r))²)."
)


class Binomial(Binary):
    """y counts the successes among `trials` that share the signal, each with its own noise.

    `trials` is a scalar or has one entry per step. `max_trials` sets shapes, so give it if `trials`
    is traced, or differs between models that are stacked. Its probabilities are those of a success.

    Args:
        trials: a scalar, (n,) or (n, m).
        max_trials: the most that `trials` can be.

    Example:
        >>> model = sunjax.level(0.1).replace(outcome=sunjax.Binomial([3, 2, 3]))
        >>> sunjax.ep_smoother(model, [1, 2, 0]).mean.shape
        (3, 1)
    """

    _leaves, _statics, _per_step, _label = ("trials",), ("max_trials",), True, "P(success)"

    def __init__(self, trials: ArrayLike, *, max_trials: int | None = None) -> None:
        self.trials = counts = checks.as_parameter("trials", trials)
        checks.check_shape("trials", counts, (), ("n",), ("n", "m"))
        most = 1
        if not checks.is_traced(counts):
            counts = np.where(np.isnan(counts) & (counts.ndim > 0), 0, counts)  # As y may be.
            checks.check_entries("trials", counts, ~is_class(counts, 2**62), "be whole, from 0 up")
            most = max(int(counts.max()), 1)
        elif max_trials is None:
            raise ValueError("trials is traced, so max_trials must say how large it can be")
        self.max_trials = checks.check_count("max_trials", max_trials or most, minimum=most)
        checks.check_size("The number of trials", self.max_trials, _MAX_TRIALS, _TOO_MANY)

    @property
    def _most_trials(self) -> int:
        return self.max_trials

    def _classes(self, m: int) -> None:
        return None

    def _check_model(self, V: Any) -> None:
        super()._check_model(V)
        check_independent(V, np.ones(V.shape[-1], bool))

    def _suits(self, V: Array) -> Array:
        return (
            is_class(jnp.nan_to_num(self.trials), self.max_trials + 1).all()
            & (V * identity(V) == V).all()
        )

    def _allows(self, y: Any, m: int) -> Any:
        return is_class(y, self.trials + 1)

    def _rule(self, m: int, series: int) -> str:
        return "whole numbers from 0 to the trials"

    def _trials(self, y: Array) -> Array:
        return jnp.broadcast_to(jnp.nan_to_num(lax.stop_gradient(self.trials)), y.shape)

    def _log_coefficient(self, y: Array) -> Array:
        # A table from float64, since the three logs cancel.
        trials, successes = self._trials(y).astype(int), y.astype(int)
        logs = np.cumsum(np.log(np.arange(self.max_trials + 1).clip(1)))
        whole, rest = np.round(logs), logs - np.round(logs)
        tables = jnp.asarray(np.stack([whole, rest]), y.dtype)
        return (tables[:, trials] - tables[:, successes] - tables[:, trials - successes]).sum(0)

    def _observed(self, y: Array, V: Array, trial: Array) -> Observed:
        # Any order has the same probability. Spread evenly, the successes never surprise a filter.
        trials, successes = jnp.maximum(self._trials(y).astype(int), 1), y.astype(int)
        success = (trial * successes + trials // 2) % trials + successes >= trials
        one = super()._observed(success.astype(y.dtype), V, trial)
        return one._replace(log_constant=jnp.where(trial == 0, self._log_coefficient(y), 0))

    def _log_probability(self, y: Array, mean: Array, cov: Array, V: Array) -> Array:
        # The trapezoid rule over the signal, on nodes that crowd around the integrand's top.
        noise, failures = diagonal(V), self._trials(y) - y
        mean = mean / jnp.sqrt(noise)
        variance = jnp.maximum(diagonal(cov) / noise - 1, 4 * jnp.finfo(y.dtype).eps)

        def newton(f: Array, _: None) -> tuple[Array, Array]:
            up, down = tail_moments(-f), tail_moments(f)
            curvature = 1 / variance + y * (1 - up.variance) + failures * (1 - down.variance)
            slope = (mean - f) / variance + y * up.mean - failures * down.mean
            return f + slope / curvature, curvature

        top, curvatures = lax.scan(newton, mean, length=12)
        scale = jnp.minimum(lax.rsqrt(curvatures[-1]), 1)
        step = jnp.arcsinh(9 * jnp.sqrt(variance) / scale) / 64
        x = jnp.arange(-64, 65, dtype=y.dtype)[:, None] * step
        f, apart = top + scale * jnp.sinh(x), top - mean + scale * jnp.sinh(x)
        terms = y * log_tail(-f) + failures * log_tail(f) - apart**2 / variance / 2
        weights = jnp.cosh(x) * step * scale / jnp.sqrt(2 * np.pi * variance)
        return jax.nn.logsumexp(terms, 0, weights) + self._log_coefficient(y)

    def _tails(
        self, key: Array, y: Array, means: Array, cov: Array, weights: Array, V: Array
    ) -> Any:
        signal, weights = draw_signals(key, means, diagonal(cov) - diagonal(V), weights)
        f, failures = signal / jnp.sqrt(diagonal(V)), self._trials(y) - y
        log_prob = jax.nn.logsumexp(y * log_tail(-f) + failures * log_tail(f), 0, weights[:, None])

        def more_than(count: Array, others: Array, prob: Array) -> Array:
            return (others > 0) * dot(
                weights, lax.betainc(count + 1 + 0 * prob, jnp.maximum(others, 1) + 0 * prob, prob)
            )

        tails = more_than(failures, y, upper_tail(f)), more_than(y, failures, upper_tail(-f))
        return log_prob + self._log_coefficient(y), *tails

    def _sample(self, key: Array, z: Array, signal: Array, V: Array) -> Array:
        def one_trial(trial: Array, count: Array) -> Array:
            noise = jax.random.normal(jax.random.fold_in(key, trial), z.shape, z.dtype)
            return count + ((signal + jnp.sqrt(diagonal(V)) * noise > 0) & (trial < self.trials))

        return lax.fori_loop(0, self.max_trials, one_trial, jnp.zeros_like(z)) + 0 * self.trials

    def _tally(self, prob: Array, y: Array) -> tuple[Array, Array]:
        return super()._tally(prob, y)[0], jnp.stack([self.trials - y, y], -1)


def check_independent(V: Any, binomial: np.ndarray) -> None:
    """Refuse noise that ties one of these series to any other."""
    if not checks.is_traced(V):
        V = np.asarray(V)
        tied = (V != 0) & binomial[:, None] & ~np.eye(len(binomial), dtype=bool)
        checks.check_entries("V", V, tied, "not correlate a binomial series' noise with another's")
