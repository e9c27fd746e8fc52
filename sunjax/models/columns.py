"""Which states are fixed coefficients. The smoother takes those as *columns*, at far less cost.

They are columns of a regression beside the state, as in de Jong's filter (kalman/recursions.py).
A state is fixed if its G is known to be 1 and its W to be 0. A traced zero is not known, so its
state stays one that drifts, and keeps its derivative.
"""

import jax
import numpy as np

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.models.notes import Model
from sunjax.models.pieces import Pieces, refined, states_of_kind
from sunjax.numerics import banded

FEW_FIXED = 3  # Up to this many fixed coefficients are as quick as states, and share programs.


def fixed_states(model: Model) -> np.ndarray:
    """Marks (p,) the states that are known to be fixed coefficients."""
    built_as_fixed = states_of_kind(model._rows.pieces, "fixed", model.num_states)
    return built_as_fixed | known_fixed(model._stored_G, model._stored_W)


def known_pieces(model: Model) -> Pieces:
    """The model's pieces, with all that its G and W add to them where those are concrete."""
    is_fixed = known_fixed(model._stored_G, model._stored_W)
    is_driftless = known_fixed(np.eye(model.num_states), model._stored_W)
    return refined(model._rows.pieces, is_fixed, is_driftless)


def known_fixed(G: banded.Matrix, W: banded.Matrix) -> np.ndarray:
    """Marks (p,) the states that the matrices alone show to be fixed, at every step."""
    p = G.shape[-1]
    if checks.is_traced((G, W)):
        return np.zeros(p, bool)
    is_as_if_fixed = np.asarray(equals(G, np.eye(p)) & equals(W, np.zeros((p, p))))
    return is_as_if_fixed.all(0) & is_as_if_fixed.all(1)


def equals(A: banded.Matrix, diagonal_matrix: np.ndarray) -> Numbers:
    """Marks (p, p) the entries of A that are those of a diagonal matrix at every step."""
    xp = checks.numpy_for(A)

    def ever_differs(entries: Numbers, wanted: Numbers) -> Numbers:
        differs = xp.asarray(entries) != wanted
        return differs.reshape(-1, *wanted.shape).any(0)

    # The comparison is made band by band, so that no array (n, p, p) is formed.
    differences = jax.tree.map(ever_differs, A, banded.like(A, diagonal_matrix))
    return banded.dense(differences) == 0
