"""The prior of a formula's coefficients, given its parameters.

    θ_0 = a0 + root e,    θ_t = G_t θ_{t−1} + N(0, W_t),    with e standard normal

Each term gives one block of the root, of G and of W. This file puts the blocks together, and every
sampler, filter and forecast of a formula takes its matrices from here.

In a Kalman pass the p coefficients that drift come first, and are the states. The fixed ones follow
as *columns*, which cost far less (see `kalman/recursions.py`). That is the *order of a system*.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import numpy as np

from sunjax.frames.terms.base import Entries, Params, Term
from sunjax.inputs.checks import numpy_for
from sunjax.inputs.types import Numbers
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded


class InitialLaw(NamedTuple):
    """The normal law of q coefficients before the first row, for B values of the parameters."""

    mean: np.ndarray  # (q,)
    root: Numbers  # (q, q, 1 or B) The covariance is root root'.


class Dynamics(NamedTuple):
    """How p coefficients move over n gaps. Both are (1 or n, p, p, 1 or B), or their bands."""

    G: Numbers | Banded
    W: Numbers | Banded


class Moves(NamedTuple):
    """`Dynamics` in the form that a simulation needs. Both are (B, gaps, p, p)."""

    G: np.ndarray
    W_root: np.ndarray


class Coefficients:
    """The q coefficients of some terms: those that all series share, or each series' own."""

    def __init__(self, terms: list[Term], a0: np.ndarray, sd0: np.ndarray) -> None:
        """a0 and sd0 (q,) are the first values' means, and their sds before any parameter acts."""
        self.terms = terms
        self.a0 = a0
        self.sd0 = sd0
        self.drifts = np.array([term.drifts for term in terms for _ in term.names], bool)
        self.num_states = int(self.drifts.sum())
        self.order = np.argsort(~self.drifts, stable=True)  # The positions in a system's order.

    def first_values(self, params: Params, normals: Numbers) -> Numbers:
        """The first values less their mean, from standard normals (q, c, 1 or B).

        The parameters are (B,), and the result is linear in the normals.
        """
        scaled = self.sd0[:, None, None] * normals
        blocks = []
        start = 0
        for term in self.terms:
            stop = start + len(term.names)
            if term.names:
                blocks.append(term.first_values(params, scaled[start:stop]))
            start = stop
        if not blocks:
            return scaled
        xp = numpy_for(params)
        width = max(block.shape[2] for block in blocks)
        blocks = [xp.broadcast_to(block, (*block.shape[:2], width)) for block in blocks]
        return xp.concatenate(blocks)

    def first_law(self, params: Params) -> InitialLaw:
        """The law of the first values for parameters (B,), in the order of the terms."""
        identity = np.eye(len(self.a0))[..., None]
        return InitialLaw(mean=self.a0, root=self.first_values(params, identity))

    def first_law_of_system(self, params: Params) -> InitialLaw:
        """The law of the first values for parameters (B,), in the order of a system."""
        law = self.first_law(params)
        is_in_order = (np.diff(self.order) == 1).all()
        if is_in_order:
            return law
        return InitialLaw(mean=law.mean[self.order], root=law.root[self.order][:, self.order])

    def dynamics(self, params: Params, gaps: Numbers) -> Dynamics:
        """G and W of the coefficients that drift, over gaps (n, 1 or B)."""
        return dynamics_of([term for term in self.terms if term.drifts], params, gaps)

    def moves(self, params: Params, gaps: np.ndarray, count: int) -> Moves:
        """G and a root of W of the coefficients that drift, for parameters (count,) on the host."""
        batch_last = self.dynamics(params, gaps[:, None])
        batch_first = jax.tree.map(lambda array: np.moveaxis(array, -1, 0), batch_last)
        G = banded.dense(batch_first.G)
        W_root = covariance_root(banded.dense(batch_first.W))
        shape = count, len(gaps), *G.shape[2:]
        return Moves(G=np.broadcast_to(G, shape), W_root=np.broadcast_to(W_root, shape))


def covariance_root(cov: Numbers) -> np.ndarray:
    """A root of each covariance (…, p, p). It may be singular, which rules out Cholesky's."""
    variances, axes = np.linalg.eigh(np.nan_to_num(cov))
    sds = np.sqrt(variances.clip(0))
    return axes * sds[..., None, :]


def dynamics_of(terms: list[Term], params: Params, gaps: Numbers) -> Dynamics:
    """G and W of all coefficients of these terms, over gaps (n, 1 or B)."""
    G: Entries = {}
    W: Entries = {}
    p = 0
    for term in terms:
        # Inside the chains the gaps may be JAX's, but only if they are not whole steps. The terms
        # that need NumPy's refuse such times.
        term_G, term_W = term.transition(params, cast(np.ndarray, gaps))
        G |= {(p + i, p + j): entry for (i, j), entry in term_G.items()}
        W |= {(p + i, p + j): entry for (i, j), entry in term_W.items()}
        p += len(term.names)
    return Dynamics(G=_matrix_of(G, p), W=_matrix_of(W, p))


def _matrix_of(entries: Mapping[tuple[int, int], Numbers | float], p: int) -> Numbers | Banded:
    """The matrix (n, p, p, B) with these entries, which broadcast to (n, B).

    A matrix with at most three bands is stored by them, if it is larger than 2 × 2.
    """
    if p == 0:
        return np.ones((1, 0, 0, 1))
    reach = max((abs(i - j) for i, j in entries), default=0)
    is_banded = p > 2 and reach < 2
    if is_banded:
        places = [(i, i + band) for band in range(-reach, reach + 1) for i in range(p)]
    else:
        places = [(i, j) for i in range(p) for j in range(p)]

    xp = numpy_for(entries)
    values = [entries.get(place, 0.0) for place in places]
    two_axes = np.ones((1, 1))  # So that entries which are plain numbers get both axes.
    stacked = xp.stack(xp.broadcast_arrays(two_axes, *values)[1:], 1)
    n, _, width = stacked.shape
    matrix = stacked.reshape(n, len(places) // p, p, width)
    return Banded(matrix) if is_banded else matrix
