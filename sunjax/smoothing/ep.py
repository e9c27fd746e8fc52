"""Expectation propagation: a fast Gaussian approximation of the smoothing distribution.

Each factor is replaced by a Gaussian site. A sweep runs the Kalman smoother once, and refits every
site to its cavity. EP also steers the likelihood's estimator and both samplers, whose correctness
does not depend on it. For measurements alone the sites are exact, and there are no sweeps.

EP's log likelihood is log Z + Σ_k c_k. Z is the prior mean of the product of the sites, and c_k is
the log of factor k's mean under its cavity, less that of its site.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.smoother import Start, smooth
from sunjax.kalman.state_space import StateSpace
from sunjax.models.observations import Problem
from sunjax.models.rotations import turns_wrongly
from sunjax.numerics.linalg import diagonal, matmul, matvec
from sunjax.outcomes.factors import Tilted, is_observed
from sunjax.runtime.compiling import compiled, repeated, select
from sunjax.runtime.failures import (
    FLOAT64,
    TOLERABLE,
    Cause,
    Failures,
    rounding_failure,
    too_much_rounding,
)
from sunjax.runtime.iterating import Tolerances, iterate
from sunjax.runtime.waiting import namespace

_MAX_SWEEPS = 1000
_UNDAMPED = 40  # After this many sweeps the longest step shrinks, which breaks any cycle.
_NEGLIGIBLE = 6  # A mode whose log evidence is this much lower does not count.
_PATIENCE = 8  # As in `iterate`. Sites that swing make the residual rise for a while.
_UNRESOLVED = (
    "The likelihood has a narrow peak in the signal that quadrature misses. If it has only one, "
    "give it a method starting_signal(y) that says where. If it has several, use run_filter with "
    "Bootstrap."
)


class FittedSites(NamedTuple):
    """Where the sweeps ended."""

    sites: Sites
    converged: Array


def fit_sites(system: StateSpace, start: Sites | None = None, tolerance: float = 0.0) -> Any:
    """EP's `FittedSites`, without derivatives, from these sites unless they are None or NaN.

    Progress is the largest change in the mean or sd of any z, in its own standard deviations. A
    change of `tolerance` is small enough.
    """
    if system.steps.factor.is_gaussian:
        return None  # `summarise` knows them.
    start = no_sites(system.steps.offset.shape, system.a0.dtype) if start is None else start
    return _sweep_until_converged(system, start, tolerance)


def no_sites(shape: tuple[int, ...], dtype: np.dtype) -> Sites:
    """A start from which EP makes its own."""
    unknown: Any = np.broadcast_to(dtype.type(np.nan), shape)
    return Sites(unknown, unknown)


class Sweep(NamedTuple):
    """The state of the loop."""

    sites: Sites
    mean: Array  # Of each tilted distribution.
    sd: Array
    change: Array  # What refitting each site would do to the mean of its z.
    step: Array  # The share of that change that was made.
    log_terms: Any = None  # As in `Approximation`, if the factor is not log-concave.


def guess_sites(system: StateSpace) -> Sites:
    """First sites, from y alone."""
    guess = system.steps.factor.first_site(system.steps.noise_sd)
    return guess._replace(precision=jnp.where(is_observed(system.steps), guess.precision, 0))


def _unswept(system: StateSpace, sites: Sites) -> Sweep:
    zeros = jnp.zeros_like(sites.precision)
    log_terms = None if system.steps.factor.is_log_concave else zeros[:, 0]
    return Sweep(sites, zeros, zeros, zeros, zeros + 1, log_terms)


@compiled(size=repeated)
def _sweep_until_converged(system: StateSpace, start: Sites, tolerance: Array) -> FittedSites:
    system, start = lax.stop_gradient((system, start))
    steps, dtype = system.steps, system.a0.dtype
    tight = (1e-4, 1e-2) if dtype == jnp.float32 else (1e-9, 1e-5)
    tolerances = Tolerances(*(jnp.maximum(x, tolerance) for x in tight))
    guess = guess_sites(system)

    def run(sites: Sites) -> tuple[Sweep, Array]:
        sweep = functools.partial(_sweep, system)
        return iterate(sweep, _unswept(system, sites), tolerances, _MAX_SWEEPS, dtype, _PATIENCE)

    cold = jnp.isnan(start.precision)
    if steps.factor.is_log_concave:
        end, converged = run(select(cold, guess, start))
        return FittedSites(end.sites, converged)

    # There may be several modes. Weak first sites ignore outliers, and sharp ones follow them. A
    # third start follows only what the best answer so far ignores.
    def attempt(i: Array, best: tuple[Sweep, Array]) -> tuple[Sweep, Array]:
        sharp = (i == 1) | ((i == 2) & (best[0].sites.precision < 0.1 * guess.precision))
        own = guess._replace(precision=jnp.where(sharp, guess.precision, 1e-3 * guess.precision))
        end, converged = run(select(cold, own, start))
        better = end.log_terms.sum() > best[0].log_terms.sum()
        winner, loser = select(better, (end, best[0]), (best[0], end))
        compared = winner, best[1] & ~_rivals(winner, loser)
        return select(i == 0, (end, converged), select(converged, compared, best))

    end, converged = lax.fori_loop(
        0, 1 + 2 * cold.any(), attempt, (_unswept(system, guess), jnp.array(False))
    )
    return FittedSites(end.sites, converged)


def _rivals(best: Sweep, other: Sweep) -> Array:
    """Whether there is a stretch in which the other answer differs, and is about as likely."""
    apart = (jnp.abs(other.mean - best.mean) > 0.5 * best.sd).any(1)
    gain = jnp.cumsum(jnp.pad(other.log_terms - best.log_terms, (1, 0)))
    begins = lax.cummax(jnp.where(apart, 0, jnp.arange(len(apart)) + 1))
    ends = apart & ~jnp.append(apart[1:], False)
    return (ends & (gain[1:] - gain[begins] > -_NEGLIGIBLE)).any()


def update_sites(last: Sweep, tilted: Tilted, turn: Array) -> tuple[Sweep, Array]:
    """Move the sites toward those that match. Also returns how far each z moved, in its own sds."""
    xp, sites, (_, mean, sd, target, *_) = namespace(), last.sites, tilted
    # Sites that move together can overshoot together. One that swings back takes shorter steps.
    change = target.precision * (target.location - mean) - sites.precision * (sites.location - mean)
    swings = (change * last.change < 0) & (abs(change) > 0.5 * abs(last.change))
    step = xp.where(swings, xp.maximum(last.step * 0.6, 1e-3), last.step * 1.15)
    step = xp.minimum(step, _UNDAMPED / xp.maximum(turn, _UNDAMPED).astype(step.dtype))
    kept = (1 - step) * sites.precision
    precision = kept + step * target.precision
    share = kept / xp.where(precision == 0, 1, precision)
    following = Sites(precision, target.location + share * (sites.location - target.location))

    moved = (abs(mean - last.mean) + abs(sd - last.sd)) / sd
    moved = xp.maximum(moved, abs(change) * sd * (step < 1))  # Short steps must not hide it.
    return Sweep(following, mean, sd, change, step), moved


def _sweep(system: StateSpace, last: Sweep, turn: Array) -> tuple[Sweep, Array]:
    """Smooth, and refit all sites. Also returns how far any z moved."""
    sites, factor = last.sites, system.steps.factor
    (cavities, evidence), start = smooth(
        system, sites, lambda at: (at.cavities(), at.log_evidence())
    )
    tilted = factor.tilted(cavities, sites)
    following, moved = update_sites(last, tilted, turn)
    if factor.is_log_concave:
        return following, moved.max()
    log_terms = _log_terms(evidence, tilted.log_mass - log_site_integral(cavities, sites), start)
    after = following._replace(log_terms=log_terms), moved.max()
    # Negative precisions can add up to a law without a variance. Then halve them, and go slower.
    negative = sites.precision < 0
    weaker = Sites(sites.precision / 2, 2 * sites.location - last.mean)
    back = last._replace(sites=select(negative, weaker, sites), step=last.step / 2)
    return select(jnp.isnan(after[1]) & negative.any(), (back, jnp.ones_like(after[1])), after)


def _log_terms(evidence: Array, correction: Array, start: Start) -> Array:
    """The sites' own log evidence by step, plus what takes each site's mass to its factor's."""
    first = jnp.where(jnp.arange(len(evidence)) == 0, start.log_evidence, 0)
    return evidence + (correction.sum(1) + first)


