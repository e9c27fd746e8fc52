"""Independent draws of the parameters and the states together.

A proposal is a value φ of the parameters, drawn from a law q, and a path of the states, drawn from
a Gaussian approximation given φ. The path's weight L estimates p(y | φ) without bias. So the pair
has the importance weight

    w = prior(φ) · L / q(φ),

and the mean of w is the evidence p(y). The sampler has four stages:

1. It fits q to the posterior of φ, with EP's likelihood in place of the true one (adaptation.py).
2. A trial batch shows how many sweeps and particles a path needs (effort.py).
3. It makes proposals in batches, and keeps R of them by rejection control, as `sample_posterior`
   does (smoothing/rejection_control.py). It stops once their law is within the tolerance of the
   posterior, in total variation.
4. It reads the evidence and any failures off the weights.

Outside `jit` all of this file runs in NumPy, and only the passes over time are compiled.
"""

import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.learning.conditionals import Systems
from sunjax.learning.joint.adaptation import Adaptation, adapt
from sunjax.learning.joint.batch_likelihood import BatchLikelihood
from sunjax.learning.joint.effort import Effort, choose_effort
from sunjax.learning.joint.parameter_proposal import ParameterProposal
from sunjax.learning.joint.site_cache import SiteCache
from sunjax.learning.joint.survivors import Proposals, no_survivors, store
from sunjax.numerics.importance import log_sum
from sunjax.numerics.uniforms import substream
from sunjax.runtime.failures import Cause, Failures, succeeded
from sunjax.runtime.internals import is_eager
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Estimate, JointDraws
from sunjax.runtime.waiting import at_hand, expect, loop, namespace, scan
from sunjax.smoothing.rejection_control import FEWEST_PROPOSALS, Limits, Pool, empty_pool, take_in

Values = TypeVar("Values", bound=Numbers)  # NumPy's arrays outside `jit`, and JAX's inside.

USABLE_DISTANCE = 0.1  # The largest distance that a bounded wait accepts.
_NEAR = 3  # A value is near the posterior if it is within this many spreads of the centre.
_USUAL_PROPOSALS = 2  # For each draw, when a wait is predicted.

# A batch's size, in values and in the numbers that their arrays hold.
_WIDEST = 128
_NARROW = 32
_FITS_THE_CACHE = 2**22
_FITS_THE_MEMORY = 2**26

_SHORTEN = "Fewer draws shorten it, and progress=True shows how far it is."
_BAD_PRIOR = "log_prior is not finite at the starting params."
_BAD_MODEL = "build gives an invalid model at the starting params, or y does not suit it."
_IMPROPER = (
    "The prior is improper in effect: log_prior does not fall off along some parameter, and the "
    "likelihood does not make up for it, as for the log of a variance. Give each a proper prior."
)
_LOST = (
    "The likelihood is NaN for some likely parameters. A likelihood that is not log-concave "
    "can cause this, and so can an explosive G. Narrow the prior."
)
_UNVISITED = (
    "The likelihood has a narrow spike and a wide tail, and the joint sampler's paths do not reach "
    "all of that tail. `distance` says how far off the draws may be. Use fit and sample_posterior."
)


class Target(NamedTuple, Generic[Values]):
    """A posterior. Its functions take a batch (width, k) of values of the k parameters."""

    systems_at: Callable[[Values], Systems]  # With a member for each unit of each value.
    log_prior: Callable[[Values], Values]  # (width,)
    start: Values  # (k,) A value at which the model is valid.
    width: int  # The number of values in a batch.
    steps: slice  # Those whose states are wanted.
    units: int = 1  # Of a panel.
    earlier: np.ndarray | None = None  # (R, k) Draws from a posterior that is near this one.


