"""The Gaussian approximation of the states, for a batch of values of the parameters at once.

The batch is the last axis, and an array that does not vary along it or along time has length one
there. For a panel it runs over the units within each value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sunjax.kalman.conditioning import combine_at_hand
from sunjax.kalman.messages import Message
from sunjax.kalman.posterior import Posterior
from sunjax.kalman.sites import Sites, log_site_integral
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

_MOST_SWEEPS = 40
_UNTIL_ZERO = Tolerances(0.0, 0.0)  # A batch's residual is 1 while it is unfinished, and then 0.


class Systems(NamedTuple):
    """A model given y, for each value. x is its first state, and then its columns' coefficients."""

    a0: Any  # (q, B) The mean of x.
    root: Any  # (q, q, B) Of its covariance.
    steps: Steps
    X: Array | None  # (n, d, q + 1, 1) The columns, at the places of their coefficients in (x, 1).
    guess: Any  # From y alone. For measurements they are exact.
    log_constant: Array  # (n, B) Takes the log mean of the factors to log p(y). −∞ if invalid.
    basis: Array | None = None  # (q, q, B) Takes the state and the columns to the model's state.

    @classmethod
    def of(cls, problem: Problem) -> "Systems":
        """One member."""
        system, steps = problem.system, problem.system.steps._replace(W_root=None)
        constant = problem.log_constant
        constant += steps.factor.log_height().sum(1) if steps.factor.is_gaussian else 0
        (steps, X), basis = split_columns(steps), problem.basis
        if X is not None and basis is None:
            basis = identity(system.P0)
        return cls(system.a0, system.P0_root, steps, X, guess_sites(system), constant, basis)


class Gaussian(NamedTuple):
    """The systems times their sites, after the filter."""

    each: Forward  # Its `after` is only P.
    mean: Array  # (q, B) Of x.
    root: Array  # (q, q, B)
    log_evidence: Array  # (B,) log E Π sites, plus the systems' constants.
    message: Message  # What the sites say about x, with the batch first.


@compiled(size=repeated)
def _forward(steps: Steps, sites: Sites, X: Array | None) -> tuple[Forward, Array]:
    return run_forward(steps, sites, X, lambda at: Forward(*at[:2], None, None, at.after[1]))[1:]


def filter_all(systems: Systems, sites: Sites) -> Gaussian:
    """The forward pass, whose one program serves every outcome, and the law of x."""
    each, own = _forward(systems.steps._replace(factor=None), sites, systems.X)
    xp, (own, at, v, *prior) = namespace(), at_hand((own, each.update, each.v, *systems[:2]))
    a0, root = (xp.broadcast_to(xp.moveaxis(x, -1, 0), (len(own), *x.shape[:-1])) for x in prior)
    message = Message(own[..., :-1], -own[..., -1])
    *law, log_overlap = combine_at_hand(a0, root, message)
    mean, root = (xp.moveaxis(x, 0, -1).astype(v.dtype) for x in law)
    v = xp.einsum("tdib,ib->tdb", v[:, :, :-1], mean.copy()) + v[:, :, -1]  # Nothing cancels here.
    terms = xp.einsum("tib,tijb,tjb->tb", v, at.F_inverse, v) + at.log_determinant
    log_evidence = log_overlap + (at_hand(systems.log_constant) - terms / 2).sum(0, float)
    return Gaussian(each, mean, root, log_evidence, message)


class Fitted(NamedTuple):
    """EP after some sweeps."""

    sweep: Sweep
    # For each z, the share of its cavity's variance that is not noise, and `Tilted.tail_share`.
    shares: tuple[Array, Array]
    log_evidence: Array  # (B,) EP's.
    mismatch: Array  # (B,) Of the sites before the last sweep. It is zero at EP's fixed point.
    turn: Any

    def flattened(self) -> Sites:
        """Sites for drawing paths: less precise where a factor is flat on one side.

        A Gaussian falls off too fast there, which gives the weights a heavy tail. But the more
        degrees of freedom such sites pin down, the more it costs to loosen them all.
        """
        (sites, mean, sd, *_), (from_states, tail_share) = self[:2]
        unlike = (1 - tail_share) ** 2 * from_states
        degrees = (unlike**2 * sites.precision * sd**2 * from_states).sum((0, 1))
        lost = unlike * namespace().minimum(0.85, 2 / (degrees + 1e-9) ** 0.5)
        moved = (sites.location - mean) * lost / (1 - lost)  # This keeps the slope at the mean.
        return Sites(sites.precision * (1 - lost), sites.location + moved)


def without_negative_sites(factor: Factor, tilted: Tilted) -> Tilted:
    """With a weak site of the same slope in place of each, so that every value has a proper law."""
    if factor.is_log_concave:
        return tilted
    weak = -1e-2 * tilted.site.precision
    own = Sites(weak, tilted.mean + tilted.slope / weak)
    return tilted._replace(site=select(weak > 0, own, tilted.site))


@compiled(size=repeated)
def tilt_all(steps: Steps, sites: Sites, each: Forward, mean: Any, cov: Any) -> tuple:
    """The backward pass: the cavities, and their products with the factors."""
    plain, each = steps._replace(factor=None), each._replace(after=None)
    cavities = run_backward(plain, sites, each, Posterior.cavities, mean, cov)
    tilted = without_negative_sites(steps.factor, steps.factor.tilted(cavities, sites))
    correction = tilted.log_mass - log_site_integral(cavities, sites)
    return cavities.sd, tilted._replace(log_mass=correction)