class Approximation(NamedTuple):
    """EP's fixed point. The arrays have time first."""

    sites: Sites
    cavities: Cavities
    log_terms: Array  # (N,) They sum to EP's log E Π factors under the prior.
    rounding: Array  # (N, d) In each z, relative to what is known about it.
    conditioning: Array
    converged: Array

    def tilted(self, system: StateSpace) -> Tilted:
        """Each cavity times its factor."""
        return lax.stop_gradient(system.steps.factor).tilted(self.cavities, self.sites)

    def lost_to_rounding(self) -> Failures:
        """Whether the model is beyond this precision."""
        ill_conditioned = jnp.finfo(self.rounding.dtype).eps * self.conditioning > 2 * TOLERABLE
        return rounding_failure(too_much_rounding(self.rounding) | ill_conditioned)

    def failures(self, system: StateSpace) -> Failures:
        """Why it cannot be trusted."""
        message = (
            "Expectation propagation did not converge, which usually means that rounding swamps a "
            "very vague prior or nearly collinear covariates, or that the model puts the signal "
            f"very far from y. Check the offset and a0, centre the covariates, or {FLOAT64}."
        )
        lost = self.lost_to_rounding()
        if not system.steps.factor.is_log_concave:
            message = (
                "Expectation propagation found no single answer. With a likelihood that is not "
                "log-concave the posterior can have several modes, as when a run of outliers may "
                "be a shift: model the shift, or use run_filter. It also fails if log_prob gives "
                "NaN or jumps, or if rounding swamps it or the model."
            )
            lost = {cause: happened & self.converged for cause, happened in lost.items()}
        failures = lost | {(Cause.NO_CONVERGENCE, message): ~self.converged}
        if system.steps.factor.may_spike:
            failures[Cause.INPUT, _UNRESOLVED] = system.steps.factor.is_unresolved(self.cavities)
        return failures

    def rounding_error(self, system: StateSpace) -> Array:
        """Of the log likelihood's terms, of each z, and of V, which a surprising y amplifies."""
        steps = lax.stop_gradient(system.steps)
        terms = 2 * (jnp.abs(self.log_terms) + is_observed(steps).any(-1)).sum()
        terms += (self.tilted(system).slope ** 2 * diagonal(steps.V)).sum()
        return jnp.finfo(terms.dtype).eps * terms + jnp.sqrt((self.rounding**2).sum())


