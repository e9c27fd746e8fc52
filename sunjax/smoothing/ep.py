"""Expectation propagation (Minka, 2001): a fast Gaussian approximation of the smoothing law.

Each factor is replaced by a Gaussian site. A sweep runs the Kalman smoother once, and refits every
site to its cavity, as sweeps.py says. EP also steers the likelihood's estimator and both samplers,
whose correctness does not depend on it. For measurements alone the sites are exact, and there are
no sweeps.

EP's log likelihood is

    log Z + Σ_k c_k,    c_k = log E_cavity factor_k − log E_cavity site_k,

where Z is the prior mean of the product of the sites. A system has N steps of d factors. Those
are y's n and m, unless an outcome splits a step into trials, or compares the series of a choice.

`fit_sites` finds the sites, and `summarise` makes one more pass with them. `approximate` does both.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Shape
from sunjax.kalman.marginals import Marginals, Wanted, marginals, relevance
from sunjax.kalman.posterior import Start
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.state_space import StateSpace
from sunjax.models.observations import Problem
from sunjax.models.rotations import turns_wrongly
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal, matmul, matvec
from sunjax.outcomes.factors import Tilted, is_observed
from sunjax.runtime.compiling import compiled, repeated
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
from sunjax.smoothing.attempts import Answer, best_attempt
from sunjax.smoothing.sweeps import Progress, run_sweeps

_MAX_SWEEPS = 1000
_FASTEST = 0.05  # No sweep is trusted to leave less than this share of the error before it.
# A margin on that share, as judged from the last two sweeps. A gradient's error is of first order
# in the sites' error, and without the margin it shows in the fourth decimal in float32.
_MARGIN = 3
# For the error in the mean or sd of any z, in its own sds. Rounding may keep it above the aim.
_FLOAT32_TOLERANCES = Tolerances(aim=1e-4, accept=1e-2)
_FLOAT64_TOLERANCES = Tolerances(aim=1e-9, accept=1e-5)
_ONLY_CAVITIES = Wanted()

_NOT_CONVERGED = (
    "Expectation propagation did not converge, which usually means that rounding swamps a "
    "very vague prior or nearly collinear covariates, or that the model puts the signal "
    f"very far from y. Check the offset and a0, centre the covariates, or {FLOAT64}."
)
_NO_SINGLE_ANSWER = (
    "Expectation propagation found no single answer. With a likelihood that is not "
    "log-concave the posterior can have several modes, as when a run of outliers may "
    "be a shift: model the shift, or use run_filter. It also fails if log_prob gives "
    "NaN or jumps, or if rounding swamps it or the model."
)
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
    system: StateSpace,
    start: Sites | None = None,
    tolerance: float | Array = 0.0,
    keeps_mode: bool = False,
) -> FittedSites | None:
    """EP's sites, without derivatives. For measurements alone it is None: `summarise` knows them.

    Args:
        system: with a factor on each z.
        start: sites that may save sweeps. If EP fails from them, it begins again from y alone.
        tolerance: an error in the mean or sd of any z, in its own sds, that is small enough.
        keeps_mode: whether the start is used even if the posterior may have several modes. EP then
            looks for no other.
    """
    if system.steps.factor.is_gaussian:
        return None
    if start is None and is_eager():  # So that one program serves with and without a start.
        start = no_sites(system.steps.offset.shape, system.a0.dtype)
    return _sweep_until_converged(system, start, tolerance, keeps_mode)


def no_sites(shape: Shape, dtype: np.dtype) -> Sites:
    """Sites of NaN, which as a start tell EP to make its own."""
    # NumPy makes them without compiling, and the program that takes them makes them JAX's.
    unknown = cast(Array, np.broadcast_to(dtype.type(np.nan), shape))
    return Sites(precision=unknown, location=unknown)


def guess_sites(system: StateSpace) -> Sites:
    """First sites, from y alone. They are flat where y is missing."""
    guess = system.steps.factor.first_site(system.steps.noise_sd)
    return guess._replace(precision=jnp.where(is_observed(system.steps), guess.precision, 0))


@compiled(size=repeated)
def _sweep_until_converged(
    system: StateSpace, start: Sites | None, tolerance: float | Array, keeps_mode: bool | Array
) -> FittedSites:
    """`fit_sites` as one program, which makes the attempts of attempts.py."""
    system, start = lax.stop_gradient((system, start))
    guess = guess_sites(system)
    tightest = _FLOAT32_TOLERANCES if system.a0.dtype == jnp.float32 else _FLOAT64_TOLERANCES
    tolerances = Tolerances(
        aim=jnp.maximum(tightest.aim, tolerance), accept=jnp.maximum(tightest.accept, tolerance)
    )

    def sweep_from(sites: Sites) -> Answer:
        return _sweep_from(system, sites, tolerances)

    best = best_attempt(sweep_from, system.steps.factor, guess, start, keeps_mode)
    return FittedSites(sites=best.sites, converged=best.converged, log_terms=best.log_terms)


class _Findings(NamedTuple):
    """What is kept of a sweep."""

    log_terms: Array  # (N,)
    mismatch: Array  # The most that refitting one site would do to its z, in that z's sds.


def _sweep_from(system: StateSpace, first_sites: Sites, tolerances: Tolerances) -> Answer:
    """Sweep from these sites until the error in each z is within the tolerances."""
    factor = system.steps.factor
    blank = _Findings(
        log_terms=jnp.zeros_like(first_sites.precision[:, 0]),
        mismatch=jnp.zeros((), first_sites.precision.dtype),
    )

    def refit(sites: Sites) -> tuple[Tilted, _Findings]:
        smoothed, start = marginals(system, sites, _ONLY_CAVITIES)
        tilted = factor.quickly_tilted(smoothed.cavities, sites)
        corrections = log_corrections(tilted, smoothed.cavities, sites)
        return tilted, blank._replace(log_terms=_log_terms(smoothed, start, corrections))

    def assess(last: _Findings, new: _Findings, progress: Progress) -> tuple[_Findings, Array]:
        # The move shows the error of the sites before these, since many weak sites can each be
        # nearly right and together far off. The fall of the mismatch shows how much of it is left.
        mismatch = (jnp.abs(progress.shift) + jnp.abs(progress.sharpening)).max()
        share_left = jnp.where(mismatch < last.mismatch, mismatch / last.mismatch, 1)
        error = progress.moved.max() * jnp.clip(_MARGIN * share_left, _FASTEST, 1)
        return new._replace(mismatch=mismatch), error

    end, converged = run_sweeps(
        refit,
        assess,
        first_sites,
        blank,
        tolerances,
        most=_MAX_SWEEPS,
        may_be_negative=not factor.is_log_concave,
    )
    return Answer(
        sites=end.sweep.sites,
        mean=end.sweep.mean,
        sd=end.sweep.sd,
        log_terms=end.found.log_terms,
        converged=converged,
    )


def log_corrections(tilted: Tilted, cavities: Cavities, sites: Sites) -> Array:
    """The c_k: the log of each factor's mean under its cavity, less that of its site."""
    return tilted.log_mass - log_site_integral(cavities, sites)


