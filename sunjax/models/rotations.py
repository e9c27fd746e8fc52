"""Telling when float32 has rounded a fixed season's G in a way that adds up.

Such a G turns by slightly the wrong angle at every step, and without drift nothing forgets that.
`series.py` prevents it where it knows the exact angle, by rounding up at some steps and down at
others, and `seasons.py` needs no turning at all. Neither helps a model that is an argument
of the user's `jit`, or streamed in short pieces.
"""

import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.state_space import Steps
from sunjax.numerics import banded
from sunjax.outcomes.factors import is_observed, resolution

_TOLERABLE = 0.2  # Posterior sds.


def turns_wrongly(steps: Steps, mean: Array, count: Array | None = None) -> Array:
    """Whether that shows after `count` steps, by default these, in a state with this mean."""
    steps, mean = lax.stop_gradient((steps, mean))
    if (d := steps.G.shape[-1]) < 2:
        return jnp.array(False)
    steps, mean = steps._replace(H=steps.H[..., :d]), mean[:d]  # Columns do not turn.
    seen, G = is_observed(steps), steps.G
    entries = jnp.abs(G.bands if isinstance(G, banded.Banded) else G.mT)
    rounded = (entries > 1e-6) & (entries < 1)
    alike = jnp.where(rounded, entries, 0).max(0) == jnp.where(rounded, entries, 1).min(0)
    turns = (alike.sum(0) > 1) & ((entries**2).sum(1).min(0) > 1 - 1e-5)
    sharpness = (jnp.abs(steps.H.mT) / resolution(steps)[:, None] * turns[:, None]).max()
    # A state remembers until its drift has added up to what those steps told of it.
    count = seen.any(1).sum() if count is None else count
    memory = jnp.minimum(count, lax.rsqrt(banded.diagonal(steps.W).max(0)) / sharpness)
    size = jnp.linalg.norm(jnp.where(turns, mean * memory**1.5, 0)) * sharpness
    return jnp.finfo(mean.dtype).eps / 8 * size > _TOLERABLE
