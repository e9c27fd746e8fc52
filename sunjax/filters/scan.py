"""The one scan over time that runs every filter.

Each turn calls the method's step, and records the moments, the likelihood and any draws. It also
forms the law of the next z, and puts the caller's question to it. `run_filter` asks for the
outcome's probabilities, and `residuals` for the place of y in that law.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.filters.method import FilterMethod, Seeds
from sunjax.filters.state import FilterState, Summary
from sunjax.inputs.types import PyTree
from sunjax.kalman.sites import Cavities
from sunjax.kalman.state_space import Steps
from sunjax.models.emission import Emission
from sunjax.models.observations import Problem
from sunjax.models.series import Series
from sunjax.numerics.linalg import diagonal, gram, matmul, matvec
from sunjax.numerics.uniforms import seed_of, threefry
from sunjax.outcomes.base import Outcome
from sunjax.outcomes.factors import resolution
from sunjax.runtime.branching import cpu_or_accelerator, scan_first

# A factor counts as flat if its site has less than this share of the precision of z, when z is
# taken to be uncertain by its own spread and by this many times its rounding.
_FLAT = 1e-3
_ROUNDINGS = 100


class Prediction(NamedTuple):
    """The law of one step's z given the earlier steps: a mixture of normals."""

    outcome: Outcome
    means: Array  # (m, R)
    cov: Array  # (m, m) Of each component, with the noise.
    weights: Array  # (R,)
    V: Array  # (m, m) The covariance of the noise alone.
    y: Array  # What then happened.
    key: Array  # For a question that needs randomness.


# What a caller wants to know of each prediction. The answer may be any pytree of arrays.
Question: TypeAlias = Callable[[Prediction], PyTree]


def predictive_probabilities(prediction: Prediction) -> PyTree:
    """The outcome's probabilities given the earlier steps: the question of `run_filter`."""
    return prediction.outcome._mixture_probabilities(
        prediction.means, prediction.cov, prediction.weights
    )


class Outputs(NamedTuple):
    """What one step adds to the result, or all steps with time first."""

    mean: Array  # (p,)
    cov: Array  # (p, p)
    answer: PyTree  # To the question about the step's prediction.
    log_likelihood: Array
    ess: Array
    draws: Array  # (p, num_draws)
    collapsed: Array
    rounding: Array  # (m,) The rounding in each z, relative to what is known about it.


class _Inputs(NamedTuple):
    """What one turn of the scan reads, or all turns with time first."""

    seeds: Seeds
    step: Steps
    next_t: Array  # The index of the step after it. The last step has its own.


def scan_filter(
    key: Array,
    problem: Problem,
    emission: Emission,
    series: Series,
    start: FilterState,
    method: FilterMethod,
    num_draws: int,
    ask: Question,
) -> tuple[FilterState, Outputs]:
    """Run the method over the series from `start`. Returns the last state, and all outputs."""
    steps = problem.system.steps
    n, d, p = problem.system.shape
    dtype = problem.system.a0.dtype
    seeds = _seeds_by_step(key, start.time + jnp.arange(n))
    take_step = jax.jit(method._step, inline=True)  # One trace serves all the scans below.

    def answer_for(t: Array | int, before: FilterState) -> PyTree:
        at_t = jax.tree.map(lambda by_step: by_step[t], (seeds, steps, emission, series.y))
        seeds_t, step, emission_t, y = at_t
        return ask(_predict(before, seeds_t, step, emission_t, y))

    def one_step(
        may_be_opening: bool, before: FilterState, inputs: _Inputs
    ) -> tuple[FilterState, Outputs]:
        state, info = take_step(inputs.seeds, before, inputs.step)
        if may_be_opening:
            state, info = method._redo_opening(inputs.seeds, before, inputs.step, state, info)
        state = state._replace(time=before.time + 1)
        # The next step is predicted here. Were they read at its start, the particles would be
        # copied before they move, which costs a tenth at 10⁵ particles.
        next_answer = answer_for(inputs.next_t, state)
        if num_draws > 0:
            draws = method._draw(inputs.seeds, state, num_draws)
        else:
            draws = jnp.zeros((p, 0), dtype)
        return state, Outputs(
            mean=state.summary.mean,
            cov=state.summary.cov,
            answer=next_answer,
            log_likelihood=info.log_likelihood,
            ess=info.ess,
            draws=draws,
            collapsed=jnp.logical_not(info.healthy),
            rounding=_rounding(before.summary, inputs.step),
        )

    next_t = jnp.minimum(jnp.arange(1, n + 1, dtype=jnp.uint32), n - 1)
    all_inputs = _Inputs(seeds=seeds, step=steps, next_t=next_t)

    def scan_range(
        state: FilterState, first: int, stop: int, may_be_opening: bool
    ) -> tuple[FilterState, Outputs]:
        """Run the steps from `first` up to `stop`, but for any that are padding."""
        inputs = jax.tree.map(lambda by_step: by_step[first:stop], all_inputs)
        length = None if series.length is None else jnp.clip(series.length - first, 0, stop - first)
        return scan_first(length, functools.partial(one_step, may_be_opening), state, inputs)

    num_opening = method._num_opening_steps(d) if steps.factor.is_exact else 0

    def in_one_part() -> tuple[FilterState, Outputs]:
        return scan_range(start, 0, n, may_be_opening=num_opening > 0)

    def in_two_parts() -> tuple[FilterState, Outputs]:
        # On an accelerator a branch would stall each step, so only the opening steps have it.
        state, early = scan_range(start, 0, num_opening, may_be_opening=True)
        state, late = scan_range(state, num_opening, n, may_be_opening=False)
        return state, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), early, late)

    if 0 < num_opening < n:
        end, outputs = cpu_or_accelerator(in_one_part, in_two_parts)
    else:
        end, outputs = in_one_part()

    # Each turn answered for the step after it. So the first answer is missing, and the last spare.
    answers = jax.tree.map(
        lambda first, later: jnp.concatenate([first[None], later[:-1]]),
        answer_for(0, start),
        outputs.answer,
    )
    return end, outputs._replace(answer=answers)


