"""The Kalman smoother for a system times sites: filter, find the law of x, and smooth back.

As in recursions.py, x is the first state followed by the coefficients of any columns.

1. `run_forward` filters as if x were known. Its innovations v are linear in x, so the sites say
   exp(−Σ v'F⁻¹v / 2) about x. That is a Gaussian *message*.
2. The prior of x times that message is the posterior of x.
3. `run_backward` smooths given x, and hands the caller each step's `Posterior`, which averages
   over x.

Both passes work on a batch, which is the last axis. For one series the batch is the stretches of
time that lanes.py cuts it into.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers, PyTree
from sunjax.kalman import lanes
from sunjax.kalman.posterior import Posterior, Start, TermSizes, term_sizes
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
from sunjax.kalman.state_space import Moments, StateSpace, Steps
from sunjax.numerics import batched
from sunjax.numerics.linalg import einsum
from sunjax.runtime.branching import cpu_or_accelerator
from sunjax.runtime.compiling import SMALL, Tree
from sunjax.runtime.devices import is_cpu

Carry = TypeVar("Carry")
KeptState = TypeVar("KeptState")

# More lanes shorten each pass over time, and lengthen the pass from lane to lane.
_MOST_LANES = 256
# Like lanes round alike, which adds up over a slow state's memory. So a CPU takes few.
_MOST_LANES_ON_CPU = 32
# On a CPU, lanes add a second to the first call. They repay that only on a series that has at least
# so many steps, and whose n p³ reaches `_LITTLE_WORK`.
_SHORT = 256
_LITTLE_WORK = 2**14
_STRETCH = 128  # The steps whose terms of the message about x are summed at once.


class Forward(NamedTuple, Generic[KeptState]):
    """What the filter leaves of each step.

    The states take most of the room. They begin as `Moments`, and each caller keeps what it needs
    of them: all, the covariance alone, or None.
    """

    update: Update
    v: Array  # (m, c) The innovation.
    term_size: TermSizes | None  # Only `Posterior.rounding` needs it.
    before: KeptState  # The filtered state of the step before.
    after: KeptState  # The filtered state of this step.


class ForwardPass(NamedTuple, Generic[KeptState]):
    """The filter's results, for a batch of B members."""

    last: Filtered
    steps: Forward[KeptState]  # With time first.
    # (B, c − 1, c) The quadratic form Σ v'F⁻¹v in (x, 1), without its last row. So its last column
    # is minus the message's slope, and the others are its precision.
    message: Array


def smooth(
    system: StateSpace,
    sites: Sites,
    read: Callable[[Posterior], Tree],
    states: bool = False,
    known: Array | None = None,
) -> tuple[Tree, Start]:
    """What `read` takes from each step's posterior, with time first, and the posterior of θ_0.

    Args:
        system: of n steps with m z and p states.
        sites: (n, m).
        read: a function of one step. Each array that it returns must end with the batch axis.
        states: whether `read` looks at the states or the gradient, for which the filter must keep
            its own states.
        known: (p, p + 1) any further message about x, in the form of `ForwardPass.message`.
    """
    steps, X = split_columns(system.steps._replace(factor=None))
    n, _, p = system.shape

    def keep(step: Forward) -> Forward:
        return step if states else step._replace(before=None, after=None)

    def in_lanes(count: int) -> tuple[Tree, Start]:
        cut = lanes.split(steps, sites, X, count)
        ends, filtered, messages = run_forward(cut.steps, cut.sites, cut.X, keep)
        if known is not None:
            messages = messages.at[0].add(known)
        edges, start = lanes.join(system, ends, messages)
        readings = run_backward(
            cut.steps, cut.sites, filtered, read, edges.x_mean, edges.x_cov, edges.later
        )
        return lanes.merge(readings, n), start

    on_accelerator = _lanes_on_accelerator(n)
    on_cpu = _lanes_on_cpu(n, p, num_moving=steps.G.shape[-1])
    if on_cpu == on_accelerator:
        return in_lanes(on_cpu)
    if n < _SHORT:  # Tracing both forms would take longer than either could save.
        return in_lanes(on_cpu if is_cpu() else on_accelerator)
    return cpu_or_accelerator(lambda: in_lanes(on_cpu), lambda: in_lanes(on_accelerator))


