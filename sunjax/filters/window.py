"""The law of the next few z given a particle: Propositions 1 and 2 of the paper (section 4.2.2).

A *window* is the k + 1 steps from t − k to t. Its z has d = m (k + 1) coordinates. Given a particle
N(a, P) for θ_{t−k−1}, that z is normal:

    z = r + L x,    x standard normal,    r = offset + from_mean @ a,    S = L L'.

These are the paper's r and S, with the subscript t−k:t | t−k−1. Only r differs between particles.
The signs B of y are already folded into a system's matrices, so r and S are also the μ_t and Σ_t of
equation (18), and for binary y the region A_y is z > 0.

Proposition 1
    Given y too, z is N(r, S) truncated to that region, whose mass Φ_d(μ_t; Σ_t) is the numerator of
    the weight (18). `draw_window` draws z, and estimates that mass as it goes. The first m
    coordinates of the draw are the proposal of equation (17).
Proposition 2
    Given those, the other m k are a truncated normal too, equation (19). As in step [4.1] of
    Algorithm 3, they are just the rest of the same draw.

The paper builds S block by block. Here the Kalman filter gives its Cholesky factor L directly,
since x is the filter's standardised innovations. The same pass gives the state's law given z.

For outcomes other than binary, each z has a factor in place of the constraint z > 0.
"""

from typing import NamedTuple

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
from sunjax.outcomes.factors import Factor, draw_in_order, resolution
from sunjax.runtime.compiling import short_scan

# Sweeps of EP for the sites that steer the draws. They need only be roughly right.
_STEERING_SWEEPS = 2


class WindowDraws(NamedTuple):
    """One draw of a window's z for each particle."""

    x: Array  # (d, R) The standardised innovations L⁻¹(z − r).
    log_weights: Array  # (d, R) What each coordinate adds to the particle's log weight.


class StateGivenZ(NamedTuple):
    """The Kalman filter over a window's first steps, with x for the innovations of those steps.

    It takes a particle with the mean a to N(transition @ a + gain @ x + shift, root root').
    """

    transition: Array  # (p, p) The product of the steps' G.
    gain: Array  # (p, the number of coordinates in those steps)
    root: Array  # (p, p)
    shift: Array | None = None  # (p,) What any state offsets have added.

    def particles(self, before: Particles, drawn: WindowDraws) -> Particles:
        """The particles after those steps, reweighted by that part of the drawn window alone."""
        num_seen = self.gain.shape[1]
        means = apply(self.transition, before.means) + apply(self.gain, drawn.x[:num_seen])
        if self.shift is not None:
            means += self.shift[:, None]
        log_weights = before.log_weights + sum_rows(drawn.log_weights[:num_seen])
        return before._replace(means=means, root=self.root, log_weights=log_weights)


class Window(NamedTuple):
    """z = offset + from_mean @ a + L x with x standard normal, for a particle with the mean a."""

    offset: Array  # (d,)
    from_mean: Array  # (d, p)
    L: Array  # (d, d) The Cholesky factor of the paper's S.
    factor: Factor  # (d,) What y says about each z.
    noise_sd: Array  # (d,) Of each z, were the state before it known.
    after_first: StateGivenZ  # θ_{t−k} given the first step's z: steps [2.2] and [4.2].
    after_last: StateGivenZ  # θ_t given all the window's z: step [4.3].

    def z_means(self, means: Array) -> Array:
        """The paper's r (d, R), for particles with these means (p, R): step [2.3]."""
        return self.offset[:, None] + apply(self.from_mean, means)


def single_window(root: Array, step: Steps) -> Window:
    """The window of one step (k = 0), for particles whose shared covariance is root root'."""
    predicted_root = square_root.predict(root, step.G, step.W_root)  # Step [2.1].
    L, gain, filtered_root = square_root.update(predicted_root, step.H, step.V_root)  # Step [2.2].
    after = StateGivenZ(transition=step.G, gain=gain, root=filtered_root, shift=step.state_offset)
    offset = step.offset
    if step.state_offset is not None:
        offset += matvec(step.H, step.state_offset)
    return Window(
        offset=offset,
        from_mean=matmul(step.H, step.G),
        L=L,
        factor=step.factor,
        noise_sd=resolution(step),
        after_first=after,
        after_last=after,
    )


class _Rows(NamedTuple):
    """One step's m rows of a longer `Window`."""

    offset: Array  # (m,)
    from_mean: Array  # (m, p)
    L: Array  # (m, d)
    update: StateGivenZ  # Over this step alone.


