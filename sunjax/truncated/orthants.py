"""The paper's Φ_d(limit; cov): the probability that N(0, cov) lies below `limit` in d dimensions.

It is the mean weight of the tilted proposal of tilting.py. Here the uniforms behind the proposals
are the points of a randomly shifted lattice, which fill the unit cube more evenly than random ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sunjax.inputs import checks
from sunjax.numerics.importance import uneven_weights
from sunjax.numerics.uniforms import lattice_rule, seed_of
from sunjax.runtime.failures import Failures
from sunjax.truncated.dense import weigh_box
from sunjax.truncated.tilting import Box, centred_box

# The default size of the lattice. More points are more accurate, at a proportional cost.
DEFAULT_POINTS = 2**14
# The limit on memory allows for this many arrays with an entry for each point and dimension.
_WORKING_ARRAYS = 4


class WeighedOrthant(NamedTuple):
    """Weighted points of N(0, cov) below a limit."""

    points: Array  # (d, count)
    log_weights: Array  # (count,) The weights sum to the estimate of Φ_d.
    failures: Failures


def check_rule(key: Array | None, num_samples: int, dimensions: int) -> tuple[Array, int]:
    """The checked key and size of a lattice rule. Without a key, the same one serves every call."""
    key = checks.check_key(jax.random.key(0) if key is None else key)
    return key, checks.check_num_samples(num_samples, _WORKING_ARRAYS * (dimensions + 1))


def orthant(limit: Array) -> Box:
    """The box of all points below the limit (d,)."""
    return centred_box(jnp.zeros_like(limit), jnp.full_like(limit, -jnp.inf), limit)


def weigh_orthant(limit: Array, cov: Array, key: Array, count: int) -> WeighedOrthant:
    """`count` weighted points of N(0, cov) below `limit` (d,). If d is 0, one point of weight 1."""
    d = len(limit)
    if d == 0:
        return WeighedOrthant(
            points=jnp.zeros((0, 1), limit.dtype),
            log_weights=jnp.zeros(1, limit.dtype),
            failures={},
        )
    u, log_rule_weights = lattice_rule(seed_of(key), (d, count), limit.dtype)
    draws, _, failures = weigh_box(cov, orthant(limit), u, two_sided=False)
    failures |= uneven_weights(draws.log_weight, "Raise num_samples.")
    log_weights = log_rule_weights + draws.log_weight
    return WeighedOrthant(points=draws.z, log_weights=log_weights, failures=failures)


def log_normal_cdfs(limits: Array, covs: Array, key: Array, count: int) -> tuple[Array, Failures]:
    """log Φ_d(limit; cov) for each row of `limits` (k, d), and the failures of any of them.

    `covs` is (k, d, d), or one matrix (d, d) for all. Every row uses the same lattice.
    """

    def log_cdf(row: Array) -> tuple[Array, Failures]:
        cov = covs if covs.ndim == 2 else covs[row]
        weighed = weigh_orthant(limits[row], cov, key, count)
        return jax.nn.logsumexp(weighed.log_weights), weighed.failures

    values, failures = lax.map(log_cdf, jnp.arange(len(limits)))
    return values, jax.tree.map(jnp.any, failures)
