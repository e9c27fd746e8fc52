import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_ndtr

import sunjax
from tests import cases, oracles
from tests.cases import LONG, WIDE


@pytest.mark.parametrize("name", ["drifting", "general", "multivariate"])
@pytest.mark.precision
def test_the_fixed_point_is_that_of_dense_ep(dtype, name):
    arrays, y, _ = cases.case(name)
    ep, (mean, sd) = sunjax.ep_smoother(*cases.padded_case(name)[:2]), oracles.dense_ep(arrays, y)
    atol = 1e-4 if dtype == np.float32 else 1e-7
    assert_allclose([ep.mean[: len(y)], cases.sds(ep.cov[: len(y)])], [mean, sd], atol=atol)


@pytest.mark.parametrize("name", ["cac40_97", "cac40_241", "seattle_rain"])
@pytest.mark.precision
def test_moments_and_likelihood_are_close_to_exact(dtype, name):
    model, y, truth = cases.padded_case(name)
    ep, n, atol = sunjax.ep_smoother(model, y), len(truth.smooth_mean), 0.002
    assert ep.ok and ep.mean.dtype == dtype
    assert_allclose(ep.mean[:n], truth.smooth_mean, atol=atol)
    assert_allclose(cases.sds(ep.cov[:n]), truth.smooth_sd, atol=atol)
    assert_allclose(ep.log_likelihood, truth.log_likelihood, atol=0.03)


@pytest.mark.precision
def test_one_observation_is_exact(dtype):
    arrays = cases.walk(1, W=0.5)
    truth, ep = oracles.quadrature(arrays, [1]), sunjax.ep_smoother(*cases.pad(arrays, [1], LONG))
    expected = truth.smooth_mean[0, 0], truth.smooth_sd[0, 0] ** 2, np.log(0.5)
    assert_allclose([ep.mean[0, 0], ep.cov[0, 0, 0], ep.log_likelihood], expected, rtol=1e-4)


@pytest.mark.precision
def test_everything_missing_gives_the_prior(dtype):
    model, y, _ = cases.padded_case("general")
    ep, (mean, cov) = sunjax.ep_smoother(model, y * np.nan), oracles.prior_moments(model, 8)
    assert_allclose(ep.mean, mean, atol=1e-5)
    assert_allclose(ep.cov, cov, atol=1e-5)
    assert abs(ep.log_likelihood) < 1e-20


@pytest.mark.parametrize("P0", [3.0, 1e6])
@pytest.mark.parametrize("name", ["ones", "two_regimes", "rare", "switching"])
@pytest.mark.precision
def test_converges_on_hard_series(dtype, name, P0):
    y = cases.case(name)[1]
    ep = sunjax.ep_smoother(*cases.pad(cases.walk(len(y), P0=P0), y, LONG))
    assert ep.ok and (np.linalg.eigvalsh(ep.cov) > 0).all()


@pytest.mark.parametrize("name", cases.singular_cases())
@pytest.mark.precision
def test_singular_models_are_the_limit_of_regular_ones(dtype, name):
    arrays, y = cases.singular_cases()[name]
    regular = vars(arrays) | {x: getattr(arrays, x) + 1e-9 * np.eye(2) for x in ("W", "P0")}
    ep = sunjax.ep_smoother(*cases.pad(arrays, y, WIDE))
    mean, sd = oracles.dense_ep(cases.plain(**regular), y)
    assert_allclose([ep.mean, cases.sds(ep.cov) ** 2], [mean, sd**2], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"P0": 1e4}, -72.333824), ({"P0": 1e6}, -76.938841), ({"W": 0.0}, -63.8296)],
)
@pytest.mark.parametrize("A", [[[1, 0], [0, 1]], [[1, -10], [0, 1]], [[1e-4, 0], [0, 1e-4]]])
@pytest.mark.precision
def test_vague_static_shifted_and_rescaled_models(dtype, options, expected, A):
    X, y = cases.series("cac40_97")
    arrays = cases.change_coordinates(cases.walk(X, **options), np.array(A))
    assert abs(sunjax.ep_smoother(*cases.pad(arrays, y, LONG)).log_likelihood - expected) < 0.003


def summary(model, y):
    """The log likelihood, and a number that depends on every moment."""
    ep = sunjax.ep_smoother(model, y)
    return jnp.stack([ep.log_likelihood, jnp.sin(ep.mean).sum() + jnp.sin(3 * ep.cov).sum()])


