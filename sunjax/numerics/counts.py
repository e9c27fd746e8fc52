"""The laws of counts, in forms that keep their digits for millions of events.

For a large count y, the terms of y log μ − μ − log y! are huge and nearly cancel. So, as in Loader
(2000), the log probability is its *peak* over the mean μ, less the fall from that peak:

    log p(y | μ) = log p(y | y) − y (eˣ − 1 − x),    x = log(μ / y).

Each part has a series for where it would cancel. The samplers take a fixed number of operations.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sunjax.numerics.special import LOG_SQRT_2PI, horner
from sunjax.numerics.tails import upper_tail

# The coefficients of 1 / z, 1 / z³, … in Stirling's series for log z!.
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_SHIFT = 8  # From this z on, they give all the digits of float64.
_LARGEST_EXPONENT = 60  # float32 overflows near exp(88). The rest is room for the count.
_SMALL_EXPONENT = 0.7  # Within this of zero, eˣ − 1 − x comes from its series.

_SMALL_MEAN = 12  # Below it, a Poisson draw adds up the cdf. A larger value needs more terms.
_NEGLIGIBLE_TERM = 1e-8  # Of that sum. It is below the rounding of float32.
_GAMMA_TRIES = 4
# Beyond so many trials a binomial draw is a Poisson one, or from this mean on nearly a normal one.
_MANY_TRIALS = 1e5
_LARGE_MEAN = 100


def _log_poisson_peak(count: Array) -> Array:
    """count log(count) − count − log(count!), without the cancelling of those terms.

    Stirling's series gives it at z = count + n, and z! = count! (count + 1) ⋯ (count + n) brings it
    back. That also avoids `lgamma` and its derivative, which are slow on a CPU.
    """
    is_positive = count > 0
    count = jnp.where(is_positive, count, 1)
    n = _STIRLING_SHIFT
    z = count + n
    inverse = 1 / z
    series = inverse * horner(_STIRLING_SERIES, inverse**2)
    product = math.prod((count + i) * inverse for i in range(1, n))  # The last factor is 1.
    from_powers = n - count * jnp.log1p(n / count)
    peak = from_powers + jnp.log(product * jnp.sqrt(inverse)) - series - LOG_SQRT_2PI
    return jnp.where(is_positive, peak, 0)


def _exp_then_tangent(x: Array) -> Array:
    """exp(x), which goes on along its tangent where it would overflow.

    A level stretch would look to EP like a likelihood that says nothing.
    """
    beyond = jnp.maximum(x - _LARGEST_EXPONENT, 0)
    return jnp.exp(jnp.minimum(x, _LARGEST_EXPONENT)) * (1 + beyond)


def _exp_remainder(x: Array) -> Array:
    """exp(x) − 1 − x for a small x, by its series."""
    x = jnp.clip(x, -1, 1)
    num_terms = 9 if x.dtype == jnp.float32 else 16
    return x * x * horner([1 / math.factorial(k + 2) for k in range(num_terms)], x)


def _below_peak(count: Array, scale: Array, log_rate: Array) -> Array:
    """The Poisson log probability at the mean scale · exp(log_rate), less `_log_poisson_peak`."""
    is_positive = count > 0
    # The ratio is mean / count. For a count of zero it is mean / scale.
    shift = jnp.log(jnp.where(is_positive, scale, 1) / jnp.where(is_positive, count, 1))
    log_ratio = log_rate + shift
    ratio = _exp_then_tangent(log_ratio)
    series = _exp_remainder(log_ratio)
    fall = jnp.where(jnp.abs(log_ratio) < _SMALL_EXPONENT, series, ratio - 1 - log_ratio)
    return -jnp.where(is_positive, count * fall, scale * ratio)


def log_poisson(count: Array, exposure: Array, log_rate: Array) -> Array:
    """The log probability of a count whose mean is exposure · exp(log_rate)."""
    return _below_peak(count, exposure, log_rate) + _log_poisson_peak(count)


def log_binomial(successes: Array, failures: Array, log_p: Array, log_q: Array) -> Array:
    """The binomial log probability, with q = 1 − p: two Poisson counts, given their sum."""
    trials = successes + failures
    peak = _log_poisson_peak(successes) + _log_poisson_peak(failures) - _log_poisson_peak(trials)
    return _below_peak(successes, trials, log_p) + _below_peak(failures, trials, log_q) + peak


def log_negative_binomial(count: Array, concentration: Array, log_mean: Array) -> Array:
    """The log probability of a count y with the mean μ and the variance μ + μ² / concentration.

    With k for the concentration and x = log(μ / y), the fall from the peak is

        (y + k) log(1 + y (eˣ − 1) / (y + k)) − y x.

    It stays the same if y and k change places and x changes sign. The form that multiplies x by the
    smaller of the two loses fewer digits than the rounding of log μ itself does.
    """
    y = count
    k = concentration
    total = y + k
    # y counts the successes before failure number k. That is a binomial's probability, times the
    # chance k / (y + k) that the last trial is one of the failures.
    binomial_peak = _log_poisson_peak(y) + _log_poisson_peak(k) - _log_poisson_peak(total)
    peak = binomial_peak - jnp.log1p(y / k)

    is_positive = y > 0
    log_ratio = log_mean - jnp.log(jnp.where(is_positive, y, k))
    x = jnp.where(y < k, log_ratio, -log_ratio)
    smaller = jnp.where(y < k, y, k)
    capped = jnp.minimum(x, _LARGEST_EXPONENT)  # Beyond it, the log is a straight line in x.
    # For a count of zero the fall is k log(1 + μ / k), and the ratio is μ / k.
    growth = jnp.where(is_positive, smaller / total * jnp.expm1(capped), jnp.exp(capped))
    fall = total * (jnp.log1p(growth) + (x - capped)) - smaller * x
    return peak - fall


def _deviance_over_square(x: Array) -> Array:
    """2 (x − log(1 + x)) / x², by the start of its series near zero, where it cancels."""
    x = jnp.maximum(x, 1e-7 - 1)
    return jnp.where(jnp.abs(x) < 0.01, 1 - 2 * x / 3, 2 * (x - jnp.log1p(x)) / x**2)


def _peizer_pratt(count: Array, trials: Array | float, mean: Array, p: Array) -> Array:
    """The normal approximation of Peizer and Pratt (1968) to the binomial cdf.

    It is a signed root of the deviance, with corrections for continuity and skewness.
    """
    successes = count + 0.5
    failures = trials - count - 0.5
    shortfall = mean - successes
    distance = (1 - 2 * p) / 6 - shortfall
    distance += 0.02 * ((1 - p) / (count + 1) - p / (trials - count) + (0.5 - p) / (trials + 1))
    precision = _deviance_over_square(shortfall / successes) / successes
    precision += _deviance_over_square(-shortfall / failures) / failures
    bound = -distance * jnp.sqrt(precision / (1 + 1 / (6 * trials)))
    return upper_tail(jnp.clip(bound, -40, 40))  # Further out, the tail is 0 or 1 in any case.


def count_cdf(count: Array, trials: Array | float, mean: Array) -> Array:
    """P(at most this count) of a binomial with this mean, or for infinite trials of a Poisson.

    It is exact at both ends, and between them within 0.001. The incomplete beta function would take
    thousands of steps for large counts.
    """
    count = jnp.floor(count)
    p = mean / trials
    between_ends = _peizer_pratt(count, trials, mean, p)
    no_success = jnp.exp(jnp.where(p > 0, trials * jnp.log1p(-p), -mean))
    at_ends = [count < 0, count >= trials, count == 0, count == trials - 1]
    at_ends = [jnp.broadcast_to(case, between_ends.shape) for case in at_ends]
    return jnp.select(at_ends, [0, 1, no_success, 1 - p**trials], default=between_ends)


def _poisson_by_summing(normal: Array, mean: Array) -> Array:
    """The Poisson quantile at Φ(normal), for a mean up to `_SMALL_MEAN`, by adding up the cdf."""
    unreached = upper_tail(-normal)
    term = jnp.exp(-mean)
    count = jnp.zeros_like(mean)
    for k in range(1, 4 * _SMALL_MEAN):
        unreached -= term
        count = jnp.where((unreached > 0) & (term > _NEGLIGIBLE_TERM), k, count)
        term *= mean * (1 / k)
    return count


def draw_poisson(key: Array, mean: Array) -> Array:
    """Poisson draws as floats, by inverting the cdf in a fixed number of operations.

    For a large mean the inverse is its normal expansion (Giles, 2016), which puts the cdf within
    4e-5. JAX's own sampler loops until all draws are done, and loses its law as the mean grows.
    """
    normal = jax.random.normal(key, mean.shape, mean.dtype)
    small = jnp.minimum(mean, _SMALL_MEAN)
    large = jnp.maximum(mean, _SMALL_MEAN)
    square = normal * normal
    by_summing = _poisson_by_summing(normal, small)

    sd = jnp.sqrt(large)
    correction = 1 / 3 + square / 6 - normal * (2 + square) / (72 * sd)
    correction += (square * (7 / 810 + square / 270) - 8 / 405) / large
    is_small = mean < _SMALL_MEAN
    by_expansion = jnp.maximum(jnp.floor(large + sd * normal + correction), 0)
    return jnp.where(is_small, by_summing, by_expansion)


def draw_gamma(key: Array, shape: Array) -> Array:
    """Gamma draws of scale 1, by a fixed number of Marsaglia and Tsang's (2000) tries.

    With d = shape − 1/3 and a normal x, a try proposes d v, where v = (1 + x / √(9 d))³. It is
    accepted if log u < x²/2 + d (1 − v + log v). Fewer than one draw in 10⁴ fails all its tries,
    and keeps its last, whose law is nearly right too.
    """
    normal_key, uniform_key = jax.random.split(key)
    # The tries are in float32, which takes a third of the time.
    x = jax.random.normal(normal_key, (_GAMMA_TRIES, *shape.shape), np.float32)
    log_u = jnp.log1p(-jax.random.uniform(uniform_key, x.shape, x.dtype))
    # The method needs a shape of 1 or more. Gamma(a) is Gamma(a + 1) times a uniform to the 1/a.
    is_raised = shape < 1
    d = shape + is_raised.astype(shape.dtype) - 1 / 3
    rounded_d = d.astype(x.dtype)
    step = jnp.maximum(x * lax.rsqrt(9 * rounded_d), 1e-6 - 1)  # v = (1 + step)³ must be positive.

    accepted = step[-1]
    for i in reversed(range(_GAMMA_TRIES - 1)):  # So the first accepted try prevails.
        # 1 − v + log v, without the 1 that would cancel.
        gap = 3 * jnp.log1p(step[i]) - step[i] * (3 + step[i] * (3 + step[i]))
        accepted = jnp.where(log_u[i] < x[i] ** 2 / 2 + rounded_d * gap, step[i], accepted)

    spare_log_u = log_u[-1]  # The last try is never tested, so its uniform is free.
    accepted = accepted.astype(d.dtype)
    spare_log_u = spare_log_u.astype(d.dtype)
    draw = d * (1 + accepted) ** 3
    return draw * jnp.exp(jnp.where(shape < 1, spare_log_u / shape, 0))


def _draw_nearly_normal(key: Array, mean: Array, p: Array) -> Array:
    """A binomial of large variance, by its Cornish-Fisher expansion. The error is under 0.001."""
    x = jax.random.normal(key, mean.shape, mean.dtype)
    normal = mean + jnp.sqrt(mean * (1 - p)) * x
    skew = (1 - 2 * p) * (x * x - 1) / 6
    return jnp.round(normal + skew)


def draw_binomial(key: Array, trials: Array, p: Array, q: Array) -> Array:
    """Binomial draws, with q = 1 − p. JAX's own lose their law to rounding as the trials grow.

    It counts the rarer of the two results, whose probability has all its digits.
    """
    exact_key, poisson_key, normal_key = jax.random.split(key, 3)
    rarer = jnp.minimum(p, q)
    has_few_trials = trials <= _MANY_TRIALS
    mean = trials * rarer
    few_trials = jnp.where(has_few_trials, trials, 0)
    exact = jax.random.binomial(exact_key, few_trials, rarer, dtype=p.dtype)

    # With many trials and a mean that is not large, the probability is below 0.001.
    poisson_mean = jnp.where(has_few_trials, 0, jnp.minimum(mean, _LARGE_MEAN))
    poisson = draw_poisson(poisson_key, poisson_mean)
    is_rare = mean < _LARGE_MEAN
    approximate = jnp.where(is_rare, poisson, _draw_nearly_normal(normal_key, mean, rarer))
    count = jnp.where(has_few_trials, exact, approximate)
    return jnp.where(p < q, count, trials - count)
