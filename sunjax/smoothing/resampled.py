"""The likelihood from paths that resample at every step, for when single paths' weights are uneven.

Each step adds to the variance of a path's log weight. With correlated outcomes, or hundreds of long
runs of one outcome, a single path ends with nearly all the weight, and even the standard error is
wrong. Here a few independent particle filters follow the proposal's first law. Each estimates

    log (likelihood / EP's likelihood) = Σ_t log (the mean of the particles' weights at step t),

and their spread gives the standard error.

Resampling has no derivative. But if each particle inherits the derivative of its ancestor's log
weight, the estimate's gradient is consistent (Ścibior and Wood, 2021).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, Sites, log_site_integral
from sunjax.numerics.importance import log_mean
from sunjax.numerics.linalg import apply, take
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.uniforms import stratified_uniforms, substream, uniforms
from sunjax.outcomes.factors import Factor, draw_in_order
from sunjax.runtime.compiling import compiled, frugal_scan, own_rules, pinned, tangent_only
from sunjax.smoothing.ancestry import resample
from sunjax.smoothing.proposals import PathStep, Proposal

_FILTERS = 16  # More give a surer standard error, and fewer would each have more particles.
_FEWEST_PARTICLES = 32  # In each filter.
# Steps. A gradient stores the particles once a stretch, and the filters are compared on each.
_STRETCH = 8
_LARGEST_VARIANCE = 2.0  # Of one filter's log estimate. Beyond it, so few do not show their tail.


class Resampled(NamedTuple):
    """An estimate of the log of the likelihood over EP's."""

    value: Array
    stderr: Array
    variance: Array  # Of a single filter's value.

    @property
    def is_reliable(self) -> Array:
        """Whether the standard error can be trusted."""
        return self.variance < _LARGEST_VARIANCE


@compiled("count", optimised=True)
def resampled_estimate(seed: Array, proposal: Proposal, count: int) -> Resampled:
    """The estimate from filters that each have a quarter of `count` particles."""
    return _estimate(seed, proposal, max(count // 4, _FEWEST_PARTICLES))


def _by_filters(seed: Array, proposal: Proposal, size: int) -> Resampled:
    """The mean of the estimates of independent filters, which each have `size` particles."""

    def run(index: Array) -> Array:
        return _one_filter(substream(seed, index), proposal, size)

    terms = jax.vmap(run)(jnp.arange(_FILTERS))  # (filters, stretches)
    estimates = terms.sum(1)
    value, stderr = log_mean(estimates)
    # So few filters may agree by chance. Their stretches, which are nearly independent, will not.
    variance = jnp.maximum(terms.var(0, ddof=1).sum(), estimates.var(ddof=1))
    stderr_if_lognormal = jnp.sqrt(jnp.expm1(variance) / _FILTERS)
    return Resampled(
        value=value, stderr=jnp.maximum(stderr, stderr_if_lognormal), variance=variance
    )


# The rule below finds the whole gradient at once. Otherwise a caller's `cond` would set aside room
# for all the particles, also in the usual case that it does not come here.
_estimate = jax.custom_jvp(_by_filters, nondiff_argnums=(2,))


@_estimate.defjvp
@own_rules()
def _estimate_jvp(
    size: int, primals: tuple[Array, Proposal], tangents: tuple[Array, Proposal]
) -> tuple[Resampled, Resampled]:
    seed, proposal = primals
    _, change = tangents

    def value(proposal: Proposal) -> tuple[Array, Resampled]:
        estimate = _by_filters(seed, proposal, size)
        return estimate.value, estimate

    gradient, estimate = jax.grad(value, has_aux=True, allow_int=True)(proposal)
    terms = [
        (slope * tangent).sum()
        for slope, tangent in zip(jax.tree.leaves(gradient), jax.tree.leaves(change), strict=True)
        if slope.dtype != jax.dtypes.float0
    ]
    zero = jnp.zeros_like(estimate.value)
    return estimate, Resampled(value=functools.reduce(jnp.add, terms), stderr=zero, variance=zero)


class _Particles(NamedTuple):
    """One filter's R particles, just after they resampled."""

    means: Array  # (p, R) The filtered mean of the state.
    log_weight: Array  # (R,) Zero, with the derivative that each has inherited.


class _Step(NamedTuple):
    """What a filter needs of a step."""

    t: Array
    law: PathStep  # The proposal's first law.
    factor: Factor
    sites: Sites
    centre: Array


def _one_filter(seed: Array, proposal: Proposal, size: int) -> Array:
    """What each stretch of steps adds to the log estimate of one filter with `size` particles."""
    n, d = proposal.centre.shape

    def one_step(particles: _Particles, step: _Step) -> tuple[_Particles, Array]:
        # Each step has two seeds: one to draw, and one to resample.
        u = stratified_uniforms(substream(seed, 2 * step.t), (d, size), particles.means.dtype)
        means, log_increment = _extend(particles.means, step, u)
        log_weight = particles.log_weight + jnp.where(step.t < n, log_increment, 0)

        u = uniforms(substream(seed, 2 * step.t + 1), (1, 1), log_weight.dtype)[0]
        ancestors, log_mean_weight = resample(log_weight, pinned(u))
        inherited = tangent_only(take(log_weight, ancestors) - log_mean_weight)
        return _Particles(means=take(means, ancestors), log_weight=inherited), log_mean_weight

    def one_stretch(particles: _Particles, steps: _Step) -> tuple[_Particles, Array]:
        particles, terms = lax.scan(one_step, particles, steps)
        return particles, terms.sum()

    means = jnp.tile(proposal.start[:, None], size)
    first = _Particles(means=means, log_weight=jnp.zeros(size, means.dtype))
    _, terms = frugal_scan(one_stretch, first, _in_stretches(proposal))
    return terms


def _extend(means: Array, step: _Step, u: Array) -> tuple[Array, Array]:
    """Draw a step's z from the uniforms (d, R). Returns the next means and the log weights (R,)."""
    law = step.law
    predicted, t = law.predict(means)
    sd = law.sd[:, None]
    drawn = draw_in_order(step.factor, Cavities(t=t, sd=sd), law.coupling[..., None], step.sites, u)
    cavities = Cavities(t=t + apply(law.coupling, drawn.z), sd=sd)
    correction = drawn.log_weight - log_site_integral(cavities, per_draw(step.sites))
    log_weight = (correction - step.centre[:, None]).sum(0)
    return law.next_means(means, sd * drawn.z - predicted), log_weight


def _in_stretches(proposal: Proposal) -> _Step:
    """The steps as (stretches, steps, …). The last is repeated to fill the end, with t ≥ n."""
    n = len(proposal.centre)
    t = jnp.arange(_STRETCH * math.ceil(n / _STRETCH)).reshape(-1, _STRETCH)

    def cut(array: Array) -> Array:
        return array[jnp.minimum(t, n - 1)]

    first_law = jax.tree.map(lambda of_both_laws: of_both_laws[:, 0], proposal.steps)
    return _Step(
        t=t,
        law=jax.tree.map(cut, first_law),
        factor=jax.tree.map(cut, proposal.factor),
        sites=jax.tree.map(cut, proposal.sites),
        centre=cut(proposal.centre),
    )
