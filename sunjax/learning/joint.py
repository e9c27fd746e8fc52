"""Independent draws of the parameters and the states together.

A proposal is a value of the parameters, and a path of z given it. Its weight is the prior times
the path's weight, over the density of the parameters' proposal. The weights are capped as in
`sample_posterior`, and their mean is the evidence.
"""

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
from sunjax.learning.joint_weights import Tally, conclude, starting_failures, weigh
from sunjax.learning.objective import Objective, first_sites
from sunjax.learning.parameter_proposal import ParameterProposal
from sunjax.models.model import DynamicProbit
from sunjax.numerics.uniforms import seed_of, substream
from sunjax.outcomes.mixed import as_one
from sunjax.runtime.compiling import compiled, select, staged
from sunjax.runtime.devices import is_cpu
from sunjax.runtime.failures import Failures, report, succeeded
from sunjax.runtime.internals import is_eager, traced_once
from sunjax.runtime.progress import Status
from sunjax.runtime.results import JointDraws
from sunjax.runtime.waiting import expect, loop
from sunjax.smoothing.rejection_control import Limits, Pool, check_limits, empty_pool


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

    def evaluate(x: Array, sites: Any, round_: Array) -> Evaluation:
        status.show("finding the parameters", round_ + 1)
        prior = all_priors_at(x)

        def one_batch(carry: tuple) -> tuple:
            _, first, found = carry
            at = approximate_all(models_at(_batch(x, first, width)), series, sites)
            return _record(found, first, at[2:4], at.ep.sites)

        return loop(lambda carry: carry[0], one_batch, _no_record(prior, sites, x))[2]

    found = adapt(seeds.adaptation, start, sites, all_priors_at, evaluate)
    failures = starting_failures(found)

    def given(ids: Array, groups: Any) -> tuple:
        x = _draw(found.proposal, seeds.parameters, ids)
        at = approximate_all(models_at(x), series, found.sites)
        paths = (None, None) if settings.is_gaussian else draw_paths(seeds.paths, ids, at, groups)
        return x, at, *paths

    groups: Any = np.int32(1)
    if not settings.is_gaussian:  # A pilot run, on id numbers that no proposal has.

        def pilot(carry: tuple) -> tuple:
            _, first, ratios = carry
            return _fill(ratios, first, given(_ids(first, width, 2**31), groups)[2])

        blank: Any = np.True_, np.uint32(0), np.zeros(max(width, 64), series.y.dtype)
        groups = _count_groups(loop(lambda carry: carry[0], pilot, blank)[2])

    def propose(carry: tuple) -> tuple:
        (_, pool, tally), began = carry, time.monotonic()
        x, at, log_ratio, _ = given(_ids(pool.proposed, width, 0), groups)
        weights = x, prior_at(x), at[2:], log_ratio
        more, after, tally = weigh(seeds.priority, found.proposal, pool, tally, limits, *weights)
        if is_eager() and more and pool.proposed == width:  # The first batch may have compiled.
            expect((time.monotonic() - began) * 3 * settings.num_samples / width, settings.progress)
        status.show("proposing", after.proposed, after.distance)
        return more, after, tally

    pool = empty_pool(settings.num_samples, series.y.dtype)
    tally = Tally(pool.total, pool.total, pool.proposed)
    _, pool, tally = loop(lambda carry: carry[0], propose, (_is_clear(failures), pool, tally))
    survivors = _survivors(pool, width)

    def replay(carry: tuple) -> tuple:
        (_, first, drawn), ids = carry, _batch(survivors, carry[1], width)
        x, at, _, z = given(ids, groups)
        states, rounded = draw_all_states(seeds.states, ids, at.problem, z)
        status.show("drawing the states", first, total=settings.num_samples)
        return _keep(drawn, first, (x, states, rounded), settings.steps)

    blank = _is_clear(failures), np.uint32(0), _blank(start, series.y, settings)
    x, samples, rounded = loop(lambda carry: carry[0], replay, blank)[2]
    status.end()
    *rest, failures = conclude(found, pool, tally, limits, failures, samples, rounded)
    return JointDraws._make([jax.vmap(unravel)(x), samples, *rest]), failures


class _Seeds(NamedTuple):
    adaptation: Array
    parameters: Array
    paths: Array
    priority: Array
    states: Array


@compiled()
def _seeds(key: Array) -> _Seeds:
    return _Seeds(*jax.vmap(substream, (None, 0))(seed_of(key), jnp.arange(len(_Seeds._fields))))


@compiled("width", "base")
def _ids(first: Array, width: int, base: int) -> Array:
    return np.uint32(base) + first + jnp.arange(width, dtype=np.uint32)


@compiled("width")
def _batch(x: Array, first: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(x, first, width)


_draw = compiled()(ParameterProposal.draw)
_is_clear = compiled()(succeeded)


@compiled(donate=("whole",), optimised=True)
def _fill(whole: Any, first: Array, part: Any) -> tuple[Array, Array, Any]:
    """Whether rows are left, the next of them, and the arrays with these rows written."""
    rows = first + jnp.arange(len(jax.tree.leaves(part)[0]), dtype=np.uint32)
    whole = jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), whole, part)
    return rows[-1] + 1 < len(jax.tree.leaves(whole)[0]), rows[-1] + 1, whole


@compiled()
def _no_record(prior: Array, sites: Any, x: Array) -> tuple[Array, Array, Evaluation]:
    nothing = jnp.full(len(x), -jnp.inf, x.dtype)
    return (
        jnp.array(True),
        jnp.zeros((), np.uint32),
        Evaluation(prior.astype(x.dtype), nothing, sites),
    )


@compiled()
def _record(found: Evaluation, first: Array, each: tuple, sites: Any) -> tuple:
    """`_fill` for the log posterior of a batch."""
    likelihood, invalid = each
    value = (likelihood + _batch(found.log_prior, first, len(invalid))).astype(
        found.log_prior.dtype
    )
    value = jnp.where(jnp.isfinite(value) & (invalid == 0), value, -jnp.inf)
    best = jax.tree.map(lambda x: x[jnp.argmax(value)], sites)
    best = select(value.max() > found.log_posterior.max(), best, found.sites)
    *more, values = _fill(found.log_posterior, first, value)
    return *more, Evaluation(found.log_prior, values, best)


@compiled()
def _count_groups(log_ratios: Array) -> Array:
    """Enough groups of paths for their mean weight to vary by about a third."""
    ratios = jnp.where(jnp.isfinite(log_ratios), log_ratios, jnp.nan)
    spread = jnp.nanmean(jnp.abs(ratios - jnp.nanmedian(ratios))) * 1.25
    return jnp.clip(jnp.ceil(8 * jnp.expm1(jnp.nan_to_num(spread) ** 2)), 1, 32).astype(np.int32)


@compiled("width")
def _survivors(pool: Pool, width: int) -> Array:
    return jnp.pad(pool.survivors(), (0, -(len(pool.ids) - 1) % width), mode="edge")


@compiled("settings", optimised=True)
def _blank(start: Array, y: Array, settings: _Settings) -> tuple[Array, Array, Array]:
    count, (first, stop) = settings.num_samples, settings.steps
    states = jnp.full((count, *y.shape[:-2], stop - first, settings.num_states), jnp.nan, y.dtype)
    return jnp.full((count, len(start)), jnp.nan, start.dtype), states, jnp.zeros(count, bool)


@compiled("steps", donate=("drawn",), optimised=True)
def _keep(drawn: tuple, first: Array, new: tuple, steps: tuple[int, int]) -> tuple:
    return _fill(drawn, first, (new[0], new[1][..., slice(*steps), :], new[2]))
