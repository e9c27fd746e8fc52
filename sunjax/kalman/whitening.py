"""The same system in coordinates where each state's prior is standard normal."""

import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman import square_root
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics.linalg import gram, identity, matmul, matvec, triangularize


def whiten(system: StateSpace) -> tuple[StateSpace, Array, Array]:
    """A system for u, and the means (n, p) and roots (n, p, p) with θ_t = mean_t + root_t u_t.

    The transition of u is the orthogonal factor of the prediction step. No inverse is taken, so
    the prior may be singular: the coordinates of u that θ does not need then have variance ≤ 1.
    """
    p = len(system.a0)

    def one_step(carry: tuple[Array, Array], step: Steps) -> tuple[tuple[Array, Array], tuple]:
        mean, wide = matvec(step.G, carry[0]), square_root.predict(carry[1], step.G, step.W_root)
        joint = triangularize(jnp.concatenate([wide, identity(wide.T)]), columns=p)
        return (mean, joint[:p]), (mean, joint[:p], joint[p:].T)

    means, roots, rotations = lax.scan(one_step, (system.a0, system.P0_root), system.steps)[1]
    G, W_root = rotations[..., :p], rotations[..., p:]
    H, offset = system.steps.H, system.steps.offset
    steps = system.steps._replace(
        G=G, W=gram(W_root), W_root=W_root, H=matmul(H, roots), offset=offset + matvec(H, means)
    )
    standard = identity(system.P0)
    return StateSpace(jnp.zeros_like(system.a0), standard, standard, steps), means, roots
