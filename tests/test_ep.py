import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sunjax
from tests import cases, oracles
from tests.cases import LONG


@pytest.mark.parametrize("name", ["drifting", "general", "multivariate"])
def test_the_fixed_point_is_that_of_dense_ep(dtype, name):
    arrays, y, _ = cases.case(name)
    ep, (mean, sd) = sunjax.ep_smoother(*cases.padded_case(name)[:2]), oracles.dense_ep(arrays, y)
    atol = 1e-4 if dtype == np.float32 else 1e-7
    assert_allclose([ep.mean[: len(y)], cases.sds(ep.cov[: len(y)])], [mean, sd], atol=atol)


@pytest.mark.parametrize("name", ["cac40_97", "cac40_241", "seattle_rain"])
def test_moments_and_likelihood_are_close_to_exact(dtype, name):
    model, y, truth = cases.padded_case(name)
    ep, n, atol = sunjax.ep_smoother(model, y), len(truth.smooth_mean), 0.002
    assert ep.ok and ep.mean.dtype == dtype
    assert_allclose(ep.mean[:n], truth.smooth_mean, atol=atol)
    assert_allclose(cases.sds(ep.cov[:n]), truth.smooth_sd, atol=atol)
    assert_allclose(ep.log_likelihood, truth.log_likelihood, atol=0.03)


def test_one_observation_is_exact(dtype):
    arrays = cases.walk(1, W=0.5)
    truth, ep = oracles.quadrature(arrays, [1]), sunjax.ep_smoother(*cases.pad(arrays, [1], LONG))
    expected = truth.smooth_mean[0, 0], truth.smooth_sd[0, 0] ** 2, np.log(0.5)
    assert_allclose([ep.mean[0, 0], ep.cov[0, 0, 0], ep.log_likelihood], expected, rtol=1e-4)


def test_everything_missing_gives_the_prior(dtype):
    model, y, _ = cases.padded_case("general")
    ep, (mean, cov) = sunjax.ep_smoother(model, y * np.nan), oracles.prior_moments(model, 8)
    assert_allclose(ep.mean, mean, atol=1e-5)
    assert_allclose(ep.cov, cov, atol=1e-5)
    assert abs(ep.log_likelihood) < 1e-20


def test_gradient_is_that_of_the_value(float64):
    model, y, _ = cases.padded_case("general")
    gradient = jax.grad(lambda model: sunjax.ep_smoother(model, y).log_likelihood)(model)
    for name, direction in cases.directions(model):
        up, down = (
            sunjax.ep_smoother(model.replace(**{name: getattr(model, name) + h * direction}), y)
            for h in (1e-5, -1e-5)
        )
        slope = (up.log_likelihood - down.log_likelihood) / 2e-5
        assert_allclose((getattr(gradient, name) * direction).sum(), slope, rtol=1e-5)


@pytest.mark.parametrize("P0", [3.0, 1e6])
@pytest.mark.parametrize("name", ["ones", "two_regimes", "rare", "switching"])
def test_converges_on_hard_series(dtype, name, P0):
    y = cases.case(name)[1]
    ep = sunjax.ep_smoother(*cases.pad(cases.walk(len(y), P0=P0), y, LONG))
    assert ep.ok and (np.linalg.eigvalsh(ep.cov) > 0).all()


def test_a_second_derivative_is_refused():
    hessian = jax.hessian(lambda W: sunjax.ep_smoother(sunjax.level(W), [1]).log_likelihood)
    with pytest.raises(NotImplementedError, match="log_marginal_likelihood"):
        jax.eval_shape(hessian, 0.1)


def test_a_problem_beyond_float32_is_reported():
    X, y = cases.series("seattle_rain")
    with pytest.warns(sunjax.SunjaxWarning, match="float64"):
        ep = sunjax.ep_smoother(*cases.pad(cases.walk(X[:, :1] * [1, 0.7], P0=1e14), y, LONG))
    assert not ep.ok and np.isnan(ep.log_likelihood)
