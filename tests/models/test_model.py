import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import sunjax
from sunjax.models.series import check_series
from tests import cases, oracles
from tests.cases import key

X = np.column_stack([np.ones(4), [0, 1, 1, 0]])
HIDDEN = [False, False, True, False]


@pytest.mark.parametrize(
    "y",
    [
        [1, 0, None, 1],
        [True, False, np.nan, True],
        np.array([1, 0, np.nan, 1], np.float16),
        np.ma.array([1, 0, 99, 1], mask=HIDDEN),
        np.ma.array([True, False, True, True], mask=HIDDEN),
        pd.Series([1, 0, None, 1], dtype="Int64"),
        pd.Series([True, False, None, True], dtype="boolean"),
        pd.Series([1, 0, None, 1], dtype="category"),
        pd.DataFrame({"y": pd.array([1, 0, None, 1], dtype="Float64")}),
    ],
    ids=lambda y: f"{type(y).__name__}",
)
def test_every_container_gives_the_same_series(y):
    assert_array_equal(check_series(sunjax.regression(X, W=0.1), y).ravel(), [1, 0, np.nan, 1])


def test_every_container_gives_the_same_model_and_result():
    frame = pd.DataFrame({"one": pd.array([1] * 4, "Int8"), "x": pd.array(X[:, 1] > 0, "boolean")})
    expected = sunjax.sun_filter(sunjax.regression(X, W=0.1), [1.0, 0, 0, 1]).Gamma
    y = np.array([1, 0, 0, 1])
    for design, outcomes in (
        (X.tolist(), y),
        (jnp.array(X), jnp.array(y > 0)),
        (X > 0, np.uint8(y)),
        (frame, pd.Series(y)),
    ):
        assert_array_equal(
            sunjax.sun_filter(sunjax.regression(design, W=0.1), outcomes).Gamma, expected
        )
    assert sunjax.regression(frame, W=0.1).state_names == ("one", "x")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, -1, 1, 1], r"y\[1\] is -1"),
        ([1, 1, 2, 1], r"y\[2\] is 2"),
        ([1, 0.5, 0, 1], r"y\[1\] is 0.5"),
        ([1, 0, 0, np.inf], r"y\[3\] is inf"),
        (["yes", "no", "no", "no"], r"y\[0\] is 'yes'"),
        ([1, "0", 0, 1], r"y\[1\] is '0'"),
        ([1, 0, 1], r"y has shape \(3,\), but must have shape \(4,\) or \(4, 1\)"),
        (np.ones((4, 2)), r"y has shape \(4, 2\)"),
        (np.ones((3, 4)), "For a batch of series"),
    ],
)
def test_bad_outcomes_are_named(y, message):
    model = sunjax.regression(X, W=0.1)
    with pytest.raises(ValueError, match=message):
        sunjax.ep_smoother(model, y)
    with pytest.raises(ValueError, match=message):  # Constants are concrete inside jit too.
        jax.jit(lambda model: sunjax.ep_smoother(model, y))(model)


@pytest.mark.parametrize(
    "call",
    [
        sunjax.sun_filter,
        sunjax.sun_smoother,
        lambda model, y: sunjax.sample_smoothing(key(), model, y, 10),
        lambda model, y: sunjax.sample_filtering(key(), model, y, 10),
        lambda model, y: sunjax.run_filter(key(), model, y, sunjax.EKF()),
        lambda model, y: sunjax.log_marginal_likelihood(key(), model, y),
        lambda model, y: sunjax.fit_W(key(), model, y),
        lambda model, y: sunjax.fit(key(), lambda _: model, 0.0, y),
        lambda model, y: sunjax.scores(0.5, y),
        lambda model, y: sunjax.plot.calibration(np.full(4, 0.5), y),
    ],
)
def test_every_function_names_a_bad_outcome(call):
    with pytest.raises(ValueError, match=r"y\[1\] is -1"):
        call(sunjax.regression(X, W=0.1), pd.Series([1, -1, None, 1], dtype="Int64"))