def _seeds_by_step(key: Array, times: Array) -> Seeds:
    """The seeds of the steps at these times (n,) since the stream began.

    They depend on nothing but the key and the time, so a series may be filtered in any pieces.
    """
    sources = jnp.arange(len(Seeds._fields))
    words = threefry(seed_of(key), sources[:, None], times)
    resample, theta, z, pick, output = jnp.stack(words, -1)
    return Seeds(resample=resample, theta=theta, z=z, pick=pick, output=output)


def _predict(
    before: FilterState, seeds: Seeds, step: Steps, emission: Emission, y: Array
) -> Prediction:
    """The law of a step's z, from the state before it. This z is the model's, without y's signs."""
    FG = matmul(emission.F, step.G)
    from_state = gram(matmul(FG, before.particles.root))
    from_drift = gram(matmul(emission.F, step.W_root))
    cov = from_state + from_drift + emission.V
    # A row with unknown covariates has a mean of NaN, which must not get into a gradient.
    cov = jnp.where(emission.known[:, None] & emission.known, cov, lax.stop_gradient(cov))

    offset = emission.offset
    if step.state_offset is not None:
        offset += matvec(emission.F, step.state_offset)
    return Prediction(
        outcome=emission.outcome,
        means=emission._replace(F=FG, offset=offset).signal(before.particles.means),
        cov=cov,
        weights=before.summary.weights,
        V=emission.V,
        y=y,
        key=jax.random.wrap_key_data(seeds.output, impl="threefry2x32"),
    )


def _rounding(before: Summary, step: Steps) -> Array:
    """How far rounding may move each z (m,), in units of the scale on which y can tell z apart.

    A z is a sum, and rounds on the scale of its terms. That does not matter where its factor is
    flat, such as far inside a half-line, so there the result is zero.
    """
    before, step = lax.stop_gradient((before, step))
    loading_size = jnp.abs(matmul(step.H, step.G))
    state_sd = jnp.sqrt(jnp.abs(diagonal(before.cov)))
    z = step.offset + matvec(step.H, step.moved(before.mean))
    spread = matvec(loading_size, state_sd)
    size_of_terms = jnp.abs(step.offset) + matvec(loading_size, jnp.abs(before.mean)) + spread
    error = jnp.finfo(z.dtype).eps * size_of_terms
    noise_sd = resolution(step)

    sd = spread + noise_sd + _ROUNDINGS * error
    site = step.factor.tilted(Cavities(t=-z / sd, sd=sd), step.factor.first_site(sd)).site
    is_flat = jnp.abs(site.precision) * sd**2 < _FLAT
    return jnp.where(is_flat, 0, error / noise_sd)
