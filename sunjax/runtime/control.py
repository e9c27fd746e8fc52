"""Loops over the stages of a `staged` function: Python's at once, else XLA's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from sunjax.runtime import checks
from sunjax.runtime.compiling import Tree
from sunjax.runtime.rehearsal import is_rehearsal


def loop(
    unfinished: Callable[[Tree], Any], turn: Callable[[Tree], Tree], state: Tree, rare: bool = False
) -> Tree:
    """`lax.while_loop`. In Python it can be interrupted between turns.

    A rehearsal takes one turn, or none of a loop that is `rare`.
    """
    if not checks.is_eager():
        return lax.while_loop(unfinished, turn, state)
    if is_rehearsal():
        unfinished(state)
        return state if rare else turn(state)
    while unfinished(state):
        state = turn(state)
    return state


def count_up(turn: Callable[[Any, Any], tuple[Any, Tree]], state: Any, count: int) -> Tree:
    """The stacked outputs of `lax.scan` over 0, …, count − 1."""
    if not checks.is_eager():
        return lax.scan(turn, state, np.arange(count, dtype=np.int32))[1]
    if is_rehearsal():
        output = turn(state, np.int32(0))[1]
        return jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), output)
    outputs = []
    for i in np.arange(count, dtype=np.int32):
        state, output = turn(state, i)
        outputs.append(output)
    return jax.tree.map(lambda *x: np.stack(x), *outputs)
