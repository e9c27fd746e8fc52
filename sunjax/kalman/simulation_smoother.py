"""Drawing the states given z, in O(n) per draw.

Write the filtered state as θ_t = a_t + root_t ξ_t, with ξ_t standard normal. The triangularisation
that gives root_t also gives ξ_{t−1} in terms of ξ_t, so sampling backward inverts nothing.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman import square_root
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics.linalg import apply, diagonal, identity, invert_lower, matmul, matvec
from sunjax.numerics.uniforms import substream, to_normal, uniforms
from sunjax.runtime.compiling import pinned
from sunjax.runtime.failures import Failures, rounding_failure, too_much_rounding


class FilterGivenZ(NamedTuple):
    """The Kalman filter's shared matrices, with time first. x is the standardised innovation."""

    L: Array
    gain: Array
    root: Array
    back_from_x: Array  # ξ_{t−1} = back_from_x @ x_t + back_from_xi @ ξ_t + back_noise @ normal.
    back_from_xi: Array
    back_noise: Array


def filter_given_z(system: StateSpace) -> FilterGivenZ:
    """The part of the Kalman filter and smoother that does not depend on the values of z."""
    p = len(system.a0)

    def one_step(root: Array, step: Steps) -> tuple[Array, FilterGivenZ]:
        both = square_root.predict(jnp.concatenate([root, identity(root)]), step.G, step.W_root)
        L, gain, both = square_root.update(both, step.H, step.V_root)
        root = both[:p, :p]
        return root, FilterGivenZ(L, gain[:p], root, gain[p:], both[p:, :p], both[p:, p:])

    return lax.scan(one_step, system.P0_root, system.steps)[1]


def too_vague(given_z: FilterGivenZ, noise_sd: Array) -> Failures:
    """A root rounds on the scale of the vaguest z, which must not swamp that z's noise."""
    rounding = jnp.finfo(noise_sd.dtype).eps * diagonal(given_z.L) / noise_sd
    return rounding_failure(too_much_rounding(rounding))


def draw_states(seed: Array, system: StateSpace, given_z: FilterGivenZ, z: Array) -> Array:
    """Draws (n, p, R) of θ given z (n, m, R)."""
    n, m, p = system.shape
    chex.assert_shape(z, (n, m, None))
    count = z.shape[-1]

    def forward(mean: Array, inputs: tuple[Steps, FilterGivenZ, Array]) -> tuple[Array, tuple]:
        step, given_z, z = inputs
        whiten = invert_lower(given_z.L)
        x = apply(whiten, z) - apply(matmul(whiten, matmul(step.H, step.G)), mean)
        x = pinned(x - matvec(whiten, step.offset)[:, None])
        mean = apply(step.G, mean) + apply(given_z.gain, x)
        return mean, (mean, x)

    def normals(t: Array) -> Array:
        return to_normal(uniforms(substream(seed, t), (p, count), z.dtype))

    def backward(
        xi: Array, inputs: tuple[Array, FilterGivenZ, Array, Array]
    ) -> tuple[Array, Array]:
        t, given_z, mean, x = inputs
        earlier = apply(given_z.back_from_x, x) + apply(given_z.back_from_xi, xi)
        return earlier + apply(given_z.back_noise, normals(t)), mean + apply(given_z.root, xi)

    start = jnp.broadcast_to(system.a0[:, None], (p, count))
    means, x = lax.scan(forward, start, (system.steps, given_z, z))[1]
    # The last state's counter is not n, so that empty steps at the end change no draw.
    return lax.scan(
        backward, normals(jnp.array(-1)), (jnp.arange(n), given_z, means, x), reverse=True
    )[1]
