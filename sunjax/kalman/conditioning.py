"""A Gaussian law times a message, where the law may be far vaguer than the message.

With θ ~ N(a, P) and the message exp(−θ'Bθ/2 + β'θ), the product is a constant times the law

    N((I + PB)⁻¹ (a + Pβ), (I + PB)⁻¹ P).

Inverting I + PB, or differentiating that inverse, rounds on the scale of P. So the values come
from a root S of P, and the derivatives from closed forms in those values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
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

# Damping raises a precision's diagonal by a few times its rounding, so that no pivot is lost.
_DAMPING = 16  # In units of eps.
_FLOAT64_DAMPING = 1e-15


class Combined(NamedTuple):
    """The law θ = mean + root e, with e standard normal.

    The prior is θ = a + S e₀ in the same way, and its own coordinates are e₀ = shift + basis e.
    """

    mean: Array  # (p,)
    root: Array  # (p, p)
    shift: Array  # (p,)
    basis: Array  # (p, p) Triangular.


def _newton_step(law: Combined, message: Message, damping: Array) -> Combined:
    """Newton's step to the product, in the coordinates of `law`. It is exact without damping."""
    from_prior = matmul(law.basis.T, law.basis)
    from_message = matmul(law.root.T, matmul(message.precision, law.root))
    precision = from_prior + from_message
    damped = precision * (1 + damping * identity(law.root))

    # In the new coordinates the precision is the identity, so the step is the slope itself.
    change = invert_lower(cholesky(damped)).T
    root = matmul(law.root, change)
    basis = matmul(law.basis, change)
    slope_of_message = matvec(root.T, message.slope - matvec(message.precision, law.mean))
    step = slope_of_message - matvec(basis.T, law.shift)
    return Combined(
        mean=law.mean + matvec(root, step),
        root=root,
        shift=law.shift + matvec(basis, step),
        basis=basis,
    )


def combine(mean: Array, root: Array, message: Message) -> Combined:
    """N(mean, root root') times a message.

    From a vague law, one step rounds on that law's scale and may lose a pivot. So a slightly
    damped step finds good coordinates, and a second one solves in those.
    """

    def improve(law: Combined, damping: Array) -> tuple[Combined, None]:
        return _newton_step(law, message, damping), None

    prior = Combined(mean=mean, root=root, shift=jnp.zeros_like(mean), basis=identity(root))
    dampings = jnp.array([_DAMPING * jnp.finfo(mean.dtype).eps, 0], mean.dtype)
    product, _ = lax.scan(improve, prior, dampings)
    return product


def _log_overlap(product: Combined) -> Array:
    """`Conditioned.log_overlap`, for one product or for each along a first axis."""
    log_determinant = jnp.log(diagonal(product.basis)).sum(-1)
    return log_determinant - (product.shift**2).sum(-1) / 2


class Products(NamedTuple):
    """A batch of B laws, each times its message."""

    mean: Numbers  # (B, p)
    root: Numbers  # (B, p, p)
    log_overlap: Numbers  # (B,) As in `Conditioned`.


def combine_batch(mean: Numbers, root: Numbers, message: Message) -> Products:
    """`combine` for a batch along the first axis.

    Outside `jit` it compiles nothing, since in NumPy's float64 one step is enough.
    """
    if is_eager():
        return _combine_in_numpy(
            np.asarray(mean),
            np.ascontiguousarray(root, float),
            np.ascontiguousarray(message.precision, float),
            np.ascontiguousarray(message.slope, float),
        )
    product = jax.vmap(combine)(jnp.asarray(mean), jnp.asarray(root), message)
    return Products(mean=product.mean, root=product.root, log_overlap=_log_overlap(product))


def _combine_in_numpy(a: np.ndarray, S: np.ndarray, B: np.ndarray, beta: np.ndarray) -> Products:
    """`_newton_step` from each prior. A member that overflow or rounding has spoilt gets NaN."""
    unit = np.eye(S.shape[-1])
    precision = S.mT @ B @ S + unit
    damped = precision * (1 + _FLOAT64_DAMPING * unit)
    try:
        lower = np.linalg.cholesky(damped)
        basis = np.linalg.inv(lower).mT
    except np.linalg.LinAlgError:
        return _combine_by_halves(a, S, B, beta)
    root = S @ basis
    step = root.mT @ (beta[..., None] - B @ a[..., None])
    pivots = np.diagonal(basis, axis1=1, axis2=2)
    shift = basis @ step
    return Products(
        mean=a + (root @ step)[..., 0],
        root=root,
        log_overlap=np.log(pivots).sum(1) - (shift**2).sum((1, 2)) / 2,
    )


