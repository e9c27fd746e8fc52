"""Expectation propagation: a fast Gaussian approximation of the smoothing distribution.

Each constraint on z is replaced by a Gaussian site. A sweep runs the parallel smoother once, and
refits every site to its cavity. EP also steers the likelihood's estimator and both samplers, whose
correctness does not depend on it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.chain import Chain
from sunjax.kalman.parallel import Edges, cut_into_lanes, sites_in_lanes
from sunjax.kalman.posterior import Posterior, smooth
from sunjax.kalman.sites import Cavities, Sites, log_correction, matching_sites
from sunjax.models.observations import Problem
from sunjax.numerics.lanes import T, diagonals, in_order, mul, unit
from sunjax.runtime.compiling import blank_like, compiled, select
from sunjax.runtime.failures import (
    FLOAT64,
    TOLERABLE,
    Cause,
    Failures,
    is_blurred,
    rounding_failure,
)
from sunjax.runtime.iterating import Tolerances, iterate

_MAX_SWEEPS = 1000
_BOLD = 40  # After this many sweeps the longest step shrinks, which breaks any cycle.
_PATIENCE = 8  # Sweeps. Sites that swing make the residual rise for a while.


class Approximation(NamedTuple):
    """EP's fixed point. All but `edges` have time first."""

    sites: Sites
    cavities: Cavities
    log_terms: Array  # (N,) They sum to EP's log probability of the constraints.
    blur: Array  # (N, d) The rounding in each z, relative to what is known about it.
    edges: Edges
    converged: Array

    @property
    def pull(self) -> Array:
        """The slope (N, d) of each site's log at the posterior mean of its z."""
        return self.cavities.cut.moments().hazard / self.cavities.sd

    def posterior(self, chain: Chain) -> Posterior:
        """The chain that this was fitted to, times the sites."""
        lanes = cut_into_lanes(chain)
        return smooth(lanes, sites_in_lanes(self.sites, lanes), self.edges)

    def rounding(self) -> Failures:
        """Whether the model is beyond this precision."""
        eps = jnp.finfo(self.blur.dtype).eps
        lost = is_blurred(self.blur)
        lost |= eps * self.edges.conditioning.max() > 2 * TOLERABLE
        return rounding_failure(lost)

    def failures(self) -> Failures:
        """Why it cannot be trusted."""
        message = (
            "Expectation propagation did not converge, which usually means that rounding swamps a "
            f"very vague prior or nearly collinear covariates. Centre the covariates, or {FLOAT64}."
        )
        return self.rounding() | {(Cause.NO_CONVERGENCE, message): ~self.converged}


def _first_sites(chain: Chain) -> Sites:
    """Sites that put each z near its bound on the scale of its noise, which is never vague."""
    steps = chain.steps
    sd = steps.noise_sd
    t = jnp.where((steps.H == 0).all(-1), -steps.offset / sd, 0)
    return matching_sites(Cavities(t, sd, steps.width))


class _Sweep(NamedTuple):
    """The state of the loop, in lanes."""

    sites: Sites
    edges: Edges
    cavities: Cavities
    log_evidence: Array
    cancelled: Array
    next_sites: Sites
    moments: tuple[Array, Array]  # The mean and sd of each z, given its cavity and its constraint.
    change: Array  # What refitting each site would do to the mean of its z.
    step: Array  # The share of that change that was made.


