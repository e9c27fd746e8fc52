"""Smoothing in parallel over time, which gives one series a batch.

The series is cut into about √n stretches of consecutive steps, called *lanes*. Each has its own x,
the state before it and the columns' coefficients, so all can be filtered at once. A lane then comes
down to

    its last state given x ~ N(a (x, 1), P),    and a message about x.

Those are the elements of Särkkä and García-Fernández (2021). Passing the messages back from lane to
lane, and then the laws forward, gives the posterior of each x. After that all lanes can be smoothed
at once.

Messages here are matrices (p, p + 1), as `ForwardPass` of smoother.py describes. Of the p states,
the first d move.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.conditioning import condition_start
from sunjax.kalman.messages import Kernel, Message, transposed_transition_times
from sunjax.kalman.posterior import Start
from sunjax.kalman.recursions import Filtered, Later
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import Moments, StateSpace, Steps
from sunjax.numerics.linalg import diagonal, identity, invert, matmul, matvec, symmetric
from sunjax.runtime.compiling import Tree


class Lanes(NamedTuple):
    """A series in lanes. Each array is (steps of a lane, …, lanes)."""

    steps: Steps
    sites: Sites
    X: Array | None


def split(steps: Steps, sites: Sites, X: Array | None, count: int) -> Lanes:
    """Cut arrays (n, …) into `count` lanes. Steps that say nothing fill the end."""

    def cut(array: Array, mode: str = "constant") -> Array:
        missing = -len(array) % count
        filled = jnp.pad(array, [(0, missing)] + [(0, 0)] * (array.ndim - 1), mode)
        return jnp.moveaxis(filled.reshape(count, -1, *array.shape[1:]), 0, -1)

    return Lanes(
        # Without noise the added steps' cavities would be NaN, which a gradient would spread.
        steps=jax.tree.map(cut, steps)._replace(V=cut(steps.V, "edge")),
        sites=jax.tree.map(cut, sites),
        X=jax.tree.map(cut, X),
    )


def merge(tree: Tree, n: int) -> Tree:
    """Arrays (steps of a lane, …, lanes) as (n, …), which undoes `split`."""

    def in_one_series(array: Array) -> Array:
        lanes_first = jnp.moveaxis(array, -1, 0)
        return lax.collapse(lanes_first, 0, 2)[:n]

    return jax.tree.map(in_one_series, tree)


class Edges(NamedTuple):
    """What each lane must know of the others to be smoothed. The lanes are the last axis."""

    x_mean: Array  # (p,) The posterior of its x.
    x_cov: Array  # (p, p)
    later: Later | None  # What the later lanes say about its last state, if there are any.


def join(system: StateSpace, ends: Filtered, messages: Array) -> tuple[Edges, Start]:
    """Each lane's `Edges` and the posterior of θ_0, from what `run_forward` gives.

    That is each lane's last state, with the lanes last, and its message, with the lanes first.
    """
    ends = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), ends)
    if len(messages) == 1:
        return _join_one(system, messages)
    return _join_several(system, ends, messages)


def _join_one(system: StateSpace, messages: Array) -> tuple[Edges, Start]:
    """`join` for a single lane, whose x is θ_0."""
    p = len(system.a0)
    message = Message(precision=symmetric(messages[0, :, :p]), slope=-messages[0, :, p])
    law = condition_start(system, message)
    start = Start(
        law=law,
        message=message,
        log_evidence=law.log_overlap,
        conditioning=_conditioning(message.precision, law.cov),
    )
    return Edges(x_mean=law.mean[:, None], x_cov=law.cov[..., None], later=None), start


def _join_several(system: StateSpace, ends: Filtered, messages: Array) -> tuple[Edges, Start]:
    """`join`, by a pass back over the lanes and a pass forward. Here the lanes come first."""
    p = len(system.a0)
    nothing = jnp.zeros_like(messages[0])
    first, crossings = lax.scan(_cross_back, nothing, (ends.a, ends.P, messages), reverse=True)
    message = Message(precision=symmetric(first[:, :p]), slope=-first[:, p])
    law = condition_start(system, message)

    def cross_forward(x: Moments, kernel: Kernel) -> tuple[Moments, Moments]:
        return kernel.applied(x.mean, x.cov), x

    _, x = lax.scan(cross_forward, Moments(mean=law.mean, cov=law.cov), crossings.kernel)

    # The lanes' own terms of the log evidence lack those of each last state, given its lane's x.
    later = crossings.later
    r = matvec(later.r[..., :p], x.mean) + later.r[..., p]
    squared_distance = (r * matvec(ends.P, r)).sum()
    between_lanes = -(squared_distance + crossings.log_determinant.sum()) / 2

    conditioning = _conditioning(crossings.message[..., :p], x.cov)
    edges = Edges(x_mean=x.mean, x_cov=symmetric(x.cov), later=later)
    edges = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), edges)
    start = Start(
        law=law,
        message=message,
        log_evidence=between_lanes + law.log_overlap,
        conditioning=conditioning,
    )
    return edges, start


class _Crossing(NamedTuple):
    """A lane, given its own sites and those of all later lanes."""

    message: Array  # What they say about its x.
    kernel: Kernel  # The law of its last state, given its x.
    later: Later  # What the later lanes alone say about its last state.
    log_determinant: Array  # Of I + P B, where B is the precision that they give to that state.


def _cross_back(following: Array, lane: tuple[Array, Array, Array]) -> tuple[Array, _Crossing]:
    """From the message about the next lane's x, that about this lane's x."""
    a, P, lanes_message = lane
    d = len(P)
    p = len(following)
    is_handed_on = np.arange(p + 1) >= d  # The entries of (x, 1) that the next lane shares.

    def handed_on(rows: Array) -> Array:
        return jnp.where(is_handed_on, rows, 0)

    # Integrate out the last state, which begins the next lane's x.
    state_rows, column_rows = jnp.split(following, [d])
    prior_share, log_determinant = invert(identity(P) + matmul(P, state_rows[:, :d]))
    state_rows = matmul(prior_share.T, state_rows)
    r = -matmul(state_rows[:, :d], a) - handed_on(state_rows)
    mean = matmul(prior_share, a) - matmul(P, handed_on(state_rows))  # It acts on (x, 1).
    column_rows = matmul(column_rows[:, :d], mean) + handed_on(column_rows)
    from_later_lanes = transposed_transition_times(a[:, :p], jnp.concatenate([-r, column_rows]))

    message = lanes_message + from_later_lanes
    return message, _Crossing(
        message=message,
        kernel=Kernel(matrix=mean[:, :p], shift=mean[:, p], cov=matmul(prior_share, P)),
        later=Later(r=r, N=symmetric(state_rows[:, :d])),
        log_determinant=log_determinant,
    )


def _conditioning(precision: Array, cov: Array) -> Array:
    """The largest product of a message's precision with the posterior variance of its entry."""
    return jnp.abs(diagonal(precision) * diagonal(cov)).max()
