"""Residuals and prediction intervals: against statsmodels, and on series from the model."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from tests import cases
from tests.cases import key
from tests.outcomes import kinds


def textbook(name):
    """The series, statsmodels' options, and our model for the logs of its variances."""
    if name == "nile":
        y = sm.datasets.nile.load_pandas().data.volume
        return y, {"level": "llevel"}, lambda W: sunjax.level(W[0], a0=1000, P0=1e9)
    y = sm.datasets.co2.load_pandas().data.co2.resample("MS").mean()
    options = {"level": "lltrend", "freq_seasonal": [{"period": 12, "harmonics": 2}]}

    def parts(W):
        return sunjax.local_trend(W[:2], a0=315, P0=1e3) + sunjax.seasonal(12, 2, W=W[2], P0=1e3)

    return y, options, parts


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nile", "co2"])
def test_textbook_series_match_statsmodels(name):
    y, options, parts = textbook(name)
    peer = sm.tsa.UnobservedComponents(y.to_numpy(), use_exact_diffuse=True, **options)
    theirs = peer.fit(peer.fit(method="powell", disp=0).params, method="nm", maxiter=2000, disp=0)

    def build(x):
        return parts(jnp.exp(x[1:])).replace(V=jnp.exp(x[0]), outcome=sunjax.Continuous())

    ours = sunjax.fit(key(), build, np.zeros(len(theirs.params)), y)
    assert ours.ok and (np.abs(ours.params - np.log(theirs.params)) < 0.05 * ours.stderr).all()
    smoothed, sd = sunjax.ep_smoother(ours.model, y), theirs.smoothed_state_cov[0, 0] ** 0.5
    assert (np.abs(smoothed.mean[:, 0] - theirs.smoothed_state[0]) < 0.02 * sd).all()
    checked, later = sunjax.residuals(key(), ours.model, y), y.notna() & (np.arange(len(y)) > 12)
    assert_allclose(
        checked.value[later.values], theirs.standardized_forecasts_error[0, later], atol=0.02
    )
    assert_allclose(np.nansum(checked.log_prob), smoothed.log_likelihood, atol=0.02)

    ahead = sunjax.forecast(key(), ours.model, smoothed, 24, num_samples=20_000)
    bands, expected = sunjax.observation_bands(key(), ours.model, ahead), theirs.get_forecast(24)
    error = np.c_[bands.lower, bands.upper] - expected.conf_int(alpha=0.1)
    assert (np.abs(error) < 4 * 2.12 * expected.se_mean[:, None] / 20_000**0.5).all()
    ax = sunjax.plot.signal(smoothed, ours.model, y, forecast=bands)
    assert_allclose(ax.lines[1].get_ydata(), bands.mean[:, 0])
    assert len(sunjax.plot.residuals(checked)[2].patches) == 20
    plt.close("all")


def stationary(kind):
    own = {"binary": sunjax.Binary(), "poisson": sunjax.Poisson(20)}
    outcome = own.get(kind) or kinds.outcome(kind)
    model = sunjax.ar1(0.9, 0.1)
    if kind in ("categorical", "mixed"):
        model = sunjax.shared_factor(model, [1, -1, 0.5])
    return model.replace(outcome=outcome, offset=0.2)


# The mixed model holds a censored, an ordinal and a binomial series.
SLOW = [
    pytest.param(x, marks=pytest.mark.slow) for x in ("binary", "mixed", "categorical", "poisson")
]


@pytest.mark.parametrize("kind", ["continuous", *SLOW])
def test_under_the_model_residuals_are_normal_and_intervals_cover(kind):
    model, n = stationary(kind), 1000
    states, y = map(np.array, sunjax.simulate(key(1), model, n))
    y[::50] = np.nan
    result = sunjax.residuals(key(2), model, y)
    assert result.ok and (np.isnan(result.value) == np.isnan(y)).all()
    for values in np.reshape(result.value, (n, -1)).T:
        values = values[~np.isnan(values)]
        assert stats.kstest(values, "norm").pvalue > 1e-3 < stats.shapiro(values).pvalue
        assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 4 / n**0.5

    bands = sunjax.observation_bands(key(3), model, np.broadcast_to(states, (400, n, 1)))
    y, seen = (y[:, None] == np.arange(3) if kind == "categorical" else y), np.arange(n) % 50 > 0
    closed = ((bands.lower <= y) & (y <= bands.upper))[seen].mean(0)
    opened = ((bands.lower < y) & (y < bands.upper))[seen].mean(0)
    # The ends are values of y, so 90% lies between the coverage without them and with them.
    assert (opened < 0.9 + 4 * 0.3 / n**0.5).all() and (closed > 0.9 - 4 * 0.3 / n**0.5).all()


@pytest.mark.slow
def test_log_probabilities_are_the_exact_forecasts_and_a_wrong_model_shows():
    arrays, y, truth = cases.case("drifting")
    result = sunjax.residuals(key(), cases.build(arrays), y)
    prob = truth.predictive_prob.ravel()
    assert_allclose(np.exp(result.log_prob), y * prob + (1 - y) * (1 - prob), atol=0.5 / 2000**0.5)
    model = stationary("continuous")
    y = sunjax.simulate(key(), model.replace(V=4.0), 1000).y
    assert sunjax.residuals(key(), model, y).value.std() > 1.7
