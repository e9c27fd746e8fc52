"""Independent draws of the parameters and the states together.

A proposal is a value of the parameters, and a path of the states given it. Its weight is the prior
times the path's weight, over the density of the parameters' proposal. The weights are capped as in
`sample_posterior`, and their mean is the evidence.

Outside `jit` all of this file runs in NumPy, and only the passes over time are compiled.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.learning.conditionals import Bank, Fitted, Systems, filter_all, fit_all, unvisited_mass
from sunjax.learning.joint.adaptation import adapt
from sunjax.learning.joint.parameter_proposal import ParameterProposal
from sunjax.learning.joint.particles import draw_paths
from sunjax.numerics.importance import effective_size, log_sum
from sunjax.numerics.uniforms import substream
from sunjax.runtime.compiling import select
from sunjax.runtime.failures import Cause, Failures, succeeded
from sunjax.runtime.internals import is_eager
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Estimate, JointDraws
from sunjax.runtime.waiting import at_hand, expect, loop, namespace, scan
from sunjax.smoothing.rejection_control import FEWEST, Limits, Pool, empty_pool, take_in

USABLE = 0.1  # The largest distance that a bounded wait accepts.
_TRACED_PARTICLES = 32  # Under `jit` their number cannot follow the data.
_SHORTEN = "Fewer draws shorten it, and progress=True shows how far it is."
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


class Target(NamedTuple):
    """A posterior. Its functions take values (width, k) of the parameters."""

    systems_at: Callable[[Any], Systems]
    log_prior: Callable[[Any], Any]
    start: Any  # (k,) A value at which the model is valid.
    width: int
    steps: slice  # Those whose states are wanted.
    units: int = 1
    earlier: Any = None  # (R, k) Draws from a posterior that is near this one.


def batch_width(size: int) -> int:
    """A power of two, for values that each take arrays of this size.

    A batch that fits the cache is quickest, but one of under 32 only if memory demands it.
    """
    return 2 ** (max(min(2**22 // size, 128), min(2**26 // size, 32), 1).bit_length() - 1)


class _Effort(NamedTuple):
    """What each proposal gets."""

    sweeps: Any  # With None it takes the bank's sites as they are.
    particles: int
    unvisited: Array | float = 0.0  # The posterior's mass that no weight can be expected to show.


class _Likelihood:
    """p(y | parameters) for a batch. `Systems` has a member for each unit of each value."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.first = target.systems_at(namespace().tile(target.start, (target.width, 1)))
        self.is_gaussian = self.first.steps.factor.is_gaussian

    def total(self, systems: Systems, each: Any) -> Any:
        """A value's log likelihood, from those of its units."""
        xp = namespace()
        each = xp.where(at_hand(systems.log_constant)[0] == -np.inf, -np.inf, each)
        return each.reshape(-1, self.target.units).sum(1) + xp.zeros(self.target.width)

    def by_ep(self, x: Any, spread: Any, bank: Bank) -> tuple[Bank, Any]:
        """The bank with the new sites, and EP's value."""
        xp, systems = namespace(), self.target.systems_at(x)
        if self.is_gaussian:
            return bank, self.total(systems, filter_all(systems, systems.guess).log_evidence)
        start, cold = bank.nearest(x, spread, bank.sites), xp.isnan(bank.x).all()
        fitted = fit_all(systems, select(cold, at_hand(systems.guess), start), cold=cold)
        return bank.renewed(x, fitted), self.total(systems, fitted.log_evidence)

    def sites(self, systems: Systems, x: Any, spread: Any, bank: Bank, sweeps: Any) -> Sites:
        """Those from which paths are drawn."""
        if self.is_gaussian:
            return systems.guess
        if sweeps is None:
            return bank.nearest(x, spread, bank.flattened)
        return fit_all(systems, bank.nearest(x, spread, bank.sites), sweeps).flattened()

    def by_paths(self, seed: Any, ids: Any, systems: Systems, sites: Sites, particles: int) -> Any:
        """An unbiased estimate for each unit, and its x and states."""
        found, units = filter_all(systems, sites), self.target.units
        ids = (ids[:, None] * units + np.arange(units, dtype=np.uint32)).ravel()
        ratio, x, states = draw_paths(seed, ids, systems, sites, found, particles)
        return found.log_evidence + ratio, x[:, 0], states[:, :, 0]

    def unvisited(self, systems: Systems, fitted: Fitted, log_weight: Array) -> Array | float:
        """The posterior's mass in the wide tails of spiked factors, where Gaussian paths never go.

        It is a mean over a batch of values that have these weights.
        """
        if not systems.steps.factor.may_spike:
            return 0.0
        xp = namespace()
        expected = unvisited_mass(systems, fitted).reshape(-1, self.target.units).sum(1)
        shares = xp.exp(log_weight - log_sum(log_weight))
        return xp.nan_to_num(-shares * xp.expm1(-expected)).sum()

    def choose_effort(self, seed: Any, proposal: ParameterProposal, bank: Bank) -> _Effort:
        """The least work for which a trial batch's weights are about as even as EP's own."""
        if self.is_gaussian:
            return _Effort(None, 1)
        target, ids = self.target, np.arange(self.target.width, dtype=np.uint32)
        systems = target.systems_at(x := proposal.draw(substream(seed, 4), ids))
        fitted = fit_all(systems, bank.nearest(x, proposal.spread, bank.sites))
        sweeps = namespace().maximum(fitted.turn - 1, 1)
        weight = self.total(systems, fitted.log_evidence) + target.log_prior(x)
        weight = namespace().nan_to_num(weight - proposal.log_density(x), nan=-np.inf)
        unvisited = self.unvisited(systems, fitted, weight)
        if not is_eager():
            return _Effort(sweeps, _TRACED_PARTICLES, unvisited)
        likely = np.repeat(weight >= weight.max() - 6, target.units)

        def variance(sites: Sites, particles: int) -> float:
            error = self.by_paths(seed, ids, systems, sites, particles)[0] - fitted.log_evidence
            share = effective_size(np.nan_to_num(error[likely], nan=-np.inf)) / likely.sum()
            return -target.units * np.log(share)

        unswept = variance(self.sites(systems, x, proposal.spread, bank, None), 1)
        if unswept < 0.3:
            return _Effort(None, 1, unvisited)
        noise, particles = variance(sites := fitted.flattened(), 1), 1
        sweeps = None if unswept < min(noise + 0.2, 1.5) else sweeps
        n, _, p, _ = systems.steps.H.shape
        most = min(512, 2**26 // (n * max(p, 1) * len(likely)))
        while noise > (0.6 if particles == 1 else 1.0) and 4 * particles <= most:
            particles *= 4 if particles > 1 else min(8 if noise < 2 else 32, most)
            noise = variance(sites, particles)
        return _Effort(sweeps, particles, unvisited)


def _store(held: tuple, new: tuple, pool: Pool) -> tuple:
    """The rows of the pool's survivors, after a batch. Both hold the id numbers first.

    A newcomer takes the row of one that it displaces, so a row says nothing about its draw. The
    last row takes those that do not survive.
    """
    xp, ids = namespace(), pool.survivors()
    stays, enters = (ids[xp.searchsorted(ids[:-1], x)] == x for x in (held[0][:-1], new[0]))
    free = xp.argsort(stays, stable=True)
    rows = xp.where(enters, xp.take(free, xp.cumsum(enters) - 1, mode="clip"), len(ids))
    if xp is not np:
        return tuple(old.at[rows].set(x) for old, x in zip(held, new, strict=True))
    for old, x in zip(held, new, strict=True):
        old[rows] = x
    return held


@np.errstate(all="ignore")  # Far from the posterior, values overflow and get no weight.
def sample(
    seed: Any, target: Target, count: int, limits: Limits, bounded: bool, progress: bool
) -> tuple[JointDraws, Any, Failures]:
    """The draws, with states (R, units, steps, p), their x (R, units, q), and the failures.

    If the wait is `bounded`, it ends short of the tolerance after a few times the usual work.
    """
    xp, status, likelihood = namespace(), Status(progress), _Likelihood(target)
    width, seeds = target.width, substream(seed, np.arange(5)).T
    batch = np.arange(width, dtype=np.uint32)

    def in_batches(x: Any) -> Any:
        return x.reshape(-1, width, x.shape[-1])

    def log_prior(x: Any) -> Any:
        return scan(lambda _, x: (None, target.log_prior(x)), None, in_batches(x))[1].ravel()

    def log_likelihood(x: Any, spread: Any, bank: Bank, rounds: Any) -> tuple[Any, Bank]:
        status.show("finding the parameters", rounds + 1)
        bank, each = scan(lambda bank, x: likelihood.by_ep(x, spread, bank), bank, in_batches(x))
        return each.ravel(), bank

    guess = at_hand(likelihood.first.guess)
    bank = Bank(xp.full((width, len(target.start)), np.nan), guess, guess)
    found = adapt(seeds[0], target.start, log_prior, log_likelihood, bank, target.earlier)
    proposal, bank = found.proposal, found.memory
    bad_prior = ~xp.isfinite(found.start)
    invalid = "build gives an invalid model at the starting params, or y does not suit it."
    failures = {
        (Cause.INPUT, "log_prior is not finite at the starting params."): bad_prior,
        (Cause.INPUT, invalid): ~bad_prior & (found.highest == -np.inf),
        (Cause.NO_MAXIMUM, _IMPROPER): found.is_improper,
    }
    started, effort = succeeded(failures), likelihood.choose_effort(seeds[1], proposal, bank)
    # The weights answer for what they can see, and for at least half of the tolerance.
    tolerance, unvisited = limits.tolerance, effort.unvisited
    limits = limits._replace(tolerance=tolerance - xp.minimum(unvisited, tolerance / 2))
    enough = limits.budget
    if bounded:
        enough = max(count, FEWEST) * (3 + 24 // (1 + effort.particles**0.5))
        limits = limits._replace(budget=2 * enough)

    def take_batch(at: tuple) -> tuple:
        (_, pool, squares, lost, held), begun = at, time.monotonic()
        x = proposal.draw(seeds[2], ids := pool.proposed + batch)
        systems, prior = target.systems_at(x), target.log_prior(x)
        sites = likelihood.sites(systems, x, proposal.spread, bank, effort.sweeps)
        each, first, states = likelihood.by_paths(seeds[3], ids, systems, sites, effort.particles)
        weight = likelihood.total(systems, each) + prior - proposal.log_density(x)
        # Only a loss near the posterior counts. Far out, the proposal's tails overflow any model.
        near = (abs(x - proposal.centres[0]) < 3 * proposal.spread).all(1) & (prior > -np.inf)
        lost = lost + (near & ~(weight < np.inf)).sum(dtype=np.uint32)
        weight = xp.where(weight < np.inf, weight, -np.inf)
        more, pool = take_in(pool, seeds[4], weight, limits)
        more &= (pool.total > -np.inf) | (pool.proposed < FEWEST)
        more &= (pool.proposed < enough) | (pool.distance > USABLE)
        drawn = (xp.moveaxis(a, -1, 0) for a in (first, states[target.steps]))
        drawn = (a.reshape(width, target.units, *a.shape[1:]) for a in drawn)
        held = _store(held, (ids, x, *drawn), pool)
        # The first batch may have compiled, so the second is timed.
        if is_eager() and pool.proposed == 2 * width and not progress:
            expect((time.monotonic() - begun) * 2 * count / width, _SHORTEN)
        status.show("proposing", pool.proposed, distance=pool.distance)
        return more, pool, xp.logaddexp(squares, log_sum(2 * weight)), lost, held

    pool, dtype = empty_pool(count, xp.zeros(()).dtype), guess.location.dtype
    one, rows = likelihood.first, (count + 1, target.units)
    p = one.steps.H.shape[2] if one.basis is None else len(one.basis)
    held = (
        xp.full(count + 1, 2**32 - 1, np.uint32),
        xp.full((count + 1, len(target.start)), np.nan),
        xp.full((*rows, len(one.a0)), np.nan, dtype),
        xp.full((*rows, target.steps.stop - target.steps.start, p), np.nan, dtype),
    )
    run = started, pool, pool.total, pool.proposed, held
    _, pool, squares, lost, held = loop(lambda at: at[0], take_batch, run)
    x, first, states = (a[:count] for a in held[1:])
    status.end()

    filled, proposed = pool.priority[-2] > -np.inf, pool.proposed.astype(pool.total.dtype)
    overflowed = filled & ~xp.isfinite(states[:, :, 0] + states[:, :, -1]).all()
    later = pool.failures(limits, "use NumPyro, as the manual shows")
    later[Cause.OVERFLOW, _LOST] = (lost > limits.tolerance * proposed) | overflowed
    distance = xp.minimum(pool.distance + unvisited, 1).astype(pool.distance.dtype)
    later[Cause.UNEVEN_WEIGHTS, _UNVISITED] = (distance > tolerance) & (unvisited > tolerance / 2)
    failures = {cause: started & happened for cause, happened in later.items()} | failures
    failures[Cause.NO_MAXIMUM, _IMPROPER] |= started & found.is_flat & ~succeeded(later)
    ok = succeeded(failures)
    variance = xp.maximum(xp.exp(squares - 2 * pool.total) - 1 / proposed, 0)
    stderr = xp.hypot(xp.sqrt(variance), 4 * np.finfo(states.dtype).eps * pool.total)
    stderr = xp.hypot(stderr, unvisited).astype(stderr.dtype)
    value, stderr = (xp.where(started, a, np.nan) for a in (pool.total - xp.log(proposed), stderr))
    rest = Estimate(value, stderr, ok), distance, pool.acceptance_rate(), ok
    return JointDraws(x, states, *rest), first, failures
