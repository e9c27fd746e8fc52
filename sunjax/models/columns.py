"""Which states are fixed coefficients. The smoother takes those as columns, at far less cost.

A state is fixed if its G is known to be 1 and its W to be 0. A traced zero is not known, so its
state stays one that drifts, and keeps its derivative.
"""

from typing import Any

import jax
import numpy as np

from sunjax.inputs import checks
from sunjax.numerics import banded

FEW_FIXED = 3  # Up to this many fixed coefficients are as quick as states, and share programs.


def known_fixed(G: Any, W: Any) -> np.ndarray:
    """(p,) from the matrices alone, either of which may vary with time or be `Banded`."""
    p = G.shape[-1]
    if checks.is_traced((G, W)):
        return np.zeros(p, bool)
    fixed = equals(G, np.eye(p)) & equals(W, np.zeros((p, p)))
    return fixed.all(0) & fixed.all(1)


def known_driftless(W: Any) -> np.ndarray:
    """(p,) The same for W alone."""
    return known_fixed(np.eye(W.shape[-1]), W)


def equals(A: Any, value: np.ndarray) -> Any:
    """Which entries (p, p) of A are those of a diagonal matrix at every step."""
    xp, value = checks.numpy_for(A), banded.like(A, value)

    def differs(x: Any, value: Any) -> Any:
        return (xp.asarray(x) != value).reshape(-1, *value.shape).any(0)

    return banded.dense(jax.tree.map(differs, A, value)) == 0


def fixed_states(model: Any) -> np.ndarray:
    """(p,) Which states are known to be fixed coefficients."""
    return model._rows.fixed | known_fixed(vars(model)["G"], vars(model)["W"])


def driftless_states(model: Any) -> np.ndarray:
    """(p,) Which states are known to have a W of zero."""
    return model._rows.driftless | known_driftless(vars(model)["W"])
