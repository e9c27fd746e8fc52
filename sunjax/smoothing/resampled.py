"""The likelihood from paths that resample at every step, for when single paths' weights are uneven.

With several correlated outcomes each step adds to the variance of a path's log weight, until one
path has nearly all of it, and even the standard error is wrong. Here a few independent particle
filters follow the proposal's first law, and their spread gives the standard error.
"""

import math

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
from sunjax.runtime.compiling import compiled
from sunjax.smoothing.proposals import Proposal

_FILTERS, _STRETCH = 16, 8


@compiled("count", optimised=True)
def resampled_estimate(seed: Array, proposal: Proposal, count: int) -> tuple[Array, Array, Array]:
    """The log of the likelihood over EP's, its standard error, and whether that can be trusted.

    Each filter has a quarter of `count` particles. There are no derivatives.
    """
    proposal, size = lax.stop_gradient(proposal), max(count // 4, 32)
    n, d = proposal.centre.shape

    def one_filter(seed: Array) -> Array:
        def advance(means: Array, inputs: tuple) -> tuple[Array, Array]:
            t, step, factor, sites, centre = inputs
            u = stratified_uniforms(substream(seed, 2 * t), (d, size), means.dtype)
            (predicted, start), sd = step.predict(means), step.sd[:, None]
            drawn = draw_in_order(factor, Cavities(start, sd), step.coupling[..., None], sites, u)
            cavities = Cavities(start + apply(step.coupling, drawn.z), sd)
            weight = (
                drawn.log_weight - log_site_integral(cavities, per_draw(sites)) - centre[:, None]
            ).sum(0)
            means = step.next_means(means, sd * drawn.z - predicted)
            picked = ancestors(
                substream(seed, 2 * t + 1), jax.nn.softmax(weight), size, "systematic"
            )
            return take(means, picked), jax.nn.logsumexp(weight) - math.log(size)

        first_law = jax.tree.map(lambda x: x[:, 0], proposal.steps)
        inputs = jnp.arange(n), first_law, proposal.factor, proposal.sites, proposal.centre
        return lax.scan(advance, jnp.tile(proposal.start[:, None], size), inputs)[1]

    each = jax.vmap(lambda i: one_filter(substream(seed, i)))(jnp.arange(_FILTERS))
    value, stderr = log_mean(each.sum(1))
    # So few filters may agree by chance. Their stretches, which are nearly independent, will not.
    stretches = jnp.pad(each, [(0, 0), (0, -n % _STRETCH)]).reshape(_FILTERS, -1, _STRETCH).sum(2)
    variance = jnp.maximum(stretches.var(0, ddof=1).sum(), each.sum(1).var(ddof=1))
    return value, jnp.maximum(stderr, jnp.sqrt(jnp.expm1(variance) / _FILTERS)), variance < 2
