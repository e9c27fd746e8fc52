"""Rounding lengths up, so that a series of a new length mostly finds a compiled program.

Only a call outside `jit` is padded. Under `jit` the length is the user's to choose.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from sunjax.inputs import checks
from sunjax.runtime.compiling import compiled
from sunjax.runtime.devices import is_on_one_cpu


def rounded_up(n: int, growth: float = 1.25) -> int:
    """The next of the lengths 512 × growthᵏ, which is less than growth × n."""
    power = math.ceil(math.log(n / 512, growth) - 1e-9)
    return max(n, math.floor(512 * growth**power + 1e-6))


def extend(x: Any, size: int, fill: float | None = None) -> Any:
    """An array with more steps: copies of the last one, or else `fill`."""
    if len(x) == size:
        return x
    xp = checks.numpy_for(x)
    x = xp.asarray(x)
    last = x[-1] if fill is None else x.dtype.type(fill)
    return xp.concatenate([x, xp.broadcast_to(last, (size - len(x), *x.shape[1:]))])


def take_steps(tree: Any, start: int, stop: int, axis: int = 0) -> Any:
    """A stretch of each array. On a CPU NumPy cuts it, since JAX would compile for each length.

    A stream's single steps share one program, which is quicker.
    """

    def cut(x: Any) -> Any:
        if (start, stop) == (0, x.shape[axis]):
            return x
        if stop - start == 1 or isinstance(x, np.ndarray) or not is_on_one_cpu(x):
            return _stretch(x, start, stop - start, axis)
        part = np.asarray(x)[(slice(None),) * axis + (slice(start, stop),)]
        return jax.device_put(part, x.sharding if x.committed else None)

    return jax.tree.map(cut, tree)


@compiled("size", "axis", optimised=True)
def _stretch(x: Any, start: int, size: int, axis: int) -> Any:
    return lax.dynamic_slice_in_dim(x, start, size, axis)