def batch_width(size: int) -> int:
    """The number of values in a batch, if each takes arrays of this size. It is a power of two.

    A batch that fits the cache is quickest, but a narrow one is slow, so a batch is made narrower
    than `_NARROW` only if memory demands it.
    """
    for_the_cache = min(_FITS_THE_CACHE // size, _WIDEST)
    for_the_memory = min(_FITS_THE_MEMORY // size, _NARROW)
    width = max(for_the_cache, for_the_memory, 1)
    return 2 ** (width.bit_length() - 1)


class JointSample(NamedTuple):
    """What the sampler returns."""

    draws: JointDraws  # Its params are (R, k), and its samples (R, units, steps, p).
    x: Array  # (R, units, q) Each draw's first state, and then any fixed coefficients.
    failures: Failures


@np.errstate(all="ignore")  # Far from the posterior, values overflow and get no weight.
def sample(
    seed: Numbers, target: Target, count: int, limits: Limits, bounded: bool, progress: bool
) -> JointSample:
    """Independent draws from the target.

    Args:
        seed: (2,) of all the random numbers.
        target: the posterior.
        count: R, the number of draws.
        limits: the distance from the posterior to reach, and the budget of proposals.
        bounded: whether to end short of that distance, after a few times the usual work.
        progress: whether to show progress.
    """
    status = Status(progress)
    seeds = _Seeds.of(seed)
    likelihood = BatchLikelihood(target.systems_at, target.start, target.width, target.units)

    adaptation = _find_parameters(seeds.adaptation, target, likelihood, status)
    may_start = succeeded(_failures_at_start(adaptation))
    proposal = adaptation.proposal
    effort = choose_effort(seeds.trial, likelihood, target.log_prior, proposal, adaptation.cache)

    proposer = _Proposer(
        seeds=seeds,
        target=target,
        likelihood=likelihood,
        proposal=proposal,
        cache=adaptation.cache,
        effort=effort,
    )
    stopping = _choose_stopping(limits, effort, count, bounded)
    run = _propose_until_done(proposer, stopping, count, may_start, status)
    status.end()
    return _conclude(run, adaptation, stopping, effort.unvisited, may_start)


class _Seeds(NamedTuple):
    """An independent seed for each use."""

    adaptation: Array
    trial: Array
    parameters: Array
    paths: Array
    priorities: Array  # Of rejection control.

    @classmethod
    def of(cls, seed: Numbers) -> "_Seeds":
        seeds = namespace().transpose(substream(seed, np.arange(5)))
        return cls(
            adaptation=seeds[0],
            trial=seeds[1],
            parameters=seeds[2],
            paths=seeds[3],
            priorities=seeds[4],
        )


def _find_parameters(
    seed: Array, target: Target, likelihood: BatchLikelihood, status: Status
) -> Adaptation[SiteCache]:
    """Adapt the parameters' proposal. A round has more points than a batch, so it takes several."""
    k = len(target.start)

    def log_prior(points: Array) -> Array:
        def one_batch(_: None, values: Array) -> tuple[None, Array]:
            return None, target.log_prior(values)

        _, by_batch = scan(one_batch, None, points.reshape(-1, target.width, k))
        return by_batch.ravel()

    def log_likelihood(
        points: Array, spread: Array, cache: SiteCache, rounds: Array
    ) -> tuple[Array, SiteCache]:
        def one_batch(cache: SiteCache, values: Array) -> tuple[SiteCache, Array]:
            return likelihood.by_ep(values, spread, cache)

        status.show("finding the parameters", rounds + 1)
        cache, by_batch = scan(one_batch, cache, points.reshape(-1, target.width, k))
        return by_batch.ravel(), cache

    empty = SiteCache.empty(target.width, k, at_hand(likelihood.at_start.guess))
    return adapt(seed, target.start, log_prior, log_likelihood, empty, target.earlier)


def _failures_at_start(adaptation: Adaptation[SiteCache]) -> Failures:
    """Why there is no point in proposing."""
    has_bad_prior = ~namespace().isfinite(adaptation.log_prior_at_start)
    has_no_valid_point = adaptation.highest_level == -np.inf
    return {
        (Cause.INPUT, _BAD_PRIOR): has_bad_prior,
        (Cause.INPUT, _BAD_MODEL): ~has_bad_prior & has_no_valid_point,
        (Cause.NO_MAXIMUM, _IMPROPER): adaptation.is_improper,
    }


class _Stopping(NamedTuple):
    """When to stop proposing."""

    tolerance: float | Numbers  # The caller's, for the whole distance.
    limits: Limits  # The pool's. Their tolerance is for the part that the weights can see.
    patience: (
        float | Numbers
    )  # After so many proposals, a distance within `USABLE_DISTANCE` will do.


def _choose_stopping(limits: Limits, effort: Effort, count: int, bounded: bool) -> _Stopping:
    tolerance = limits.tolerance
    # The weights answer for what they can see, and for at least half of the tolerance.
    unseen = namespace().minimum(effort.unvisited, tolerance / 2)
    limits = limits._replace(tolerance=tolerance - unseen)
    if not bounded:
        return _Stopping(tolerance=tolerance, limits=limits, patience=limits.budget)
    patience = max(count, FEWEST_PROPOSALS) * _proposals_worth_waiting_for(effort.particles)
    limits = limits._replace(budget=2 * patience)  # For draws that are not yet even usable.
    return _Stopping(tolerance=tolerance, limits=limits, patience=patience)


def _proposals_worth_waiting_for(particles: int) -> float:
    """The proposals for each draw after which a bounded wait settles for a usable distance.

    The more particles a proposal has, the longer it takes, so the fewer are waited for: 15 with
    one particle, 9 with 8, 6 with 32, and 4 with 128 or 512. The two constants only set a
    trade-off. Larger ones would let more hard posteriors reach the tolerance, and make the user
    wait longer for those that never do.
    """
    at_any_cost = 3
    while_cheap = 24 // (1 + particles**0.5)
    return at_any_cost + while_cheap


class _Proposer(NamedTuple):
    """All that a proposal depends on, beside its id number."""

    seeds: _Seeds
    target: Target
    likelihood: BatchLikelihood
    proposal: ParameterProposal
    cache: SiteCache
    effort: Effort

    def propose(self, ids: Array) -> "_Batch":
        """The proposals with these id numbers (width,), and their weights."""
        xp = namespace()
        values = self.proposal.draw(self.seeds.parameters, ids)
        systems = self.target.systems_at(values)
        log_prior = self.target.log_prior(values)
        spread = self.proposal.spread
        sites = self.likelihood.sites_for_paths(
            systems, values, spread, self.cache, self.effort.sweeps
        )
        paths = self.likelihood.by_paths(
            self.seeds.paths, ids, systems, sites, self.effort.particles
        )
        log_likelihood = self.likelihood.total(systems, paths.log_likelihood)
        log_weights = log_likelihood + log_prior - self.proposal.log_density(values)

        # A weight is lost if it is NaN or +∞. Only a loss near the posterior counts. Far out, the
        # proposal's tails overflow any model.
        is_lost = ~(log_weights < np.inf)
        is_near = (abs(values - self.proposal.centres[0]) < _NEAR * spread).all(1)
        matters = is_near & (log_prior > -np.inf)
        proposals = Proposals(
            ids=ids,
            params=values,
            x=self._by_value(paths.x),
            states=self._by_value(paths.states[self.target.steps]),
        )
        return _Batch(
            proposals=proposals,
            log_weights=xp.where(is_lost, -np.inf, log_weights),
            num_lost=(matters & is_lost).sum(dtype=np.uint32),
        )

    def _by_value(self, by_member: Array) -> Array:
        """An array (…, B) as one of shape (width, units, …)."""
        batch_first = namespace().moveaxis(by_member, -1, 0)
        return batch_first.reshape(self.target.width, self.target.units, *batch_first.shape[1:])

    def empty_rows(self, count: int) -> Proposals:
        """Room for this many of its proposals."""
        systems = self.likelihood.at_start
        p = systems.steps.H.shape[2] if systems.basis is None else len(systems.basis)
        num_steps = self.target.steps.stop - self.target.steps.start
        return no_survivors(
            count,
            k=len(self.target.start),
            x_shape=(self.target.units, len(systems.a0)),
            states_shape=(self.target.units, num_steps, p),
            dtype=systems.guess.location.dtype,
        )


class _Batch(NamedTuple):
    """A batch of weighted proposals."""

    proposals: Proposals
    log_weights: Array  # (width,)
    num_lost: Array  # The number near the posterior whose weight could not be computed.


class _Run(NamedTuple):
    """The state of the loop over batches."""

    unfinished: Array
    pool: Pool
    survivors: Proposals
    log_sum_of_squares: Array  # Of all weights so far, for the evidence's standard error.
    num_lost: Array


def _propose_until_done(
    proposer: _Proposer, stopping: _Stopping, count: int, may_start: Array, status: Status
) -> _Run:
    xp = namespace()
    width = proposer.target.width

    def take_batch(run: _Run) -> _Run:
        began = time.monotonic()
        batch = proposer.propose(run.pool.proposed + np.arange(width, dtype=np.uint32))
        needs_more, pool = take_in(
            run.pool, proposer.seeds.priorities, batch.log_weights, stopping.limits
        )
        has_hope = (pool.total > -np.inf) | (pool.proposed < FEWEST_PROPOSALS)
        is_patient = (pool.proposed < stopping.patience) | (pool.distance > USABLE_DISTANCE)
        survivors = store(run.survivors, batch.proposals, pool)

        # The first batch may have compiled, so the second is timed.
        if is_eager() and pool.proposed == 2 * width and not status.wanted:
            seconds = time.monotonic() - began
            expect(seconds * _USUAL_PROPOSALS * count / width, _SHORTEN)
        status.show("proposing", pool.proposed, distance=pool.distance)
        return _Run(
            unfinished=needs_more & has_hope & is_patient,
            pool=pool,
            survivors=survivors,
            log_sum_of_squares=xp.logaddexp(run.log_sum_of_squares, log_sum(2 * batch.log_weights)),
            num_lost=run.num_lost + batch.num_lost,
        )

    default_float = xp.zeros(()).dtype
    first = _Run(
        unfinished=may_start,
        pool=empty_pool(count, default_float),
        survivors=proposer.empty_rows(count),
        log_sum_of_squares=xp.array(-np.inf, default_float),
        num_lost=xp.zeros((), np.uint32),
    )
    return loop(lambda run: run.unfinished, take_batch, first)


def _conclude(
    run: _Run,
    adaptation: Adaptation[SiteCache],
    stopping: _Stopping,
    unvisited: Array | float,
    has_started: Array,
) -> JointSample:
    """The draws, their distance, the evidence and all failures, once the proposing has ended."""
    xp = namespace()
    pool = run.pool
    kept = jax.tree.map(lambda rows: rows[:-1], run.survivors)  # Without the spare row.
    distance = xp.minimum(pool.distance + unvisited, 1).astype(pool.distance.dtype)

    of_the_run = pool.failures(stopping.limits, "use NumPyro, as the manual shows")
    of_the_run[Cause.OVERFLOW, _LOST] = _has_overflowed(run, kept.states, stopping.limits)
    is_mostly_unvisited = unvisited > stopping.tolerance / 2
    is_too_far = distance > stopping.tolerance
    of_the_run[Cause.UNEVEN_WEIGHTS, _UNVISITED] = is_too_far & is_mostly_unvisited

    failures = {cause: has_started & happened for cause, happened in of_the_run.items()}
    failures |= _failures_at_start(adaptation)
    # If the prior is flat and the run failed, the prior is the likely reason.
    blames_prior = has_started & adaptation.prior_is_flat & ~succeeded(of_the_run)
    failures[Cause.NO_MAXIMUM, _IMPROPER] |= blames_prior
    ok = succeeded(failures)

    log_evidence, stderr = _log_evidence(run, unvisited)
    estimate = Estimate(
        value=xp.where(has_started, log_evidence, np.nan),
        stderr=xp.where(has_started, stderr, np.nan),
        ok=ok,
    )
    draws = JointDraws(
        params=kept.params,
        samples=kept.states,
        log_evidence=estimate,
        distance=distance,
        acceptance_rate=pool.acceptance_rate(),
        ok=ok,
    )
    return JointSample(draws=draws, x=kept.x, failures=failures)


def _has_overflowed(run: _Run, states: Array, limits: Limits) -> Array:
    """Whether more weights were lost than the tolerance allows, or a kept path is not finite."""
    pool = run.pool
    proposed = pool.proposed.astype(pool.total.dtype)
    lost_too_many = run.num_lost > limits.tolerance * proposed
    is_full = (
        pool.priority[-2] > -np.inf
    )  # Otherwise some rows are NaN just because they are empty.
    ends_are_finite = namespace().isfinite(states[:, :, 0] + states[:, :, -1]).all()
    return lost_too_many | (is_full & ~ends_are_finite)


def _log_evidence(run: _Run, unvisited: Array | float) -> tuple[Array, Array]:
    """The log of the mean weight, and its standard error.

    By the delta method, its variance for N weights is Σ w² / (Σ w)² − 1 / N. Rounding, and the
    mass that no path visits, add to that.
    """
    xp = namespace()
    log_total = run.pool.total
    proposed = run.pool.proposed.astype(log_total.dtype)
    variance = xp.maximum(xp.exp(run.log_sum_of_squares - 2 * log_total) - 1 / proposed, 0)
    rounding = 4 * np.finfo(run.survivors.states.dtype).eps * log_total
    stderr = xp.hypot(xp.sqrt(variance), rounding)
    stderr = xp.hypot(stderr, unvisited).astype(stderr.dtype)
    return log_total - xp.log(proposed), stderr
