"""Expectation propagation for skills that are taken as independent (Dangauthier and others, 2007).

A sweep is a scan each way, and then an update of every game at once. Plain sweeps creep, since all
skills can move together at almost no cost. So Anderson's method accelerates them, and a small step
then says little. Let g be the change that a sweep asks for in each site's slope at the mean, K the
skills' prior covariance, and H the games' curvature, which is positive semidefinite for a
log-concave outcome. To first order the error of the means is e = (K⁻¹ + H)⁻¹g, so

    e'(K⁻¹ + H) e = g'(K⁻¹ + H)⁻¹ g ≤ g'K g.

No mean is therefore off by more than √(g'Kg) posterior sds. The sweeps stop when that, and the
relative change of every precision, is within the tolerance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.anderson import History, accelerate, no_history
from sunjax.numerics.linalg import dot
from sunjax.ratings.chains import Chains, log_integral, messages, prior_norm
from sunjax.ratings.games import Results, read_results, site_for, weigh
from sunjax.runtime.compiling import compiled, select
from sunjax.runtime.waiting import loop

_MAX_SWEEPS, _PATIENCE, _BETWEEN_LOOKS = 5000, 200, 50


class Games(NamedTuple):
    """n games in time order."""

    chains: Chains
    sign: Array  # (A,) As in `Appearances`, in the order of the chains.
    game: Array
    y: Array
    X: Array  # (n, k)

    def total(self, x: Array) -> Array:
        """The sum (n,) of x (A,) over each game's appearances."""
        return jax.ops.segment_sum(x, self.game, len(self.y))

    def difference(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The moments of first's skill less second's, if the members' are independent."""
        return self.total(self.sign * mean), self.total(self.sign**2 * variance)


class Parameters(NamedTuple):
    """All that a fit could learn. The chains hold each skill less a0."""

    W: Any
    P0: Any
    V: Any
    a0: Any
    coefficients: Any
    outcome: Any


def known_signal(games: Games, params: Parameters) -> Array:
    """X β, and what a side gains by being larger."""
    return dot(games.X, params.coefficients) + params.a0 * games.total(games.sign)


def results_of(games: Games, params: Parameters) -> Results:
    """The games as factors."""
    outcome = params.outcome._over_time(len(games.y))
    return read_results(outcome, games.y, known_signal(games, params), params.V)


def _refit(games: Games, results: Results, cavity: Array) -> tuple[Array, Array]:
    """The sites (2, A) that match each skill's tilted moments, and each game's log tilted mass."""
    moments = cavity[1] / cavity[0], 1 / cavity[0]
    log_mass, slope, curvature = weigh(results, *games.difference(*moments))
    return site_for(games.sign, slope[games.game], curvature[games.game], *moments), log_mass


class Progress(NamedTuple):
    """The sites with the least error so far."""

    sites: Array  # (2, A)
    error: Array  # A bound on any mean's distance from the fixed point, in posterior sds.
    sweeps: Array
    stalled: Array


class _Sweeps(NamedTuple):
    best: Progress
    sites: Array
    history: History
    turn: Array  # Since the history was emptied.


def fit_sites(games: Games, params: Parameters, start: Array, tolerance: Any) -> Progress:
    """Sweep from these sites, without derivatives, until the error is within the tolerance."""

    def some_sweeps(carry: tuple) -> tuple:
        return _some_sweeps(games, params, carry[1], tolerance)

    return loop(lambda carry: carry[0], some_sweeps, (np.True_, _begin(start)))[1].best


@compiled()
def _begin(sites: Array) -> _Sweeps:
    zero, sites = jnp.zeros((), np.int32), lax.stop_gradient(sites)
    best = Progress(sites, jnp.array(jnp.inf, sites.dtype), zero, zero)
    return _Sweeps(best, sites + 0, no_history(sites.ravel()), zero)


@compiled(optimised=True, donate=("state",))
def _some_sweeps(games: Games, params: Parameters, state: _Sweeps, tolerance: Array) -> tuple:
    games, params = lax.stop_gradient((games, params))
    chains, results, (W, P0) = games.chains, results_of(games, params), params[:2]
    # All members of a game move at once, and would overshoot.
    step = 1.6 / jnp.maximum(games.total(games.sign**2), 2)[games.game]

    def sweep(at: _Sweeps) -> _Sweeps:
        cavity = jnp.add(*messages(chains, at.sites, W, P0))
        change, marginal = _refit(games, results, cavity)[0] - at.sites, cavity + at.sites
        force, widening = change[1] - change[0] * marginal[1] / marginal[0], change[0] / marginal[0]
        error = jnp.maximum(
            prior_norm(chains, chains.variances(W, P0), force), jnp.abs(widening).max()
        )
        best = at.best._replace(sweeps=at.best.sweeps + 1, stalled=at.best.stalled + 1)
        best = select(
            error < best.error, Progress(at.sites, error, best.sweeps, 0 * best.stalled), best
        )

        target = at.sites + step * change
        residual = jnp.concatenate([change[0] / jnp.sqrt(marginal[0]), force])
        sites, history = accelerate(at.history, at.turn, target.ravel(), residual)
        # Only the slopes at the means are extrapolated freely. The precisions stay near their own.
        sites, room = sites.reshape(target.shape), jnp.abs(target[0]) / 2
        excess = sites[0] - jnp.clip(sites[0], target[0] - room, target[0] + room)
        sites -= excess * (marginal / marginal[0])
        return _Sweeps(best, sites, history, at.turn + 1)

    def is_unfinished(at: Progress) -> Array:
        return (at.error > tolerance) & (at.sweeps < _MAX_SWEEPS) & (at.stalled < _PATIENCE)

    stop = state.best.sweeps + _BETWEEN_LOOKS
    state = lax.while_loop(
        lambda at: is_unfinished(at.best) & (at.best.sweeps < stop), sweep, state
    )
    return is_unfinished(state.best), state


def log_likelihood(games: Games, params: Parameters, sites: Array) -> Array:
    """EP's. It is stationary in the sites, so they can be held fixed for its gradient."""
    sites = lax.stop_gradient(sites)
    forward, backward = messages(games.chains, sites, params.W, params.P0)
    cavity = forward + backward
    log_mass = _refit(games, results_of(games, params), cavity)[1]
    # The chains' own evidence, less each site's mean under its cavity.
    predicted, left_out = forward[1] / forward[0], cavity[1] / cavity[0]
    heights = (predicted - left_out) * (sites[1] - sites[0] * (predicted + left_out) / 2)
    return (
        log_mass.sum()
        + (heights + log_integral(forward, sites) - log_integral(cavity, sites)).sum()
    )
