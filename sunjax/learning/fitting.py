"""Fitting a model by maximum marginal likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sunjax.learning.maximising import FitResult, Settings, maximise
from sunjax.models.model import DynamicProbit, over_time
from sunjax.models.observations import check_series
from sunjax.numerics.linalg import diagonal
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled
from sunjax.runtime.failures import Failures, report


def fit(
    key: Array,
    build: Callable[[Any], DynamicProbit],
    params: Any,
    y: ArrayLike,
    *,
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

    The whole fit is one program, compiled once for each `build` function and optimiser.
    """
    settings = _check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params must hold at least one number")
    leaves = checks.as_floats(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    checks.check_finite(**{f"params' leaf {i}": leaf for i, leaf in enumerate(leaves)})
    params = jax.tree.unflatten(structure, [jnp.asarray(leaf) for leaf in leaves])
    y = check_series(build(params), y)
    return report(_fit(checks.check_key(key), Partial(build), params, y, settings))


def fit_W(
    key: Array,
    model: DynamicProbit,
    y: ArrayLike,
    *,
    optimizer: optax.GradientTransformation | None = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
) -> FitResult:
    """`fit` over the diagonal of W, starting from `model.W`. `params` and `stderr` are (p,).

    W keeps its correlations, and a variance that starts at zero stays there. A time-varying W
    keeps its profile over time, and `params` is then the mean of its diagonal.
    """
    settings = _check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    return report(_fit_W(checks.check_key(key), model, check_series(model, y), settings))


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


_fit = compiled("settings")(maximise)


@compiled("settings")
def _fit_W(
    key: Array, model: DynamicProbit, y: Array, settings: Settings
) -> tuple[FitResult, Failures]:
    # A variance is unit · sinh²(x). Well above `unit`, the least drift that n steps could show, x
    # is a logarithm. Zero is an ordinary point, so a maximum there is reached, and a tiny start is
    # no plateau.
    n = len(y)
    start = diagonal(over_time(model.W, n)).mean(0)
    signal = (over_time(model.F, n) ** 2 / diagonal(model.V)[..., None]).sum(1).mean(0)
    unit = 10 / n**2 / jnp.where(signal > 0, signal, 1)
    shape = 1 / jnp.sqrt(jnp.where(start > 0, start, jnp.inf))

    def build(x: Array) -> DynamicProbit:
        sd = jnp.sqrt(unit) * jnp.sinh(x) * shape
        return model.replace(W=jnp.abs(sd)[:, None] * model.W * jnp.abs(sd))

    x = jnp.maximum(jnp.arcsinh(jnp.sqrt(start / unit)), 0.05)
    result, failures = maximise(key, build, x, y, settings)
    x = jnp.abs(result.params)
    stderr = jnp.where(x > result.stderr / 10, unit * jnp.sinh(2 * x) * result.stderr, jnp.nan)
    variances = jnp.where(start > 0, unit * jnp.sinh(x) ** 2, 0)
    return result._replace(params=variances, stderr=stderr), failures
