"""Running the model forward: from its prior, or from draws of the current state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.models.emission import Emission, emission_of
from sunjax.models.model import DynamicProbit, over_time, resolve_steps, state_offsets_over_time
from sunjax.models.notes import known_noise
from sunjax.numerics import banded
from sunjax.numerics.linalg import apply, einsum
from sunjax.runtime.compiling import compiled


class Simulation(NamedTuple):
    """One path of a model, as `simulate` draws it.

    Attributes:
        states: (n, p) the state at each step.
        y: (n, m) the series, or (n,) for a choice.
    """

    states: Array
    y: Array


def simulate(key: Array, model: DynamicProbit, num_steps: int | None = None) -> Simulation:
    """Draw one path of states from the model's prior, and a series from that path.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        num_steps: the number of steps, n. By default it is the model's own, so it is needed if
            nothing in the model varies with time.

    Returns:
        A `Simulation`, with the `states` and `y`.

    Example:
        >>> sunjax.simulate(jax.random.key(0), sunjax.level(0.1), 6).y.shape
        (6, 1)
    """
    n = resolve_steps(model, num_steps, "Choose the steps with model.window(start, stop).")
    return _simulate(checks.check_key(key), model, n)


@compiled("n", optimised=True)
def _simulate(key: Array, model: DynamicProbit, n: int) -> Simulation:
    start_key, path_key = jax.random.split(key)
    start = model.a0 + draw_noise(start_key, model.P0, count=1, n=1)[:, 0]
    paths = run_forward(path_key, model, start, n)
    return Simulation(states=paths.states[..., 0], y=paths.y[..., 0])


def draw_noise(key: Array, cov: Array, count: int, n: int) -> Array:
    """Centred normals (count, n, d) with the covariance (d, d), or one (n, d, d) for each step."""
    roots = over_time(banded.dense(banded.root(cov)), n)
    normals = jax.random.normal(key, (count, *roots.shape[:2]), cov.dtype)
    return einsum("tij,rtj->rti", roots, normals)


class Feedback(NamedTuple):
    """The L columns of F that hold earlier values of y, which each path must fill in for itself."""

    place: Numbers  # (L, m, p) For each of them, 1 at its entries of F, and 0 elsewhere.
    source: Numbers  # (L,) The position in `recent` of the value that it holds.
    recent: Numbers  # The latest values of y, with the newest step first, and flattened.


class SimulatedPaths(NamedTuple):
    """R paths of the model over h steps, or one step of them."""

    states: Array  # (h, p, R)
    signals: Array  # (h, m, R)
    y: Array  # (h, m, R), or (h, R) for a choice.


class _Position(NamedTuple):
    """All that the next step needs to know of R paths."""

    states: Array  # (p, R)
    recent: Array | None  # Each path's own `Feedback.recent`, with the paths last.


class _StepInputs(NamedTuple):
    """A step's part of the model, and its random draws."""

    emission: Emission
    G: Array  # (p, p)
    shocks: Array  # (p, R) The states' noise, plus the state offset.
    noise: Array  # (m, R) The noise in z.
    outcome_key: Array
    is_valid: Array  # Whether the outcome's parameters are, which tracing kept from being checked.


def run_forward(
    key: Array, model: DynamicProbit, start: Array, h: int, feedback: Feedback | None = None
) -> SimulatedPaths:
    """A path of h steps from each of the states `start` (R, p)."""
    state_key, noise_key, outcome_key = jax.random.split(key, 3)
    count = len(start)
    if feedback is not None:
        model = model.replace(F=jnp.where(feedback.place.any(0), 0, model.F))
    emission = emission_of(model, h)
    outcome = emission.outcome
    is_valid = jax.vmap(type(outcome)._suits)(outcome, known_noise(emission.V))

    def one_step(last: _Position, step: _StepInputs) -> tuple[_Position, SimulatedPaths]:
        states = apply(step.G, last.states) + step.shocks
        signals = step.emission.signal(states)
        recent = last.recent
        if feedback is not None and recent is not None:
            lagged = recent[feedback.source]
            signals += einsum("lmp,lr,pr->mr", jnp.asarray(feedback.place), lagged, states)
        y = step.emission.sample(step.outcome_key, signals, step.noise)
        y = jnp.where(step.is_valid, y, jnp.nan)
        if recent is not None:
            recent = jnp.concatenate([y, recent])[: len(recent)]
        if outcome._joint:
            y = y[0]
        position = _Position(states=states, recent=recent)
        return position, SimulatedPaths(states=states, signals=signals, y=y)

    shocks = draw_noise(state_key, model.W, count, h).transpose(1, 2, 0)
    shocks += state_offsets_over_time(model, h)[..., None]
    noise_cov = known_noise(outcome._noise(model.V))
    noise = draw_noise(noise_key, noise_cov, count, h).transpose(1, 2, 0)
    inputs = _StepInputs(
        emission=emission,
        G=over_time(model.G, h),
        shocks=shocks,
        noise=noise,
        outcome_key=jax.random.split(outcome_key, h),
        is_valid=is_valid,
    )
    recent = None if feedback is None else jnp.tile(feedback.recent[:, None], count)
    _, paths = lax.scan(one_step, _Position(states=start.T, recent=recent), inputs)
    return paths
