"""A Gaussian law times a message, where the law may be far vaguer than the message.

With θ ~ N(a, P) and the message exp(−θ'Bθ/2 + β'θ), the product has the covariance (I + PB)⁻¹P.
Inverting I + PB, or differentiating that inverse, rounds on the scale of P. So the values come
from a root of P, and the derivatives from closed forms in those values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.kalman.messages import Message, Twisted
from sunjax.kalman.state_space import StateSpace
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
from sunjax.runtime.compiling import own_rules
from sunjax.runtime.internals import is_eager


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

    From a vague law, one step rounds on that law's scale and may lose a pivot. So a slightly
    damped step finds good coordinates, and a second one solves in those.
    """
    given = Combined(mean, root, jnp.zeros_like(mean), identity(root))
    dampings = jnp.array([16 * jnp.finfo(mean.dtype).eps, 0], mean.dtype)
    return lax.scan(lambda law, x: (_solve(law, message, x), None), given, dampings)[0]


def combine_at_hand(mean: Any, root: Any, message: Message) -> tuple:
    """`combine` over a first axis: the mean, the root, and `Conditioned.log_overlap`.

    Outside `jit` it compiles nothing, since in NumPy's float64 one step is enough.
    """
    if not is_eager():
        x = jax.vmap(combine)(mean, root, message)
        return x.mean, x.root, jnp.log(diagonal(x.basis)).sum(1) - (x.shift**2).sum(1) / 2
    root, B, beta = (np.ascontiguousarray(x, float) for x in (root, *message))
    precision = root.mT @ B @ root + (unit := np.eye(root.shape[-1]))
    try:
        basis = np.linalg.inv(np.linalg.cholesky(precision * (1 + 1e-15 * unit))).mT
    except np.linalg.LinAlgError:  # Overflow or rounding has spoilt a member, which gets NaN.
        if len(mean) == 1:
            return mean * np.nan, root, np.full(1, np.nan)
        each = zip(*(np.array_split(x, 2) for x in (mean, root, B, beta)), strict=True)
        halves = (combine_at_hand(a, S, Message(*own)) for a, S, *own in each)
        return tuple(map(np.concatenate, zip(*halves, strict=True)))
    root = root @ basis
    x = root.mT @ (beta[..., None] - B @ mean[..., None])
    log_overlap = np.log(np.diagonal(basis, 0, 1, 2)).sum(1) - ((basis @ x) ** 2).sum((1, 2)) / 2
    return mean + (root @ x)[..., 0], root, log_overlap


class Conditioned(NamedTuple):
    """The product's moments, the log of its integral, and what their derivatives need."""

    mean: Array
    cov: Array
    log_scale: Array
    prior_share: Array  # (I + PB)⁻¹, the slope of `mean` in a.
    r: Array  # β − B mean, the slope of `log_scale` in a.
    log_overlap: Array  # `log_scale`, less the log of the message at `mean`.


def condition_start(system: StateSpace, message: Message) -> Conditioned:
    """The prior of θ_0 times a message. It has all derivatives, also at a singular P0."""
    return _condition(system.a0, system.P0, lax.stop_gradient(system.P0_root), message)


def log_normaliser(start: Conditioned, twisted: Twisted) -> Array:
    """log E exp(Σ slope z − precision z²/2) under a system's prior, from its backward pass."""
    return start.log_scale + twisted.log_scale.sum()


@jax.custom_jvp
def _condition(a: Array, P: Array, S: Array, message: Message) -> Conditioned:
    (B, beta), (mean, root, shift, basis) = message, combine(a, S, message)
    cov = gram(root)
    prior_share, r = identity(P) - matmul(cov, B), beta - matvec(B, mean)
    log_overlap = jnp.log(diagonal(basis)).sum() - (shift**2).sum() / 2
    log_scale = ((beta + r) * mean).sum() / 2 + log_overlap
    # Both differences cancel where P is vague. There `undo` inverts S, and they are known exactly:
    # prior_share S = root basis' and S' r = shift.
    undo = matmul(basis, matmul(root.T, B))
    prior_share += matmul(matmul(root, basis.T) - matmul(prior_share, S), undo)
    r += matvec(undo.T, shift - matvec(S.T, r))
    return Conditioned(mean, cov, log_scale, prior_share, r, log_overlap)


@_condition.defjvp
@own_rules()
def _condition_jvp(primals: tuple, tangents: tuple) -> tuple[Conditioned, Conditioned]:
    mean, cov, _, prior_share, r, _ = result = _condition(*primals)
    da, dP, _, (dB, dbeta) = tangents
    curvature = symmetric(matmul(primals[3].precision, prior_share))  # Of −log_scale in a.
    moved, added = da + matvec(dP, r), dbeta - matvec(dB, mean)
    linear = ((da + moved) * r + (dbeta + added) * mean).sum()
    shifted = matvec(prior_share, moved) + matvec(cov, added)
    log_scale = (linear - (dP * curvature + dB * cov).sum()) / 2
    return result, Conditioned(
        mean=shifted,
        cov=matmul(matmul(prior_share, dP), prior_share.T) - matmul(matmul(cov, dB), cov),
        log_scale=log_scale,
        prior_share=-matmul(matmul(prior_share, dP), curvature)
        - matmul(matmul(cov, dB), prior_share),
        r=matvec(prior_share.T, added) - matvec(curvature, moved),
        log_overlap=log_scale - ((dbeta + added) * mean / 2 + r * shifted).sum(),
    )
