"""Draws from the tilted proposal for a normal in a box, with ψ and ψ − ψ* of tilting.py.

The coordinates are drawn in turn. Each is carried as its deviation x_k − x*_k from the saddle
point, which shifts the centre of every later coordinate j by (L_jk / L_jj) (x_k − x*_k).

Those shifts are O(d²) work for each draw. So the coordinates are taken in *panels* of a few, and
one matrix product gives the shifts that a panel gets from all earlier panels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.numerics.intervals import Interval, draw_within
from sunjax.numerics.linalg import diagonal, dot
from sunjax.numerics.tails import tail_decay, weight_gap
from sunjax.runtime.compiling import tangent_only
from sunjax.truncated.tilting import Box, Saddle

# Coordinates. A larger panel needs fewer matrix products, but leaves more work outside them.
_PANEL = 16


class WeightedDraws(NamedTuple):
    """R proposals and their weights."""

    z: Array  # (d, R)
    log_weight: Array  # (R,) ψ. The mean of exp ψ is the box's probability, with any tilt.
    log_acceptance: Array  # (R,) ψ − ψ*. This is valid only at the true saddle point.


class _Coordinate(NamedTuple):
    """What is needed to draw one coordinate, in units of its L_kk."""

    is_real: Array  # False for the copies that fill the last panel.
    u: Array  # (R,) Uniforms.
    box: Box
    saddle: Saddle
    centre: Array  # The saddle's centre, with its derivative in L.
    tilt: Array  # μ_k.


class _Partial(NamedTuple):
    """R proposals, part of the way through their coordinates."""

    shifts: Array  # (panel, R) What the earlier coordinates add to the centres of this panel.
    log_weight: Array  # (R,)
    log_acceptance: Array  # (R,)


class _Panel(NamedTuple):
    """A few consecutive coordinates."""

    first: Array  # The index of its first coordinate.
    coupling: Array  # (panel, d) Its rows of the matrix that takes deviations to shifts.
    coordinates: _Coordinate


def propose(L: Array, box: Box, saddle: Saddle, u: Array, two_sided: bool) -> WeightedDraws:
    """Turn uniforms (d, R) into proposals for N(0, L L') in the box, in the order of L.

    With the saddle point held fixed, ψ is a smooth function of L and the box.
    """
    d, count = u.shape
    sd = diagonal(L)
    coupling = jnp.tril(L / sd[:, None], -1)
    # Under a derivative the tilt stays fixed, so the centres move with L.
    tilt = saddle.centre - dot(lax.stop_gradient(coupling), saddle.x)
    centre = saddle.centre + tangent_only(dot(coupling, saddle.x))

    size = min(_PANEL, d)
    padding = -d % size

    def in_panels(by_coordinate: Array) -> Array:
        padded = jnp.concatenate([by_coordinate, jnp.repeat(by_coordinate[-1:], padding, 0)])
        return padded.reshape(-1, size, *by_coordinate.shape[1:])

    coordinates = _Coordinate(
        is_real=(jnp.arange(d + padding) < d).reshape(-1, size),
        u=in_panels(u),
        box=jax.tree.map(in_panels, box.scaled(sd)),
        saddle=jax.tree.map(in_panels, saddle),
        centre=in_panels(centre),
        tilt=in_panels(tilt),
    )
    panels = _Panel(
        first=jnp.arange(0, d, size),
        coupling=jnp.pad(coupling, (0, padding)).reshape(-1, size, d + padding),
        coordinates=coordinates,
    )

    def one_panel(
        carry: tuple[Array, _Partial], panel: _Panel
    ) -> tuple[tuple[Array, _Partial], Array]:
        deviations, so_far = carry  # The first is x − x* (d, R), and zero where not yet drawn.
        within = lax.dynamic_slice_in_dim(panel.coupling, panel.first, size, 1)
        inputs = jnp.arange(size), within.T, panel.coordinates
        so_far = so_far._replace(shifts=dot(panel.coupling, deviations))
        so_far, by_coordinate = lax.scan(one_coordinate, so_far, inputs)
        z, new_deviations = by_coordinate
        deviations = lax.dynamic_update_slice_in_dim(deviations, new_deviations, panel.first, 0)
        return (deviations, so_far), z

    def one_coordinate(
        so_far: _Partial, inputs: tuple[Array, Array, _Coordinate]
    ) -> tuple[_Partial, tuple[Array, Array]]:
        place, coupling_column, coordinate = inputs
        shift = lax.dynamic_index_in_dim(so_far.shifts, place, keepdims=False)
        drawn = _draw_coordinate(coordinate, shift, two_sided)
        after = _Partial(
            shifts=so_far.shifts + coupling_column[:, None] * drawn.deviation,
            log_weight=so_far.log_weight + jnp.where(coordinate.is_real, drawn.log_weight, 0),
            log_acceptance=so_far.log_acceptance + jnp.where(coordinate.is_real, drawn.gap, 0),
        )
        return after, (drawn.z, drawn.deviation)

    zeros = jnp.zeros((d + padding, count), u.dtype)
    nothing_drawn = _Partial(shifts=zeros[:size], log_weight=zeros[0], log_acceptance=zeros[0])
    (_, end), z = lax.scan(one_panel, (zeros, nothing_drawn), panels)
    return WeightedDraws(
        z=sd[:, None] * z.reshape(-1, count)[:d],
        log_weight=end.log_weight,
        log_acceptance=end.log_acceptance,
    )


class _CoordinateDraws(NamedTuple):
    """One coordinate of R proposals. All arrays are (R,)."""

    z: Array  # In units of L_kk.
    deviation: Array  # x_k − x*_k.
    log_weight: Array  # Its term of ψ.
    gap: Array  # Its term of ψ − ψ*.


def _draw_coordinate(coordinate: _Coordinate, shift: Array, two_sided: bool) -> _CoordinateDraws:
    """Draw a coordinate whose centre the earlier ones have moved by `shift` (R,)."""
    _, u, box, saddle, centre, tilt = coordinate
    interval = box.around(centre + shift)
    excess, scaled_log_mass = draw_within(interval, u, two_sided)
    z = box.point(centre + shift, interval, excess)
    # The last term is zero, but has a derivative.
    deviation = z - saddle.point - shift - (centre - saddle.centre)
    gap = _gap(saddle, interval, shift, scaled_log_mass)

    # The term of ψ is log mass + tilt²/2 − tilt · x. The scaled log mass has gained outside²/2,
    # which comes off tilt²/2 before either can round.
    outside = jnp.maximum(interval.near, 0)
    half_squares = (tilt - outside) * (tilt + outside) / 2
    log_weight = scaled_log_mass + half_squares - tilt * (saddle.x + deviation)
    return _CoordinateDraws(z=z, deviation=deviation, log_weight=log_weight, gap=gap)


def _gap(saddle: Saddle, interval: Interval, shift: Array, scaled_log_mass: Array) -> Array:
    """A coordinate's term of ψ − ψ*, when `shift` has taken its interval away from the saddle's."""
    sign, near, _ = saddle.interval
    mean = saddle.truncation.mean
    change = scaled_log_mass - saddle.truncation.scaled_log_mass
    # Beyond one and the same wall, the plain formula would subtract two large squares.
    beyond_same_wall = (interval.sign == sign) & (near > 0)
    careful = weight_gap(-sign * shift, change, near, mean, saddle.truncation.excess)
    plain = change + tail_decay(near) - tail_decay(interval.near) - sign * mean * shift
    return jnp.where(beyond_same_wall, careful, plain)
