"""What the rejection samplers share: packing accepted draws, the budget, and failure reports."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.runtime.failures import FLOAT64, Cause, Failures
from sunjax.truncated.tilting import bound_slack

# The default budget, in proposals. A larger one solves harder problems, but waits longer before it
# gives up on a hopeless one.
_BASE_BUDGET = 1e7
_BUDGET_PER_DRAW = 1e5


def accepted_first(accepted: Array) -> tuple[Array, Array]:
    """The positions where `accepted` is set, in order and padded with zeros, and their number.

    The positions have the length of `accepted`, so that the shape does not depend on the values.
    """
    size = len(accepted)
    running_count = jnp.cumsum(accepted, dtype=jnp.int32)
    slots = jnp.where(accepted, running_count - 1, size)  # The refused all go to one spare slot.
    positions = jnp.arange(size, dtype=jnp.int32)
    packed = jnp.zeros(size + 1, jnp.int32).at[slots].set(positions, mode="promise_in_bounds")
    return packed[:size], running_count[-1]


def default_budget(num_samples: int) -> float:
    """The number of proposals that is allowed when the caller sets no budget."""
    return _BASE_BUDGET + _BUDGET_PER_DRAW * num_samples


def check_budget(max_proposals: float | None, num_samples: int) -> float:
    """The budget of a rejection sampler, in proposals. A traced one is returned unchecked."""
    if max_proposals is None:
        return default_budget(num_samples)
    if checks.is_traced(max_proposals):
        return max_proposals
    if not 0 < max_proposals < np.inf:
        raise ValueError(f"max_proposals must be positive and finite, but is {max_proposals}")
    return float(max_proposals)


def hopeful_rate(accepted: Numbers, tried: Numbers) -> Array:
    """An acceptance rate that the true one is unlikely to exceed, given these counts.

    A sampler gives up once even this rate cannot meet its budget. That depends on counts alone,
    and accepted draws are independent of the counts, so stopping early biases nothing.
    """
    # Three standard deviations of a Poisson count, and six more for a count near zero.
    hopeful_count = accepted + 3 * jnp.sqrt(accepted) + 6
    return jnp.minimum(hopeful_count / jnp.maximum(tried, 1), 1)


def rejection_failures(
    converged: Array, highest_log_acceptance: Array, finished: Array, alternative: str
) -> Failures:
    """The three ways in which a tilted rejection sampler fails.

    Args:
        converged: whether the saddle point was found.
        highest_log_acceptance: the largest ψ − ψ* of any proposal. In theory none is positive.
        finished: whether all the draws were made within the budget.
        alternative: what else the user can do if they were not, as the end of a sentence.
    """
    remedy = f"so no exact draws were made. Try to {FLOAT64}."
    over_budget = (
        "Too few proposals are accepted to finish within the budget, so no draws are returned. "
        f"Pass a larger max_proposals, or {alternative}."
    )
    bound_held = highest_log_acceptance <= bound_slack(highest_log_acceptance.dtype)
    return {
        (Cause.NO_CONVERGENCE, f"The minimax tilt did not converge, {remedy}"): ~converged,
        (Cause.BROKEN_BOUND, f"Rounding broke the rejection bound, {remedy}"): ~bound_held,
        (Cause.BUDGET, over_budget): ~finished,
    }
