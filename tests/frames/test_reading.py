"""Frames as people have them give the tidy frame's arrays, or an error that names the cause."""

import functools
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sunjax
from sunjax.frames.design import doubts, make_design
from sunjax.frames.reading.rows import read

RANDOM, N = np.random.default_rng(0), 40
TIDY = pd.DataFrame(
    {
        "date": pd.date_range("2019-01-31", periods=N, freq="ME"),
        "y": RANDOM.poisson(5, N),
        "coût total": RANDOM.normal(50, 10, N).round(3),
        "g": RANDOM.choice(["a", "b", "c"], N),
    }
)
FORMULA = "y ~ level() + season('year', harmonics=1) + np.log(`coût total`) + g"


def arrays(frame, formula=FORMULA, time="date", outcome="poisson", priors=None, **arguments):
    reader, rows = read(formula, frame, time, outcome, **arguments)
    return make_design(reader, rows, priors), rows


def model_of(*arguments, **options):
    design, rows = arrays(*arguments, **options)
    return np.c_[rows.steps, design.y(rows), design.X(rows)][rows.usable], design


def as_text(form):
    return TIDY.assign(date=TIDY.date.dt.strftime(form))


@pytest.mark.parametrize(
    "frame",
    [
        TIDY.sample(frac=1, random_state=0),
        TIDY.set_index("date"),
        TIDY.convert_dtypes(),
        TIDY.rename(columns=" {} ".format),
        TIDY.reindex(range(N + 2)),
        TIDY.astype(object),
        TIDY.assign(date=TIDY.date.dt.to_period("M")),
        TIDY.assign(date=TIDY.date.dt.tz_localize("Europe/Paris"), g=" " + TIDY.g),
        TIDY.assign(g=pd.Categorical(TIDY.g, list("abcd"))),
        TIDY.assign(date=TIDY.date.dt.strftime("%Y%m%d").astype(int)),
        *map(as_text, ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %B %Y", "%Y-%m", "%b %Y"]),
        pl.read_csv(io.StringIO(TIDY.to_csv(index=False)), try_parse_dates=True).reverse(),
        pl.read_csv(io.StringIO(TIDY.to_csv(index=False).replace(",", ", ") + "  \n\n")),
        pl.read_csv(io.StringIO(TIDY.to_csv(index=False))).cast({"g": pl.Categorical}),
    ],
)
def test_every_form_gives_the_tidy_frames_model(frame):
    assert_allclose(model_of(frame)[0], model_of(TIDY)[0], atol=1e-9)


CSV = TIDY.to_csv(index=False)


@pytest.mark.parametrize(
    "text",
    [CSV, CSV + ",,,\n,,,\n", CSV.replace("\n", ",,\n"), CSV.replace("date,y", "date , y ")],
    ids=["tidy", "empty rows", "empty columns", "spaces in the header"],
)
@pytest.mark.parametrize(
    "read_csv", [pd.read_csv, functools.partial(pd.read_csv, index_col=0), pl.read_csv]
)
def test_a_spreadsheets_file_gives_the_tidy_frames_model(text, read_csv):
    for formula in "y ~ level() + .", "y ~ (1 | g)":
        found = model_of(read_csv(io.StringIO(text)), formula)[0]
        assert_allclose(found, model_of(TIDY, formula)[0], atol=1e-9)


def test_an_empty_row_that_has_a_time_is_a_step():
    y = TIDY.y.mask(TIDY.index == 3).to_numpy()
    for index in None, TIDY.date:
        assert arrays(pd.DataFrame({"y": y}, index), "y ~ level()", None)[1].size == N


def test_row_numbers_in_a_file_are_named_if_a_point_takes_them_in():
    frame = pd.read_csv(io.StringIO(TIDY.to_csv()))
    with pytest.warns(sunjax.SunjaxWarning, match="'Unnamed: 0'.*index_col=0"):
        arrays(frame, "y ~ .")
    assert_allclose(model_of(frame)[0], model_of(TIDY)[0])


def test_missing_rows_are_missing_values_and_ties_have_no_order():
    gone, formula = TIDY.index.isin([3, 4, 20]), FORMULA + " + lag(1)"
    blank = TIDY.assign(y=TIDY.y.mask(gone), g=TIDY.g.mask(gone))
    assert_allclose(model_of(TIDY[~gone], formula)[0], model_of(blank, formula)[0])
    assert len(model_of(blank, formula)[0]) == N - 3 - 3
    twice = pd.concat([TIDY, TIDY.assign(y=TIDY.y + 1)])
    assert_allclose(model_of(twice)[0], model_of(twice[::-1])[0])


def test_the_model_does_not_depend_on_units():
    formula, x = "y ~ trend() + drift(`coût total`) + lag(1)", TIDY["coût total"]
    other = TIDY.assign(y=1e9 + 1e4 * TIDY.y, **{"coût total": 3 + 1e-6 * x})
    (first, a), (second, b) = (
        model_of(frame, formula, outcome="continuous") for frame in (TIDY, other)
    )
    assert_allclose(first, second, atol=1e-7)
    assert_allclose(a.sd0, b.sd0)
    for name, own in a.parameters.items():
        near = own.table > -100
        assert_allclose(own.table[near], b.parameters[name].table[near], atol=1e-4)


@pytest.mark.parametrize(
    ("times", "following", "step"),
    [
        (pd.bdate_range("2020-01-01", "2020-02-14"), "2020-02-17", "1 working day"),
        (pd.date_range("2020-01-01", periods=9, freq="QS"), "2022-04-01", "3 months"),
        (
            pd.date_range("2020-03-01", periods=28, tz="Europe/Paris"),
            "2020-03-29 00:00+01:00",
            "1 day",
        ),
        (
            pd.date_range("2020-01-01", periods=30, freq="h").delete(7),
            "2020-01-02 06:00",
            "1:00:00",
        ),
    ],
)
def test_the_step_and_the_next_time_follow_the_calendar(times, following, step):
    design, rows = arrays(pd.DataFrame({"y": 1}, times), "y ~ level()", None)
    future = design.reader.future(2)
    assert future.times[0] == pd.Timestamp(following) and str(design.reader.clock) == step
    assert (future.steps - rows.steps[-1]).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (TIDY.y > 5, "binary"),
        (np.where(TIDY.y > 5, "yes", "no"), "binary"),
        (pd.Categorical(TIDY.g, ordered=True), "ordinal"),
        (TIDY.g, "categorical"),
        (TIDY.y / 2, "continuous"),
    ],
)
def test_the_type_of_y_decides_the_outcome(y, kind):
    assert arrays(TIDY.assign(y=y), "y ~ level()", outcome=None)[0].reader.response.kind == kind


