"""One step of the Kalman filter, and one of the smoother (Durbin and Koopman, 2012, chapter 4).

The names a, P, v, F, M, K, r, N, u and D are theirs. A site counts as an observation of z at the
site's location, whose variance is one over the site's precision.

The filter is de Jong's augmented one (their sections 5.7 and 6.2). It takes a vector x as known:
the first state, and then the coefficients of any *columns* X, which add X x to z. So P starts at
zero and no vague prior can reach it. Each mean is linear in x, and is carried as a matrix that acts
on (x, 1), of length c. Here p counts only the states that move, and not the columns' coefficients.
Every array may have batch axes after those that are shown.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import SmootherSteps
from sunjax.numerics.banded import move, sandwich, unfolded
from sunjax.numerics.batched import T, constant, identity, mul, symmetric
from sunjax.numerics.linalg import invert_unpivoted


class Update(NamedTuple):
    """The matrices of an update, which do not depend on the means."""

    M: Array  # (p, m) The predicted covariance of the state with z.
    S: Array  # (m, m) The predicted covariance of z. F is S plus the sites' variances.
    F_inverse: Array  # (m, m)
    site_share: Array  # (m, m) I − S F⁻¹, the share of an innovation that is left in z.
    log_determinant: Array  # Of F times the sites' precisions.

    @property
    def K(self) -> Array:
        """The gain (p, m) of the filtered state."""
        return mul(self.M, self.F_inverse)


def update_covariance(
    P: Array, H: Array, V: Array, precision: Array | None
) -> tuple[Array, Update]:
    """The filtered covariance and the `Update`, from the predicted covariance P.

    The sites have these precisions, which may be zero or negative. With None, z itself is seen.
    """
    M = mul(P, T(H))
    S = mul(H, M) + V
    if precision is None:
        F_inverse, _ = invert_unpivoted(S)
        site_share = jnp.zeros_like(S)
        log_determinant = jnp.zeros((), S.dtype)
    else:
        site_share, log_determinant = invert_unpivoted(identity(S) + S * precision)
        F_inverse = precision[:, None] * site_share
    update = Update(
        M=M, S=S, F_inverse=F_inverse, site_share=site_share, log_determinant=log_determinant
    )
    K = update.K
    P -= mul(K, T(M))
    # If a site is far sharper than the prediction, that difference cancels along H. But P H' is
    # known there, and restoring it is Joseph's form.
    known = mul(M, T(site_share)) + mul(K, V)
    lacking = known - mul(P, T(H))
    return P + mul(lacking, T(K)), update


class Filtered(NamedTuple):
    """The state, given x and the sites so far."""

    a: Array  # (p, c)
    P: Array  # (p, p)
    # In float32, what rounding took from a, since a long series changes it by many tiny steps.
    lost: Array | None = None  # (p, c)


def start_from_x(p: int, c: int, like: Array) -> Filtered:
    """The state that equals the first p entries of x, for each member of the batch of `like`."""
    zeros = jnp.zeros((p, c, *like.shape), like.dtype)
    a = zeros + constant(np.eye(p, c, dtype=like.dtype), zeros)
    lost = zeros if like.dtype == np.float32 else None
    return Filtered(a=a, P=zeros[:, :p], lost=lost)


def last_column(A: Array) -> np.ndarray:
    """Marks the column of A that acts on the 1 of (x, 1)."""
    c = A.shape[1]
    return constant(np.arange(c) == c - 1, A)


class FilterStep(NamedTuple):
    """What one step of the filter finds."""

    state: Filtered
    update: Update
    v: Array  # (m, c) The innovation.


def forward(
    state: Filtered, step: SmootherSteps, sites: Sites, X: Array | None = None
) -> FilterStep:
    """Predict the next state, and update it by the step's sites. Any columns X are (m, c)."""
    a = move(step.G, state.a)
    P = sandwich(step.G, state.P) + unfolded(step.W)
    # No observation holds back the part of P that is not symmetric, so an explosive G blows it up.
    P, update = update_covariance(symmetric(P), step.H, step.V, sites.precision)

    observation = (sites.location - step.offset)[:, None]
    less_columns = jnp.where(last_column(a), observation, 0 if X is None else -X)
    v = less_columns - mul(step.H, a)
    change = mul(update.K, v)
    if state.lost is None:
        following = Filtered(a=a + change, P=P)
    else:
        change += move(step.G, state.lost)
        following = Filtered(a=a + change, P=P, lost=_lost_in_sum(a, change))
    return FilterStep(state=following, update=update, v=v)


def _lost_in_sum(total: Array, change: Array) -> Array:
    """What rounding takes from a small change that is added to a total, as in Kahan's summation."""
    return change - ((total + change) - total)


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


def backward(later: Later, step: SmootherSteps, update: Update, v: Array) -> tuple[Later, Smoothed]:
    """From `Later` for a step's filtered state, that for the filtered state before it."""
    r, N = later
    H = step.H
    F_inverse = update.F_inverse

    NM = mul(N, update.M)
    residual = v - mul(T(update.M), r)
    reduction = mul(T(update.M), NM)
    u = mul(F_inverse, residual)
    D = F_inverse + mul(mul(F_inverse, reduction), F_inverse)

    # L'N L + H'F⁻¹H with L = I − K H. One L at a time, the second removes the first's rounding.
    NL = N - mul(mul(NM, F_inverse), H)
    predicted = Later(
        r=r + mul(T(H), u),
        N=NL + mul(T(H), mul(F_inverse, H) - mul(T(update.K), NL)),
    )
    earlier = Later(
        r=move(step.G, predicted.r, transpose=True),
        N=symmetric(sandwich(step.G, predicted.N, transpose=True)),
    )
    return earlier, Smoothed(predicted=predicted, residual=residual, reduction=reduction, u=u, D=D)