def _sweep(lanes: Chain, last: _Sweep, turn: Array) -> tuple[_Sweep, Array]:
    """Smooth, and refit all sites. Also returns how far the z moved, in their own sds."""
    sites = last.next_sites
    posterior = smooth(lanes, sites)
    cavities, log_evidence = posterior.cavities(), posterior.log_evidence()
    target, (mean, sd) = matching_sites(cavities), cavities.cut_moments()

    # Sites that move together can overshoot together. One that swings back takes shorter steps.
    change = target.precision * (target.location - mean) - sites.precision * (sites.location - mean)
    swings = (change * last.change < 0) & (jnp.abs(change) > 0.5 * jnp.abs(last.change))
    step = jnp.where(swings, jnp.maximum(last.step * 0.6, 1e-3), last.step * 1.15)
    step = jnp.minimum(step, _BOLD / jnp.maximum(turn, _BOLD).astype(step.dtype))
    kept = (1 - step) * sites.precision
    precision = kept + step * target.precision
    share = kept / jnp.where(precision > 0, precision, 1)
    following = Sites(precision, target.location + share * (sites.location - target.location))

    moved = (jnp.abs(mean - last.moments[0]) + jnp.abs(sd - last.moments[1])) / sd
    moved = jnp.maximum(moved, jnp.abs(change) * sd * (step < 1))  # Short steps must not hide it.
    residual = jnp.where(jnp.isfinite(log_evidence.sum()), moved.max(), jnp.nan)
    parts = posterior.edges, cavities, log_evidence, posterior.cancelled()
    return _Sweep(sites, *parts, following, (mean, sd), change, step), residual


def _blur(lanes: Chain, end: _Sweep, basis: Array | None) -> Array:
    """Rounding in each z's variance and in its mean, which the model's own basis adds to."""
    p, H = len(lanes.a0), lanes.steps.H
    mean, cov = end.edges.mean[:p], end.edges.cov[:p, :p]
    if basis is not None:
        B = basis[..., None]
        H, mean, cov = mul(H, 2 * unit(p, B) - B), mul(B, mean), mul(B, cov, T(B))
    size = jnp.abs(mean) + jnp.sqrt(jnp.abs(diagonals(cov)))[:, None]
    terms = mul(jnp.abs(H), size)[..., 0, :] + jnp.abs(lanes.steps.offset)
    # A z whose constraint was never in doubt has a flat site, and no error of it matters.
    weight = end.sites.precision / (1 + end.sites.precision * end.cavities.sd**2)
    return jnp.finfo(H.dtype).eps * (weight * end.cancelled + jnp.sqrt(weight) * terms)


@compiled()
def expectation_propagation(
    chain: Chain, start: Sites, basis: Array | None, roughness: Array | float
) -> Approximation:
    """EP's fixed point, without derivatives, from these sites unless they are NaN.

    Progress is the largest change in the mean or sd of any z, in its own standard deviations. A
    change of `roughness` is small enough.
    """
    chain, start = lax.stop_gradient((chain, start))
    n, dtype, lanes = chain.shape[0], chain.a0.dtype, cut_into_lanes(chain)
    tight = (1e-4, 1e-2) if dtype == jnp.float32 else (1e-9, 1e-5)
    tolerances = Tolerances(*(jnp.maximum(x, roughness) for x in tight))

    sites = sites_in_lanes(select(jnp.isnan(start.precision), _first_sites(chain), start), lanes)
    zeros = jnp.zeros_like(sites.precision)
    edges = blank_like(lambda: smooth(lanes, sites).edges)
    cavities = Cavities(zeros, zeros, lanes.steps.width)
    first = _Sweep(
        sites, edges, cavities, zeros[:, 0], zeros, sites, (zeros, zeros), zeros, zeros + 1
    )
    end, converged = iterate(
        lambda *x: _sweep(lanes, *x), first, tolerances, _MAX_SWEEPS, dtype, _PATIENCE
    )

    log_terms = end.log_evidence + log_correction(end.cavities, end.sites).sum(1)
    # The idle steps that fill the last lane have a share of the evidence, which is zero.
    in_time = in_order((end.sites, end.cavities, log_terms, _blur(lanes, end, basis)), n)
    return Approximation._make([*in_time, end.edges, converged])


def no_sites(shape: tuple[int, ...], dtype: np.dtype) -> Sites:
    """A start from which EP makes its own."""
    unknown: Any = np.broadcast_to(dtype.type(np.nan), shape)
    return Sites(unknown, unknown)


def approximate(
    problem: Problem, start: Sites | None = None, roughness: float = 0.0
) -> Approximation:
    """EP for a problem."""
    start = no_sites(problem.is_point.shape, problem.chain.a0.dtype) if start is None else start
    return expectation_propagation(problem.chain, start, problem.basis, roughness)
