import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from sunjax.numerics import intervals, tails, uniforms
from sunjax.numerics.special import _log_by_series, upper_quantile
from sunjax.numerics.tails import weight_gap

BOUNDS = np.concatenate([np.linspace(-9, 9, 181), [15, 39, 1e3, 1e5]])
SEED = np.array([7, 11], np.uint32)


def log_tail_ratio(t, excess):
    """log Φ̄(t + excess) − log Φ̄(t), without cancellation for t ≥ 0."""
    scaled = special.erfcx((t + excess) / 2**0.5) / special.erfcx(t / 2**0.5)
    return np.log(scaled) - excess * (t + excess / 2)


@pytest.mark.precision
def test_tail_and_hazard_match_scipy(dtype):
    t, eps = BOUNDS.astype(dtype), np.finfo(dtype).eps
    exact = t.astype(float)
    assert_allclose(tails.log_tail(t), special.log_ndtr(-exact), rtol=20 * eps, atol=20 * eps)
    hazard = (2 / np.pi) ** 0.5 / special.erfcx(exact / 2**0.5)
    # Rounding t²/2 costs the density t²/2 units in the last place.
    assert_allclose(tails.tail_moments(t).mean, hazard, rtol=120 * eps)
    assert_allclose(tails.upper_tail(t[:181]), special.ndtr(-exact[:181]), rtol=120 * eps)


@pytest.mark.precision
def test_far_tail_moments(dtype):
    t = np.array([5, 8, 40, 1000], dtype)
    moments = tails.tail_moments(t)
    assert_allclose(moments.excess, [0.18650397, 0.12136811, 0.024968847, 0.000999998], rtol=1e-6)
    assert_allclose(
        tails.log_tail(t), [-15.064998, -35.013437, -804.608442, -500007.8267], rtol=1e-6
    )
    assert_allclose(
        moments.variance[2:], (1 - 6 / t[2:] ** 2 + 50 / t[2:] ** 4) / t[2:] ** 2, rtol=3e-6
    )


@pytest.mark.precision
def test_quantile_matches_scipy(dtype):
    v = np.concatenate([np.logspace(-25, -1, 200), np.linspace(0.1, 0.99999, 200)]).astype(dtype)
    eps = np.finfo(dtype).eps
    assert_allclose(
        upper_quantile(v), -special.ndtri(v.astype(float)), rtol=30 * eps, atol=30 * eps
    )


def test_series_logarithm_equals_the_builtin(float64):
    x = np.logspace(-300, 300, 1001)
    assert_allclose(jax.jit(_log_by_series)(x), np.log(x), rtol=1e-15, atol=1e-16)


@pytest.mark.parametrize("highest", [6, np.inf])
@pytest.mark.precision
def test_draws_invert_the_tail(dtype, highest):
    t, u = (
        x.astype(dtype)
        for x in np.meshgrid(BOUNDS[(BOUNDS >= 0) & (highest >= BOUNDS)], [1e-9, 0.01, 0.5, 0.99])
    )
    excess, scaled = tails.draw_excess(t, u)
    eps = np.finfo(dtype).eps
    assert_allclose(log_tail_ratio(t.astype(float), np.float64(excess)), np.log(u), atol=2000 * eps)
    assert_allclose(scaled, np.log(special.erfcx(t.astype(float) / 2**0.5) / 2), atol=50 * eps)


def test_draw_derivatives_match_differences(float64):
    t, u, h = np.array([-8, -1, 0, 2, 7, 40.0]), np.full(6, 0.3), 1e-5
    for dt, du in (1.0, 0.0), (0.0, 1.0):
        slopes = jax.jvp(tails.draw_excess, (t, u), (dt + 0 * t, du + 0 * u))[1]
        up, down = (np.array(tails.draw_excess(t + s * dt, u + s * du)) for s in (h, -h))
        assert_allclose(slopes, (up - down) / (2 * h), atol=1e-5)


@pytest.mark.precision
def test_interval_moments_match_quadrature(dtype):
    near = np.array([6, -0.3, -3, 1, 30, 30, 0, -1], dtype)
    width = np.array([0.5, 0.7, 8, 1e-4, 0.01, 0.2, 1.5, 2.1], dtype)
    interval = intervals.Interval(np.ones_like(near), near, width)
    share, (_, excess, variance) = jax.jit(
        lambda x: (intervals.log_share(x), intervals.interval_moments(x))
    )(interval)
    for i, (a, w) in enumerate(zip(near.astype(float), width.astype(float), strict=True)):
        mass, first, second = (
            integrate.quad(lambda s, a=a, k=k: s**k * np.exp(-s * (a + s / 2)), 0, w)[0]
            for k in range(3)
        )
        whole = (np.pi / 2) ** 0.5 * special.erfcx(a / 2**0.5)
        exact = mass / whole, first / mass, second / mass - (first / mass) ** 2
        rtol = 1e-4 if dtype == np.float32 else 1e-9
        assert_allclose([np.exp(share[i]), excess[i], variance[i]], exact, rtol=rtol)


@pytest.mark.precision
def test_a_term_of_the_log_acceptance_is_the_gap_to_the_tangent(dtype):
    near, shift = (x.astype(dtype) for x in np.meshgrid([-3, -0.2, 0.4, 5], [-1.5, -0.1, 0.3, 2]))
    change = tails.scaled_log_tail(near + shift) - tails.scaled_log_tail(near)
    hazard, excess, _ = tails.tail_moments(near)
    t = near.astype(float)
    tangent = special.log_ndtr(-t) - shift * stats.norm.pdf(t) / stats.norm.sf(t)
    gap = weight_gap(shift, change, near, hazard, excess)
    assert_allclose(gap, special.log_ndtr(-t - shift) - tangent, atol=100 * np.finfo(dtype).eps)


def test_threefry_is_jaxs_generator():
    rows, columns = np.arange(5, dtype=np.uint32), np.arange(100, 105, dtype=np.uint32)
    ours = jnp.concatenate(uniforms.threefry(SEED, rows, columns))
    assert_array_equal(ours, threefry_2x32(SEED, np.concatenate([rows, columns])))


@pytest.mark.precision
def test_stratified_uniforms_fill_every_stratum_and_rows_are_independent(dtype):
    u = np.asarray(jax.jit(lambda s: uniforms.stratified_uniforms(s, (40, 127 * 100), dtype))(SEED))
    gaps = np.diff(np.sort(u.reshape(-1, 127)), axis=1)
    assert_allclose(gaps, 1 / 127, atol=1e-6)
    correlation = np.corrcoef(u)[np.triu_indices(40, 1)]
    assert 0 < u.min() <= u.max() < 1
    assert abs(correlation.std() * u.shape[1] ** 0.5 - 1) < 0.15
