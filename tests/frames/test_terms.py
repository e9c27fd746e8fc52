"""Holidays, sparse covariates, autoregressions, amounts, shares, and rows that come later."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.othermod.betareg import BetaModel

import sunjax
from sunjax.frames.design import make_design
from sunjax.frames.reading.rows import read
from tests import cases

slow = pytest.mark.slow


def daily(start, end, freq="D"):
    days = pd.date_range(start, end, freq=freq)
    return pd.DataFrame({"day": days, "y": np.random.default_rng(0).normal(size=len(days))})


def columns(formula, frame, time="day"):
    reader, rows = read(formula, frame, time, None)
    names = [name for term in reader.terms for name in term.names]
    return pd.DataFrame(reader.loadings(rows), rows.times, names), reader


def test_holidays_fall_on_their_days_and_beside_them():
    frame = daily("2021-06-01", "2022-06-30")
    table, reader = columns('y ~ holidays("US", before=1)', frame)
    for name, day in [
        ("Thanksgiving Day (US)", "2021-11-25"),
        ("Thanksgiving Day (US) -1", "2021-11-24"),
        ("New Year's Day (observed) (US)", "2021-12-31"),
    ]:
        assert list(table.index[table[name] > 0]) == [pd.Timestamp(day)]
    future = reader.future(pd.DataFrame({"day": pd.to_datetime(["2030-11-28", "2030-11-29"])}))
    assert future.X[:, [*table].index("Thanksgiving Day (US)")].tolist() == [1, 0]
    zoned = frame.assign(day=frame.day.dt.tz_localize("Asia/Tokyo"))
    assert_allclose(columns('y ~ holidays("US", before=1)', zoned)[0], table)


@pytest.mark.parametrize("freq", ["W-MON", "MS", "ME", "QE"])
def test_a_longer_period_counts_its_holidays(freq):
    table = columns('y ~ holidays("DE", subdiv="BY")', daily("2018-01-01", "2019-12-31", freq))[0]
    counts = table["Epiphany (DE-BY)"]
    assert counts[:"2019-12-01"].sum() == 2 and counts.iloc[0] == 1


@pytest.mark.parametrize(
    ("term", "time", "message"),
    [
        ('holidays("XX")', "day", "XX"),
        ('holidays("DE", subdiv="ZZ")', "day", "ZZ"),
        ('holidays("US")', None, "needs dates"),
        ("ar(0)", "day", "whole number"),
        ("lag(y, 2)", "day", r"Write lag\(2\)"),
        ("sparse(level())", "day", "must hold covariates"),
    ],
)
def test_a_term_that_cannot_be_read_is_named(term, time, message):
    with pytest.raises(ValueError, match=message):
        read(f"y ~ {term}", daily("2021-01-01", "2021-03-01"), time, None)


@pytest.mark.parametrize(
    ("outcome", "value", "other"), [("gamma", 0, "censored"), ("beta", 1, "binomial")]
)
def test_a_value_out_of_range_names_its_row_and_an_outcome(outcome, value, other):
    with pytest.raises(ValueError, match=f"is {value} at 2.*{other}"):
        sunjax.infer("y ~ 1", {"y": [0.5, 0.2, value, 0.4]}, outcome=outcome)


def test_a_lagged_covariate_goes_by_time_and_into_the_future():
    frame = daily("2021-01-01", "2021-01-20").assign(x=np.arange(20.0)).drop(5)
    table, reader = columns("y ~ lag(x, 2)", frame)
    assert_allclose(table["lag(x, 2)"][:9], [np.nan, np.nan, 0, 1, 2, 4, np.nan, 6, 7])
    assert reader.future({"x": [50.0, 51, 52]}).X[:, 1].tolist() == [18, 19, 50]
    assert reader.future(2).X[:, 1].tolist() == [18, 19]
    for formula, steps in ("y ~ lag(x, 2)", 3), ("y ~ lag(x, 2) + x", 1):
        with pytest.raises(ValueError, match=r"future values of \['x'\]"):
            columns(formula, frame)[1].future(steps)


def test_an_autoregression_has_its_autocovariances():
    reader, rows = read("y ~ 0 + ar(3)", daily("2021-01-01", "2021-01-20"), "day", None)
    design, x = make_design(reader, rows, None), np.array([1.0, -0.7, 0.4, 0.3, 0.0])
    model, params = design.build(rows, None, x), design.params(x)
    G, W = np.asarray(model.G)[-1], np.asarray(model.W)[-1]
    assert_allclose(linalg.solve_discrete_lyapunov(G, W), model.P0, atol=1e-5)
    found = reader.terms[0].reported({k: (v, "") for k, v in params.items()}, None)
    expected = sm.tsa.ArmaProcess([1, *(-x for x, _ in found.values())]).acf(6)
    assert_allclose([np.linalg.matrix_power(G, k)[0, 0] for k in range(6)], expected, atol=1e-5)


@slow
def test_an_autoregression_matches_statsmodels():
    random = np.random.default_rng(0)
    y = sm.tsa.ArmaProcess([1, -1.2, 0.6]).generate_sample(800, distrvs=random.normal)
    y += random.normal(size=800)
    theirs = sm.tsa.UnobservedComponents(y, irregular=True, autoregressive=2).fit(disp=0)
    ours = sunjax.infer("y ~ 0 + ar(2)", {"y": y}).summary()["mean"]
    assert (abs(ours[:2] - theirs.params[2:]) < 0.3 * theirs.bse[2:]).all()
    assert abs(ours["sd(noise)"] ** 2 - theirs.params[0]) < 0.3 * theirs.bse[0]


class Damped(sm.tsa.statespace.MLEModel):
    """The level, the slope less its mean, and that mean."""

    start_params = np.array([1.0, 1, 0.5, 1])

    def __init__(self, y):
        super().__init__(y, 3, initialization="approximate_diffuse", loglikelihood_burn=3)
        self["design"], self["selection"] = [[1, 0, 0]], np.eye(3)

    def update(self, params, **options):
        level, slope, kept, noise = super().update(params, **options)
        self["transition"] = [[1, 1, 1], [0, kept, 0], [0, 0, 1]]
        self["state_cov"], self["obs_cov"] = np.diag([level, slope, 0]) ** 2, [[noise**2]]


@slow
def test_a_damped_trend_matches_statsmodels():
    random = np.random.default_rng(0)
    slope = sm.tsa.ArmaProcess([1, -0.9]).generate_sample(3000, 0.5, random.normal)
    y = (0.3 + slope + 1.5 * random.normal(size=3000)).cumsum() + random.normal(size=3000)
    theirs, result = Damped(y).fit(disp=0), sunjax.infer("y ~ trend(damped=True)", {"y": y})
    assert (abs(result.summary()["mean"][:4] - abs(theirs.params)) < 0.3 * theirs.bse).all()
    ahead, expected = result.forecast(30), theirs.get_forecast(30)
    assert (abs(ahead["mean"] - expected.predicted_mean) < 0.15 * expected.se_mean).all()


def amounts_or_shares(outcome, signal, random):
    if outcome == "gamma":
        return random.gamma(3, np.exp(signal) / 3)
    return random.beta(15 * special.expit(signal), 15 * special.expit(-signal))


@slow
@pytest.mark.parametrize("outcome", ["gamma", "beta"])
def test_amounts_and_shares_match_statsmodels(outcome):
    random = np.random.default_rng(0)
    X = sm.add_constant(x := random.normal(size=300))
    y = amounts_or_shares(outcome, 0.5 + 0.6 * x, random)
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = sm.GLM(y, X, family).fit() if outcome == "gamma" else BetaModel(y, X).fit(disp=0)
    result = sunjax.infer("y ~ x", {"y": y, "x": x}, outcome=outcome)
    table = result.summary()
    assert (abs(table["mean"][:2] - theirs.params[:2]) < 0.3 * theirs.bse[:2]).all()
    assert_allclose(table.sd[:2], theirs.bse[:2], rtol=0.12)
    drawn = result.simulate({"x": [1.0]}).to_numpy().ravel()
    assert (
        stats.ks_2samp(drawn, amounts_or_shares(outcome, np.full(300, 1.1), random)).pvalue > 0.01
    )


@slow
@pytest.mark.parametrize("outcome", ["gamma", "beta"])
def test_amounts_and_shares_with_a_level_match_quadrature(outcome):
    random, grid = np.random.default_rng(1), np.linspace(-6, 6, 1201)
    y = amounts_or_shares(outcome, 0.3 * random.normal(size=20).cumsum(), random)
    shares = 15 * special.expit(grid), 15 * special.expit(-grid)
    law = stats.gamma(3, scale=np.exp(grid) / 3) if outcome == "gamma" else stats.beta(*shares)
    density, kernel = stats.norm.pdf(grid) * 0.01, stats.norm.pdf(grid[:, None], grid, 0.3) * 0.01
    for value in y:
        density = kernel @ density * law.pdf(value)
    model = sunjax.level(0.09, a0=0, P0=1)
    model = model.replace(outcome=sunjax.Gamma(3.0) if outcome == "gamma" else sunjax.Beta(15.0))
    found = sunjax.ep_smoother(model, y)
    assert abs(found.log_likelihood - np.log(density.sum())) < 0.02
    assert abs(found.mean[-1, 0] - np.average(grid, weights=density)) < 0.005


def controls(seed, n=100):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, 40)) + 0.3 * random.normal(size=(n, 40)).cumsum(0)
    y = 50 + X[:, :3] @ [1, -0.8, 0.6] + 0.5 * random.normal(size=n)
    return pd.DataFrame(X).add_prefix("x").assign(y=y + 2 * (np.arange(n) >= 70))


@slow
def test_sparse_finds_the_controls_that_matter():
    frame = controls(0)
    found = sunjax.impact("y ~ level() + sparse(.)", frame, start=70)
    known = sunjax.impact("y ~ level() + x0 + x1 + x2", frame, start=70).summary().loc["average"]
    table, effect = found.analysis.summary(), found.summary().loc["average"]
    assert found.ok and set(table.index[:3]) == {"x0", "x1", "x2"}
    assert table.kept[:3].min() > 0.9 > table.kept[3:].max()
    assert effect.sd < 1.6 * known.sd and abs(effect["mean"] - known["mean"]) < effect.sd
    assert len(found.analysis.plot()) <= 7
    wide, text = cases.said(sunjax.impact, "y ~ level() + .", frame, start=70)
    assert "sparse(.)" in text and "why the interval is wide" in " ".join(repr(wide).split())


@slow
def test_californias_tobacco_law():
    frame = pd.read_csv(cases.reference_dir() / "data" / "cigarette_sales.csv")
    found = sunjax.impact("California ~ level() + sparse(.)", frame, time="year", start=1989)
    effect = found.summary().loc["average"]
    # Arkhangelsky and others (2021): synthetic control, and synthetic difference in differences.
    assert found.ok and effect.lower < -19.6 < -15.6 < effect.upper < 0


@functools.cache
def walk():
    random = np.random.default_rng(0)
    x = random.normal(size=700)
    y = 0.2 * random.normal(size=700).cumsum() + x + 0.5 * random.normal(size=700)
    frame = pd.DataFrame({"t": np.arange(700), "x": x, "y": y})
    return frame, sunjax.infer("y ~ level() + x", frame[:300], time="t")


@slow
def test_an_update_agrees_with_a_fresh_fit():
    frame, result = walk()
    updated, fresh = result.update(frame[300:307]), sunjax.infer("y ~ level() + x", frame[:307])
    ours, theirs = updated.summary(), fresh.summary()
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * theirs.sd * (2 / 1000) ** 0.5).all()
    assert list(ours.prior) == list(result.summary().prior)
    assert updated.forecast({"x": [0.0]}).index.tolist() == [307]
    with pytest.raises(ValueError, match="must come after"):
        result.update(frame[290:310])


@slow
def test_new_rows_are_checked_without_compiling_again(count_compilations):
    frame, result = walk()
    first = result.residuals(frame[300:310])
    with count_compilations() as compiled:
        whole = result.residuals(rows=frame[300:][::-1])
    assert not compiled and whole.index[0] == 699
    assert_allclose(whole.residual[::-1][:10], first.residual, atol=1e-6)
    assert stats.kstest(whole.residual, "norm").pvalue > 0.01
    assert result.residuals(frame[300:301].assign(y=lambda x: x.y + 4)).outside.all()
