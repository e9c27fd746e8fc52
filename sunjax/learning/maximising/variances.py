"""`fit_W`: a fit of the drift's variances, in coordinates that suit them.

The search does not work on log variances. Each state's variance is

    W_jj = unit_j · sinh²(x_j),

where `unit` is about the least drift that n steps could show. Well above that, x is a logarithm.
But zero is an ordinary point, so a maximum there is reached, and a tiny start is no plateau.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike
from sunjax.learning.arguments import returning_floats, users_function
from sunjax.learning.maximising.fitting import check_settings, find_maximum
from sunjax.learning.maximising.maximum_likelihood import FitResult
from sunjax.learning.maximising.objective import Objective
from sunjax.models.emission import emission_of
from sunjax.models.model import CompactModel, DynamicProbit, over_time, stored
from sunjax.models.seasons import seasons_as_columns
from sunjax.models.series import padded, read_series
from sunjax.numerics import banded
from sunjax.numerics.banded import Banded
from sunjax.numerics.linalg import diagonal
from sunjax.runtime.compiling import compiled
from sunjax.runtime.devices import varying_axes, with_varying
from sunjax.runtime.padding import take_steps

if TYPE_CHECKING:
    import optax

# The mean of n steps has the variance V / n, and their drift n W. So a drift begins to show at a
# W of some multiple of V / n². This is the multiple that is taken as the unit.
_VISIBLE_DRIFT = 10
_LOWEST_START = 0.05  # Of x. At zero the slope in x vanishes, so no search could leave it.
_GRID_SIZE = 5  # The points of the coarse search, each of which costs a run of EP.
_GRID_BOTTOM = 1.5  # Of x. The variance is there four or five units.
_AT_ZERO = 10  # A variance is at zero if its x is this many times smaller than its standard error.


def fit_W(
    key: Array,
    model: DynamicProbit,
    y: NumbersLike,
    *,
    log_prior: Callable[[Array], NumbersLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
    per_unit_time: bool = False,
) -> FitResult:
    """How fast each state drifts: the variances on W's diagonal under which y is likeliest.

    This is `fit` for its most common use, and needs no `build`. The search starts from `model.W`,
    and can reach a variance of zero.

    W keeps its correlations, and a variance that starts at zero stays there. A W that varies over
    time keeps its profile, and `params` is then the mean of its diagonal over the steps. The rest
    of the model stays as it is. That includes V, so for measurements learn both with `fit`.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: the observations, (n,) or (n, m). NaN, None and `pd.NA` are missing.
        log_prior: a function that gives the log prior density of the variances (p,). It is added to
            the log likelihood, so the result is a posterior mode.
        optimizer: an optax optimiser, in place of L-BFGS.
        num_samples: the number of importance paths that check the approximate likelihood of
            expectation propagation, which the search climbs first.
        max_steps: the most evaluations of the likelihood in the search. By default 200, or 2,000
            with an `optimizer`.
        standard_errors: whether to give them. They cost about two evaluations for each parameter.
            False saves that only with over 20 parameters. `converged` is then the optimiser's own
            word, and a fit that needs particle filters cannot converge.
        progress: whether to show progress on standard error, outside `jit`.
        per_unit_time: for a model with `times`, whether `params`, `stderr` and the argument of
            `log_prior` are variances per unit of time, as W was given. By default they are per
            step.

    Returns:
        A `FitResult`. Its `params` are the variances (p,), and its `stderr` (p,) is NaN for a
        variance at zero. Its `model` is the given one with the fitted W.

    Example:
        >>> y = sunjax.datasets.seattle_rain().y[180:363]
        >>> sunjax.fit_W(jax.random.key(0), sunjax.level(0.1), y).params.shape
        (1,)
    """
    settings = check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    centred, values = read_series(model, y)
    n = len(values)
    centred, _ = seasons_as_columns(centred, n)
    longer, series = padded(centred, values)
    steps_per_unit_time = 1 / _mean_gap(model) if per_unit_time else 1.0
    x, units, grid = _variance_units(longer, n, steps_per_unit_time)

    prior_of_x = None
    if log_prior is not None:
        axes = varying_axes((longer, series, key, log_prior(units.start)))
        x = with_varying(x, axes)
        users_prior = users_function(returning_floats(log_prior), axes)
        prior_of_x = Partial(_prior_of_variances, users_prior, units)
    objective = Objective(
        key=checks.check_key(key),
        params=x,
        build=Partial(_rescaled, longer, units),
        log_prior=prior_of_x,
        series=series.for_likelihood(centred),
        grid=grid,
    )
    maximum = find_maximum(objective, model, _only_W_is_free(longer), optimizer, settings)

    fitted = _read_variances(longer, units, maximum.params, maximum.stderr)
    W = take_steps(fitted.W, 0, n) if fitted.W.ndim == 3 else fitted.W  # Without the padding.
    maximum = maximum._replace(params=fitted.variances, stderr=fitted.stderr)
    return maximum.with_model(model.replace(W=W))


def _mean_gap(model: DynamicProbit) -> float:
    """The mean time from one of the model's steps to the next."""
    if model._rows.gaps is None:
        raise ValueError("per_unit_time needs a model that was built with concrete times=")
    return float(model._rows.gaps.mean())


