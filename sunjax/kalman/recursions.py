"""One step of the Kalman filter, and one of the smoother (Durbin and Koopman, 2012, chapter 4).

The names a, P, v, F, M, K, r, N, u and D are theirs. A site counts as an observation of z at the
site's location, whose variance is one over the site's precision.

The filter is de Jong's augmented one (their sections 5.7 and 6.2). It takes a vector x as known:
the first state, and then the coefficients of any *columns* X, which add X x to z. So P starts at
zero and no vague prior can reach it. Each mean is linear in x, and is carried as a matrix that acts
on (x, 1), of length c. Every array may have batch axes after those that are shown.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics.banded import move, sandwich, unfolded
from sunjax.numerics.batched import T, constant, identity, mul, symmetric
from sunjax.numerics.linalg import invert_unpivoted


class Update(NamedTuple):
    """The matrices of an update, which do not depend on the means."""

    M: Array  # (p, m) The predicted covariance of the state with z.
    S: Array  # (m, m) The predicted covariance of z. F is S plus the sites' variances.
    F_inverse: Array
    site_share: Array  # I − S F⁻¹, the share of an innovation that is left in z.
    log_determinant: Array  # Of F times the sites' precisions.

    @property
    def K(self) -> Array:
        """The gain (p, m) of the filtered state."""
        return mul(self.M, self.F_inverse)


def update(P: Array, H: Array, V: Array, precision: Array | None) -> tuple:
    """The filtered covariance and the `Update`, from the predicted covariance.

    The sites have these precisions, which may be zero or negative. With None, z itself is seen.
    """
    M = mul(P, T(H))
    S = mul(H, M) + V
    if precision is None:
        at = Update(M, S, invert_unpivoted(S)[0], jnp.zeros_like(S), jnp.zeros((), S.dtype))
    else:
        share, log_determinant = invert_unpivoted(identity(S) + S * precision)
        at = Update(M, S, precision[:, None] * share, share, log_determinant)
    K = at.K
    P -= mul(K, T(M))
    # If a site is far sharper than the prediction, that difference cancels along H. But P H' is
    # known there, and restoring it is Joseph's form.
    known = mul(M, T(at.site_share)) + mul(K, V)
    return P + mul(known - mul(P, T(H)), T(K)), at


class Filtered(NamedTuple):
    """The state, given x and the sites so far."""

    a: Array  # (p, c)
    P: Array  # (p, p)
    # In float32, what rounding took from a, since a long series changes it by many tiny steps.
    lost: Any = None


def start_from_x(p: int, c: int, like: Array) -> Filtered:
    """The state that is the start of x, for each member of the batch that `like` has."""
    zeros = jnp.zeros((p, c, *like.shape), like.dtype)
    a = zeros + constant(np.eye(p, c, dtype=like.dtype), zeros)
    return Filtered(a, zeros[:, :p], zeros if like.dtype == np.float32 else None)


def last_column(A: Array) -> np.ndarray:
    """Marks the column of A that acts on the 1 of (x, 1)."""
    return constant(np.arange(A.shape[1]) == A.shape[1] - 1, A)


def forward(state: Filtered, step: Steps, sites: Sites, X: Array | None = None) -> tuple:
    """The next `Filtered`, the step's `Update`, and its innovation v (m, c). X is (m, c)."""
    a = move(step.G, state.a)
    P = sandwich(step.G, state.P) + unfolded(step.W)
    # No observation holds back the part of P that is not symmetric, so an explosive G blows it up.
    P, at = update(symmetric(P), step.H, step.V, sites.precision)
    seen = (sites.location - step.offset)[:, None]
    v = jnp.where(last_column(a), seen, 0 if X is None else -X) - mul(step.H, a)
    if state.lost is None:
        return Filtered(a + mul(at.K, v), P), at, v
    change = mul(at.K, v) + move(step.G, state.lost)
    return Filtered(a + change, P, change - ((a + change) - a)), at, v


class Later(NamedTuple):
    """What later sites say about a state N(a, P): it becomes N(a + P r, P − P N P)."""

    r: Array  # (p, c)
    N: Array  # (p, p)


class Smoothed(NamedTuple):
    """A step, given x and all sites."""

    predicted: Later  # For the predicted state, so with the step's own sites.
    residual: Array  # (m, c) v − M'r: the innovation, were the later sites known beforehand.
    reduction: Array  # (m, m) M'N M: what they would take from S.
    u: Array  # (m, c) The smoothing error.
    D: Array  # (m, m) Its variance.


def backward(later: Later, step: Steps, at: Update, v: Array) -> tuple[Later, Smoothed]:
    """From `Later` for a step's filtered state, that for the filtered state before it."""
    (r, N), H, F_inverse = later, step.H, at.F_inverse
    NM = mul(N, at.M)
    residual, reduction = v - mul(T(at.M), r), mul(T(at.M), NM)
    u, D = mul(F_inverse, residual), F_inverse + mul(mul(F_inverse, reduction), F_inverse)
    # L'N L + H'F⁻¹H with L = I − K H. One L at a time, the second removes the first's rounding.
    NL = N - mul(mul(NM, F_inverse), H)
    r, N = r + mul(T(H), u), NL + mul(T(H), mul(F_inverse, H) - mul(T(at.K), NL))
    earlier = Later(move(step.G, r, True), symmetric(sandwich(step.G, N, True)))
    return earlier, Smoothed(Later(r, N), residual, reduction, u, D)
