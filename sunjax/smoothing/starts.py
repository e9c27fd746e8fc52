"""Reading the sites from which a user asks EP to start."""

import jax
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.kalman.sites import Sites
from sunjax.models.model import DynamicProbit
from sunjax.models.series import Series
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.padding import extend


def read_start(start: Sites | None, model: DynamicProbit, n: int, series: Series) -> Sites | None:
    """The sites for n steps, at the padded length and in the dtype of the series."""
    if start is None:
        return None
    if not isinstance(start, Sites):
        raise ValueError(f"start must be the sites of ep_likelihood, but is {type(start).__name__}")
    shape = n, as_one(model.outcome)._num_factors(model.num_series)

    def read(x: Array) -> Array:
        checks.check_shape("each array of start", x, shape)
        x = lax.stop_gradient(x) if checks.is_traced(x) else x
        return extend(x, len(series.y), np.nan).astype(series.y.dtype)

    return jax.tree.map(read, start)
