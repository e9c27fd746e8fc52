"""Likelihoods with two maxima or none, checks that mislead, and long waits."""

import signal
import threading
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import sunjax
from sunjax.runtime import waiting
from tests import cases
from tests.cases import key

RUNS = np.tile([0.0] * 20 + [1.0] * 4, 8)
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("start", [1e-6, 0.01, 30])
def test_the_higher_of_two_maxima_is_found_from_any_start(start):
    result = sunjax.fit_W(key(), sunjax.level(start), RUNS[:180], log_prior=lambda W: -2 * W[0])
    assert result.ok and abs(result.params[0] - 1.66) < 0.1 * result.stderr[0]
    assert abs(result.log_likelihood.value + 63.6) < 4 * result.log_likelihood.stderr + 0.05


def test_a_log_variance_that_runs_to_zero_is_tried_higher_too():
    def build(x):
        return sunjax.level(jnp.exp(x))

    result = sunjax.fit(key(), build, -6.0, RUNS[:180], log_prior=lambda x: -2 * jnp.exp(x))
    assert result.ok and abs(result.params - np.log(1.66)) < 0.1 * result.stderr


def test_a_W_that_grows_without_bound_is_named():
    with pytest.warns(sunjax.SunjaxWarning, match="W grows without bound.*log_prior"):
        assert not sunjax.fit_W(key(), sunjax.level(0.01), RUNS).ok


def test_so_is_one_that_runs_away_only_under_the_true_likelihood():
    X = sunjax.datasets.seattle_rain().X[:365]
    with pytest.warns(sunjax.SunjaxWarning, match="W grows without bound"):
        assert not sunjax.fit_W(key(), sunjax.regression(X, W=0.01), X[:, 1]).ok


@pytest.mark.parametrize("value", [0.0, 2.5])
def test_a_constant_measurement_has_an_unbounded_likelihood(value):
    def build(x):
        return sunjax.level(jnp.exp(x[1])).replace(V=jnp.exp(x[0]), outcome=sunjax.Continuous())

    with pytest.warns(sunjax.SunjaxWarning, match="likelihood is unbounded"):
        assert not sunjax.fit(key(), build, np.zeros(2), np.full(100, value)).ok
    assert sunjax.fit_W(key(), build(np.zeros(2)), np.full(100, value)).ok


@cases.quietly
@pytest.mark.parametrize(("W", "exact"), [(0, -13.14), (0.1, -16.38), (1, -17.93), (4, -18.58)])
def test_loo_of_rare_events_is_right_or_flagged(W, exact):
    result = sunjax.loo(sunjax.level(W), np.isin(np.arange(300), [40, 200]))
    assert result.ok == (W == 0) == (abs(result.log_prob.sum() - exact) < 1)


def test_loo_of_ordinary_series_is_not_flagged():
    X, y = cases.series("seattle_rain")
    assert all(sunjax.loo(sunjax.regression(X, W=W), y).ok for W in (0, 0.01, 0.05))
    rat = np.loadtxt(cases.reference_dir() / "data" / "rat.csv", delimiter=",", skiprows=1)[:1460]
    assert sunjax.loo(sunjax.regression(np.c_[np.ones(1460), rat[:, 1]], W=1e-3), rat[:, 0]).ok


def test_scores_and_probabilities_of_measurements_point_the_way():
    model, y = sunjax.level(0.1).replace(outcome=sunjax.Continuous()), np.array([0.3, 1.2])
    result = sunjax.run_filter(key(), model, y, sunjax.EKF())
    for outcome in model.outcome, None:
        with pytest.raises(ValueError, match="Use residuals"):
            sunjax.scores(result.predictive_prob, y, outcome=outcome)
    with pytest.warns(sunjax.SunjaxWarning, match="observation_bands"):
        sunjax.predictive_bands(key(), model, result)


def long_series():
    return sunjax.level(0.1), np.arange(300_000) // 7 % 2


LONG_CALLS = {
    "posterior": lambda: sunjax.sample_posterior(key(), *long_series(), 100),
    "fit": lambda: sunjax.fit_W(key(), *long_series()),
    "filter": lambda: sunjax.run_filter(
        key(), sunjax.level(0.1), np.ones(500), sunjax.RaoBlackwell(10**6)
    ),
}


@pytest.mark.parametrize("name", LONG_CALLS)
def test_a_long_call_says_so_and_stops_on_ctrl_c(name, monkeypatch, request):
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(waiting, "PATIENCE", 1.0)
    announced = []

    def interrupt(message, *_):
        announced.append(str(message))
        threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()

    with warnings.catch_warnings(action="always"), pytest.raises(KeyboardInterrupt):
        warnings.showwarning = interrupt
        LONG_CALLS[name]()
    assert "Ctrl-C stops it" in announced[0]
