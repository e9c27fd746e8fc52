"""The tilted moments by Gauss–Hermite's rule, which needs few nodes if the factor is smooth.

Let x be standard normal under the cavity times the site. The tilted law is then φ(x) r(x), where
the ratio r is the factor over the site, and

    ∫ φ(x) r(x) f(x) dx  ≈  Σ weight_i r(x_i) f(x_i).

The same sums give r's expansion in Hermite polynomials. If its last terms are small, the rule's
error is about their square, since a rule of k nodes is exact up to the degree 2k − 1. So the rule
can tell where it is accurate.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import hermite_e

from sunjax.outcomes.nodes import LogFactor, as_column, value_and_slope


class _Setting(NamedTuple):
    """The rule that serves one floating-point type."""

    num_nodes: int
    tolerance: float  # The largest size of the expansion's last two terms, relative to its first.


# With these, on counts, amounts and logits, 99 in 100 errors are under 2e-6 in float32, and under
# 1e-9 in float64.
_SETTINGS: dict[np.dtype, _Setting] = {
    np.dtype(np.float32): _Setting(num_nodes=8, tolerance=1e-3),
    np.dtype(np.float64): _Setting(num_nodes=16, tolerance=2e-5),
}


class _Rule(NamedTuple):
    """Gauss–Hermite's rule for a standard normal."""

    nodes: np.ndarray  # (count,) Rising.
    weights: np.ndarray  # (count,) They sum to one.
    last_polynomials: np.ndarray  # (2, count) The two orthonormal ones of highest degree.


class Moments(NamedTuple):
    """The moments of φ(x) r(x), all in the units of x."""

    log_mass: Array
    mean: Array
    variance: Array
    slope: Array  # The mean of (log l)'.
    curvature: Array  # Minus the coefficient in the regression of (log l)' on x.
    ends: Array  # (2, …) The outermost nodes.
    end_slopes: Array  # (2, …) (log l)' there.
    is_accurate: Array


@functools.cache
def _rule(count: int) -> _Rule:
    nodes, weights = hermite_e.hermegauss(count)
    weights /= weights.sum()
    polynomials = hermite_e.hermevander(nodes, count - 1).T[-2:]
    norms = np.sqrt(polynomials**2 @ weights)
    return _Rule(nodes=nodes, weights=weights, last_polynomials=polynomials / norms[:, None])


def hermite_moments(log_factor: LogFactor, site_slope: Array, site_curvature: Array) -> Moments:
    """The moments for r(x) = l(x) / exp(site_slope x − site_curvature x² / 2), elementwise."""
    count, tolerance = _SETTINGS[np.dtype(site_slope.dtype)]
    nodes, weights, last_polynomials = _rule(count)
    middle = count // 2
    ones = np.ones(count)

    x = as_column(nodes, site_slope)
    points = jnp.broadcast_to(x, (count, *site_slope.shape))
    log_values, slopes = value_and_slope(log_factor, points)
    log_ratios = log_values - x * (site_slope - site_curvature * x / 2)
    log_level = lax.stop_gradient(log_ratios[middle])  # Taken out, so that exp cannot overflow.
    ratios = jnp.exp(log_ratios - log_level)

    def integral(polynomial: np.ndarray, values: Array) -> Array:
        """E polynomial(x) f(x) under φ, from the values of both at the nodes."""
        # Written out, the sums fuse into one kernel.
        coefficients = weights * polynomial
        terms = (float(coefficients[i]) * values[i] for i in range(count))
        return functools.reduce(jnp.add, terms)

    mass = integral(ones, ratios)
    mean = integral(nodes, ratios) / mass
    variance = integral(nodes**2, ratios) / mass - mean**2

    # By Stein's identity the new site follows from the slopes, which keep a weak site's digits.
    excess_slopes = ratios * (slopes - slopes[middle])
    mean_excess = integral(ones, excess_slopes) / mass
    covariance = integral(nodes, excess_slopes) / mass - mean * mean_excess

    last_but_one = jnp.abs(integral(last_polynomials[0], ratios))
    last = jnp.abs(integral(last_polynomials[1], ratios))
    last_terms = last_but_one + last
    first_and_last = slice(None, None, count - 1)
    return Moments(
        log_mass=log_level + jnp.log(mass),
        mean=mean,
        variance=variance,
        slope=slopes[middle] + mean_excess,
        curvature=-covariance / variance,
        ends=jnp.asarray(x[first_and_last]),
        end_slopes=slopes[first_and_last],
        is_accurate=(last_terms < tolerance * mass) & jnp.isfinite(covariance),
    )
