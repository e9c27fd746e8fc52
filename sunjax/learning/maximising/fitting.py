"""Fitting a model by maximum marginal likelihood."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.learning.arguments import read_arguments
from sunjax.learning.maximising.maximum_likelihood import FitResult, Settings, maximum_likelihood
from sunjax.learning.maximising.objective import Objective, first_sites
from sunjax.models.model import DynamicProbit
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.failures import report

_FEW_PARAMETERS = 30
_VALUES_FOR_EACH = 20  # The bias of a loading is about one over this.


def fit(
    key: Array,
    build: Callable[..., DynamicProbit],
    params: Any,
    y: ArrayLike,
    *,
    panel: Any = None,
    log_prior: Callable[[Any], ArrayLike] | None = None,
    optimizer: Any = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
) -> FitResult:
    """Maximise `log_marginal_likelihood(key, build(params), y)` over a pytree of parameters.

    The default optimiser is L-BFGS, which needs no learning rate, and finds each parameter's scale.

    For a panel, pad y with NaN, and times may be missing there too. Arrays (B, n) of dates may go
    to `times=`. Each unit gets `num_samples` / min(√B, 10) paths. `path` includes the prior, and
    `log_likelihood` does not.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        build: a function from parameters to a model. It should give a valid one for any real
            values, so pass log variances and not variances. With a panel it is `build(params,
            unit)`.
        params: the starting values: any pytree of numbers or arrays.
        y: (n,) or (n, m), with a first axis of B units for a panel. NaN is missing.
        panel: a pytree whose arrays have a first axis of B independent units, whose log likelihoods
            add. With True the units have no data but y, and `build` takes only the parameters.
        log_prior: a function of the parameters. It is added, so the result is a posterior mode.
        optimizer: an optax optimiser, in place of L-BFGS.
        num_samples: the number of importance paths that check EP's likelihood.
        max_steps: the most evaluations of the likelihood in the search: 200, or 2,000 with
            `optimizer`.
        standard_errors: whether to give them. They cost about two evaluations for each parameter.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        A `FitResult`.

    Example:
        >>> y = sunjax.datasets.seattle_rain().y[180:363]
        >>> result = sunjax.fit(jax.random.key(0), lambda x: sunjax.level(jnp.exp(x)), 0.0, y)
        >>> bool(result.ok)
        True
    """
    settings = check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    with read_arguments(key, build, params, y, panel, log_prior) as given:
        _warn_of_many_parameters(given.objective)
        if (
            given.objective.series.y.ndim == 3
        ):  # The units' Monte Carlo errors average out, so each needs fewer.
            each = math.ceil(num_samples / min(len(given.objective.series.y) ** 0.5, 10))
            settings = settings._replace(num_samples=max(each, min(num_samples, 100)))
        result = report(maximise(given.objective, given.first, given.free, optimizer, settings))
        return result._replace(model=given.model_at(result.params))


def _warn_of_many_parameters(objective: Objective) -> None:
    """A maximum is biased if each parameter rests on a few values (Neyman and Scott, 1948)."""
    y, count = objective.series.y, sum(x.size for x in jax.tree.leaves(objective.params))
    observed = y.size if checks.is_traced(y) else int((~np.isnan(np.asarray(y))).sum())
    if count > _FEW_PARAMETERS and observed < _VALUES_FOR_EACH * count:
        warn(
            f"There are {count:,} parameters for {observed:,} values. With so few for each, their "
            "maximum is biased, and the states' scale with it, as for the loadings of items. Make "
            "them states, or sample them by Hamiltonian Monte Carlo on ep_likelihood."
        )


def maximise(objective: Objective, model: Any, free: Any, optimizer: Any, settings: Any) -> Any:
    """`maximum_likelihood` from no sites. `model` and `free` are as in `Arguments`."""
    count = 0 if as_one(model.outcome)._is_gaussian else settings.num_samples
    settings = settings._replace(
        free=tuple(jax.tree.leaves(free)), noise_is_free=free.V, num_samples=count
    )
    own = None if optimizer is None else Partial(lambda: optimizer)
    return maximum_likelihood(objective, first_sites(model, objective), own, settings)


def check_settings(
    optimizer: Any, num_samples: int, max_steps: int | None, standard_errors: bool, progress: bool
) -> Settings:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer must be an optax optimiser, but is {optimizer!r}")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 2000
    count = checks.check_count("num_samples", num_samples, minimum=2)
    return Settings(
        (), False, count, checks.check_count("max_steps", max_steps), standard_errors, progress
    )
