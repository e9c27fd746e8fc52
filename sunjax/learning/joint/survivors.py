"""The joint sampler's draws that rejection control has kept so far.

The pool of smoothing/rejection_control.py knows only the id numbers of its R survivors. Drawing
those again at the end would repeat their EP and their paths, so they are stored as they come.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from sunjax.inputs.types import Shape
from sunjax.runtime.internals import is_eager
from sunjax.runtime.waiting import namespace
from sunjax.smoothing.rejection_control import Pool

_NO_ID = 2**32 - 1  # Marks an empty row. No budget reaches it.


class Proposals(NamedTuple):
    """A row for each proposal of a batch, or for each survivor and then one to spare."""

    ids: Array  # (rows,)
    params: Array  # (rows, k)
    x: Array  # (rows, units, q) The first state, and then any fixed coefficients.
    states: Array  # (rows, units, steps, p)


def no_survivors(
    count: int, k: int, x_shape: Shape, states_shape: Shape, dtype: DTypeLike
) -> Proposals:
    """Empty rows for `count` survivors and the spare. The shapes are those of one row."""
    xp = namespace()
    rows = count + 1
    return Proposals(
        ids=xp.full(rows, _NO_ID, np.uint32),
        params=xp.full((rows, k), np.nan),
        x=xp.full((rows, *x_shape), np.nan, dtype),
        states=xp.full((rows, *states_shape), np.nan, dtype),
    )


def store(survivors: Proposals, batch: Proposals, pool: Pool) -> Proposals:
    """The survivors, once the pool has taken in a batch. Outside `jit` they are changed in place.

    A newcomer takes the row of one that it displaces, so a row says nothing about its draw. The
    spare row takes all that do not survive, so every batch is written in the same way.
    """
    xp = namespace()
    surviving_ids = pool.survivors()
    spare_row = len(surviving_ids)
    stays = _is_among(survivors.ids[:-1], surviving_ids)
    enters = _is_among(batch.ids, surviving_ids)
    vacant_first = xp.argsort(stays, stable=True)
    vacancies = xp.take(vacant_first, xp.cumsum(enters) - 1, mode="clip")
    rows = xp.where(enters, vacancies, spare_row)

    if not is_eager():
        return jax.tree.map(lambda old, new: old.at[rows].set(new), survivors, batch)
    for old, new in zip(survivors, batch, strict=True):
        old[rows] = new
    return survivors


def _is_among(ids: Array, sorted_ids: Array) -> Array:
    """Whether each of the ids is one of the sorted ones."""
    # Without the last entry, the search cannot point beyond the end.
    places = namespace().searchsorted(sorted_ids[:-1], ids)
    return sorted_ids[places] == ids
