"""The same chain in coordinates where each state's prior is standard normal."""

import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman import square_root
from sunjax.kalman.chain import Chain, Steps
from sunjax.numerics.linalg import gram, identity, matmul, matvec, triangularize


def whiten(chain: Chain) -> tuple[Chain, Array, Array]:
    """A chain for u, and the means (n, p) and roots (n, p, p) with θ_t = mean_t + root_t u_t.

    The transition of u is the orthogonal factor of the prediction step. No inverse is taken, so
    the prior may be singular: the coordinates of u that θ does not need then have variance ≤ 1.
    """
    p = len(chain.a0)

    def one_step(carry: tuple[Array, Array], step: Steps) -> tuple[tuple[Array, Array], tuple]:
        mean, wide = matvec(step.G, carry[0]), square_root.predict(carry[1], step.G, step.W_root)
        joint = triangularize(jnp.concatenate([wide, identity(wide.T)]), columns=p)
        return (mean, joint[:p]), (mean, joint[:p], joint[p:].T)

    means, roots, rotations = lax.scan(one_step, (chain.a0, chain.P0_root), chain.steps)[1]
    G, W_root = rotations[..., :p], rotations[..., p:]
    H, offset = chain.steps.H, chain.steps.offset
    steps = chain.steps._replace(
        G=G, W=gram(W_root), W_root=W_root, H=matmul(H, roots), offset=offset + matvec(H, means)
    )
    standard = identity(chain.P0)
    return Chain(jnp.zeros_like(chain.a0), standard, standard, steps), means, roots
