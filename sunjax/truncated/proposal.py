"""Drawing from the tilted proposal for a normal in a box."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.intervals import draw_within
from sunjax.numerics.linalg import diagonal, dot
from sunjax.numerics.tails import tail_decay, weight_gap
from sunjax.truncated.tilting import Box, Saddle

# Coordinates are drawn in panels, so that most of the O(d²) work per draw is one matrix product.
_PANEL = 16


class WeightedDraws(NamedTuple):
    """R draws of z, in the order of L."""

    z: Array  # (d, R)
    log_weight: Array  # (R,) ψ. The mean of exp ψ is the box's probability, at any saddle.
    log_acceptance: Array  # (R,) ψ − ψ*, at the true saddle.


class _Partial(NamedTuple):
    """R proposals, part of the way through their coordinates."""

    shifts: Array  # (panel, R) What the earlier coordinates add to the centres of this panel.
    log_weight: Array
    log_acceptance: Array


def propose(L: Array, box: Box, saddle: Saddle, u: Array, two_sided: bool) -> WeightedDraws:
    """Turn uniforms (d, R) into proposals. With the saddle fixed, ψ is smooth in L and the box."""
    d, count = u.shape
    sd = diagonal(L)
    below = jnp.tril(L / sd[:, None], -1)
    tilt = saddle.centre - dot(lax.stop_gradient(below), saddle.x)
    drift = dot(below, saddle.x)
    centre = saddle.centre + (drift - lax.stop_gradient(drift))

    def coordinate(so_far: _Partial, inputs: tuple) -> tuple[_Partial, Any]:
        j, column, (real, u, box, best, centre, tilt) = inputs
        shift = lax.dynamic_index_in_dim(so_far.shifts, j, keepdims=False)
        interval = box.around(centre + shift)
        excess, scaled = draw_within(interval, u, two_sided)
        z = box.point(centre + shift, interval, excess)
        x_change = z - best.point - shift - (centre - best.centre)

        sign, near, _ = best.interval
        change = scaled - best.scaled_log_mass
        gap = jnp.where(
            (interval.sign == sign) & (near > 0),
            weight_gap(-sign * shift, change, near, best.mean, best.excess),
            change + tail_decay(near) - tail_decay(interval.near) - sign * best.mean * shift,
        )
        # The tilt's term tilt² / 2 − tilt · x, with near² / 2 taken off before it can round.
        outside = jnp.maximum(interval.near, 0)
        term = scaled + (tilt - outside) * (tilt + outside) / 2 - tilt * (best.x + x_change)
        return _Partial(
            so_far.shifts + column[:, None] * x_change,
            so_far.log_weight + jnp.where(real, term, 0),
            so_far.log_acceptance + jnp.where(real, gap, 0),
        ), (z, x_change)

    size = min(_PANEL, d)
    padding = -d % size

    def panel(carry: tuple[Array, _Partial], inputs: tuple) -> tuple[tuple, Array]:
        (x_changes, so_far), (start, rows, coordinates) = carry, inputs
        within = lax.dynamic_slice_in_dim(rows, start, size, 1)
        each = jnp.arange(size), within.T, coordinates
        so_far, (z, new) = lax.scan(coordinate, so_far._replace(shifts=dot(rows, x_changes)), each)
        return (lax.dynamic_update_slice_in_dim(x_changes, new, start, 0), so_far), z

    def in_panels(x: Array) -> Array:
        padded = jnp.concatenate([x, jnp.repeat(x[-1:], padding, 0)])
        return padded.reshape(-1, size, *x.shape[1:])

    coordinates = jax.tree.map(in_panels, (u, box.scaled(sd), saddle, centre, tilt))
    real = (jnp.arange(d + padding) < d).reshape(-1, size)
    rows = jnp.pad(below, (0, padding)).reshape(-1, size, d + padding)
    zeros = jnp.zeros((d + padding, count), u.dtype)
    start = zeros, _Partial(zeros[:size], zeros[0], zeros[0])
    (_, end), z = lax.scan(panel, start, (jnp.arange(0, d, size), rows, (real, *coordinates)))
    return WeightedDraws(sd[:, None] * z.reshape(-1, count)[:d], end.log_weight, end.log_acceptance)
