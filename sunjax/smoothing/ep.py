"""Expectation propagation: a fast Gaussian approximation of the smoothing distribution.

Each constraint z > 0 is replaced by a Gaussian site. A sweep passes the sites backward as messages,
then goes forward and refits each site to its cavity. EP also steers the likelihood estimator and
the exact sampler, whose correctness does not depend on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from sunjax.kalman import square_root
from sunjax.kalman.chain import Chain, Steps
from sunjax.kalman.conditioning import combine
from sunjax.kalman.messages import Message, backward_pass
from sunjax.kalman.sites import Cavities, Sites, flat_sites, log_correction, refine_sites
from sunjax.models.model import DynamicProbit
from sunjax.models.observations import check_series, to_chain
from sunjax.numerics.linalg import gram, matmul, matvec, triangularize
from sunjax.runtime.compiling import compiled, nan_unless
from sunjax.runtime.failures import FLOAT64, Failures, report, succeeded
from sunjax.runtime.iterating import Tolerances, iterate
from sunjax.smoothing.sensitivity import FixedPoint, fixed_point_tangent

_MAX_SWEEPS = 200
_UNDAMPED_SWEEPS = 25


class EPResult(NamedTuple):
    """EP's approximation."""

    mean: Array  # (n, p)
    cov: Array  # (n, p, p)
    log_likelihood: Array
    ok: Array


class Approximation(NamedTuple):
    """What a sweep leaves behind, with time first."""

    sites: Sites
    cavities: Cavities
    later: Message  # About θ_t, from the sites after t.
    filter_mean: Array
    filter_root: Array
    log_evidence: Array  # (n,) The terms of log E Π sites under the prior.

    @property
    def pull(self) -> Array:
        """The slope (n, m) of each site's log at the posterior mean of its z."""
        return self.sites.precision * (self.sites.location - self.cavities.cut_moments()[0])


def _sweep(chain: Chain, sites: Sites, damping: Array) -> Approximation:
    def refit(carry: tuple[Array, Array], inputs: tuple[Steps, Message, Sites]) -> tuple:
        step, later, old = inputs
        mean = matvec(step.G, carry[0])
        root = triangularize(square_root.predict(carry[1], step.G, step.W_root))
        cavity_mean, cavity_root, *_ = combine(mean, root, later)
        z_mean = step.offset + matvec(step.H, cavity_mean)
        new, cavities = refine_sites(z_mean, gram(matmul(step.H, cavity_root)) + step.V, old)
        kept = damping * old.precision
        precision = kept + (1 - damping) * new.precision
        share = kept / jnp.where(precision > 0, precision, 1)
        new = Sites(precision, new.location + share * (old.location - new.location))
        mean, root, log_evidence = square_root.absorb(mean, root, step, new)
        return (mean, root), Approximation(new, cavities, later, mean, root, log_evidence)

    later = backward_pass(chain, sites.precision, sites.slope)[1].later
    inputs = chain.steps, later, sites
    return lax.scan(refit, (chain.a0, chain.P0_root), inputs)[1]


def expectation_propagation(chain: Chain, *, rough: bool = False) -> tuple[Approximation, Array]:
    """EP's fixed point, without derivatives, and whether it was reached.

    Progress is the largest change in the mean or sd of any z, in its own standard deviations.
    """
    chain = lax.stop_gradient(chain)
    dtype = chain.a0.dtype
    tight = Tolerances(1e-4, 1e-2) if dtype == jnp.float32 else Tolerances(1e-9, 1e-5)
    tolerances = Tolerances(3e-2, 3e-2) if rough else tight

    def improve(old: Approximation, turn: Array) -> tuple[Approximation, Array]:
        new = _sweep(chain, old.sites, jnp.where(turn < _UNDAMPED_SWEEPS, 0, 0.5).astype(dtype))
        (old_mean, old_sd), (mean, sd) = old.cavities.cut_moments(), new.cavities.cut_moments()
        moved = ((jnp.abs(mean - old_mean) + jnp.abs(sd - old_sd)) / sd).max()
        return new, jnp.where(jnp.isfinite(new.log_evidence.sum()), moved, jnp.nan)

    (n, _, p), like = chain.shape, chain.steps.offset
    vectors, matrices = jnp.zeros((n, p), dtype), jnp.zeros((n, p, p), dtype)
    cavities, later = Cavities(*flat_sites(like)), Message(matrices, vectors)
    blank = Approximation(flat_sites(like), cavities, later, vectors, matrices, vectors[:, 0])
    return iterate(improve, blank, tolerances, _MAX_SWEEPS, dtype)


def smoothed(approximation: Approximation) -> tuple[Array, Array]:
    """The mean (n, p) and a root of the covariance (n, p, p) of each state."""
    return jax.vmap(combine)(
        approximation.filter_mean, approximation.filter_root, approximation.later
    )[:2]


def log_likelihood_terms(approximation: Approximation) -> Array:
    """EP's log likelihood, as a term for each step."""
    correction = log_correction(approximation.cavities, approximation.sites)
    return approximation.log_evidence + correction.sum(1)


def ep_failure(converged: Array) -> Failures:
    """The report for an EP run that did not settle."""
    message = (
        "Expectation propagation did not converge, which usually means that rounding swamps a very "
        f"vague prior or nearly collinear covariates. Centre the covariates, or {FLOAT64}."
    )
    return {(1, message): ~converged}


def ep_smoother(model: DynamicProbit, y: ArrayLike) -> EPResult:
    """Approximate smoothing moments and log likelihood by expectation propagation, in O(n).

    All three are deterministic and differentiable in every model matrix, to any order, so they can
    serve inside an optimiser or a gradient-based sampler.
    """
    return report(_ep_smoother(model, check_series(model, y)))


@compiled()
def _ep_smoother(model: DynamicProbit, y: Array) -> tuple[EPResult, Failures]:
    chain, failures = to_chain(model, y)
    point, converged = _fixed_point(chain)
    failures |= ep_failure(converged)
    ok = succeeded(failures)
    return EPResult(*nan_unless(ok, (point.mean, point.cov, point.log_likelihood)), ok), failures


@jax.custom_jvp
@compiled()
def _fixed_point(chain: Chain) -> tuple[FixedPoint, Array]:
    approximation, converged = expectation_propagation(chain)
    sites, (mean, root) = approximation.sites, smoothed(approximation)
    log_likelihood = log_likelihood_terms(approximation).sum()
    return FixedPoint(sites.precision, sites.slope, mean, gram(root), log_likelihood), converged


@_fixed_point.defjvp
def _fixed_point_jvp(primals: tuple[Chain], tangents: tuple[Chain]) -> tuple[tuple, tuple]:
    point, converged = _fixed_point(*primals)
    no_tangent = np.zeros((), jax.dtypes.float0)
    return (point, converged), (fixed_point_tangent(point, *primals, *tangents), no_tangent)
