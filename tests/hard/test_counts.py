"""Counts that are huge, rare or far from the prior, and likelihoods with several modes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sunjax
from tests import cases, oracles
from tests.cases import key

pytestmark = pytest.mark.slow
N = 8


def exact(log_prob, y, W, P0, a0=0.0, limit=12):
    """For a level, by quadrature around a0."""

    def factor(signal, V, t):
        return np.exp(log_prob(y[int(t[0])], a0 + signal[:, 0]))

    steps = np.arange(len(y), dtype=float)
    return oracles.quadrature(
        cases.walk(len(y), W, P0), steps, limit=limit, points=1201, factor=factor
    )


def assert_right(model, y, truth, a0=0.0):
    estimate, draws = (
        sunjax.log_marginal_likelihood(key(), model, y),
        sunjax.sample_posterior(key(), model, y, 1000),
    )
    assert estimate.ok and draws.ok
    assert abs(estimate.value - truth.log_likelihood) < 4 * estimate.stderr + 2e-3 < 0.1
    cases.assert_moments(np.float64(draws.samples) - a0, truth.smooth_mean, truth.smooth_sd, 2e-6)


def test_rare_events_among_thousands_of_trials():
    trials = 1000 * np.array([20, 18, 22, 25, 19, 21, 30, 24])
    model = sunjax.level(0.001).replace(outcome=sunjax.Binomial(trials))
    ep = sunjax.ep_smoother(model, [2, 0, 1, 3, 0, 1, 4, 2])
    assert_allclose(special.ndtr(ep.mean[-1, 0]), 7.43e-5, rtol=2e-3)


def test_ten_million_trials_a_step():
    y = np.random.default_rng(0).binomial(10**7, special.ndtr(0.5 + 1e-3 * np.sin(np.arange(N))))
    truth = exact(
        lambda y, x: stats.binom.logpmf(y, 10**7, special.ndtr(x)), y, 1e-6, 4e-6, 0.5, 0.02
    )
    model = sunjax.level(1e-6, P0=4e-6, a0=0.5).replace(outcome=sunjax.Binomial(np.full(N, 1e7)))
    assert_right(model, y, truth, 0.5)


@pytest.mark.parametrize(
    ("y", "W", "P0", "a0", "limit"),
    [
        (np.random.default_rng(0).poisson(1e6, N), 1e-6, 1e-5, np.log(1e6), 0.03),
        (np.zeros(N), 0.1, 3, 0, 14),
        (np.array([3, 5, 2, 4, 4, 6, 3, 2]), 0.01, 0.04, -3, 8),
    ],
    ids=["near a million", "all zeros", "a start 20 sds away"],
)
def test_hard_counts(y, W, P0, a0, limit):
    truth = exact(lambda y, x: stats.poisson.logpmf(y, np.exp(x)), y, W, P0, a0, limit)
    assert_right(
        sunjax.level(W, P0=P0, a0=a0).replace(outcome=sunjax.Poisson(np.ones(N))), y, truth, a0
    )


def test_one_step_of_many_trials_does_not_count_against_the_size():
    trials, X = np.r_[1000, np.ones(9999)], np.random.default_rng(0).normal(size=(10_000, 20))
    model = sunjax.regression(X, W=1e-4).replace(outcome=sunjax.Binomial(trials))
    assert sunjax.ep_smoother(model, np.r_[400, X[1:, 0] > X[1:, 1] + np.sin(np.arange(9999))]).ok


def test_a_state_for_each_competitor_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(sunjax.models.model, "most_memory", lambda: 2**34)
    model = sunjax.regression(np.ones((20_000, 300)), W=0.01, times=np.arange(20_000))
    with pytest.raises(ValueError, match="use rate"):
        sunjax.ep_smoother(model, np.ones(20_000))


@cases.quietly
def test_outliers_and_shifts_are_right_or_flagged():
    random, right = np.random.default_rng(0), 0
    for i in range(12):
        W, df, scale = (
            10 ** random.uniform(-2, -0.5),
            random.choice([2.0, 4.0]),
            random.uniform(0.3, 1),
        )
        y = np.cumsum(random.normal(size=100)) * W**0.5 / 2 + scale * random.standard_t(
            df, 100
        ).clip(-8, 8)
        y[50 : [100, 53, 57][i % 3]] += random.uniform(2, 7)
        model = sunjax.level(W).replace(outcome=sunjax.StudentT(df, scale))
        truth = exact(
            lambda y, x, t=(df, scale): stats.t.logpdf(y, t[0], x, t[1]), y, W, 3, limit=18
        )
        ep, draws = sunjax.ep_smoother(model, y), sunjax.sample_posterior(key(), model, y, 1000)
        assert not ep.ok or abs(ep.log_likelihood - truth.log_likelihood) < 0.2
        if draws.ok:
            cases.assert_moments(draws.samples, truth.smooth_mean, truth.smooth_sd, 5e-3)
            right += 1
    assert right >= 6


def test_two_modes_are_flagged():
    y = np.r_[np.full(50, -4.0), np.full(50, 4.5)]
    y[:50:2], y[50::2] = 4.5, -4.0
    with pytest.warns(sunjax.SunjaxWarning, match="several modes"):
        assert not sunjax.ep_smoother(
            sunjax.level(1e-4).replace(outcome=sunjax.StudentT(2, 0.3)), y
        ).ok
