"""Why a likelihood has no maximum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.models.emission import emission_of
from sunjax.models.model import DynamicProbit, over_time, stored
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal, matvec
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import Cause, Failures

_UNBOUNDED_W = (
    "W grows without bound: the likelihood keeps rising as the drift drowns the noise, which long "
    "runs of one outcome bring about. Give W a log_prior."
)
_EXACT_FIT = (
    "The likelihood is unbounded: the model can fit the measurements exactly, as when they are "
    "constant, so their variance falls to zero. Fix V, or give it a log_prior."
)
NO_CAUSES: Any = {(Cause.NO_MAXIMUM, x): np.False_ for x in (_UNBOUNDED_W, _EXACT_FIT)}


@compiled()
def no_maximum(
    model: DynamicProbit, y: Array, value: Array, W_runs: Array, V_runs: Array
) -> Failures:
    """The causes that the model at the end of a search shows, if W or V may have run away."""
    if y.ndim == 3:
        each = jax.vmap(no_maximum, (0, 0, None, None, None))(
            model, y, value / len(y), W_runs, V_runs
        )
        return jax.tree.map(jnp.all, each)
    emission, seen = emission_of(model, len(y)), ~jnp.isnan(y)
    W = banded.diagonal(over_time(stored(model)["W"], len(y)))
    drift, noise = (x.mean(0, where=seen) for x in (matvec(emission.F**2, W), diagonal(emission.V)))
    measured = as_one(model.outcome)._measured(model.num_series)
    drowned = ~measured & (noise > 0) & (drift > 100 * noise)
    spread = jnp.nanmax(y, 0) - jnp.nanmin(y, 0)
    # The fit is near exact, if a value's density is that of a thousandth of their range.
    exact = (
        measured & (drift + noise < 1e-10 * spread**2) & (value / seen.sum() + jnp.log(spread) > 7)
    )
    constant = measured & (spread == 0) & (seen.sum(0) > 1)
    return {
        (Cause.NO_MAXIMUM, _UNBOUNDED_W): W_runs & drowned.any(),
        (Cause.NO_MAXIMUM, _EXACT_FIT): V_runs & (exact | constant).any(),
    }
