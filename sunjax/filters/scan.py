"""The one scan that runs every filter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.filters.method import FilterMethod, Seeds
from sunjax.filters.state import FilterState, Summary
from sunjax.kalman.sites import Cavities
from sunjax.kalman.state_space import Steps
from sunjax.models.emission import Emission
from sunjax.models.observations import Problem
from sunjax.models.series import Series
from sunjax.numerics.linalg import diagonal, gram, matmul, matvec
from sunjax.numerics.uniforms import seed_of, threefry
from sunjax.outcomes.factors import resolution
from sunjax.runtime.branching import cpu_or_accelerator, scan_first


class Outputs(NamedTuple):
    """What a step adds to the result."""

    mean: Array
    cov: Array
    prob: Any
    log_likelihood: Array
    ess: Array
    draws: Array
    collapsed: Array
    rounding: Array  # The rounding in each z, relative to what is known about it.


class Prediction(NamedTuple):
    """The law of one step's z given the earlier steps: a mixture of normals."""

    outcome: Any
    means: Array  # (m, R)
    cov: Array
    weights: Array
    V: Array
    y: Array  # What then happened.
    key: Array


def probabilities(at: Prediction) -> Any:
    """The outcome's probabilities."""
    return at.outcome._mixture_probabilities(at.means, at.cov, at.weights)


def _predict(
    state: FilterState, seeds: Seeds, step: Steps, emission: Emission, y: Array
) -> Prediction:
    loading = matmul(emission.F, step.G)
    cov = gram(matmul(loading, state.particles.root)) + gram(matmul(emission.F, step.W_root))
    cov += emission.V
    cov = jnp.where(emission.known[:, None] & emission.known, cov, lax.stop_gradient(cov))
    if step.state_offset is not None:
        emission = emission._replace(offset=emission.offset + matvec(emission.F, step.state_offset))
    means = emission._replace(F=loading).signal(state.particles.means)
    key = jax.random.wrap_key_data(seeds.output, impl="threefry2x32")
    return Prediction(emission.outcome, means, cov, state.summary.weights, emission.V, y, key)


def _rounding(before: Summary, step: Steps) -> Array:
    """A z is a sum whose terms round. That does not matter where its factor is flat."""
    before, step = lax.stop_gradient((before, step))
    loading, sd = matmul(step.H, step.G), jnp.sqrt(jnp.abs(diagonal(before.cov)))
    z, spread = step.offset + matvec(step.H, step.moved(before.mean)), matvec(jnp.abs(loading), sd)
    terms = jnp.abs(step.offset) + matvec(jnp.abs(loading), jnp.abs(before.mean)) + spread
    error, noise_sd = jnp.finfo(z.dtype).eps * terms, resolution(step)
    sd = spread + noise_sd + 100 * error
    site = step.factor.tilted(Cavities(-z / sd, sd), step.factor.first_site(sd)).site
    return jnp.where(jnp.abs(site.precision) * sd**2 < 1e-3, 0, error / noise_sd)


def scan_filter(
    key: Array,
    problem: Problem,
    emission: Emission,
    series: Series,
    start: FilterState,
    method: FilterMethod,
    num_draws: int,
    ask: Callable[[Prediction], Any],
) -> tuple[FilterState, Outputs]:
    """Run the method over the series. `Outputs.prob` is what `ask` makes of each prediction."""
    length = series.length
    (n, d, p), dtype = problem.system.shape, problem.system.a0.dtype
    times, sources = start.time + jnp.arange(n), jnp.arange(len(Seeds._fields))
    seeds = Seeds(*jnp.stack(threefry(seed_of(key), sources[:, None], times), -1))
    steps, move = (seeds, problem.system.steps), jax.jit(method._step, inline=True)

    def predict(state: FilterState, t: Array | int) -> Any:
        return ask(_predict(state, *jax.tree.map(lambda x: x[t], (*steps, emission, series.y))))

    def one_step(opening: bool, before: FilterState, inputs: tuple) -> tuple[FilterState, Outputs]:
        (seeds, step), following = inputs
        state, info = move(seeds, before, step)
        if opening:
            state, info = method._open(seeds, before, step, state, info)
        state = state._replace(time=before.time + 1)
        return state, Outputs(
            mean=state.summary.mean,
            cov=state.summary.cov,
            # Read at the start of the next step, the particles would be copied before they move.
            # That costs a tenth at 10⁵ particles.
            prob=predict(state, following),
            log_likelihood=info.log_likelihood,
            ess=info.ess,
            draws=method._draw(seeds, state, num_draws) if num_draws else jnp.zeros((p, 0), dtype),
            collapsed=jnp.logical_not(info.healthy),
            rounding=_rounding(before.summary, step),
        )

    inputs = steps, jnp.minimum(jnp.arange(1, n + 1, dtype=jnp.uint32), n - 1)

    def run(opening: bool, state: FilterState, first: int, stop: int) -> tuple:
        own = jax.tree.map(lambda x: x[first:stop], inputs)
        left = None if length is None else jnp.clip(length - first, 0, stop - first)
        return scan_first(left, functools.partial(one_step, opening), state, own)

    def in_two_parts() -> tuple[FilterState, Outputs]:
        # On an accelerator a branch would stall each step, so only the first steps have it.
        state, early = run(True, start, 0, k)
        state, late = run(False, state, k, n)
        return state, jax.tree.map(lambda *x: jnp.concatenate(x), early, late)

    k = method._opening(d) if problem.system.steps.factor.is_exact else 0
    if 0 < k < n:
        state, each = cpu_or_accelerator(lambda: run(True, start, 0, n), in_two_parts)
    else:
        state, each = run(k > 0, start, 0, n)
    prob = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b[:-1]]), predict(start, 0), each.prob
    )
    return state, each._replace(prob=prob)
