"""A season that does not drift, as fixed coefficients of sines and cosines.

Its G is a rotation, so θ_t = G^t θ_0, also at uneven times t. With F G^t in place of F the state is
the constant θ_0, which the smoother takes as columns. The results are then turned back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.models.columns import FEW_FIXED, driftless_states, fixed_states
from sunjax.models.model import DynamicProbit, on_device, stored
from sunjax.models.notes import with_notes
from sunjax.numerics import banded
from sunjax.numerics.linalg import symmetric
from sunjax.runtime.compiling import compiled


class Turns(NamedTuple):
    """G^t at each step. Row j has `cos` on the diagonal, and `sin` in its partner's column."""

    cos: Any  # (n, p)
    sin: Any  # (n, p)
    partner: Any  # (p,) The other state of a harmonic. Any other state is its own.

    def applied(self, x: Any) -> Any:
        """To vectors (…, n, p)."""
        return self.cos * x + self.sin * x[..., self.partner]

    def window(self, start: int, stop: int) -> "Turns":
        """For some of the steps."""
        return Turns(self.cos[start:stop], self.sin[start:stop], self.partner)


def _total_angles(model: DynamicProbit, n: int) -> np.ndarray:
    """(n, p) How far each state has turned. That is negative for the second one of a harmonic."""
    G, each = model._rows.rotations, model._rows.angles
    total = np.zeros((n, model.num_states)) if each is None else each.cumsum(0)
    if G is not None:
        sin, cos = (G - np.diag(np.diag(G))).sum(1), np.diag(G)
        total += np.arange(1, n + 1)[:, None] * np.arctan2(sin, cos)
    return total


def seasons_as_columns(model: DynamicProbit, n: int) -> tuple[DynamicProbit, Turns | None]:
    """The model whose fixed seasons stand still over n steps, and what turns its states back."""
    if (rotations := model._rows.rotations) is None and model._rows.angles is None:
        return model, None
    angle, driftless = _total_angles(model, n), driftless_states(model)
    state, is_second = np.arange(model.num_states), angle[-1] < 0
    partner = state - is_second + np.roll(is_second, -1)
    still = angle.any(0) & driftless & driftless[partner]
    fixed = still | fixed_states(model)
    if not still.any() or fixed.sum() <= FEW_FIXED:
        return model, None
    dtype, unit = model.F.dtype, np.eye(len(state))
    cos, sin = np.cos(angle * still), np.sin(angle * still) * (partner != state)
    turns = Turns(cos.astype(dtype), sin.astype(dtype), partner)

    parts = stored(model)
    F = model.F if checks.is_traced(model.F) else np.asarray(model.F)
    rows = F.reshape(-1, *F.shape[-2:]).swapaxes(0, 1)
    parts["F"] = on_device(turns._replace(sin=-turns.sin).applied(rows).swapaxes(0, 1))
    parts["G"] = jax.tree.map(
        lambda G, one: on_device(checks.numpy_for(G).where(still, one.astype(dtype), G)),
        parts["G"],
        banded.like(parts["G"], unit),
    )
    rest = np.where(still, 0, 0 if rotations is None else rotations)
    notes = model._rows._replace(rotations=rest if rest.any() else None, angles=None, fixed=fixed)
    plain = type(model).tree_unflatten(model.state_names, parts.values())
    return with_notes(plain, **notes._asdict()), turns


@compiled(optimised=True)
def turned_states(turns: Turns, states: Array) -> Array:
    """States (…, n, p) of the model of `seasons_as_columns`, as those of the given one."""
    return turns.applied(states)


@compiled()
def turned_moments(turns: Turns, mean: Array, cov: Array) -> tuple[Array, Array]:
    """The same for means (n, p) and covariances (n, p, p)."""

    def by_rows(cov: Array) -> Array:
        return jnp.moveaxis(turns.applied(cov.swapaxes(0, 1)), 0, -1)

    return turns.applied(mean), symmetric(by_rows(by_rows(cov)))
