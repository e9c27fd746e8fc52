"""A season that does not drift, as fixed coefficients of sines and cosines.

Its G is a rotation, so θ_t = G^t θ_0. With F G^t in place of F the state is the constant θ_0, which
the smoother takes as columns. The results are then turned back.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs import checks
from sunjax.models.columns import FEW_FIXED
from sunjax.models.model import (
    DynamicProbit,
    driftless_states,
    fixed_states,
    on_device,
    stored,
    with_notes,
)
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


def seasons_as_columns(model: DynamicProbit, n: int) -> tuple[DynamicProbit, Turns | None]:
    """The model whose fixed seasons stand still over n steps, and what turns its states back."""
    if (rotations := model._rows.rotations) is None:
        return model, None
    tied, drifts, unit = rotations != 0, ~driftless_states(model), np.eye(model.num_states)
    still = tied.any(1) & ~drifts & ~(tied & drifts).any(1)  # Nor may its partner drift.
    fixed = still | fixed_states(model)
    if not still.any() or fixed.sum() <= FEW_FIXED:
        return model, None

    G, dtype = np.where(still, rotations, unit), model.F.dtype
    sin = (G * (1 - unit)).sum(1)
    angle = np.arange(1, n + 1)[:, None] * np.arctan2(sin, np.diag(G))
    partner = np.where(sin == 0, np.arange(len(G)), np.abs(G * (1 - unit)).argmax(1))
    turns = Turns(np.cos(angle).astype(dtype), (np.sin(angle) * (sin != 0)).astype(dtype), partner)

    parts = stored(model)
    F = model.F if checks.is_traced(model.F) else np.asarray(model.F)
    rows = F.reshape(-1, *F.shape[-2:]).swapaxes(0, 1)
    parts["F"] = on_device(turns._replace(sin=-turns.sin).applied(rows).swapaxes(0, 1))
    parts["G"] = jax.tree.map(
        lambda G, one: on_device(checks.numpy_for(G).where(still, one.astype(dtype), G)),
        parts["G"],
        banded.like(parts["G"], unit),  # type: ignore[arg-type]
    )
    rest = np.where(still, 0, rotations)
    notes = model._rows._replace(rotations=rest if rest.any() else None, fixed=fixed)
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
