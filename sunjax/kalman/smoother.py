"""The Kalman smoother for a system times sites: filter, find the law of x, and smooth back.

Both passes work on a batch, which is the last axis. For one series that is its lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman import lanes
from sunjax.kalman.conditioning import Conditioned
from sunjax.kalman.messages import Message
from sunjax.kalman.posterior import Posterior, term_sizes
from sunjax.kalman.recursions import (
    Filtered,
    Later,
    Update,
    backward,
    forward,
    last_column,
    start_from_x,
)
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics import batched
from sunjax.numerics.linalg import einsum, matmul, symmetric
from sunjax.runtime.branching import cpu_or_accelerator
from sunjax.runtime.compiling import SMALL, Tree
from sunjax.runtime.devices import is_cpu

_SHORT = 256  # Steps.


class Start(NamedTuple):
    """What the smoother knows about θ_0."""

    law: Conditioned
    message: Message  # What the sites say about it.
    log_evidence: Array  # The part of log E Π sites that belongs to no step.
    conditioning: Array  # How much the law of an x magnifies the rounding of its message.

    def gradient(self) -> tuple[Array, Array]:
        """Of the log evidence, in a0 and P0."""
        r, N = self.law.r, symmetric(matmul(self.message.precision, self.law.prior_share))
        return r, (r[:, None] * r - N) / 2


def smooth(
    system: StateSpace,
    sites: Sites,
    read: Callable[[Posterior], Tree],
    states: bool = False,
    known: Array | None = None,
) -> tuple[Tree, Start]:
    """`read` of each step's posterior, with time first. It needs `states` if it looks at those.

    `known` is any further message about the first state and the columns, as from `run_forward`.
    """
    steps, X = split_columns(system.steps._replace(factor=None))
    (n, _, p), d = system.shape, steps.G.shape[-1]

    def keep(at: Forward) -> Forward:
        return at if states else at._replace(before=None, after=None)

    def in_lanes(count: int) -> tuple[Tree, Start]:
        inputs = lanes.split(steps, sites, X, count)
        ends, each, own = run_forward(*inputs, keep)
        own = own if known is None else own.at[0].add(known)
        laws, start = lanes.join(system, ends, own)
        return lanes.merge(run_backward(*inputs[:2], each, read, *laws), n), Start(*start)

    # On a CPU, lanes repay their compiling only on a long series, and a large matrix fills it.
    # Like lanes round alike, which adds up over a slow state's memory. So a CPU takes few.
    count = min(2 ** (n.bit_length() // 2), 256)
    on_cpu = min(count, 32) if n >= max(_SHORT, 2**14 // p**3) and d <= SMALL else 1
    if on_cpu == count:
        return in_lanes(count)
    if n < _SHORT:  # Tracing both forms would take longer than either could save.
        return in_lanes(on_cpu if is_cpu() else count)
    return cpu_or_accelerator(lambda: in_lanes(on_cpu), lambda: in_lanes(count))


def split_columns(steps: Steps) -> tuple[Steps, Array | None]:
    """The steps of the states that move, and any columns as `forward` takes them: (n, m, p + 1)."""
    if (d := steps.G.shape[-1]) == steps.H.shape[-1]:
        return steps, None
    return steps._replace(H=steps.H[..., :d]), jnp.pad(steps.H[..., d:], [(0, 0), (0, 0), (d, 1)])


class Forward(NamedTuple):
    """What the filter leaves of each step."""

    update: Update
    v: Array
    term_size: Any
    before: Any
    after: Any


def scan_steps(
    step: Callable[..., tuple], carry: Tree, inputs: Any, reverse: bool = False
) -> tuple:
    """`lax.scan`, where an input of one step serves all. Without states it needs no loop."""
    n = max(map(len, jax.tree.leaves(inputs)))

    def turn(carry: Tree, own: Any) -> tuple:
        return step(carry, *jax.tree.map(lambda x, own: x[0] if own is None else own, inputs, own))

    varying = jax.tree.map(lambda x: x if len(x) == n else None, inputs)
    if not jax.tree.leaves(carry)[0].size:
        return carry, jax.vmap(lambda own: turn(carry, own)[1])(varying)
    return lax.scan(turn, carry, varying, reverse=reverse)


def run_forward(
    steps: Steps, sites: Sites, X: Array | None, keep: Callable[[Forward], Forward]
) -> tuple[Filtered, Forward, Array]:
    """The last state, what to `keep` of each step, and the message about x.

    The sites must fill the batch. The message is the quadratic form Σ v'F⁻¹v in (x, 1) without its
    last row, and has the batch first.
    """
    p = steps.H.shape[2]

    def one_step(before: Filtered, step: Steps, *seen: Any) -> tuple[Filtered, Forward]:
        after, update, v = forward(before, step, *seen)
        term_size = lax.stop_gradient(term_sizes(after, step, update)) if p else None
        return after, keep(Forward(update, v, term_size, before[:2], after[:2]))

    first = start_from_x(p, p + 1 if X is None else X.shape[2], sites.location[0, 0])
    end, each = scan_steps(one_step, first, (steps, sites, X))
    columns = None if p or X is None else -X  # Without states, the whole batch shares these.
    return end, each, _message(each.update.F_inverse, each.v, columns)


def _message(F_inverse: Array, v: Array, columns: Array | None) -> Array:
    """Σ v'F⁻¹v, a stretch at a time, which fits the cache and keeps rounding from piling up."""
    size = min(len(v), 128)

    def add(total: Array, first: Any) -> tuple[Array, None]:
        start = jnp.minimum(first, len(v) - size)
        weight, own, left = (
            lax.dynamic_slice_in_dim(x, start, size)
            for x in (F_inverse, v, v if columns is None else columns)
        )
        new = (start + jnp.arange(size) >= first).reshape(-1, *[1] * (v.ndim - 1))
        right = jax.vmap(batched.mul)(jnp.where(new, weight, 0), own)
        return total + einsum("tmi...,tmj...->...ij", left[:, :, :-1], right), None

    nothing = jnp.zeros((*v.shape[3:], v.shape[2] - 1, v.shape[2]), v.dtype)
    return lax.scan(add, nothing, np.arange(0, len(v), size, dtype=np.int32))[0]


def run_backward(
    steps: Steps,
    sites: Sites,
    each: Forward,
    read: Callable[[Posterior], Tree],
    mean: Array,
    cov: Array | None,
    later: Later | None = None,
) -> Tree:
    """`read` of each step, from the law of x and from anything that comes after the last step."""

    def centred(A: Array) -> Array:
        """A mean that acts on (x, 1), as one that acts on (x − E x, 1)."""
        return A + jnp.where(last_column(A), batched.matvec(A[:, :-1], mean)[:, None], 0)

    def one_step(later: Later, step: Steps, sites: Sites, at: Forward) -> tuple[Later, Any]:
        earlier, smoothed = backward(later, step, at.update, v := centred(at.v))
        both = [x and Filtered(centred(x[0]), x[1]) for x in (at.before, at.after)]
        known = at.update, v, later, smoothed, mean, cov, at.term_size
        return earlier, read(Posterior(step, sites, *known, *both))

    if later is None:
        nothing = jnp.zeros((steps.H.shape[2], *each.v.shape[2:]), mean.dtype)
        later = Later(nothing, nothing[:, : len(nothing)])
    return scan_steps(one_step, later._replace(r=centred(later.r)), (steps, sites, each), True)[1]
