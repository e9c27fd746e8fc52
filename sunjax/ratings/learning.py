"""Learning the parameters that were not given.

L-BFGS maximises EP's likelihood. The coefficients are parameters and not states, so they do not
slow the sweeps. a0 is that of the difference in the sides' sizes. Weak normal priors keep a handful
of games from running away.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.learning.maximising.maximiser import Point, first_record, maximise
from sunjax.learning.maximising.quasi_newton import QuasiNewton
from sunjax.outcomes.ordinal import Ordinal
from sunjax.ratings.propagation import Games, Parameters, fit_sites, log_likelihood
from sunjax.runtime.compiling import compiled, nan_unless, select

_MAX_STEPS, _TOLERANCE = 100, 0.02


class _Search(NamedTuple):
    """x is log W, log P0, log V, the log of the margin for a draw, a0 and the coefficients.

    Given ones are ignored.
    """

    given: Parameters  # None for each that is not.
    centre: Any  # The start, and the mean of a weak normal prior.
    width: Any  # That prior's sd. It matters only where the games leave a parameter open.

    def at(self, x: Array) -> Parameters:
        learnt = *jnp.exp(x[:3]), x[4], x[5:], Ordinal(jnp.exp(x[3]) * jnp.array([-1, 1]))
        return Parameters._make(
            b if a is None else a for a, b in zip(self.given, learnt, strict=True)
        )


def learn(games: Games, given: Parameters, progress: bool) -> tuple[Parameters, Array, bool]:
    """The parameters that maximise EP's likelihood, its sites there, and whether it converged.

    A given W and P0 are meant for V = 1 and a0 = 0, so those stay unless the games contradict them.
    """
    unknown = np.array([given.V is None, given.a0 is None])
    if given.W is None or given.P0 is None or not unknown.any():
        return _maximum(games, given, progress)
    usual = given._replace(V=np.float64(given.V or 1), a0=np.float64(given.a0 or 0))
    found = _maximum(games, usual, progress)
    return (
        _maximum(games, given, progress)
        if np.any(_contradicted(games, *found[:2]) & unknown)
        else found
    )


@compiled()
def _contradicted(games: Games, params: Parameters, sites: Array) -> Array:
    """Whether the slopes in V and a0 exceed four times the most that their sds can be."""
    slopes = jax.grad(lambda x: log_likelihood(games, params._replace(V=x[0], a0=x[1]), sites))
    played = ~jnp.isnan(games.y)
    information = jnp.stack([played.sum() / 2, (played * games.total(games.sign) ** 2).sum()])
    return slopes(jnp.stack([params.V, params.a0])) ** 2 > 16 * information / params.V


def _maximum(games: Games, given: Parameters, progress: bool) -> tuple[Parameters, Array, bool]:
    chains, y, used = games.chains, np.asarray(games.y), games.sign != 0
    played = ~np.isnan(y)
    if all(x is not None for x in given):
        return given, fit_sites(games, given, jnp.zeros((2, len(used))), _TOLERANCE).sites, True
    competitors, n = (used & (chains.first == np.arange(len(used)))).sum(), played.sum() or 1
    excess = np.bincount(games.game, games.sign, len(y))
    sizes = np.sqrt((np.c_[excess, games.X][played] ** 2).sum(0) / n)
    career, draws = chains.gap.sum() / competitors or 1, ((y == 1).sum() + 0.5) / (n + 1)
    is_measured = given.outcome and given.outcome._measured(1).all()
    spread = np.var(y[np.isfinite(y)]) or 1 if is_measured else given.V
    sizes = np.where(sizes > 0, sizes, 1) / spread**0.5
    variances = spread * np.r_[0.3 / career, 0.5, 0.5]
    centre = np.r_[np.log(variances), np.log(1.5 * draws * spread**0.5), 0 * sizes]
    search = _Search(given, centre, np.r_[4, 2, 3, 3, 10 / sizes])
    # Rough standard errors, which the search takes as its units.
    errors = 20 / n**0.5, 2 / competitors**0.5, (2 / n) ** 0.5, (n * draws) ** -0.5
    scale: Any = np.r_[np.minimum(errors, 1), min(2 / n**0.5, 1) / sizes]

    def function(x: Array, sites: Array) -> tuple[Point, Array]:
        found = fit_sites(games, _parameters(search, x), sites, _TOLERANCE)
        return _point(games, search, x, found.sites, found.error, sites)

    games, zero = jax.device_put(games), np.zeros(())
    record = first_record(Point(centre, zero, 0 * centre, zero, None), _MAX_STEPS)  # type: ignore[arg-type]
    record, sites = maximise(
        function, jnp.zeros((2, len(used))), record, QuasiNewton(scale), progress
    )
    converged = bool(np.abs(np.asarray(record.best.gradient) * scale).max() < 0.5)
    return _parameters(search, record.best.x), sites, converged


_parameters = compiled()(_Search.at)


@compiled(optimised=True)
def _point(
    games: Games, search: _Search, x: Array, sites: Array, error: Array, old: Array
) -> tuple[Point, Array]:
    def objective(x: Array) -> Array:
        prior = -(((x - search.centre) / search.width) ** 2).sum() / 2
        return prior + log_likelihood(games, search.at(x), sites)

    converged = error <= _TOLERANCE
    value, gradient = nan_unless(converged, jax.value_and_grad(objective)(x))
    return Point(x, value, gradient, jnp.full_like(value, _TOLERANCE**2), None), select(
        converged, sites, old
    )