class _Found(NamedTuple):
    """What is kept of a sweep: the fields of `Fitted` that follow its sites."""

    shares: tuple[Array, Array]
    log_evidence: Array
    mismatch: Array


def _sweep_while(
    is_unfinished: Callable[[_Found, Array], Array | bool],
    systems: Systems,
    start: Sites,
    most: int | Array,
) -> Fitted:
    """`is_unfinished` sees what a sweep found, and the most (B,) that a z moved in it."""
    xp = namespace()

    def refit(sites: Sites) -> tuple[Tilted, _Found]:
        found = filter_all(systems, sites)
        cov = xp.moveaxis(found.root.T.mT @ found.root.T, 0, -1)
        sd, tilted = at_hand(tilt_all(systems.steps, sites, *found[:2], cov))
        noise = xp.diagonal(at_hand(systems.steps.V), 0, 1, 2).mT
        shares = xp.maximum(1 - noise / sd**2, 0), tilted.tail_share
        return tilted, _Found(shares, found.log_evidence + tilted.log_mass.sum((0, 1), float), none)

    def assess(_: _Found, found: _Found, progress: Progress) -> tuple[_Found, Array]:
        mismatch = (progress.shift**2 + progress.sharpening**2 / 2).sum((0, 1), float)
        # Sites that are far off can make the evidence far too high.
        found = _Found(found.shares, found.log_evidence - mismatch, mismatch)
        more = is_unfinished(found, progress.moved.max((0, 1)))
        return found, xp.asarray(more, start.precision.dtype)

    zeros, none = xp.zeros_like(start.precision), xp.zeros(start.precision.shape[-1])
    blank = _Found((zeros, zeros), none, none)
    end = run_sweeps(refit, assess, start, blank, _UNTIL_ZERO, most)[0]
    return Fitted(end.sweep, *end.found, end.turns)


def fit_all(systems: Systems, start: Sites, sweeps: Any = None, cold: Any = False) -> Fitted:
    """So many sweeps from these sites, or by default until the likely values have converged.

    Many weak sites can each be nearly right, and together far off. So from a `cold` start the
    signals must also have come to rest.
    """
    if sweeps is not None:
        return _sweep_while(lambda *_: True, systems, start, sweeps)

    def is_unfinished(found: _Found, moved: Array) -> Array:
        xp = namespace()
        evidence = xp.where(xp.isfinite(found.log_evidence), found.log_evidence, -np.inf)
        likely = evidence + found.mismatch >= evidence.max() - 15
        unsettled = likely & ((found.mismatch > 0.05) | (cold & (moved > 0.03)))
        return unsettled.sum() > 0.1 * likely.sum()

    return _sweep_while(is_unfinished, systems, start, _MOST_SWEEPS * (1 + 4 * cold))


def unvisited_mass(systems: Systems, fitted: Fitted) -> Array:
    """For each member (B,), about the posterior's mass where its Gaussian's paths never go."""
    found = filter_all(systems, fitted.sweep.sites)
    cov = namespace().moveaxis(found.root.T.mT @ found.root.T, 0, -1)
    sites = fitted.sweep.sites, fitted.flattened()
    return at_hand(_unvisited_mass(systems.steps, *sites, found.each, found.mean, cov))


@compiled()
def _unvisited_mass(
    steps: Steps, sites: Sites, flattened: Sites, each: Forward, mean: Array, cov: Array
) -> Array:
    plain, each = steps._replace(factor=None), each._replace(after=None)
    cavities = run_backward(plain, sites, each, Posterior.cavities, mean, cov)
    return steps.factor.unvisited_mass(cavities, flattened).sum((0, 1))


def fit_near(systems: Systems, start: Sites) -> Fitted:
    """For members that all matter, from sites that are nearly right. One sweep is often enough."""
    return _sweep_while(lambda found, _: (found.mismatch > 1).mean() > 0.1, systems, start, 6)


class Bank(NamedTuple):
    """EP's sites at one batch of values. Any other value starts from those of the nearest."""

    x: Array  # (width, k) NaN where there are none.
    sites: Sites  # (n, d, B)
    flattened: Sites

    def nearest(self, x: Array, spread: Array, sites: Sites) -> Sites:
        """Of either kind of its sites, those for these values."""
        xp, size = namespace(), sites.precision.shape[-1]
        width = min(len(x), size)  # Systems that no parameter changes have one member.
        distance = (((x[:width, None] - self.x[:width]) / spread) ** 2).sum(-1)
        own = xp.where(xp.isnan(distance), np.inf, distance).argmin(1)
        members = (own[:, None] * (size // width) + np.arange(size // width)).ravel()
        return Sites(*(xp.take(known, members, 2) for known in sites))

    def renewed(self, x: Array, fitted: Fitted) -> "Bank":
        """The bank of a batch that was just fitted, unless none of it is of use."""
        xp, width = namespace(), min(len(x), len(fitted.mismatch))
        mismatch = (fitted.mismatch + 0 * fitted.log_evidence).reshape(width, -1).max(1)
        usable = mismatch < 1 + 2 * xp.where(xp.isnan(mismatch), np.inf, mismatch).min()
        sites = fitted.sweep.sites, fitted.flattened()
        return select(usable.any(), Bank(xp.where(usable[:, None], x, np.nan), *sites), self)
