"""Why a likelihood has no maximum.

A search can run away in two ways. For an outcome such as the probit, W can grow until the drift
drowns the noise. For measurements, all variances can shrink until the model fits y exactly.
"""

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.models.emission import emission_of
from sunjax.models.model import DynamicProbit, over_time, stored
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal, matvec
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import Cause, Failures
from sunjax.runtime.waiting import namespace

# These only name the cause of a fit that is already in doubt, so they are set far out.
_DROWNING = 100  # The variance of one step's drift, over that of the noise.
_VANISHING = 1e-10  # The variance of drift and noise, over the square of the measurements' range.
_LOG_SHARP = 7  # About log 1000: each value's density is that of a thousandth of their range.

_UNBOUNDED_W = (
    "W grows without bound: the likelihood keeps rising as the drift drowns the noise, which long "
    "runs of one outcome bring about. Give W a log_prior."
)
_EXACT_FIT = (
    "The likelihood is unbounded: the model can fit the measurements exactly, as when they are "
    "constant, so their variance falls to zero. Fix V, or give it a log_prior."
)


def no_causes() -> Failures:
    """The failures of `no_maximum`, none of which has happened."""
    return {
        (Cause.NO_MAXIMUM, message): namespace().array(False)
        for message in (_UNBOUNDED_W, _EXACT_FIT)
    }


@compiled()
def no_maximum(
    model: DynamicProbit, y: Array, value: Array, W_may_run: Array, V_may_run: Array
) -> Failures:
    """The causes that the model at the end of a search shows.

    Args:
        model: the last one, or a panel's stack of them.
        y: (n, m), or (B, n, m) for a panel. A panel has a cause only if every unit shows it.
        value: the log likelihood there, with any log prior.
        W_may_run: whether the search suggests that W has run away.
        V_may_run: the same for V.
    """
    if y.ndim == 3:
        over_units = jax.vmap(no_maximum, in_axes=(0, 0, None, None, None))
        by_unit = over_units(model, y, value / len(y), W_may_run, V_may_run)
        return jax.tree.map(jnp.all, by_unit)

    # For each of the m series, the mean variance that one step's drift and its noise give to z.
    emission = emission_of(model, len(y))
    seen = ~jnp.isnan(y)
    W = banded.diagonal(over_time(stored(model)["W"], len(y)))
    drift = matvec(emission.F**2, W).mean(0, where=seen)
    noise = diagonal(emission.V).mean(0, where=seen)

    is_measured = as_one(model.outcome)._measured(model.num_series)
    is_drowned = ~is_measured & (noise > 0) & (drift > _DROWNING * noise)

    y_range = jnp.nanmax(y, 0) - jnp.nanmin(y, 0)
    has_no_variance = drift + noise < _VANISHING * y_range**2
    is_sharp = value / seen.sum() + jnp.log(y_range) > _LOG_SHARP
    is_constant = (y_range == 0) & (seen.sum(0) > 1)
    fits_exactly = is_measured & ((has_no_variance & is_sharp) | is_constant)
    return {
        (Cause.NO_MAXIMUM, _UNBOUNDED_W): W_may_run & is_drowned.any(),
        (Cause.NO_MAXIMUM, _EXACT_FIT): V_may_run & fits_exactly.any(),
    }
