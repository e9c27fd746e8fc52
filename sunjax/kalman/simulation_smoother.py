"""Drawing the states given z, in O(n) per draw: filter forward, and sample backward.

The method is that of Frühwirth-Schnatter (1994), in square-root form. Write the filtered state as

    θ_t = a_t + root_t ξ_t,

with ξ_t standard normal, and let x_t be the standardised innovation. The triangularisation that
gives root_t also gives

    ξ_{t−1} = back_from_x x_t + back_from_xi ξ_t + back_noise e_t,

with e_t standard normal. So sampling backward inverts nothing, and W may be singular.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman import square_root
from sunjax.kalman.state_space import DenseSteps, StateSpace
from sunjax.numerics.linalg import apply, diagonal, identity, invert_lower, matmul, matvec
from sunjax.numerics.uniforms import substream, to_normal, uniforms
from sunjax.runtime.compiling import pinned
from sunjax.runtime.failures import Failures, rounding_failure, too_much_rounding


class FilterGivenZ(NamedTuple):
    """The matrices that all draws share, with time first. The first three are the `Update`'s."""

    L: Array  # (m, m)
    gain: Array  # (p, m)
    root: Array  # (p, p)
    back_from_x: Array  # (p, m)
    back_from_xi: Array  # (p, p)
    back_noise: Array  # (p, p)


def filter_given_z(system: StateSpace) -> FilterGivenZ:
    """The part of the Kalman filter and smoother that does not depend on the values of z."""
    p = len(system.a0)

    def one_step(root: Array, step: DenseSteps) -> tuple[Array, FilterGivenZ]:
        # The first p rows are the state's. The others are those of ξ_{t−1}, which rides along.
        joint_root = jnp.concatenate([root, identity(root)])
        predicted = square_root.predict(joint_root, step.G, step.W_root)
        update = square_root.update(predicted, step.H, step.V_root)
        root = update.root[:p, :p]
        return root, FilterGivenZ(
            L=update.L,
            gain=update.gain[:p],
            root=root,
            back_from_x=update.gain[p:],
            back_from_xi=update.root[p:, :p],
            back_noise=update.root[p:, p:],
        )

    _, given_z = lax.scan(one_step, system.P0_root, system.steps)
    return given_z


def too_vague(given_z: FilterGivenZ, noise_sd: Array) -> Failures:
    """The failure of a prior that is too vague for this precision.

    A root rounds on the scale of the vaguest z, which must not swamp that z's noise (n, m).
    """
    rounding = jnp.finfo(noise_sd.dtype).eps * diagonal(given_z.L) / noise_sd
    return rounding_failure(too_much_rounding(rounding))


def draw_states(seed: Array, system: StateSpace, given_z: FilterGivenZ, z: Array) -> Array:
    """Draws (n, p, R) of θ given z (n, m, R)."""
    n, m, p = system.shape
    chex.assert_shape(z, (n, m, None))
    count = z.shape[-1]

    def forward(
        mean: Array, inputs: tuple[DenseSteps, FilterGivenZ, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        step, given_z, z = inputs
        # x is L⁻¹ (z − H G mean − offset). The small matrices meet before any meets the R draws.
        standardise = invert_lower(given_z.L)
        x = apply(standardise, z)
        x -= apply(matmul(standardise, matmul(step.H, step.G)), mean)
        x = pinned(x - matvec(standardise, step.offset)[:, None])
        mean = apply(step.G, mean) + apply(given_z.gain, x)
        return mean, (mean, x)

    def normals(t: Array) -> Array:
        return to_normal(uniforms(substream(seed, t), (p, count), z.dtype))

    def backward(
        xi: Array, inputs: tuple[Array, FilterGivenZ, Array, Array]
    ) -> tuple[Array, Array]:
        t, given_z, mean, x = inputs
        earlier_xi = apply(given_z.back_from_x, x) + apply(given_z.back_from_xi, xi)
        earlier_xi += apply(given_z.back_noise, normals(t))
        state = mean + apply(given_z.root, xi)
        return earlier_xi, state

    first_mean = jnp.broadcast_to(system.a0[:, None], (p, count))
    _, filtered = lax.scan(forward, first_mean, (system.steps, given_z, z))
    means, x = filtered
    # The last state's counter is not n, so that empty steps at the end change no draw.
    last_xi = normals(jnp.array(-1))
    _, states = lax.scan(backward, last_xi, (jnp.arange(n), given_z, means, x), reverse=True)
    return states