@pytest.mark.parametrize(
    "call",
    [
        lambda: sunjax.simulate(key(), sunjax.level(0.1), 10**11),
        lambda: sunjax.ep_smoother(sunjax.seasonal(1000, 200), np.ones(100_000)),
        lambda: sunjax.seasonal(1e6, 10**5),
        lambda: sunjax.SUN([0], [[1]], [[0.5]], [0], [[1]]).mean(num_samples=10**11),
    ],
)
def test_a_request_that_cannot_fit_is_refused(call):
    with pytest.raises(ValueError, match="above the limit"):
        call()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": np.ones(2)}, r"F has shape \(2,\)"),
        (
            {"G": np.ones((3, 2, 2))},
            r"G has shape \(3, 2, 2\), but must have shape \(2, 2\) or \(4, 2, 2\)",
        ),
        ({"a0": [0, 0, 0]}, r"a0 has shape \(3,\), but must have shape \(2,\)"),
        ({"W": [[1, 0.5], [0, 1]]}, "W must be symmetric"),
        ({"W": [[1e-12, 0], [0, -1e-12]]}, "W must be a positive semidefinite"),
        ({"P0": [[1e8, 2], [2, 1e-8]]}, "P0 must be a positive semidefinite"),
        ({"V": [[0]]}, "V must be a positive definite"),
        ({"G": [[1, np.nan], [0, 1]]}, r"G\[0, 1\] is nan"),
    ],
)
def test_bad_matrices_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sunjax.regression(X, W=0.1).replace(**changes)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_bad_covariates_are_named(value):
    with pytest.raises(ValueError, match=rf"X\[1, 1\] is {value}"):
        sunjax.ep_smoother(sunjax.regression([[1, 0], [1, value]], W=0.1), [1, 0])


def test_regression_fills_diagonals_and_windows_slice_time():
    model = sunjax.regression(X, W=[0.1, 0.0], G=0.9, a0=1).window(1, 3)
    expected = X[1:3, None], 0.9 * np.eye(2), np.diag([0.1, 0]), [[1]], [1, 1], 3 * np.eye(2)
    for got, want in zip(jax.tree.leaves(model), expected, strict=True):
        assert_allclose(got, want, rtol=1e-6)
    with pytest.raises(ValueError, match="has 2 steps"):
        model.window(0, 3)


def test_the_model_sets_the_precision(float64):
    assert sunjax.regression(np.float32(X), W=0.1).W.dtype == np.float32
    assert sunjax.regression(X > 0, W=0.1).W.dtype == np.float64


@pytest.mark.precision
def test_simulation_follows_the_model(dtype):
    arrays, y, _ = cases.case("general")
    paths = jax.vmap(sunjax.simulate, (0, None))(
        jax.random.split(key(), 40_000), cases.build(arrays)
    )
    mean, cov = oracles.prior_moments(arrays, 8)
    cases.assert_moments(paths.states, mean, cases.sds(cov))
    share = oracles.brute_force(arrays, y[:2], 400_000)[1]
    matched = ((np.asarray(paths.y[:, :2]) == y[:2]) | np.isnan(y[:2])).all((1, 2)).mean()
    assert paths.y.dtype == dtype and abs(matched - share) < 4.5 * (share / 40_000) ** 0.5


@pytest.mark.parametrize("name", cases.singular_cases())
def test_singular_models_are_simulated(dtype, name):
    arrays, y = cases.singular_cases()[name]
    model, _ = cases.pad(arrays, y, cases.WIDE)
    paths = jax.vmap(sunjax.simulate, (0, None))(jax.random.split(key(), 40_000), model)
    mean, cov = oracles.prior_moments(arrays, 8)
    cases.assert_moments(paths.states, mean, cases.sds(np.abs(cov)))


def test_forecast_matches_the_predictive_probabilities():
    arrays, y, _ = cases.case("general")
    truth = oracles.quadrature(
        arrays, np.where(np.arange(8)[:, None] < 1, y, np.nan), limit=6, points=49
    )
    draws = oracles.brute_force(arrays, y[:1], 200_000)[0][:, 0]
    ahead = sunjax.forecast(key(), cases.build(arrays).window(1, 8), draws)
    for average in ahead.prob.mean(0), ahead.y.mean(0):
        assert_allclose(average, truth.predictive_prob[1:], atol=2 / len(draws) ** 0.5)
    signal = arrays.F[1] @ np.asarray(ahead.states[0, 0]) / cases.sds(arrays.V[1])
    assert_allclose(ahead.prob[0, 0], special.ndtr(signal), rtol=1e-4)
    with pytest.raises(ValueError, match="num_steps is needed"):
        sunjax.forecast(key(), sunjax.level(0.1), np.zeros((3, 1)))


def test_seattle_rain():
    y, X, dates = sunjax.datasets.seattle_rain()
    assert y.shape == dates.shape == (1460,) and y.sum() == 623 and str(dates[0]) == "2012-01-02"
    assert_array_equal(X, np.column_stack([np.ones(1460), [0, *y[:-1]]]))
