"""Finding where the posterior of the parameters lies, by adaptive importance sampling.

Each round draws points x from the proposal q, gives them the tempered weights

    (prior(x) · likelihood(x) / q(x)) ** power,

and fits q to them, as parameter_proposal.py describes. The power rises to one as q nears the
posterior. The rounds end when the weights are even, or have stopped improving.

The proposal is first fitted to the prior, which costs no pass over the data. Round by round it then
moves to the prior times EP's likelihood. So it needs no derivatives, and can find several modes.
Each round also probes far along every axis, to see whether the posterior is proper.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.learning.joint.parameter_proposal import ParameterProposal, around, refit, tempered
from sunjax.numerics.importance import effective_size
from sunjax.numerics.uniforms import substream
from sunjax.runtime.compiling import select
from sunjax.runtime.waiting import loop, namespace

Cache = TypeVar("Cache")

# From points (N, k), the proposal's spread (k,), a cache and the number of rounds so far, to the
# log likelihoods (N,) and the next cache.
LogLikelihood: TypeAlias = Callable[[Array, Array, Cache, Array], tuple[Array, Cache]]

# These trade rounds against the quality of the proposal. A poor proposal does not bias the draws
# unseen, since their weights answer for it, but they then take more proposals.
_MAX_ROUNDS = 60
_PATIENCE = 4  # Rounds without progress.
_GROWTH = 1.3  # It is progress if the power, or any spread, grows by this factor.
_GAIN = 0.5  # It is progress too if the mean log posterior rises by this much.
_REMEMBERED = 4  # Each fit uses the points of this many rounds.
_NEAR_POWER = 0.5  # At a higher power the proposal is near its target.
_WARM_POWER = 0.3  # The adaptation may end only after a round with a higher power.
_EARLIER_DRAWS = 20  # For each parameter. With fewer, earlier draws are no guide.
_REACH = 5  # A vague prior is followed this many times max(1, |start|) from the start.

_FAR = 20  # The nearer probes lie this many spreads from the best point, and at least this far.
_FURTHER = 1e4  # The others lie this many times as far.
_NEGLIGIBLE = 12  # A probe has no mass if its log posterior is this far below the best point's.
_UNUSABLE = -1e30  # The level of a round that had too few valid points, but some.


class Adaptation(NamedTuple, Generic[Cache]):
    """The state after a round."""

    proposal: ParameterProposal
    best: Array  # (k,) The highest point of the round.
    cache: Cache  # What the likelihood keeps from round to round.
    points: Array  # (N, k) The draws of the last few rounds, the newest first.
    weights: Array  # (N,) Theirs, or zero if their round was far from the target.
    rounds: Array
    highest_power: Array  # Of the weights in any round. One means that they needed no tempering.
    stalled: Array  # The number of rounds since the last that made progress.
    highest_level: Array  # The highest weighted mean of the log posterior in any round.
    log_prior_at_start: Array
    prior_is_flat: Array  # Whether the prior does not fall off, along some axis.
    is_improper: Array  # Whether the posterior does not either.
    unfinished: Array


def adapt(
    seed: Array,
    start: Array,
    log_prior: Callable[[Array], Array],
    log_likelihood: LogLikelihood[Cache],
    cache: Cache,
    earlier: Numbers | None = None,
) -> Adaptation[Cache]:
    """The state after the last round, whose proposal is fitted to the posterior.

    Args:
        seed: of the rounds' draws.
        start: (k,) parameters at which the prior and the likelihood are positive.
        log_prior: from points (N, k) to their log prior densities (N,).
        log_likelihood: see `LogLikelihood`.
        cache: what the likelihood is given in the first round.
        earlier: (R, k) draws from a like posterior. If there are enough of them, the first
            proposal is fitted to them, in place of the prior.
    """
    xp = namespace()
    scale = xp.maximum(abs(start), 1)

    def log_nearness(x: Array, spread: Array, cache: None, rounds: Array) -> tuple[Array, None]:
        """A wide normal density about the start, which stands in for the likelihood."""
        distances = (x - start) / (_REACH * scale)
        return -(distances**2).sum(1) / 2, None

    proposal = around(start, xp.diag(scale))
    if earlier is None or len(earlier) < _EARLIER_DRAWS * len(start):
        proposal = _run_rounds(seed, start, proposal, log_prior, log_nearness, None).proposal
    else:
        proposal = refit(proposal, earlier, xp.ones(len(earlier)), is_far=False)
    return _run_rounds(seed, start, proposal, log_prior, log_likelihood, cache)


def _run_rounds(
    seed: Array,
    start: Array,
    proposal: ParameterProposal,
    log_prior: Callable[[Array], Array],
    log_likelihood: LogLikelihood[Cache],
    cache: Cache,
) -> Adaptation[Cache]:
    """Move this proposal to the prior times this likelihood."""
    xp = namespace()

    def one_round(state: Adaptation[Cache]) -> Adaptation[Cache]:
        x = _choose_points(seed, state, start)
        likelihood, cache = log_likelihood(x, state.proposal.spread, state.cache, state.rounds)
        prior = log_prior(x)
        posterior = prior + likelihood
        prior = xp.where(xp.isfinite(prior), prior, -np.inf)
        posterior = xp.where(xp.isfinite(posterior), posterior, -np.inf)
        return _after_round(state._replace(cache=cache), x, prior, posterior)

    points = xp.tile(start, (_REMEMBERED * _num_draws(len(start)), 1))
    first = Adaptation(
        proposal=proposal,
        best=start,
        cache=cache,
        points=points,
        weights=xp.zeros_like(points[:, 0]),
        rounds=xp.int32(0),
        highest_power=xp.array(-np.inf),
        stalled=xp.int32(0),
        highest_level=xp.array(-np.inf),
        log_prior_at_start=xp.array(-np.inf),
        prior_is_flat=xp.array(False),
        is_improper=xp.array(False),
        unfinished=xp.array(True),
    )
    return loop(lambda state: state.unfinished, one_round, first)


def _round_size(k: int) -> int:
    """The number of points in a round, for k parameters. It is a power of two, as batches are.

    It doubles with every two parameters from 128 to 1,024, and always exceeds 16 k.
    """
    return max(128 * 2 ** min(k // 2, 3), 2 ** (16 * k).bit_length())


def _num_draws(k: int) -> int:
    """The points of a round that are left for draws, after the start, the best and the probes."""
    return _round_size(k) - 2 - 4 * k


class _ByRole(NamedTuple):
    """A round's points, or a number for each, by what the points are for."""

    start: Array
    best: Array  # The highest point of the round before.
    far: Array  # (2 k,) That point, moved up each axis and then down each.
    further: Array  # (2 k,) The same moves, made much longer.
    drawn: Array  # The draws from the proposal.

    @classmethod
    def of(cls, rows: Array, k: int) -> "_ByRole":
        """Rows in the order of `_choose_points`."""
        return cls(
            start=rows[0],
            best=rows[1],
            far=rows[2 : 2 * k + 2],
            further=rows[2 * k + 2 : 4 * k + 2],
            drawn=rows[4 * k + 2 :],
        )


