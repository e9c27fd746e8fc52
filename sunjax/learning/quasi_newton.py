"""The default optimiser: optax's L-BFGS directions, with a line search that tolerates noise.

`optax.lbfgs` calls the objective from inside its update, which compiles the likelihood and its
gradient a second time, and its line search fails once gains fall below the Monte Carlo error. Here
each update only names the next point to try, and near the optimum the slope decides.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from sunjax.numerics.linalg import dot
from sunjax.runtime.compiling import select

_LONGEST_FIRST_TRY = 2.0  # In any one parameter. A longer step must be earned by expansion.
_MAX_TRIALS = 12


class _Search(NamedTuple):
    """A search along origin + step · direction, whose answer lies in [low, high]."""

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
    def promised(self) -> Array:
        """The gain that a search expects as it begins, and later infinity."""
        return jnp.where(self.trials == 0, -self.slope / 2, jnp.inf)


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    """An optimiser for a vector.

    Its update takes the loss as `value`, its standard error as `noise`, and as `scale` the units
    in which the curvature is expected to be one.
    """
    directions = optax.scale_by_lbfgs(memory_size=20)

    def init(params: Any) -> _Search:
        zero = jnp.zeros((), params.dtype)
        still = jnp.zeros_like(params)
        return _Search(directions.init(params), params, still, zero + jnp.inf, *[zero] * 5)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, _Search]:
        gradient, value = updates, extra["value"]
        slope = dot(gradient, state.direction)
        # The strong Wolfe conditions, where a rise within the noise does not count as one.
        no_worse = (value <= state.value + extra["noise"]) & jnp.isfinite(slope)
        too_far = ~no_worse | (slope > -0.9 * state.slope)
        too_near = ~too_far & (slope < 0.7 * state.slope)
        done = (~too_far & ~too_near) | (no_worse & (state.trials >= _MAX_TRIALS))

        low = jnp.where(too_near, state.step, state.low)
        high = jnp.where(too_far, state.step, state.high)
        step = jnp.where(jnp.isinf(high), 3 * low, low + 0.4 * (high - low))
        continued = state._replace(step=step, low=low, high=high, trials=state.trials + 1)

        scale = extra["scale"]
        uphill, memory = directions.update(gradient * scale, state.memory, params / scale)
        uphill *= scale
        descent = dot(gradient, uphill)
        direction = -jnp.sign(descent) * uphill
        longest = jnp.abs(direction).max()
        step, zero = jnp.minimum(1, _LONGEST_FIRST_TRY / longest), jnp.zeros_like(value)
        fresh = _Search(
            memory, params, direction, value, -jnp.abs(descent), step, zero, zero + jnp.inf, zero
        )

        state = select(done, optax.tree.cast_like(fresh, state), continued)
        target = state.origin + state.step * state.direction
        return target - params, state

    return optax.GradientTransformationExtraArgs(init, update)
