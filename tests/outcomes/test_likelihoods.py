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
    other = oracles.quadrature(cases.walk(8, W=0.1), signs)
    value, stderr, ok = sunjax.log_marginal_likelihood(key(), *both)
    assert (
        ok and abs(value - exact_counts().log_likelihood - other.log_likelihood) < 4 * stderr < 0.05
    )


@pytest.mark.slow
def test_a_stream_of_counts_resumes_from_a_file_as_if_it_had_not_stopped(tmp_path):
    method, truth = sunjax.Lookahead(cases.MANY, k=2), exact_counts()
    first = sunjax.run_filter(key(), counts().window(0, 4), COUNTS[:4], method)
    sunjax.save_state(tmp_path / "state", first.state)
    second, again = (
        sunjax.run_filter(key(), counts().window(4, 8), COUNTS[4:], method, state=state)
        for state in (first.state, sunjax.load_state(tmp_path / "state"))
    )
    assert second.ok and (second.mean == again.mean).all()
    noise = 4 * np.sqrt((1 / first.ess + 1 / second.ess).sum())
    assert abs(first.log_likelihood + second.log_likelihood - truth.log_likelihood) < noise
    assert (np.abs(second.mean - truth.filter_mean[4:]) < noise * truth.filter_sd[4:]).all()


@pytest.mark.slow
def test_a_field_is_learnt():
    y = np.random.default_rng(0).negative_binomial(3, 0.3, 400)

    def build(x):
        fixed = sunjax.level(0.0, P0=0.0, a0=np.log(7.0))
        return fixed.replace(outcome=sunjax.NegativeBinomial(jnp.exp(x)))

    def loss(x):
        return -stats.nbinom.logpmf(y, np.exp(x), np.exp(x) / (np.exp(x) + 7)).sum()

    result, best = sunjax.fit(key(), build, 0.0, y), optimize.minimize_scalar(loss, (0, 2))
    assert result.ok
    assert_allclose([result.params, result.log_likelihood.value], [best.x, -best.fun], atol=0.01)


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
