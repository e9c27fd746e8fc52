"""`smooth_skills`: ratings as a pure function of arrays."""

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
from sunjax.ratings.chains import make_chains, messages
from sunjax.ratings.filtering import predictive_prob
from sunjax.ratings.propagation import Games, Parameters, Progress, fit_sites, log_likelihood
from sunjax.runtime.compiling import compiled, derivative_only_if, nan_unless, own_rules, staged
from sunjax.runtime.failures import FLOAT64, Cause, Failures, report, succeeded

TOLERANCE = 0.01


class Skills(NamedTuple):
    """An approximation that takes competitors as independent, so its sds are too small.

    Attributes:
        mean: (n, 2) of each side's skill at each game, given all games.
        sd: (n, 2).
        predictive_prob: (n, …) each game's probabilities, given the games at earlier times.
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
    outcome = check_games([x.reshape(len(y), -1) for x in sides], y, times, X, outcome)
    check_variances(W, P0)
    games, order = arrange([x.reshape(len(y), -1) for x in sides], y, times, X, len(y))
    params = Parameters(W, P0, np.ones(1, y.dtype), outcome_in_order(outcome, order, y.dtype))
    start = np.zeros((2, games.sign.size), y.dtype)
    return report(_smooth_skills(games, params, start, tolerance, order))


@staged()
def _smooth_skills(
    games: Games, params: Parameters, start: Array, tolerance: Any, order: Array
) -> tuple:
    found = fit_sites(games, params, start, tolerance)
    return conclude(
        games, params, found, predictive_prob(games, lax.stop_gradient(params)), tolerance, order
    )[:2]


def check_variances(W: Any, P0: Any) -> None:
    """Either may be None."""
    for name, x, least in ("W", W, 0), ("P0", P0, 1e-30):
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


def check_games(sides: list[Any], y: Any, times: Any, X: Any, outcome: Any) -> Outcome:
    """Refuse a concrete row that cannot be. Returns the outcome."""
    outcome = check_outcome(outcome)
    checks.check_shape("times", times, y.shape)
    checks.check_finite(times=times, X=X)
    outcome._check_steps(len(y))
    check_values(outcome, 1, y)
    if not checks.is_traced(sides):
        players = np.sort(np.concatenate(sides, 1), 1)
        twice = ((players[:, 1:] == players[:, :-1]) & (players[:, 1:] >= 0)).any(1)
        empty = (sides[0] < 0).all(1) | (sides[1] < 0).all(1)
        for bad, fault in (
            (twice, "a competitor appears twice"),
            (empty, "a side has no competitor"),
        ):
            if bad.any():
                raise ValueError(f"In row {bad.argmax()} {fault}.")
    return outcome


def arrange(sides: list[Any], y: Any, times: Any, X: Any, size: int) -> tuple[Games, Any]:
    """The games in time order, followed by empty ones up to this size, and each one's row."""
    xp, n = checks.numpy_for((sides, times)), len(y)
    players = xp.concatenate(sides, 1).astype(np.int32).T
    # At one time the order is by the contents, so that the given one does not matter.
    ties = [] if checks.is_traced((sides, times, y, X)) else [y, *X.T]
    order = xp.lexsort([*ties, *players, times]).astype(np.int32)
    order, real = xp.concatenate([order, xp.full(size - n, order[-1])]), np.arange(size) < n
    players, times = xp.where(real, players[:, order], -1), times[order] - times[order[0]]
    side = np.repeat([1, -1], [x.shape[1] for x in sides])[:, None]
    chains = make_chains(players, times)
    each = checks.numpy_for((order, y, X))
    y, X = each.where(real, each.asarray(y)[order], np.nan).astype(y.dtype), each.asarray(X)[order]
    chains = chains._replace(gap=chains.gap.astype(y.dtype))
    return Games(chains, (side * (players >= 0)).astype(y.dtype), y, X), order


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
    precision, slope = (both.sum(0) + found.sites)[:, games.chains.place]
    mean, variance = (
        jnp.stack([jnp.where(games.sign == side, x, 0).sum(0) for side in (1, -1)], 1)
        for x in (slope / precision, 1 / precision)
    )
    outcome, (W, P0) = params.outcome._over_time(len(order)), params[:2]
    valid = (
        (jnp.isnan(games.y) | outcome._allows(games.y[:, None], 1)[:, 0]).all()
        & (W >= 0)
        & (P0 > 0)
    )
    game = games.chains.source % len(order)
    valid &= (games.chains.begins | (game != jnp.roll(game, 1))).all() & jnp.isfinite(
        games.chains.gap
    ).all()
    invalid = (
        "A result, a time, W or P0 is invalid, or someone plays twice in a game. Call outside jit."
    )
    unconverged = (
        "The ratings did not converge. A likelihood that is not log-concave can cause this, and so "
        f"can a huge P0. With very many games for each competitor, {FLOAT64}."
    )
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
