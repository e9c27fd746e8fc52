"""Independent draws of the parameters and the states together.

A proposal is a value of the parameters, and a path of z given it. Its weight is the prior times
the path's weight, over the density of the parameters' proposal. The weights are capped as in
`sample_posterior`, and their mean is the evidence.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from sunjax.inputs import checks
from sunjax.learning.adaptation import Evaluation, adapt, round_size
from sunjax.learning.arguments import read_arguments
from sunjax.learning.conditionals import approximate_all, draw_all_states, draw_paths
from sunjax.learning.joint_survivors import Survivors, displace, no_survivors
from sunjax.learning.joint_weights import Tally, conclude, starting_failures, weigh
from sunjax.learning.objective import Objective, first_sites
from sunjax.learning.parameter_proposal import ParameterProposal
from sunjax.models.model import DynamicProbit
from sunjax.numerics.uniforms import seed_of, substream
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, select, staged
from sunjax.runtime.cores import BatchLoop
from sunjax.runtime.devices import is_cpu
from sunjax.runtime.failures import Failures, report, succeeded
from sunjax.runtime.internals import is_eager, traced_once
from sunjax.runtime.progress import Status
from sunjax.runtime.results import JointDraws
from sunjax.runtime.waiting import expect
from sunjax.smoothing.rejection_control import Limits, Pool, check_limits, empty_pool

_PILOT = 2**31  # The id numbers from here on are the pilot run's.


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

    Args:
        key: a random key, such as `jax.random.key(0)`.
        build: a function from parameters to a model, as in `fit`. Values for which the model is
            invalid have no posterior probability.
        params: any pytree of numbers or arrays, at which the model is valid and the prior positive.
        y: (n,) or (n, m), with a first axis of B units for a panel. NaN is missing.
        num_samples: R, the number of draws. It is static under `jit`.
        log_prior: the log density of the parameters, as `build` takes them. It may be −∞.
        panel: a pytree whose arrays have a first axis of B independent units, as in `fit`.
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
    with read_arguments(key, build, params, y, panel, log_prior) as given:
        objective, first, n = given.objective, given.first, given.num_steps
        prior = log_prior(objective.params)
        if not checks.is_traced(prior) and not np.isfinite(prior).all():
            raise ValueError(f"log_prior must be finite at the starting params, but is {prior}")
        units, p = math.prod(objective.series.y.shape[:-2]), first.num_states
        count = checks.check_num_samples(num_samples, units * (n if keep_states else 1) * p)
        settings = _Settings(
            num_samples=count,
            steps=(0 if keep_states else n - 1, n),
            num_states=p,
            order=max(p, first.num_series),
            width=_batch_width(units * objective.series.size * (p + first.num_series) ** 2),
            is_gaussian=as_one(first.outcome)._is_gaussian,
            progress=progress and is_eager(),
        )
        sites, limits = first_sites(first, objective), check_limits(tolerance, max_proposals, count)
        draws = report(_sample_joint(objective, sites, limits, settings))
        if not checks.is_traced(draws) and draws.ok:  # For its look at the prior of the states.
            given.model_at(jax.tree.map(lambda x: np.asarray(x)[0], draws.params))
        return draws


class _Settings(NamedTuple):
    num_samples: int
    steps: tuple[int, int]  # The start and stop of those that are kept.
    num_states: int
    order: int  # Of the largest matrices.
    width: int  # The values of the parameters in a batch.
    is_gaussian: bool
    progress: bool


def _batch_width(size: int) -> int:
    """A power of two up to 128, for values that each take arrays of this size."""
    room = 2**21 if is_cpu() else 2**25
    return 2 ** min(max(room // size, 1).bit_length() - 1, 7)


@staged("settings")
def _sample_joint(
    objective: Objective, sites: Any, limits: Limits, settings: _Settings
) -> tuple[JointDraws, Failures]:
    objective = jax.tree.map(lax.stop_gradient, objective)
    key, params, build, log_prior, series, _ = objective
    assert log_prior is not None
    (start, unravel), width, seeds = ravel_pytree(params), settings.width, _seeds(key)
    status, size = Status(settings.progress), round_size(len(start))
    expect(0, settings.progress)

    def batched(function: Callable[[Any], Any], count: int) -> Callable[[Array], Any]:
        each = jax.vmap(lambda x: function(unravel(x)))
        return traced_once(each, np.zeros((count, len(start)), start.dtype)) if is_eager() else each

    models_at = batched(build, width)
    prior_at, all_priors_at = (batched(lambda x: log_prior(x).sum(), n) for n in (width, size))
    rounds, pilot, proposals = (BatchLoop(settings.order) for _ in range(3))

    def evaluate(x: Array, sites: Any, round_: Array) -> Evaluation:
        status.show("finding the parameters", round_ + 1)
        return rounds.run(
            lambda first: models_at(_batch(x, first, width)),
            lambda models: approximate_all(models, series, sites),
            lambda first, found, at: _record(first, found, at[2:4], at.ep.sites),
            _no_record(all_priors_at(x), sites, x),
            range(0, size, width),
        )

    found = adapt(seeds.adaptation, start, sites, all_priors_at, evaluate)
    failures = starting_failures(found)

    def propose(first: Array) -> _Batch:
        x = _draw(found.proposal, seeds.parameters, ids := _ids(first, width))
        return _Batch(ids, x, models_at(x))

    def add_paths(batch: _Batch, groups: Any) -> _Batch:
        at = approximate_all(batch.models, series, found.sites)
        paths = () if settings.is_gaussian else draw_paths(seeds.paths, batch.ids, at, groups)
        return _Batch(*batch[:3], at, *paths)

    groups: Any = np.int32(1)
    if not settings.is_gaussian:
        blank: Any = np.zeros(max(width, 64), series.y.dtype)
        ratios = pilot.run(
            lambda first: propose(first + np.uint32(_PILOT)),
            lambda batch: add_paths(batch, np.int32(1)).log_ratio,
            _fill,
            blank,
            range(0, len(blank), width),
        )
        groups = _count_groups(ratios)

    times: list[float] = []

    def keep_best(first: Array, so_far: _Run, batch: _Batch) -> _Run:
        (ids, x, _, at, log_ratio, z), (pool, tally) = batch, so_far[1:3]
        weights = x, prior_at(x), at[2:], log_ratio
        more, pool, tally, priority, enters = weigh(
            seeds.priority, ids, found.proposal, pool, tally, limits, *weights
        )
        states = draw_all_states(seeds.states, ids, at.problem, z, enters)
        new = Survivors(ids, priority, x, *states)
        survivors = displace(so_far.survivors, new, pool, settings.steps)
        times.append(time.monotonic())
        if is_eager() and len(times) == 2 and more:  # The first batch may have compiled.
            batches = 2 * settings.num_samples / width / proposals.threads
            expect((times[1] - times[0]) * batches, settings.progress)
        status.show("proposing", pool.proposed, pool.distance)
        return _Run(more, pool, tally, survivors)

    pool = empty_pool(settings.num_samples, series.y.dtype)
    shape = settings.num_samples, len(range(*settings.steps)), settings.num_states
    tally = Tally(pool.total, pool.total, pool.proposed)
    run = _Run(_is_clear(failures), pool, tally, no_survivors(start, series.y, shape))
    work, firsts = functools.partial(add_paths, groups=groups), range(0, _PILOT, width)
    run = proposals.run(propose, work, keep_best, run, firsts, lambda run: run.more)
    status.end()
    *rest, failures = conclude(found, run.pool, run.tally, limits, failures, run.survivors)
    params = jax.vmap(unravel)(run.survivors.params)
    return JointDraws._make([params, run.survivors.states, *rest]), failures


class _Batch(NamedTuple):
    """Proposals. The last three fields are filled in by their paths."""

    ids: Array
    x: Array  # (width, k) The parameters.
    models: DynamicProbit
    at: Any = None  # `Approximated`.
    log_ratio: Any = None
    z: Any = None


class _Run(NamedTuple):
    """The state of the loop over proposals."""

    more: Array
    pool: Pool
    tally: Tally
    survivors: Survivors


class _Seeds(NamedTuple):
    adaptation: Array
    parameters: Array
    paths: Array
    priority: Array
    states: Array


@compiled()
def _seeds(key: Array) -> _Seeds:
    return _Seeds(*jax.vmap(substream, (None, 0))(seed_of(key), jnp.arange(len(_Seeds._fields))))


@compiled("width")
def _ids(first: Array, width: int) -> Array:
    return first + jnp.arange(width, dtype=np.uint32)


@compiled("width")
def _batch(x: Array, first: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(x, first, width)


_draw = compiled()(ParameterProposal.draw)
_is_clear = compiled()(succeeded)


@compiled()
def _fill(first: Array, whole: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, first, 0)


@compiled()
def _no_record(prior: Array, sites: Any, x: Array) -> Evaluation:
    return Evaluation(prior.astype(x.dtype), jnp.full(len(x), -jnp.inf, x.dtype), sites)


@compiled()
def _record(first: Array, found: Evaluation, each: tuple, sites: Any) -> Evaluation:
    """With a batch's log posterior filled in."""
    likelihood, invalid = each
    value = likelihood.astype(found.log_prior.dtype) + _batch(found.log_prior, first, len(invalid))
    value = jnp.where(jnp.isfinite(value) & (invalid == 0), value, -jnp.inf)
    best = jax.tree.map(lambda x: x[jnp.argmax(value)], sites)
    best = select(value.max() > found.log_posterior.max(), best, found.sites)
    return Evaluation(found.log_prior, _fill(first, found.log_posterior, value), best)


@compiled()
def _count_groups(log_ratios: Array) -> Array:
    """Enough groups of paths for their mean weight to vary by about a third."""
    ratios = jnp.where(jnp.isfinite(log_ratios), log_ratios, jnp.nan)
    spread = jnp.nanmean(jnp.abs(ratios - jnp.nanmedian(ratios))) * 1.25
    return jnp.clip(jnp.ceil(8 * jnp.expm1(jnp.nan_to_num(spread) ** 2)), 1, 32).astype(np.int32)
