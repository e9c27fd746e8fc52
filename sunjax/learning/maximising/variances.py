"""`fit_W`: a fit of the drift's variances, in coordinates that suit them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.learning.arguments import users_function
from sunjax.learning.maximising.fitting import check_settings, maximise
from sunjax.learning.maximising.maximum_likelihood import FitResult
from sunjax.learning.maximising.objective import Objective
from sunjax.models.emission import emission_of
from sunjax.models.model import CompactModel, DynamicProbit, over_time, stored
from sunjax.models.seasons import seasons_as_columns
from sunjax.models.series import padded, read_series
from sunjax.numerics import banded
from sunjax.numerics.linalg import diagonal
from sunjax.runtime.compiling import compiled
from sunjax.runtime.devices import varying_axes, with_varying
from sunjax.runtime.failures import report
from sunjax.runtime.padding import take_steps


def fit_W(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    *,
    log_prior: Callable[[Array], ArrayLike] | None = None,
    optimizer: Any = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
    per_unit_time: bool = False,
) -> FitResult:
    """`fit` over the diagonal of W, starting from `model.W`. `params` and `stderr` are (p,).

    W keeps its correlations, and a variance that starts at zero stays there. A time-varying W
    keeps its profile over time, and `params` is then the mean of its diagonal. `log_prior` takes
    those p variances. V stays as it is: for measurements, learn it too with `fit`.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        model: a `DynamicProbit` with m series and p states.
        y: (n,) or (n, m). NaN, None and `pd.NA` are missing.
        log_prior: a function of the p variances.
        optimizer: an optax optimiser, in place of L-BFGS.
        num_samples: the number of importance paths that check EP's likelihood.
        max_steps: the most evaluations of the likelihood in the search: 200, or 2,000 with
            `optimizer`.
        standard_errors: whether to give them. They cost about two evaluations for each parameter.
        progress: whether to show progress on standard error, outside `jit`.
        per_unit_time: for a model with `times`, whether `params`, `stderr` and the argument of
            `log_prior` are variances per unit of time, as W was given. By default,
            per step.

    Returns:
        A `FitResult`.

    Example:
        >>> y = sunjax.datasets.seattle_rain().y[180:363]
        >>> sunjax.fit_W(jax.random.key(0), sunjax.level(0.1), y).params.shape
        (1,)
    """
    settings = check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    centred, y = read_series(model, y)
    centred = seasons_as_columns(centred, len(y))[0]
    longer, series = padded(centred, y)
    steps_per_unit = 1 / _mean_gap(model) if per_unit_time else 1.0
    x, units, grid = _variance_units(longer, len(y), steps_per_unit)
    prior = None
    if log_prior is not None:
        axes = varying_axes((longer, series, key, log_prior(units.start)))
        own = users_function(lambda W: jnp.asarray(log_prior(W)) + 0.0, axes)
        x, prior = with_varying(x, axes), Partial(_prior_of_variances, own, units)
    build = Partial(_rescaled, longer, units)
    objective = Objective(
        checks.check_key(key), x, build, prior, series.for_likelihood(centred), grid
    )
    free = jax.tree.map(lambda _: False, longer)
    free = _with_W(free, jax.tree.map(lambda _: True, stored(free)["W"]))
    result = report(maximise(objective, model, free, optimizer, settings))
    variances, stderr, W = _read_variances(longer, units, result.params, result.stderr)
    W = take_steps(W, 0, len(y)) if W.ndim == 3 else W
    return result._replace(params=variances, stderr=stderr, model=model.replace(W=W))


def _mean_gap(model: DynamicProbit) -> float:
    if model._rows.gaps is None:
        raise ValueError("per_unit_time needs a model that was built with concrete times=")
    return float(model._rows.gaps.mean())


class _Units(NamedTuple):
    """A variance is unit · sinh²(x).

    Well above `unit`, the least drift that n steps could show, x is a logarithm. Zero is an
    ordinary point, so a maximum there is reached, and a tiny start is no plateau.
    """

    unit: Array
    start: Array  # The variances of the model as it was given.
    shown: Array  # Takes a variance per step to what the user sees.

    def variances(self, x: Array) -> Array:
        return jnp.where(self.start > 0, self.shown * self.unit * jnp.sinh(x) ** 2, 0)


@compiled()
def _variance_units(model: DynamicProbit, n: Array, shown: Array) -> tuple[Array, _Units, Array]:
    """The starting x, the units and a coarse grid of x, from the first n steps."""
    size = model.num_steps or 1
    emission, real = emission_of(model, size), jnp.arange(size)[:, None] < n
    start = banded.diagonal(over_time(stored(model)["W"], size)).mean(0, where=real)
    noise = jnp.where(diagonal(emission.V) > 0, diagonal(emission.V), 1)
    signal = (emission.F**2 / noise[..., None]).sum(1).mean(0, where=real)
    unit = 10 / jnp.asarray(n, start.dtype) ** 2 / jnp.where(signal > 0, signal, 1)
    # At the grid's top a step's variance is ten times the noise.
    grid = jnp.linspace(1.5, jnp.arcsinh(jnp.asarray(n, start.dtype)), 5)[:, None] + 0 * unit
    x = jnp.maximum(jnp.arcsinh(jnp.sqrt(start / unit)), 0.05)
    return x, _Units(unit, start, jnp.asarray(shown, start.dtype)), grid


def _with_W(model: DynamicProbit, W: Any) -> DynamicProbit:
    return CompactModel.tree_unflatten(None, (stored(model) | {"W": W}).values())


def _rescaled(model: DynamicProbit, units: _Units, x: Array) -> DynamicProbit:
    return _with_W(model, _rescaled_W(stored(model)["W"], units, x))


@compiled()
def _rescaled_W(W: Any, units: _Units, x: Array) -> Any:
    start = jnp.where(units.start > 0, units.start, jnp.inf)
    sd = jnp.abs(jnp.sinh(x)) * jnp.sqrt(units.unit / start)
    return jax.tree.map(jnp.multiply, W, banded.like(W, sd[:, None] * sd))


def _prior_of_variances(log_prior: Partial, units: _Units, x: Array) -> Array:
    return log_prior(units.variances(x))


@compiled()
def _read_variances(model: DynamicProbit, units: _Units, x: Array, stderr: Array) -> tuple:
    x = jnp.abs(x)
    stderr = jnp.where(
        x > stderr / 10, units.shown * units.unit * jnp.sinh(2 * x) * stderr, jnp.nan
    )
    return units.variances(x), stderr, _rescaled_W(stored(model)["W"], units, x)
