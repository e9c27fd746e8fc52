"""Many series with independent noise, taken one at a time.

A step with m series costs m³. With a diagonal V it is the same as m steps of one series, between
which the state stands still, and those cost m.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sunjax.models.model import CompactModel, DynamicProbit, offsets_over_time, over_time, stored
from sunjax.models.series import Series
from sunjax.numerics import banded
from sunjax.outcomes.mixed import as_one


def item_by_item(model: DynamicProbit, series: Series) -> tuple[DynamicProbit, Series]:
    """The model and y over n m steps, if the series asks for that."""
    if not series.by_item:
        return model, series
    (n, m), p, parts = series.y.shape, model.num_states, stored(model)
    moves = (np.arange(n * m) % m == 0)[:, None, None]

    def spread(matrix: Any, still: np.ndarray) -> Any:
        def one(x: Any, still: Any) -> Any:
            return jnp.where(moves, jnp.repeat(x, m, 0), still)

        return jax.tree.map(one, over_time(matrix, n), banded.like(matrix, still))  # type: ignore[arg-type]

    def in_turn(x: Any) -> Any:
        return jnp.broadcast_to(x, (n, m)).reshape(-1, 1)

    outcome, unit = as_one(model.outcome), np.eye(p, dtype=series.y.dtype)
    own = in_turn if outcome._per_step else lambda x: jnp.repeat(x, m, 0)
    parts |= {
        "F": over_time(model.F, n).reshape(-1, 1, p),
        "G": spread(parts["G"], unit),
        "W": spread(parts["W"], 0 * unit),
        "V": in_turn(jnp.diagonal(model.V, 0, -2, -1))[..., None],
        "offset": in_turn(offsets_over_time(model, n)),
        "outcome": jax.tree.map(own, outcome._over_time(n)),
    }
    length = None if series.length is None else series.length * m
    series = dataclasses.replace(
        series, y=in_turn(series.y), length=length, size=n * m, by_item=False
    )
    return CompactModel.tree_unflatten(None, parts.values()), series
