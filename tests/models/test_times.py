import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax.models.columns import fixed_states
from tests import oracles

TIMES = np.array([3, 4, 4, 9, 11])
PIECES = {
    "level": lambda **k: sunjax.level(0.1, **k),
    "seasonal": lambda **k: sunjax.seasonal(7.5, 2, W=[0.1, 0.2, 0, 0.3], **k),
    "ar1": lambda **k: sunjax.ar1(-0.7, 0.2, **k),
}


@pytest.mark.parametrize("name", PIECES)
@pytest.mark.parametrize("traced", [False, True])
def test_whole_gaps_give_what_missing_values_would(name, traced):
    def build(times):
        return PIECES[name](times=times)

    uneven, even = (jax.jit(build) if traced else build)(TIMES), PIECES[name]()
    start = {
        "a0": np.arange(even.num_states) + 1.0,
        "P0": np.diag(np.arange(even.num_states) + 1.0),
    }
    found = oracles.prior_moments(uneven.replace(**start), 5)
    for a, b in zip(found, oracles.prior_moments(even.replace(**start), 9), strict=True):
        assert_allclose(a, b[TIMES - 3], atol=2e-5)


@pytest.mark.parametrize(
    "piece",
    [
        lambda **k: sunjax.local_trend([0.1, 0.02], **k),
        lambda **k: sunjax.ar1(0.6, 0.2, **k),
        lambda **k: sunjax.seasonal(7, W=0.1, **k),
    ],
)
def test_two_short_gaps_equal_one_long_one(piece):
    (G, H, whole), (W, X, total) = (getattr(piece(times=[0, 0.3, 1.8, 3.6]), x)[1:] for x in "GW")
    assert_allclose(H @ G, whole, atol=1e-6)
    assert_allclose(H @ W @ H.T + X, total, atol=1e-6)


def test_dates_count_in_days_and_a_stream_goes_on_from_the_last():
    dates = pd.Timestamp("2020-02-27") + pd.to_timedelta(TIMES * 12, "h")
    model = sunjax.level(0.1, times=dates) + sunjax.regression(np.ones((5, 1)), W=1.0, times=dates)
    assert_allclose(model.W, np.multiply.outer([1, 0.5, 0, 2.5, 1], np.diag([0.1, 1])), rtol=1e-6)
    later = sunjax.level(0.1, times=dates[3:], since=dates[2])
    assert_allclose(later.W[:, 0, 0], model.window(3, 5).W[:, 0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sunjax.level(1, times=[0, 2, 1]), r"times\[2\] is 1"),
        (lambda: sunjax.level(1, times=[1, 2], since=3), r"since is 3, which is after times\[0\]"),
        (lambda: sunjax.level(1, times=[0, np.nan]), r"times\[1\] is nan"),
        (lambda: sunjax.ar1(-0.5, 1, times=[0, 0.5]), "coefficient is negative"),
        (lambda: sunjax.regression([[1], [1]], W=1, times=[0]), "times has shape"),
        (lambda: sunjax.level(1, times=[0, 1]) + sunjax.level(1, times=[0, 2]), "same times"),
    ],
)
def test_impossible_times_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_season_takes_a_list_of_variances_that_are_traced():
    def build(w):
        # Over one unit this season's G is the identity, yet between these times it turns.
        model = sunjax.seasonal(1, 3, W=[w, w, 0, 0, 0, 0], times=TIMES / 24)
        assert not fixed_states(model).any()
        return model

    assert_allclose(jax.jit(build)(0.1).W, build(0.1).W, atol=1e-7)


def test_under_jit_a_constant_piece_without_times_joins_one_with_them():
    def build(w):
        return sunjax.level(w, times=TIMES) + sunjax.regression(np.ones((5, 1)), W=0)

    assert jax.eval_shape(build, 0.1).W.shape == (5, 2, 2)
