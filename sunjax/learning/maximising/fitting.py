"""`fit`: fitting a model by maximum marginal likelihood. The method is in maximum_likelihood.py."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike, PyTree
from sunjax.inputs.warning import warn
from sunjax.learning.arguments import read_arguments
from sunjax.learning.maximising.maximum_likelihood import (
    FitResult,
    Maximum,
    Settings,
    maximum_likelihood,
)
from sunjax.learning.maximising.objective import Objective, first_sites
from sunjax.models.model import DynamicProbit
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.failures import report

if TYPE_CHECKING:
    import optax

_LBFGS_STEPS = 200
_OPTAX_STEPS = 2000  # A user's optimiser most often takes small steps along the gradient.

_MOST_SAVING = 10  # A unit of a panel gets at least `num_samples` over this,
_FEWEST_PATHS = 100  # and at least this many paths, unless fewer were asked for.

_FEW_PARAMETERS = 30  # Up to this many, there is no warning of their bias.
_VALUES_FOR_EACH = 20  # The bias of a loading is about one over this.


def fit(
    key: Array,
    build: Callable[..., DynamicProbit],
    params: PyTree,
    y: NumbersLike,
    *,
    panel: PyTree = None,
    log_prior: Callable[[PyTree], NumbersLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_samples: int = 1000,
    max_steps: int | None = None,
    standard_errors: bool = True,
    progress: bool = False,
) -> FitResult:
    """The parameters under which y is likeliest, with their standard errors.

    You write a function `build` from the parameters to a model. This maximises
    `log_marginal_likelihood(key, build(params), y)`, in which the states are integrated out. It
    first climbs the approximate likelihood of expectation propagation (EP). It then checks that
    against the true one, and searches again if they differ. The default optimiser is L-BFGS, which
    needs no learning rate, and finds each parameter's scale. With correlated outcomes whose check
    needs particle filters, the result stays EP's maximum.

    A *panel* is B independent units, such as patients or shops. Each has its own series and its own
    path of the states, and all share the parameters, so their log likelihoods add. Stack their
    series along a first axis of y, and pad the shorter ones with NaN. If all units have the same
    model, pass `panel=True`::

        # y is (B, n).
        sunjax.fit(key, lambda log_W: sunjax.level(jnp.exp(log_W)), -3.0, y, panel=True)

    If each unit has data of its own, such as covariates or times, pass those as `panel`, stacked in
    the same way. `build` then gets one unit's data as its second argument::

        # y is (B, n), and X is (B, n, p). So `build` sees an X of shape (n, p).
        build = lambda log_W, X: sunjax.regression(X, W=jnp.exp(log_W))
        sunjax.fit(key, build, -3.0, y, panel=X)

    For several arrays, pass a dictionary such as `panel={"X": X, "times": times}`, and `build` gets
    a dictionary too. Times (B, n) may be dates, which `build` can pass on to `times=`. They may be
    missing wherever y is.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        build: a function from the parameters to a `DynamicProbit`, written with `jax.numpy`. It
            should give a valid model for any real values, so let it take log variances and not
            variances. If `panel` holds data, it is called as `build(params, unit)`.
        params: the starting values: a number, an array, or any pytree of them, such as a
            dictionary.
        y: the observations, (n,) or (n, m). For a panel, (B, n) or (B, n, m). NaN is missing.
        panel: None for one series. True for B units that have no data but y. Otherwise the units'
            own data: an array, or any pytree of arrays, each with a first axis of length B.
        log_prior: a function that gives the log prior density of the parameters. It is added to the
            log likelihood, so the result is a posterior mode. The result's `path` includes it, and
            its `log_likelihood` does not.
        optimizer: an optax optimiser, in place of L-BFGS.
        num_samples: the number of importance paths that check EP's likelihood. Each unit of a panel
            gets `num_samples` / min(√B, 10), but that division never leaves it fewer than 100.
        max_steps: the most evaluations of the likelihood in the search. By default 200, or 2,000
            with an `optimizer`.
        standard_errors: whether to give them. They cost about two evaluations for each parameter.
            False saves that only with over 20 parameters. `converged` is then the optimiser's own
            word, and a fit that needs particle filters cannot converge.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        A `FitResult`, with the fitted `params`, their `stderr`, the `model` that they give, and its
        `log_likelihood`. If its `ok` is False, a warning says why.

    Example:
        >>> y = sunjax.datasets.seattle_rain().y[180:363]
        >>> result = sunjax.fit(jax.random.key(0), lambda x: sunjax.level(jnp.exp(x)), 0.0, y)
        >>> bool(result.ok)
        True
    """
    settings = check_settings(optimizer, num_samples, max_steps, standard_errors, progress)
    with read_arguments(key, build, params, y, panel, log_prior) as given:
        objective = given.objective
        _warn_of_many_parameters(objective)
        if objective.is_panel:
            paths = _paths_for_each_unit(num_samples, len(objective.series.y))
            settings = settings._replace(num_samples=paths)
        maximum = find_maximum(objective, given.first, given.free, optimizer, settings)
        return maximum.with_model(given.model_at(maximum.params))


def check_settings(
    optimizer: object,
    num_samples: int,
    max_steps: int | None,
    standard_errors: bool,
    progress: bool,
) -> Settings:
    """The settings of a fit, from the user's arguments."""
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer must be an optax optimiser, but is {optimizer!r}")
    if max_steps is None:
        max_steps = _LBFGS_STEPS if optimizer is None else _OPTAX_STEPS
    return Settings(
        num_samples=checks.check_count("num_samples", num_samples, minimum=2),
        max_steps=checks.check_count("max_steps", max_steps),
        standard_errors=standard_errors,
        progress=progress,
    )


