"""The marginal likelihood, Corollary 3 of the paper, in O(n).

With EP's sites in place of the constraints, z is Gaussian and the likelihood is known. The true
likelihood is that times the mean of an importance weight: draw z in time order, each coordinate
from its cavity given the earlier ones, cut at zero. Nothing is resampled, so for fixed uniforms
the estimate is smooth in the model.

A tenth of the paths come from a defensive proposal. docs/methods.md has the derivation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.kalman.chain import Chain
from sunjax.kalman.sites import Cavities, Sites, log_correction, log_site_integral
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import check_series, to_chain
from sunjax.numerics.importance import log_mean, uneven_weights
from sunjax.numerics.linalg import apply, diagonal
from sunjax.numerics.sequential import draw_in_order
from sunjax.numerics.tails import log_cut_density, scaled_log_tail, tail_decay
from sunjax.numerics.uniforms import seed_of, substream, uniforms
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled, nan_unless, tangent_only
from sunjax.runtime.failures import FLOAT64, Failures, report, succeeded
from sunjax.runtime.results import Estimate
from sunjax.smoothing.ep import (
    Approximation,
    ep_failure,
    expectation_propagation,
    log_likelihood_terms,
)
from sunjax.smoothing.guides import make_proposals

_SEGMENT = 32


def _advance(paths: tuple, inputs: tuple, defensive: Array) -> tuple:
    """Extend every path by one step. The first axis of `means` and `step` is the two proposals."""
    means, log_weight, log_odds = paths
    seed, step, sites, centre, real = inputs

    def own(pair: Array) -> Array:
        return jnp.where(defensive, pair[1], pair[0])

    sd = step.sd[..., None]
    start = step.t_constant[..., None] + apply(step.t_from_mean, means)
    u = uniforms(seed, start.shape[1:], start.dtype)
    z = own(sd) * draw_in_order(own(start), own(step.coupling[..., None]), u).excess

    excess = z / sd
    t = start + apply(step.coupling, excess) if len(z) > 1 else start
    scaled = scaled_log_tail(t)
    log_mass = scaled[0] - tail_decay(t[0])
    log_density = log_cut_density(t, excess, scaled) - jnp.log(sd)
    site = log_site_integral(Cavities(t[0], sd[0]), Sites(*(x[:, None] for x in sites)))
    means = (
        step.a_constant[..., None] + apply(step.a_from_mean, means) + apply(step.a_from_z, z[None])
    )
    return (
        means,
        log_weight + jnp.where(real, sum(log_mass - site - centre[:, None]), 0),
        log_odds + jnp.where(real, sum(log_density[1] - log_density[0]), 0),
    )


def _scan_in_segments(
    advance: Callable[[tuple, tuple], tuple], paths: tuple, inputs: tuple
) -> tuple:
    """A scan whose gradient stores the paths once per segment, and recomputes the steps between.

    The inputs gain a last entry, which is False in the steps that pad the last segment.
    """
    n = len(inputs[0])
    count = -(-n // _SEGMENT)
    t = jnp.arange(n + -n % count).reshape(count, -1)

    def run(paths: tuple, inputs: tuple) -> tuple[tuple, None]:
        return lax.scan(lambda paths, x: (advance(paths, x), None), paths, inputs)

    def in_segments(x: Array) -> Array:
        return jnp.concatenate([x, x[: t.size - n]]).reshape(*t.shape, *x.shape[1:])

    segments = (*jax.tree.map(in_segments, inputs), t < n)
    return lax.scan(jax.checkpoint(run, prevent_cse=False), paths, segments)[0]


def _rounding_error(chain: Chain, ep: Approximation) -> Array:
    """Of the log likelihood's terms, and of V as it is amplified where y is very surprising."""
    pull = ep.pull  # The slope in V is about pull pull'/2.
    terms = 2 * (jnp.abs(ep.log_evidence) + 1).sum() + (pull**2 * diagonal(chain.steps.V)).sum()
    return jnp.finfo(pull.dtype).eps * terms


def log_marginal_likelihood(
    key: Array, model: DynamicProbit, y: ArrayLike, num_samples: int = 1000
) -> Estimate:
    """An estimate of log p(y), with its standard error, in O(n) time and memory.

    For a fixed key the value is a smooth function of F, G, W, V, a0 and P0, and `jax.grad`
    estimates the gradient of log p(y), also where W is singular.
    """
    y = check_series(model, y)
    count = checks.check_num_samples(num_samples, model.num_states + model.num_series)
    return report(estimate_likelihood(checks.check_key(key), model, y, count))


@compiled("count")
def estimate_likelihood(
    key: Array, model: DynamicProbit, y: Array, count: int
) -> tuple[Estimate, Failures]:
    """`log_marginal_likelihood` for arguments that have been checked."""
    chain, failures = to_chain(model, y)
    n, dtype = len(y), y.dtype
    approximation, converged = expectation_propagation(chain)
    sites = approximation.sites
    start, steps, normaliser = make_proposals(chain, approximation)

    # Weights are kept relative to EP's own corrections, so their running sums stay near zero.
    centre = log_correction(approximation.cavities, sites)
    share = (count // 10) / count
    defensive = jnp.arange(count) < count // 10
    seeds = jax.vmap(substream, (None, 0))(seed_of(key), jnp.arange(n))
    zeros = jnp.zeros(count, dtype)
    _, log_weight, log_odds = _scan_in_segments(
        lambda paths, inputs: _advance(paths, inputs, defensive),
        (jnp.stack([start, start])[..., None] + zeros, zeros, zeros),
        (seeds, steps, sites, centre),
    )

    # The first proposal's density over the mixture's has mean one, so it is also a control variate.
    log_share = -jnp.logaddexp(jnp.log1p(-share), jnp.log(share) + log_odds).astype(dtype)
    correction, stderr = log_mean(log_weight + log_share, control=jnp.expm1(log_share))
    value = log_likelihood_terms(approximation).sum() + correction + tangent_only(normaliser)
    rounding = _rounding_error(lax.stop_gradient(chain), approximation)

    failures |= ep_failure(converged)
    failures[2, f"The likelihood was lost to rounding. Try to {FLOAT64}."] = ~jnp.isfinite(value)
    value, stderr = nan_unless(succeeded(failures), (value, jnp.hypot(stderr, rounding)))
    remedy = "Raise num_samples, or use run_filter's log likelihood."
    failures |= uneven_weights(log_weight + log_share, remedy)
    return Estimate(value, stderr, succeeded(failures)), failures