@pytest.mark.slow
def test_gradients_are_those_of_the_values(float64):
    model, y, _ = cases.padded_case("general")
    gradient = jax.jit(jax.jacrev(summary))(model, y)
    for name, direction in cases.directions(model):
        up, down = (
            summary(model.replace(**{name: getattr(model, name) + h * direction}), y)
            for h in (1e-5, -1e-5)
        )
        slope = (getattr(gradient, name) * direction).reshape(2, -1).sum(1)
        assert_allclose(slope, (up - down) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_first_and_second_derivatives_at_zero_W(float64):
    y = cases.series("seattle_rain")[1][:30]

    def values(W):
        return summary(sunjax.level(W), y)

    def slopes(W):
        return jax.jvp(values, (W,), (1.0,))[1]

    first, second = jax.jit(lambda W: jax.jvp(slopes, (W,), (1.0,)))(0.0)
    polynomial = np.polyfit(np.arange(5), [values(1e-4 * i) for i in range(5)], 4)
    assert_allclose([first * 1e-4, second * 1e-8 / 2], polynomial[[3, 2]], rtol=1e-3)


def test_a_problem_beyond_float32_is_reported():
    X, y = cases.series("seattle_rain")
    with pytest.warns(sunjax.SunjaxWarning, match="float64"):
        ep = sunjax.ep_smoother(*cases.pad(cases.walk(X[:, :1] * [1, 0.7], P0=1e14), y, LONG))
    assert not ep.ok and np.isnan(ep.log_likelihood)


@pytest.mark.parametrize(("P0", "true_sd", "ep_sd"), [(1e4, 57.6, 35.2), (3.0, 1.01, 0.96)])
def test_under_separation_the_sd_is_as_short_as_the_manual_says(P0, true_sd, ep_sd):
    x, slope = np.linspace(-1, 1, 50), np.sqrt(P0) * np.linspace(-8, 8, 20_001)
    weights = np.exp(log_ndtr(np.abs(x) * slope[:, None]).sum(1) - slope**2 / P0 / 2)
    assert_allclose(np.sqrt(np.cov(slope, aweights=weights, ddof=0)), true_sd, rtol=0.005)
    ep = sunjax.ep_smoother(*cases.pad(cases.walk(x[:, None], W=0.0, P0=P0), x > 0, LONG))
    assert_allclose(np.sqrt(ep.cov[-1, 0, 0]), ep_sd, rtol=0.005)


@pytest.mark.parametrize("W", [0.0, 0.01])
@pytest.mark.precision
def test_converges_under_separation_and_a_vague_prior(dtype, W):
    X = np.column_stack([np.ones(1460), np.random.default_rng(0).normal(size=1460)])
    ep = sunjax.ep_smoother(*cases.pad(cases.walk(X, W=W, P0=1e4), X[:, 1] > 0.3, LONG))
    assert ep.ok and abs(ep.mean[-1, 0] / ep.mean[-1, 1] + 0.3) < 0.03


@pytest.mark.slow
def test_a_slow_approach_is_not_taken_for_rounding():
    def first_state():
        ep = sunjax.ep_smoother(*cases.pad(cases.walk(1000, W=1e-3, P0=100.0), np.ones(1000), LONG))
        return np.array([ep.mean[0, 0], ep.cov[0, 0, 0] ** 0.5], float)

    single = first_state()
    with jax.enable_x64(True):
        double = first_state()
    assert_allclose(single, double, atol=0.01 * double[1])  # What the sweeps accept.


@pytest.mark.slow
def test_a_derivative_in_a_vague_singular_prior_is_right_or_nan():
    X = np.column_stack([np.ones(50), np.linspace(-1, 1, 50)])

    @jax.jit
    @jax.grad
    def slopes(logs, P0):
        model = sunjax.regression(X, W=1e-3 * jnp.exp(logs[0]), P0=P0 * jnp.exp(logs[1]))
        return sunjax.ep_smoother(model, np.arange(50) % 2).log_likelihood

    # The likelihood falls as the root of a vague variance, once for each direction that has one.
    assert_allclose(slopes(np.zeros(2), 1e8 * np.eye(2))[1], -1, atol=0.01)
    assert_allclose(slopes(np.zeros(2), 1e8 * np.diag([1, 0]))[1], -0.5, atol=0.01)
    easy, hard = (slopes(np.zeros(2), size * np.ones((2, 2))) for size in (1e3, 1e8))
    assert_allclose(easy[1], -0.5, atol=0.01)
    assert np.isnan(hard[1]) and abs(hard[0] - easy[0]) < 1e-3
