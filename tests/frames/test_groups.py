"""The bar: group effects, and many series."""

import functools
import os
import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import sunjax
from sunjax.frames.reading.rows import read
from sunjax.frames.responses import OUTCOMES
from sunjax.frames.series import choice
from sunjax.frames.series.draws import _with_new_futures
from sunjax.learning.chains import sampler
from tests import cases

slow = pytest.mark.slow


def panel(count=6, n=36, seed=0):
    random, shape = np.random.default_rng(seed), (count, n)
    level = 0.7 * random.normal(size=(count, 1)) + 0.1 * random.normal(size=shape).cumsum(1)
    x, noise = random.normal(size=(2, count * n))
    z, (g, t) = 1 + level.ravel() + 0.3 * x, np.indices(shape).reshape(2, -1)
    frame = {"t": t, "g": [f"s{i}" for i in g], "h": g % 2, "x": x, "z": z, "y": z + 0.3 * noise}
    return pd.DataFrame(frame).assign(k=random.poisson(np.exp(z)))


PANEL = panel()
AHEAD = pd.DataFrame({"t": [37, 36, 36], "g": ["s1", "new", "s1"], "h": 1, "x": 0.5})


def names(formula, frame=PANEL):
    return [x for term in read(formula, frame, "t", None)[0].terms for x in term.names]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("(1 | h)", ["Intercept|h[0]", "Intercept|h[1]"]),
        ("(0 + x | h)", ["x|h[0]", "x|h[1]"]),
        ("(x - 1 | h)", ["x|h[0]", "x|h[1]"]),
        ("(1 | h) + (x | h)", ["Intercept|h[0]", "x|h[0]", "Intercept|h[1]", "x|h[1]"]),
        ("(1 | h) + (0 + x | h)", ["Intercept|h[0]", "Intercept|h[1]", "x|h[0]", "x|h[1]"]),
        ("(x || h)", ["Intercept|h[0]", "Intercept|h[1]", "x|h[0]", "x|h[1]"]),
        ("(level() + x | g)", ["level|g", "x|g"]),
        ("(drift(x) | g:h)", ["drift(x)|g:h", "Intercept|g:h"]),
        ("I((x > 0) | (z > 0))", ["I((x > 0) | (z > 0))"]),
    ],
)
def test_the_bar_is_read_as_in_lme4(term, expected):
    assert names(f"y ~ {term}") == ["Intercept", *expected]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x:(1 | g)", r"write \(0 \+ x \| g\)"),
        ("(0 | g)", r"write \(1 \| g\)"),
        ("(1 | g + h)", "one grouping"),
        ("(0 + (1 | h) | g)", "a bar within a bar"),
        ("(1 | np.log(x))", "followed by a column"),
        ("(offset(x) | g)", "outside"),
        ("drift((x | g))", r"\(drift\(x\) \| g\)"),
        ("(level() | g) + (ar1() | h)", "Only one grouping"),
        ("(1 | nothing)", "no column 'nothing'"),
        ("lag(1)", r"\(1 \| store\)"),
    ],
)
def test_a_bar_that_cannot_be_read_says_what_to_write(term, message):
    with pytest.raises(ValueError, match=message):
        names(f"y ~ {term}")


def test_labels_are_checked():
    with pytest.raises(ValueError, match="'g' has no value in row 3"):
        names("y ~ (1 | g)", PANEL.assign(g=PANEL.g.where(PANEL.index != 3)))
    grouping = read("y ~ (1 | h)", PANEL.assign(h=PANEL.h + 2**60), "t", None)[0].groupings["h"]
    assert grouping.labels.tolist() == [2**60, 2**60 + 1]
    with pytest.raises(ValueError, match="data's type"):
        grouping.widened(pd.DataFrame({"h": [str(2**60)]}))


