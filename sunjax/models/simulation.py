"""Running the model forward: from its prior, or from draws of the current state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.models.emission import emission_of
from sunjax.models.model import DynamicProbit, over_time, resolve_steps, state_offsets_over_time
from sunjax.models.notes import known_noise
from sunjax.numerics import banded
from sunjax.numerics.linalg import apply, einsum
from sunjax.runtime.compiling import compiled


class Simulation(NamedTuple):
    """One path of the model.

    Attributes:
        states: (n, p)
        y: (n, m), or (n,) for a choice.
    """

    states: Array
    y: Array


class Feedback(NamedTuple):
    """Entries of F that hold earlier outcomes, one for each of L columns."""

    place: Array  # (L, m, p) 1 at the entries.
    source: Array | np.ndarray  # (L,) Each one's position in `recent`.
    recent: Array  # The latest outcomes, newest step first and flattened.


def simulate(key: Array, model: DynamicProbit, num_steps: int | None = None) -> Simulation:
    """Draw states and outcomes from the model. `num_steps` is needed if no matrix varies.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        num_steps: n. By default the model's own.

    Returns:
        A `Simulation`.

    Example:
        >>> sunjax.simulate(jax.random.key(0), sunjax.level(0.1), 6).y.shape
        (6, 1)
    """
    n = resolve_steps(model, num_steps, "Choose the steps with model.window(start, stop).")
    return _simulate(checks.check_key(key), model, n)


def draw_noise(key: Array, cov: Array, count: int, n: int) -> Array:
    """(count, n, d) centred normals with a covariance that may vary with time."""
    roots = over_time(banded.root(cov), n)
    normals = jax.random.normal(key, (count, *roots.shape[:2]), cov.dtype)
    return einsum("tij,rtj->rti", roots, normals)


@compiled("n", optimised=True)
def _simulate(key: Array, model: DynamicProbit, n: int) -> Simulation:
    first, rest = jax.random.split(key)
    start = model.a0 + draw_noise(first, model.P0, 1, 1)[:, 0]
    states, _, y = run_forward(rest, model, start, n)
    return Simulation(states[..., 0], y[..., 0])


def run_forward(
    key: Array, model: DynamicProbit, start: Array, h: int, feedback: Feedback | None = None
) -> tuple[Array, Array, Array]:
    """States (h, p, R), signals (h, m, R) and outcomes from each of the states `start` (R, p)."""
    (state_key, z_key, trial_key), count = jax.random.split(key, 3), len(start)
    if feedback is not None:
        model = model.replace(F=jnp.where(feedback.place.any(0), 0, model.F))
    emission = emission_of(model, h)
    valid = jax.vmap(type(emission.outcome)._suits)(emission.outcome, known_noise(emission.V))

    def one_step(carry: tuple[Array, Any], inputs: tuple) -> tuple[tuple, tuple]:
        (theta, recent), (at, G, shock, noise, key, valid) = carry, inputs
        theta = apply(G, theta) + shock
        signal = at.signal(theta)
        if feedback is not None:
            signal += einsum("lmp,lr,pr->mr", feedback.place, recent[feedback.source], theta)
        y = jnp.where(valid, at.sample(key, signal, noise), jnp.nan)
        if feedback is not None:
            recent = jnp.concatenate([y, recent])[: len(recent)]
        return (theta, recent), (theta, signal, y[0] if at.outcome._joint else y)

    shocks = draw_noise(state_key, model.W, count, h).transpose(1, 2, 0)
    shocks += state_offsets_over_time(model, h)[..., None]
    noise = draw_noise(z_key, known_noise(emission.outcome._noise(model.V)), count, h).transpose(
        1, 2, 0
    )
    inputs = emission, over_time(model.G, h), shocks, noise, jax.random.split(trial_key, h), valid
    recent = None if feedback is None else jnp.tile(feedback.recent[:, None], count)
    return lax.scan(one_step, (start.T, recent), inputs)[1]
