import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax.models.series import check_series
from tests import cases
from tests.cases import key

DATES = pd.date_range("2020-01-01", periods=4)
X = pd.DataFrame({"one": 1.0, "x": [0, 1, 2, 3.0]}, DATES)
Y = pd.Series([1, 0, 0, 1], DATES)


@pytest.mark.parametrize("column", [DATES, DATES - DATES[0], DATES.date])
def test_dates_are_not_taken_as_numbers(column):
    for design in X.assign(x=column), np.asarray(column)[:, None]:
        with pytest.raises(ValueError, match="origin and a unit"):
            sunjax.regression(design, W=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: check_series(
                sunjax.regression(X.reset_index(drop=True), W=0), Y.set_axis([1, 0, 2, 3])
            ),
            "X and y have the same labels in another order",
        ),
        (lambda: sunjax.regression(X[::-1], W=0), "dates of X run backwards"),
        (lambda: check_series(sunjax.level(1), Y[::-1]), "dates of y run backwards"),
        (lambda: sunjax.regression(X, W=0, state_names=["x", "one"]), "X and state_names"),
    ],
)
def test_labels_in_another_order_warn(call, message):
    with pytest.warns(sunjax.SunjaxWarning, match=message):
        call()


def test_other_labels_are_matched_by_position():
    y = check_series(sunjax.regression(X, W=0), Y.reset_index(drop=True))
    assert y.tolist() == Y.tolist()


def test_covariates_may_be_nan_where_y_is_missing():
    arrays, y, _ = cases.case("general")
    F, method = np.where(np.isnan(y)[..., None], np.nan, arrays.F), sunjax.RaoBlackwell(cases.MANY)
    holed, whole = cases.build(arrays, F=F), cases.build(arrays)
    assert_allclose(*(sunjax.ep_smoother(x, y).mean for x in (holed, whole)), atol=1e-6)
    a, b = (sunjax.run_filter(key(), x, y, method) for x in (holed, whole))
    assert a.ok and a.log_likelihood == b.log_likelihood
    assert_allclose(a.predictive_prob, np.where(np.isnan(y), np.nan, b.predictive_prob), atol=1e-6)
