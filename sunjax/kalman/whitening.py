"""The same system in coordinates where each state's prior is standard normal.

Write θ_t = mean_t + root_t u_t. The prediction [G root_{t−1}, W_root] factorises as root_t Q, where
Q has orthonormal rows. So u_t = Q (u_{t−1}, noise): the two halves of Q are the G and the W_root of
u. No inverse is taken, so the prior may be singular. The coordinates of u that θ does not need then
have a variance of at most one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman import square_root
from sunjax.kalman.state_space import DenseSteps, StateSpace
from sunjax.numerics.linalg import gram, identity, matmul, matvec, triangularize


class Whitened(NamedTuple):
    """A system for u, and the way back to θ_t = mean_t + root_t u_t."""

    system: StateSpace
    means: Array  # (n, p)
    roots: Array  # (n, p, p)


def whiten(system: StateSpace) -> Whitened:
    """A dense system, in the coordinates u."""
    p = len(system.a0)

    def predict(
        last: tuple[Array, Array], step: DenseSteps
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        mean, root = last
        mean = matvec(step.G, mean)
        wide_root = square_root.predict(root, step.G, step.W_root)
        # The rotation that makes the root triangular turns the identity below it into Q'.
        rotated = triangularize(jnp.concatenate([wide_root, identity(wide_root.T)]), columns=p)
        root = rotated[:p]
        Q = rotated[p:].T
        return (mean, root), (mean, root, Q)

    _, predictions = lax.scan(predict, (system.a0, system.P0_root), system.steps)
    means, roots, Q = predictions
    G = Q[..., :p]
    W_root = Q[..., p:]
    steps = system.steps._replace(
        G=G,
        W=gram(W_root),
        W_root=W_root,
        H=matmul(system.steps.H, roots),
        offset=system.steps.offset + matvec(system.steps.H, means),
    )
    unit = identity(system.P0)
    white = StateSpace(a0=jnp.zeros_like(system.a0), P0=unit, P0_root=unit, steps=steps)
    return Whitened(system=white, means=means, roots=roots)
