"""Learning what was not given of W, P0, the margin for a draw and the coefficients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sunjax.learning.maximiser import Point, first_record, maximise
from sunjax.outcomes.ordinal import Ordinal
from sunjax.ratings.propagation import Games, Parameters, fit_sites, log_likelihood
from sunjax.runtime.compiling import compiled, nan_unless, select

_MAX_STEPS, _TOLERANCE = 100, 0.02


class _Search(NamedTuple):
    """x is log W, log P0, the log of the margin, and the coefficients. Given ones are ignored."""

    given: Parameters  # None for each that is not.
    centre: Any  # The start, and the mean of a weak normal prior.
    width: Any  # That prior's sd. It matters only where the games leave a parameter open.

    def at(self, x: Array) -> Parameters:
        learnt = jnp.exp(x[0]), jnp.exp(x[1]), x[3:], Ordinal(jnp.exp(x[2]) * jnp.array([-1, 1]))
        return Parameters._make(
            b if a is None else a for a, b in zip(self.given, learnt, strict=True)
        )


def learn(games: Games, given: Parameters, progress: bool) -> tuple[Parameters, Array, bool]:
    """The parameters that maximise EP's likelihood, its sites there, and whether it converged."""
    chains, y, played = games.chains, games.y, ~np.isnan(games.y)
    used = games.sign.ravel()[chains.source] != 0
    competitors, n = (used & (chains.first == np.arange(len(used)))).sum(), max(played.sum(), 1)
    career, sizes = chains.gap.sum() / competitors or 1, np.sqrt((games.X[played] ** 2).sum(0) / n)
    sizes, draws = np.where(sizes > 0, sizes, 1), ((y == 1).sum() + 0.5) / (n + 1)
    spread = np.nanvar(y) or 1 if given.outcome and given.outcome._measured(1).all() else 1
    centre = np.r_[np.log(np.r_[0.3 * spread / career, 0.5 * spread, 1.5 * draws]), 0 * sizes]
    search = _Search(given, centre, np.r_[4, 2, 3, 10 * spread**0.5 / sizes])
    # Rough standard errors, which the search takes as its units.
    scale = np.minimum(
        np.r_[20 / n**0.5, 2 / competitors**0.5, (n * draws) ** -0.5, 2 / sizes / n**0.5],
        np.r_[1, 1, 1, 1 / sizes],
    )

    def function(x: Array, sites: Array) -> tuple[Point, Array]:
        found = fit_sites(games, _parameters(search, x), sites, _TOLERANCE)
        return _point(games, search, x, found.sites, found.error, sites)

    games, zero = jax.device_put(games), np.zeros(())
    record = first_record(Point(centre, zero, 0 * centre, zero, None), _MAX_STEPS)  # type: ignore[arg-type]
    record, sites = maximise(function, jnp.zeros((2, len(used))), record, scale, None, progress)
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
