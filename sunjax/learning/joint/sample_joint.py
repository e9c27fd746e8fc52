"""`sample_joint`: the joint sampler, for the user's own `build` and prior.

The method is in sampler.py. This file flattens the user's parameters into a vector, turns a batch
of their models into `Systems`, and brings the draws back into the user's terms.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sunjax.inputs import checks
from sunjax.inputs.types import NumbersLike, PyTree
from sunjax.learning.arguments import Arguments, read_arguments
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

Result = TypeVar("Result")

_MOST_CHECKED = 16  # Models that are checked for rounding. Each costs a pass of the smoother.


def sample_joint(
    key: Array,
    build: Callable[..., DynamicProbit],
    params: PyTree,
    y: NumbersLike,
    num_samples: int,
    *,
    log_prior: Callable[[PyTree], NumbersLike],
    panel: PyTree = None,
    tolerance: float = 0.01,
    max_proposals: float | None = None,
    keep_states: bool = True,
    progress: bool = False,
) -> JointDraws:
    """Independent draws of a model's parameters and its states, from their joint posterior.

    `fit` gives one best value of the parameters. This gives R values, each with its own path of
    the states, so intervals include the uncertainty about the parameters. It suits up to a dozen
    parameters. It is importance sampling and not a Markov chain, so there is no warm-up to discard.

    The draws are approximate. As in `sample_posterior`, the result's `distance` estimates the most
    by which any probability under their law is off, and the sampler works until that is within
    `tolerance`. Bands, forecasts and plots take the result, with `build` in place of a model.

    A *panel* is B independent units, such as patients or shops. Each has its own series and its own
    path of the states, and all share the parameters. Stack their series along a first axis of y,
    and pad the shorter ones with NaN. If all units have the same model, pass `panel=True`. If each
    has data of its own, such as covariates, pass those as `panel`, stacked in the same way. `build`
    then gets one unit's data as its second argument::

        # y is (B, n), and X is (B, n, p). So `build` sees an X of shape (n, p).
        build = lambda log_W, X: sunjax.regression(X, W=jnp.exp(log_W))
        draws = sunjax.sample_joint(key, build, -3.0, y, 1000, log_prior=prior, panel=X)

    The paths are then (R, B, n, p). `state_bands` takes all units at once. Other functions take one
    unit i, as in `draws._replace(samples=draws.samples[:, i])`.

    Outside `jit` it runs on the CPU, as `infer` does, unless you choose a device with
    `jax.default_device` or a mesh, or put an input on one.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        build: a function from the parameters to a `DynamicProbit`, as in `fit`. If `panel` holds
            data, it is called as `build(params, unit)`. Values for which the model is invalid have
            no posterior probability.
        params: where the search for the posterior starts: a number, an array, or any pytree of
            them, such as a dictionary. The model must be valid there, and the prior positive.
        y: the observations, (n,) or (n, m). For a panel, (B, n) or (B, n, m). NaN is missing.
        num_samples: R, the number of draws. It is static under `jit`.
        log_prior: a function that gives the log prior density of the parameters, as `build` takes
            them. So if they are log variances, it is a density of log variances. It may be −∞.
        panel: None for one series. True for B units that have no data but y. Otherwise the units'
            own data: an array, or any pytree of arrays, each with a first axis of length B.
        tolerance: the largest `distance` to accept, between 0 and 1.
        max_proposals: the budget, by default 50 R + 200 / tolerance. If it runs out, `ok` is False.
        keep_states: whether to return all n steps of each path. If False, only the last step is
            kept, and the axis of steps has length one.
        progress: whether to show progress on standard error, outside `jit`.

    Returns:
        `JointDraws`. Its `params` are like the starting ones, with a first axis of R draws. Its
        `samples` are the paths (R, n, p), and its `log_evidence` estimates log p(y), if
        `log_prior` integrates to one over the values that give a valid model.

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
        prior = log_prior(given.objective.params)
        if not checks.is_traced(prior) and not np.isfinite(np.asarray(prior)).all():
            raise ValueError(f"log_prior must be finite at the starting params, but is {prior}")
        settings = _choose_settings(given, num_samples, keep_states, progress)
        limits = check_limits(tolerance, max_proposals, settings.num_draws)

        draws = report(_sample_joint(given.objective, limits, settings))
        draws = draws._replace(samples=_users_states(draws, given, settings.first_step))
        if not checks.is_traced(draws) and draws.ok:
            # Building a draw's model warns if the prior of its states is far from y.
            first_draw = jax.tree.map(lambda leaf: np.asarray(leaf)[0], draws.params)
            given.model_at(first_draw)
        return draws


class _Settings(NamedTuple):
    """The static side of a call."""

    num_draws: int
    width: int  # The number of values of the parameters in a batch.
    first_step: int  # The first whose states are kept.
    num_steps: int  # Without any padding.
    progress: bool


def _choose_settings(
    given: Arguments, num_samples: int, keep_states: bool, progress: bool
) -> _Settings:
    series = given.objective.series
    units = _num_units(series)
    p = given.first.num_states
    m = given.first.num_series
    kept_steps = given.num_steps if keep_states else 1
    return _Settings(
        num_draws=checks.check_num_samples(num_samples, units * kept_steps * p),
        width=batch_width(units * series.size * (p + m) ** 2),
        first_step=given.num_steps - kept_steps,
        num_steps=given.num_steps,
        progress=progress and is_eager(),
    )


