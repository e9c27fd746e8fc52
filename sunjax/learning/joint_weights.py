"""The weights of `sample_joint`'s proposals, and what they say: the evidence, and any failure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.learning.adaptation import Adaptation
from sunjax.learning.joint_survivors import Survivors
from sunjax.learning.parameter_proposal import ParameterProposal
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import Cause, Failures, rounding_failure, succeeded
from sunjax.runtime.results import Estimate
from sunjax.smoothing.rejection_control import FEWEST, Limits, Pool, prioritise, take_in


class Tally(NamedTuple):
    """Sums over the proposals, beside the pool's."""

    squares: Array  # The log of the sum of the squared weights.
    rounded: Array  # The log of the weight of those that rounding swamps.
    lost: Array  # The number with a valid model and a positive prior, but no weight.


@compiled()
def weigh(
    seed: Array,
    ids: Array,
    proposal: ParameterProposal,
    pool: Pool,
    tally: Tally,
    limits: Limits,
    x: Array,
    log_prior: Array,
    each: tuple,
    log_ratio: Array | None,
) -> tuple[Array, Pool, Tally, Array, Array]:
    """`take_in` for a batch, the new tally, the batch's priorities, and which of it the pool keeps.

    `each` is the batch's `Approximated[2:]`, and `log_ratio` its paths'.
    """
    likelihood, invalid, rounded = each
    likelihood += 0 if log_ratio is None else log_ratio
    weight = likelihood + (log_prior - proposal.log_density(x)).astype(likelihood.dtype)
    possible = (invalid == 0) & (log_prior > -jnp.inf)
    # Only a loss near the posterior counts. Far out, the proposal's tails overflow any model.
    near = (jnp.abs(x - proposal.centre) < 3 * proposal.spread).all(1)
    lost = (possible & near & ~(weight < jnp.inf)).sum(dtype=np.uint32)
    weight = jnp.where(possible & jnp.isfinite(weight), weight, -jnp.inf)
    weight, priority = prioritise(pool, seed, ids, weight, limits)
    tally = Tally(
        jnp.logaddexp(tally.squares, jax.nn.logsumexp(2 * weight)),
        jnp.logaddexp(tally.rounded, jax.nn.logsumexp(weight, where=rounded > 0)),
        tally.lost + lost,
    )
    more, pool = take_in(pool, seed, weight, limits)
    more &= (pool.total > -jnp.inf) | (pool.proposed < FEWEST)
    return more, pool, tally, priority, pool.keeps(ids, priority)


_IMPROPER = (
    "The prior is improper in effect: log_prior does not fall off along some parameter, and the "
    "likelihood does not make up for it, as for the log of a variance. Give each a proper prior."
)


@compiled()
def starting_failures(found: Adaptation) -> Failures:
    """Why there is no point in proposing."""
    prior = "log_prior is not finite at the starting params."
    model = "build gives an invalid model at the starting params, or y does not suit it."
    bad_prior, nowhere = ~jnp.isfinite(found.start[0]), found.highest == -jnp.inf
    return {
        (Cause.INPUT, prior): bad_prior,
        (Cause.INPUT, model): ~bad_prior & nowhere,
        (Cause.NO_MAXIMUM, _IMPROPER): found.is_improper,
    }


@compiled()
def conclude(
    found: Adaptation,
    pool: Pool,
    tally: Tally,
    limits: Limits,
    failures: Failures,
    survivors: Survivors,
) -> tuple[Estimate, Array, Array, Array, Failures]:
    """The evidence, the distance, the acceptance rate, `ok` and the failures."""
    proposed, tolerance = pool.proposed.astype(pool.total.dtype), limits.tolerance
    rounded = jnp.maximum(jnp.exp(tally.rounded - pool.total), survivors.rounded.mean())
    lost = (
        "The likelihood is NaN for some likely parameters. A likelihood that is not log-concave "
        "can cause this, and so can an explosive G. Narrow the prior."
    )
    ends = jnp.isfinite(survivors.states[..., (0, -1), :]).reshape(len(survivors.states), -1)
    overflowed = (~ends.all(1) & (survivors.priority > -jnp.inf)).any()
    later = pool.failures(limits, "use NumPyro, as the manual shows")
    later |= rounding_failure(rounded > 2 * tolerance)
    later[Cause.OVERFLOW, lost] = (tally.lost > tolerance * proposed) | overflowed
    started = succeeded(failures)
    failures = {cause: started & x for cause, x in later.items()} | failures
    failures[Cause.NO_MAXIMUM, _IMPROPER] |= started & found.is_flat & ~succeeded(later)
    ok = succeeded(failures)

    variance = jnp.maximum(jnp.exp(tally.squares - 2 * pool.total) - 1 / proposed, 0)
    stderr = jnp.hypot(jnp.sqrt(variance), 4 * jnp.finfo(proposed.dtype).eps * pool.total)
    evidence = Estimate(*nan_unless(started, (pool.total - jnp.log(proposed), stderr)), ok)
    return evidence, pool.distance, pool.acceptance_rate(), ok, failures
