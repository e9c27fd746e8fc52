"""The tilted proposal for a block's z: the method of truncated/tilting.py, in linear time.

There the law of each z given the earlier ones comes from a dense Cholesky factor. Here it comes
from the block's Kalman filter, and each Newton step towards the saddle point is a Kalman smoother.

Every constraint reads 0 < z < width, and z is measured in units of its standard deviation given the
block's earlier z. Its proposal is then a standard normal truncated below at a *bound*, which is
tilting.py's t_k, and z itself is the draw's excess over that bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.messages import Kernel
from sunjax.kalman.sites import Cavities
from sunjax.kalman.state_space import Steps
from sunjax.numerics.intervals import HUGE
from sunjax.numerics.linalg import apply, diagonal, identity, invert, invert_lower, matmul, matvec
from sunjax.numerics.sequential import draw_in_order, per_draw
from sunjax.numerics.tails import Moments
from sunjax.numerics.truncated_normal import TruncatedNormal, standard_width
from sunjax.runtime.iterating import iterate
from sunjax.smoothing.exact.blocks import BlockFilter, Layout, backward_in_blocks
from sunjax.truncated.tilting import centre_step, newton_tolerances

# This search has no backtracking. If it has not converged after so many full steps, it takes half
# steps, which are slower but do not overshoot as easily.
_FULL_NEWTON_STEPS = 20
_MAX_NEWTON_STEPS = 100


class BlockSaddles(NamedTuple):
    """The saddle points z* of all blocks."""

    bounds: Array  # (n, m) Of the proposals there.
    means: Array  # (n, 2p) E[(u_t, u_in) | the block's z*].
    converged: Array


class _Iterate(NamedTuple):
    """A point on the way to the saddle points."""

    bounds: Array  # (n, m)
    means: Array  # (n, 2, p) Of u_t, and of u_in.


def find_block_saddles(
    steps: Steps, layout: Layout, sd: Array, guess: Array, guess_slope: Array
) -> BlockSaddles:
    """Every block's saddle point, by Newton's method.

    A Newton step replaces each constraint by the Gaussian site that has the same effect on its
    proposal, and moves each proposal's mean to the smoothed mean of z under those sites.

    Args:
        steps: of the whitened system.
        layout: its blocks.
        sd: (n, m) the standard deviation of each z given the earlier z of its block.
        guess: (n, m) EP's mean of z, where the search begins.
        guess_slope: (n, m) the slopes of the logs of EP's sites there.
    """
    width = standard_width(steps.factor.width, sd)

    def newton_step(last: _Iterate, turn: Array) -> tuple[_Iterate, Array]:
        proposals = Cavities(t=last.bounds, sd=sd)
        sites = steps.factor.tilted(proposals).site
        entry_law, twisted = backward_in_blocks(steps, layout, sites)
        entry_cov, _ = jax.vmap(invert)(entry_law.precision)
        inputs = layout.opens, matvec(entry_cov, entry_law.slope), twisted.transition
        _, means = lax.scan(_next_means, last.means[0], inputs)

        _, excess, variance = steps.factor.truncated(proposals).moments()
        move = twisted.emission.mean(means[:, 0]) / sd - excess
        damping = jnp.where(turn < _FULL_NEWTON_STEPS, 1, 0.5).astype(sd.dtype)
        room_above = jnp.inf if width is None else width - excess
        room_behind = jnp.where(move > 0, excess, room_above)
        # A bound is measured from the proposal's centre, so it moves the other way.
        step = centre_step(damping * move, jnp.maximum(variance, least_variance), room_behind)
        return _Iterate(bounds=last.bounds - step, means=means), (move**2 / variance).max()

    excess = guess / sd
    bounds = 1 / excess - excess * (1 + 1 / (1 + excess**2))  # Roughly inverts the mean excess.
    least_variance = jnp.zeros_like(bounds)
    if width is not None:
        is_two_sided = width < HUGE
        bounds = jnp.where(is_two_sided, guess_slope * sd - excess, bounds)
        # In an interval far narrower than the noise, the move is all rounding and the bound has no
        # effect. A floor under the variance keeps that rounding from being magnified.
        rounding = jnp.finfo(sd.dtype).eps * (steps.noise_sd / sd) ** 2
        least_variance = jnp.where(is_two_sided, rounding, 0)

    n, p = layout.g_after.slope.shape
    start = _Iterate(bounds=bounds, means=jnp.zeros((n, 2, p), sd.dtype))
    tolerances = newton_tolerances(sd.dtype)
    end, converged = iterate(newton_step, start, tolerances, _MAX_NEWTON_STEPS, sd.dtype)
    return BlockSaddles(bounds=end.bounds, means=end.means.reshape(n, 2 * p), converged=converged)


def _next_means(means: Array, inputs: tuple[Array, Array, Kernel]) -> tuple[Array, Array]:
    """One step of a scan over the smoothed means (2, p) of u_t and u_in."""
    opens, entry_mean, transition = inputs
    means = jnp.where(opens, jnp.stack([entry_mean, entry_mean]), means)
    means = jnp.stack([transition.mean(means[0]), means[1]])
    return means, means


class ProposalStep(NamedTuple):
    """One step of the blocks' proposal, or all with time first.

    Means and innovations are carried as *deviations* from their values at the saddle point.
    """

    law: TruncatedNormal  # (m,) The proposal at the saddle point.
    moments: Moments  # Of that law.
    scaled_log_mass: Array  # Of that law.
    from_state: Array  # (m, p) How the deviation of the last state's mean shifts the bounds.
    coupling: Array  # (m, m) How the step's earlier z shift the bounds of its later ones.
    G: Array  # (p, p)
    gain: Array  # (2p, m) As in `BlockFilter`.

    def advance(self, state: Array, innovation: Array) -> Array:
        """The deviation (p, R) of E[u_t | z], from the last one and the innovation's (m, R)."""
        p = len(state)
        return apply(self.G, state) + apply(self.gain[:p], innovation)