def _paths_for_each_unit(num_samples: int, num_units: int) -> int:
    """The paths of a panel's unit. The units' errors average out, so each needs fewer."""
    saving = min(num_units**0.5, _MOST_SAVING)
    fewest = min(num_samples, _FEWEST_PATHS)
    return max(math.ceil(num_samples / saving), fewest)


def _warn_of_many_parameters(objective: Objective) -> None:
    """A maximum is biased if each parameter rests on a few values (Neyman and Scott, 1948)."""
    y = objective.series.y
    count = sum(leaf.size for leaf in jax.tree.leaves(objective.params))
    missing = 0 if checks.is_traced(y) else int(np.isnan(np.asarray(y)).sum())
    observed = y.size - missing
    if count > _FEW_PARAMETERS and observed < _VALUES_FOR_EACH * count:
        warn(
            f"There are {count:,} parameters for {observed:,} values. With so few for each, their "
            "maximum is biased, and the states' scale with it, as for the loadings of items. Make "
            "them states, or sample them by Hamiltonian Monte Carlo on ep_likelihood."
        )


def find_maximum(
    objective: Objective,
    model: DynamicProbit,
    free: DynamicProbit,
    optimizer: optax.GradientTransformation | None,
    settings: Settings,
) -> Maximum:
    """`maximum_likelihood` from no sites, with a warning if it fails.

    `model` is any one of the objective's. `free` is a model with a bool in place of each array,
    which says whether that array may depend on the parameters.
    """
    settings = settings._replace(free=tuple(jax.tree.leaves(free)), noise_is_free=bool(free.V))
    if as_one(model.outcome)._is_gaussian:  # EP's likelihood is exact, so no paths need check it.
        settings = settings._replace(num_samples=0)
    # An optimiser is made of functions, which `jit` takes as an argument only inside a `Partial`.
    get_optimizer = None if optimizer is None else Partial(lambda: optimizer)
    sites = first_sites(model, objective)
    return report(maximum_likelihood(objective, sites, get_optimizer, settings))