class _Units(NamedTuple):
    """What takes the search's x (p,) to variances."""

    unit: Array  # (p,) The variance for each step is this times sinh²(x).
    start: Array  # (p,) The variances for each step, in the model as it was given.
    to_user: Array  # The factor from a variance for each step to the one that the user sees.

    def variances(self, x: Array) -> Array:
        """The variances (p,) at x, as the user sees them."""
        return jnp.where(self.start > 0, self.to_user * self.unit * jnp.sinh(x) ** 2, 0)


class _Coordinates(NamedTuple):
    """Where a search works."""

    x: Array  # (p,) Its start.
    units: _Units
    grid: Array  # (points, p) The x of the coarse search.


@compiled()
def _variance_units(model: DynamicProbit, n: Array, to_user: Array) -> _Coordinates:
    """The coordinates for a padded model, from its first n steps."""
    size = model.num_steps or 1
    emission = emission_of(model, size)
    is_real = jnp.arange(size)[:, None] < n
    variances = banded.diagonal(over_time(stored(model)["W"], size))
    start = jnp.mean(variances, 0, where=is_real)
    length = jnp.asarray(n, start.dtype)

    # What one step's z says about each state: Σ F² / V over the series.
    noise = jnp.where(diagonal(emission.V) > 0, diagonal(emission.V), 1)
    information = (emission.F**2 / noise[..., None]).sum(1).mean(0, where=is_real)
    unit = _VISIBLE_DRIFT / length**2 / jnp.where(information > 0, information, 1)

    # At the grid's top a step's variance is ten times the noise.
    levels = jnp.linspace(_GRID_BOTTOM, jnp.arcsinh(length), _GRID_SIZE)
    x = jnp.arcsinh(jnp.sqrt(start / unit))
    return _Coordinates(
        x=jnp.maximum(x, _LOWEST_START),
        units=_Units(unit=unit, start=start, to_user=jnp.asarray(to_user, start.dtype)),
        grid=jnp.broadcast_to(levels[:, None], (_GRID_SIZE, len(unit))),
    )


def _with_W(model: DynamicProbit, W: Array | Banded) -> DynamicProbit:
    """The model with another W, which is not checked."""
    parts = stored(model) | {"W": W}
    return CompactModel.tree_unflatten(None, parts.values())


def _only_W_is_free(model: DynamicProbit) -> DynamicProbit:
    """A model with True in place of the arrays of W, and False in place of all others."""
    nothing_free = jax.tree.map(lambda _: False, model)
    free_W = jax.tree.map(lambda _: True, stored(nothing_free)["W"])
    return _with_W(nothing_free, free_W)


def _rescaled(model: DynamicProbit, units: _Units, x: Array) -> DynamicProbit:
    """The model at x."""
    return _with_W(model, _rescaled_W(stored(model)["W"], units, x))


@compiled()
def _rescaled_W(W: Array | Banded, units: _Units, x: Array) -> Array | Banded:
    """W with its rows and columns scaled, so that its variances are those at x."""
    start = jnp.where(units.start > 0, units.start, jnp.inf)  # A zero variance gets the factor 0.
    factors = jnp.abs(jnp.sinh(x)) * jnp.sqrt(units.unit / start)
    return jax.tree.map(jnp.multiply, W, banded.like(W, factors[:, None] * factors))


def _prior_of_variances(log_prior: Partial, units: _Units, x: Array) -> Array:
    """The user's log prior at x. It has no Jacobian, so the mode is that of the variances."""
    return log_prior(units.variances(x))


class _FittedVariances(NamedTuple):
    """The end of a search, in the user's terms."""

    variances: Array  # (p,)
    stderr: Array  # (p,)
    W: Array | Banded  # At the padded length, if it varies over time.


@compiled()
def _read_variances(
    model: DynamicProbit, units: _Units, x: Array, stderr: Array
) -> _FittedVariances:
    """The variances at x, with standard errors from those of x by the delta method."""
    x = jnp.abs(x)
    is_interior = x > stderr / _AT_ZERO
    derivative = units.to_user * units.unit * jnp.sinh(2 * x)
    return _FittedVariances(
        variances=units.variances(x),
        stderr=jnp.where(is_interior, derivative * stderr, jnp.nan),
        W=_rescaled_W(stored(model)["W"], units, x),
    )
