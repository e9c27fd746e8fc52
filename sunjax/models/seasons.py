"""A season that does not drift, as fixed coefficients of sines and cosines.

Its G is a rotation, so θ_t = G^t θ_0, also at uneven times t. With F G^t in place of F, the state
is the constant θ_0, which the smoother takes as columns. The results are then turned back by G^t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.models.arguments import on_host
from sunjax.models.columns import FEW_FIXED, known_pieces
from sunjax.models.model import DynamicProbit, on_device, stored
from sunjax.models.notes import attach_notes
from sunjax.models.pieces import partners, refined, states_of_kind, total_angles
from sunjax.numerics import banded
from sunjax.numerics.linalg import symmetric
from sunjax.runtime.compiling import compiled


class Turns(NamedTuple):
    """G^t at each step. Row j has `cos` on the diagonal, and `sin` in its partner's column."""

    cos: Numbers  # (n, p)
    sin: Numbers  # (n, p)
    partner: Numbers  # (p,) The other state of a harmonic. Any other state is its own partner.

    def applied(self, x: Numbers) -> Numbers:
        """G^t x_t at each step, for vectors x (…, n, p)."""
        return self.cos * x + self.sin * x[..., self.partner]

    def transposed(self) -> "Turns":
        """The transposes of the matrices, which turn the other way."""
        return self._replace(sin=-self.sin)

    def window(self, start: int, stop: int) -> "Turns":
        """The matrices of steps start, …, stop − 1."""
        return self._replace(cos=self.cos[start:stop], sin=self.sin[start:stop])


def seasons_as_columns(model: DynamicProbit, n: int) -> tuple[DynamicProbit, Turns | None]:
    """The model whose fixed seasons stand still over n steps, and what turns its states back.

    If that would not give enough columns to save time, they are the model itself and None.
    """
    if not any(piece.is_harmonic for piece in model._rows.pieces):
        return model, None
    p = model.num_states
    pieces = known_pieces(model)
    angle = total_angles(pieces, n, p)
    stops = states_of_kind(pieces, "fixed harmonic", p) & angle.any(0)
    is_fixed = stops | states_of_kind(pieces, "fixed", p)
    if not stops.any() or is_fixed.sum() <= FEW_FIXED:
        return model, None

    dtype = model.F.dtype
    angle = np.where(stops, angle, 0)
    partner = partners(pieces, p)
    sin = np.where(partner == np.arange(p), 0, np.sin(angle))
    turns = Turns(cos=np.cos(angle).astype(dtype), sin=sin.astype(dtype), partner=partner)
    parts = stored(model)
    parts["F"] = _turned_F(model.F, turns)
    parts["G"] = _with_identity_rows(parts["G"], stops, dtype)
    still = type(model).tree_unflatten(model.state_names, parts.values())
    still_pieces = refined(pieces, is_fixed, is_driftless=is_fixed)
    return attach_notes(still, model._rows._replace(pieces=still_pieces)), turns


def _turned_F(F: Array, turns: Turns) -> Array:
    """F G^t (n, m, p) at each step."""
    rows = on_host(F).reshape(-1, *F.shape[-2:]).swapaxes(0, 1)  # (m, n or 1, p)
    return on_device(turns.transposed().applied(rows).swapaxes(0, 1))


def _with_identity_rows(G: banded.Matrix, states: np.ndarray, dtype: np.dtype) -> banded.Matrix:
    """G, with the identity's blocks for the marked states (p,), which make up whole blocks."""

    def replaced(entries: Numbers, identity: Numbers) -> Array:
        xp = checks.numpy_for(entries)
        return on_device(xp.where(states, identity.astype(dtype), entries))

    return jax.tree.map(replaced, G, banded.like(G, np.eye(len(states))))


@compiled(optimised=True)
def turned_states(turns: Turns, states: Array) -> Array:
    """The states (…, n, p) of the user's model, from those of `seasons_as_columns`' model."""
    return jnp.asarray(turns.applied(states))


@compiled()
def turned_moments(turns: Turns, mean: Array, cov: Array) -> tuple[Array, Array]:
    """`turned_states` for the states' means (n, p) and covariances (n, p, p)."""

    def turn_and_transpose(cov: Array) -> Array:
        rows = cov.swapaxes(0, 1)
        return jnp.moveaxis(turns.applied(rows), 0, -1)

    turned_mean = jnp.asarray(turns.applied(mean))
    return turned_mean, symmetric(turn_and_transpose(turn_and_transpose(cov)))
