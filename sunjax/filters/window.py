"""The joint law of the next few z given a particle, and draws from it that obey y.

A window of k + 1 steps has d = m (k + 1) coordinates. Its mean is linear in the particle and its
covariance is shared: these are r and S of the paper's Proposition 2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sunjax.filters.state import Particles, Summary
from sunjax.filters.step_sites import fit_step
from sunjax.kalman import square_root
from sunjax.kalman.sites import Cavities, Sites, steered_cavities
from sunjax.kalman.state_space import Steps
from sunjax.numerics.linalg import (
    apply,
    diagonal,
    identity,
    invert_lower,
    matmul,
    matvec,
    sum_rows,
)
from sunjax.numerics.sequential import per_draw
from sunjax.outcomes.factors import draw_in_order, resolution
from sunjax.runtime.compiling import short_scan


class WindowDraws(NamedTuple):
    """One draw of a window's z for each particle. All are (d, R)."""

    x: Array
    log_weights: Array


class StateGivenZ(NamedTuple):
    """Given z, a particle's mean a gives N(transition @ a + gain @ x + shift, root root')."""

    transition: Array
    gain: Array
    root: Array
    shift: Any = None

    def particles(self, before: Particles, drawn: WindowDraws) -> Particles:
        """The particles, moved on and reweighted by the part of a drawn window seen here."""
        seen = self.gain.shape[1]
        means = apply(self.transition, before.means) + apply(self.gain, drawn.x[:seen])
        means = means if self.shift is None else means + self.shift[:, None]
        log_weights = before.log_weights + sum_rows(drawn.log_weights[:seen])
        return before._replace(means=means, root=self.root, log_weights=log_weights)


class Window(NamedTuple):
    """z = offset + from_mean @ a + L x with x standard normal, for a particle with mean a."""

    offset: Array  # (d,)
    from_mean: Array  # (d, p)
    L: Array  # (d, d)
    factor: Any  # (d,)
    noise_sd: Array  # (d,) Of each z, were the state before it known.
    first: StateGivenZ  # The state after the first step.
    last: StateGivenZ  # The state after the last step.

    def z_means(self, means: Array) -> Array:
        """The mean (d, R) of z for each particle."""
        return self.offset[:, None] + apply(self.from_mean, means)


def single_window(root: Array, step: Steps) -> Window:
    """The window of one step, for particles whose shared covariance is root root'."""
    L, gain, root = square_root.update(
        square_root.predict(root, step.G, step.W_root), step.H, step.V_root
    )
    after = StateGivenZ(step.G, gain, root, step.state_offset)
    offset = step.offset + (0 if after.shift is None else matvec(step.H, after.shift))
    return Window(offset, matmul(step.H, step.G), L, step.factor, resolution(step), after, after)


def long_window(root: Array, steps: Steps) -> Window:
    """The window of several steps."""
    count, m, p = steps.H.shape

    def extend(before: StateGivenZ, inputs: tuple[Steps, Array]) -> tuple[StateGivenZ, tuple]:
        step, own = inputs
        one = single_window(before.root, step)
        gain = matmul(step.G, before.gain)
        rows = matmul(step.H, gain) + matmul(one.L, own)
        transition = matmul(step.G, before.transition)
        after = StateGivenZ(
            transition, gain + matmul(one.last.gain, own), one.last.root, step.moved(before.shift)
        )
        offset = step.offset + matvec(step.H, after.shift)
        return after, (offset, matmul(step.H, transition), rows, one.last)

    start = StateGivenZ(
        identity(root), jnp.zeros((p, count * m), root.dtype), root, jnp.zeros(p, root.dtype)
    )
    columns = jnp.eye(count * m, dtype=root.dtype).reshape(count, m, -1)
    last, (offset, from_mean, L, each) = short_scan(extend, start, (steps, columns))
    first = jax.tree.map(lambda x: x[0], each)
    from_mean, L = from_mean.reshape(-1, p), L.reshape(count * m, -1)
    offset, factor, noise_sd = jax.tree.map(jnp.ravel, (offset, steps.factor, resolution(steps)))
    return Window(offset, from_mean, L, factor, noise_sd, first, last)


def approximate_sites(summary: Summary, step: Steps) -> Sites:
    """Sites for a step's z, fitted to a Gaussian with the moments of the previous step."""
    cov = matmul(matmul(step.G, summary.cov), step.G.T) + step.W
    mean = step.offset + matvec(step.H, step.moved(summary.mean))
    z_cov = matmul(matmul(step.H, cov), step.H.T) + step.V
    sites, _ = fit_step(mean, z_cov, step.factor, sweeps=2)
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(sites.slope).all(), x, 0), sites)


def _only_cavity(window: Window, means: Array) -> Cavities:
    """The law (1, R) of z in a window with d = 1."""
    scale = -1 / window.L
    return Cavities(scale * window.offset + apply(scale * window.from_mean, means), window.L)


def draw_window(window: Window, sites: Sites, means: Array, u: Array) -> WindowDraws:
    """Draw z given y for each particle, from uniforms (d, R).

    Each coordinate is drawn from its factor, and steered by the sites of the later ones. The
    product of the first j weights is the importance weight of the first j coordinates, and that of
    all d is an unbiased estimate of Φ_d. Poor sites cost variance, never bias. For a lone interval
    the draw is exact, and the weight is Φ itself.
    """
    window = window._replace(factor=window.factor.for_filters())
    L, (factor, site) = window.L, per_draw((window.factor, sites))
    if len(L) == 1:
        cavity = _only_cavity(window, means)
        drawn = factor.draw(cavity, site, u)
        return WindowDraws(cavity.t + drawn.z, drawn.log_weight)

    sd, constant, from_mean, coupling = steered_cavities(L, sites)
    constant += matvec(from_mean, window.offset)
    start = constant[:, None] + apply(matmul(from_mean, window.from_mean), means)
    drawn = draw_in_order(
        window.factor, Cavities(start, sd[:, None]), coupling[..., None], sites, u
    )

    whiten = invert_lower(L)
    x = apply(whiten * sd, drawn.z) - apply(matmul(whiten, window.from_mean), means)
    x -= matvec(whiten, window.offset)[:, None]
    log_prior = jnp.log(sd / diagonal(L))[:, None] - x * x / 2
    return WindowDraws(x, log_prior + drawn.log_factor - drawn.log_density)


def log_probability(window: Window, sites: Sites, means: Array, u: Array) -> Array:
    """The log of an unbiased estimate (R,) of Φ_d for each particle. For one interval it is Φ."""
    if len(window.L) == 1 and window.factor.is_exact:
        factor, site = per_draw((window.factor, sites))
        return factor.tilted(_only_cavity(window, means), site).log_mass[0]
    return draw_window(window, sites, means, u).log_weights.sum(0)
