"""The default optimiser: optax's L-BFGS directions, with a line search that tolerates noise.

`optax.lbfgs` calls the objective from inside its update, which compiles the likelihood and its
gradient a second time, and its line search fails once gains fall below the Monte Carlo error. Here
each update only names the next point to try, and near the optimum the slope decides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from sunjax.numerics.linalg import dot
from sunjax.runtime.compiling import select

_LONGEST_FIRST_TRY = 2.0  # In any one parameter. A longer step must be earned by expansion.
_MAX_TRIALS = 12
_LBFGS = optax.scale_by_lbfgs(memory_size=20)


class Search(NamedTuple):
    """A search for a minimum along origin + step · direction, with the step in [low, high]."""

    scale: Array  # The units in which the curvature is expected to be one.
    memory: optax.OptState
    origin: Array
    direction: Array
    value: Array
    slope: Array
    step: Array
    low: Array
    high: Array
    trials: Array

    @property
    def next_point(self) -> Array:
        """Where the loss is wanted."""
        return self.origin + self.step * self.direction

    @property
    def promised(self) -> Array:
        """The gain that a line search expects as it begins, and later infinity."""
        return jnp.where(self.trials == 0, -self.slope / 2, jnp.inf)


def begin(x: Array, scale: Array) -> Search:
    """The search before the first evaluation."""
    zero = jnp.zeros((), x.dtype)
    return Search(scale, _LBFGS.init(x), x, 0 * x, zero + jnp.inf, *[zero] * 5)


def update(search: Search, x: Array, loss: Array, gradient: Array, noise: Array) -> Search:
    """Take in the loss at x, whose standard error is `noise`."""
    slope, scale = dot(gradient, search.direction), search.scale
    # The strong Wolfe conditions, where a rise within the noise does not count as one.
    no_worse = (loss <= search.value + noise) & jnp.isfinite(slope)
    too_far = ~no_worse | (slope > -0.9 * search.slope)
    too_near = ~too_far & (slope < 0.7 * search.slope)
    done = (~too_far & ~too_near) | (no_worse & (search.trials >= _MAX_TRIALS))

    low = jnp.where(too_near, search.step, search.low)
    high = jnp.where(too_far, search.step, search.high)
    step = jnp.where(jnp.isinf(high), 3 * low, low + 0.4 * (high - low))
    continued = search._replace(step=step, low=low, high=high, trials=search.trials + 1)

    uphill, memory = _LBFGS.update(gradient * scale, search.memory, x / scale)
    descent, zero = dot(gradient, uphill * scale), jnp.zeros_like(loss)
    direction = -jnp.sign(descent) * uphill * scale
    step = jnp.minimum(1, _LONGEST_FIRST_TRY / jnp.abs(direction / jnp.maximum(scale, 1)).max())
    line = x, direction, loss, -jnp.abs(descent), step, zero, zero + jnp.inf, zero
    return select(done, optax.tree.cast_like(Search(scale, memory, *line), search), continued)
