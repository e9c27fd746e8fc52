"""A Gaussian law times a message, where the law may be far vaguer than the message.

With θ ~ N(a, P) and the message exp(−θ'Bθ/2 + β'θ), the product has the covariance (I + PB)⁻¹P.
Inverting I + PB, or differentiating that inverse, rounds on the scale of P. So the values come
from a root of P, and the derivatives from closed forms in those values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.kalman.chain import Chain
from sunjax.kalman.messages import Message, Twisted
from sunjax.numerics.linalg import (
    cholesky,
    diagonal,
    gram,
    identity,
    invert_lower,
    matmul,
    matvec,
    symmetric,
)
from sunjax.runtime.branching import any_member
from sunjax.runtime.compiling import own_rules

_VAGUE = 1e3  # A law is vague if its variance is this many times the message's.


class Combined(NamedTuple):
    """θ = mean + root x with x standard normal. The given law's own x is then shift + basis x."""

    mean: Array
    root: Array
    shift: Array
    basis: Array


def _solve(law: Combined, message: Message, damping: ArrayLike) -> Combined:
    """Newton's step to the product, in the coordinates of `law`. It is exact without damping."""
    mean, root, shift, basis = law
    precision = matmul(basis.T, basis) + matmul(root.T, matmul(message.precision, root))
    change = invert_lower(cholesky(precision * (1 + damping * identity(root)))).T
    root, basis = matmul(root, change), matmul(basis, change)
    x = matvec(root.T, message.slope - matvec(message.precision, mean)) - matvec(basis.T, shift)
    return Combined(mean + matvec(root, x), root, shift + matvec(basis, x), basis)


def combine(mean: Array, root: Array, message: Message) -> Combined:
    """N(mean, root root') times a message.

    From a vague law, one step rounds on that law's scale and may lose a pivot. There a slightly
    damped step finds good coordinates, and a second one solves in those.
    """
    given = Combined(mean, root, jnp.zeros_like(mean), identity(root))
    vague = diagonal(matmul(root.T, matmul(message.precision, root))).max() > _VAGUE
    first = _solve(given, message, vague * 16 * jnp.finfo(mean.dtype).eps)
    return lax.cond(any_member(vague), lambda: _solve(first, message, 0), lambda: first)


class Conditioned(NamedTuple):
    """The product's moments, the log of its integral, and what their derivatives need."""

    mean: Array
    cov: Array
    log_scale: Array
    shrink: Array  # (I + PB)⁻¹, the slope of `mean` in a.
    pull: Array  # β − B mean, the slope of `log_scale` in a.


def condition_start(chain: Chain, message: Message) -> Conditioned:
    """The prior of θ_0 times a message. It has all derivatives, also at a singular P0."""
    return _condition(chain.a0, chain.P0, lax.stop_gradient(chain.P0_root), message)


def log_normaliser(start: Conditioned, twisted: Twisted) -> Array:
    """log E exp(Σ slope z − precision z²/2) under a chain's prior, from its backward pass."""
    return start.log_scale + twisted.log_scale.sum()


@jax.custom_jvp
def _condition(a: Array, P: Array, S: Array, message: Message) -> Conditioned:
    (B, beta), (mean, root, shift, basis) = message, combine(a, S, message)
    cov = gram(root)
    shrink, pull = identity(P) - matmul(cov, B), beta - matvec(B, mean)
    log_scale = ((beta + pull) * mean - shift**2).sum() / 2 + jnp.log(diagonal(basis)).sum()
    # Both differences cancel where P is vague. There `undo` inverts S, and they are known exactly:
    # shrink S = root basis' and S' pull = shift.
    undo = matmul(basis, matmul(root.T, B))
    shrink += matmul(matmul(root, basis.T) - matmul(shrink, S), undo)
    pull += matvec(undo.T, shift - matvec(S.T, pull))
    return Conditioned(mean, cov, log_scale, shrink, pull)


@_condition.defjvp
@own_rules()
def _condition_jvp(primals: tuple, tangents: tuple) -> tuple[Conditioned, Conditioned]:
    mean, cov, _, shrink, pull = result = _condition(*primals)
    da, dP, _, (dB, dbeta) = tangents
    curvature = symmetric(matmul(primals[3].precision, shrink))  # Of −log_scale in a.
    moved, pushed = da + matvec(dP, pull), dbeta - matvec(dB, mean)
    linear = ((da + moved) * pull + (dbeta + pushed) * mean).sum()
    return result, Conditioned(
        mean=matvec(shrink, moved) + matvec(cov, pushed),
        cov=matmul(matmul(shrink, dP), shrink.T) - matmul(matmul(cov, dB), cov),
        log_scale=(linear - (dP * curvature + dB * cov).sum()) / 2,
        shrink=-matmul(matmul(shrink, dP), curvature) - matmul(matmul(cov, dB), shrink),
        pull=matvec(shrink.T, pushed) - matvec(curvature, moved),
    )