def block_proposal(
    steps: Steps, given_z: BlockFilter, bounds: Array, active: Array
) -> ProposalStep:
    """The proposal's matrices for all steps, from the bounds (n, m) at the saddle points.

    A step that is not `active` (n,) has no constraint. It hands its transition on to the next
    active step, so that the sampler can skip it.
    """

    def hand_on(pending: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        step_G, is_active = inputs
        since_last_active = matmul(step_G, pending)
        unit = identity(since_last_active)
        still_pending = jnp.where(is_active, unit, since_last_active)
        applied_here = jnp.where(is_active, since_last_active, unit)
        return still_pending, applied_here

    _, G = lax.scan(hand_on, identity(given_z.G), (given_z.G, active))
    whiten = jax.vmap(invert_lower)(given_z.L)
    sd = diagonal(given_z.L)
    law = TruncatedNormal(t=bounds, width=standard_width(steps.factor.width, sd))
    return ProposalStep(
        law=law,
        moments=law.moments(),
        scaled_log_mass=law.scaled_log_mass(),
        from_state=-matmul(whiten, matmul(steps.H, G)),
        coupling=jnp.tril(whiten * sd[:, None, :], -1),
        G=G,
        gain=given_z.gain,
    )


class ProposedStep(NamedTuple):
    """One step of R proposals. All arrays are (m, R)."""

    z: Array  # In units of its conditional standard deviation.
    innovation: Array  # The deviation of the standardised innovation.
    gaps: Array  # The step's terms of ψ − ψ*, the log acceptance probability.


def propose_step(step: ProposalStep, state: Array, uniforms: Array) -> ProposedStep:
    """Propose one step's z from uniforms (m, R), given the deviation (p, R) of E[u_{t−1} | z]."""
    law, at_saddle, scaled_log_mass = per_draw((step.law, step.moments, step.scaled_log_mass))
    # The draws add coupling @ z to the shift. Taking off its value at z* leaves a deviation.
    shift = apply(step.from_state, state) - matvec(step.coupling, step.moments.excess)[:, None]
    drawn = draw_in_order(shift, step.coupling[..., None], uniforms, law.width, step.law.t)
    return ProposedStep(
        z=drawn.excess,
        innovation=drawn.shift + (drawn.excess - at_saddle.excess),
        gaps=law.gap(at_saddle, drawn.shift, drawn.scaled_log_mass - scaled_log_mass),
    )
