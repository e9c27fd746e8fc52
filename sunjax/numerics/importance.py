"""What importance weights say: a log probability, its standard error, and their own tail."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.runtime.failures import Cause, Failures
from sunjax.runtime.waiting import namespace


def log_sum(log_weights: Array) -> Array:
    """The log of the sum of the weights, along the last axis."""
    xp, top = namespace(), log_weights.max(-1)
    top = xp.where(xp.isfinite(top), top, 0)
    return top + xp.log(xp.exp(log_weights - top[..., None]).sum(-1))


def effective_size(log_weights: Array) -> Array:
    """Of the weights along the last axis."""
    weights = namespace().exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / (weights * weights).sum(-1)


def log_mean(log_weights: Array, control: Array | None = None) -> tuple[Array, Array]:
    """The log of the mean weight, and its standard error.

    `control` is a variate with mean zero, which is regressed out of the weights.
    """
    count = len(log_weights)
    top = lax.stop_gradient(log_weights.max())
    weights = jnp.exp(log_weights - top)
    if control is not None:
        centred = control - control.mean()
        slope = (centred * (weights - weights.mean())).sum() / ((centred * centred).sum() + 1e-9)
        adjusted = weights - slope * control
        weights = jnp.where(adjusted.mean() > weights.mean() / 2, adjusted, weights)
    mean = weights.mean()
    spread = lax.stop_gradient(weights / mean).std(ddof=1) if count > 1 else jnp.inf
    return top + jnp.log(mean), jnp.asarray(spread / count**0.5, mean.dtype)


def uneven_weights(log_weights: Array, remedy: str) -> Failures:
    """An estimate that rests on a handful of its draws, and whose error is therefore unknown."""
    few = effective_size(log_weights) < min(30, len(log_weights) / 4)
    message = f"A few draws carry nearly all the weight, so the estimate is unreliable. {remedy}"
    return {(Cause.UNEVEN_WEIGHTS, message): few}


class Tail(NamedTuple):
    """Weights beyond `threshold` exceed it by a generalised Pareto variable."""

    threshold: Array
    scale: Array
    shape: Array  # The k of Vehtari and others (2024). Above 0.7, no sample can be trusted.

    def mean_beyond(self, level: Array) -> Array:
        """E(w − level)₊ for a weight in the tail, taken as no lighter than an exponential."""
        k = namespace().clip(self.shape, 0.01, 0.8)
        return self.scale / (1 - k) * (1 + k * (level - self.threshold) / self.scale) ** (1 - 1 / k)


def fit_tail(heaviest: Array) -> Tail:
    """The tail of the largest weights, in falling order, by Zhang and Stephens (2009)."""
    xp, threshold, count = namespace(), heaviest[-1], len(heaviest) - 1
    x = heaviest[:-1] - threshold + 1e-6 * heaviest[0]  # Equal weights have a tiny, light tail.
    grid = 1 - xp.sqrt(40 / (xp.arange(40, dtype=x.dtype) + 0.5))
    theta = 1 / x[0] + grid / (3 * x[3 * count // 4])
    shapes = xp.log1p(-theta[:, None] * x).mean(1)
    profile = xp.nan_to_num(count * (xp.log(-theta / shapes) - shapes - 1), nan=-xp.inf)
    best = (xp.exp(profile - log_sum(profile)) * theta).sum()
    shape = xp.log1p(-best * x).mean()
    return Tail(threshold, -shape / best, (count * shape + 5) / (count + 10))


def sum_by(shares: Array, labels: Array, count: int) -> Array:
    """For each label, the sum of its shares, which sum to one.

    A GPU adds them in any order. As whole numbers they still give one result for one key.
    """
    whole = jax.ops.segment_sum(jnp.round(shares * 2**30).astype(np.int32), labels, count)
    return whole.astype(shares.dtype) / 2**30 + 0 * shares.sum()
