"""The work of `sample_joint` given the parameters, for a batch of their values at once.

Models have a first axis of parameter values, and for a panel a second one of units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.kalman.simulation_smoother import draw_states
from sunjax.kalman.sites import Sites
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import Problem, to_problem
from sunjax.models.series import Series
from sunjax.numerics.uniforms import substream, uniform_at
from sunjax.runtime.branching import map_scans
from sunjax.runtime.compiling import blank_like, compiled, repeated, select
from sunjax.runtime.failures import Cause, either, succeeded
from sunjax.smoothing.ep import Approximation, roughly_fit_sites, summarise
from sunjax.smoothing.paths import DEFENSIVE, is_defensive, run_paths
from sunjax.smoothing.posterior_draws import known_z, prepare_states
from sunjax.smoothing.proposals import make_proposal

_GROUP = 8  # Paths that are drawn together.


class Approximated(NamedTuple):
    """EP's answer for each value of the parameters. The last three are summed over the units."""

    problem: Problem
    ep: Approximation
    log_likelihood: Array
    invalid: Array  # How many of the models are.
    rounded: Array  # How many are beyond this precision.


def _each(function: Callable[..., Any], is_panel: bool, *arguments: Any) -> Any:
    return map_scans(jax.vmap(function) if is_panel else function, *arguments)


def _total(x: Array) -> Array:
    return x.reshape(len(x), -1).sum(1)


def _for_all(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


@compiled(size=repeated)
def approximate_all(models: DynamicProbit, series: Series, start: Sites) -> Any:
    """`Approximated` after a few sweeps from these sites. The paths are valid for any sites."""

    def one(model: DynamicProbit, y: Array, start: Sites) -> Approximated:
        problem = to_problem(model, dataclasses.replace(series, y=y))
        ep = summarise(problem, roughly_fit_sites(problem.system, start))[0]
        failures = either(problem.failures, ep.lost_to_rounding())
        invalid, rounded = (
            ~succeeded({key: x for key, x in failures.items() if key[0] == cause})
            for cause in (Cause.INPUT, Cause.ROUNDING)
        )
        return Approximated(
            problem, ep, (ep.log_terms + problem.log_constant).sum(), invalid, rounded
        )

    each = _each(one, series.y.ndim == 3, models, *_for_all((series.y, start), len(models.a0)))
    return Approximated(each.problem, each.ep, *map(_total, each[2:]))


def _seeds(seed: Array, ids: Array, problem: Problem) -> Array:
    """One for each value of the parameters and each unit."""
    seeds, units = jax.vmap(substream, (None, 0))(seed, ids), problem.system.a0.shape[1:-1]
    split = jax.vmap(jax.vmap(substream, (None, 0)), (0, None))
    return split(seeds, jnp.arange(units[0])) if units else seeds


@compiled(size=repeated)
def draw_paths(seed: Array, ids: Array, at: Approximated, groups: Array) -> tuple[Array, Array]:
    """The log of the mean weight of some groups of paths, and the z of one, picked by its weight.

    That mean is an unbiased estimate of the likelihood over EP's. A draw of the parameters with it
    in its weight, together with the picked path, is exact (Andrieu, Doucet and Holenstein, 2010).
    """

    def one(seed: Array, problem: Problem, ep: Approximation) -> tuple[Array, Array]:
        proposal, other = make_proposal(problem.system, ep), substream(seed, np.int32(-1))
        dtype = proposal.start.dtype

        def add_group(group: Array, so_far: tuple) -> tuple:
            paths = _GROUP * group + jnp.arange(_GROUP, dtype=np.int32)
            ends, z, _ = run_paths(seed, proposal, 2 * paths, is_defensive(other, paths))
            weight = ends.log_weight + ends.log_share(DEFENSIVE)
            # The highest log weight plus Gumbel noise is a draw in proportion to the weights.
            score = weight - jnp.log(-jnp.log(uniform_at(other, 1, paths, dtype)))
            best = score.max(), z[..., jnp.argmax(score), None]
            total = jnp.logaddexp(so_far[0], jax.nn.logsumexp(weight))
            return total, *select(best[0] > so_far[1], best, so_far[1:])

        nothing, no_z = jnp.array(-jnp.inf, dtype), jnp.zeros_like(proposal.centre)[..., None]
        total, _, z = lax.fori_loop(np.int32(0), groups, add_group, (nothing, nothing, no_z))
        return total - jnp.log((_GROUP * groups).astype(dtype)), z

    seeds = _seeds(seed, ids, at.problem)
    log_mean, z = _each(one, seeds.ndim == 3, seeds, at.problem, at.ep)
    return _total(log_mean), z


@compiled(size=repeated)
def draw_all_states(
    seed: Array, ids: Array, problem: Problem, z: Array | None, wanted: Array
) -> tuple[Array, Array]:
    """A path of the states given each z that is wanted, and whether rounding swamped it."""

    def one(seed: Array, problem: Problem, z: Array | None) -> tuple[Array, Array]:
        system, given_z, failures = prepare_states(problem, None)
        states = draw_states(seed, system, given_z, known_z(system) if z is None else z)
        return states[..., 0], ~succeeded(failures)

    seeds = _seeds(seed, ids, problem)
    draw = jax.jit(jax.vmap(one) if seeds.ndim == 3 else one, inline=True)

    def if_wanted(wanted: Array, *given: Any) -> tuple[Array, Array]:
        return lax.cond(wanted, lambda: draw(*given), lambda: blank_like(lambda: draw(*given)))

    states, rounded = map_scans(if_wanted, wanted, seeds, problem, z)
    return states, _total(rounded) > 0
