"""Formulas that could be misread. Any warning that a test does not expect fails it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from sunjax.frames.design import make_design
from sunjax.frames.reading.rows import read
from tests.cases import said

RANDOM, N = np.random.default_rng(0), 48
FRAME = pd.DataFrame({"x": np.arange(N, dtype=float), "z": RANDOM.normal(size=N)})
FRAME = FRAME.assign(y=FRAME.x + RANDOM.normal(size=N), g=list("abc") * 16, flag=FRAME.z > 0)
AHEAD = pd.DataFrame({"x": [48.0, 49], "z": 1.0, "g": "b", "flag": [True, False]})


def rows(formula, frame=FRAME, time=None, outcome=None, **arguments):
    return read(formula, frame, time, outcome, **arguments)


def names(formula, frame=FRAME, **options):
    return [name for term in rows(formula, frame, **options)[0].terms for name in term.names]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("np.cumsum(x)", [48 * 49 / 2, 49 * 50 / 2]),
        ("I(x.rolling(3, min_periods=1).mean())", [47, 48]),
        ("I(x.diff().fillna(0))", [1, 1]),
        ("center(x)", [24.5, 25.5]),
        ("x.astype(float)", [48, 49]),
        ("Q('x')", [48, 49]),
        ("I(~flag)", [0, 1]),
        ("I(flag & (x > 3))", [1, 0]),
        ("I(flag + flag)", [2, 0]),
        ("drift(x:z)", [48, 49]),
        ("drift(I((x - 1) * z))", [47, 48]),
    ],
)
def test_the_future_is_coded_after_the_past(term, expected):
    assert_allclose(rows(f"y ~ {term}")[0].future(AHEAD).X[:, -1], expected)


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x / x.max())", "offset(x - np.median(x))"])
def test_a_future_that_would_change_the_past_is_refused(term):
    with pytest.raises(ValueError, match=r"would change in the past.*center\(x\)"):
        rows(f"y ~ {term}")[0].future(AHEAD)


def test_a_term_that_depends_on_the_order_at_one_time_is_refused():
    with pytest.raises(ValueError, match=r"cumsum\(z\) depends on the order"):
        rows("y ~ np.cumsum(z)", FRAME.assign(t=FRAME.x // 2), "t")
    assert names("y ~ scale(z)", FRAME.assign(t=FRAME.x // 2), time="t")[1] == "scale(z)"


@pytest.mark.parametrize("right", ["x + x**2", "x^2", "x*x", "z + x:x", "x*z*x", "drift(x**2)"])
def test_a_square_that_would_vanish_is_refused(right):
    with pytest.raises(ValueError, match=r"I\(x\*\*2\)"):
        rows(f"y ~ {right}")


def test_a_difference_that_would_vanish_is_flagged():
    assert "I(… - z)" in said(rows, "y ~ x - z")[1]
    assert names("y ~ (x + z)**2 + I(x**2) - z - 1") == ["x", "I(x ** 2)", "x:z"]


@pytest.mark.parametrize("name", ["Treatment", "Sum", "Diff", "Poly", "Helmert", "int"])
def test_a_column_wins_over_a_name_of_formulaic(name):
    frame = FRAME.rename(columns={"g": name})
    reader, found = rows(f"y ~ C({name})", frame)
    assert_allclose(found.X, rows("y ~ g")[1].X)
    assert reader.future(AHEAD.rename(columns={"g": name})).X[0].tolist() == [1, 1, 0]
    assert len(names("y ~ C(g, Sum)", FRAME.assign(Sum=1.0))) == 3


def test_the_left_side_is_one_thing():
    reader, found = rows("C(g) ~ x")
    assert reader.response.kind == "categorical" and found.y.tolist() == [0, 1, 2] * 16
    assert rows("C(k) ~ x", FRAME.assign(k=FRAME.x % 3 + 1))[0].response.classes == [1, 2, 3]
    for left in "y:z", "y + z", "poly(y, 2)":
        with pytest.raises(ValueError, match="must be one column"):
            rows(f"{left} ~ x")


@pytest.mark.parametrize("left", ["np.log(y)", "np.sqrt(y)", "np.log1p(y)"])
def test_a_response_that_does_not_exist_is_refused(left):
    frame = FRAME.assign(y=FRAME.x + 1)
    with pytest.raises(ValueError, match=r"does not exist at 5.*'y': -2"):
        rows(f"{left} ~ z", frame.assign(y=frame.y.mask(frame.x == 5, -2)))
    assert rows(f"{left} ~ z", frame.assign(y=frame.y.mask(frame.x == 5)))[1].usable.sum() == N - 1
    assert rows("I(y.diff()) ~ z")[1].usable.sum() == N - 1


@pytest.mark.parametrize("words", [("no", "Yes"), ("n", "Y"), ("false", "TRUE"), ("No ", "yes")])
@pytest.mark.parametrize("kind", [str, "category"])
def test_yes_is_the_success_in_any_letter_case(words, kind):
    y = pd.Series(np.take(words, FRAME.flag)).mask(FRAME.x > 30, lambda x: x.str.upper())
    assert (rows("y ~ x", FRAME.assign(y=y.astype(kind)))[1].y == FRAME.flag).all()


def test_other_words_say_which_is_the_success():
    y = np.where(FRAME.flag, "Won", "lost")
    assert "'lost' counts as 1" in said(rows, "y ~ x", FRAME.assign(y=y))[1]
    ordered = pd.Categorical(y, ["lost", "Won"], ordered=True)
    assert (rows("y ~ x", FRAME.assign(y=ordered))[1].y == FRAME.flag).all()


def test_without_an_intercept_every_class_drifts():
    assert names("y ~ 0 + drift(g)") == [f"drift(g[{x}])" for x in "abc"]
    assert len(names("y ~ level() + drift(g)")) == 3


def test_a_point_stands_for_the_other_columns():
    frame = FRAME.drop(columns="g").assign(y=FRAME.x, t=FRAME.x, e=2.0)
    assert names("y ~ .", frame, time="t", exposure="e") == ["Intercept", "x", "z", "flag"]
    assert names("np.sqrt(y) ~ level() + drift(. - x)", frame[["y", "x", "z"]])[1:] == ["drift(z)"]
    assert names("y ~ Q('a b') + I(`a b`**2)", frame.assign(**{"a b": FRAME.z}))[1] == "Q('a b')"


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + offset(g)", {}, r"offset\(g\) must hold one column of numbers"),
        ("y ~ C(k1) + k", {}, "'k' holds numbers as text"),
        ("y ~ ar1(0)", {}, r"ar1\(0\).*no arguments"),
        ("y ~ season(x)", {}, r"season\(x\) cannot be read"),
        ("x ~ 1", {"exposure": "z"}, "exposure='z' must be a finite number from 0 up.*at 1"),
        ("x ~ 1", {"exposure": np.inf}, "exposure=inf must be a finite"),
        ("x ~ 1", {"trials": 50.5}, "trials=50.5 must be a whole"),
        ("y ~ 1", {"lower": 3, "upper": "x"}, "upper='x' must be above lower, but is 0 at 0"),
    ],
)
def test_what_cannot_be_meant_is_named(formula, options, message):
    frame = FRAME.assign(k=FRAME.z.round(2).astype(str), k1=list("12") * 24)
    with pytest.raises(ValueError, match=message):
        rows(formula, frame, **options)
    assert len(names("y ~ C(k1)", frame)) == 2


def test_integers_with_a_null_are_integers_in_polars_too():
    y = [3, 0, None, 7, 2]
    for frame in pl.DataFrame({"y": y}), pd.DataFrame({"y": pd.array(y, "Int64")}):
        with pytest.raises(ValueError, match="holds integers"):
            rows("y ~ 1", frame)


def test_scipys_new_normal_is_normal():
    design = make_design(*rows("y ~ x"), {"x": stats.Normal(mu=2, sigma=3)})
    assert design.labels["x"] == "Normal(2, 3)"


def test_dates_that_disagree_with_the_order_of_the_rows_are_flagged():
    frame = FRAME.assign(day=pd.date_range("2020", periods=N).astype(str))
    assert "pass time='day'" in said(rows, "y ~ level()", frame[::-1].reset_index(drop=True))[1]
    assert rows("y ~ level()", frame)[1].size == rows("y ~ x", frame[::-1])[1].size


@pytest.mark.slow
@pytest.mark.parametrize("mean", [10, 300])
def test_a_drifting_coefficient_multiplies_x_itself(mean):
    random, n = np.random.default_rng(0), 200
    x, b = random.normal(mean, 2, n), 1 + np.cumsum(random.normal(0, 0.8 / mean, n))
    y = 5 + b * x + random.normal(size=n) / 2
    table = sunjax.infer("y ~ drift(x)", {"y": y, "x": x}).summary()
    peer = sm.tsa.statespace.MLEModel(y, 2, initialization="diffuse")
    peer["design"], peer["transition"] = np.stack([np.ones(n), x])[None], np.eye(2)
    peer["selection"], grid = np.eye(2), []
    for drift in np.linspace(0.4, 1.2, 25) / mean:
        for noise in np.linspace(0.1, 0.9, 25):
            peer["state_cov"], peer["obs_cov"] = np.diag([0, drift**2]), [[noise**2]]
            grid.append([peer.ssm.loglike(), drift, noise])
    height, *values = np.transpose(grid)
    expected = np.average(values, 1, np.exp(height - height.max()))
    assert (abs(table["mean"][1:] - expected) < 0.25 * table.sd[1:]).all()
    assert abs(table["mean"].iloc[0] - 5) < 3 * table.sd.iloc[0]
