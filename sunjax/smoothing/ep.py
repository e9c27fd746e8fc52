"""Expectation propagation: a fast Gaussian approximation of the smoothing distribution.

Each factor is replaced by a Gaussian site. A sweep runs the Kalman smoother once, and refits every
site to its cavity. EP also steers the likelihood's estimator and both samplers, whose correctness
does not depend on it. For measurements alone the sites are exact, and there are no sweeps.

EP's log likelihood is log Z + Σ_k c_k. Z is the prior mean of the product of the sites, and c_k is
the log of factor k's mean under its cavity, less that of its site.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.kalman.marginals import Marginals, Wanted, marginals, relevance
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.smoother import Start
from sunjax.kalman.state_space import StateSpace
from sunjax.models.observations import Problem
from sunjax.models.rotations import turns_wrongly
from sunjax.numerics import banded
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
from sunjax.runtime.internals import is_eager
from sunjax.runtime.iterating import Tolerances
from sunjax.smoothing.sweeps import Progress, Swept, run_sweeps

_MAX_SWEEPS = 1000
_NEGLIGIBLE = 6  # A mode whose log evidence is this much lower does not count.
_FASTEST = 0.05  # No sweep is trusted to leave less than this share of the error before it.
_WEAK = 1e-3  # The share of a guessed site's precision that lets EP ignore an outlier.
_NO_MORE = Wanted()
_UNRESOLVED = (
    "The likelihood has a narrow peak in the signal that quadrature misses. If it has only one, "
    "give it a method starting_signal(y) that says where. If it has several, use run_filter with "
    "Bootstrap."
)


class FittedSites(NamedTuple):
    """Where the sweeps ended."""

    sites: Sites
    converged: Array
    # As in `Approximation`, from the last sweep. Since their sum is stationary in the sites, that
    # sweep's own change of the sites does not move it.
    log_terms: Array | None = None


def fit_sites(
    system: StateSpace, start: Sites | None = None, tolerance: float = 0.0, keeps_mode: bool = False
) -> Any:
    """EP's `FittedSites`, without derivatives. For measurements alone it is None.

    Args:
        system: with a factor on each z.
        start: sites that may save sweeps. If EP fails from them, it begins again from y alone.
        tolerance: an error in the mean or sd of any z, in its own sds, that is small enough.
        keeps_mode: whether the start is used even if the posterior may have several modes. EP then
            looks for no other.
    """
    if system.steps.factor.is_gaussian:
        return None  # `summarise` knows them.
    if start is None and is_eager():  # So that one program serves with and without a start.
        start = no_sites(system.steps.offset.shape, system.a0.dtype)
    return _sweep_until_converged(system, start, tolerance, keeps_mode)


def no_sites(shape: tuple[int, ...], dtype: np.dtype) -> Sites:
    """A start from which EP makes its own."""
    unknown: Any = np.broadcast_to(dtype.type(np.nan), shape)
    return Sites(unknown, unknown)


def guess_sites(system: StateSpace) -> Sites:
    """First sites, from y alone."""
    guess = system.steps.factor.first_site(system.steps.noise_sd)
    return guess._replace(precision=jnp.where(is_observed(system.steps), guess.precision, 0))


class _Found(NamedTuple):
    """What is kept of a sweep."""

    log_terms: Array
    mismatch: Array  # The most that refitting one site would do to its z, in that z's sds.


class _Answer(NamedTuple):
    """Where the sweeps from one start ended."""

    sites: Sites
    mean: Array  # Of each tilted distribution.
    sd: Array
    log_terms: Array
    converged: Array


def _sweep_from(system: StateSpace, sites: Sites, tolerances: Tolerances) -> _Answer:
    factor = system.steps.factor

    def refit(sites: Sites) -> tuple[Tilted, _Found]:
        found, start = marginals(system, sites, _NO_MORE)
        tilted = factor.quickly_tilted(found.cavities, sites)
        correction = tilted.log_mass - log_site_integral(found.cavities, sites)
        return tilted, blank._replace(log_terms=_log_terms(found.log_evidence, correction, start))

    def assess(last: _Found, found: _Found, progress: Progress) -> tuple[_Found, Array]:
        # The move shows the error of the sites before these, since many weak sites can each be
        # nearly right and together far off. The fall of the mismatch shows how much of it is left.
        mismatch = (jnp.abs(progress.shift) + jnp.abs(progress.sharpening)).max()
        left = jnp.where(mismatch < last.mismatch, mismatch / last.mismatch, 1)
        return found._replace(mismatch=mismatch), progress.moved.max() * jnp.maximum(left, _FASTEST)

    blank = _Found(jnp.zeros_like(sites.precision[:, 0]), jnp.zeros((), sites.precision.dtype))
    end: Swept[_Found]
    end, converged = run_sweeps(
        refit, assess, sites, blank, tolerances, _MAX_SWEEPS, not factor.is_log_concave
    )
    return _Answer(end.sweep.sites, end.sweep.mean, end.sweep.sd, end.found.log_terms, converged)


@compiled(size=repeated)
def _sweep_until_converged(
    system: StateSpace, start: Sites | None, tolerance: Array, keeps_mode: Array
) -> FittedSites:
    """Attempt 0 is from the start. Attempts 1 to 3 are from y alone, and one mode needs only one.

    Weak first sites ignore outliers, and sharp ones follow them. The last attempt follows only what
    the best answer so far ignores.
    """
    system, start = lax.stop_gradient((system, start))
    factor, guess = system.steps.factor, guess_sites(system)
    tight = (1e-4, 1e-2) if system.a0.dtype == jnp.float32 else (1e-9, 1e-5)
    tolerances = Tolerances(*(jnp.maximum(x, tolerance) for x in tight))
    has_one_mode = jnp.asarray(factor.has_one_mode())

    is_usable = jnp.array(False)
    if start is not None:
        is_usable = jnp.isfinite(start.slope) & (guess.precision > 0)
        is_usable &= ~has_one_mode | (start.precision >= 0)
    is_warm = is_usable.any() & (has_one_mode | keeps_mode)

    def first_sites(attempt: Array, best: _Answer) -> Sites:
        own = guess
        if not factor.is_log_concave:
            is_ignored = best.sites.precision < 0.1 * guess.precision
            is_sharp = has_one_mode | (attempt == 2) | ((attempt == 3) & is_ignored)
            own = guess._replace(precision=jnp.where(is_sharp, 1, _WEAK) * guess.precision)
        return own if start is None else select((attempt == 0) & is_usable, start, own)

    def is_unfinished(carry: tuple[Array, _Answer]) -> Array:
        attempt, best = carry
        is_done = (attempt == 1) & is_warm & (best.converged | keeps_mode)
        return ~is_done & (attempt <= jnp.where(has_one_mode, 1, 3))

    def try_next(carry: tuple[Array, _Answer]) -> tuple[Array, _Answer]:
        attempt, best = carry
        answer = _sweep_from(system, first_sites(attempt, best), tolerances)
        if not factor.is_log_concave:
            answer = select(attempt <= 1, answer, _better(best, answer))
        return attempt + 1, answer

    zeros = jnp.zeros_like(guess.precision)
    nothing = _Answer(guess, zeros, zeros, zeros[:, 0], jnp.array(False))
    best = lax.while_loop(is_unfinished, try_next, (jnp.where(is_warm, 0, 1), nothing))[1]
    return FittedSites(best.sites, best.converged, best.log_terms)


def _better(best: _Answer, other: _Answer) -> _Answer:
    """The likelier answer. It does not count as converged if the other rivals it."""
    other_wins = other.log_terms.sum() > best.log_terms.sum()
    winner, loser = select(other_wins, (other, best), (best, other))
    winner = winner._replace(converged=best.converged & ~_rivals(winner, loser))
    return select(other.converged, winner, best)


def _rivals(best: _Answer, other: _Answer) -> Array:
    """Whether there is a stretch in which the other answer differs, and is about as likely."""
    apart = (jnp.abs(other.mean - best.mean) > 0.5 * best.sd).any(1)
    gain = jnp.cumsum(jnp.pad(other.log_terms - best.log_terms, (1, 0)))
    begins = lax.cummax(jnp.where(apart, 0, jnp.arange(len(apart)) + 1))
    ends = apart & ~jnp.append(apart[1:], False)
    return (ends & (gain[1:] - gain[begins] > -_NEGLIGIBLE)).any()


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
        (t, sd), sites = self.cavities, self.sites
        slope = sites.precision * (sites.location + t * sd) / (1 + sites.precision * sd**2)
        terms += (slope**2 * banded.diagonal(steps.V)).sum()
        return jnp.finfo(terms.dtype).eps * terms + jnp.sqrt((self.rounding**2).sum())


def summarise(
    problem: Problem, fitted: FittedSites | None, wanted: Wanted = _NO_MORE
) -> tuple[Approximation, Marginals, Start]:
    """One pass with the fitted sites. It also gives what else is `wanted`, and the law of θ_0."""
    system, factor = problem.system, problem.system.steps.factor
    sites, converged, log_terms = fitted or FittedSites(factor.first_site(None), jnp.array(True))
    found, start = marginals(system, sites, wanted._replace(rounding=True))
    cavities = found.cavities
    if factor.is_gaussian:
        log_terms = _log_terms(found.log_evidence, factor.log_height(), start)
    elif log_terms is None:
        correction = factor.tilted(cavities, sites).log_mass - log_site_integral(cavities, sites)
        log_terms = _log_terms(found.log_evidence, correction, start)

    assert found.rounding is not None
    weight = relevance(cavities, sites)
    sizes = _start_terms(problem, start) + jnp.abs(system.steps.offset)
    rounding = jnp.finfo(weight.dtype).eps * (jnp.sqrt(weight) * sizes + found.rounding)
    conditioning = jnp.where(
        turns_wrongly(system.steps, start.law.mean), jnp.inf, start.conditioning
    )
    ep = Approximation(sites, cavities, log_terms, rounding, conditioning, converged)
    return ep, found, start


def _start_terms(problem: Problem, start: Start) -> Array:
    """The size of the terms of H θ_0 in the model's own basis, where its arrays were rounded."""
    rows, B = problem.system.steps.H.mT, problem.basis
    mean, cov = start.law.mean, start.law.cov
    if B is not None:
        rows = matmul(problem.inverse.T, rows)
        mean = matvec(B, mean)
        cov = matmul(matmul(B, cov), B.T)
    size = jnp.abs(mean) + jnp.sqrt(jnp.abs(diagonal(cov)))
    return (jnp.abs(rows) * size[:, None]).sum(1)


def approximate(problem: Problem, tolerance: float = 0.0) -> Approximation:
    """EP's approximation of a problem, without derivatives, to the tolerance of `fit_sites`."""
    problem = lax.stop_gradient(problem) if checks.is_traced(problem) else problem
    return approximation_by(problem, fit_sites(problem.system, tolerance=tolerance))


@compiled(size=repeated)
def approximation_by(problem: Problem, fitted: FittedSites | None) -> Approximation:
    """The one that these sites give, without derivatives."""
    return summarise(lax.stop_gradient(problem), fitted)[0]
