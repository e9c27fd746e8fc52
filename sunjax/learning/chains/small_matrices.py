"""Products, roots and solves of one small matrix for each unit, with the units as the last axis.

They are written out entry by entry, so that the same code runs in NumPy, for the warm-up, and in
JAX, inside a trajectory. A last axis of length one serves all units.
"""

import numpy as np

from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers


def identity(k: int) -> np.ndarray:
    """The identity matrix (k, k, 1)."""
    return np.eye(k)[..., None]


def product(A: Numbers, B: Numbers) -> Numbers:
    """Each unit's matrix product (a, c, S), of A (a, b, S) and B (b, c, S)."""
    return (A[:, :, None] * B[None]).sum(1)


def cholesky(A: Numbers) -> Numbers:
    """The lower triangular root of each positive definite matrix (k, k, S)."""
    k = len(A)
    remainder = A
    columns = []
    for i in range(k):
        lower_mask = (np.arange(k) >= i)[:, None]
        column = remainder[:, i] * remainder[i, i] ** -0.5 * lower_mask
        remainder = remainder - column[:, None] * column
        columns.append(column)
    return numpy_for(A).stack(columns, 1)


def solve(L: Numbers, B: Numbers, transposed: bool = False) -> Numbers:
    """L⁻¹ B, or L'⁻¹ B if `transposed`, for a lower triangular L (k, k, S) and B (k, c, S)."""
    k = len(L)
    order = reversed(range(k)) if transposed else range(k)
    remainder = B
    rows = {}
    for i in order:
        rows[i] = remainder[i] / L[i, i]
        column = L[i] if transposed else L[:, i]
        remainder = remainder - column[:, None] * rows[i]
    return numpy_for((L, B)).stack([rows[i] for i in range(k)])
