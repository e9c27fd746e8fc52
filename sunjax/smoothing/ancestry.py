"""Resampling weighted paths, and tracing the survivors back through their ancestors.

R paths with the weights w_i give way to a new generation, in which

    path i has R w_i / Σ w copies on average,    and each copy has the weight Σ w / R.

That leaves every weighted sum unbiased, and so the last mean weight estimates the likelihood
(Andrieu, Doucet and Holenstein, 2010). The copies are chosen by systematic resampling. Only the
indices of the ancestors are stored, from which a survivor's whole path is found at the end.

Three samplers do this. Each decides for itself when to resample, and copies its own arrays:

- resampled.py after every step, for the likelihood.
- islands.py after every segment, within each island of paths.
- learning/joint/particles.py after a segment that leaves the weights uneven, for a whole batch.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.importance import sum_by
from sunjax.numerics.resampling import systematic


class Generation(NamedTuple):
    """The paths after resampling."""

    ancestors: Array  # For each new path, the index of the old one that it copies.
    log_weight: Array  # Of every new path: the log of the mean of the old weights.


def resample(log_weight: Array, u: Array, count: int | None = None) -> Generation:
    """Resample R paths, or those of each member of a batch. Only the new weight has a derivative.

    Args:
        log_weight: (R,), or (R, B) for a batch.
        u: a uniform (1,), or (1, B).
        count: the number of new paths. By default it is R.

    Returns:
        The ancestors (count,) and one log weight, or (count, B) and (B,).
    """
    num_paths = len(log_weight)
    log_mean_weight = jax.nn.logsumexp(log_weight, 0) - math.log(num_paths)
    shares = lax.stop_gradient(jax.nn.softmax(log_weight, 0))
    pick = functools.partial(systematic, count=num_paths if count is None else count)
    if log_weight.ndim == 1:
        ancestors = pick(shares, u)
    else:
        ancestors = jax.vmap(pick, in_axes=1, out_axes=1)(shares, u)
    return Generation(ancestors=ancestors, log_weight=log_mean_weight)


def resample_in_islands(log_weight: Array, u: Array, size: Array) -> Generation:
    """`resample` within each island of `size` consecutive paths. All arrays are (R,).

    Each path is given its island's uniform, and gets its island's mean weight. The size is not
    static, so the islands cannot be an axis, and their sums go by labels.
    """
    count = len(log_weight)
    size = size.astype(np.int32)
    island = jnp.arange(count) // size
    heaviest = jax.ops.segment_max(log_weight, island, count)[island]
    # The comparison keeps NaN out of an island whose weights are all zero.
    weight = jnp.where(log_weight < heaviest, jnp.exp(log_weight - heaviest), 1)
    mean_weight = sum_by(weight / count, island, count)[island] * count / size
    shares = weight / mean_weight / count
    return Generation(
        ancestors=systematic(shares, u, count, size), log_weight=heaviest + jnp.log(mean_weight)
    )


def trace_lineage(ancestors: Array, survivors: Array, drawn_backward: bool = False) -> Array:
    """For each segment, the index that each survivor's ancestor had while that segment was drawn.

    Args:
        ancestors: (segments, R, …) those of the resampling after each segment, in time order.
        survivors: (count, …) indices into the last generation.
        drawn_backward: whether the last segment in time was the first to be drawn.

    Returns:
        The indices (segments, count, …), in time order.
    """

    def to_parents(children: Array, ancestors: Array) -> tuple[Array, Array]:
        parents = jnp.take_along_axis(ancestors, children, axis=0)
        return parents, parents

    _, lineage = lax.scan(to_parents, survivors, ancestors, reverse=not drawn_backward)
    return lineage
