"""Branch-free kernels for the normal tail, its quantile and the logarithm.

JAX's `ndtr`, `log_ndtr` and `ndtri` evaluate several branches each, and lose the far tail. Each
kernel here changes the variable so that its function is smooth on [−1, 1], and is then one
polynomial, interpolated at Chebyshev points. The coefficients are computed at first use, from a
slow but accurate form of the function. In either precision the hazard and the quantile are within
10 units in the last place of SciPy's, and the logarithm within 2.
"""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from sunjax.inputs.checks import check_level
from sunjax.runtime.branching import cpu_or_accelerator

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


# Polynomials

_NUM_NODES = 256  # Far above any degree, so that higher terms do not alias into those that stay.


@functools.cache
def _coefficients(function: Callable[[float], float], degree: int) -> list[float]:
    """The function's Chebyshev series on [−1, 1] up to this degree, in rising powers of x."""
    values = [function(math.cos(math.pi * j / _NUM_NODES)) for j in range(_NUM_NODES + 1)]
    # A cosine transform. NumPy's chebinterpolate uses a recurrence that loses two digits.
    series = np.fft.hfft(values)[: degree + 1] / _NUM_NODES
    series[0] /= 2
    return [float(c) for c in chebyshev.cheb2poly(series)]


def _one_chain(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, for two or more coefficients in rising powers."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial in x that has these four or more coefficients, in rising powers.

    Even and odd powers go apart, so that the processor works on two chains at once.
    """
    square = x * x
    even = _one_chain(coefficients[::2], square)
    odd = _one_chain(coefficients[1::2], square)
    return even + x * odd


def _interpolate(
    function: Callable[[float], float], x: Array, *, degree32: int, degree64: int
) -> Array:
    """A smooth function on [−1, 1], by a polynomial whose degree suits the dtype of x."""
    degree = degree32 if x.dtype == np.float32 else degree64
    return horner(_coefficients(function, degree), x)


# The tail

_CENTRE = 4.0  # x = (t − 4) / (t + 4) maps t ≥ 0 to [−1, 1).
_FRACTION_DEPTH = 600  # The continued fraction converges slowly near t = 1.


def _scaled_remainder(x: float) -> float:
    """(t + 4) times `tail_remainder(t)`, at the t that x stands for."""
    if x == 1:
        return 2.0  # The limit as t grows.
    t = _CENTRE * (1 + x) / (1 - x)
    if t < 1:
        density = math.exp(-t * t / 2 - LOG_SQRT_2PI)
        hazard = density / (math.erfc(t / math.sqrt(2)) / 2)
        remainder = 1 / (hazard - t) - t
    else:
        remainder = 0.0
        for k in range(_FRACTION_DEPTH, 1, -1):
            remainder = k / (t + remainder)
    return remainder * (t + _CENTRE)


@jax.jit
def tail_remainder(t: Array) -> Array:
    """r = 2/(t + 3/(t + 4/(t + …))) for t ≥ 0, the rest of Laplace's continued fraction.

    The normal hazard is t + 1/(t + r). Everything about the tail follows without cancellation.
    """
    inverse = 1 / (t + _CENTRE)
    x = 1 - 2 * _CENTRE * inverse
    return inverse * _interpolate(_scaled_remainder, x, degree32=10, degree64=26)


# The quantile

# With s = √(2 − log(4 v (1 − v))), the quantile at v over (1 − 2 v) s is smooth in 1 / (s + 1.5).
# That variable is mapped to [−1, 1], from its ends at the median and at v = 1e-25.
_SHIFT = 1.5
_AT_MEDIAN = 1 / (math.sqrt(2) + _SHIFT)
_AT_FAR_END = 1 / (7.7 + _SHIFT)
_SPAN = _AT_MEDIAN - _AT_FAR_END


def _scaled_quantile(x: float) -> float:
    """`upper_quantile(v)` over (1 − 2 v) s, at the v that x stands for."""
    if x == 1:
        return math.sqrt(math.pi) / 2  # The limit at the median.
    s = 1 / (_AT_FAR_END + (x + 1) / 2 * _SPAN) - _SHIFT
    # The smaller root of 4 v (1 − v) = exp(2 − s²), in a form that does not cancel.
    v = math.exp(2 - s * s) / (2 + 2 * math.sqrt(-math.expm1(2 - s * s)))
    return -NormalDist().inv_cdf(v) / (1 - 2 * v) / s


@jax.jit
def upper_quantile(v: Array) -> Array:
    """The point that a standard normal exceeds with probability v, for 1e-25 < v < 1."""
    s = jnp.sqrt(2 - log(4 * v * (1 - v)))
    x = (2 / _SPAN) / (s + _SHIFT) - (_AT_MEDIAN + _AT_FAR_END) / _SPAN
    return (1 - 2 * v) * s * _interpolate(_scaled_quantile, x, degree32=16, degree64=42)


def central_width(level: float) -> float:
    """The x for which a standard normal lies between −x and x with this probability."""
    _, below_upper_end = check_level(level)
    return NormalDist().inv_cdf(below_upper_end)


# Logarithms

_MANTISSA_BITS = 52  # Of a float64. The exponent lies above them.
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _log_by_series(x: Array) -> Array:
    """log x in float64: write x = 2^k f, and sum the series of log f = 2 atanh((f − 1) / (f + 1)).

    k is read off the bits of x, so that f lies between √½ and √2.
    """
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    f = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), x.dtype)
    s = (f - 1) / (f + 1)
    log_f = s * horner([2 / (2 * i + 1) for i in range(10)], s * s)
    return k.astype(np.int32).astype(x.dtype) * math.log(2) + log_f + 0 * x  # 0 x keeps NaN.


@jax.custom_jvp
def log(x: Array) -> Array:
    """log x for finite x > 0.

    On a CPU with JAX 0.10.2, the series takes a quarter to two fifths off a normal draw in float64.
    With JAX 0.12.2 it gains nothing, and can cost a sixth. It can go once the older JAX does.
    """
    if x.dtype == np.float32:
        return jnp.log(x)
    return cpu_or_accelerator(lambda: _log_by_series(x), lambda: jnp.log(x))


log.defjvps(lambda tangent, _, x: tangent / x)

_ASYMPTOTIC_FROM = 15  # The x from which four terms of the series of `log_gamma_ratio` are enough.


def log_gamma_ratio(x: Array) -> Array:
    """log (Γ(x + ½) / (Γ(x) √x)), by its asymptotic series where the terms cancel."""
    small = jnp.minimum(x, _ASYMPTOTIC_FROM)
    large = jnp.maximum(x, _ASYMPTOTIC_FROM)
    series = horner([-1 / 8, 1 / 192, -1 / 640, 17 / 14336], large**-2) / large
    is_small = x < _ASYMPTOTIC_FROM
    direct = lax.lgamma(small + 0.5) - lax.lgamma(small) - jnp.log(small) / 2
    return jnp.where(is_small, direct, series)
