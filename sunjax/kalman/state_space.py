"""A linear Gaussian state-space model, called a *system* for short. Every algorithm works on one.

    θ_0 ~ N(a0, P0),    θ_t = G θ_{t−1} + N(0, W),    z_t = offset + H θ_t + N(0, V).

There are n steps, the state θ_t has p entries, and z_t has m. H takes the place of the paper's F.
It has another name because an outcome may change the signs of F's rows or combine them, and
because F is the innovation's variance in recursions.py.
"""

from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs.types import PyTree
from sunjax.numerics import banded
from sunjax.numerics.linalg import matvec

# How a step's matrices are stored: as arrays, or as `Banded`.
StateMatrix = TypeVar("StateMatrix", bound=banded.Matrix)
NoiseMatrix = TypeVar("NoiseMatrix", bound=banded.Matrix)


class Moments(NamedTuple):
    """The mean and the covariance of a vector."""

    mean: Array
    cov: Array


class Steps(NamedTuple, Generic[StateMatrix, NoiseMatrix]):
    """The matrices of one step, or of all steps with time first. A root S stands for S S'.

    G, W and W_root may be `Banded`, which only the smoother can take. Others ask for `dense()`.
    They may also cover only the first d states, which *move*. The others are then *columns*: fixed
    coefficients, like those of the columns of a regression.

    For many independent series V and V_root may be `Banded` diagonals, which only EP can take.
    """

    G: StateMatrix  # (p, p)
    W: StateMatrix  # (p, p)
    W_root: StateMatrix  # (p, p)
    H: Array  # (m, p)
    V: NoiseMatrix  # (m, m)
    V_root: NoiseMatrix  # (m, m)
    offset: Array  # (m,)
    factor: PyTree = None  # What y says about z. This folder does not look inside.
    state_offset: Array | None = None  # (p,) It is added to G θ. Only the filters take one.

    def moved(self: "Steps", mean: Array) -> Array:
        """The mean (p,) of the next state, from that of the last. G must be an array."""
        state_offset = 0 if self.state_offset is None else self.state_offset
        return matvec(self.G, mean) + state_offset

    def unbanded(self: "Steps") -> "Steps":
        """The same steps, with arrays for G, W and W_root."""
        return self._replace(
            G=banded.dense(self.G), W=banded.dense(self.W), W_root=banded.dense(self.W_root)
        )

    @property
    def noise_sd(self) -> Array:
        """The standard deviation (m,) of each z, were the state before it known."""
        d = self.G.shape[-1]
        from_state_noise = banded.times(banded.transposed(self.W_root), self.H[..., :d].mT)
        return jnp.sqrt((from_state_noise**2).sum(-2) + banded.diagonal(self.V))


DenseSteps: TypeAlias = Steps[Array, Array]
# What the Kalman recursions take: G and W may be `Banded`, but V is an array.
SmootherSteps: TypeAlias = Steps[banded.Matrix, Array]


class StateSpace(NamedTuple):
    """A system: the prior of θ_0, and the steps with time first."""

    a0: Array  # (p,)
    P0: Array  # (p, p)
    P0_root: Array  # (p, p)
    steps: Steps

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers (n, m, p) of steps, of z in each step, and of states."""
        n, m, p = self.steps.H.shape
        return n, m, p

    @property
    def work(self) -> int:
        """About how many numbers a pass over time handles."""
        n, m, p = self.shape
        return 2 * n * (m + p) ** 2

    def dense(self) -> "StateSpace":
        """The same system with arrays for G, W and W_root, and any columns as ordinary states."""
        steps = self.steps.unbanded()
        p = len(self.a0)
        d = steps.G.shape[-1]
        if d == p:
            return self._replace(steps=steps)
        G = widened(steps.G, p)
        W = widened(steps.W, p)
        W_root = widened(steps.W_root, p)
        is_column = np.arange(p) >= d
        G += np.diag(is_column).astype(G.dtype)
        return self._replace(steps=steps._replace(G=G, W=W, W_root=W_root))


def widened(A: Array, p: int) -> Array:
    """A matrix (…, p, p) that has A in its top left corner, and zeros elsewhere."""
    rows, columns = A.shape[-2:]
    leading = [(0, 0)] * (A.ndim - 2)
    return jnp.pad(A, [*leading, (0, p - rows), (0, p - columns)])
