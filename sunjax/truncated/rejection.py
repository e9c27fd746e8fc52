"""What the rejection samplers share: packing accepted draws, the budget, and failure reports."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.runtime.failures import FLOAT64, Cause, Failures
from sunjax.truncated.tilting import bound_slack


def accepted_first(keep: Array) -> tuple[Array, Array]:
    """The positions where `keep` is set, in order and padded with zeros, and their number."""
    size = len(keep)
    rank = jnp.cumsum(keep, dtype=jnp.int32)
    slots = jnp.where(keep, rank - 1, size)
    positions = jnp.arange(size, dtype=jnp.int32)
    packed = jnp.zeros(size + 1, jnp.int32).at[slots].set(positions, mode="promise_in_bounds")
    return packed[:size], rank[-1]


def default_budget(num_samples: int) -> float:
    """Proposals allowed when the caller sets no budget."""
    return 1e7 + 1e5 * num_samples


def check_budget(max_proposals: float | None, num_samples: int) -> Any:
    """The budget of a rejection sampler, in proposals."""
    if max_proposals is None:
        return default_budget(num_samples)
    if checks.is_traced(max_proposals):
        return max_proposals
    if not 0 < max_proposals < np.inf:
        raise ValueError(f"max_proposals must be positive and finite, but is {max_proposals}")
    return float(max_proposals)


def hopeful_rate(accepted: Array, tried: Array) -> Array:
    """An acceptance rate that the true one is unlikely to exceed.

    A sampler gives up once even this rate cannot meet its budget. That depends on counts alone,
    and accepted draws are independent of the counts, so stopping early biases nothing.
    """
    return jnp.minimum((accepted + 3 * jnp.sqrt(accepted) + 6) / jnp.maximum(tried, 1), 1)


def rejection_failures(
    converged: Array, highest: Array, finished: Array, alternative: str
) -> Failures:
    """The three ways in which a tilted rejection sampler fails. `highest` is max(ψ − ψ*)."""
    remedy = f"so no exact draws were made. Try to {FLOAT64}."
    spent = (
        "Too few proposals are accepted to finish within the budget, so no draws are returned. "
        f"Pass a larger max_proposals, or {alternative}."
    )
    bounded = highest <= bound_slack(highest.dtype)
    return {
        (Cause.NO_CONVERGENCE, f"The minimax tilt did not converge, {remedy}"): ~converged,
        (Cause.BROKEN_BOUND, f"Rounding broke the rejection bound, {remedy}"): ~bounded,
        (Cause.BUDGET, spent): ~finished,
    }
