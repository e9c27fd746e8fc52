"""The default optimiser: optax's L-BFGS directions, with a line search that tolerates noise.

`optax.lbfgs` calls the objective from inside its update, which compiles the likelihood and its
gradient a second time, and its line search fails once gains fall below the Monte Carlo error. Here
each update only names the next point to try, and near the optimum the slope decides.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sunjax.runtime.compiling import select

_LONGEST_FIRST_TRY = 2.0  # In any one parameter. A longer step must be earned by expansion.
_MAX_TRIALS = 12


class _Search(NamedTuple):
    """A search along origin + step · direction, whose answer lies in [low, high]."""

    memory: optax.OptState
    origin: Any
    direction: Any
    value: Array
    slope: Array
    step: Array
    low: Array
    high: Array
    trials: Array


def quasi_newton() -> optax.GradientTransformationExtraArgs:
    """An optimiser whose update takes the loss as `value`, and its standard error as `noise`."""
    directions = optax.scale_by_lbfgs(memory_size=20)

    def init(params: Any) -> _Search:
        zero = jnp.zeros((), jax.tree.leaves(params)[0].dtype)
        still = optax.tree.zeros_like(params)
        return _Search(directions.init(params), params, still, zero + jnp.inf, *[zero] * 5)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, _Search]:
        gradient, value = updates, extra["value"]
        slope = optax.tree.vdot(gradient, state.direction)
        # The strong Wolfe conditions, where a rise within the noise does not count as one.
        no_worse = (value <= state.value + extra["noise"]) & jnp.isfinite(slope)
        too_far = ~no_worse | (slope > -0.9 * state.slope)
        too_near = ~too_far & (slope < 0.7 * state.slope)
        done = (~too_far & ~too_near) | (no_worse & (state.trials >= _MAX_TRIALS))

        low = jnp.where(too_near, state.step, state.low)
        high = jnp.where(too_far, state.step, state.high)
        step = jnp.where(jnp.isinf(high), 3 * low, low + 0.4 * (high - low))
        continued = state._replace(step=step, low=low, high=high, trials=state.trials + 1)

        uphill, memory = directions.update(gradient, state.memory, params)
        descent = optax.tree.vdot(gradient, uphill)
        direction = optax.tree.scale(-jnp.sign(descent), uphill)
        longest = optax.tree.norm(direction, ord="inf")
        step, zero = jnp.minimum(1, _LONGEST_FIRST_TRY / longest), jnp.zeros_like(value)
        fresh = _Search(
            memory, params, direction, value, -jnp.abs(descent), step, zero, zero + jnp.inf, zero
        )

        state = select(done, optax.tree.cast_like(fresh, state), continued)
        target = optax.tree.add_scale(state.origin, state.step, state.direction)
        return optax.tree.sub(target, params), state

    return optax.GradientTransformationExtraArgs(init, update)
