"""Models on which an approximation, or a way of reading an argument, is far off."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sunjax
from tests.cases import key


@pytest.mark.slow
def test_a_signal_far_above_its_counts_is_flagged():
    counts = sunjax.level(0.1).replace(outcome=sunjax.Poisson())
    with pytest.warns(sunjax.SunjaxWarning, match="offset"):
        assert not sunjax.ep_smoother(counts.replace(offset=1e4), np.ones(5)).ok
    assert sunjax.ep_smoother(counts.replace(offset=30.0), np.ones(5)).ok


@pytest.mark.slow
def test_the_gaussian_filter_learns_the_persistence_of_rain():
    y = sunjax.datasets.seattle_rain().y

    def log_likelihood(g):
        model = sunjax.ar1(g, 1.49).replace(offset=-0.44)
        return sunjax.run_filter(key(), model, y, sunjax.EKF()).log_likelihood

    grid = np.arange(0.70, 0.95, 0.01)
    values = np.array([log_likelihood(g) for g in grid])
    assert_allclose(grid[values.argmax()], 0.79, atol=0.011)
    assert_allclose(log_likelihood(0.787), -836.6, atol=0.1)


def test_a_field_that_could_be_by_step_or_by_series_is_flagged():
    exposure, y = np.array([0.2, 1, 30]), np.array([[0, 1, 28], [1, 2, 33], [0, 0, 25.0]])
    three = sunjax.stack_series([sunjax.level(0.1)] * 3)

    def log_likelihood(exposure):
        model = three.replace(outcome=sunjax.Poisson(exposure))
        return sunjax.ep_smoother(model, y).log_likelihood

    with pytest.warns(sunjax.SunjaxWarning, match=r"\(3, 1\) for each step, or \(1, 3\)"):
        as_read = log_likelihood(exposure)
    with warnings.catch_warnings(action="error"):
        assert_allclose(log_likelihood(exposure[:, None]), as_read, rtol=1e-5)
        by_series = log_likelihood(np.tile(exposure, (3, 1)))
        assert_allclose(log_likelihood(exposure[None]), by_series, rtol=1e-5)
    assert by_series > as_read + 10


def test_a_value_for_each_series_serves_any_number_of_steps():
    outcome = sunjax.Poisson([[0.25, 30]])
    pair = sunjax.stack_series([sunjax.level(1e-9, P0=1e-9)] * 2).replace(outcome=outcome)
    assert pair.num_steps is None
    assert pair.window(2, 4).outcome == pair.at(5).outcome == outcome
    means = sunjax.simulate(key(), pair, 400).y.mean(0)
    assert_allclose(means**0.5, np.sqrt([0.25, 30]), atol=4 * 0.5 / 400**0.5)
    assert sunjax.stack_series([pair, sunjax.level(1)]).outcome[1] == sunjax.Poisson(30.0)


def long_runs(log_variance):
    return sunjax.ar1(0.98, jnp.exp(log_variance) * (1 - 0.98**2))


def by_grid(log_variance, y):
    """The log likelihood of `long_runs`, by a filter on a grid."""
    sd = np.exp(log_variance / 2)
    x, h = np.linspace(-6 * sd, 6 * sd, 401, retstep=True)
    transition = h * stats.norm.pdf(x[:, None], 0.98 * x, sd * (1 - 0.98**2) ** 0.5)
    law, total, factors = h * stats.norm.pdf(x, 0, sd), 0.0, special.ndtr([-x, x])
    for value in y.astype(int):
        law = factors[value] * (transition @ law)
        total += np.log(law.sum())
        law /= law.sum()
    return total


@pytest.mark.slow
def test_hundreds_of_long_runs_get_the_true_likelihood_and_its_maximum():
    truth = np.log(70.0)
    y = np.asarray(sunjax.simulate(key(), long_runs(truth), 10_000).y).ravel()
    fitted = sunjax.fit(jax.random.key(1), long_runs, truth, y, num_samples=400)
    best, found = float(fitted.params), fitted.log_likelihood
    below, at, above = (by_grid(best + step, y) for step in (-0.1, 0, 0.1))
    assert fitted.ok
    assert abs(found.value - at) < 4 * found.stderr
    assert at - sunjax.ep_smoother(fitted.model, y).log_likelihood > 10
    curvature = (2 * at - above - below) / 0.1**2
    gain_left = ((above - below) / 0.2) ** 2 / (2 * curvature)
    assert gain_left < 2 * found.stderr
    assert_allclose(fitted.stderr, curvature**-0.5, rtol=0.25)
