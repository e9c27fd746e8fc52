"""Outcomes that are given by a log probability."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sunjax
from tests import cases, oracles
from tests.cases import key

EXPOSURE = np.array([1.0, 2.0, 0.5, 3.0, 1.0, 0.0, 2.0, 1.0])
COUNTS = np.array([0, 3, 1, 9, np.nan, 0, 0, 2])


class Gamma(sunjax.Likelihood):
    shape: float

    def log_prob(self, y, signal):
        return jax.scipy.stats.gamma.logpdf(y, self.shape, scale=self.mean(signal) / self.shape)

    def sample(self, key, signal):
        return self.mean(signal) * jax.random.gamma(key, self.shape, signal.shape) / self.shape

    def mean(self, signal):
        return jnp.exp(signal)


def exact(log_prob, y, W):
    """By quadrature. `log_prob(t, signal)` is that of y[t]."""

    def factor(signal, V, t):
        t = int(t[0])
        return np.ones(len(signal)) if np.isnan(y[t]) else np.exp(log_prob(t, signal[:, 0]))

    steps = np.arange(len(y), dtype=float)
    return oracles.quadrature(cases.walk(len(y), W=W), steps, limit=10, points=401, factor=factor)


def exact_counts(W=0.2, scale=1.0):
    return exact(
        lambda t, x: stats.poisson.logpmf(COUNTS[t], scale * EXPOSURE[t] * np.exp(x)), COUNTS, W
    )


def counts(W=0.2, scale=1.0):
    return sunjax.level(W).replace(outcome=sunjax.Poisson(scale * EXPOSURE))


def assert_close_to(truth, model, y):
    ep, estimate = (
        sunjax.ep_smoother(model, y),
        sunjax.log_marginal_likelihood(key(), model, y, 4000),
    )
    n = len(truth.smooth_mean)
    assert ep.ok and estimate.ok and estimate.stderr < 0.03
    assert abs(estimate.value - truth.log_likelihood) < 4 * estimate.stderr + 1e-3
    assert (np.abs(ep.mean[:n] - truth.smooth_mean) < 0.02 * truth.smooth_sd).all()
    assert_allclose(cases.sds(ep.cov[:n]), truth.smooth_sd, rtol=0.02)
    return estimate


@pytest.mark.slow
def test_counts_with_an_exposure_match_quadrature(dtype):
    assert_close_to(exact_counts(), counts(), COUNTS)


@pytest.mark.slow
def test_loo_of_a_count_is_its_probability_under_the_cavity():
    """The cavity is the Gaussian that this count turns into one with EP's moments."""
    ep, x = sunjax.ep_smoother(counts(), COUNTS), np.linspace(-10, 10, 2001)
    factor = stats.poisson.pmf(COUNTS[3], EXPOSURE[3] * np.exp(x))

    def tilted(cavity):
        return stats.norm.pdf(x, *cavity) * factor * (x[1] - x[0])

    def mismatch(cavity):
        mean = np.average(x, weights=tilted(cavity))
        variance = np.average((x - mean) ** 2, weights=tilted(cavity))
        return [mean - ep.mean[3].item(), variance - ep.cov[3].item()]

    expected = np.log(tilted(optimize.fsolve(mismatch, [ep.mean[3].item(), 0.5])).sum())
    assert_allclose(sunjax.loo(counts(), COUNTS).log_prob[3], expected, atol=0.01)


@pytest.mark.slow
def test_polio():
    y = np.loadtxt(
        cases.reference_dir() / "data" / "polio.csv", delimiter=",", skiprows=1, usecols=1
    )
    model = sunjax.regression(np.ones((168, 1)), W=0.3, G=0.6, P0=0.47)
    truth = cases.reference("polio_poisson")
    estimate = assert_close_to(truth, model.replace(outcome=sunjax.Poisson()), y)
    assert abs(estimate.value - truth.log_likelihood) < 0.03
    model = model.replace(outcome=sunjax.Poisson())
    draws = sunjax.sample_posterior(key(), model, y, 1000)
    cases.assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd, 1e-3)
    result = sunjax.run_filter(key(), model, y, sunjax.RaoBlackwell(20_000))
    assert draws.ok and result.ok and abs(result.log_likelihood - truth.log_likelihood) < 0.3
    assert (
        np.abs(result.mean - truth.filter_mean) < 5 * truth.filter_sd / result.ess.min() ** 0.5
    ).all()


@pytest.mark.slow
def test_a_users_own_likelihood_matches_quadrature():
    y = np.array([0.5, 2.0, np.nan, 1.2, 7.0, 3.0])
    truth = exact(lambda t, x: stats.gamma.logpdf(y[t], 2, scale=np.exp(x) / 2), y, 0.2)
    assert_close_to(truth, sunjax.level(0.2).replace(outcome=Gamma(2.0)), y)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ep", "paths"])
def test_the_gradient_in_W_and_in_a_field_matches_quadrature(name):
    def value(x):
        if name == "ep":
            return sunjax.ep_smoother(counts(*x), COUNTS).log_likelihood
        return sunjax.log_marginal_likelihood(key(), counts(*x), COUNTS, 40_000).value

    x = np.array([0.2, 3.0])
    ends = [[exact_counts(*(x + s * h)).log_likelihood for s in (1, -1)] for h in 1e-4 * np.eye(2)]
    assert_allclose(jax.grad(value)(x), np.subtract(*np.transpose(ends)) / 2e-4, rtol=0.04)


@pytest.mark.slow
def test_counts_beside_signs_multiply_their_likelihoods():
    signs, sign = np.array([1, 0, 0, 1, 1, np.nan, 1, 0]), sunjax.level(0.1)
    both = sunjax.stack_series([counts(), sign]), np.column_stack([COUNTS, signs])
    truth = (
        exact_counts().log_likelihood
        + oracles.quadrature(cases.walk(8, W=0.1), signs).log_likelihood
    )
    value, stderr, ok = sunjax.log_marginal_likelihood(key(), *both)
    assert ok and abs(value - truth) < 4 * stderr < 0.05


@pytest.mark.parametrize("count", [0, 1, 19, 20, 1e3, 1e6])
def test_a_poisson_log_probability_keeps_its_digits(count):
    signal = np.float32(np.log(count + 0.5) + 2 / (count + 1) ** 0.5)
    found = sunjax.Poisson().log_prob(jnp.float32(count), signal)
    assert_allclose(found, stats.poisson.logpmf(count, np.exp(np.float64(signal))), rtol=1e-3)


def test_a_likelihood_is_a_pytree_of_its_fields_and_pickles():
    assert jax.tree.leaves(Gamma(shape=2)) == [2] and repr(Gamma(2)) == "Gamma(shape=2.0)"
    assert pickle.loads(pickle.dumps(counts())).outcome == counts().outcome != sunjax.Poisson()


@pytest.mark.parametrize(("row", "value"), [(1, -1), (2, 0.5), (5, 1)])
def test_what_is_no_count_is_refused_with_its_row(row, value):
    with pytest.raises(ValueError, match=rf"y\[{row}\] is {value}"):
        sunjax.ep_smoother(counts(), np.where(np.arange(8) == row, value, COUNTS))


def test_exact_methods_refuse_a_likelihood_and_name_the_way():
    for method in sunjax.sun_filter, lambda *x: sunjax.sample_smoothing(key(), *x, 5):
        with pytest.raises(ValueError, match="sample_posterior"):
            method(counts(), COUNTS)
