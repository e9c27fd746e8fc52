"""The order in which to propose the coordinates of a normal in a box (Genz's heuristic).

A sequential proposal does best if the tightest constraints come first. So the next coordinate is
always the one whose interval is least likely, given that each earlier one lies at its truncated
mean. This is a pivoted Cholesky factorisation, so it also gives the factor L in that order. The
order affects the efficiency of a sampler, but not the law of its draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.linalg import project_out
from sunjax.numerics.tails import tail_decay
from sunjax.truncated.tilting import Box, truncate


class _Conditional(NamedTuple):
    """The normal vector, given the coordinates that have been taken."""

    root: Array  # (d, d) Of its covariance.
    mean: Array  # (d,)
    taken: Array  # (d,)


def greedy_order(
    root: Array, box: Box, two_sided: bool, least_variance: Array | float = 0.0
) -> tuple[Array, Array]:
    """The order (d,) for N(0, root root') in the box, and the Cholesky factor L in that order.

    Coordinates whose conditional variance falls to `least_variance` are determined by the others.
    They come last, and their columns of L are zero.
    """

    def take_next(law: _Conditional, _: None) -> tuple[_Conditional, tuple[Array, Array]]:
        variance = (law.root * law.root).sum(1)
        determined = variance <= least_variance
        sd = jnp.where(law.taken | determined, 1, jnp.sqrt(variance))
        interval = box.scaled(sd).around(law.mean / sd)
        truncation = truncate(interval, two_sided)
        log_mass = truncation.scaled_log_mass - tail_decay(interval.near)
        # No log mass is as high as 1, so the determined coordinates wait for all others.
        rank = jnp.where(determined, 1, log_mass)
        k = jnp.argmin(jnp.where(law.taken, jnp.inf, rank))

        column, remaining_root = project_out(law.root, jnp.where(determined[k], 0, law.root[k]))
        truncated_mean = (interval.sign * truncation.mean)[k]
        given_k = _Conditional(
            root=remaining_root,
            mean=law.mean + column * truncated_mean,
            taken=law.taken.at[k].set(True),
        )
        return given_k, (k, column)

    d = len(root)
    start = _Conditional(root=root, mean=jnp.zeros_like(box.lower), taken=jnp.zeros(d, bool))
    _, (order, columns) = lax.scan(take_next, start, length=d)
    return order, jnp.tril(columns.T[order])
