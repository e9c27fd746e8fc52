"""Rounding lengths up, so that a series of a new length mostly finds a compiled program.

Only a call outside `jit` is padded. Under `jit` the length is the user's to choose.
"""

import math

import jax
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, SameKind
from sunjax.runtime.compiling import Tree, compiled
from sunjax.runtime.devices import is_on_one_cpu

_BASE_LENGTH = 512  # One of the padded lengths, which fixes all the others.


def rounded_up(n: int, growth: float = 1.25) -> int:
    """The next of the lengths 512 × growthᵏ for a whole k, which is less than growth × n.

    A larger growth compiles fewer programs, and wastes more steps.
    """
    # The tiny terms keep rounding from moving a length that is one of these already.
    k = math.ceil(math.log(n / _BASE_LENGTH, growth) - 1e-9)
    length = math.floor(_BASE_LENGTH * growth**k + 1e-6)
    return max(n, length)


def extend(x: SameKind, size: int, fill: float | None = None) -> SameKind:
    """x (n, …) with more steps, up to `size`: copies of the last one, or else `fill`.

    Steps are added in NumPy unless x is traced.
    """
    if len(x) == size:
        return x
    xp = checks.numpy_for(x)
    x = xp.asarray(x)
    filler = x[-1] if fill is None else x.dtype.type(fill)
    added = xp.broadcast_to(filler, (size - len(x), *x.shape[1:]))
    return xp.concatenate([x, added])


def take_steps(tree: Tree, start: int, stop: int, axis: int = 0) -> Tree:
    """The steps from `start` up to `stop` of each array, along an axis that is not negative.

    On a CPU NumPy cuts them out, since JAX would compile for each length. A stream's single steps
    share one program, which is quicker.
    """
    length = stop - start

    def cut(x: Numbers) -> Numbers:
        if start == 0 and stop == x.shape[axis]:
            return x
        if length == 1 or isinstance(x, np.ndarray) or not is_on_one_cpu(x):
            return _stretch(x, start, length, axis)
        earlier_axes = (slice(None),) * axis
        steps = np.asarray(x)[(*earlier_axes, slice(start, stop))]
        return jax.device_put(steps, x.sharding if x.committed else None)

    return jax.tree.map(cut, tree)


@compiled("size", "axis", optimised=True)
def _stretch(x: Array, start: int, size: int, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(x, start, size, axis)