def summarise(
    problem: Problem, fitted: FittedSites | None, read: Callable[[Posterior], Any] | None = None
) -> tuple[Approximation, Any, Start]:
    """One pass with the fitted sites. It also gives `read` of each step, and the law of θ_0."""
    system, factor = problem.system, problem.system.steps.factor
    sites, converged = fitted or (factor.first_site(None), jnp.array(True))

    def read_all(at: Posterior) -> tuple:
        # A z whose factor is flat around it has a flat site, and no error of it matters.
        cavities, precision = at.cavities(), jnp.abs(at.sites.precision)
        weight = precision / (1 + precision * cavities.sd**2)
        return cavities, at.log_evidence(), weight, at.rounding(weight), read and read(at)

    (cavities, log_terms, weight, rounding, more), start = smooth(
        system, sites, read_all, states=read is not None
    )
    if factor.is_gaussian:
        correction = factor.log_height()
    else:
        correction = factor.tilted(cavities, sites).log_mass - log_site_integral(cavities, sites)
    log_terms = _log_terms(log_terms, correction, start)

    rounding += jnp.sqrt(weight) * (_start_terms(problem, start) + jnp.abs(system.steps.offset))
    rounding *= jnp.finfo(weight.dtype).eps
    conditioning = jnp.where(
        turns_wrongly(system.steps, start.law.mean), jnp.inf, start.conditioning
    )
    ep = Approximation(sites, cavities, log_terms, rounding, conditioning, converged)
    return ep, more, start


def _start_terms(problem: Problem, start: Start) -> Array:
    """The size of the terms of H θ_0 in the model's own basis, where its arrays were rounded."""
    H, mean, cov, B = problem.system.steps.H, start.law.mean, start.law.cov, problem.basis
    if B is not None:
        H, mean, cov = matmul(H, problem.inverse), matvec(B, mean), matmul(matmul(B, cov), B.T)
    return matvec(jnp.abs(H), jnp.abs(mean) + jnp.sqrt(jnp.abs(diagonal(cov))))


def approximate(problem: Problem, start: Sites | None = None, tolerance: float = 0.0) -> Any:
    """EP's `Approximation` for a problem, without derivatives. The rest is as in `fit_sites`."""
    return approximation_by(problem, fit_sites(problem.system, start, tolerance))


@compiled(size=repeated)
def approximation_by(problem: Problem, fitted: FittedSites | None) -> Approximation:
    """The one that these sites give, without derivatives."""
    return summarise(lax.stop_gradient(problem), fitted)[0]
