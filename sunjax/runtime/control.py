"""Loops over the stages of a `staged` function: Python's at once, else XLA's."""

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


def count_up(turn: Callable[[Any, Any], tuple[Any, Tree]], state: Any, count: int) -> Tree:
    """The stacked outputs of `lax.scan` over 0, …, count − 1."""
    if not checks.is_eager():
        return lax.scan(turn, state, np.arange(count, dtype=np.int32))[1]
    outputs = []
    for i in np.arange(count, dtype=np.int32):
        state, output = turn(state, i)
        outputs.append(output)
    return jax.tree.map(lambda *x: np.stack(x), *outputs)
