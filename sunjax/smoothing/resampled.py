"""The likelihood from paths that resample at every step, for when single paths' weights are uneven.

Each step adds to the variance of a path's log weight. With correlated outcomes, or hundreds of long
runs of one outcome, a single path ends with nearly all the weight, and even the standard error is
wrong. Here a few independent particle filters follow the proposal's first law, and their spread
gives the standard error.

Resampling has no derivative. But if each particle inherits the derivative of its ancestor's log
weight, the estimate's gradient is consistent (Ścibior and Wood, 2021).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.kalman.sites import Cavities, log_site_integral
from sunjax.numerics.importance import log_mean
from sunjax.numerics.linalg import apply, take
from sunjax.numerics.resampling import ancestors
from sunjax.numerics.sequential import per_draw
from sunjax.numerics.uniforms import stratified_uniforms, substream
from sunjax.outcomes.factors import draw_in_order
from sunjax.runtime.compiling import compiled, frugal_scan, own_rules, tangent_only
from sunjax.smoothing.proposals import Proposal

_FILTERS = 16
_STRETCH = 8  # Steps.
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
    """By filters that each have a quarter of `count` particles."""
    return _estimate(seed, proposal, max(count // 4, 32))


def _by_filters(seed: Array, proposal: Proposal, size: int) -> Resampled:
    each = jax.vmap(lambda i: _one_filter(substream(seed, i), proposal, size))(jnp.arange(_FILTERS))
    value, stderr = log_mean(each.sum(1))
    # So few filters may agree by chance. Their stretches, which are nearly independent, will not.
    variance = jnp.maximum(each.var(0, ddof=1).sum(), each.sum(1).var(ddof=1))
    return Resampled(value, jnp.maximum(stderr, jnp.sqrt(jnp.expm1(variance) / _FILTERS)), variance)


# The rule below finds the whole gradient at once. Otherwise a caller's `cond` would set aside room
# for all the particles, also in the usual case that it does not come here.
_estimate = jax.custom_jvp(_by_filters, nondiff_argnums=(2,))


@_estimate.defjvp
@own_rules()
def _estimate_jvp(
    size: int, primals: tuple[Array, Proposal], tangents: tuple[Array, Proposal]
) -> tuple[Resampled, Resampled]:
    def value(proposal: Proposal) -> tuple[Array, Resampled]:
        found = _by_filters(primals[0], proposal, size)
        return found.value, found

    gradient, found = jax.grad(value, has_aux=True, allow_int=True)(primals[1])
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[1]), strict=True)
    terms = [(slope * change).sum() for slope, change in pairs if slope.dtype != jax.dtypes.float0]
    none = jnp.zeros_like(found.value)
    return found, Resampled(functools.reduce(jnp.add, terms), none, none)


def _one_filter(seed: Array, proposal: Proposal, size: int) -> Array:
    """What each stretch of steps adds to the log of its estimate."""
    n, d = proposal.centre.shape

    def advance(particles: tuple[Array, Array], inputs: tuple) -> tuple[tuple, Array]:
        means, inherited = particles
        t, (step, factor, sites, centre) = inputs
        u = stratified_uniforms(substream(seed, 2 * t), (d, size), means.dtype)
        predicted, start = step.predict(means)
        sd = step.sd[:, None]
        drawn = draw_in_order(factor, Cavities(start, sd), step.coupling[..., None], sites, u)
        cavities = Cavities(start + apply(step.coupling, drawn.z), sd)
        terms = drawn.log_weight - log_site_integral(cavities, per_draw(sites)) - centre[:, None]
        log_weight = inherited + jnp.where(t < n, terms.sum(0), 0)
        log_mean_weight = jax.nn.logsumexp(log_weight) - math.log(size)

        shares = lax.stop_gradient(jax.nn.softmax(log_weight))
        picked = ancestors(substream(seed, 2 * t + 1), shares, size, "systematic")
        means = step.next_means(means, sd * drawn.z - predicted)
        inherited = tangent_only(take(log_weight, picked) - log_mean_weight)
        return (take(means, picked), inherited), log_mean_weight

    def stretch(particles: tuple[Array, Array], inputs: tuple) -> tuple[tuple, Array]:
        particles, each = lax.scan(advance, particles, inputs)
        return particles, each.sum()

    # The last step is repeated to fill the last stretch, and then has no weight.
    times = jnp.arange(n + -n % _STRETCH).reshape(-1, _STRETCH)
    first_law = jax.tree.map(lambda x: x[:, 0], proposal.steps)
    steps = first_law, proposal.factor, proposal.sites, proposal.centre
    steps = jax.tree.map(lambda x: x[jnp.minimum(times, n - 1)], steps)
    means = jnp.tile(proposal.start[:, None], size)
    return frugal_scan(stretch, (means, jnp.zeros(size, means.dtype)), (times, steps))[1]
