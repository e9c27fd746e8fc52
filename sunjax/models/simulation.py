"""Running the model forward: from its prior, or from draws of the current state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.models.model import DynamicProbit, each_step, over_time, resolve_steps
from sunjax.numerics.linalg import diagonal, dot, einsum, psd_root
from sunjax.numerics.tails import upper_tail
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled


class Simulation(NamedTuple):
    """One path of the model."""

    states: Array  # (n, p)
    y: Array  # (n, m) of 0 and 1


def simulate(key: Array, model: DynamicProbit, num_steps: int | None = None) -> Simulation:
    """Draw states and outcomes from the model. `num_steps` is needed if no matrix varies."""
    return _simulate(checks.check_key(key), model, resolve_steps(model, num_steps))


def probability_given_states(model: DynamicProbit, states: Array) -> Array:
    """P(y_ti = 1 | θ_t) = Φ(F_ti θ_t / √V_ii) as (…, n, m), for states (…, n, p)."""
    F = over_time(model.F, states.shape[-2])
    return upper_tail(-einsum("tmp,...tp->...tm", F, states) / jnp.sqrt(diagonal(model.V)))


def draw_noise(key: Array, cov: Array, count: int, n: int) -> Array:
    """(count, n, d) centred normals with a covariance that may vary with time."""
    roots = over_time(each_step(psd_root, cov), n)
    return einsum(
        "tij,rtj->rti", roots, jax.random.normal(key, (count, *roots.shape[:2]), cov.dtype)
    )


@compiled("n")
def _simulate(key: Array, model: DynamicProbit, n: int) -> Simulation:
    first, rest = jax.random.split(key)
    states, y = run_forward(rest, model, model.a0 + draw_noise(first, model.P0, 1, 1)[:, 0], n)
    return Simulation(states[0], y[0])


def run_forward(key: Array, model: DynamicProbit, start: Array, h: int) -> Simulation:
    """A path of h steps from each of the states `start` (R, p), with the draw axis first."""
    state_key, z_key = jax.random.split(key)

    def one_step(theta: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        theta = dot(theta, inputs[0].T) + inputs[1]
        return theta, theta

    shocks = draw_noise(state_key, model.W, len(start), h).swapaxes(0, 1)
    states = lax.scan(one_step, start, (over_time(model.G, h), shocks))[1].swapaxes(0, 1)
    z = einsum("tmp,rtp->rtm", over_time(model.F, h), states)
    z += draw_noise(z_key, model.V, len(start), h)
    y = jnp.where(jnp.isnan(z), jnp.nan, z > 0).astype(z.dtype)
    return Simulation(states, y)
