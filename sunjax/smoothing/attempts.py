"""Where EP's sweeps start, and which answer counts if they start several times.

A posterior with one mode needs one attempt that converges. If a factor is not log-concave, as
Student's t is not, there may be several modes: a run of odd values is either outliers or a shift of
the state. Weak first sites ignore outliers, and sharp ones follow them. So EP tries, in this order:

0. the caller's start, if it has one that may be used. If that converges, it is the answer.
1. sites from y alone, which are weak if there may be several modes. Otherwise this is the answer.
2. sharp sites from y alone.
3. sites that are sharp only where the best answer so far ignores y.

The likeliest answer wins. It counts as converged only if the attempts before it did, and none of
them showed a rival, since a failed attempt may hide another mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Sites
from sunjax.outcomes.factors import Factor
from sunjax.runtime.compiling import select

_FROM_START = 0
_FROM_Y = 1
_ALL_SHARP = 2
_SHARP_WHERE_IGNORED = 3

_WEAK = 1e-3  # The share of a guessed site's precision that lets EP ignore an outlier.
_IGNORED = 0.1  # An answer ignores a value if its site has under this share of that precision.
_APART = 0.5  # Two answers differ at a z if their means are over so many sds apart.
_NEGLIGIBLE = 6  # A mode whose log evidence is this much lower does not count.


class Answer(NamedTuple):
    """Where the sweeps from one start ended."""

    sites: Sites  # (N, d)
    mean: Array  # (N, d) Of each tilted distribution.
    sd: Array  # (N, d)
    log_terms: Array  # (N,) They sum to EP's log evidence.
    converged: Array


def best_attempt(
    sweep_from: Callable[[Sites], Answer],
    factor: Factor,
    guess: Sites,
    start: Sites | None,
    keeps_mode: bool | Array,
) -> Answer:
    """Make the attempts that are needed, in one loop, so that the sweeps are compiled once.

    Args:
        sweep_from: runs EP from some first sites.
        factor: on each z.
        guess: the sites from y alone.
        start: the caller's sites. Any that is NaN gives way to the guess.
        keeps_mode: whether the start is used even if there may be several modes. Its answer then
            stands, converged or not.
    """
    has_one_mode = jnp.asarray(factor.has_one_mode())
    is_usable = jnp.array(False)
    if start is not None:
        is_usable = jnp.isfinite(start.slope) & (guess.precision > 0)
        is_usable &= ~has_one_mode | (start.precision >= 0)
    uses_start = is_usable.any() & (has_one_mode | keeps_mode)

    def first_sites(attempt: Array, best: Answer) -> Sites:
        from_y = guess
        if not factor.is_log_concave:
            is_ignored = best.sites.precision < _IGNORED * guess.precision
            is_sharp = has_one_mode | (attempt == _ALL_SHARP)
            is_sharp |= (attempt == _SHARP_WHERE_IGNORED) & is_ignored
            from_y = guess._replace(precision=jnp.where(is_sharp, 1, _WEAK) * guess.precision)
        if start is None:
            return from_y
        return select((attempt == _FROM_START) & is_usable, start, from_y)

    def is_unfinished(carry: tuple[Array, Answer]) -> Array:
        attempt, best = carry
        has_just_tried_start = (attempt == _FROM_Y) & uses_start
        start_sufficed = has_just_tried_start & (best.converged | keeps_mode)
        return ~start_sufficed & (attempt <= jnp.where(has_one_mode, _FROM_Y, _SHARP_WHERE_IGNORED))

    def try_next(carry: tuple[Array, Answer]) -> tuple[Array, Answer]:
        attempt, best = carry
        answer = sweep_from(first_sites(attempt, best))
        if not factor.is_log_concave:
            answer = select(attempt <= _FROM_Y, answer, _better(best, answer))
        return attempt + 1, answer

    zeros = jnp.zeros_like(guess.precision)
    no_answer = Answer(
        sites=guess, mean=zeros, sd=zeros, log_terms=zeros[:, 0], converged=jnp.array(False)
    )
    first_attempt = jnp.where(uses_start, _FROM_START, _FROM_Y)
    _, best = lax.while_loop(is_unfinished, try_next, (first_attempt, no_answer))
    return best


def _better(best: Answer, other: Answer) -> Answer:
    """The likelier of two answers. It does not count as converged if the loser rivals it."""
    other_wins = other.log_terms.sum() > best.log_terms.sum()
    winner, loser = select(other_wins, (other, best), (best, other))
    winner = winner._replace(converged=best.converged & ~_is_rivalled(winner, loser))
    return select(other.converged, winner, best)


def _is_rivalled(best: Answer, other: Answer) -> Array:
    """Whether the other answer differs in some stretch of steps, and is about as likely there.

    Each stretch counts by itself, since a loss in one says nothing of the doubt in another.
    """
    is_apart = (jnp.abs(other.mean - best.mean) > _APART * best.sd).any(1)
    # Entry t is the other answer's advantage in log evidence, over the steps before t.
    advantage = jnp.cumsum(jnp.pad(other.log_terms - best.log_terms, (1, 0)))
    following_step = jnp.arange(len(is_apart)) + 1
    stretch_began = lax.cummax(jnp.where(is_apart, 0, following_step))
    ends_stretch = is_apart & ~jnp.append(is_apart[1:], False)
    advantage_in_stretch = advantage[1:] - advantage[stretch_began]
    return (ends_stretch & (advantage_in_stretch > -_NEGLIGIBLE)).any()
