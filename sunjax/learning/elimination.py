"""Integrating out each member's own x, to leave what its sites say about shared coefficients w.

The augmented filter makes the innovations linear in x and w. Whitened, they are the residuals of a
regression, and projecting x out of them cancels no digits. The batch is the first axis here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.smoother import Forward, run_forward
from sunjax.kalman.state_space import Steps
from sunjax.learning.conditionals import Systems
from sunjax.numerics.batched import mul
from sunjax.runtime.compiling import compiled, repeated
from sunjax.runtime.waiting import at_hand


@compiled(size=repeated)
def _innovations(steps: Steps, sites: Sites, X: Array, H: Array, columns: Array) -> tuple:
    X = jnp.concatenate([X[:, :, :-1], jax.vmap(mul)(H, columns), X[:, :, -1:]], 2)
    end, each, _ = run_forward(steps, sites, X, lambda at: Forward(*at[:2], None, None, None))
    return end[:2], each._replace(v=jnp.moveaxis(each.v, -1, 0))


class Eliminated(NamedTuple):
    """Given w, x is mean @ (w, 1) + root @ e for a standard normal e."""

    residuals: np.ndarray  # (B, ·, Q + 1) Their sum of squares at (w, 1) is −2 log p(sites | w).
    mean: np.ndarray  # (B, q, Q + 1)
    root: np.ndarray  # (B, q, q)
    end: tuple  # The last state's a, which acts on (x, w, 1), and its P.

    def carried(self) -> tuple[np.ndarray, np.ndarray]:
        """`mean` and `root`, with the last state in place of the first."""
        a, P = (np.moveaxis(x, -1, 0) for x in at_hand(self.end))
        p, q = P.shape[1], self.root.shape[1]
        mean, root = self.mean.copy(), self.root.copy()
        mean[:, :p] = a[..., :q] @ self.mean + a[..., q:]
        root[:, :p] = a[..., :q] @ self.root
        cov = root @ root.mT
        cov[:, :p, :p] += P
        return mean, np.linalg.cholesky(cov + (1e-10 * cov + 1e-300) * np.eye(q))


def eliminate(
    systems: Systems,
    sites: Sites,
    H: Array,
    columns: np.ndarray,
    prior_slopes: np.ndarray | None = None,
) -> Eliminated:
    """For shared columns (n, m, Q, B) of the signal, which H takes to z.

    The prior mean of x may depend on w too, by these slopes (B, q, Q).
    """
    end, each = _innovations(systems.steps._replace(factor=None), sites, systems.X, H, columns)
    v, weight = at_hand((each.v, each.update.F_inverse))
    (size, q), weight = (len(v), len(systems.a0)), np.nan_to_num(np.moveaxis(weight, -1, 0))
    if v.shape[2] == 1:
        white = v * np.sqrt(weight.clip(0))
    else:
        values, axes = np.linalg.eigh(weight)
        white = np.sqrt(values.clip(0))[..., None] * axes.mT @ v
    white = white.reshape(size, -1, v.shape[-1])
    a0, root = (np.broadcast_to(np.moveaxis(x, -1, 0), (size, *x.shape[:-1])) for x in systems[:2])
    prior_mean = np.zeros((size, q, columns.shape[2] + 1))
    prior_mean[..., -1] = a0
    if prior_slopes is not None:
        prior_mean[..., :-1] = prior_slopes
    moved = slice(-1 if prior_slopes is None else 0, None)  # The other columns are many, and zero.
    white[..., q:][..., moved] += white[..., :q] @ prior_mean[..., moved]
    prior = np.broadcast_to(np.eye(q), root.shape)
    basis = np.linalg.qr(np.concatenate([white[..., :q] @ root, prior], 1))[0]
    along = basis[:, :-q].mT @ white[..., q:]
    residuals = -basis @ along
    residuals[:, :-q] += white[..., q:]
    root = root @ basis[:, -q:]
    return Eliminated(residuals, prior_mean - root @ along, root, end)
