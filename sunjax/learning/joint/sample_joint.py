"""`sample_joint`: the joint sampler, for the user's own `build` and prior."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.learning.arguments import read_arguments
from sunjax.learning.conditionals import Systems
from sunjax.learning.joint.sampler import Target, batch_width, sample
from sunjax.learning.maximising.objective import Objective
from sunjax.models.controls import known_path
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.seasons import turned_states
from sunjax.models.series import Series
from sunjax.numerics.uniforms import seed_of
from sunjax.runtime.compiling import compiled, staged
from sunjax.runtime.failures import Cause, Failures, either, report, rounding_failure, succeeded
from sunjax.runtime.internals import is_eager, traced_once
from sunjax.runtime.placement import in_short_passes
from sunjax.runtime.results import Estimate, JointDraws
from sunjax.runtime.waiting import at_hand
from sunjax.smoothing.ep import FittedSites, guess_sites, summarise
from sunjax.smoothing.rejection_control import Limits, check_limits

_CHECKED = 16  # Draws, whose models are checked for rounding.


def sample_joint(
    key: Array,
    build: Callable[..., DynamicProbit],
    params: Any,
    y: ArrayLike,
    num_samples: int,
    *,
    log_prior: Callable[[Any], ArrayLike],
    panel: Any = None,
    tolerance: float = 0.01,
    max_proposals: float | None = None,
    keep_states: bool = True,
    progress: bool = False,
) -> JointDraws:
    """Independent draws of parameters and paths, within `tolerance` of their joint posterior.

    This is an approximation, whose `distance` is as in `sample_posterior`. It suits up to a dozen
    parameters. Bands, forecasts and plots take the result, with `build` in place of a model.
    Of a panel's, `state_bands` takes all units, and the others one, as in
    `draws._replace(samples=draws.samples[:, i])`.

    Outside `jit` it runs on the CPU, as `infer` does, unless you choose a device with
    `jax.default_device` or a mesh, or put an input on one.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        build: a function from parameters to a model, as in `fit`. Values for which the model is
            invalid have no posterior probability.
        params: any pytree of numbers or arrays, at which the model is valid and the prior positive.
        y: (n,) or (n, m), with a first axis of B units for a panel. NaN is missing.
        num_samples: R, the number of draws. It is static under `jit`.
        log_prior: the log density of the parameters, as `build` takes them. It may be −∞.
        panel: a pytree whose arrays have a first axis of B independent units, or True, as in `fit`.
        tolerance: the largest `distance` to accept.
        max_proposals: the budget, by default 50 R + 200 / tolerance. If it runs out, `ok` is False.
        keep_states: whether to return all n steps of each path, or only the last.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        `JointDraws`.

    Example:
        >>> build, y = lambda x: sunjax.level(jnp.exp(x)), [1, 1, 0, 1, None, 1]
        >>> prior = lambda x: jax.scipy.stats.norm.logpdf(x, -3, 1)
        >>> draws = sunjax.sample_joint(jax.random.key(0), build, -3.0, y, 100, log_prior=prior)
        >>> draws.params.shape, draws.samples.shape
        ((100,), (100, 6, 1))
    """
    if not callable(log_prior):
        raise ValueError("log_prior must be a function of the parameters. For a mode, use fit.")
    with (
        in_short_passes((key, params, y, panel)),
        read_arguments(key, build, params, y, panel, log_prior) as given,
    ):
        objective, first, n = given.objective, given.first, given.num_steps
        prior = log_prior(objective.params)
        if not checks.is_traced(prior) and not np.isfinite(np.asarray(prior)).all():
            raise ValueError(f"log_prior must be finite at the starting params, but is {prior}")
        units, p = math.prod(objective.series.y.shape[:-2]), first.num_states
        count = checks.check_num_samples(num_samples, units * (n if keep_states else 1) * p)
        width = batch_width(units * objective.series.size * (p + first.num_series) ** 2)
        settings = count, width, 0 if keep_states else n - 1, n, progress and is_eager()
        limits = check_limits(tolerance, max_proposals, count)
        draws = report(_sample_joint(objective, limits, settings))
        if given.turns:
            states = turned_states(given.turns.window(settings[2], n), draws.samples)
            draws = draws._replace(samples=states)
        if first.state_offset is not None:

            def path_at(params: Any) -> Array:
                path = functools.partial(known_path, n=n)
                return (jax.vmap(path) if objective.series.y.ndim == 3 else path)(
                    given.model_at(params)
                )

            paths = jax.vmap(path_at)(draws.params)[..., settings[2] :, :]
            draws = draws._replace(samples=draws.samples + paths)
        if not checks.is_traced(draws) and draws.ok:  # For its look at the prior of the states.
            given.model_at(jax.tree.map(lambda x: np.asarray(x)[0], draws.params))
        return draws


@staged("settings")
@jax.default_matmul_precision("highest")  # For the sampler's own small products.
def _sample_joint(
    objective: Objective, limits: Limits, settings: tuple
) -> tuple[JointDraws, Failures]:
    key, params, build, log_prior, series, _ = jax.tree.map(lax.stop_gradient, objective)
    series = dataclasses.replace(series, has_items=False)  # Its paths take a dense V.
    (start, unravel), (count, width, first, n, progress) = ravel_pytree(params), settings

    def batched(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        each = jax.vmap(lambda x: function(unravel(x)))
        like = np.zeros((width, len(start)), start.dtype)
        each = traced_once(each, like) if is_eager() else each
        return lambda x: each(x.astype(start.dtype))

    models_at, prior_at = batched(build), batched(lambda x: log_prior(x).sum())
    target = Target(
        systems_at=lambda x: _systems(models_at(x), series),
        log_prior=lambda x: at_hand(prior_at(x)).astype(x.dtype),
        start=at_hand(start).astype(float),
        width=width,
        steps=slice(first, n),
        units=math.prod(series.y.shape[:-2]),
    )
    draws, _, failures = sample(at_hand(seed_of(key)), target, count, limits, False, progress)
    rounded = _rounded(models_at(draws.params[np.arange(width) % count]), series)
    failures |= rounding_failure(at_hand(rounded))
    ok, dtype, (value, stderr, _) = succeeded(failures), series.y.dtype, draws.log_evidence
    draws = JointDraws(
        jax.vmap(unravel)(draws.params.astype(start.dtype)),
        draws.samples if series.y.ndim == 3 else draws.samples[:, 0],
        Estimate(value.astype(dtype), stderr.astype(dtype), ok),
        draws.distance.astype(dtype),
        draws.acceptance_rate.astype(dtype),
        ok,
    )
    return jax.device_put(draws), failures


def _problems(models: DynamicProbit, series: Series) -> Problem:
    """With a first axis that runs over the values, and within each over a panel's units."""

    def one(model: DynamicProbit, y: Array) -> Problem:
        return to_problem(model, dataclasses.replace(series, y=y))

    if series.y.ndim == 2:
        return jax.vmap(one, (0, None))(models, series.y)
    each = jax.vmap(jax.vmap(one), (0, None))(models, series.y)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), each)


def _happened(failures: Failures, cause: Cause) -> Array:
    return ~succeeded({key: x for key, x in failures.items() if key[0] == cause})


@compiled()
def _systems(models: DynamicProbit, series: Series) -> Systems:
    def one(problem: Problem) -> Systems:
        found, invalid = Systems.of(problem), _happened(problem.failures, Cause.INPUT)
        return found._replace(log_constant=jnp.where(invalid, -jnp.inf, found.log_constant))

    return jax.vmap(one, out_axes=-1)(_problems(models, series))


@compiled()
def _rounded(models: DynamicProbit, series: Series) -> Array:
    """Whether the model of any of a few draws is beyond this precision."""

    def one(problem: Problem) -> Array:
        ep = summarise(problem, FittedSites(guess_sites(problem.system), jnp.array(True)))[0]
        return _happened(either(problem.failures, ep.lost_to_rounding()), Cause.ROUNDING)

    some = jax.tree.map(lambda x: x[:: -(-len(x) // _CHECKED)], _problems(models, series))
    return lax.map(one, some).any()
