"""`smooth_skills`: ratings as a pure function of arrays."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.inputs.types import Numbers, NumbersLike
from sunjax.outcomes.base import Outcome
from sunjax.ratings.arranging import Appearances, arrange, outcome_in_order
from sunjax.ratings.chains import Messages, mean_of, messages, variance_of
from sunjax.ratings.filtering import predictive_prob
from sunjax.ratings.propagation import Games, Parameters, Progress, fit_sites, log_likelihood
from sunjax.ratings.validation import check_games, check_outcome, check_variance
from sunjax.runtime.compiling import compiled, derivative_only_if, nan_unless, own_rules, staged
from sunjax.runtime.failures import FLOAT64, Cause, Failures, report, succeeded

TOLERANCE = 0.01  # How far any skill's mean may be from EP's fixed point, in posterior sds.


class Skills(NamedTuple):
    """The skills of both sides at each of n games, in the order of the rows.

    They are an approximation that takes competitors as independent, so the sds are too small.

    Attributes:
        mean: (n, 2) the posterior mean of the first side's skill and of the second's at each game,
            given all games. A team's skill is the sum of its players'.
        sd: (n, 2) the posterior standard deviations of those.
        predictive_prob: (n, …) each game's probabilities, or its expected margin, given only the
            games at earlier times.
        log_likelihood: the log probability of all results, as expectation propagation approximates
            it. It alone has derivatives.
        error: to first order, and for a log-concave outcome, a bound on how far any mean is from
            convergence. Its unit is the sd under the joint posterior, which is larger than `sd`.
        ok: whether that is within the tolerance, and the input is valid.
    """

    mean: Array
    sd: Array
    predictive_prob: Array
    log_likelihood: Array
    error: Array
    ok: Array


@own_rules()
def smooth_skills(
    first: NumbersLike,
    second: NumbersLike,
    y: NumbersLike,
    times: NumbersLike,
    W: NumbersLike,
    P0: NumbersLike,
    *,
    offset: NumbersLike = 0.0,
    outcome: Outcome | None = None,
    tolerance: float = TOLERANCE,
) -> Skills:
    """The changing skills behind n games between numbered competitors, for given parameters.

    A skill is N(0, P0) at its owner's first game, and then follows a random walk. The result of a
    game follows by the outcome from::

        z = skill of first − skill of second + offset + N(0, 1)

    Time and memory are linear in the number of games. This function works under `jit`, `vmap` and
    `grad`. `rate` builds on the same method, takes names and dates, and learns the parameters.

    Args:
        first: (n,) the first side's competitor in each game, as an integer from 0. For teams, whose
            skills add, it is (n, players), with −1 for an empty place.
        second: the same, for the other side.
        y: (n,) the results, in any order of time. NaN is a game that has not been played.
        times: (n,) the time of each game, as a number.
        W: the variance of a skill's drift in a unit of time.
        P0: the variance of a skill at its owner's first game. It must be positive.
        offset: a scalar or (n,) that is added to z, such as a home advantage.
        outcome: how y follows from z. By default it is `Binary()`, so y is 1 if `first` won.
        tolerance: the largest `error` to accept, in posterior standard deviations.

    Returns:
        `Skills`, with the mean and sd of each side's skill at each game.

    Example:
        >>> skills = sunjax.smooth_skills([0, 1, 0], [1, 2, 2], [1, 1, 1], [0, 1, 2], 0.01, 1.0)
        >>> print(f"{skills.mean[0, 0]:.1f}")
        0.8
    """
    y, W, P0, offset = checks.as_floats(y=y, W=W, P0=P0, offset=offset)
    checks.check_shape("y", y, ("n",))
    checks.check_shape("offset", offset, (), y.shape)
    n = len(y)
    first = _read_side("first", first, n)
    second = _read_side("second", second, n)
    appearances = _appearances(first, second, y.dtype)
    times = checks.as_array("times", times)
    # The offset is a covariate whose coefficient is 1.
    X = checks.numpy_for(offset).broadcast_to(offset, (n,))[:, None]
    outcome = check_outcome(outcome)
    check_games(appearances, y, times, X, outcome)
    check_variance("W", W, may_be_zero=True)
    check_variance("P0", P0)

    num_places = len(appearances.game)
    arranged = arrange(appearances, y, times, X, n, num_places)
    params = Parameters(
        W=W,
        P0=P0,
        V=np.ones((), y.dtype),
        a0=np.zeros((), y.dtype),
        coefficients=np.ones(1, y.dtype),
        outcome=outcome_in_order(outcome, arranged.rows, y.dtype),
    )
    flat_sites = np.zeros((2, num_places), y.dtype)
    return report(_smooth_skills(arranged.games, params, flat_sites, tolerance, arranged.rows))


def _read_side(name: str, side: NumbersLike, n: int) -> Numbers:
    """The competitors of one side of n games, as (n, places)."""
    players = checks.as_array(name, side)
    checks.check_shape(name, players, (n,), (n, "members"))
    if players.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integers. For names, use rate.")
    return players.reshape(n, -1)


def _appearances(first: Numbers, second: Numbers, dtype: np.dtype) -> Appearances:
    """Every place of both sides (n, places), game after game. The signs get this dtype."""
    xp = checks.numpy_for((first, second))
    players = xp.concatenate([first, second], 1).astype(np.int32)
    n, num_places = players.shape
    sign_of_place = np.repeat([1, -1], [first.shape[1], second.shape[1]])
    sign = xp.where(players >= 0, sign_of_place, 0).astype(dtype)
    game = np.repeat(np.arange(n, dtype=np.int32), num_places)
    return Appearances(players=players.ravel(), sign=sign.ravel(), game=game)


@staged()
def _smooth_skills(
    games: Games, params: Parameters, start: Array, tolerance: float, rows: Array
) -> tuple[Skills, Failures]:
    conclusion = smooth(games, params, start, tolerance, rows)
    return conclusion.skills, conclusion.failures


class Conclusion(NamedTuple):
    """All that a run of EP found."""

    skills: Skills
    failures: Failures
    sites: Array  # (2, A)
    messages: Messages


def smooth(
    games: Games, params: Parameters, start: Numbers, tolerance: float, rows: Numbers
) -> Conclusion:
    """Run EP from the sites `start` (2, A), and the filter. `rows` is `Arranged.rows`."""
    fitted = fit_sites(games, params, start, tolerance)
    prob = predictive_prob(games, lax.stop_gradient(params))
    return _conclude(games, params, fitted, prob, tolerance, rows)


@compiled(optimised=True)
def _conclude(
    games: Games, params: Parameters, fitted: Progress, prob: Array, tolerance: Array, rows: Array
) -> Conclusion:
    """The skills of the sides from EP's sites, in the order of the user's rows."""
    value = log_likelihood(games, params, fitted.sites)
    passed = messages(games.chains, fitted.sites, params.W, params.P0)
    marginal = passed.cavity + fitted.sites
    mean = _sum_by_side(games, mean_of(marginal) + params.a0)
    variance = _sum_by_side(games, variance_of(marginal))

    is_valid = _is_valid(games, params)
    converged = (fitted.error <= tolerance) & jnp.isfinite(value)
    failures = _failures(is_valid, converged, games.y.dtype)

    # An empty game repeats the last one's row, so of the games with one row the first is taken.
    n = len(rows)
    game_of_row = jnp.full(n, n - 1).at[rows].min(jnp.arange(n))

    def by_row(of_games: Array) -> Array:
        # The sites are held fixed, which is right only for the likelihood's derivative.
        return nan_unless(is_valid, derivative_only_if(jnp.array(False), of_games[game_of_row]))

    skills = Skills(
        mean=by_row(mean),
        sd=by_row(jnp.sqrt(variance)),
        predictive_prob=by_row(prob),
        log_likelihood=nan_unless(is_valid, value),
        error=fitted.error,
        ok=succeeded(failures),
    )
    return Conclusion(skills=skills, failures=failures, sites=fitted.sites, messages=passed)


def _sum_by_side(games: Games, values: Array) -> Array:
    """The sums (n, 2) of values (A,) over each game's first side, and over its second."""
    first = games.total(jnp.where(games.sign == 1, values, 0))
    second = games.total(jnp.where(games.sign == -1, values, 0))
    return jnp.stack([first, second], 1)


def _is_valid(games: Games, params: Parameters) -> Array:
    """Whether the input is valid. Under `jit` it could not be checked beforehand."""
    outcome = params.outcome._over_time(len(games.y))
    is_allowed = outcome._allows(games.y[:, None], 1)[:, 0]
    has_results = (jnp.isnan(games.y) | is_allowed).all()
    has_variances = (params.W >= 0) & (params.P0 > 0)
    # Two appearances of a competitor in one game would be neighbours in its chain.
    is_new_game = games.chains.begins | (games.game != jnp.roll(games.game, 1))
    has_times = jnp.isfinite(games.chains.gap).all()
    return has_results & has_variances & is_new_game.all() & has_times


def _failures(is_valid: Array, converged: Array, dtype: np.dtype) -> Failures:
    invalid = (
        "A result, a time, W or P0 is invalid, or someone plays twice in a game. Call outside jit."
    )
    unconverged = (
        "The ratings did not converge. A likelihood that is not log-concave can cause this, and so "
        "can a huge P0."
    )
    if dtype != np.float64:
        unconverged += f" With very many games for each competitor, {FLOAT64}."
    return {(Cause.INPUT, invalid): ~is_valid, (Cause.NO_CONVERGENCE, unconverged): ~converged}
