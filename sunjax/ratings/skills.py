"""`smooth_skills`: ratings as a pure function of arrays."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.models.series import check_values
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.binary import Binary
from sunjax.outcomes.mixed import Mixed, as_one
from sunjax.ratings.chains import Appearances, make_chains, messages
from sunjax.ratings.filtering import predictive_prob
from sunjax.ratings.propagation import Games, Parameters, Progress, fit_sites, log_likelihood
from sunjax.runtime.compiling import compiled, derivative_only_if, nan_unless, own_rules, staged
from sunjax.runtime.failures import FLOAT64, Cause, Failures, report, succeeded
from sunjax.runtime.padding import extend

TOLERANCE = 0.01


class Skills(NamedTuple):
    """An approximation that takes competitors as independent, so its sds are too small.

    Attributes:
        mean: (n, 2) of each side's skill at each game, given all games.
        sd: (n, 2).
        predictive_prob: (n, …) each game's probabilities, or its expected margin, given the games
            at earlier times.
        log_likelihood: EP's value. It alone has derivatives.
        error: a bound on how far any mean is from convergence, in posterior sds.
        ok: whether that is within the tolerance, and the input valid.
    """

    mean: Array
    sd: Array
    predictive_prob: Array
    log_likelihood: Array
    error: Array
    ok: Array


@own_rules()
def smooth_skills(
    first: ArrayLike,
    second: ArrayLike,
    y: ArrayLike,
    times: ArrayLike,
    W: ArrayLike,
    P0: ArrayLike,
    *,
    offset: ArrayLike = 0.0,
    outcome: Any = None,
    tolerance: float = TOLERANCE,
) -> Skills:
    """The skills behind games, in time and memory that are linear in them. `rate` builds on it.

    Args:
        first: (n,) the number of a competitor, or (n, members) with −1 for an empty place.
        second: the same, for the other side.
        y: (n,), in any order of time. NaN is a game that has not been played.
        times: (n,) numbers.
        W: the variance of a skill's drift in a unit of time.
        P0: the variance of a skill at its owner's first game. It must be positive.
        offset: a scalar or (n,) that is added to z, such as a home advantage.
        outcome: of z = first's skill − second's + offset + N(0, 1). By default `Binary()`.
        tolerance: the largest `error` to accept.

    Returns:
        `Skills`.

    Example:
        >>> skills = sunjax.smooth_skills([0, 1, 0], [1, 2, 2], [1, 1, 1], [0, 1, 2], 0.01, 1.0)
        >>> print(f"{skills.mean[0, 0]:.1f}")
        0.8
    """
    y, W, P0, offset = checks.as_floats(y=y, W=W, P0=P0, offset=offset)
    checks.check_shape("y", y, ("n",))
    checks.check_shape("offset", offset, (), y.shape)
    xp = checks.numpy_for(offset)
    sides = [checks.as_array(name, x) for name, x in (("first", first), ("second", second))]
    for name, side in zip(("first", "second"), sides, strict=True):
        checks.check_shape(name, side, y.shape, (len(y), "members"))
        if side.dtype.kind not in "iu":
            raise ValueError(f"{name} must hold integers. For names, use rate.")
    times, X = checks.as_array("times", times), xp.broadcast_to(offset, y.shape)[:, None]
    sides = [x.reshape(len(y), -1) for x in sides]
    players = checks.numpy_for(sides).concatenate(sides, 1).astype(np.int32)
    sign = (players >= 0) * np.repeat([1, -1], [x.shape[1] for x in sides]).astype(y.dtype)
    rows = np.repeat(np.arange(len(y), dtype=np.int32), players.shape[1])
    who = Appearances(players.ravel(), sign.ravel(), rows)
    outcome = check_games(who, y, times, X, outcome)
    check_variances(W=W, P0=P0)
    games, order, _ = arrange(who, y, times, X, len(y), len(rows))
    one, start = np.ones((), y.dtype), np.zeros((2, len(rows)), y.dtype)
    params = Parameters(W, P0, one, 0 * one, one[None], outcome_in_order(outcome, order, y.dtype))
    return report(_smooth_skills(games, params, start, tolerance, order))


@staged()
def _smooth_skills(
    games: Games, params: Parameters, start: Array, tolerance: Any, order: Array
) -> tuple:
    found = fit_sites(games, params, start, tolerance)
    return conclude(
        games, params, found, predictive_prob(games, lax.stop_gradient(params)), tolerance, order
    )[:2]


def check_variances(**variances: Any) -> None:
    """Any may be None. Only W may be zero."""
    for name, x in variances.items():
        least = 0 if name == "W" else 1e-30
        if x is not None:
            checks.check_shape(name, x := checks.as_parameter(name, x), ())
            if not checks.is_traced(x) and not least <= x < np.inf:
                raise ValueError(
                    f"{name} must be a {'positive ' * bool(least)}variance, but is {x}"
                )


def check_outcome(outcome: Any) -> Outcome:
    """The outcome of a game, by default a win or a loss."""
    outcome = as_one(Binary() if outcome is None else outcome)
    if outcome._joint or isinstance(outcome, Mixed):
        raise ValueError("a game has one z, so its outcome cannot be Categorical or a tuple")
    return outcome


def check_games(who: Appearances, y: Any, times: Any, X: Any, outcome: Any) -> Outcome:
    """Refuse a concrete row that cannot be. Returns the outcome."""
    outcome = check_outcome(outcome)
    checks.check_shape("times", times, y.shape)
    checks.check_finite(times=times, X=X)
    outcome._check_steps(len(y))
    check_values(outcome, 1, y)
    if not checks.is_traced(who):
        players, sign, game = (np.asarray(x)[np.asarray(who.players) >= 0] for x in who)
        order = np.lexsort([players, game])
        again = (np.diff(players[order]) == 0) & (np.diff(game[order]) == 0)
        sizes = np.bincount(2 * game + (sign < 0), minlength=2 * len(y)).reshape(-1, 2)
        is_empty = ~sizes.any(1) & (checks.is_traced(y) or np.isnan(y))
        for rows, fault in (
            (game[order][1:][again], "a competitor appears twice"),
            (np.flatnonzero(~sizes.all(1) & ~is_empty), "a side has no competitor"),
        ):
            if len(rows):
                raise ValueError(f"In row {rows[0]} {fault}.")
    return outcome


def arrange(
    who: Appearances, y: Any, times: Any, X: Any, size: int, places: int
) -> tuple[Games, Any, Any]:
    """The games in time order, with empty games and places up to these sizes.

    Also each game's row, and each appearance's position in `who`.
    """
    xp, n, count = checks.numpy_for((who, times)), len(y), len(who.game)
    # At one time the order is by the contents, so that the given one does not matter.
    ties = [] if checks.is_traced((y, X)) else [y, *X.T]
    sums = functools.partial(xp.bincount, **{"minlength" if xp is np else "length": n})
    ties += [sums(who.game, who.sign**k * (who.players + 1)) for k in (1, 2)]
    order = xp.lexsort([*(ties if xp is np else ties[-2:]), times]).astype(np.int32)
    game = xp.argsort(order).astype(np.int32)[who.game]
    own, real = extend(xp.argsort(game, stable=True), places), np.arange(places) < count
    players, sign = (
        xp.where(real, xp.asarray(x)[own], fill) for x, fill in zip(who, (-1, 0), strict=False)
    )
    chains = make_chains(players, (times[order] - times[order[0]])[game[own]])
    chains, order = chains._replace(gap=chains.gap.astype(y.dtype)), extend(order, size)
    each = checks.numpy_for((order, y, X))
    y = each.where(np.arange(size) < n, each.asarray(y)[order], np.nan).astype(y.dtype)
    sign, own = sign[chains.source].astype(y.dtype), own[chains.source]
    return Games(chains, sign, game[own], y, each.asarray(X)[order]), order, own


def outcome_in_order(outcome: Outcome, order: Any, dtype: np.dtype) -> Outcome:
    """The outcome for the arranged games."""
    outcome = jax.tree.map(lambda x: x.astype(dtype), outcome)
    return outcome._map_steps(lambda x: checks.numpy_for((x, order)).asarray(x)[order])


@compiled(optimised=True)
def conclude(
    games: Games, params: Parameters, found: Progress, prob: Array, tolerance: Array, order: Array
) -> tuple[Skills, Failures, Array]:
    """The result in the rows' own order, its failures, and both messages (2, 2, A)."""
    value = log_likelihood(games, params, found.sites)
    both = jnp.stack(messages(games.chains, found.sites, params.W, params.P0))
    precision, slope = both.sum(0) + found.sites
    mean, variance = (
        jnp.stack([games.total(jnp.where(games.sign == side, x, 0)) for side in (1, -1)], 1)
        for x in (params.a0 + slope / precision, 1 / precision)
    )
    outcome, (W, P0) = params.outcome._over_time(len(order)), params[:2]
    valid = (
        (jnp.isnan(games.y) | outcome._allows(games.y[:, None], 1)[:, 0]).all()
        & (W >= 0)
        & (P0 > 0)
    )
    valid &= (games.chains.begins | (games.game != jnp.roll(games.game, 1))).all()
    valid &= jnp.isfinite(games.chains.gap).all()
    invalid = (
        "A result, a time, W or P0 is invalid, or someone plays twice in a game. Call outside jit."
    )
    unconverged = (
        "The ratings did not converge. A likelihood that is not log-concave can cause this, and so "
        "can a huge P0."
    )
    if games.y.dtype != np.float64:
        unconverged += f" With very many games for each competitor, {FLOAT64}."
    failures = {
        (Cause.INPUT, invalid): ~valid,
        (Cause.NO_CONVERGENCE, unconverged): ~((found.error <= tolerance) & jnp.isfinite(value)),
    }
    # An empty game repeats the last one's row, so of equal rows the first is taken.
    back = jnp.full(len(order), len(order) - 1).at[order].min(jnp.arange(len(order)))
    arrays = [
        derivative_only_if(jnp.array(False), x[back]) for x in (mean, jnp.sqrt(variance), prob)
    ]
    return (
        Skills._make([*nan_unless(valid, (*arrays, value)), found.error, succeeded(failures)]),
        failures,
        both,
    )