def long_window(root: Array, steps: Steps) -> Window:
    """The window of several steps, for particles whose shared covariance is root root'."""
    num_steps, m, p = steps.H.shape
    d = num_steps * m

    def extend(before: StateGivenZ, inputs: tuple[Steps, Array]) -> tuple[StateGivenZ, _Rows]:
        step, selector = inputs  # The selector (m, d) takes this step's part out of x.
        assert before.shift is not None
        alone = single_window(before.root, step)
        earlier_gain = matmul(step.G, before.gain)  # From the earlier innovations to this state.
        rows_of_L = matmul(step.H, earlier_gain) + matmul(alone.L, selector)
        transition = matmul(step.G, before.transition)
        gain = earlier_gain + matmul(alone.after_last.gain, selector)
        shift = step.moved(before.shift)
        rows = _Rows(
            offset=step.offset + matvec(step.H, shift),
            from_mean=matmul(step.H, transition),
            L=rows_of_L,
            update=alone.after_last,
        )
        after = StateGivenZ(
            transition=transition, gain=gain, root=alone.after_last.root, shift=shift
        )
        return after, rows

    no_steps = StateGivenZ(
        transition=identity(root),
        gain=jnp.zeros((p, d), root.dtype),
        root=root,
        shift=jnp.zeros(p, root.dtype),
    )
    selectors = jnp.eye(d, dtype=root.dtype).reshape(num_steps, m, d)
    after_last, rows = short_scan(extend, no_steps, (steps, selectors))
    return Window(
        offset=jnp.ravel(rows.offset),
        from_mean=rows.from_mean.reshape(d, p),
        L=rows.L.reshape(d, d),
        factor=jax.tree.map(jnp.ravel, steps.factor),
        noise_sd=jnp.ravel(resolution(steps)),
        after_first=jax.tree.map(lambda by_step: by_step[0], rows.update),
        after_last=after_last,
    )


def approximate_sites(summary: Summary, step: Steps) -> Sites:
    """Gaussian sites (m,) that resemble a step's factors, to steer the draws of z.

    They are fitted as if the state before the step were normal, with the moments in `summary`. If
    the fit fails they are flat, which steers nothing.
    """
    predicted_cov = matmul(matmul(step.G, summary.cov), step.G.T) + step.W
    z_mean = step.offset + matvec(step.H, step.moved(summary.mean))
    z_cov = matmul(matmul(step.H, predicted_cov), step.H.T) + step.V
    sites, _ = fit_step(z_mean, z_cov, step.factor, _STEERING_SWEEPS)
    is_finite = jnp.isfinite(sites.slope).all()
    return jax.tree.map(lambda part: jnp.where(is_finite, part, 0), sites)


def draw_window(window: Window, sites: Sites, means: Array, u: Array) -> WindowDraws:
    """Draw z given y for the particles with these means (p, R), from uniforms (d, R).

    Each coordinate is drawn from its factor, and steered by the sites (d,) of the later ones. The
    product of the first j weights is the importance weight of the first j coordinates, and that of
    all d is an unbiased estimate of Φ_d. Poor sites cost variance, never bias. For a lone interval
    the draw is exact, and the weight is Φ itself.
    """
    factor = window.factor.for_filters()
    L = window.L
    if len(L) == 1:
        cavity = _only_cavity(window, means)
        drawn = per_draw(factor).draw(cavity, per_draw(sites), u)
        return WindowDraws(x=cavity.t + drawn.z, log_weights=drawn.log_weight)

    # The law of each z given the earlier z and the later sites is its cavity. Its t is linear in r.
    sd, constant, from_r, coupling = steered_cavities(L, sites)
    shared_t = constant + matvec(from_r, window.offset)
    t = shared_t[:, None] + apply(matmul(from_r, window.from_mean), means)
    drawn = draw_in_order(factor, Cavities(t=t, sd=sd[:, None]), coupling[..., None], sites, u)

    # x = L⁻¹(z − r), with the small matrices multiplied first. `drawn.z` is in units of sd.
    whiten = invert_lower(L)
    x = apply(whiten * sd, drawn.z) - apply(matmul(whiten, window.from_mean), means)
    x -= matvec(whiten, window.offset)[:, None]
    # Each weight is the density of z given the earlier ones, times its factor, over the proposal's.
    log_prior = jnp.log(sd / diagonal(L))[:, None] - x * x / 2
    return WindowDraws(x=x, log_weights=log_prior + drawn.log_factor - drawn.log_density)


def log_probability(window: Window, sites: Sites, means: Array, u: Array) -> Array:
    """The log (R,) of an unbiased estimate of Φ_d for each particle, from uniforms (d, R).

    For a lone interval it is log Φ itself, and the uniforms are not used.
    """
    if len(window.L) == 1 and window.factor.is_exact:
        tilted = per_draw(window.factor).tilted(_only_cavity(window, means), per_draw(sites))
        return tilted.log_mass[0]
    return draw_window(window, sites, means, u).log_weights.sum(0)


def _only_cavity(window: Window, means: Array) -> Cavities:
    """The law N(r, L²) of z for each particle, in a window with d = 1. Its t = −r/L is (1, R)."""
    scale = -1 / window.L
    t = scale * window.offset + apply(scale * window.from_mean, means)
    return Cavities(t=t, sd=window.L)
