"""The law of a block of steps, and its Kalman filter.

A block on its own needs a law for the state u_in that it starts from. So at each boundary stands a
Gaussian *boundary function* of the whitened state,

    g(u) = exp(−c |u|²/2 + λ'u),

which the block after it multiplies by, and the block before it divides by. A block's law is

    g_in(u_in) × its transitions × its constraints ÷ g_out(u_out).

Once the copies of the state at each boundary are tied together, the g cancel, and the product of
the blocks is the posterior. The first block's g_in is the standard normal prior, with c = 1, and
the last block's g_out is 1.

So any c and λ give exact draws, provided that each block's law is proper. It is, because the prior
of every u is standard normal and c falls along the series. λ is chosen so that each block on its
own is centred where the posterior is, which lets neighbours meet.

No block's covariance is ever formed: g is nearly flat, and float32 could not hold it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman import square_root
from sunjax.kalman.messages import Message, Seen, Twisted, see, step_back
from sunjax.kalman.sites import Sites, flat_sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import cholesky, invert_lower, psd_root
from sunjax.runtime.compiling import select

# c falls evenly from 3/4 to 1/4. Any fall that stays between the prior's 1 and the last 0 is valid.
_FIRST_C = 0.75
_FALL_OF_C = 0.5


class Layout(NamedTuple):
    """The blocks, step by step. Every step has a g, which is used only if it is at a boundary."""

    opens: Array  # (n,) Whether the step is the first of its block.
    closes: Array  # (n,) Whether it is the last.
    g_before: Message  # The boundary function on the state before the step.
    g_after: Message  # The one on the step's own state.


def lay_out(start: Array, stop: Array, length: Array, mean: Array, later_slope: Array) -> Layout:
    """The layout in which step t lies in the block [start[t], stop[t]).

    Args:
        start: (n,).
        stop: (n,).
        length: the number of steps before the padding.
        mean: (n, p) the state's posterior mean.
        later_slope: (n, p) the slope at that mean of the log likelihood of the later steps. λ gives
            1/g the same slope there, so that dividing by g stands in for those steps.
    """
    n, p = mean.shape
    t = jnp.arange(n)
    has_later_steps = t + 1 < length
    c = jnp.where(has_later_steps, _FIRST_C - _FALL_OF_C * (t + 1) / length, 0).astype(mean.dtype)
    unit = jnp.eye(p, dtype=mean.dtype)
    g_after = Message(
        precision=c[:, None, None] * unit,
        slope=jnp.where(has_later_steps[:, None], c[:, None] * mean - later_slope, 0),
    )
    prior = Message(precision=unit, slope=jnp.zeros(p, mean.dtype))
    g_before = jax.tree.map(
        lambda first, each: jnp.concatenate([first[None], each[:-1]]), prior, g_after
    )
    return Layout(opens=t == start, closes=t + 1 == stop, g_before=g_before, g_after=g_after)


def backward_in_blocks(steps: Steps, layout: Layout, sites: Sites) -> tuple[Message, Twisted]:
    """Each block as a Markov chain, with Gaussian sites (n, m) in place of its constraints.

    Returns the law of u_in in information form, which is valid at the steps that open a block. Then
    come each step's transition and emission, given g_out and the block's sites from that step on.
    """

    def one_step(
        later: Message, inputs: tuple[Array, Message, Steps, Seen]
    ) -> tuple[Message, tuple[Message, Twisted]]:
        closes, g, step, seen = inputs
        one_over_g = Message(precision=-g.precision, slope=-g.slope)
        earlier, twisted = step_back(select(closes, one_over_g, later), step, seen)
        return earlier, (earlier, twisted)

    unused = jax.tree.map(lambda each: each[0], layout.g_after)  # The last step closes a block.
    seen = jax.vmap(see)(steps, sites, jnp.zeros_like(steps.offset))
    inputs = layout.closes, layout.g_after, steps, seen
    _, by_step = lax.scan(one_step, unused, inputs, reverse=True)
    earlier, twisted = by_step
    return jax.tree.map(jnp.add, earlier, layout.g_before), twisted


class BlockFilter(NamedTuple):
    """The matrices of a Kalman filter for the pair (u_t, u_in), which starts afresh in each block.

    Carrying u_in along gives its law given the whole block, without a smoother.
    """

    G: Array  # (n, p, p) The transition, once g_out is divided out.
    L: Array  # (n, m, m) The Cholesky factor of the innovation's covariance.
    gain: Array  # (n, 2p, m) From the standardised innovation to the pair's mean.
    root: Array  # (n, 2p, 2p) Of the pair's filtered covariance.


def filter_blocks(
    steps: Steps, layout: Layout, precision: Array
) -> tuple[BlockFilter, BlockFilter]:
    """The blocks' filter given z, and the one given only sites of this precision (n, m).

    The sampler uses the first. Comparing it with the second predicts the acceptance rates.
    """
    entry_law, twisted = backward_in_blocks(steps, layout, flat_sites(steps.offset))
    G = twisted.transition.matrix
    W_root = jax.vmap(psd_root)(twisted.transition.cov)
    entry_root = jax.vmap(_root_of_inverse)(entry_law.precision)
    # As a block opens, both halves of the pair are u_in.
    p = G.shape[1]
    opening_root = jnp.pad(jnp.tile(entry_root, (1, 2, 1)), ((0, 0), (0, 0), (0, p)))

    def one_step(root: Array, inputs: tuple[Array, ...]) -> tuple[Array, BlockFilter]:
        opens, opening_root, G, W_root, H, V_root = inputs
        predicted = square_root.predict(jnp.where(opens, opening_root, root), G, W_root)
        L, gain, root = square_root.update(predicted, H, V_root)
        return root, BlockFilter(G=G, L=L, gain=gain, root=root)

    def filter_of(weight: Array, noise_sd: Array) -> BlockFilter:
        """The filter that observes weight · z, with further noise of this size."""
        observed = square_root.with_added_noise(steps, weight, noise_sd)
        inputs = layout.opens, opening_root, G, W_root, observed.H, observed.V_root
        return lax.scan(one_step, opening_root[0], inputs)[1]

    # A site is an observation of √precision · z with unit noise. The two filters share one scan.
    weights = jnp.stack([jnp.ones_like(precision), jnp.sqrt(precision)])
    noise_sds = jnp.array([0, 1], precision.dtype)
    both = jax.vmap(filter_of)(weights, noise_sds)
    given_z = jax.tree.map(lambda pair: pair[0], both)
    given_sites = jax.tree.map(lambda pair: pair[1], both)
    return given_z, given_sites


def _root_of_inverse(precision: Array) -> Array:
    """A root of the covariance that has this precision."""
    return invert_lower(cholesky(precision)).T