def _lanes_on_accelerator(n: int) -> int:
    """A power of two near √n, which makes the passes within and between lanes equally long."""
    return min(2 ** (n.bit_length() // 2), _MOST_LANES)


def _lanes_on_cpu(n: int, p: int, num_moving: int) -> int:
    """Several lanes only for a long series of small matrices, since a large one fills a CPU."""
    is_long = n >= max(_SHORT, _LITTLE_WORK // p**3)
    if is_long and num_moving <= SMALL:
        return min(_lanes_on_accelerator(n), _MOST_LANES_ON_CPU)
    return 1


def split_columns(steps: Steps) -> tuple[Steps, Array | None]:
    """The steps of the states that move, and any columns as `forward` takes them: (n, m, p + 1)."""
    d = steps.G.shape[-1]
    if d == steps.H.shape[-1]:
        return steps, None
    moving = steps._replace(H=steps.H[..., :d])
    # The columns act neither on the first state, which begins (x, 1), nor on the 1 that ends it.
    X = jnp.pad(steps.H[..., d:], [(0, 0), (0, 0), (d, 1)])
    return moving, X


def scan_steps(
    step: Callable[..., tuple[Carry, Tree]],
    carry: Carry,
    inputs: tuple[PyTree, ...],
    reverse: bool = False,
) -> tuple[Carry, Tree]:
    """`lax.scan` of `step(carry, *inputs)`, where an array of one step serves all steps.

    If there are no states the carry is empty, and all steps are taken at once, without a loop.
    """
    n = max(len(array) for array in jax.tree.leaves(inputs))
    varying = jax.tree.map(lambda array: array if len(array) == n else None, inputs)

    def at_this_step(whole: Array, row: Array | None) -> Array:
        return whole[0] if row is None else row

    def turn(carry: Carry, rows: tuple[PyTree, ...]) -> tuple[Carry, Tree]:
        return step(carry, *jax.tree.map(at_this_step, inputs, rows))

    has_states = jax.tree.leaves(carry)[0].size > 0
    if not has_states:
        return carry, jax.vmap(lambda rows: turn(carry, rows)[1])(varying)
    return lax.scan(turn, carry, varying, reverse=reverse)


def run_forward(
    steps: Steps,
    sites: Sites,
    X: Array | None,
    keep: Callable[[Forward], Forward],
) -> ForwardPass:
    """Filter a batch of B members, given x.

    Args:
        steps: of the states that move, with time first and the batch last. Either axis may have
            length one.
        sites: (n, m, B). They must fill the batch.
        X: (n, m, c, B) any columns, as from `split_columns`.
        keep: from all that the filter knows of a step, what to store.
    """
    p = steps.H.shape[2]

    def one_step(
        before: Filtered, step: Steps, sites: Sites, X: Array | None
    ) -> tuple[Filtered, Forward]:
        after, update, v = forward(before, step, sites, X)
        term_size = lax.stop_gradient(term_sizes(after, step, update)) if p > 0 else None
        everything = Forward(
            update=update,
            v=v,
            term_size=term_size,
            before=Moments(mean=before.a, cov=before.P),
            after=Moments(mean=after.a, cov=after.P),
        )
        return after, keep(everything)

    c = p + 1 if X is None else X.shape[2]
    first = start_from_x(p, c, like=sites.location[0, 0])
    last, filtered = scan_steps(one_step, first, (steps, sites, X))
    # Without states the innovations' slopes in x are −X, which the whole batch shares.
    slopes = -X if p == 0 and X is not None else filtered.v
    message = _message_about_x(filtered.update.F_inverse, filtered.v, slopes)
    return ForwardPass(last=last, steps=filtered, message=message)


def _message_about_x(F_inverse: Array, v: Array, slopes: Array) -> Array:
    """Σ v'F⁻¹v, a stretch at a time, which fits the cache and keeps rounding from piling up.

    `slopes` stands for the v on the left, which it must equal in all but the last column.
    """
    n, _, c = v.shape[:3]
    size = min(n, _STRETCH)

    def add_stretch(total: Array, first_new: Numbers) -> tuple[Array, None]:
        # The last stretch overlaps the one before it, and must not count those steps again.
        start = jnp.minimum(first_new, n - size)
        weight = lax.dynamic_slice_in_dim(F_inverse, start, size)
        right = lax.dynamic_slice_in_dim(v, start, size)
        left = lax.dynamic_slice_in_dim(slopes, start, size)
        is_new = start + jnp.arange(size) >= first_new
        is_new = is_new.reshape(-1, *[1] * (v.ndim - 1))
        weighted = jax.vmap(batched.mul)(jnp.where(is_new, weight, 0), right)
        return total + einsum("tmi...,tmj...->...ij", left[:, :, :-1], weighted), None

    zero = jnp.zeros((*v.shape[3:], c - 1, c), v.dtype)
    total, _ = lax.scan(add_stretch, zero, np.arange(0, n, size, dtype=np.int32))
    return total


def run_backward(
    steps: Steps,
    sites: Sites,
    filtered: Forward,
    read: Callable[[Posterior], Tree],
    mean: Array,
    cov: Array | None,
    later: Later | None = None,
) -> Tree:
    """Smooth a batch of B members, and return what `read` takes from each step, with time first.

    Args:
        steps: as for `run_forward`.
        sites: as for `run_forward`.
        filtered: what that kept of each step. Each state must be a mean and a covariance, or None.
        read: a function of one step's posterior.
        mean: (c − 1, B) the posterior mean of x.
        cov: (c − 1, c − 1, B) its covariance. None stands for the identity.
        later: what any sites after the last step say about the last state.
    """

    def centred(A: Array) -> Array:
        """A mean that acts on (x, 1), as one that acts on (x − E x, 1)."""
        shift = batched.matvec(A[:, :-1], mean)[:, None]
        return A + jnp.where(last_column(A), shift, 0)

    def centred_state(state: tuple[Array, Array] | None) -> Filtered | None:
        if state is None:
            return None
        a, P = state
        return Filtered(a=centred(a), P=P)

    def one_step(later: Later, step: Steps, sites: Sites, kept: Forward) -> tuple[Later, Tree]:
        v = centred(kept.v)
        earlier, smoothed = backward(later, step, kept.update, v)
        posterior = Posterior(
            step=step,
            sites=sites,
            update=kept.update,
            v=v,
            later=later,
            smoothed=smoothed,
            x_mean=mean,
            x_cov=cov,
            term_size=kept.term_size,
            before=centred_state(kept.before),
            after=centred_state(kept.after),
        )
        return earlier, read(posterior)

    if later is None:
        p = steps.H.shape[2]
        zeros = jnp.zeros((p, *filtered.v.shape[2:]), mean.dtype)
        later = Later(r=zeros, N=zeros[:, :p])
    later = later._replace(r=centred(later.r))
    _, readings = scan_steps(one_step, later, (steps, sites, filtered), reverse=True)
    return readings
