"""Finding where the posterior of the parameters lies, by adaptive importance sampling.

The proposal is first fitted to the prior, which costs no pass over the data. Round by round it then
moves to the prior times EP's likelihood. So it needs no derivatives, and can find several modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.kalman.sites import Sites
from sunjax.learning.parameter_proposal import ParameterProposal, around, refit
from sunjax.numerics.uniforms import substream
from sunjax.runtime.compiling import compiled, select
from sunjax.runtime.waiting import loop

_MAX_ROUNDS, _PATIENCE = 40, 4
_REACH = 5  # A vague prior is followed this many times max(1, |start|) from the start.


class Evaluation(NamedTuple):
    """Of N points."""

    log_prior: Array
    log_posterior: Array  # Up to a constant, and −∞ where the model is invalid.
    sites: Sites | None  # EP's at the highest point.


class Adaptation(NamedTuple):
    """The state after a round."""

    proposal: ParameterProposal
    best: Array  # The highest point of the round.
    sites: Any
    rounds: Array
    record: Array  # The highest power of the weights so far. One means that they were even.
    stalled: Array  # Rounds since it or the highest posterior density rose.
    highest: Array
    start: Array  # (2,) The log prior and log posterior at the start.
    is_flat: Array  # Whether the prior does not fall off, along some axis.
    is_improper: Array  # Whether the posterior does not either.
    unfinished: Array


def round_size(k: int) -> int:
    """The number of points in a round, for k parameters. It is a power of two, as batches are."""
    return max(128 * 2 ** min(k // 2, 3), 2 ** (16 * k).bit_length())


def adapt(
    seed: Array,
    start: Array,
    sites: Any,
    log_prior: Callable[[Array], Array],
    evaluate: Callable[[Array, Any, Array], Evaluation],
) -> Adaptation:
    """`evaluate(points, sites, round)` gives the posterior. There are `round_size` points."""

    def to_prior(at: Adaptation) -> Adaptation:
        x = _points(seed, at, start)
        return _after_round(at, x, _guarded(x, start, log_prior(x), at.sites))

    def to_posterior(at: Adaptation) -> Adaptation:
        x = _points(seed, at, start)
        return _after_round(at, x, evaluate(x, at.sites, at.rounds))

    def unfinished(at: Adaptation) -> Array:
        return at.unfinished

    near_prior = loop(unfinished, to_prior, _begin(start, sites, None))
    return loop(unfinished, to_posterior, _begin(start, sites, near_prior.proposal))


@compiled()
def _begin(start: Array, sites: Any, proposal: ParameterProposal | None) -> Adaptation:
    zero, lowest, no = jnp.zeros((), np.int32), jnp.array(-jnp.inf, start.dtype), jnp.array(False)
    proposal = proposal or around(start, jnp.maximum(jnp.abs(start), 1))
    return Adaptation(
        proposal, start, sites, zero, lowest, zero, lowest, jnp.stack([lowest] * 2), no, no, ~no
    )


@compiled()
def _points(seed: Array, at: Adaptation, start: Array) -> Array:
    """The start, the best point, that point moved far and very far along each axis, and draws."""
    k, steps = len(start), jnp.diag(jnp.maximum(20 * at.proposal.spread, 20))
    probes = at.best + jnp.concatenate([steps, -steps, 1e4 * steps, -1e4 * steps])
    ids = jnp.arange(round_size(k) - 4 * k - 2)
    drawn = at.proposal.draw(substream(seed, at.rounds), ids)
    return jnp.concatenate([start[None], at.best[None], probes, drawn])


@compiled()
def _guarded(x: Array, start: Array, log_prior: Array, sites: Any) -> Evaluation:
    distance = (x - start) / (_REACH * jnp.maximum(jnp.abs(start), 1))
    log_prior = jnp.where(jnp.isfinite(log_prior), log_prior, -jnp.inf).astype(x.dtype)
    return Evaluation(log_prior, log_prior - (distance**2).sum(1) / 2, sites)


@compiled()
def _after_round(at: Adaptation, x: Array, found: Evaluation) -> Adaptation:
    k, (prior, posterior) = x.shape[1], (v.astype(x.dtype) for v in found[:2])
    far, very_far, drawn = slice(2, 2 * k + 2), slice(2 * k + 2, 4 * k + 2), slice(4 * k + 2, None)
    best, highest = x[jnp.argmax(posterior)], posterior.max()
    log_weights = posterior[drawn] - at.proposal.log_density(x[drawn])
    proposal, power = refit(at.proposal, x[drawn], log_weights, best)

    # A proper density falls faster than 1 / distance.
    is_flat = prior[very_far] > prior[far] - np.log(1e4)
    is_improper = (is_flat & (posterior[far] > posterior[1] - 12)).any()
    progress = (power > 1.3 * at.record) | (highest > at.highest + 1) | (power == 0)
    stalled, rounds = jnp.where(progress, 0, at.stalled + 1), at.rounds + 1
    # The last fit must come from a sample that had even weights, and sites from a round before.
    even = (power == 1) & (at.record > 0.3)
    unfinished = ~even & (stalled < _PATIENCE) & (rounds < _MAX_ROUNDS) & (highest > -jnp.inf)
    return Adaptation(
        proposal=proposal,
        best=best,
        sites=select(highest > -jnp.inf, found.sites, at.sites),
        rounds=rounds,
        record=jnp.maximum(power, at.record),
        stalled=stalled,
        highest=jnp.maximum(highest, at.highest),
        start=jnp.stack([prior[0], posterior[0]]),
        is_flat=is_flat.any(),
        is_improper=is_improper,
        unfinished=unfinished,
    )
