"""Categories and shapes as people hold them."""

import chex
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sunjax
from sunjax.models.series import check_series
from tests.cases import key


def grades(classes):
    return sunjax.level(0.1).replace(outcome=sunjax.Ordinal(np.arange(classes - 1)))


def test_grades_that_may_count_from_one_must_all_be_declared():
    for seen in [1, 2, 3, 4], [2, 4]:
        with pytest.raises(ValueError, match="Declare all 5 categories"):
            check_series(grades(5), pd.Categorical(seen, ordered=True))
    with pytest.warns(sunjax.SunjaxWarning, match="Declare all 5 categories"):
        check_series(grades(5), pd.Categorical([1, 2, 3, 4]))
    declared = pd.Categorical([1, 4], [1, 2, 3, 4, 5], ordered=True)
    assert check_series(grades(5), declared).tolist() == [0, 3]
    assert check_series(grades(5), pd.Categorical([0, 3], ordered=True)).tolist() == [0, 3]


def test_the_declared_order_counts():
    y = pd.Categorical([2, 0, 1], [2, 1, 0], ordered=True)
    assert check_series(grades(3), y).tolist() == [0, 2, 1]


def test_polars_categories_are_read_as_those_of_pandas():
    values, names = ["high", None, "low", "mid"], ["low", "mid", "high"]
    y = pl.Series("y", values, pl.Enum(names))
    assert_array_equal(check_series(grades(3), y), [2, np.nan, 0, 1])
    assert_array_equal(check_series(grades(3), y.to_frame())[:, 0], [2, np.nan, 0, 1])
    choice = sunjax.shared_factor(sunjax.level(0.1), [0, 1, 2]).replace(
        outcome=sunjax.Categorical()
    )
    unordered = pl.Series(values, dtype=pl.Categorical)
    assert_array_equal(
        check_series(choice, unordered), check_series(choice, pd.Categorical(values))
    )
    with pytest.raises(ValueError, match="unordered"):
        check_series(grades(3), unordered)


def test_a_categorical_covariate_is_flagged():
    X = pd.DataFrame({"one": 1.0, "site": pd.Categorical([1, 2, 1])})
    with pytest.warns(sunjax.SunjaxWarning, match="'site' of X is categorical"):
        sunjax.regression(X, W=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["limits", "trials", "cutpoints", "V"])
def test_what_belongs_to_a_missing_value_may_be_nan(name):
    def model(x):
        x = np.array([2, x, 3, 2])
        if name == "V":
            return sunjax.level(0.1).replace(V=x)
        kind = {"limits": lambda x: sunjax.Censored(upper=x), "trials": sunjax.Binomial}.get(name)
        return sunjax.level(0.1).replace(outcome=kind(x) if kind else sunjax.Ordinal(x[:, None]))

    y = [1, None, 0, 1]
    holed, whole = (sunjax.log_marginal_likelihood(key(), model(x), y) for x in (np.nan, 1))
    assert holed.ok and holed.value == whole.value
    assert np.isnan(sunjax.simulate(key(), model(np.nan)).y).ravel().tolist() == [0, 1, 0, 0]
    with pytest.raises(ValueError, match=r"\[1"):
        sunjax.ep_smoother(model(np.nan), [1, 1, 0, 1])


def test_limits_meant_for_each_series_are_named():
    pair = sunjax.stack_series([sunjax.level(0.1)] * 2).replace(outcome=sunjax.Censored([0.5, 1]))
    with pytest.raises(ValueError, match=r"Censored's lower or upper.*shape \(1, m\)"):
        sunjax.ep_smoother(pair, np.ones((5, 2)))


def test_shapes_that_can_mean_only_one_thing_are_taken():
    x, W = np.arange(4.0), np.arange(8.0).reshape(4, 2)
    chex.assert_trees_all_equal(sunjax.regression(x, W=1), sunjax.regression(x[:, None], W=1))
    assert sunjax.regression(pl.Series("x", x), W=1).labels == ("x",)
    assert sunjax.level(1).replace(V=2).V.tolist() == [[2]]
    assert_array_equal(sunjax.level(1).replace(V=x + 1).V, (x + 1)[:, None, None])
    X = pd.DataFrame({"a": x, "b": 1.0})
    assert_array_equal(sunjax.regression(X, W=W).W, W[:, None] * np.eye(2))
    assert_array_equal(sunjax.regression(X, W={"b": 2, "a": 1}).W, np.diag([1, 2]))
    with pytest.raises(ValueError, match="W has the keys"):
        sunjax.regression(X, W={"a": 1})
    with pytest.raises(ValueError, match="W must be a positive"):
        sunjax.regression(np.ones((4, 3)), W=-np.ones((4, 3)))
    assert sunjax.local_trend(1, a0=5).a0.tolist() == [5, 0] and sunjax.level(1, a0=5).a0 == 5


@pytest.mark.slow
def test_each_value_may_have_an_interval_of_its_own():
    def estimate(lower, upper):
        model = sunjax.level(0.1).replace(outcome=sunjax.Ordinal(np.c_[lower, upper]))
        assert sunjax.loo(model, np.ones(5)).ok
        return sunjax.log_marginal_likelihood(key(), model, np.ones(5))

    found = estimate([0, 0.5, -1, 1, 0.2], [1, 2.5, 0.5, 1.5, 3])
    assert found.ok and abs(found.value + 6.192) < 1e-3
    found = estimate([-np.inf] * 4 + [1], [np.inf] * 5)
    assert_allclose(found.value, stats.norm.logsf(1, scale=4.5**0.5), atol=1e-4)


@pytest.mark.slow
def test_a_panels_models_are_taken_by_map_batch():
    X, y = np.ones((3, 8)), np.tile([1.0, 0], (3, 4))
    fitted = sunjax.fit(key(), lambda x, X: sunjax.regression(X, W=jnp.exp(x)), 0.0, y, panel=X)
    for call in sunjax.loo, lambda *x: sunjax.sample_posterior(key(), *x, 5):
        with pytest.raises(ValueError, match="map_batch"):
            call(fitted.model, y)
    assert sunjax.map_batch(sunjax.loo, fitted.model, y).log_prob.shape == (3, 8)
