"""The Kalman smoother for a system times sites: filter, find the law of x, and smooth back.

A CPU runs each pass as one scan, and x is θ_0. An accelerator runs the same passes over stretches
of the series side by side. See lanes.py.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman import lanes
from sunjax.kalman.conditioning import Conditioned, condition_start
from sunjax.kalman.messages import Message
from sunjax.kalman.posterior import Posterior, term_sizes
from sunjax.kalman.recursions import Filtered, Later, backward, forward, start_from_x
from sunjax.kalman.sites import Sites
from sunjax.kalman.state_space import StateSpace, Steps
from sunjax.numerics.linalg import diagonal, matmul, matvec, sum_of_products, symmetric
from sunjax.runtime.branching import cpu_or_accelerator
from sunjax.runtime.compiling import Tree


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
) -> tuple[Tree, Start]:
    """`read` of each step's posterior, with time first. It needs `states` if it looks at those."""
    steps, (n, _, p) = system.steps._replace(factor=None), system.shape

    def in_one_scan() -> tuple[Tree, Start]:
        end, each, own = _filter(steps, sites, states)
        message = Message(symmetric(own[:, :p]), -own[:, p])
        x = condition_start(system, message)
        nothing = Later(jnp.zeros_like(end.a), jnp.zeros_like(end.P))
        conditioning = jnp.abs(diagonal(message.precision) * diagonal(x.cov)).max()
        found = _smooth_back(steps, sites, each, x.mean, x.cov, nothing, read)
        return found, Start(x, message, x.log_overlap, conditioning)

    def in_lanes() -> tuple[Tree, Start]:
        inputs = lanes.split((steps, sites), n)
        ends, each, own = jax.vmap(functools.partial(_filter, states=states))(*inputs)
        laws, start = lanes.join(system, ends, own)
        found = jax.vmap(functools.partial(_smooth_back, read=read))(*inputs, each, *laws)
        return lanes.merge(found, n), Start(*start)

    return cpu_or_accelerator(in_lanes if lanes.suit_a_cpu(n, p, states) else in_one_scan, in_lanes)


def _filter(steps: Steps, sites: Sites, states: bool) -> tuple[Filtered, tuple, Array]:
    """The last state, what the smoother needs of each step, and the message about x.

    The message is the quadratic form Σ v'F⁻¹v in (x, 1), without its last row.
    """
    p = steps.H.shape[-1]

    def one_step(before: Filtered, inputs: tuple[Steps, Sites]) -> tuple[Filtered, tuple]:
        after, update, v = forward(before, *inputs)
        term_size = lax.stop_gradient(term_sizes(after, inputs[0], update))
        return after, (update, v, term_size, (before[:2], after[:2]) if states else None)

    end, each = lax.scan(one_step, start_from_x(p, steps.H.dtype), (steps, sites))
    update, v = each[:2]
    rows = (x.reshape(-1, x.shape[-1]) for x in (v[..., :p], matmul(update.F_inverse, v)))
    return end, each, sum_of_products(*rows)


def _smooth_back(
    steps: Steps, sites: Sites, each: tuple, mean: Array, cov: Array, later: Later, read: Any
) -> Any:
    """`read` of each step, from the law of x and from what comes after the last step."""

    def centred(A: Array) -> Array:
        """A mean that acts on (x, 1), as one that acts on (x − E x, 1)."""
        last = np.arange(len(mean) + 1) == len(mean)
        return A + jnp.where(last, matvec(A[:, :-1], mean)[:, None], 0)

    def one_step(later: Later, inputs: tuple) -> tuple[Later, Any]:
        step, sites, (update, v, term_size, states) = inputs
        earlier, smoothed = backward(later, step, update, v := centred(v))
        both: Any = [Filtered(centred(a), P) for a, P in states] if states else [None, None]
        posterior = Posterior(step, sites, update, v, later, smoothed, cov, term_size, *both)
        return earlier, read(posterior)

    last = later._replace(r=centred(later.r))
    return lax.scan(one_step, last, (steps, sites, each), reverse=True)[1]
