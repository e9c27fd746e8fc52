import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sunjax
from tests.cases import key

R = 40_000


def test_a_lagged_outcome_is_fed_back():
    model = sunjax.regression([[1, 0]], W=0.0).replace(F=[[1, 0]])
    ahead = sunjax.forecast(
        key(), model, np.tile([-1, 2], (R, 1)), 5, lagged={1: 1}, history=[0, 1]
    )
    for mean in ahead.prob.mean(0), sunjax.probability_bands(model, ahead).mean:
        assert_allclose(mean[:, 0], [0.841, 0.733, 0.659, 0.609, 0.574], atol=2 / R**0.5)


def test_each_path_reads_its_own_outcomes_at_any_lag_and_series():
    unit, history = np.eye(2), np.array([[0, 1], [1, 0], [1, 1]])
    model = sunjax.DynamicProbit(unit, unit, 0 * unit, unit, [0, 0], unit)
    lagged = {0: (1, 3), 1: (0, 1)}
    ahead = sunjax.forecast(
        key(), model, np.tile([1, -2], (9, 1)), 6, lagged=lagged, history=history
    )
    y = np.concatenate([np.tile(history, (9, 1, 1)), ahead.y], 1)
    signal = np.stack([y[:, :6, 1], -2 * y[:, 2:8, 0]], -1)
    assert_allclose(ahead.prob, special.ndtr(signal), atol=1e-6)


def test_a_forecast_starts_from_the_last_step_of_any_posterior():
    moments = sunjax.EPResult(np.array([[9.0], [0.5]]), np.array([[[1.0]], [[2.0]]]), 0, True)
    draws = np.random.default_rng(0).normal([[9], [0.5]], [[1], [2**0.5]], (R, 2, 1))
    for posterior in moments, sunjax.PosteriorDraws(draws, 0, 1, True):
        ahead = sunjax.forecast(key(), sunjax.level(1.0), posterior, 2, num_samples=R)
        assert_allclose(
            ahead.prob.mean(0)[:, 0], special.ndtr(0.5 / np.sqrt([4, 5])), atol=2 / R**0.5
        )


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (2, {}, "covariates of the steps ahead"),
        (3, {"lagged": {1: 1}}, "needs history"),
        (3, {"lagged": {2: 1}, "history": [1]}, "column 2"),
        (3, {"lagged": {1: 2}, "history": [1]}, "history has only 1"),
        (3, {"lagged": {1: 2}, "history": [np.nan, 1]}, r"history\[0\] is nan"),
    ],
)
def test_bad_requests_are_refused(steps, options, message):
    with pytest.raises(ValueError, match=message):
        sunjax.forecast(
            key(), sunjax.regression(np.ones((3, 2)), W=0), np.ones((4, 2)), steps, **options
        )
