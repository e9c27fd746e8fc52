"""The draws of `sample_joint` that survive so far: those of the R highest priorities.

A newcomer takes the row of a draw that it displaces. Which row that is depends only on the
priorities of the displaced, so the order of the final draws says nothing about them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.runtime.compiling import compiled
from sunjax.smoothing.rejection_control import Pool


class Survivors(NamedTuple):
    """R draws, or a batch of newcomers."""

    ids: Array
    priority: Array  # Its log, or −∞ in an empty row.
    params: Array  # (R, k)
    states: Array  # (R, steps, p), with an axis of units before the steps for a panel.
    rounded: Array  # Whether rounding swamped the states.


@compiled("shape", optimised=True)
def no_survivors(start: Array, y: Array, shape: tuple[int, int, int]) -> Survivors:
    """Empty rows, for parameters like `start` and states of the shape (R, steps, p)."""
    count = shape[0]
    return Survivors(
        jnp.zeros(count, np.uint32),
        jnp.full(count, -jnp.inf, y.dtype),
        jnp.full((count, len(start)), jnp.nan, start.dtype),
        jnp.full((count, *y.shape[:-2], *shape[1:]), jnp.nan, y.dtype),
        jnp.zeros(count, bool),
    )


@compiled("steps", donate=("old",), optimised=True)
def displace(old: Survivors, new: Survivors, pool: Pool, steps: tuple[int, int]) -> Survivors:
    """Those of both that are in the pool. It keeps the steps from this start to this stop."""
    stays, enters = (pool.keeps(x.ids, x.priority) for x in (old, new))
    (free,) = jnp.nonzero(~stays, size=len(enters), fill_value=len(stays))
    rows = jnp.where(enters, free[jnp.cumsum(enters) - 1], len(stays))
    new = new._replace(states=new.states[..., slice(*steps), :])
    return jax.tree.map(lambda x, part: x.at[rows].set(part, mode="drop"), old, new)
