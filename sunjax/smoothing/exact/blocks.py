"""The law of a block of steps, and the tilted proposal for its z.

At each cut stands a Gaussian factor γ(u) = exp(−c |u|²/2 + λ'u) on the whitened state u. A block's
law is γ_in(u_in) × its transitions × its constraints ÷ γ_out(u_out), so with the cut states tied
together the factors cancel and the product of the blocks is the posterior. The prior of u is
standard normal, and c falls along the series, which keeps every block proper.

No block's covariance is ever formed: γ is nearly flat, and float32 could not hold it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman import square_root
from sunjax.kalman.messages import Message, Twisted, see, step_back
from sunjax.kalman.sites import Cavities, Sites, flat_sites
from sunjax.kalman.state_space import Steps
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import (
    apply,
    cholesky,
    diagonal,
    identity,
    invert,
    invert_lower,
    matmul,
    matvec,
    psd_root,
)
from sunjax.numerics.sequential import draw_in_order, per_draw
from sunjax.numerics.tails import Moments
from sunjax.numerics.truncated_normal import TruncatedNormal, standard_width
from sunjax.runtime.compiling import select
from sunjax.runtime.iterating import iterate
from sunjax.truncated.tilting import centre_step, newton_tolerances


class Layout(NamedTuple):
    """For each step, whether it opens or closes a block, and the γ before and after it."""

    opens: Array
    closes: Array
    before: Message
    after: Message


def lay_out(start: Array, stop: Array, length: Array, mean: Array, slope: Array) -> Layout:
    """The layout for blocks [start[t], stop[t]).

    λ centres the blocks on the posterior, given its mean (n, p) and the slope `slope` (n, p) there
    of the log likelihood of the later steps.
    """
    n, p = mean.shape
    t = jnp.arange(n)
    inner = t + 1 < length
    c = jnp.where(inner, 0.75 - 0.5 * (t + 1) / length, 0).astype(mean.dtype)
    unit = jnp.eye(p, dtype=mean.dtype)
    after = Message(
        c[:, None, None] * unit, jnp.where(inner[:, None], c[:, None] * mean - slope, 0)
    )
    prior = Message(unit, jnp.zeros(p, mean.dtype))
    before = jax.tree.map(lambda x, first: jnp.concatenate([first[None], x[:-1]]), after, prior)
    return Layout(t == start, t + 1 == stop, before, after)


def _backward(steps: Steps, layout: Layout, sites: Sites) -> tuple[Message, Twisted]:
    """Messages within blocks. Returns the law of u_in, valid where a block opens, and the steps."""

    def one_step(later: Message, inputs: tuple) -> tuple[Message, tuple[Message, Twisted]]:
        closes, gamma, *rest = inputs
        divisor = Message(-gamma.precision, -gamma.slope)
        earlier, twisted = step_back(select(closes, divisor, later), *rest)
        return earlier, (earlier, twisted)

    unused = jax.tree.map(lambda x: x[0], layout.after)
    seen = jax.vmap(see)(steps, sites, jnp.zeros_like(steps.offset))
    inputs = layout.closes, layout.after, steps, seen
    earlier, twisted = lax.scan(one_step, unused, inputs, reverse=True)[1]
    return jax.tree.map(jnp.add, earlier, layout.before), twisted


class BlockFilter(NamedTuple):
    """A Kalman filter for the pair (u_t, u_in) that starts afresh in each block."""

    G: Array  # (n, p, p) The transition once γ_out is divided out.
    L: Array  # (n, m, m)
    gain: Array  # (n, 2p, m)
    root: Array  # (n, 2p, 2p)


def filter_blocks(
    steps: Steps, layout: Layout, precision: Array
) -> tuple[BlockFilter, BlockFilter]:
    """The blocks' filters when z is known, and when it is seen through sites of this precision."""
    entry, twisted = _backward(steps, layout, flat_sites(steps.offset))
    G, W_root = twisted.transition.matrix, jax.vmap(psd_root)(twisted.transition.cov)
    entry_root = jax.vmap(lambda B: invert_lower(cholesky(B)).T)(entry.precision)

    def run(weight: Array, noise_sd: Array) -> BlockFilter:
        def one_step(root: Array, inputs: tuple) -> tuple[Array, BlockFilter]:
            opens, fresh, G, W_root, H, noise = inputs
            root = square_root.predict(jnp.where(opens, fresh, root), G, W_root)
            update = square_root.update(root, H, noise)
            return update.root, BlockFilter(G, *update)

        fresh = jnp.pad(jnp.tile(entry_root, (1, 2, 1)), ((0, 0), (0, 0), (0, G.shape[1])))
        seen = square_root.with_added_noise(steps, weight, noise_sd)
        inputs = layout.opens, fresh, G, W_root, seen.H, seen.V_root
        return lax.scan(one_step, fresh[0], inputs)[1]

    weights = jnp.stack([jnp.ones_like(precision), jnp.sqrt(precision)])
    both = jax.vmap(run)(weights, jnp.arange(2, dtype=precision.dtype))
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def tilt_blocks(
    steps: Steps, layout: Layout, sd: Array, guess: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """Every block's saddle point, from a guess (n, m) of z and of its sites' slopes there.

    Returns the bounds t (n, m) of the proposals there, E[(u_t, u_in) | z*] (n, 2p), and whether
    Newton's method converged. A Newton step is one smoother, with a site on each z.
    """

    def forward(state: Array, inputs: tuple) -> tuple[Array, Array]:
        opens, entry, transition = inputs
        state = jnp.where(opens, jnp.stack([entry, entry]), state)
        state = jnp.stack([transition.mean(state[0]), state[1]])
        return state, state

    def newton(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], Array]:
        t, states = carry
        cavities = Cavities(t, sd)
        law, twisted = _backward(steps, layout, steps.factor.tilted(cavities).site)
        entry = matvec(jax.vmap(invert)(law.precision)[0], law.slope)
        states = lax.scan(forward, states[0], (layout.opens, entry, twisted.transition))[1]
        _, excess, variance = steps.factor.truncated(cavities).moments()
        move = twisted.emission.mean(states[:, 0]) / sd - excess
        damping = jnp.where(turn < 20, 1, 0.5).astype(t.dtype)
        room = jnp.where(move > 0, excess, jnp.inf if width is None else width - excess)
        t -= centre_step(damping * move, jnp.maximum(variance, least_variance), room)
        return (t, states), (move**2 / variance).max()

    excess, width = guess / sd, standard_width(steps.factor.width, sd)
    t = 1 / excess - excess * (1 + 1 / (1 + excess**2))  # Roughly inverts the mean excess.
    least_variance = jnp.zeros_like(t)
    if width is not None:
        t = jnp.where(width < HUGE, slope * sd - excess, t)
        # In an interval far narrower than the noise the move is all rounding, and t has no effect.
        least_variance = (width < HUGE) * jnp.finfo(t.dtype).eps * (steps.noise_sd / sd) ** 2
    n, p = layout.after.slope.shape
    start = t, jnp.zeros((n, 2, p), sd.dtype)
    (t, states), converged = iterate(newton, start, newton_tolerances(sd.dtype), 100, sd.dtype)
    return t, states.reshape(n, 2 * p), converged