def _num_units(series: Series) -> int:
    """The number of a panel's units, or one for a single series."""
    return math.prod(series.y.shape[:-2])


def _users_states(draws: JointDraws, given: Arguments, first_step: int) -> Array:
    """The drawn paths in the user's model, whose seasons turn and whose states may be offset."""
    states = draws.samples
    if given.turns is not None:
        states = turned_states(given.turns.window(first_step, given.num_steps), states)
    if given.first.state_offset is None:
        return states

    path_of: Callable[[DynamicProbit], Array] = functools.partial(known_path, n=given.num_steps)
    if given.objective.is_panel:
        path_of = jax.vmap(path_of)
    known_paths = jax.vmap(lambda params: path_of(given.model_at(params)))(draws.params)
    return states + known_paths[..., first_step:, :]


@staged("settings")
@jax.default_matmul_precision("highest")  # For the sampler's own small products.
def _sample_joint(
    objective: Objective, limits: Limits, settings: _Settings
) -> tuple[JointDraws, Failures]:
    objective = jax.tree.map(lax.stop_gradient, objective)
    series = dataclasses.replace(objective.series, has_items=False)  # Its paths take a dense V.
    log_prior = objective.log_prior
    assert log_prior is not None
    start, unravel = ravel_pytree(objective.params)

    def for_batches(function: Callable[[PyTree], Result]) -> Callable[[Array], Result]:
        """A function of the user's parameters, as one of the sampler's values (width, k)."""
        batched = jax.vmap(lambda value: function(unravel(value)))
        if is_eager():
            batched = traced_once(batched, np.zeros((settings.width, len(start)), start.dtype))
        return lambda values: batched(values.astype(start.dtype))

    models_at = for_batches(objective.build)
    log_prior_at = for_batches(lambda params: log_prior(params).sum())
    target = Target(
        systems_at=lambda values: _systems(models_at(values), series),
        log_prior=lambda values: at_hand(log_prior_at(values)).astype(values.dtype),
        start=at_hand(start).astype(float),
        width=settings.width,
        steps=slice(settings.first_step, settings.num_steps),
        units=_num_units(series),
    )
    seed = at_hand(seed_of(objective.key))
    draws, _, failures = sample(
        seed, target, settings.num_draws, limits, bounded=False, progress=settings.progress
    )

    # One batch is filled with the first draws, which repeat if there are too few.
    some_draws = draws.params[np.arange(settings.width) % settings.num_draws]
    failures |= rounding_failure(at_hand(_rounded(models_at(some_draws), series)))
    ok = succeeded(failures)

    dtype = series.y.dtype
    evidence = draws.log_evidence
    result = JointDraws(
        params=jax.vmap(unravel)(draws.params.astype(start.dtype)),
        samples=draws.samples if objective.is_panel else draws.samples[:, 0],
        log_evidence=Estimate(
            value=evidence.value.astype(dtype), stderr=evidence.stderr.astype(dtype), ok=ok
        ),
        distance=draws.distance.astype(dtype),
        acceptance_rate=draws.acceptance_rate.astype(dtype),
        ok=ok,
    )
    return jax.device_put(result), failures


def _problems(models: DynamicProbit, series: Series) -> Problem:
    """Each model given y. The first axis runs over the values, and within each over the units."""

    def problem_of(model: DynamicProbit, y: Array) -> Problem:
        return to_problem(model, dataclasses.replace(series, y=y))

    if series.y.ndim == 2:
        return jax.vmap(problem_of, in_axes=(0, None))(models, series.y)
    by_value_and_unit = jax.vmap(jax.vmap(problem_of), in_axes=(0, None))(models, series.y)
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2), by_value_and_unit)


def _has_happened(failures: Failures, cause: Cause) -> Array:
    """Whether any of the failures with this cause has happened."""
    of_this_cause = {(kind, text): flag for (kind, text), flag in failures.items() if kind == cause}
    return ~succeeded(of_this_cause)


@compiled()
def _systems(models: DynamicProbit, series: Series) -> Systems:
    """The systems of a batch of models. An invalid model has the log likelihood −∞."""

    def member_of(problem: Problem) -> Systems:
        member = Systems.of(problem)
        is_invalid = _has_happened(problem.failures, Cause.INPUT)
        return member._replace(log_constant=jnp.where(is_invalid, -jnp.inf, member.log_constant))

    return jax.vmap(member_of, out_axes=-1)(_problems(models, series))


@compiled()
def _rounded(models: DynamicProbit, series: Series) -> Array:
    """Whether any of a few of the models, evenly spaced in the batch, is beyond this precision."""

    def is_swamped(problem: Problem) -> Array:
        guessed = FittedSites(sites=guess_sites(problem.system), converged=jnp.array(True))
        ep = summarise(problem, guessed)[0]
        return _has_happened(either(problem.failures, ep.lost_to_rounding()), Cause.ROUNDING)

    def thinned(array: Array) -> Array:
        stride = math.ceil(len(array) / _MOST_CHECKED)
        return array[::stride]

    return lax.map(is_swamped, jax.tree.map(thinned, _problems(models, series))).any()