def _log_terms(smoothed: Marginals, start: Start, corrections: Array) -> Array:
    """Each step's share (N,) of log Z + Σ c_k. The first step also takes that of θ_0."""
    is_first = jnp.arange(len(smoothed.log_evidence)) == 0
    of_start = jnp.where(is_first, start.log_evidence, 0)
    return smoothed.log_evidence + (corrections.sum(1) + of_start)


class Approximation(NamedTuple):
    """EP's fixed point. The arrays have time first."""

    sites: Sites  # (N, d)
    cavities: Cavities  # (N, d)
    log_terms: Array  # (N,) They sum to EP's log E Π factors under the prior.
    rounding: Array  # (N, d) In each z, relative to what is known about it.
    conditioning: Array  # As in `Start`. It is infinite if rounding spoils a fixed season.
    converged: Array

    def tilted(self, system: StateSpace) -> Tilted:
        """Each cavity times its factor, without derivatives in the factor."""
        return lax.stop_gradient(system.steps.factor).tilted(self.cavities, self.sites)

    def lost_to_rounding(self) -> Failures:
        """The failure of a model that is beyond this precision."""
        eps = jnp.finfo(self.rounding.dtype).eps
        is_ill_conditioned = eps * self.conditioning > 2 * TOLERABLE
        return rounding_failure(too_much_rounding(self.rounding) | is_ill_conditioned)

    def failures(self, system: StateSpace) -> Failures:
        """All reasons why the approximation cannot be trusted."""
        factor = system.steps.factor
        failures = self.lost_to_rounding()
        if factor.is_log_concave:
            message = _NOT_CONVERGED
        else:
            message = _NO_SINGLE_ANSWER
            # Rounding would be reported first, though several modes are the likelier cause.
            failures = {cause: happened & self.converged for cause, happened in failures.items()}
        failures[Cause.NO_CONVERGENCE, message] = ~self.converged
        if factor.may_spike:
            failures[Cause.INPUT, _UNRESOLVED] = factor.is_unresolved(self.cavities)
        return failures

    def rounding_error(self, system: StateSpace) -> Array:
        """About how far rounding may have moved the log likelihood.

        It comes from the log likelihood's terms, from V, and from each z.
        """
        steps = lax.stop_gradient(system.steps)
        size_of_terms = 2 * (jnp.abs(self.log_terms) + is_observed(steps).any(-1)).sum()

        # A surprising y gives the log likelihood a steep slope in z, which amplifies V's rounding.
        t, sd = self.cavities
        precision, location = self.sites
        slope = precision * (location + t * sd) / (1 + precision * sd**2)
        through_V = (slope**2 * banded.diagonal(steps.V)).sum()

        size = size_of_terms + through_V
        return jnp.finfo(size.dtype).eps * size + jnp.sqrt((self.rounding**2).sum())


