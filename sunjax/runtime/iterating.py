"""The bounded loop behind Newton's method and expectation propagation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from sunjax.runtime.compiling import Tree


class Tolerances(NamedTuple):
    """The residual to aim for, and the largest one that still counts as converged."""

    aim: Array | float
    accept: Array | float


class _Progress(NamedTuple):
    value: Any
    residual: Array
    previous: Array
    turn: Array


def iterate(
    improve: Callable[[Tree, Array], tuple[Tree, Array]],
    start: Tree,
    tolerances: Tolerances,
    max_turns: int,
    dtype: DTypeLike,
) -> tuple[Tree, Array]:
    """Repeat `value, residual = improve(value, turn)`. Returns the value, and whether it converged.

    The loop ends at the aim, on NaN, or once rounding has stalled an acceptable residual.
    """
    aim, accept = tolerances

    def unfinished(at: _Progress) -> Array:
        worthwhile = (at.residual > accept) | (at.residual < at.previous)
        return (at.residual > aim) & worthwhile & (at.turn < max_turns)

    def one_turn(at: _Progress) -> _Progress:
        return _Progress(*improve(at.value, at.turn), at.residual, at.turn + 1)

    infinity = jnp.array(jnp.inf, dtype)
    end = lax.while_loop(unfinished, one_turn, _Progress(start, infinity, infinity, jnp.array(0)))
    return end.value, end.residual <= accept