@pytest.mark.parametrize("term", ["lag(1) + lag(x, 2) + (1 | g)", "(lag(1) + lag(x, 2) | g)"])
def test_a_lag_stays_within_its_series(term):
    reader, rows = read(f"y ~ {term}", PANEL.sample(frac=1, random_state=0), "t", None)
    found = pd.DataFrame(rows.X, reader.index(rows), names(f"y ~ {term}")).sort_index()
    assert_allclose(found.filter(like="lag(1)").squeeze(), PANEL.groupby("g").y.shift(1))
    assert_allclose(found.filter(like="lag(x, 2)").squeeze(), PANEL.groupby("g").x.shift(2))


def test_what_cannot_fit_is_refused_at_once():
    many = pd.DataFrame({"t": np.arange(200_000), "y": np.cos(np.arange(200_000))})
    with pytest.raises(ValueError, match=r"200,000 different times, needs about [\d,]+ GB"):
        sunjax.infer("y ~ level() + (level() | g)", many.assign(g=many.t % 2), time="t")
    with pytest.raises(ValueError, match=r"100,001 coefficients needs about [\d,]+ GB"):
        sunjax.impact("y ~ (1 | g)", many.assign(g=many.t // 2), start=100)
    with pytest.raises(ValueError, match="cannot follow each g"):
        sunjax.impact("y ~ (level() | g)", PANEL, time="t", start=30)


def classes(count=40, n=8):
    random = np.random.default_rng(0)
    g, x = np.repeat(np.arange(count), n), random.normal(1, 1, count * n)
    a, b = random.normal(size=(2, count))[:, g]
    return pd.DataFrame(
        {"g": g, "x": x, "y": 10 + 2 * a + (1 + b) * x + random.normal(size=len(g))}
    )


@slow
@pytest.mark.parametrize("nested", [False, True])
def test_fixed_groups_match_statsmodels(nested, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_COLUMNS", 10 if nested else 300)
    frame = classes()
    model = smf.mixedlm("y ~ x", frame, groups="g", re_formula="1", vc_formula={"x": "0 + x"})
    theirs, result = model.fit(), sunjax.infer("y ~ x + (x || g)", frame)
    table, groups = result.summary(), result.groups("g")
    assert result.ok and np.isnan(result.distance) == nested
    assert (abs(table["mean"][:2] - theirs.fe_params) < 0.2 * table.sd[:2]).all()
    sds = np.sqrt([theirs.cov_re.iloc[0, 0], theirs.vcomp[0], theirs.scale])
    assert (abs(table["median"][2:] - sds) < 0.35 * table.sd[2:]).all()
    for name, expected in zip(
        ["Intercept", "x"], np.transpose([*theirs.random_effects.values()]), strict=True
    ):
        sd = (groups[name].upper - groups[name].lower) / 3.29
        assert (abs(groups[name]["mean"] - expected) < 0.2 * sd).all()
    known, new, same = result.simulate({"g": [0, 99, 99], "x": [0.0, 0, 0]}).to_numpy()
    assert abs(new.std() / np.hypot(sds[0], sds[2]) - 1) < 0.15 and known.std() < 0.7 * new.std()
    assert abs(np.corrcoef(new, same)[0, 1] - sds[0] ** 2 / (sds[0] ** 2 + sds[2] ** 2)) < 0.07
    plain = result.fitted(groups=False)["mean"]
    assert_allclose(plain, table["mean"].Intercept + table["mean"].x * frame.x)


@slow
def test_groups_of_one_row_are_noise_and_impact_takes_groups():
    frame = PANEL.assign(row=np.arange(len(PANEL)), y=PANEL.y + (PANEL.t >= 30))
    effect = sunjax.impact("y ~ x + (1 | g) + (1 | row)", frame, time="t", start=30)
    assert effect.summary().lower.average < 1.2 and effect.summary().upper.average > 0.8
    result = effect.analysis
    own = result.groups("row")["Intercept"]["mean"].dropna()
    left = (
        frame.y[own.index] - result.fitted()["mean"].groupby("t").mean()[frame.t[own.index]].values
    )
    assert len(own) == 180 and np.corrcoef(own, left)[0, 1] > 0.2
    assert result.draws.samples.shape == (1000, 180, 9) and result.distance < 0.1
    with pytest.raises(ValueError, match="new row"):
        result.forecast(AHEAD.assign(row=[0, 900, 901]))


SDS = ["sd(1|g)", "sd(level|g)", "sd(level)", "sd(noise)"]


def dense_posterior(frame, first, level, shared, noise):
    """The means and sds of each row's signal and of x's coefficient. An sd may vary by row."""
    g, t, seen = frame.g.to_numpy(), frame.t.to_numpy() + 1, np.flatnonzero(frame.y.notna())
    age = t - frame.groupby("g").t.transform("min").to_numpy()
    cov = (g == g[:, None]) * (first**2 + level**2 * np.minimum.outer(age, age))
    cov += shared**2 * np.minimum.outer(t, t) + 100 * frame.y.var()
    x = np.r_[frame.x - frame.x.iloc[seen].mean(), 1] * 10 * frame.y.std() / frame.x.std()
    cov = np.pad(cov, (0, 1)) + np.outer(x, x)
    noisy = cov[:-1, :-1] + noise**2 * np.eye(len(g))
    gain = np.linalg.solve(noisy[np.ix_(seen, seen)], cov[seen]).T
    mean = gain @ (frame.y.dropna() - frame.y.mean()) + np.r_[0 * t + frame.y.mean(), 0]
    return mean, np.diag(cov - gain @ cov[seen]) ** 0.5


@functools.cache
def measured():
    frame = PANEL[~((PANEL.g == "s2") & (PANEL.t < 20)) & ~((PANEL.g == "s3") & (PANEL.t != 7))]
    frame = frame[~((frame.g == "s4") & (frame.t > 25)) & (frame.index % 11 > 0)]
    return frame, sunjax.infer(
        "y ~ x + level() + (level() | g)", pl.from_dict(frame.to_dict("list")), time="t"
    )


@slow
def test_series_with_gaps_agree_with_a_dense_posterior_at_their_parameters():
    frame, result = measured()
    table, fitted = result.summary(), result.fitted()
    mean, sd = dense_posterior(frame, *table["median"][SDS])
    assert result.ok and list(fitted.index) == list(zip(frame.g, frame.t, strict=True))
    assert abs(table["mean"].x - mean[-1]) < 0.3 * sd[-1] and abs(table.sd.x / sd[-1] - 1) < 0.2
    assert np.mean(((fitted["mean"] - mean[:-1]) / sd[:-1]) ** 2) ** 0.5 < 0.25
    assert abs(((fitted.upper - fitted.lower) / 3.29 / sd[:-1]).mean() - 1) < 0.1
    parts = result.components().xs("mean", axis=1, level=1)
    assert (abs(parts.sum(axis=1) - fitted["mean"]) < 0.3 * sd[:-1]).all()


def test_paths_that_repeat_part_in_the_future():
    count = 4000
    G = np.array([[1.0, 1], [0, 0.5]])
    W = np.array([[4.0, 2], [2, 1]])
    steps = SimpleNamespace(G=G[None, ..., None], W=W[None, ..., None] * [1, 0.25])
    is_future = np.array([[False, False], [False, True], [True, True]])
    paths = _with_new_futures(np.ones((3, 2, count, 2)), steps, is_future, np.random.default_rng(0))
    assert (np.moveaxis(paths, -1, 1)[~is_future] == 1).all()
    laws = [(G.sum(1), W), ((G @ G).sum(1), (G @ W @ G.T + W) / 4)]
    for last, (mean, cov) in zip(np.moveaxis(paths[-1], -1, 0), laws, strict=True):
        assert_allclose(last.mean(1), mean, atol=4 * (cov.max() / count) ** 0.5)
        assert_allclose(np.cov(last), cov, atol=4 * cov.max() * (2 / count) ** 0.5)


@slow
def test_the_tables_of_series():
    frame, result = measured()
    again = pickle.loads(pickle.dumps(result))
    forecast = again.forecast(AHEAD)
    pd.testing.assert_frame_equal(forecast, result.forecast(AHEAD))
    assert forecast.index.tolist() == [("s1", 37), ("new", 36), ("s1", 36)]
    # The others have sds of their own, and a new series draws its sds from their law.
    both, fit = pd.concat([frame, AHEAD]), result._fit
    medians, names = fit.scalars(), fit.design.own_parameters
    own = result.groups("g").xs("mean", axis=1, level=1).reindex(index=both.g, columns=SDS)
    random, drawn = np.random.default_rng(0), []
    for i in np.arange(256) % len(fit.roots):
        deviation = stats.multivariate_t(np.zeros(3), df=5).rvs(random_state=random)
        factors = dict(zip(names, np.exp(fit.roots[i] @ deviation), strict=True))
        sds = own.fillna({x: medians[x][0][i] * factors.get(x, 1) for x in SDS}).to_numpy().T
        mean, sd = (x[-4:-1] for x in dense_posterior(both, *sds))
        drawn.extend(random.normal(mean, np.hypot(sd, sds[-1, -3:]), (100, 3)))
    assert (abs(forecast["mean"] - np.mean(drawn, 0)) < 0.25 * np.std(drawn, 0)).all()
    width = np.ptp(np.quantile(drawn, [0.05, 0.95], 0), 0)
    assert_allclose(forecast.upper - forecast.lower, width, rtol=0.25)
    paths = result.simulate(AHEAD)
    assert (abs(paths.mean(axis=1) - forecast["mean"]) < 4 * paths.sem(axis=1)).all()
    assert list(result.groups("g").index) == [f"s{i}" for i in range(6)]
    assert [ax.get_title("left") for ax in result.plot(AHEAD, series=["s1", "s3"])] == ["s1", "s3"]
    assert "R-hat" in repr(result) and np.isnan(result.distance)
    assert abs(result.residuals().residual.std() - 1) < 0.15
    for name in "draws", "build", "log_prior":
        with pytest.raises(ValueError, match="Each g is a series"):
            getattr(result, name)
    with pytest.raises(ValueError, match=r"future values of \['x'\]"):
        result.forecast(2)
    later = result.update(AHEAD.assign(y=[5.0, 3, 5]))
    assert later.ok and later.fitted()["mean"]["s1", 37] > 1 + forecast["mean"].iloc[0]


@slow
def test_a_backtest_of_series_is_calibrated_and_uses_no_later_y():
    frame = panel(12, 60, 1).query("g != 's0' or t > 49")
    first, second = (
        sunjax.infer("y ~ x + level() + (level() | g)", x, time="t").backtest([1, 4], start=40)
        for x in (frame, frame.assign(y=frame.y + 3 * (frame.t > 54)))
    )
    assert_allclose(first["mean"][first.origin < 55], second["mean"][first.origin < 55], atol=1e-9)
    assert list(first.columns[:4]) == ["g", "origin", "horizon", "time"]
    assert abs(first.observed.between(first.lower, first.upper).mean() - 0.9) < 0.05
    # With the truth known, the sd of one step ahead is 0.354, and so the mean log score −0.38.
    assert abs(first.query("horizon == 1 and g != 's0'").log_score.mean() + 0.38) < 0.15


@slow
def test_measured_series_may_differ_in_scale_by_any_factor():
    scales = 10.0 ** np.repeat([-3, -1, 0, 2, 4, 6], 36)
    frame = PANEL.assign(y=scales * (PANEL.y - 0.3 * PANEL.x + 3))
    result = sunjax.infer("y ~ (level() | g)", frame, time="t")
    noise, ahead = result.groups("g")["sd(noise)"]["mean"], result.forecast(2)
    assert result.ok and (abs(np.log(noise / scales[::36] / 0.3)) < 0.4).all()
    truth = (PANEL.z - 0.3 * PANEL.x + 3)[35::36].to_numpy()
    assert (abs(ahead["mean"].to_numpy()[::2] / scales[::36] - truth) < 0.5).all()


@slow
def test_a_series_of_zeros_borrows_its_bound_and_is_not_flagged():
    frame = PANEL.assign(k=PANEL.k * (PANEL.g != "s0"))
    result = sunjax.infer("k ~ x + (level() | g)", frame, time="t", outcome="poisson")
    fitted = result.fitted()
    assert result.ok and fitted.upper["s0"].median() < 0.2
    assert abs(fitted["mean"].sum() / frame.k.sum() - 1) < 0.02
    assert abs(result.summary()["mean"].x - 0.3) < 3 * result.summary().sd.x
    inside = np.exp(PANEL.z[36:]).between(fitted.lower.values[36:], fitted.upper.values[36:])
    assert inside.mean() > 0.75


def outcome_of(kind):
    random, z = np.random.default_rng(0), PANEL.z - 1
    noisy, p = z + random.normal(size=len(z)), special.expit(z)
    is_open = np.random.default_rng(1).random(len(z)) > 0.2
    return {
        "binary": (noisy > 0, {}),
        "logit": (random.random(len(z)) < p, {}),
        "ordinal": (np.digitize(noisy, [-0.5, 0.7]), {}),
        "categorical": (np.array(list("abc"))[np.digitize(noisy, [-0.5, 0.7])], {}),
        "student": (z + 0.3 * random.standard_t(4, len(z)), {}),
        "censored": (np.maximum(PANEL.y - 1, -0.5), {"lower": -0.5}),
        "negative_binomial": (
            random.negative_binomial(5, 5 / (5 + 6 * np.exp(z))),
            {"exposure": 6},
        ),
        "binomial": (random.binomial(20, stats.norm.cdf(z)), {"trials": 20}),
        "zero_inflated_poisson": (is_open * random.poisson(6 * np.exp(z)), {"exposure": 6}),
        "zero_inflated_negative_binomial": (
            is_open * random.negative_binomial(9, 9 / (9 + 6 * np.exp(z))),
            {"exposure": 6},
        ),
        "gamma": (random.gamma(8, np.exp(z) / 8), {}),
        "beta": (random.beta(30 * p, 30 * (1 - p)), {}),
    }[kind]


@pytest.fixture
def short_chains(monkeypatch):
    """Too short to mix, but long enough to find the signal."""
    schedule = sampler._COSTLY.warm_up._replace(windows=(4, 4))
    for plan in "_CHEAP", "_COSTLY":
        monkeypatch.setattr(sampler, plan, sampler._Plan(schedule, least=8))
    monkeypatch.setattr(sampler, "_is_done", lambda *_: True)


def fit_that_follows_the_signal(kind):
    y, options = outcome_of(kind)
    frame = PANEL.assign(y=y)
    result = sunjax.infer("y ~ x + (level() | g)", frame, time="t", outcome=kind, **options)
    fitted = result.fitted()
    score = fitted["mean"] if "mean" in fitted else fitted.iloc[:, -1] - fitted.iloc[:, 0]
    assert stats.spearmanr(score, PANEL.z)[0] > 0.2 + PANEL.x.corr(PANEL.z)
    return result


@slow
@cases.quietly
@pytest.mark.parametrize("kind", sorted(OUTCOMES.keys() - {"continuous", "poisson", "binary"}))
def test_short_chains_find_the_series_of_every_outcome(short_chains, kind):
    assert fit_that_follows_the_signal(kind).simulate(AHEAD).notna().all(axis=None)


@slow
@pytest.mark.parametrize("kind", sorted(OUTCOMES.keys() - {"continuous", "poisson"}))
def test_every_outcome_follows_its_series(kind):
    result = fit_that_follows_the_signal(kind)
    assert result.ok
    assert result.forecast(AHEAD.query("g != 'new'")).notna().all(axis=None)
    assert result.simulate(AHEAD).notna().all(axis=None)  # A new series' counts may have no mean.
    tested = result.backtest(1, start=33)
    assert len(tested) == 12 and -4 < tested.log_score.mean() < 2


TERMS = {
    "trend": "trend() + (ar(2) + season(12) + x | g) + noise()",
    "drift": "drift(x) + season(12, harmonics=1, drift=True) + (trend(damped=True) + lag(1) | g)",
    "holidays": (
        "sparse(x + t) + holidays('US') + (1 | h) + (level() + holidays('US') + drift(x) | g)"
    ),
    "lag": "lag(1) + (ar1() + sparse(x + z) + season(12, harmonics=1, drift=True) | g)",
}


def dated(frame):
    return frame.assign(day=pd.Timestamp("2023-12-10") + pd.to_timedelta(frame.t, "D"))


@slow
@cases.quietly
@pytest.mark.parametrize("name", ["trend", "drift", "holidays"])
def test_short_chains_find_the_signal_with_every_term(short_chains, name):
    result = sunjax.infer(f"y ~ {TERMS[name]}", dated(PANEL), time="day")
    error = result.fitted()["mean"].to_numpy() - PANEL.z
    assert error.std() < (PANEL.y - PANEL.z).std()


@slow
@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
def test_every_term_works_before_a_bar_and_beside_one(terms):
    result = sunjax.infer(f"y ~ {terms}", dated(PANEL), time="day")
    error = result.fitted()["mean"].to_numpy() - PANEL.z
    assert result.ok and error.std() < 0.27
    ahead = result.forecast(dated(AHEAD.assign(z=PANEL.z[71]).drop(index=1)))
    assert (abs(ahead["mean"] - PANEL.z[71] + 0.3 * PANEL.x[71] - 0.15) < 0.8).all()
    tested = result.backtest(2, start="2024-01-09")
    assert tested.observed.between(tested.lower, tested.upper).mean() > 0.75
    assert len(result.groups("g")) == 6 == len(result.plot())


@slow
def test_two_devices_give_the_answer_of_one():
    script = (
        "import sunjax; from tests.frames.test_groups import PANEL;"
        "result = sunjax.infer('k ~ x + (level() | g)', PANEL, time='t', outcome='poisson');"
        "print(result.summary()['mean'].x, result.fitted()['mean'].sum())"
    )
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, check=True)
    result = sunjax.infer("k ~ x + (level() | g)", PANEL, time="t", outcome="poisson")
    expected = result.summary()["mean"].x, result.fitted()["mean"].sum()
    assert_allclose([*map(float, run.stdout.split())], expected, rtol=0.01)


@slow
def test_the_hospitals():
    """The score is GIFT-Eval's, on which AutoETS has 0.0532."""
    wide = pd.read_csv(cases.reference_dir() / "data" / "hospital.csv")
    frame = wide.melt("month", var_name="ward", value_name="cases")
    past, held = frame[frame.month < "2006"], frame[frame.month >= "2006"]
    formula = "cases ~ season(12) + (level() + season(12) | ward)"
    result = sunjax.infer(formula, past, time="month", outcome="negative_binomial", progress=True)
    drawn = result.simulate(held)
    assert result.ok
    q, y = np.arange(1, 10)[:, None] / 10, held.cases.to_numpy()
    error = y - np.quantile(drawn, q.ravel(), 1, method="inverted_cdf")
    assert 2 * np.maximum(q * error, (q - 1) * error).mean() / y.mean() < 0.052
    lower, upper = np.quantile(drawn, [0.05, 0.95], 1, method="nearest")
    assert 0.85 < ((lower <= y) & (y <= upper)).mean() < 0.95
