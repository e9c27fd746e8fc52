"""Integrating out each member's own x, to leave what its sites say about shared coefficients w.

The augmented filter of kalman/recursions.py makes the innovations linear in x and w. Whitened,
they are the residuals of a regression. With x at its prior mean plus S e, for a standard normal e,

    −2 log p(sites, e | w) = |A e + C (w, 1)|² + |e|² + a constant.

The QR decomposition of A stacked on I solves this least-squares problem in e. What is left of C
then gives p(sites | w), and projecting in this way cancels no digits.

x has length q, and w length Q. The filter is compiled. The rest runs in NumPy, with the batch of B
members first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.smoother import Forward, run_forward
from sunjax.kalman.state_space import Steps
from sunjax.learning.conditionals import Systems, batch_first
from sunjax.numerics.batched import mul
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.waiting import at_hand

# A variance is raised by this share and by this amount, so that a singular covariance has a root.
_RELATIVE_JITTER = 1e-10
_ABSOLUTE_JITTER = 1e-300


class Eliminated(NamedTuple):
    """Given w and the sites, x is mean @ (w, 1) + root @ e for a standard normal e."""

    # (B, n d + q, Q + 1) Their sum of squares at (w, 1) is −2 log p(sites | w), up to a constant.
    # There is a row for each site, and then one for each entry of x.
    residuals: np.ndarray
    mean: np.ndarray  # (B, q, Q + 1)
    root: np.ndarray  # (B, q, q)
    last_a: Array  # (p, q + Q + 1, B) The last state's filtered mean, which acts on (x, w, 1).
    last_P: Array  # (p, p, B) Its covariance, given x and w.

    def carried(self) -> tuple[np.ndarray, np.ndarray]:
        """`mean` and `root`, with the last state in place of the first."""
        a = np.moveaxis(at_hand(self.last_a), -1, 0)
        P = np.moveaxis(at_hand(self.last_P), -1, 0)
        p = P.shape[1]
        q = self.root.shape[1]

        mean = self.mean.copy()
        mean[:, :p] = a[..., :q] @ self.mean + a[..., q:]
        root = self.root.copy()
        root[:, :p] = a[..., :q] @ self.root
        cov = root @ root.mT
        cov[:, :p, :p] += P
        jitter = (_RELATIVE_JITTER * cov + _ABSOLUTE_JITTER) * np.eye(q)
        return mean, np.linalg.cholesky(cov + jitter)


def eliminate(
    systems: Systems,
    sites: Sites,
    H: Array,
    columns: np.ndarray,
    prior_slopes: np.ndarray | None = None,
) -> Eliminated:
    """Each member's posterior of x given w, and its likelihood of w.

    Args:
        systems: the members' models, without the shared columns.
        sites: (n, d, B).
        H: (n, d, m, B), the matrices that take each step's signal to its z.
        columns: (n, m, Q, B), the signal's slopes in w.
        prior_slopes: (B, q, Q), the slopes in w of the prior mean of x, if it has any.
    """
    steps = systems.steps._replace(factor=None)
    (last_a, last_P), each = _innovations(steps, sites, systems.X, H, columns)
    whitened = _whitened(at_hand(each.v), at_hand(each.update.F_inverse))
    size = len(whitened)
    q = len(systems.a0)
    on_x = whitened[..., :q]
    on_w = whitened[..., q:]  # It acts on (w, 1), and is C once x is at its prior mean.

    prior_mean = np.zeros((size, q, columns.shape[2] + 1))
    prior_mean[..., -1] = batch_first(systems.a0, size)
    if prior_slopes is None:  # The other columns of the prior mean are many, and zero.
        on_w[..., -1:] += on_x @ prior_mean[..., -1:]
    else:
        prior_mean[..., :-1] = prior_slopes
        on_w += on_x @ prior_mean

    prior_root = np.asarray(batch_first(systems.root, size))
    prior_rows = np.broadcast_to(np.eye(q), prior_root.shape)
    regressors = np.concatenate([on_x @ prior_root, prior_rows], 1)
    basis = np.linalg.qr(regressors).Q
    projections = basis[:, :-q].mT @ on_w
    residuals = -basis @ projections
    residuals[:, :-q] += on_w
    # The regressors end in I, so the basis ends in R⁻¹, a root of the posterior covariance of e.
    root = prior_root @ basis[:, -q:]
    mean = prior_mean - root @ projections
    return Eliminated(residuals=residuals, mean=mean, root=root, last_a=last_a, last_P=last_P)


@compiled(size=repeated)
def _innovations(
    steps: Steps, sites: Sites, X: Array, H: Array, columns: Array
) -> tuple[tuple[Array, Array], Forward]:
    """The filter on (x, w, 1): the last state's a and P, and each step. v has the batch first."""

    def keep(step: Forward) -> Forward:
        return Forward(update=step.update, v=step.v, term_size=None, before=None, after=None)

    X = jnp.concatenate([X[:, :, :-1], jax.vmap(mul)(H, columns), X[:, :, -1:]], 2)
    last, each, _ = run_forward(steps, sites, X, keep)
    return (last.a, last.P), each._replace(v=jnp.moveaxis(each.v, -1, 0))


def _whitened(v: np.ndarray, F_inverse: np.ndarray) -> np.ndarray:
    """Innovations (B, n, d, c) times roots of their precisions (n, d, d, B), as (B, n d, c)."""
    size, _, d, c = v.shape
    precision = np.nan_to_num(np.moveaxis(F_inverse, -1, 0))
    if d == 1:
        whitened = v * np.sqrt(precision.clip(0))
    else:  # A missing value makes the precision singular, so it may have no Cholesky factor.
        eigenvalues, axes = np.linalg.eigh(precision)
        lengths = np.sqrt(eigenvalues.clip(0))
        whitened = (lengths[..., None] * axes.mT) @ v
    return whitened.reshape(size, -1, c)
