"""A linear Gaussian state-space model, called a *system* for short. Every algorithm works on one.

θ_0 ~ N(a0, P0),    θ_t = G θ_{t−1} + N(0, W),    z_t = offset + H θ_t + N(0, V).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.numerics import banded
from sunjax.numerics.linalg import matvec


class Steps(NamedTuple):
    """The matrices of one step, or of all steps with time first. A root S stands for S S'.

    G, W and W_root may be `Banded`, which only the smoother can take. Others ask for `dense()`.
    They may also cover only the first d states. The others are then *columns*: fixed coefficients.
    For many independent series V and V_root may be `Banded` diagonals, which only EP can take.
    """

    G: Any  # (p, p)
    W: Any  # (p, p)
    W_root: Any  # (p, p)
    H: Array  # (m, p)
    V: Any  # (m, m)
    V_root: Any  # (m, m)
    offset: Array  # (m,)
    factor: Any = None  # What y says about z. This folder does not look inside.
    state_offset: Any = None  # (p,) It is added to G θ. Only the filters take one.

    def moved(self, mean: Array) -> Array:
        """The mean (p,) of the next state."""
        return matvec(self.G, mean) + (0 if self.state_offset is None else self.state_offset)

    def unbanded(self) -> "Steps":
        """With arrays for all its matrices."""
        G, W, W_root = map(banded.dense, self[:3])
        return self._replace(G=G, W=W, W_root=W_root)

    @property
    def noise_sd(self) -> Array:
        """The standard deviation (m,) of each z, were the state before it known."""
        moved = banded.times(banded.transposed(self.W_root), self.H[..., : self.G.shape[-1]].mT)
        return jnp.sqrt((moved**2).sum(-2) + banded.diagonal(self.V))


class StateSpace(NamedTuple):
    """The prior and the steps."""

    a0: Array  # (p,)
    P0: Array  # (p, p)
    P0_root: Array  # (p, p)
    steps: Steps

    @property
    def shape(self) -> tuple[int, int, int]:
        """(n, m, p)."""
        n, m, p = self.steps.H.shape
        return n, m, p

    @property
    def work(self) -> int:
        """About how many numbers a pass over time handles."""
        n, m, p = self.shape
        return 2 * n * (m + p) ** 2

    def dense(self) -> "StateSpace":
        """The same system, with arrays for all its matrices and without columns."""
        steps, p = self.steps.unbanded(), len(self.a0)
        if (d := steps.G.shape[-1]) < p:
            G, W, W_root = (widened(x, p) for x in steps[:3])
            G += np.diag(np.arange(p) >= d).astype(G.dtype)
            steps = steps._replace(G=G, W=W, W_root=W_root)
        return self._replace(steps=steps)


def widened(A: Array, p: int) -> Array:
    """A as the top left corner of a matrix of order p."""
    return jnp.pad(A, [(0, 0)] * (A.ndim - 2) + [(0, p - size) for size in A.shape[-2:]])
