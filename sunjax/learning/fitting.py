"""Fitting a model by maximum marginal likelihood."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sunjax.kalman.sites import Sites
from sunjax.learning.climbing import Settings
from sunjax.learning.maximising import FitResult, maximise
from sunjax.learning.objective import Objective
from sunjax.learning.panels import check_panel
from sunjax.models.emission import emission_of
from sunjax.models.model import DynamicProbit, over_time
from sunjax.models.outcomes.mixed import as_one
from sunjax.models.series import Series, check_series, padded
from sunjax.numerics.linalg import diagonal
from sunjax.runtime import checks
from sunjax.runtime.batches import one_member
from sunjax.runtime.closures import as_of_now
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import report
from sunjax.runtime.padding import take_steps
from sunjax.smoothing.ep import no_sites


def fit(
    key: Array,
    build: Callable[..., DynamicProbit],
    params: Any,
    y: ArrayLike,
    *,
    panel: Any = None,
    log_prior: Callable[[Any], ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
) -> FitResult:
    """Maximise `log_marginal_likelihood(key, build(params), y)` over a pytree of parameters.

    `build` should give a valid model for any real values, so pass log variances, not variances.
    The default optimiser is L-BFGS and needs no learning rate. A step is one evaluation of the
    likelihood and its gradient; `max_steps` is 200, or 2,000 with an optimiser of your own.
    Standard errors cost about two more evaluations per parameter.

    `panel` is a pytree whose arrays have a first axis of B independent units. Then
    `build(params, unit)` gives one unit's model, y is (B, n) or (B, n, m), and the likelihood is
    the sum. `log_prior(params)` is added to the objective, which makes the result a posterior mode.
    """
    settings = _check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params must hold at least one number")
    leaves = checks.as_floats(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    checks.check_finite(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    params = jax.tree.unflatten(structure, [jax.device_put(leaf) for leaf in leaves])
    if panel is None:
        model, units = build(params), []
        series = padded(model, check_series(model, y))[1]
    else:
        panel, model, series = check_panel(build, params, panel, y)
        units = [one_member(panel)]
        # The units' Monte Carlo errors average out, so each needs fewer paths.
        each = math.ceil(num_samples / min(len(series.y) ** 0.5, 10))
        settings = settings._replace(num_samples=max(each, min(num_samples, 100)))
    prior = None if log_prior is None else _prior_as_of_now(log_prior, params)
    builder = as_of_now(build, params, *units)[0]
    objective = Objective(checks.check_key(key), params, builder, prior, series, panel)
    result = report(maximise(objective, _no_sites(model, series), settings))
    if panel is None:
        return result._replace(model=build(result.params))
    return result._replace(model=jax.vmap(build, (None, 0))(result.params, panel))


def _prior_as_of_now(log_prior: Callable[[Any], ArrayLike], params: Any) -> Partial:
    return as_of_now(lambda x: jnp.asarray(log_prior(x)) + 0.0, params)[0]


def _no_sites(model: DynamicProbit, series: Series) -> Sites:
    d = as_one(model.outcome)._num_constraints(model.num_series)
    return no_sites((*series.y.shape[:-2], series.size, d), series.y.dtype)


def fit_W(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    *,
    log_prior: Callable[[Array], ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
) -> FitResult:
    """`fit` over the diagonal of W, starting from `model.W`. `params` and `stderr` are (p,).

    W keeps its correlations, and a variance that starts at zero stays there. A time-varying W
    keeps its profile over time, and `params` is then the mean of its diagonal. `log_prior` takes
    those p variances.
    """
    settings = _check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    y = check_series(model, y)
    longer, series = padded(model, y)
    x, units = _variance_units(longer, len(y))
    prior = None
    if log_prior is not None:
        prior = Partial(_prior_of_variances, _prior_as_of_now(log_prior, x), units)
    builder = Partial(_rescaled, longer, units)
    objective = Objective(checks.check_key(key), x, builder, prior, series, None)
    result = report(maximise(objective, _no_sites(model, series), settings))
    variances, stderr, W = _read_variances(longer, units, result.params, result.stderr)
    W = take_steps(W, 0, len(y)) if W.ndim == 3 else W
    return result._replace(params=variances, stderr=stderr, model=model.replace(W=W))


def _check_settings(
    optimizer: Any, num_samples: int, max_steps: int | None, standard_errors: bool, progress: bool
) -> Settings:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer must be an optax optimiser, but is {optimizer!r}")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 2000
    count = checks.check_count("num_samples", num_samples, minimum=2)
    return Settings(
        optimizer, count, checks.check_count("max_steps", max_steps), standard_errors, progress
    )


class _Units(NamedTuple):
    """A variance is unit · sinh²(x).

    Well above `unit`, the least drift that n steps could show, x is a logarithm. Zero is an
    ordinary point, so a maximum there is reached, and a tiny start is no plateau.
    """

    unit: Array
    start: Array  # The variances of the model as it was given.

    def variances(self, x: Array) -> Array:
        return jnp.where(self.start > 0, self.unit * jnp.sinh(x) ** 2, 0)


@compiled()
def _variance_units(model: DynamicProbit, n: Array) -> tuple[Array, _Units]:
    """The starting x and the units, from the first n steps."""
    size = model.num_steps or 1
    emission, real = emission_of(model, size), jnp.arange(size)[:, None] < n
    start = diagonal(over_time(model.W, size)).mean(0, where=real)
    signal = (emission.F**2 / diagonal(emission.V)[..., None]).sum(1).mean(0, where=real)
    unit = 10 / jnp.asarray(n, start.dtype) ** 2 / jnp.where(signal > 0, signal, 1)
    return jnp.maximum(jnp.arcsinh(jnp.sqrt(start / unit)), 0.05), _Units(unit, start)


def _rescaled(model: DynamicProbit, units: _Units, x: Array) -> DynamicProbit:
    start = jnp.where(units.start > 0, units.start, jnp.inf)
    sd = jnp.abs(jnp.sinh(x)) * jnp.sqrt(units.unit / start)
    return model.replace(W=sd[:, None] * model.W * sd)


def _prior_of_variances(log_prior: Partial, units: _Units, x: Array) -> Array:
    return log_prior(units.variances(x))


@compiled()
def _read_variances(model: DynamicProbit, units: _Units, x: Array, stderr: Array) -> tuple:
    x = jnp.abs(x)
    stderr = jnp.where(x > stderr / 10, units.unit * jnp.sinh(2 * x) * stderr, jnp.nan)
    return units.variances(x), stderr, _rescaled(model, units, x).W
