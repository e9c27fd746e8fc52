"""The bounded loop behind Newton's method and expectation propagation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from sunjax.runtime.compiling import Tree
from sunjax.runtime.waiting import loop, namespace


class Tolerances(NamedTuple):
    """The residual to aim for, and the largest one that still counts as converged."""

    aim: Array | float
    accept: Array | float


class _Progress(NamedTuple):
    value: Any
    residual: Array
    least: Array
    rise: Array  # Of the residual, in the last turn.
    stalled: Array  # How often it has changed direction since the least residual.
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
    steadily belongs to a value that is still on its way.
    """
    xp = namespace()
    aim, accept = tolerances

    def unfinished(at: _Progress) -> Array:
        worthwhile = (at.residual > accept) | (at.stalled < patience)
        return (at.residual > aim) & worthwhile & (at.turn < max_turns)

    def one_turn(at: _Progress) -> _Progress:
        value, residual = improve(at.value, at.turn)
        rise = residual - at.residual
        stalled = at.stalled + ((at.stalled == 0) | (rise * at.rise <= 0))
        stalled = xp.where((residual < at.least) | (at.residual > accept), 0, stalled)
        least = xp.where(stalled == 0, residual, at.least)
        return _Progress(value, residual, least, rise, stalled, at.turn + 1)

    infinity, zero = xp.array(np.inf, dtype), xp.array(0)
    first = _Progress(start, infinity, infinity, infinity, zero, zero)
    end = loop(unfinished, one_turn, first)
    return end.value, end.residual <= accept
