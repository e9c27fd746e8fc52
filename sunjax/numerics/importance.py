"""A log probability and its standard error, from importance weights."""

import jax.numpy as jnp
from jax import Array, lax

from sunjax.runtime.failures import Failures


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
    weights = jnp.exp(log_weights - log_weights.max())
    effective = weights.sum() ** 2 / (weights * weights).sum()
    message = f"A few draws carry nearly all the weight, so the estimate is unreliable. {remedy}"
    return {(6, message): effective < min(30, len(weights) / 4)}
