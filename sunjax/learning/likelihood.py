"""The marginal likelihood, Corollary 3 of the paper, in O(n).

With EP's sites in place of the constraints, z is Gaussian and the likelihood is known. The true
likelihood is that times the mean of an importance weight: draw z in time order, each coordinate
from its cavity given the earlier ones, cut at zero. Nothing is resampled, so for fixed uniforms
the estimate is smooth in the model.

A site falls off faster than the constraint that it stands for, so on long runs of one outcome
those weights are heavy-tailed. A tenth of the paths therefore come from a defensive proposal,
whose sites are linear (Owen and Zhou, 2000). docs/methods.md has the derivation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.ep import ep_failure, expectation_propagation, log_likelihood_terms
from sunjax.gaussian.chain import Chain
from sunjax.gaussian.importance import log_mean, uneven_weights
from sunjax.gaussian.linalg import (
    apply,
    cholesky,
    identity,
    invert_lower,
    matmul,
    matvec,
    symmetric,
)
from sunjax.gaussian.messages import Kernel, backward_pass, condition, log_normaliser
from sunjax.gaussian.sequential import draw_in_order
from sunjax.gaussian.sites import (
    Cavities,
    Sites,
    log_correction,
    log_site_integral,
    sequential_cavities,
)
from sunjax.gaussian.tails import scaled_log_tail, tail_decay
from sunjax.gaussian.uniforms import seed_of, substream, uniforms
from sunjax.model import DynamicProbit
from sunjax.observations import check_series, to_chain
from sunjax.runtime import checks
from sunjax.runtime.compiling import compiled, nan_unless, tangent_only
from sunjax.runtime.failures import FLOAT64, Failures, report, succeeded
from sunjax.runtime.results import Estimate

_SEGMENT = 32


class _ProposalStep(NamedTuple):
    """One step of a proposal. With a the filtered mean of the last state, and e = z / sd:

    bound t = t_constant + t_from_mean @ a + coupling @ e
    next  a = a_constant + a_from_mean @ a + a_from_z @ z
    """

    sd: Array
    t_constant: Array
    t_from_mean: Array
    coupling: Array
    a_constant: Array
    a_from_mean: Array
    a_from_z: Array


def _proposal(chain: Chain, precision: Array, slope: Array) -> tuple[Array, _ProposalStep, Array]:
    """The starting mean, the steps and the log normaliser for sites with these parameters.

    This is a Kalman filter on the chain twisted by all the sites. Its covariances are no larger
    than the posterior's, so a vague prior does no harm and the covariance form, which can be
    differentiated at a singular W, is safe.
    """
    first, twisted = backward_pass(chain, precision, slope)
    mean, cov, _ = condition(chain.a0, chain.P0, first)

    def one_step(
        P: Array, inputs: tuple[Kernel, Kernel, Array, Array]
    ) -> tuple[Array, _ProposalStep]:
        (G, drift, W), (H, offset, V), precision, slope = inputs
        P = matmul(matmul(G, P), G.T) + W
        cross = matmul(P, H.T)
        L = cholesky(matmul(H, cross) + V)
        whiten = invert_lower(L)
        gain = matmul(matmul(cross, whiten.T), whiten)
        keep = identity(P) - matmul(gain, H)
        cavities = sequential_cavities(L, precision, slope)
        proposal = _ProposalStep(
            sd=cavities.sd,
            t_constant=cavities.constant + matvec(cavities.from_mean, offset + matvec(H, drift)),
            t_from_mean=matmul(cavities.from_mean, matmul(H, G)),
            coupling=cavities.coupling,
            a_constant=matvec(keep, drift) - matvec(gain, offset),
            a_from_mean=matmul(keep, G),
            a_from_z=gain,
        )
        # Joseph's form is a sum of covariances, so it cannot cancel.
        return symmetric(
            matmul(matmul(keep, P), keep.T) + matmul(matmul(gain, V), gain.T)
        ), proposal

    inputs = twisted.transition, twisted.emission, precision, slope
    steps = lax.scan(one_step, cov, inputs)[1]
    return mean, steps, log_normaliser(chain, first, twisted)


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
    log_mass = scaled_log_tail(t) - tail_decay(t)
    log_density = -((t + excess) ** 2) / 2 - log_mass - jnp.log(sd)
    site = log_site_integral(Cavities(t[0], sd[0]), Sites(*(x[:, None] for x in sites)))
    means = (
        step.a_constant[..., None] + apply(step.a_from_mean, means) + apply(step.a_from_z, z[None])
    )
    return (
        means,
        log_weight + jnp.where(real, sum(log_mass[0] - site - centre[:, None]), 0),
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
    sites, z_mean = approximation.sites, approximation.cavities.cut_moments()[0]
    # The defensive sites are the tangents of EP's at the posterior mean.
    precisions = jnp.stack([sites.precision, jnp.zeros_like(sites.precision)])
    slopes = jnp.stack([sites.slope, sites.precision * (sites.location - z_mean)])
    starts, steps, normalisers = jax.vmap(_proposal, (None, 0, 0), (0, 1, 0))(
        chain, precisions, slopes
    )

    # Weights are kept relative to EP's own corrections, so their running sums stay near zero.
    centre = log_correction(approximation.cavities, sites)
    share = (count // 10) / count
    defensive = jnp.arange(count) < count // 10
    seeds = jax.vmap(substream, (None, 0))(seed_of(key), jnp.arange(n))
    zeros = jnp.zeros(count, dtype)
    _, log_weight, log_odds = _scan_in_segments(
        lambda paths, inputs: _advance(paths, inputs, defensive),
        (starts[..., None] + zeros, zeros, zeros),
        (seeds, steps, sites, centre),
    )

    # The first proposal's density over the mixture's has mean one, so it is also a control variate.
    log_share = -jnp.logaddexp(jnp.log1p(-share), jnp.log(share) + log_odds).astype(dtype)
    correction, stderr = log_mean(log_weight + log_share, control=jnp.expm1(log_share))
    value = log_likelihood_terms(approximation).sum() + correction + tangent_only(normalisers[0])
    rounding = 2 * jnp.finfo(dtype).eps * (jnp.abs(approximation.log_evidence).sum() + n)

    failures |= ep_failure(converged)
    failures[2, f"The likelihood was lost to rounding. Try to {FLOAT64}."] = ~jnp.isfinite(value)
    value, stderr = nan_unless(succeeded(failures), (value, jnp.hypot(stderr, rounding)))
    remedy = "Raise num_samples, or use run_filter's log likelihood."
    failures |= uneven_weights(log_weight + log_share, remedy)
    return Estimate(value, stderr, succeeded(failures)), failures
