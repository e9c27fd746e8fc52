"""What importance weights say: a log probability, its standard error, and their own tail.

The mean weight estimates a probability. Its standard error can be trusted only if no few weights
dominate, which the effective size (Σ w)² / Σ w² and the shape of the weights' tail both judge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers, SameKind
from sunjax.runtime.failures import Cause, Failures
from sunjax.runtime.waiting import namespace

_FEWEST_EFFECTIVE = 30  # The usual least sample from which a standard error is believed.

_GRID_SIZE = 40  # The values of θ that the fit of a tail tries.
# Vehtari and others (2024) shrink the tail's shape towards 0.5, as if by ten more weights.
_PRIOR_SHAPE = 0.5
_PRIOR_COUNT = 10
# The formula for a tail's mean needs a shape strictly between 0, the exponential, and 1.
_LIGHTEST_SHAPE = 0.01
_HEAVIEST_SHAPE = 0.8

_UNITS = 2**30  # The whole number that stands for a share of 1, with room to spare in an int32.


def log_sum(log_weights: SameKind) -> SameKind:
    """The log of the sum of the weights, along the last axis."""
    xp = namespace()
    largest = log_weights.max(-1)
    largest = xp.where(xp.isfinite(largest), largest, 0)
    weights = xp.exp(log_weights - largest[..., None])
    return largest + xp.log(weights.sum(-1))


def effective_size(log_weights: SameKind) -> SameKind:
    """The number of equal weights that these are worth, along the last axis."""
    weights = namespace().exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights.sum(-1) ** 2 / (weights * weights).sum(-1)


def _regressed_out(weights: Array, control: Array) -> Array:
    """The weights less their regression on a control variate of mean zero.

    They are left alone if that would halve their mean, whose log is yet to be taken.
    """
    centred = control - control.mean()
    cross_product = (centred * (weights - weights.mean())).sum()
    slope = cross_product / ((centred * centred).sum() + 1e-9)  # The control may be constant.
    adjusted = weights - slope * control
    return jnp.where(adjusted.mean() > weights.mean() / 2, adjusted, weights)


def log_mean(log_weights: Array, control: Array | None = None) -> tuple[Array, Array]:
    """The log of the mean of independent weights (R,), and its standard error.

    `control` (R,) is a variate with mean zero, which is regressed out of the weights.
    """
    count = len(log_weights)
    largest = lax.stop_gradient(log_weights.max())
    weights = jnp.exp(log_weights - largest)
    if control is not None:
        weights = _regressed_out(weights, control)
    mean = weights.mean()
    relative_sd = lax.stop_gradient(weights / mean).std(ddof=1) if count > 1 else jnp.inf
    return largest + jnp.log(mean), jnp.asarray(relative_sd / count**0.5, mean.dtype)


def uneven_weights(log_weights: Array, remedy: str) -> Failures:
    """The failure of an estimate that rests on a handful of draws, and so has an unknown error."""
    fewest = min(_FEWEST_EFFECTIVE, len(log_weights) / 4)
    message = f"A few draws carry nearly all the weight, so the estimate is unreliable. {remedy}"
    return {(Cause.UNEVEN_WEIGHTS, message): effective_size(log_weights) < fewest}


class Tail(NamedTuple):
    """Weights beyond `threshold` exceed it by a generalised Pareto variable."""

    threshold: Array
    scale: Array
    shape: Array  # The k of Vehtari and others (2024). Above 0.7, no sample can be trusted.

    def mean_beyond(self, level: Numbers) -> Array:
        """E(w − level)₊ for a weight w in the tail, taken as no lighter than an exponential."""
        k = namespace().clip(self.shape, _LIGHTEST_SHAPE, _HEAVIEST_SHAPE)
        mean_excess = self.scale / (1 - k)
        return mean_excess * (1 + k * (level - self.threshold) / self.scale) ** (1 - 1 / k)


def fit_tail(heaviest: Numbers) -> Tail:
    """The tail of the largest weights, given in falling order, by Zhang and Stephens (2009).

    Given θ = −shape / scale, the likeliest shape is the mean of log(1 − θ x) over the excesses x.
    The estimate of θ is its mean over a grid, weighted by that profile likelihood.
    """
    xp = namespace()
    threshold = heaviest[-1]
    count = len(heaviest) - 1
    # The last term gives equal weights a tiny, light tail.
    excesses = heaviest[:-1] - threshold + 1e-6 * heaviest[0]

    # Their grid lies below 1 / the largest excess, on a scale that the first quartile sets.
    offsets = 1 - xp.sqrt(_GRID_SIZE / (xp.arange(_GRID_SIZE, dtype=excesses.dtype) + 0.5))
    thetas = 1 / excesses[0] + offsets / (3 * excesses[3 * count // 4])
    shapes = xp.log1p(-thetas[:, None] * excesses).mean(1)
    log_profile = count * (xp.log(-thetas / shapes) - shapes - 1)
    log_profile = xp.nan_to_num(log_profile, nan=-xp.inf)
    theta = (xp.exp(log_profile - log_sum(log_profile)) * thetas).sum()

    shape = xp.log1p(-theta * excesses).mean()
    scale = -shape / theta
    shrunk = (count * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT)
    return Tail(threshold=threshold, scale=scale, shape=shrunk)


def sum_by(shares: Array, labels: Array, count: int) -> Array:
    """For each of `count` labels, the sum of the shares that bear it. All shares sum to one.

    A GPU adds them in any order. As whole numbers they still give one result for one key.
    """
    units = jnp.round(shares * _UNITS).astype(np.int32)
    totals = jax.ops.segment_sum(units, labels, count).astype(shares.dtype) / _UNITS
    return totals + 0 * shares.sum()  # Whole numbers have no NaN, which this term restores.
