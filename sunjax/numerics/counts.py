"""The Poisson and binomial laws, in forms that keep their digits for millions of events."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.special import LOG_SQRT_2PI, horner
from sunjax.numerics.tails import upper_tail

_FEW, _TRIES = 12, 4
_LARGEST_EXPONENT = 60


def _log_poisson_peak(count: Array) -> Array:
    """count log(count) − count − log(count!), by Stirling's series where those terms cancel."""
    small, large = jnp.minimum(count, 20), jnp.maximum(count, 20)
    x = large**-2
    series = (1 / 12 - x * (1 / 360 - x * (1 / 1260 - x / 1680))) / large
    direct = small * (jnp.log(jnp.where(small > 0, small, 1)) - 1) - lax.lgamma(small + 1)
    return jnp.where(count < 20, direct, -series - jnp.log(large) / 2 - LOG_SQRT_2PI)


def _below_peak(count: Array, scale: Array, log_rate: Array) -> Array:
    """The Poisson log probability at the mean scale · exp(log_rate), less that at the mean count.

    For a large count, count · log(mean) − mean would have no digits left (Loader, 2000).
    """
    some = count > 0
    shift = jnp.log(jnp.where(some, scale, 1) / jnp.where(some, count, 1))
    excess = log_rate + shift
    # Where it would overflow, the exponential goes on along its tangent. A level stretch would look
    # to EP like a likelihood that says nothing.
    beyond = jnp.maximum(excess - _LARGEST_EXPONENT, 0)
    ratio = jnp.exp(jnp.minimum(excess, _LARGEST_EXPONENT)) * (1 + beyond)
    x = jnp.clip(excess, -1, 1)
    terms = 9 if x.dtype == jnp.float32 else 16  # Of exp(x) − 1 − x, which cancels near zero.
    series = x * x * horner([1 / math.factorial(k + 2) for k in range(terms)], x)
    deviance = jnp.where(jnp.abs(excess) < 0.7, series, ratio - 1 - excess)
    return -jnp.where(some, count * deviance, scale * ratio)


def log_poisson(count: Array, exposure: Array, log_rate: Array) -> Array:
    """The log probability of a count whose mean is exposure · exp(log_rate)."""
    return _below_peak(count, exposure, log_rate) + _log_poisson_peak(count)


def log_binomial(successes: Array, failures: Array, log_p: Array, log_q: Array) -> Array:
    """The binomial log probability, with q = 1 − p: two Poisson counts, given their sum."""
    trials = successes + failures
    peak = _log_poisson_peak(successes) + _log_poisson_peak(failures) - _log_poisson_peak(trials)
    return _below_peak(successes, trials, log_p) + _below_peak(failures, trials, log_q) + peak


def count_cdf(count: Array, trials: Array | float, mean: Array) -> Array:
    """P(at most this count) of a binomial with this mean, or for infinite trials of a Poisson.

    It is exact at both ends, and between them within 0.001 (Peizer and Pratt, 1968). The incomplete
    beta function would take thousands of steps for large counts.
    """

    def deviance(x: Array) -> Array:
        x = jnp.maximum(x, 1e-7 - 1)
        return jnp.where(jnp.abs(x) < 0.01, 1 - 2 * x / 3, 2 * (x - jnp.log1p(x)) / x**2)

    count, p = jnp.floor(count), mean / trials
    below, above = count + 0.5, trials - count - 0.5
    gap = mean - below
    distance = (1 - 2 * p) / 6 - gap
    distance += 0.02 * ((1 - p) / (count + 1) - p / (trials - count) + (0.5 - p) / (trials + 1))
    precision = deviance(gap / below) / below + deviance(-gap / above) / above
    between = upper_tail(
        jnp.clip(-distance * jnp.sqrt(precision / (1 + 1 / (6 * trials))), -40, 40)
    )
    none = jnp.exp(jnp.where(p > 0, trials * jnp.log1p(-p), -mean))
    cases = [count < 0, count >= trials, count == 0, count == trials - 1]
    return jnp.select(jnp.broadcast_arrays(*cases, mean)[:4], [0, 1, none, 1 - p**trials], between)


def _draw_large(key: Array, mean: Array, p: Array | float) -> Array:
    """A count of large variance, by its Cornish-Fisher expansion. The error is under 0.001."""
    x = jax.random.normal(key, mean.shape, mean.dtype)
    return jnp.round(mean + jnp.sqrt(mean * (1 - p)) * x + (1 - 2 * p) * (x * x - 1) / 6)


def draw_poisson(key: Array, mean: Array) -> Array:
    """Poisson draws as floats, by inverting the cdf in a fixed number of operations.

    For a large mean the inverse is its normal expansion (Giles, 2016), which puts the cdf within
    4e-5. JAX's own sampler loops until all draws are done, and loses its law as the mean grows.
    """
    w = jax.random.normal(key, mean.shape, mean.dtype)
    small, large, square = jnp.minimum(mean, _FEW), jnp.maximum(mean, _FEW), w * w
    above, term, count = upper_tail(-w), jnp.exp(-small), jnp.zeros_like(mean)
    for k in range(1, 4 * _FEW):
        above -= term
        count = jnp.where((above > 0) & (term > 1e-8), k, count)
        term *= small * (1 / k)
    root = jnp.sqrt(large)
    rest = 1 / 3 + square / 6 - w * (2 + square) / (72 * root)
    rest += (square * (7 / 810 + square / 270) - 8 / 405) / large
    return jnp.where(mean < _FEW, count, jnp.maximum(jnp.floor(large + root * w + rest), 0))


def draw_gamma(key: Array, shape: Array) -> Array:
    """Gamma draws of scale 1, by a fixed number of Marsaglia and Tsang's (2000) tries.

    Fewer than one in 10⁴ fails them all, and keeps its last, whose law is nearly right too.
    """
    first, second = jax.random.split(key)
    x = jax.random.normal(first, (_TRIES, *shape.shape), np.float32)  # A third of the time.
    log_u = jnp.log1p(-jax.random.uniform(second, x.shape, x.dtype))
    d = shape + (shape < 1) - 1 / 3
    e = jnp.maximum(x * lax.rsqrt(9 * (rounded := d.astype(x.dtype))), 1e-6 - 1)
    found = e[-1]
    for i in reversed(range(_TRIES - 1)):
        excess = 3 * jnp.log1p(e[i]) - e[i] * (3 + e[i] * (3 + e[i]))
        found = jnp.where(log_u[i] < x[i] ** 2 / 2 + rounded * excess, e[i], found)
    found, last = (a.astype(d.dtype) for a in (found, log_u[-1]))
    return d * (1 + found) ** 3 * jnp.exp(jnp.where(shape < 1, last / shape, 0))


def draw_binomial(key: Array, trials: Array, p: Array, q: Array) -> Array:
    """Binomial draws, with q = 1 − p. JAX's own lose their law to rounding as the trials grow."""
    first, second, third = jax.random.split(key, 3)
    rarer, few = jnp.minimum(p, q), trials <= 1e5
    mean = trials * rarer
    exact = jax.random.binomial(first, jnp.where(few, trials, 0), rarer, dtype=p.dtype)
    rare = draw_poisson(second, jnp.where(few, 0, jnp.minimum(mean, 100)))  # There p < 0.001.
    count = jnp.where(few, exact, jnp.where(mean < 100, rare, _draw_large(third, mean, rarer)))
    return jnp.where(p < q, count, trials - count)
