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
    """A user's sites for n steps, checked, and at the padded length and dtype of the series."""
    if start is None:
        return None
    if not isinstance(start, Sites):
        raise ValueError(f"start must be the sites of ep_likelihood, but is {type(start).__name__}")
    num_factors = as_one(model.outcome)._num_factors(model.num_series)

    def read(array: Array) -> Array:
        checks.check_shape("each array of start", array, (n, num_factors))
        if checks.is_traced(array):
            array = lax.stop_gradient(array)
        return extend(array, len(series.y), np.nan).astype(series.y.dtype)

    return jax.tree.map(read, start)
