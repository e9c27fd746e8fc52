"""One step of the Kalman filter, and one of the smoother (Durbin and Koopman, 2012, chapter 4).

The names a, P, v, F, M, K, r, N, u and D are theirs. A site counts as an observation of z at the
site's location, whose variance is one over the site's precision.

The filter is de Jong's augmented one (their section 5.7). It starts from a state x that is taken
as known, so P starts at zero and no vague prior can reach it. Each mean is then linear in x, and
is carried as a matrix that acts on the column (x, 1).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics import banded
from sunjax.numerics.linalg import identity, invert_unpivoted, matmul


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
        return matmul(self.M, self.F_inverse)


def update(P: Array, H: Array, V: Array, precision: Array | None) -> tuple:
    """The filtered covariance and the `Update`, from the predicted covariance.

    The sites have these precisions, which may be zero or negative. With None, z itself is seen.
    """
    M = matmul(P, H.T)
    S = matmul(H, M) + V
    if precision is None:
        at = Update(M, S, invert_unpivoted(S)[0], jnp.zeros_like(S), jnp.zeros((), S.dtype))
    else:
        share, log_determinant = invert_unpivoted(identity(S) + S * precision)
        at = Update(M, S, precision[:, None] * share, share, log_determinant)
    K = at.K
    P -= matmul(K, M.T)
    # If a site is far sharper than the prediction, that difference cancels along H. But P H' is
    # known there, and restoring it is Joseph's form.
    known = matmul(M, at.site_share.T) + matmul(K, V)
    return P + matmul(known - matmul(P, H.T), K.T), at


class Filtered(NamedTuple):
    """The state, given x and the sites so far."""

    a: Array  # (p, p + 1)
    P: Array  # (p, p)
    # What rounding took from a, since a long series changes it by many tiny steps.
    lost: Any = None


def start_from_x(p: int, dtype: jnp.dtype) -> Filtered:
    """The state that is x."""
    a = jnp.asarray(np.eye(p, p + 1, dtype=dtype))
    return Filtered(a, jnp.zeros((p, p), dtype), jnp.zeros_like(a))


def forward(state: Filtered, step: Steps, sites: Sites) -> tuple:
    """The next `Filtered`, the step's `Update`, and its innovation v (m, p + 1)."""
    a, lost = banded.times(step.G, state.a), banded.times(step.G, state.lost)
    P = banded.sandwich(step.G, state.P) + banded.dense(step.W)
    P, at = update(P, step.H, step.V, sites.precision)
    constant = np.arange(len(a) + 1) == len(a)
    v = jnp.where(constant, (sites.location - step.offset)[:, None], 0) - matmul(step.H, a)
    change = matmul(at.K, v) + lost
    return Filtered(a + change, P, change - ((a + change) - a)), at, v


class Later(NamedTuple):
    """What later sites say about a state N(a, P): it becomes N(a + P r, P − P N P)."""

    r: Array  # (p, p + 1)
    N: Array  # (p, p)


class Smoothed(NamedTuple):
    """A step, given x and all sites."""

    predicted: Later  # For the predicted state, so with the step's own sites.
    residual: Array  # (m, p + 1) v − M'r: the innovation, were the later sites known beforehand.
    reduction: Array  # (m, m) M'N M: what they would take from S.
    u: Array  # (m, p + 1) The smoothing error.
    D: Array  # (m, m) Its variance.


def backward(later: Later, step: Steps, at: Update, v: Array) -> tuple[Later, Smoothed]:
    """From `Later` for a step's filtered state, that for the filtered state before it."""
    (r, N), H, F_inverse = later, step.H, at.F_inverse
    NM = matmul(N, at.M)
    residual, reduction = v - matmul(at.M.T, r), matmul(at.M.T, NM)
    u, D = matmul(F_inverse, residual), F_inverse + matmul(matmul(F_inverse, reduction), F_inverse)
    # L'N L + H'F⁻¹H with L = I − K H. One L at a time, the second removes the first's rounding.
    NL = N - matmul(matmul(NM, F_inverse), H)
    r, N = r + matmul(H.T, u), NL + matmul(H.T, matmul(F_inverse, H) - matmul(at.K.T, NL))
    earlier = Later(banded.times(step.G, r, True), banded.sandwich(step.G, N, True))
    return earlier, Smoothed(Later(r, N), residual, reduction, u, D)
