"""Loops and branches between the stages of a `staged` function: Python's at once, else XLA's."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from sunjax.runtime import checks
from sunjax.runtime.compiling import Tree


def loop(unfinished: Callable[[Tree], Any], turn: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`lax.while_loop`. In Python it can be interrupted between turns."""
    if not checks.is_eager():
        return lax.while_loop(unfinished, turn, state)
    while unfinished(state):
        state = turn(state)
    return state


def branch(flag: Any, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`."""
    if not checks.is_eager():
        return lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def count_up(turn: Callable[[Any, Any], tuple[Any, Tree]], state: Any, count: int) -> Tree:
    """The stacked outputs of `lax.scan` over 0, …, count − 1."""
    if not checks.is_eager():
        return lax.scan(turn, state, np.arange(count, dtype=np.int32))[1]
    outputs = []
    for i in np.arange(count, dtype=np.int32):
        state, output = turn(state, i)
        outputs.append(output)
    return jax.tree.map(lambda *x: np.stack(x), *outputs)
