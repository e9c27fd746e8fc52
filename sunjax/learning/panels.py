"""The checks of a panel: many independent units that share their parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.models.model import DynamicProbit
from sunjax.models.observations import suits
from sunjax.models.series import Series, check_series, unpadded
from sunjax.runtime import checks
from sunjax.runtime.compiling import own_rules


def check_panel(
    build: Callable[..., DynamicProbit], params: Any, panel: Any, y: Any
) -> tuple[Any, DynamicProbit, Series]:
    """The panel as arrays, its first unit's model, and all series as one with a first axis."""
    panel = jax.tree.map(lambda x: checks.as_array("panel", x), panel, is_leaf=_is_table)
    y = checks.as_array("y", y)
    checks.check_shape("y", y, ("B", "n"), ("B", "n", "m"))
    sizes = {x.shape[:1] for x in jax.tree.leaves(panel)}
    if sizes != {y.shape[:1]}:
        raise ValueError(
            f"every array of panel must have a first axis of {len(y)} units, as y has, but they "
            f"have {sorted(sizes)}"
        )

    def check_unit(i: int) -> DynamicProbit:
        try:
            model = build(params, jax.tree.map(lambda x: jnp.asarray(x[i]), panel))
            check_series(model, y[i])
        except ValueError as error:
            raise ValueError(f"in unit {i} of the panel, {error}") from None
        return model

    first, room = check_unit(0), []
    columns = y.reshape(*y.shape[:2], -1).astype(first.F.dtype)

    @own_rules()
    def is_valid(unit: Any, y: Array) -> Array:
        model = build(params, unit)
        room.append(unpadded(model, y).size)  # It differs from the first's if the trials do.
        return suits(model, y)

    valid = jax.jit(jax.vmap(is_valid))(panel, columns)
    if not checks.is_traced(valid) and not np.all(valid):
        check_unit(int(np.argmin(valid)))
    return panel, first, Series(columns, None, room[0])


def _is_table(x: Any) -> bool:
    """A list of numbers is one array, not many leaves."""
    return isinstance(x, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(x))
