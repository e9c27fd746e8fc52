"""Integrating out each member's own x, to leave what its sites say about shared coefficients w.

The augmented filter makes the innovations linear in x and w. Whitened, they are the residuals of a
regression, and projecting x out of them cancels no digits. The batch is the first axis here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.kalman.smoother import Forward, run_forward
from sunjax.kalman.state_space import Steps
from sunjax.learning.conditionals import Systems, tilt_all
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
    each: Any  # The `Forward` of all steps.
    end: tuple  # The last state's a, which acts on (x, w, 1), and its P.

    def tilted(self, systems: Systems, sites: Sites, w: np.ndarray, root: np.ndarray) -> Any:
        """Each factor times its cavity, if w has this mean and root under all sites."""
        v, q = np.asarray(self.each.v), self.root.shape[1]
        own = v[..., :q].reshape(len(v), -1, q)
        rest = v[..., q:].reshape(*own.shape[:2], -1) + own @ self.mean
        shared = rest.reshape(-1, len(w) + 1) @ np.block([[root, w[:, None]], [0 * w, 1]])
        white = np.concatenate([own @ self.root, shared.reshape(rest.shape)], 2).reshape(v.shape)
        each, mean = self.each._replace(v=np.moveaxis(white, 0, -1)), np.zeros((q + len(w), 1))
        return at_hand(tilt_all(systems.steps, sites, each, mean, None))[1]

    def carried(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and a root of x, with the last state in place of the first, given w (B, Q)."""
        (a, P), q = (np.moveaxis(x, -1, 0) for x in at_hand(self.end)), self.root.shape[1]
        p, known = P.shape[1], np.c_[w, np.ones(len(w))][..., None]
        mean, root = self.mean @ known, self.root.copy()
        mean[:, :p], root[:, :p] = a[..., :q] @ mean + a[..., q:] @ known, a[..., :q] @ root
        cov = root @ root.mT
        cov[:, :p, :p] += P
        return mean[..., 0], np.linalg.cholesky(cov + (1e-10 * cov + 1e-300) * np.eye(q))


def eliminate(systems: Systems, sites: Sites, H: Any, columns: np.ndarray) -> Eliminated:
    """For shared columns (n, m, Q, B) of the signal, which H takes to z."""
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
    white[..., -1:] += white[..., :q] @ a0[..., None]
    prior = np.broadcast_to(np.eye(q), root.shape)
    basis = np.linalg.qr(np.concatenate([white[..., :q] @ root, prior], 1))[0]
    along = basis[:, :-q].mT @ white[..., q:]
    residuals = -basis @ along
    residuals[:, :-q] += white[..., q:]
    root = root @ basis[:, -q:]
    mean = -root @ along
    mean[..., -1] += a0
    return Eliminated(residuals, mean, root, each, end)
