"""The Gaussian approximation of the states, for a batch of values of the parameters at once.

Given the parameters, the model is a linear Gaussian system with a factor on each z. With a
Gaussian site in place of each factor, the augmented Kalman filter of kalman/recursions.py gives

    log Z = log E Π_k site_k(z_k),

and the law of x, which is the first state followed by any fixed coefficients. That is
`filter_all`. EP then chooses the sites, as in smoothing/ep.py, and approximates the likelihood by

    log p(y | parameters) ≈ log Z + Σ_k log(E factor_k(z_k) / E site_k(z_k)),

with each mean taken under the cavity of z_k. That is `fit_all`, or `fit_near` from a good start.

There are n steps, each with d sites, and x has length q. The batch of B members is the last axis.
An array that does not vary along the batch, or along time, has length one there. For a panel the
batch runs over the units within each value of the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.kalman.conditioning import combine_batch
from sunjax.kalman.messages import Message
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.kalman.smoother import Forward, run_backward, run_forward, split_columns
from sunjax.kalman.state_space import Steps
from sunjax.models.observations import Problem
from sunjax.numerics.linalg import identity
from sunjax.outcomes.factors import Factor, Tilted
from sunjax.runtime.compiling import compiled, repeated, select
from sunjax.runtime.iterating import Tolerances
from sunjax.runtime.waiting import at_hand, namespace
from sunjax.smoothing.ep import guess_sites
from sunjax.smoothing.sweeps import Progress, Sweep, run_sweeps

# When EP stops. These trade sweeps against the quality of the sites, which only steer a sampler.
_MOST_SWEEPS = 40
_MOST_COLD_SWEEPS = 200  # From sites that were guessed from y alone.
_MOST_NEAR_SWEEPS = 6  # From sites that are nearly right.
_LIKELY = 15  # A member matters if its log evidence may be within this of the highest.
_SETTLED_MISMATCH = 0.05  # In units of log evidence.
_NEAR_MISMATCH = 1  # The same, for `fit_near`.
_AT_REST = 0.03  # A z is at rest if a sweep moves it by no more than this many of its sds.
_STRAGGLERS = 0.1  # The share of the members that a batch does not wait for.
_UNTIL_ZERO = Tolerances(0.0, 0.0)  # A batch's residual is 1 while it is unfinished, and then 0.

# How much precision `Fitted.flattened` takes from a site. More would lighten the tail of the
# paths' weights, but make the typical weight less even.
_MOST_FLATTENING = 0.85
_TOTAL_FLATTENING = 2  # It is divided by the root of the degrees of freedom that are loosened.

_WEAK_SHARE = 1e-2  # Of the size of a negative precision, for the site that replaces it.


class Systems(NamedTuple):
    """A model given y, for each member. x is its first state, and then its columns' coefficients.

    A caller may blank a field with None, to keep it out of a program that does not read it.
    """

    a0: Numbers  # (q, B) The prior mean of x.
    root: Numbers  # (q, q, B) A root of its prior covariance.
    steps: Steps
    X: Array | None  # (n, d, q + 1, 1) The columns, at the places of their coefficients in (x, 1).
    guess: Sites  # (n, d, B) Sites from y alone. For measurements they are exact.
    log_constant: Array  # (n, B) Takes the log mean of the factors to log p(y). −∞ if invalid.
    basis: Array | None = None  # (q, q, B) Takes the state and the columns to the model's state.

    @classmethod
    def of(cls, problem: Problem) -> "Systems":
        """One member, without the batch's axis, which `vmap` can add."""
        system = problem.system
        steps = system.steps._replace(W_root=None)
        # A measurement's factor is its site times a constant.
        log_heights = steps.factor.log_height().sum(1) if steps.factor.is_gaussian else 0
        log_constant = problem.log_constant + log_heights
        steps, X = split_columns(steps)
        basis = problem.basis
        if X is not None and basis is None:
            basis = identity(system.P0)
        return cls(
            a0=system.a0,
            root=system.P0_root,
            steps=steps,
            X=X,
            guess=guess_sites(system),
            log_constant=log_constant,
            basis=basis,
        )


def batch_first(array: Numbers, size: int) -> Array:
    """An array (…, B) or (…, 1) as one of shape (B, …), for a batch of this size."""
    xp = namespace()
    return xp.broadcast_to(xp.moveaxis(array, -1, 0), (size, *array.shape[:-1]))


class Gaussian(NamedTuple):
    """The systems times their sites, after the filter."""

    each: Forward  # What the filter left of each step. Its `after` is only P.
    mean: Array  # (q, B) The posterior mean of x.
    root: Array  # (q, q, B) A root of its posterior covariance.
    log_evidence: Array  # (B,) log E Π sites, plus the systems' constants.
    message: Message  # What the sites say about x, with the batch first.

    @property
    def cov(self) -> Array:
        """The posterior covariance (q, q, B) of x."""
        transposed = self.root.T  # With the batch first, as a product of matrices needs it.
        return namespace().moveaxis(transposed.mT @ transposed, 0, -1)


