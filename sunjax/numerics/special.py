"""Branch-free kernels for the normal tail, its quantile and the logarithm.

JAX's `ndtr`, `log_ndtr` and `ndtri` evaluate several branches each, and lose the far tail. Each
kernel here is one polynomial, interpolated at Chebyshev points. In either precision the hazard and
the quantile are within 10 units in the last place of SciPy's, and the logarithm within 2.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from sunjax.inputs.checks import check_level
from sunjax.runtime.branching import cpu_or_accelerator

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


@functools.cache
def _coefficients(function: Callable[[float], float], degree: int) -> list[float]:
    # A cosine transform. NumPy's chebinterpolate uses a recurrence that loses two digits.
    nodes = 256
    values = np.array([function(math.cos(math.pi * j / nodes)) for j in range(nodes + 1)])
    series = np.fft.hfft(values)[: degree + 1] / nodes
    series[0] /= 2
    return [float(c) for c in chebyshev.cheb2poly(series)]


def horner(coefficients: list[float], x: Array) -> Array:
    """Even and odd powers go apart, so that the processor works on two chains at once."""
    square = x * x
    even, odd = (
        functools.reduce(
            lambda total, c: total * square + c, part[-3::-1], part[-1] * square + part[-2]
        )
        for part in (coefficients[::2], coefficients[1::2])
    )
    return even + x * odd


def _interpolate(function: Callable[[float], float], x: Array, single: int, double: int) -> Array:
    """A smooth function on [-1, 1], by a polynomial whose degree suits the dtype of x."""
    return horner(_coefficients(function, single if x.dtype == np.float32 else double), x)


_CENTRE = 4.0  # x = (t - 4) / (t + 4) maps t ≥ 0 to [-1, 1).


def _scaled_remainder(x: float) -> float:
    if x == 1:
        return 2.0
    t = _CENTRE * (1 + x) / (1 - x)
    if t < 1:
        hazard = math.exp(-t * t / 2 - LOG_SQRT_2PI) / (math.erfc(t / math.sqrt(2)) / 2)
        return (1 / (hazard - t) - t) * (t + _CENTRE)
    remainder = 0.0
    for k in range(600, 1, -1):
        remainder = k / (t + remainder)
    return remainder * (t + _CENTRE)


@jax.jit
def tail_remainder(t: Array) -> Array:
    """r = 2/(t + 3/(t + 4/(t + …))) for t ≥ 0, the rest of Laplace's continued fraction.

    The normal hazard is t + 1/(t + r). Everything about the tail follows without cancellation.
    """
    inverse = 1 / (t + _CENTRE)
    return inverse * _interpolate(_scaled_remainder, 1 - 2 * _CENTRE * inverse, 10, 26)


# The quantile is smooth in 1 / (s + 1.5), with s = sqrt(2 - log(4 v (1 - v))). This range of s
# reaches v = 1e-25.
_NEAR, _FAR = 1 / (math.sqrt(2) + 1.5), 1 / (7.7 + 1.5)


def _scaled_quantile(x: float) -> float:
    if x == 1:
        return math.sqrt(math.pi) / 2
    s = 1 / (_FAR + (x + 1) / 2 * (_NEAR - _FAR)) - 1.5
    v = math.exp(2 - s * s) / (2 + 2 * math.sqrt(-math.expm1(2 - s * s)))
    return -NormalDist().inv_cdf(v) / (1 - 2 * v) / s


@jax.jit
def upper_quantile(v: Array) -> Array:
    """The x with Φ̄(x) = v, for 1e-25 < v < 1."""
    s = jnp.sqrt(2 - log(4 * v * (1 - v)))
    x = (2 / (_NEAR - _FAR)) / (s + 1.5) - (_NEAR + _FAR) / (_NEAR - _FAR)
    return (1 - 2 * v) * s * _interpolate(_scaled_quantile, x, 16, 42)


def _log_by_series(x: Array) -> Array:
    """Write x = 2^k f with f near 1, and sum the series of log f = 2 atanh((f - 1) / (f + 1))."""
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - int(np.sqrt(0.5).view(np.int64))) >> 52
    f = lax.bitcast_convert_type(bits - (k << 52), x.dtype)
    s = (f - 1) / (f + 1)
    series = s * horner([2 / (2 * i + 1) for i in range(10)], s * s)
    return k.astype(np.int32).astype(x.dtype) * math.log(2) + series + 0 * x  # 0 x keeps NaN.


@jax.custom_jvp
def log(x: Array) -> Array:
    """log x for finite x > 0. On CPUs XLA's own is not vectorised in float64."""
    if x.dtype == np.float32:
        return jnp.log(x)
    return cpu_or_accelerator(lambda: _log_by_series(x), lambda: jnp.log(x))


log.defjvps(lambda tangent, _, x: tangent / x)


def log_gamma_ratio(x: Array) -> Array:
    """log (Γ(x + ½) / (Γ(x) √x)), by its asymptotic series where the terms cancel."""
    small, large = jnp.minimum(x, 15), jnp.maximum(x, 15)
    series = horner([-1 / 8, 1 / 192, -1 / 640, 17 / 14336], large**-2) / large
    return jnp.where(
        x < 15, lax.lgamma(small + 0.5) - lax.lgamma(small) - jnp.log(small) / 2, series
    )


def central_width(level: float) -> float:
    """The x for which a standard normal lies between −x and x with this probability."""
    return NormalDist().inv_cdf(check_level(level)[1])
