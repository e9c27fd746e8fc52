"""Expectation propagation for skills that are taken as independent (Dangauthier and others, 2007).

A sweep has two steps. A scan each way along the chains gives every skill's cavity, which is its law
without its own site. Then all games at once give new sites for those cavities.

Plain sweeps creep, since all skills can move together at almost no cost. So Anderson's method
accelerates them, and a small step then says little about the distance that is left. That distance
has a bound, however. Let g be the change that a sweep asks for in each site's slope at the mean, K
the skills' prior covariance, and H the games' curvature, which is positive semidefinite for a
log-concave outcome. To first order the error of the means is e = (K⁻¹ + H)⁻¹g, so

    e'(K⁻¹ + H) e = g'(K⁻¹ + H)⁻¹ g ≤ g'K g.

No mean is therefore off by more than √(g'Kg) posterior sds. The sweeps stop when that, and the
relative change of every precision, is within the tolerance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.inputs.types import Numbers
from sunjax.numerics.anderson import History, accelerate, no_history
from sunjax.numerics.linalg import dot
from sunjax.outcomes.base import Outcome
from sunjax.ratings.chains import (
    PRECISION,
    SHIFT,
    Chains,
    log_integral,
    mean_of,
    messages,
    prior_norm,
    slope_at_mean,
    variance_of,
)
from sunjax.ratings.games import Results, read_results, site_for, weigh
from sunjax.runtime.compiling import compiled, select
from sunjax.runtime.waiting import loop

# The sweeps give up after so many in all, or after so many in a row without a lower error. Higher
# limits would serve harder cases, and make a hopeless one take longer to fail.
_MAX_SWEEPS = 5000
_PATIENCE = 200
# The sweeps in one run of the program. Between two runs, Python can hear Ctrl-C.
_SWEEPS_AT_A_TIME = 50
# All players of a game move at once, and together would overshoot. So each site takes this share of
# its change, divided by their number. Less is slower, and more can oscillate.
_TOTAL_STEP = 1.6


class Games(NamedTuple):
    """n games in time order, with their A appearances in the order of the chains."""

    chains: Chains
    sign: Array  # (A,) 1 on the first side, −1 on the second, and 0 in an empty place.
    game: Array  # (A,) The game of each appearance.
    y: Array  # (n,) The results. NaN is a game that has not been played.
    X: Array  # (n, k) The covariates.

    def total(self, values: Array) -> Array:
        """The sum (n,) of values (A,) over each game's appearances."""
        return jax.ops.segment_sum(values, self.game, len(self.y))

    def difference(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance (n,) of the first side's skill less the second's.

        The skills have these moments (A,), and are taken as independent.
        """
        return self.total(self.sign * mean), self.total(self.sign**2 * variance)


class Parameters(NamedTuple):
    """All that a fit could learn. The first four are scalars."""

    W: Numbers  # The variance of a skill's drift in a unit of time.
    P0: Numbers  # The variance of a first skill.
    V: Numbers  # The variance of the noise in z.
    a0: Numbers  # The mean of a first skill. The chains hold each skill less this.
    coefficients: Numbers  # (k,) β.
    outcome: Outcome


def known_signal(games: Games, params: Parameters) -> Array:
    """The part (n,) of each signal that is not in the chains: X β, and a0 for each extra player."""
    return dot(games.X, params.coefficients) + params.a0 * games.total(games.sign)


def results_of(games: Games, params: Parameters) -> Results:
    """The games' results as factors."""
    outcome = params.outcome._over_time(len(games.y))
    return read_results(outcome, games.y, known_signal(games, params), params.V)


def _matched_sites(games: Games, results: Results, cavity: Array) -> Array:
    """The sites (2, A) that give each skill its tilted moments, for these cavities (2, A)."""
    mean = mean_of(cavity)
    variance = variance_of(cavity)
    evidence = weigh(results, *games.difference(mean, variance))
    slope = evidence.slope[games.game]
    curvature = evidence.curvature[games.game]
    return site_for(games.sign, slope, curvature, mean, variance)


def log_likelihood(games: Games, params: Parameters, sites: Array) -> Array:
    """EP's approximation of the log probability of all results.

    It is stationary in the sites at EP's fixed point, so they are held fixed for its gradient. Its
    three parts are

        Σ_games log Z  +  Σ_sites log E_forward[site]  −  Σ_sites log E_cavity[site].

    The second is the chains' own evidence, were the sites their data. The third takes each site out
    again, and the first puts the true games in their place.
    """
    sites = lax.stop_gradient(sites)
    passed = messages(games.chains, sites, params.W, params.P0)
    forward = passed.forward
    cavity = passed.cavity
    results = results_of(games, params)
    evidence = weigh(results, *games.difference(mean_of(cavity), variance_of(cavity)))

    # `log_integral` leaves out the log of the site at each law's mean. That is a quadratic, so its
    # rise from one mean to the other is their distance times its slope halfway.
    forward_mean = mean_of(forward)
    cavity_mean = mean_of(cavity)
    slope_halfway = sites[SHIFT] - sites[PRECISION] * (forward_mean + cavity_mean) / 2
    rise = (forward_mean - cavity_mean) * slope_halfway
    site_terms = rise + log_integral(forward, sites) - log_integral(cavity, sites)
    return evidence.log_prob.sum() + site_terms.sum()


class Progress(NamedTuple):
    """The sites with the least error so far."""

    sites: Array  # (2, A)
    error: Array  # A bound on any mean's distance from the fixed point, in posterior sds.
    sweeps: Array  # How many have been made in all.
    stalled: Array  # How many have been made since these sites were found.


class _Sweeps(NamedTuple):
    """The state of the loop."""

    best: Progress
    sites: Array  # (2, A) Those for the next sweep.
    history: History  # Of Anderson's method.


def fit_sites(games: Games, params: Parameters, start: Numbers, tolerance: float) -> Progress:
    """Sweep from the sites `start` (2, A) until the error is within the tolerance, or give up.

    The result has no derivatives.
    """

    def is_unfinished(carry: tuple[Array | bool, _Sweeps]) -> Array | bool:
        unfinished, _ = carry
        return unfinished

    def go_on(carry: tuple[Array | bool, _Sweeps]) -> tuple[Array | bool, _Sweeps]:
        _, state = carry
        return _some_sweeps(games, params, state, tolerance)

    first: tuple[Array | bool, _Sweeps] = True, _begin(start)
    _, state = loop(is_unfinished, go_on, first)
    return state.best


@compiled()
def _begin(sites: Array) -> _Sweeps:
    sites = lax.stop_gradient(sites)
    zero = jnp.zeros((), np.int32)
    best = Progress(sites=sites, error=jnp.array(jnp.inf, sites.dtype), sweeps=zero, stalled=zero)
    copy = sites + 0  # `_some_sweeps` overwrites the state, so its parts must not share an array.
    return _Sweeps(best=best, sites=copy, history=no_history(sites.ravel()))


@compiled(optimised=True, donate=("state",))
def _some_sweeps(
    games: Games, params: Parameters, state: _Sweeps, tolerance: Array
) -> tuple[Array, _Sweeps]:
    """Whether more sweeps are needed after a few, and the state after those."""
    games, params = lax.stop_gradient((games, params))
    results = results_of(games, params)
    num_players = jnp.maximum(games.total(games.sign**2), 2)  # An empty game has none.
    step = _TOTAL_STEP / num_players[games.game]

    def is_unfinished(best: Progress) -> Array:
        return (best.error > tolerance) & (best.sweeps < _MAX_SWEEPS) & (best.stalled < _PATIENCE)

    pause = state.best.sweeps + _SWEEPS_AT_A_TIME
    state = lax.while_loop(
        lambda state: is_unfinished(state.best) & (state.best.sweeps < pause),
        lambda state: _sweep(games, params, results, step, state),
        state,
    )
    return is_unfinished(state.best), state


def _sweep(
    games: Games, params: Parameters, results: Results, step: Array, state: _Sweeps
) -> _Sweeps:
    """Measure the error of the state's sites, and take each the share `step` of its way."""
    cavity = messages(games.chains, state.sites, params.W, params.P0).cavity
    change = _matched_sites(games, results, cavity) - state.sites
    marginal = cavity + state.sites

    g = slope_at_mean(change, marginal)
    mean_error = prior_norm(games.chains, games.chains.variances(params.W, params.P0), g)
    precision_error = jnp.abs(change[PRECISION] / marginal[PRECISION]).max()
    best = _better_of(state.best, state.sites, jnp.maximum(mean_error, precision_error))

    target = state.sites + step * change
    # Both halves of the residual are in units of one over a skill's.
    residual = jnp.concatenate([change[PRECISION] / jnp.sqrt(marginal[PRECISION]), g])
    extrapolated, history = accelerate(state.history, state.best.sweeps, target.ravel(), residual)
    sites = _restrained(extrapolated.reshape(target.shape), target, marginal)
    return _Sweeps(best=best, sites=sites, history=history)


def _better_of(best: Progress, sites: Array, error: Array) -> Progress:
    """The progress after one more sweep, which found these sites to have this error."""
    sweeps = best.sweeps + 1
    if_no_better = best._replace(sweeps=sweeps, stalled=best.stalled + 1)
    if_better = Progress(sites=sites, error=error, sweeps=sweeps, stalled=0 * best.stalled)
    return select(error < best.error, if_better, if_no_better)


def _restrained(sites: Array, target: Array, marginal: Array) -> Array:
    """Extrapolated sites whose precisions are brought back to within half of the target's.

    So no precision changes its sign. Only the slopes at the means are extrapolated freely, and
    those stay, since what is taken away is centred at the marginal's mean.
    """
    room = jnp.abs(target[PRECISION]) / 2
    allowed = jnp.clip(sites[PRECISION], target[PRECISION] - room, target[PRECISION] + room)
    excess = sites[PRECISION] - allowed
    of_unit_precision = marginal / marginal[PRECISION]
    return sites - excess * of_unit_precision
