"""Drawing from the tilted proposal for a normal in a box."""

from typing import NamedTuple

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


def propose(L: Array, box: Box, saddle: Saddle, u: Array, two_sided: bool) -> WeightedDraws:
    """Turn uniforms (d, R) into proposals. With the saddle fixed, ψ is smooth in L and the box."""
    d, count = u.shape
    sd = diagonal(L)
    pull = jnp.tril(L / sd[:, None], -1)
    tilt = saddle.centre - dot(lax.stop_gradient(pull), saddle.x)
    drift = dot(pull, saddle.x)
    centre = saddle.centre + (drift - lax.stop_gradient(drift))

    def coordinate(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        shifts, log_weight, log_acceptance = carry
        j, column, (real, u, box, best, centre, tilt) = inputs
        shift = lax.dynamic_index_in_dim(shifts, j, keepdims=False)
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
        return (
            shifts + column[:, None] * x_change,
            log_weight + jnp.where(real, term, 0),
            log_acceptance + jnp.where(real, gap, 0),
        ), (z, x_change)

    size = min(_PANEL, d)
    padding = -d % size

    def panel(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        x_changes, *sums = carry
        start, rows, coordinates = inputs
        within = lax.dynamic_slice_in_dim(rows, start, size, 1)
        each = jnp.arange(size), within.T, coordinates
        (_, *sums), (z, new) = lax.scan(coordinate, (dot(rows, x_changes), *sums), each)
        return (lax.dynamic_update_slice_in_dim(x_changes, new, start, 0), *sums), z

    def in_panels(x: Array) -> Array:
        padded = jnp.concatenate([x, jnp.repeat(x[-1:], padding, 0)])
        return padded.reshape(-1, size, *x.shape[1:])

    coordinates = jax.tree.map(in_panels, (u, box.scaled(sd), saddle, centre, tilt))
    real = (jnp.arange(d + padding) < d).reshape(-1, size)
    rows = jnp.pad(pull, (0, padding)).reshape(-1, size, d + padding)
    zeros = jnp.zeros(count, u.dtype)
    (_, log_weight, log_acceptance), z = lax.scan(
        panel,
        (jnp.zeros((d + padding, count), u.dtype), zeros, zeros),
        (jnp.arange(0, d, size), rows, (real, *coordinates)),
    )
    return WeightedDraws(sd[:, None] * z.reshape(-1, count)[:d], log_weight, log_acceptance)
