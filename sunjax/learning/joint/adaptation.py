"""Finding where the posterior of the parameters lies, by adaptive importance sampling.

The proposal is first fitted to the prior, which costs no pass over the data. Round by round it then
moves to the prior times EP's likelihood. So it needs no derivatives, and can find several modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sunjax.learning.joint.parameter_proposal import ParameterProposal, around, refit, tempered
from sunjax.numerics.importance import effective_size
from sunjax.numerics.uniforms import substream
from sunjax.runtime.compiling import select
from sunjax.runtime.waiting import loop, namespace

_MAX_ROUNDS, _PATIENCE, _REMEMBERED = 60, 4, 4
_REACH = 5  # A vague prior is followed this many times max(1, |start|) from the start.


class Adaptation(NamedTuple):
    """The state after a round."""

    proposal: ParameterProposal
    best: Array  # The highest point of the round.
    memory: Any  # What the likelihood keeps from round to round.
    sample: tuple  # The points and weights of the last few rounds that were near the target.
    rounds: Array
    record: Array  # The highest power of the weights so far. One means that they were even.
    stalled: Array  # Rounds since it, the next or the proposal's spread rose.
    highest: Array  # The highest weighted mean of the log posterior in any round.
    start: Array  # The log prior at the start.
    is_flat: Array  # Whether the prior does not fall off, along some axis.
    is_improper: Array  # Whether the posterior does not either.
    unfinished: Array


def round_size(k: int) -> int:
    """The number of points in a round, for k parameters. It is a power of two, as batches are."""
    return max(128 * 2 ** min(k // 2, 3), 2 ** (16 * k).bit_length())


def adapt(
    seed: Array,
    start: Array,
    log_prior: Callable[[Array], Array],
    log_likelihood: Callable[[Array, Array, Any, Array], tuple[Array, Any]],
    memory: Any,
    earlier: Any = None,
) -> Adaptation:
    """`log_likelihood(points, spread, memory, round)` also returns its new memory.

    The first proposal is fitted to any `earlier` draws, in place of the prior.
    """
    xp, k = namespace(), len(start)
    scale, zero, lowest, no = xp.maximum(abs(start), 1), np.int32(0), xp.array(-np.inf), np.False_

    nowhere = xp.tile(start, (_REMEMBERED * (round_size(k) - 4 * k - 2), 1))

    def nearness(x: Array, *_: Any) -> tuple[Array, None]:
        return -(((x - start) / (_REACH * scale)) ** 2).sum(1) / 2, None

    def run(proposal: ParameterProposal, likelihood: Callable[..., tuple], memory: Any) -> Any:
        def one_round(at: Adaptation) -> Adaptation:
            x = _points(seed, at, start)
            value, memory = likelihood(x, at.proposal.spread, at.memory, at.rounds)
            prior = log_prior(x)
            both = (xp.where(xp.isfinite(a), a, -np.inf) for a in (prior, prior + value))
            return _after_round(at._replace(memory=memory), x, *both)

        first = (
            proposal,
            start,
            memory,
            (nowhere, 0 * nowhere[:, 0]),
            zero,
            lowest,
            zero,
            lowest,
            lowest,
            no,
            no,
            ~no,
        )
        return loop(lambda at: at.unfinished, one_round, Adaptation._make(first))

    proposal = around(start, xp.diag(scale))
    if earlier is None or len(earlier) < 20 * k:
        return run(run(proposal, nearness, None).proposal, log_likelihood, memory)
    return run(refit(proposal, earlier, xp.ones(len(earlier)), False), log_likelihood, memory)


def _points(seed: Array, at: Adaptation, start: Array) -> Array:
    """The start, the best point, that point moved far and very far along each axis, and draws."""
    xp, k = namespace(), len(start)
    steps = xp.diag(xp.maximum(20 * at.proposal.spread, 20))
    probes = at.best + xp.concatenate([steps, -steps, 1e4 * steps, -1e4 * steps])
    drawn = at.proposal.draw(substream(seed, at.rounds), np.arange(round_size(k) - 4 * k - 2))
    return xp.concatenate([start[None], at.best[None], probes, drawn])


def _after_round(at: Adaptation, x: Array, prior: Array, posterior: Array) -> Adaptation:
    xp, k = namespace(), x.shape[1]
    far, very_far, drawn = slice(2, 2 * k + 2), slice(2 * k + 2, 4 * k + 2), slice(4 * k + 2, None)
    best = x[xp.argmax(posterior)]
    log_weights = posterior[drawn] - at.proposal.log_density(x[drawn])
    (weights, power), size = tempered(log_weights), len(log_weights)
    points, old = xp.concatenate([x[drawn], at.sample[0][:-size]]), at.sample[1][:-size]
    proposal = refit(at.proposal, points, xp.append(weights, old), power < 0.5)
    usable = ((weights > 0).sum() > 6 * k + 6) & xp.isfinite(proposal.roots).all()
    proposal = select(usable, proposal, around(best, at.proposal.roots[0] / 3))
    power, mean = xp.where(usable, power, 0), weights @ xp.where(weights > 0, posterior[drawn], 0)
    highest = xp.where(usable, mean / weights.sum(), xp.minimum(posterior.max(), -1e30))
    sample = points, xp.append(weights * (power > 0.5), old)

    # A proper density falls faster than 1 / distance.
    is_flat = prior[very_far] > prior[far] - np.log(1e4)
    is_improper = (is_flat & (posterior[far] > posterior[1] - 12)).any()
    progress = (power > 1.3 * at.record) | (highest > at.highest + 0.5) | (power == 0)
    progress |= (proposal.spread > 1.3 * at.proposal.spread).any()
    stalled, rounds = xp.where(progress, 0, at.stalled + 1), at.rounds + 1
    # The last fit must come from a sample that had even weights, and sites from a round before.
    even = (effective_size(log_weights) > 0.75 * 0.92**k * size) & (at.record > 0.3)
    unfinished = ~even & (stalled < _PATIENCE) & (rounds < _MAX_ROUNDS) & (highest > -np.inf)
    return Adaptation(
        proposal=proposal,
        best=best,
        memory=at.memory,
        sample=sample,
        rounds=rounds,
        record=xp.maximum(power, at.record),
        stalled=stalled,
        highest=xp.maximum(highest, at.highest),
        start=prior[0],
        is_flat=is_flat.any(),
        is_improper=is_improper,
        unfinished=unfinished,
    )
