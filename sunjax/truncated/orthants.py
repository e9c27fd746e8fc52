"""The paper's Φ_d, the normal CDF in d dimensions, approximated by a tilted lattice rule."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.numerics.importance import uneven_weights
from sunjax.numerics.uniforms import lattice_rule, seed_of
from sunjax.runtime.failures import Failures
from sunjax.truncated.dense import weigh_box
from sunjax.truncated.tilting import Box, centred_box

DEFAULT_POINTS = 2**14


def check_rule(key: Array | None, num_samples: int, dimensions: int) -> tuple[Array, int]:
    """The key and the size of a lattice rule."""
    key = checks.check_key(jax.random.key(0) if key is None else key)
    return key, checks.check_num_samples(num_samples, 4 * (dimensions + 1))


def orthant(limit: Array) -> Box:
    """The box of all points below the limit."""
    return centred_box(jnp.zeros_like(limit), jnp.full_like(limit, -jnp.inf), limit)


def weigh_orthant(
    limit: Array, cov: Array, key: Array, count: int
) -> tuple[Array, Array, Failures]:
    """Points (d, count) of N(0, cov) below `limit`, and logs of weights that sum to its Φ_d."""
    if not len(limit):
        return jnp.zeros((0, 1), limit.dtype), jnp.zeros(1, limit.dtype), {}
    u, log_weights = lattice_rule(seed_of(key), (len(limit), count), limit.dtype)
    proposals, _, failures = weigh_box(cov, orthant(limit), u, two_sided=False)
    failures |= uneven_weights(proposals.log_weight, "Raise num_samples.")
    return proposals.z, log_weights + proposals.log_weight, failures


def log_normal_cdfs(limits: Array, covs: Array, key: Array, count: int) -> tuple[Array, Failures]:
    """The paper's log Φ_d(limit; cov) for a stack of limits, and a stack of covs or one for all."""

    def one(i: Array) -> tuple[Array, Failures]:
        cov = covs if covs.ndim == 2 else covs[i]
        _, log_weights, failures = weigh_orthant(limits[i], cov, key, count)
        return jax.nn.logsumexp(log_weights), failures

    values, failures = lax.map(one, jnp.arange(len(limits)))
    return values, jax.tree.map(jnp.any, failures)
