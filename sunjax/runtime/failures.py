"""How a routine says that it has no valid answer.

A compiled core returns its result and a `Failures` dictionary. The public function hands both to
`report`, which warns when the values are concrete. Nothing calls back from the device.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.runtime.compiling import Tree

# (rank, cause and remedy) -> whether it happened. The lowest rank is the root cause.
Failures = dict[tuple[int, str], Array]

FLOAT64 = 'turn on float64 with jax.config.update("jax_enable_x64", True) and pass float64 arrays'


class SunjaxWarning(RuntimeWarning):
    """A routine returned `ok=False`. The message gives the cause and the remedy."""


def succeeded(failures: Failures) -> Array:
    """The `ok` flag."""
    return ~jnp.stack(list(failures.values())).any()


def report(outcome: tuple[Tree, Failures]) -> Tree:
    """The result, after a warning about its root failure if it has one and is not traced."""
    result, failures = outcome
    for (_, message), happened in sorted(failures.items()):
        if not isinstance(happened, jax.core.Tracer) and np.asarray(happened):
            warnings.warn(message, SunjaxWarning, stacklevel=3)
            break
    return result
