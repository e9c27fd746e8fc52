"""The bounded loop behind Newton's method and expectation propagation."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from sunjax.runtime.compiling import Tree
from sunjax.runtime.waiting import loop, namespace


class Tolerances(NamedTuple):
    """The residual to aim for, and the largest one that still counts as converged."""

    aim: Array | float
    accept: Array | float


class _Progress(NamedTuple, Generic[Tree]):
    """What the loop carries from turn to turn."""

    value: Tree
    residual: Array
    record: Array  # The least residual since they became acceptable.
    rise: Array  # The change of the residual in the last turn.
    stalls: Array  # How often the residual has changed direction since the record.
    turn: Array


def iterate(
    improve: Callable[[Tree, Array], tuple[Tree, Array]],
    start: Tree,
    tolerances: Tolerances,
    max_turns: int | Array,
    dtype: DTypeLike,
    patience: int = 1,
) -> tuple[Tree, Array]:
    """Repeat `value, residual = improve(value, turn)`. Returns the value, and whether it converged.

    The loop ends at the aim, on NaN, or at an acceptable residual that has changed direction
    `patience` times without a record, which is what rounding does. One that rises or falls
    steadily belongs to a value that is still on its way. `dtype` is that of the residual.
    """
    xp = namespace()
    aim, accept = tolerances

    def unfinished(progress: _Progress[Tree]) -> Array:
        is_worthwhile = (progress.residual > accept) | (progress.stalls < patience)
        return (progress.residual > aim) & is_worthwhile & (progress.turn < max_turns)

    def one_turn(before: _Progress[Tree]) -> _Progress[Tree]:
        value, residual = improve(before.value, before.turn)
        rise = residual - before.residual
        # The first turn that misses the record is a stall, as is each later change of direction.
        is_stall = (before.stalls == 0) | (rise * before.rise <= 0)
        stalls = before.stalls + is_stall
        starts_afresh = (residual < before.record) | (before.residual > accept)
        stalls = xp.where(starts_afresh, 0, stalls)
        return _Progress(
            value=value,
            residual=residual,
            record=xp.where(stalls == 0, residual, before.record),
            rise=rise,
            stalls=stalls,
            turn=before.turn + 1,
        )

    infinity = xp.array(np.inf, dtype)
    zero = xp.array(0)
    first = _Progress(
        value=start, residual=infinity, record=infinity, rise=infinity, stalls=zero, turn=zero
    )
    last = loop(unfinished, one_turn, first)
    return last.value, last.residual <= accept
