"""The tilted moments by Gauss–Hermite's rule, which needs few nodes if the factor is smooth.

The nodes lie on the cavity times the site, and are weighted by the factor over the site. They give
that ratio's expansion in Hermite polynomials too. If its last terms are small, the rule's error is
about their square, since a rule of k nodes is exact up to the degree 2k − 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

# For each precision, the number of nodes and the largest size of the last two terms. On counts,
# amounts and logits, 99 in 100 errors are then under 2e-6 in float32 and 1e-9 in float64.
_RULES = {np.dtype(np.float32): (8, 1e-3), np.dtype(np.float64): (16, 2e-5)}


class Moments(NamedTuple):
    """Of N(0, 1) times a ratio r(x), where log r is log l less a quadratic."""

    log_mass: Array
    mean: Array
    variance: Array
    slope: Array  # The mean of (log l)'.
    curvature: Array  # Minus its regression on x.
    ends: Array  # (2, …) The outermost nodes.
    end_slopes: Array  # (2, …) (log l)' there.
    is_accurate: Array


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, their weights, and the last two orthonormal polynomials (2, count) at them."""
    nodes, weights = hermite_e.hermegauss(count)
    weights /= weights.sum()
    last = hermite_e.hermevander(nodes, count - 1).T[-2:]
    return nodes, weights, last / np.sqrt(last**2 @ weights)[:, None]


def hermite_moments(
    log_factor: Callable[[Array], Array], site_slope: Array, site_curvature: Array
) -> Moments:
    """For r(x) = l(x) / exp(site_slope x − site_curvature x² / 2). It is all elementwise."""
    count, tolerance = _RULES[np.dtype(site_slope.dtype)]
    nodes, weights, last = _rule(count)
    x = nodes.astype(site_slope.dtype).reshape(-1, *[1] * site_slope.ndim)
    points = jnp.broadcast_to(x, (count, *site_slope.shape))
    values, slopes = jax.jvp(log_factor, (points,), (jnp.ones_like(points),))
    log_ratios = values - x * (site_slope - site_curvature * x / 2)
    level = jax.lax.stop_gradient(log_ratios[count // 2])
    ratios = jnp.exp(log_ratios - level)

    def integral(coefficients: np.ndarray, values: Array) -> Array:
        # Written out, the sums fuse into one kernel.
        terms = (float(a) * values[i] for i, a in enumerate(weights * coefficients))
        return functools.reduce(jnp.add, terms)

    mass = integral(nodes**0, ratios)
    mean = integral(nodes, ratios) / mass
    variance = integral(nodes**2, ratios) / mass - mean**2
    # By Stein's identity the new site follows from the slopes, which keep a weak site's digits.
    excess = ratios * (slopes - slopes[count // 2])
    mean_excess = integral(nodes**0, excess) / mass
    covariance = integral(nodes, excess) / mass - mean * mean_excess
    last_terms = jnp.abs(integral(last[0], ratios)) + jnp.abs(integral(last[1], ratios))
    return Moments(
        log_mass=level + jnp.log(mass),
        mean=mean,
        variance=variance,
        slope=slopes[count // 2] + mean_excess,
        curvature=-covariance / variance,
        ends=jnp.asarray(x[:: count - 1]),
        end_slopes=slopes[:: count - 1],
        is_accurate=(last_terms < tolerance * mass) & jnp.isfinite(covariance),
    )
