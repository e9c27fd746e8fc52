"""Keeping float32 from turning a season wrongly, and telling when it has.

The G of a season is a rotation. Rounded to float32, it turns by slightly the wrong angle at every
step, and if the season does not drift, nothing forgets that. There are two cures. Where the exact G
is known, it is *dithered*: rounded up at some steps and down at others, so that it is right on
average. And seasons.py needs no turning at all. Neither helps a model that is an argument of the
user's `jit`, or that is streamed in short pieces, so `turns_wrongly` watches for the error.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers
from sunjax.kalman.state_space import Steps
from sunjax.models.arguments import on_host
from sunjax.models.model import on_device
from sunjax.numerics import banded
from sunjax.outcomes.factors import is_observed, resolution

# The fractional parts of the multiples of this number are evenly spread over any stretch of steps.
_GOLDEN_RATIO_LESS_ONE = 0.618033988749895
_TOLERABLE = 0.2  # The most by which the wrong angle may move the state, in posterior sds.
_NEGLIGIBLE_ENTRY = 1e-6  # An entry of G below this is a zero but for rounding, such as sin(π).
_NORM_SLACK = 1e-5  # The squares of a row of a rounded rotation sum to 1 within this.


def dithered(G: banded.Matrix, dtype: np.dtype) -> banded.Matrix:
    """G, dithered to the dtype if it is concrete and has an axis of steps. Otherwise G itself."""
    if G.ndim < 3 or checks.is_traced(G):
        return G
    return jax.tree.map(lambda entries: _dither(entries, dtype), G)


def with_dithered_rotations(
    G: banded.Matrix, rotations: np.ndarray, n: int, dtype: np.dtype
) -> banded.Matrix:
    """A rounded G over n steps, in which the exact `rotations` (p, p) are dithered instead."""
    if dtype == np.float64:
        return G

    def corrected(rounded: Numbers, exact: np.ndarray) -> Array:
        by_step = np.broadcast_to(exact, (n, *exact.shape))
        correction = _dither(by_step, dtype) - exact.astype(dtype)
        return on_device(on_host(rounded) + correction)

    return jax.tree.map(corrected, G, banded.like(G, rotations))


def _dither(exact: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Matrices (n, ·, ·) in float64, with each entry rounded to one of its two neighbours.

    The further neighbour gets the share of the steps that makes the entry right on average.
    """
    thresholds = (np.arange(len(exact)) * _GOLDEN_RATIO_LESS_ONE + 0.5) % 1
    nearer = exact.astype(dtype)
    direction = np.where(exact > nearer, np.inf, -np.inf).astype(dtype)
    further = np.nextafter(nearer, direction)
    with np.errstate(under="ignore"):
        takes_further = thresholds[:, None, None] * abs(further - nearer) < abs(exact - nearer)
    return np.where(takes_further, further, nearer)


def turns_wrongly(steps: Steps, mean: Array, count: Array | None = None) -> Array:
    """Whether a rounded rotation has moved a state with this mean (p,) by too much.

    Over k steps the state is off by about k times the angle's error times its own size, while its
    posterior sd falls as 1 / √k. So the error, in sds, grows as k^1.5.

    `count` is the number of steps so far, by default those among `steps` at which y is observed.
    """
    steps, mean = lax.stop_gradient((steps, mean))
    d = steps.G.shape[-1]
    if d < 2:
        return jnp.array(False)
    # The states after the first d are columns, which do not turn.
    steps = steps._replace(H=steps.H[..., :d])
    mean = mean[:d]
    observed = is_observed(steps)
    turns = _turns_by_a_rounded_angle(steps.G)

    # One over the sd with which a single observation can measure a state that turns.
    loadings = jnp.abs(steps.H.mT) / resolution(steps)[:, None]  # (n, d, m)
    sharpness = (loadings * turns[:, None]).max()
    if count is None:
        count = observed.any(1).sum()
    # A state remembers until its drift has added up to what those steps told of it.
    drift_variance = banded.diagonal(steps.W).max(0)
    memory = jnp.minimum(count, lax.rsqrt(drift_variance) / sharpness)
    sds_per_radian = jnp.linalg.norm(jnp.where(turns, mean * memory**1.5, 0)) * sharpness
    angle_error = jnp.finfo(mean.dtype).eps / 8  # The mean rounding of a number between ½ and 1.
    return angle_error * sds_per_radian > _TOLERABLE


def _turns_by_a_rounded_angle(G: banded.Matrix) -> Array:
    """Marks (d,) the rows of G (n, d, d) that hold the same sine and cosine at every step."""
    entries = jnp.abs(G.bands if isinstance(G, banded.Banded) else G.mT)  # The rows are last.
    is_fraction = (entries > _NEGLIGIBLE_ENTRY) & (entries < 1)
    largest = jnp.where(is_fraction, entries, 0).max(0)
    smallest = jnp.where(is_fraction, entries, 1).min(0)
    has_two_constant_fractions = (largest == smallest).sum(0) > 1
    keeps_length = (entries**2).sum(1).min(0) > 1 - _NORM_SLACK
    return has_two_constant_fractions & keeps_length
