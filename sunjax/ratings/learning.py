"""Learning the parameters that were not given.

L-BFGS maximises EP's likelihood over the vector

    x = (log W, log P0, log V, log of the margin for a draw, a0, β_1, …, β_k).

Entries for parameters that were given are ignored. The coefficients β are parameters and not
states, so they do not slow the sweeps. a0 is the coefficient of the difference in the sides' sizes.
Weak normal priors on x keep a handful of games from running away.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.inputs.types import Numbers
from sunjax.learning.maximising.maximiser import Point, first_record, maximise
from sunjax.learning.maximising.quasi_newton import QuasiNewton
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.ordinal import Ordinal
from sunjax.ratings.propagation import Games, Parameters, fit_sites, log_likelihood
from sunjax.runtime.compiling import compiled, nan_unless, select
from sunjax.runtime.waiting import namespace

_MAX_STEPS = 100  # Of the search. Each takes a run of EP.
# For EP during the search, in posterior sds. The likelihood is stationary in the sites, so its own
# error is about the square of this.
_TOLERANCE = 0.02
# The search has converged if a move of one rough standard error in any entry of x changes the log
# likelihood by less than this, to first order.
_FLAT_ENOUGH = 0.5
_CONTRADICTION = 4  # The standard deviations by which a slope must differ from 0 to reject a value.

# The start of the search, which is also the centre of the prior. These are rough guesses, which
# matter only where the games leave a parameter open. Variances are shares of the scale of z.
_DRIFT_IN_A_CAREER = 0.3
_FIRST_P0 = 0.5
_FIRST_V = 0.5
_MARGIN_FOR_EACH_DRAW = 1.5  # The margin in sds of z, over the share of the games that are drawn.
# The prior's sds: of the four logarithms in x, and of a covariate's typical effect in sds of z.
_PRIOR_SDS_OF_LOGS = (4, 2, 3, 3)
_PRIOR_SD_OF_EFFECT = 10


class Given(NamedTuple):
    """The `Parameters` that are known, with None for each that is to be learnt.

    Numbers are NumPy's float64. An outcome of None has a loss, a draw and a win.
    """

    W: float | None
    P0: float | None
    V: float | None
    a0: float | None
    coefficients: np.ndarray | None
    outcome: Outcome | None

    def if_complete(self) -> Parameters | None:
        """The parameters, if none is left to learn."""
        if any(value is None for value in self):
            return None
        return Parameters(**self._asdict())


class Learnt(NamedTuple):
    """Where the search ended."""

    params: Parameters
    sites: Numbers  # (2, A) EP's, from which it can go on.
    converged: bool


def learn(games: Games, given: Given, progress: bool) -> Learnt:
    """The parameters that maximise EP's likelihood. The games must be NumPy's.

    A given W and P0 are meant for V = 1 and a0 = 0, so those stay unless the games contradict them.
    """
    if given.W is None or given.P0 is None or (given.V is not None and given.a0 is not None):
        return _maximum(games, given, progress)
    usual = given._replace(
        V=np.float64(1) if given.V is None else given.V,
        a0=np.float64(0) if given.a0 is None else given.a0,
    )
    with_usual = _maximum(games, usual, progress)
    rejects_V, rejects_a0 = np.asarray(_contradicted(games, with_usual.params, with_usual.sites))
    if (rejects_V and given.V is None) or (rejects_a0 and given.a0 is None):
        return _maximum(games, given, progress)
    return with_usual


@compiled()
def _contradicted(games: Games, params: Parameters, sites: Array) -> Array:
    """Whether a score test rejects V, and whether one rejects a0, as an array (2,).

    The variance of the log likelihood's slope is the Fisher information. That is largest if every z
    and every skill is known. It is then n / 2 for V = 1, and for a0 it is the sum of the squared
    differences in the sides' sizes, over V.
    """

    def of_V_and_a0(both: Array) -> Array:
        return log_likelihood(games, params._replace(V=both[0], a0=both[1]), sites)

    played = ~jnp.isnan(games.y)
    extra_players = jnp.where(played, games.total(games.sign), 0)
    information = jnp.stack([played.sum() / 2, (extra_players**2).sum()])
    slopes = jax.grad(of_V_and_a0)(jnp.stack([params.V, params.a0]))
    return slopes**2 > _CONTRADICTION**2 * information / params.V


# Where the search starts


class _Magnitudes(NamedTuple):
    """Rough sizes of things in the games, which free the search from their units."""

    num_played: np.int64  # At least 1.
    num_competitors: int
    career: float  # The mean time from a competitor's first game to its last, or 1 if that is 0.
    draw_share: float  # Never 0.
    z_variance: float  # That of y if it is on the scale of z, and otherwise V.
    # (k + 1,) The root mean square of the difference in the sides' sizes, and of each column of X,
    # in sds of z.
    covariates: np.ndarray


def _magnitudes(games: Games, given: Given) -> _Magnitudes:
    y = np.asarray(games.y)
    played = ~np.isnan(y)
    num_played = np.maximum(played.sum(), 1)
    begins = games.chains.first == np.arange(len(games.sign))
    is_first_game = np.asarray(begins & (games.sign != 0))
    num_competitors = is_first_game.sum()
    career = float(games.chains.gap.sum()) / num_competitors
    num_draws = (y == 1).sum()
    z_variance = _z_variance(y, given)

    extra_players = np.bincount(games.game, games.sign, len(y))
    covariates = np.column_stack([extra_players, games.X])[played]
    sums_of_squares = (covariates**2).sum(0)
    root_mean_squares = np.sqrt(sums_of_squares / num_played)
    usable = np.where(root_mean_squares > 0, root_mean_squares, 1)
    return _Magnitudes(
        num_played=num_played,
        num_competitors=num_competitors,
        career=career if career > 0 else 1,
        draw_share=(num_draws + 0.5) / (num_played + 1),
        z_variance=z_variance,
        covariates=usable / z_variance**0.5,
    )


def _z_variance(y: np.ndarray, given: Given) -> float:
    """The rough variance of z."""
    if given.outcome is not None and given.outcome._measured(1).all():
        variance = float(np.var(y[np.isfinite(y)]))
        return 1 if variance == 0 else variance
    return 1 if given.V is None else given.V


class _Search(NamedTuple):
    """What is fixed during the search."""

    given: Given
    centre: np.ndarray  # (5 + k,) The start, and the mean of the weak normal prior on x.
    width: np.ndarray  # (5 + k,) That prior's sds.


def _search_for(given: Given, sizes: _Magnitudes) -> _Search:
    shares = np.array([_DRIFT_IN_A_CAREER / sizes.career, _FIRST_P0, _FIRST_V])
    log_variances = np.log(sizes.z_variance * shares)
    log_margin = np.log(_MARGIN_FOR_EACH_DRAW * sizes.draw_share * sizes.z_variance**0.5)
    no_effects = np.zeros(len(sizes.covariates))
    return _Search(
        given=given,
        centre=np.concatenate([log_variances, [log_margin], no_effects]),
        width=np.concatenate([_PRIOR_SDS_OF_LOGS, _PRIOR_SD_OF_EFFECT / sizes.covariates]),
    )


def _rough_standard_errors(sizes: _Magnitudes) -> np.ndarray:
    """Of the entries of x, which the search takes as its units.

    Each goes by the number of things that tell about it. None is over 1, or over an sd of z.
    """
    n = sizes.num_played
    of_log_W = 20 / n**0.5
    of_log_P0 = 2 / sizes.num_competitors**0.5
    of_log_V = (2 / n) ** 0.5
    of_log_margin = (n * sizes.draw_share) ** -0.5
    of_logs = np.minimum([of_log_W, of_log_P0, of_log_V, of_log_margin], 1)
    of_effect = np.minimum(2 / n**0.5, 1)
    return np.concatenate([of_logs, of_effect / sizes.covariates])


# The search


def _maximum(games: Games, given: Given, progress: bool) -> Learnt:
    """The maximum over exactly the parameters that are None, of which there may be none."""
    flat_sites = jnp.zeros((2, len(games.sign)))
    params = given.if_complete()
    if params is not None:
        sites = fit_sites(games, params, flat_sites, _TOLERANCE).sites
        return Learnt(params=params, sites=sites, converged=True)

    sizes = _magnitudes(games, given)
    search = _search_for(given, sizes)
    games = jax.device_put(games)

    def evaluate(x: Array, last_sites: Array) -> tuple[Point, Array]:
        fitted = fit_sites(games, _parameters(search, x), last_sites, _TOLERANCE)
        return _point(games, search, x, fitted.sites, fitted.error, last_sites)

    xp = namespace()  # NumPy, in which the maximiser keeps its books.
    scale = xp.asarray(_rough_standard_errors(sizes))
    x = xp.asarray(search.centre)
    start = Point(x=x, value=xp.zeros(()), gradient=0 * x, noise=xp.zeros(()), details=None)
    record = first_record(start, _MAX_STEPS)
    record, sites = maximise(evaluate, flat_sites, record, QuasiNewton(scale), progress)

    gains = xp.abs(xp.asarray(record.best.gradient) * scale)
    return Learnt(
        params=_parameters(search, record.best.x),
        sites=sites,
        converged=bool(gains.max() < _FLAT_ENOUGH),
    )


@compiled()
def _parameters(search: _Search, x: Array) -> Parameters:
    """The parameters that x stands for, but with the given ones as they are."""
    W, P0, V = jnp.exp(x[:3])
    margin = jnp.exp(x[3])  # A game is drawn if z lies within so much of zero.
    outcome = Ordinal(margin * jnp.array([-1, 1]))
    from_x = Parameters(W=W, P0=P0, V=V, a0=x[4], coefficients=x[5:], outcome=outcome)
    known = {name: value for name, value in search.given._asdict().items() if value is not None}
    return from_x._replace(**known)


@compiled(optimised=True)
def _point(
    games: Games, search: _Search, x: Array, sites: Array, error: Array, last_sites: Array
) -> tuple[Point, Array]:
    """The log posterior at x with its gradient, and the sites for the next run of EP.

    EP found these sites, with this error. If it failed, the value is NaN, and the last sites stay.
    """

    def log_posterior(x: Array) -> Array:
        standardised = (x - search.centre) / search.width
        log_prior = -(standardised**2).sum() / 2
        return log_prior + log_likelihood(games, _parameters(search, x), sites)

    converged = error <= _TOLERANCE
    value, gradient = nan_unless(converged, jax.value_and_grad(log_posterior)(x))
    noise = jnp.full_like(value, _TOLERANCE**2)
    point = Point(x=x, value=value, gradient=gradient, noise=noise, details=None)
    return point, select(converged, sites, last_sites)