def filter_all(systems: Systems, sites: Sites) -> Gaussian:
    """The forward pass of the Kalman filter under sites (n, d, B), and the posterior of x."""
    xp = namespace()
    # Without the factor, one program serves every outcome.
    each, quadratic_form = _forward(systems.steps._replace(factor=None), sites, systems.X)
    quadratic_form, update, v = at_hand((quadratic_form, each.update, each.v))
    size = len(quadratic_form)

    a0 = batch_first(at_hand(systems.a0), size)
    prior_root = batch_first(at_hand(systems.root), size)
    message = Message(quadratic_form[..., :-1], -quadratic_form[..., -1])
    mean, root, log_overlap = combine_batch(a0, prior_root, message)
    mean = xp.moveaxis(mean, 0, -1).astype(v.dtype)
    root = xp.moveaxis(root, 0, -1).astype(v.dtype)

    # The innovations are taken at the posterior mean of x, so nothing cancels in their squares.
    innovations = xp.einsum("tdib,ib->tdb", v[:, :, :-1], mean.copy()) + v[:, :, -1]
    squares = xp.einsum("tib,tijb,tjb->tb", innovations, update.F_inverse, innovations)
    log_terms = at_hand(systems.log_constant) - (squares + update.log_determinant) / 2
    log_evidence = log_overlap + log_terms.sum(0, dtype=float)
    return Gaussian(each=each, mean=mean, root=root, log_evidence=log_evidence, message=message)


@compiled(size=repeated)
def _forward(steps: Steps, sites: Sites, X: Array | None) -> tuple[Forward, Array]:
    """What the filter leaves of each step, and Σ v'F⁻¹v as a matrix (B, q, q + 1) on (x, 1)."""

    def keep(step: Forward) -> Forward:
        filtered_P = step.after[1]
        return Forward(update=step.update, v=step.v, term_size=None, before=None, after=filtered_P)

    _, each, quadratic_form = run_forward(steps, sites, X, keep)
    return each, quadratic_form


class Fitted(NamedTuple):
    """EP after some sweeps."""

    sweep: Sweep  # The last one, with the sites that it left.
    state_share: Array  # (n, d, B) The share of each cavity's variance that is not noise.
    tail_share: Array  # (n, d, B) The share of each site's precision that its factor keeps far out.
    log_evidence: Array  # (B,) EP's log likelihood, less the mismatch.
    mismatch: Array  # (B,) How far off the sites were before the last sweep. Zero at a fixed point.
    num_sweeps: Array

    def flattened(self) -> Sites:
        """Sites for drawing paths: less precise where a factor is flat on one side.

        A Gaussian falls off too fast there, which gives the weights a heavy tail. But the more
        degrees of freedom such sites pin down, the more it costs to loosen them all.
        """
        xp = namespace()
        sites = self.sweep.sites
        # A z's noise is integrated out and not drawn, so only the states' share of it counts.
        one_sidedness = (1 - self.tail_share) ** 2 * self.state_share
        pinned = one_sidedness**2 * sites.precision * self.sweep.sd**2 * self.state_share
        degrees_of_freedom = pinned.sum((0, 1))
        affordable = _TOTAL_FLATTENING / (degrees_of_freedom + 1e-9) ** 0.5
        lost = one_sidedness * xp.minimum(_MOST_FLATTENING, affordable)
        # This move keeps each site's slope at the posterior mean.
        move = (sites.location - self.sweep.mean) * lost / (1 - lost)
        return Sites(precision=sites.precision * (1 - lost), location=sites.location + move)


def fit_all(
    systems: Systems, start: Sites, sweeps: int | Array | None = None, cold: bool | Array = False
) -> Fitted:
    """EP from these sites, for so many sweeps, or by default until the likely members converge.

    Many weak sites can each be nearly right, and together far off. So from a `cold` start, whose
    sites were only guessed, the signals must also have come to rest.
    """
    if sweeps is not None:
        return _sweep_while(lambda findings, moved: True, systems, start, sweeps)
    xp = namespace()

    def is_unfinished(findings: _Findings, moved: Array) -> Array:
        evidence = xp.where(xp.isfinite(findings.log_evidence), findings.log_evidence, -np.inf)
        is_likely = evidence + findings.mismatch >= evidence.max() - _LIKELY
        is_moving = cold & (moved > _AT_REST)
        is_unsettled = is_likely & ((findings.mismatch > _SETTLED_MISMATCH) | is_moving)
        return is_unsettled.sum() > _STRAGGLERS * is_likely.sum()

    most_sweeps = xp.where(cold, _MOST_COLD_SWEEPS, _MOST_SWEEPS)
    return _sweep_while(is_unfinished, systems, start, most_sweeps)


def fit_near(systems: Systems, start: Sites) -> Fitted:
    """EP for members that all matter, from sites that are nearly right. One sweep often does."""

    def is_unfinished(findings: _Findings, moved: Array) -> Array:
        return (findings.mismatch > _NEAR_MISMATCH).mean() > _STRAGGLERS

    return _sweep_while(is_unfinished, systems, start, _MOST_NEAR_SWEEPS)