def _choose_points(seed: Array, state: Adaptation[Cache], start: Array) -> Array:
    """The points (N, k) of the next round, in the order of `_ByRole`."""
    xp = namespace()
    moves = xp.diag(xp.maximum(_FAR * state.proposal.spread, _FAR))
    probes = state.best + xp.concatenate([moves, -moves, _FURTHER * moves, -_FURTHER * moves])
    ids = np.arange(_num_draws(len(start)))
    drawn = state.proposal.draw(substream(seed, state.rounds), ids)
    return xp.concatenate([start[None], state.best[None], probes, drawn])


def _after_round(
    state: Adaptation[Cache], x: Array, log_prior: Array, log_posterior: Array
) -> Adaptation[Cache]:
    """The next state, from a round's points (N, k) and their log densities (N,)."""
    xp = namespace()
    k = x.shape[1]
    prior = _ByRole.of(log_prior, k)
    posterior = _ByRole.of(log_posterior, k)
    drawn = _ByRole.of(x, k).drawn
    best = x[xp.argmax(log_posterior)]

    # The proposal is fitted to the new draws, and to all but the oldest of those remembered.
    log_weights = posterior.drawn - state.proposal.log_density(drawn)
    weights, power = tempered(log_weights)
    points = xp.concatenate([drawn, state.points[: -len(drawn)]])
    old_weights = state.weights[: -len(drawn)]
    is_far = power < _NEAR_POWER
    fitted = refit(state.proposal, points, xp.append(weights, old_weights), is_far)

    # If too few draws were valid for a fit, the next round looks closer around the best point.
    is_usable = ((weights > 0).sum() > _fewest_valid(k)) & xp.isfinite(fitted.roots).all()
    closer = around(best, state.proposal.roots[0] / 3)
    proposal = select(is_usable, fitted, closer)
    power = xp.where(is_usable, power, 0)
    mean_level = weights @ xp.where(weights > 0, posterior.drawn, 0) / weights.sum()
    level = xp.where(is_usable, mean_level, xp.minimum(log_posterior.max(), _UNUSABLE))

    stalled = xp.where(_has_progressed(state, proposal, power, level), 0, state.stalled + 1)
    rounds = state.rounds + 1
    # The last fit must come from a sample that had even weights, and sites from a round before.
    is_even = effective_size(log_weights) > _even_share(k) * len(drawn)
    has_converged = is_even & (state.highest_power > _WARM_POWER)
    may_go_on = (stalled < _PATIENCE) & (rounds < _MAX_ROUNDS) & (level > -np.inf)

    # A proper density falls faster than 1 / distance.
    is_flat = prior.further > prior.far - np.log(_FURTHER)
    has_mass_far_out = posterior.far > posterior.best - _NEGLIGIBLE
    return Adaptation(
        proposal=proposal,
        best=best,
        cache=state.cache,
        points=points,
        weights=xp.append(xp.where(power > _NEAR_POWER, weights, 0), old_weights),
        rounds=rounds,
        highest_power=xp.maximum(power, state.highest_power),
        stalled=stalled,
        highest_level=xp.maximum(level, state.highest_level),
        log_prior_at_start=prior.start,
        prior_is_flat=is_flat.any(),
        is_improper=(is_flat & has_mass_far_out).any(),
        unfinished=~has_converged & may_go_on,
    )


def _has_progressed(
    before: Adaptation[Cache], proposal: ParameterProposal, power: Array, level: Array
) -> Array:
    """Whether a round with this new proposal, power and mean log posterior got anywhere."""
    is_more_even = power > _GROWTH * before.highest_power
    is_higher = level > before.highest_level + _GAIN
    is_wider = (proposal.spread > _GROWTH * before.proposal.spread).any()
    is_seeking_valid_points = power == 0
    return is_more_even | is_higher | is_wider | is_seeking_valid_points


def _fewest_valid(k: int) -> int:
    """A fit needs more valid draws than this: six times the k + 1 that a covariance needs."""
    return 6 * (k + 1)


def _even_share(k: int) -> float:
    """The effective share of a round's draws at which its weights count as even.

    Even a well fitted proposal loses a little along each axis, so the aim falls with k. A higher
    aim spends rounds to save proposals.
    """
    return 0.75 * 0.92**k