class ProposalStep(NamedTuple):
    """One step of the blocks' proposal, in deviations from the saddle point."""

    law: TruncatedNormal  # (m,) At the saddle, with the two functions of it that follow.
    moments: Moments
    scaled_log_mass: Array
    from_state: Array  # (m, p)
    coupling: Array  # (m, m)
    G: Array  # (p, p)
    gain: Array  # (2p, m)

    def advance(self, state: Array, innovation: Array) -> Array:
        """The next deviation of E[u_t | z]."""
        return apply(self.G, state) + apply(self.gain[: len(state)], innovation)


def block_proposal(steps: Steps, known: BlockFilter, t: Array, active: Array) -> ProposalStep:
    """The proposal's matrices for all steps.

    A step that is not `active` has no constraint. It hands its transition on to the next active
    step, so that the sampler can skip it.
    """

    def hand_on(pending: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        G, active = matmul(inputs[0], pending), inputs[1]
        return jnp.where(active, identity(G), G), jnp.where(active, G, identity(G))

    G = lax.scan(hand_on, identity(known.G), (known.G, active))[1]
    whiten = jax.vmap(invert_lower)(known.L)
    law = TruncatedNormal(t, standard_width(steps.factor.width, diagonal(known.L)))
    from_state = -matmul(whiten, matmul(steps.H, G))
    coupling = jnp.tril(whiten * diagonal(known.L)[:, None, :], -1)
    return ProposalStep(
        law, law.moments(), law.scaled_log_mass(), from_state, coupling, G, known.gain
    )


def propose_step(step: ProposalStep, state: Array, u: Array) -> tuple[Array, Array, Array]:
    """Advance R proposals by one step, with uniforms (m, R).

    `state` (p, R) is the deviation of E[u_t | z] from the saddle's. Returns z in units of its
    conditional sd, the standardised innovation's deviation, and the terms of ψ − ψ*, all (m, R).
    """
    law, best, best_scaled = per_draw((step.law, step.moments, step.scaled_log_mass))
    shift = apply(step.from_state, state) - matvec(step.coupling, step.moments.excess)[:, None]
    shift, excess, scaled = draw_in_order(shift, step.coupling[..., None], u, law.width, step.law.t)
    return excess, shift + (excess - best.excess), law.gap(best, shift, scaled - best_scaled)