class _Findings(NamedTuple):
    """What is kept of a sweep, beside its sites. The fields are as in `Fitted`."""

    state_share: Array
    tail_share: Array
    log_evidence: Array
    mismatch: Array


def _sweep_while(
    is_unfinished: Callable[[_Findings, Array], Array | bool],
    systems: Systems,
    start: Sites,
    most_sweeps: int | Array,
) -> Fitted:
    """Sweeps of EP, for as long as `is_unfinished` says so.

    That function sees a sweep's findings, and the most (B,) that any z of a member moved in it.
    """
    xp = namespace()
    blank = _Findings(
        state_share=xp.zeros_like(start.precision),
        tail_share=xp.zeros_like(start.precision),
        log_evidence=xp.zeros(start.precision.shape[-1]),
        mismatch=xp.zeros(start.precision.shape[-1]),
    )

    def refit(sites: Sites) -> tuple[Tilted, _Findings]:
        gaussian = filter_all(systems, sites)
        cavity_sd, tilted = at_hand(
            tilt_all(systems.steps, sites, gaussian.each, gaussian.mean, gaussian.cov)
        )
        noise_variance = xp.diagonal(at_hand(systems.steps.V), axis1=1, axis2=2).mT
        findings = _Findings(
            state_share=xp.maximum(1 - noise_variance / cavity_sd**2, 0),
            tail_share=tilted.tail_share,
            log_evidence=gaussian.log_evidence + tilted.log_mass.sum((0, 1), dtype=float),
            mismatch=blank.mismatch,  # It is known only once the sites have been updated.
        )
        return tilted, findings

    def assess(_: _Findings, findings: _Findings, progress: Progress) -> tuple[_Findings, Array]:
        # To second order, twice the Kullback-Leibler divergence by which a refit moves each z.
        divergences = progress.shift**2 + progress.sharpening**2 / 2
        mismatch = divergences.sum((0, 1), dtype=float)
        # Sites that are far off can make the evidence far too high.
        log_evidence = findings.log_evidence - mismatch
        findings = findings._replace(log_evidence=log_evidence, mismatch=mismatch)
        unfinished = is_unfinished(findings, progress.moved.max((0, 1)))
        return findings, xp.asarray(unfinished, start.precision.dtype)

    end, _ = run_sweeps(refit, assess, start, blank, _UNTIL_ZERO, most_sweeps)
    return Fitted(
        sweep=end.sweep,
        state_share=end.found.state_share,
        tail_share=end.found.tail_share,
        log_evidence=end.found.log_evidence,
        mismatch=end.found.mismatch,
        num_sweeps=end.turns,
    )


@compiled(size=repeated)
def tilt_all(
    steps: Steps, sites: Sites, each: Forward, mean: Array, cov: Array
) -> tuple[Array, Tilted]:
    """The sd of each cavity, and each cavity times its factor, given the posterior of x.

    The result's `log_mass` is less that of the cavity times the site, so it is the z's term in
    EP's correction to the evidence.
    """
    cavities = _cavities(steps, sites, each, mean, cov)
    tilted = without_negative_sites(steps.factor, steps.factor.tilted(cavities, sites))
    correction = tilted.log_mass - log_site_integral(cavities, sites)
    return cavities.sd, tilted._replace(log_mass=correction)


def _cavities(steps: Steps, sites: Sites, each: Forward, mean: Array, cov: Array) -> Cavities:
    """The backward pass of the smoother, which gives the law of each z without its own site."""
    steps = steps._replace(factor=None)
    each = each._replace(after=None)
    return run_backward(steps, sites, each, Posterior.cavities, mean, cov)


def without_negative_sites(factor: Factor, tilted: Tilted) -> Tilted:
    """The tilted laws, with a weak site of the same slope in place of each of negative precision.

    So every member's Gaussian is a proper law.
    """
    if factor.is_log_concave:
        return tilted
    precision = -_WEAK_SHARE * tilted.site.precision
    weak = Sites(precision=precision, location=tilted.mean + tilted.slope / precision)
    return tilted._replace(site=select(precision > 0, weak, tilted.site))


def unvisited_mass(systems: Systems, fitted: Fitted) -> Array:
    """For each member (B,), about the posterior's mass where its Gaussian's paths never go."""
    sites = fitted.sweep.sites
    gaussian = filter_all(systems, sites)
    mass = _unvisited_mass(
        systems.steps, sites, fitted.flattened(), gaussian.each, gaussian.mean, gaussian.cov
    )
    return at_hand(mass)


@compiled()
def _unvisited_mass(
    steps: Steps, sites: Sites, flattened: Sites, each: Forward, mean: Array, cov: Array
) -> Array:
    cavities = _cavities(steps, sites, each, mean, cov)
    return steps.factor.unvisited_mass(cavities, flattened).sum((0, 1))