FIRSTS = TIDY.assign(date=pd.date_range("2019-01-01", periods=N, freq="MS").strftime("%d/%m/%Y"))
COSTS = TIDY["coût total"]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FIRSTS, {}, "'date' are ambiguous"),
        (as_text("%d/%m/%y"), {}, "'date'.*full year"),
        (TIDY.assign(date=TIDY.date.mask(TIDY.index == 5)), {}, "row 5 of the column 'date'"),
        (
            TIDY.assign(**{"coût total": COSTS.astype(str).str.replace(".", ",")}),
            {},
            "'coût total' holds numbers as text",
        ),
        (TIDY.drop(columns="g"), {}, "no column 'g'"),
        (pd.read_csv(io.StringIO(CSV.replace(",", ";"))), {}, "no column 'date'.*separator"),
        (pd.read_csv(io.StringIO(CSV + "Total,9,9,")), {}, "'date', 'Total'.*drop its row"),
        (TIDY.assign(g=None), {}, "'g' has no values"),
        (TIDY.assign(g=TIDY.g.mask(TIDY.index == 2)), {}, "'g' has no value at 2019-03-31"),
        (TIDY.assign(**{"coût total": 0 * COSTS}), {}, r"log\(.*is -inf at 2019-01-31"),
        (TIDY.assign(y=TIDY.y - 0.5), {}, "'y' must be a whole number"),
        (TIDY, {"outcome": None}, "holds integers.*'poisson'"),
        (TIDY, {"trials": 30}, "takes no trials"),
        (TIDY, {"formula": "y ~ level():g"}, "interaction"),
        (TIDY, {"formula": "y ~ season('week')"}, "two for each harmonic"),
        (TIDY, {"priors": {"level": (0, 1)}}, r"priors names 'level'.*sd\(level\)"),
        (TIDY, {"priors": {"g[T.b]": stats.expon()}}, "must be normal"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(frame, options, message):
    with pytest.raises(ValueError, match=message):
        arrays(frame, **options)


@pytest.mark.parametrize(
    ("ahead", "message"),
    [
        (3, "future values of .*'g'"),
        (pd.DataFrame({"coût total": [1.0]}), "no column 'g'"),
        (pd.DataFrame({"coût total": [np.nan], "g": "a"}), "'coût total' has no value"),
        (pd.DataFrame({"coût total": [1.0], "g": "z"}), "'g' has the new category 'z'"),
    ],
)
def test_a_future_that_lacks_something_is_named(ahead, message):
    with pytest.raises(ValueError, match=message):
        arrays(TIDY)[0].reader.future(ahead)


def test_the_future_is_coded_as_the_past():
    design, rows = arrays(TIDY, "y ~ season(12) + scale(`coût total`) + g")
    future = design.reader.future(TIDY.drop(columns="date")[4:7])
    assert_allclose(future.X, rows.X[4:7], atol=1e-12)


def test_collinear_and_constant_columns_are_named():
    frame = TIDY.assign(twice=2 * COSTS + 1, same=7.0)
    constant, collinear = doubts(*arrays(frame, "y ~ `coût total` + twice + same + g"))
    assert constant.startswith("same is constant") and collinear.endswith("coût total, twice.")
    assert not doubts(*arrays(TIDY))


def test_categories_that_look_alike_are_named():
    with pytest.warns(sunjax.SunjaxWarning, match=r"'g' has \['A.', 'a'\]"):
        arrays(TIDY.assign(g=TIDY.g.mask(TIDY.index == 0, "A.")))
    assert not doubts(*arrays(TIDY, "y ~ trend()"))


def test_a_users_prior_is_in_the_users_units():
    priors = {"sd(noise)": stats.halfnorm(scale=4), "coût total": (1, 0.5)}
    design, _ = arrays(TIDY, "y ~ `coût total`", outcome="continuous", priors=priors)
    x, own = np.linspace(-20, 20, 2**14 + 1), design.parameters["sd(noise)"]
    mean = integrate.trapezoid(np.exp(own.table + x) * own.unit, x)
    assert_allclose(mean, stats.halfnorm(scale=4).mean(), rtol=1e-4)
    assert_allclose(
        np.array([design.a0[1], design.sd0[1]]) * design.scale / design.scales[1], [1, 0.5]
    )


def test_data_is_never_evaluated():
    code = "__import__('os').abort()"
    design, _ = arrays(TIDY.assign(g=TIDY.g.replace("b", code), **{code: 1}), "y ~ g")
    assert code in design.reader.terms[1].coding.categories["g"]


def test_a_missing_extra_gets_its_command():
    script = "import sys; sys.modules['pandas'] = None; import sunjax; sunjax.infer('y ~ x', {})"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[frames]"' in done.stderr