def _combine_by_halves(a: np.ndarray, S: np.ndarray, B: np.ndarray, beta: np.ndarray) -> Products:
    """Find the spoilt members by bisection, since NumPy refuses a whole batch for any one."""
    if len(a) == 1:
        return Products(mean=a * np.nan, root=S, log_overlap=np.full(1, np.nan))
    middle = (len(a) + 1) // 2
    first = _combine_in_numpy(a[:middle], S[:middle], B[:middle], beta[:middle])
    second = _combine_in_numpy(a[middle:], S[middle:], B[middle:], beta[middle:])
    return jax.tree.map(lambda *halves: np.concatenate(halves), first, second)


class Conditioned(NamedTuple):
    """The product's moments, the log of its integral, and what their derivatives need."""

    mean: Array  # (p,)
    cov: Array  # (p, p)
    log_scale: Array  # The log of the integral.
    prior_share: Array  # (p, p) (I + PB)⁻¹, the slope of `mean` in a.
    r: Array  # (p,) β − B mean, the slope of `log_scale` in a.
    log_overlap: Array  # `log_scale`, less the log of the message at `mean`.


def condition_start(system: StateSpace, message: Message) -> Conditioned:
    """The prior of θ_0 times a message. It has all derivatives, also at a singular P0."""
    return _condition(system.a0, system.P0, lax.stop_gradient(system.P0_root), message)


def log_normaliser(start: Conditioned, twisted: Twisted) -> Array:
    """log E exp(Σ slope z − precision z²/2) under a system's prior, from its backward pass."""
    return start.log_scale + twisted.log_scale.sum()


@jax.custom_jvp
def _condition(a: Array, P: Array, S: Array, message: Message) -> Conditioned:
    """N(a, P) times a message. The value reads the root S, and the derivative is that in P."""
    B, beta = message
    product = combine(a, S, message)
    mean, root, shift, basis = product
    cov = gram(root)
    prior_share = identity(P) - matmul(cov, B)
    r = beta - matvec(B, mean)
    log_overlap = _log_overlap(product)
    log_message_at_mean = ((beta + r) * mean).sum() / 2
    log_scale = log_message_at_mean + log_overlap

    # The differences in prior_share and r cancel where P is vague. There `undo` inverts S, and both
    # are known exactly: prior_share S = root basis' and S' r = shift.
    undo = matmul(basis, matmul(root.T, B))
    prior_share += matmul(matmul(root, basis.T) - matmul(prior_share, S), undo)
    r += matvec(undo.T, shift - matvec(S.T, r))
    return Conditioned(
        mean=mean,
        cov=cov,
        log_scale=log_scale,
        prior_share=prior_share,
        r=r,
        log_overlap=log_overlap,
    )


@_condition.defjvp
@own_rules()
def _condition_jvp(
    primals: tuple[Array, Array, Array, Message], tangents: tuple[Array, Array, Array, Message]
) -> tuple[Conditioned, Conditioned]:
    """The differentials of the module's formula, with nothing on the scale of P but dP itself."""
    a, P, S, message = primals
    da, dP, _, (dB, dbeta) = tangents
    law = _condition(a, P, S, message)
    mean, cov, _, prior_share, r, _ = law
    curvature = symmetric(matmul(message.precision, prior_share))  # Of −log_scale in a.

    # The mean is a + P r, and r is β − B mean. These are the changes of each, with the other fixed.
    of_prior = da + matvec(dP, r)
    of_message = dbeta - matvec(dB, mean)
    through_means = ((da + of_prior) * r + (dbeta + of_message) * mean).sum()
    dmean = matvec(prior_share, of_prior) + matvec(cov, of_message)
    through_covariances = (dP * curvature + dB * cov).sum()
    dlog_scale = (through_means - through_covariances) / 2

    dcov = _between(prior_share, dP, prior_share.T) - _between(cov, dB, cov)
    dprior_share = -_between(prior_share, dP, curvature) - _between(cov, dB, prior_share)
    dr = matvec(prior_share.T, of_message) - matvec(curvature, of_prior)
    dlog_message_at_mean = ((dbeta + of_message) * mean / 2 + r * dmean).sum()
    return law, Conditioned(
        mean=dmean,
        cov=dcov,
        log_scale=dlog_scale,
        prior_share=dprior_share,
        r=dr,
        log_overlap=dlog_scale - dlog_message_at_mean,
    )


def _between(left: Array, middle: Array, right: Array) -> Array:
    """left @ middle @ right."""
    return matmul(matmul(left, middle), right)