class FinalPass(NamedTuple):
    """What the pass with the fitted sites finds."""

    ep: Approximation
    marginals: Marginals  # With whatever else was wanted.
    start: Start  # The posterior of θ_0.


def summarise(
    problem: Problem, fitted: FittedSites | None, wanted: Wanted = _ONLY_CAVITIES
) -> FinalPass:
    """Run the smoother once with the fitted sites, or with those of measurements for None."""
    system = problem.system
    factor = system.steps.factor
    if fitted is None:
        fitted = FittedSites(sites=factor.first_site(None), converged=jnp.array(True))
    sites = fitted.sites
    smoothed, start = marginals(system, sites, wanted._replace(rounding=True))
    cavities = smoothed.cavities

    if factor.is_gaussian:  # Such a factor is its site times a constant height.
        log_terms = _log_terms(smoothed, start, factor.log_height())
    elif fitted.log_terms is None:
        corrections = log_corrections(factor.tilted(cavities, sites), cavities, sites)
        log_terms = _log_terms(smoothed, start, corrections)
    else:
        log_terms = fitted.log_terms

    rounding = _rounding_of_z(problem, sites, smoothed, start)
    is_season_spoilt = turns_wrongly(system.steps, start.law.mean)
    ep = Approximation(
        sites=sites,
        cavities=cavities,
        log_terms=log_terms,
        rounding=rounding,
        conditioning=jnp.where(is_season_spoilt, jnp.inf, start.conditioning),
        converged=fitted.converged,
    )
    return FinalPass(ep=ep, marginals=smoothed, start=start)


def _rounding_of_z(problem: Problem, sites: Sites, smoothed: Marginals, start: Start) -> Array:
    """`Approximation.rounding`: that of the model's own arrays, plus that of the smoother."""
    assert smoothed.rounding is not None
    weight = relevance(smoothed.cavities, sites)
    size = _size_of_start_terms(problem, start) + jnp.abs(problem.system.steps.offset)
    return jnp.finfo(weight.dtype).eps * (jnp.sqrt(weight) * size + smoothed.rounding)


def _size_of_start_terms(problem: Problem, start: Start) -> Array:
    """The size (N, d) of the terms of H θ_0 in the model's basis, where its arrays were rounded."""
    H_transposed = problem.system.steps.H.mT
    mean = start.law.mean
    cov = start.law.cov
    basis = problem.basis
    if basis is not None:
        assert problem.inverse is not None
        H_transposed = matmul(problem.inverse.T, H_transposed)
        mean = matvec(basis, mean)
        cov = matmul(matmul(basis, cov), basis.T)
    size_of_state = jnp.abs(mean) + jnp.sqrt(jnp.abs(diagonal(cov)))
    return (jnp.abs(H_transposed) * size_of_state[:, None]).sum(1)


def approximate(problem: Problem, tolerance: float = 0.0) -> Approximation:
    """EP's approximation of a problem, without derivatives, to the tolerance of `fit_sites`."""
    if checks.is_traced(problem):
        problem = lax.stop_gradient(problem)
    return approximation_by(problem, fit_sites(problem.system, tolerance=tolerance))


@compiled(size=repeated)
def approximation_by(problem: Problem, fitted: FittedSites | None) -> Approximation:
    """The approximation that these sites give, without derivatives."""
    return summarise(lax.stop_gradient(problem), fitted).ep
