"""Outcomes whose noise is strongly correlated, and many items whose noise is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import sunjax
from tests.cases import key, said

pytestmark = pytest.mark.slow
M, N = 6, 150


def model(correlation, G=0.0, W=0.0, m=M):
    V = correlation + (1 - correlation) * np.eye(m)
    return sunjax.DynamicProbit(np.eye(m), G, W, V, 0.0, 1.0)


def independent_steps(correlation):
    e = np.random.default_rng(0).normal(size=(N, M + 1))
    return correlation**0.5 * e[:, :1] + (1 - correlation) ** 0.5 * e[:, 1:] > 0


def exact(correlation, y):
    """By quadrature over the common factor."""
    f, ones = np.linspace(-9, 9, 6001), y.sum(1)[:, None]
    t = (correlation / (1 - correlation)) ** 0.5 * f
    each = ones * special.log_ndtr(t) + (M - ones) * special.log_ndtr(-t) - f * f / 2
    return (special.logsumexp(each, 1) + np.log((f[1] - f[0]) / (2 * np.pi) ** 0.5)).sum()


@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_both_likelihoods_match_quadrature(correlation):
    y = independent_steps(correlation)
    expected = exact(correlation, y)
    assert abs(sunjax.ep_smoother(model(correlation), y).log_likelihood - expected) < 0.1
    for seed in range(5):
        value, stderr, ok = sunjax.log_marginal_likelihood(key(seed), model(correlation), y)
        assert ok and abs(value - expected) < 4 * stderr < 0.4


def test_a_fit_finds_the_correlation():
    y = independent_steps(0.9)
    found = sunjax.fit(key(), lambda x: model(jax.nn.sigmoid(x)), 0.0, y)
    best = optimize.minimize_scalar(lambda x: -exact(x, y), bounds=(0.5, 0.99))
    assert found.ok and abs(special.expit(found.params) - best.x) < 0.002
    assert abs(found.log_likelihood.value + best.fun) < 4 * found.log_likelihood.stderr


def test_a_dynamic_model_agrees_with_a_filter():
    dynamic, y = model(0.9, 0.9, 0.02), independent_steps(0.9)
    runs = [sunjax.run_filter(key(i), dynamic, y, sunjax.RaoBlackwell(5000)) for i in range(8)]
    values = np.array([x.log_likelihood for x in runs])
    value, stderr, ok = sunjax.log_marginal_likelihood(key(), dynamic, y)
    assert ok and abs(value - values.mean()) < 4 * np.hypot(stderr, values.std() / 8**0.5)
    draws = sunjax.sample_posterior(key(), dynamic, y, 200, tolerance=0.05)
    sd = np.diag(runs[0].cov[-1]) ** 0.5
    assert draws.ok and (abs(draws.samples[:, -1].mean(0) - runs[0].mean[-1]) < 0.3 * sd).all()


def test_the_correction_is_differentiable_and_fades_with_the_correlation(float64):
    y = independent_steps(0.8)[:12, :2]

    @jax.jit
    @jax.value_and_grad
    def value(x):
        return sunjax.ep_smoother(model(*x, m=2), y).log_likelihood

    x, steps = np.array([0.8, 0.7, 0.2]), 1e-5 * np.eye(3)
    slopes = [(value(x + h)[0] - value(x - h)[0]) / 2e-5 for h in steps]
    assert_allclose(value(x)[1], slopes, rtol=1e-5)
    plain = sunjax.ep_smoother(model(0, 0.7, 0.2, m=2), y).log_likelihood
    assert_allclose(value(x * [0, 1, 1])[0], plain, rtol=1e-9)


@pytest.mark.parametrize("G", [1.04, 1.2])
def test_an_explosive_G_with_correlated_noise(G):
    explosive, y = model(0.5, G, 0.1, m=2), np.tile([[0, 1], [1, 0]], (150, 1))
    found = sunjax.ep_smoother(explosive, y)
    filtered = sunjax.run_filter(key(), explosive, y, sunjax.RaoBlackwell(5000))
    assert found.ok and abs(found.mean).max() < 0.3
    assert_allclose(found.mean[-1], filtered.mean[-1], atol=0.03)


@pytest.mark.parametrize("outcome", [sunjax.Binary(), sunjax.Ordinal([0.0, 0.7])])
def test_items_one_at_a_time_give_what_all_at_once_do(outcome):
    random, n, m = np.random.default_rng(0), 9, 5
    y = np.where(random.random((n, m)) < 0.1, np.nan, random.integers(0, 2, (n, m)))
    F, V = random.normal(size=(n, m, 2)), random.uniform(0.5, 2, m)
    items = sunjax.DynamicProbit(F, 0.9, 0.1, V, 0.3, 1.0, offset=V - 1, outcome=outcome)
    found, dense = sunjax.ep_smoother(items, y), jax.jit(sunjax.ep_smoother)(items, y)
    for ours, theirs in zip(found, dense, strict=True):
        assert_allclose(ours, theirs, atol=1e-3)


def test_a_fit_of_items_names_the_saddle_and_finds_the_loadings():
    def build(loadings):
        return sunjax.shared_factor(sunjax.ar1(0.5, 0.75), loadings)

    loadings = jnp.array([1.0, 0.8, -0.9, 1.2, 0.6])
    y = sunjax.simulate(key(), build(loadings), 200).y
    stuck, message = said(sunjax.fit, key(), build, 0 * loadings, y)
    assert not stuck.ok and "saddle" in message
    found = sunjax.fit(key(), build, 0.3 * jnp.sign(loadings), y)
    assert found.ok and (abs(found.params - loadings) < 4 * found.stderr).all()
