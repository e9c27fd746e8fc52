"""Tables and plots that could mislead. Any warning that a test does not expect fails it."""

import functools
import tracemalloc

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from sunjax.frames.design import make_design
from sunjax.frames.reading.left_side import transform_of
from sunjax.frames.reading.rows import read
from sunjax.frames.results.forecasts import emission_at
from sunjax.frames.results.rolling import log_probability
from sunjax.frames.results.summaries import firm_mean
from tests.cases import said

slow, N = pytest.mark.slow, 96
NOISE, OTHER = np.random.default_rng(0).normal(size=(2, N))
STORES = pd.DataFrame(
    {
        "day": pd.date_range("2024", periods=N // 2, tz="Asia/Tokyo").repeat(2),
        "store": ["south", "north"] * (N // 2),
        "y": 10 * (np.arange(N) % 2) + NOISE,
    }
)


@functools.cache
def stores():
    return sunjax.infer("y ~ level() + store", STORES.iloc[::-1], time="day")


@functools.cache
def sales():
    return sunjax.infer("np.log(y) ~ level()", {"y": np.exp(5 + NOISE / 2)})


@slow
def test_rows_keep_the_callers_order():
    result, given = stores(), STORES.iloc[::-1].sort_values("day", kind="stable")
    days = STORES.day.iloc[-1] + pd.to_timedelta([2, 1, 1, 2], "D")
    ahead = pd.DataFrame({"day": days, "store": ["north", "north", "south", "south"]})
    forecast, drawn = result.forecast(ahead), result.simulate(ahead)
    assert (forecast.index == days).all() and (drawn.index == days).all()
    assert_allclose(np.c_[forecast["mean"], drawn.median(axis=1)].T, [[10, 10, 0, 0]] * 2, atol=0.7)
    assert drawn.shape == (4, 1000) and list(forecast) == ["mean", "lower", "upper", "median"]
    north = (given.store == "north").to_numpy()
    assert ((result.fitted()["mean"] > 5) == north).all()
    assert ((result.components()["store", "mean"] > -5) == north).all()
    assert np.corrcoef(result.residuals().residual, given.y - 10 * north)[0, 1] > 0.9
    tested = result.backtest(1, start="2024-02-10")
    assert (tested.observed.to_numpy() == given.y[-len(tested) :]).all()
    effects = sunjax.impact("y ~ level() + store", given, time="day", start="2024-02-12").effects()
    assert (effects.observed.to_numpy() == given.y[-len(effects) :]).all()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_arviz_summarises_zoned_and_repeated_times():
    import arviz

    data = stores().to_arviz()
    assert data.posterior["share of store"].shape == (1, 1000, N)
    assert_allclose(data.posterior["sd(level)"].mean(), stores().summary()["mean"]["sd(level)"])
    assert len(arviz.summary(data, var_names=["share of store"], kind="stats")) == N


@slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_no_covariate_is_lost_to_a_name_in_use():
    names = ["time", "draw", "chain", "time_", "sd(noise)"]
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(N, 5)), columns=names)
    result = sunjax.infer("y ~ .", frame.assign(y=frame @ [1, 2, 3, 4, 5] + NOISE / 10))
    posterior = result.to_arviz().posterior
    found = [posterior[x].mean() for x in ["time_", "draw_", "chain_", "time__", "sd(noise)_"]]
    assert_allclose(found, result.summary()["mean"][1:6])
    assert (abs(np.array(found) - [1, 2, 3, 4, 5]) < 4 * result.summary().sd[1:6]).all()
    assert posterior["share of time"].dims == ("chain", "draw", "time")


@slow
def test_each_draw_goes_back_to_the_original_units():
    result = sales()
    logs, drawn = result.simulate(3), result.simulate(3, original=True)
    assert_allclose(drawn, np.exp(logs))
    forecast = result.forecast(3, original=True)
    assert_allclose(forecast["mean"], drawn.mean(axis=1))
    assert_allclose(forecast.iloc[:, 1:], np.exp(result.forecast(3).iloc[:, 1:]))
    plain, original = (result.backtest(2, start=48, original=x) for x in (False, True))
    assert_allclose(original.observed, np.exp(plain.observed))
    assert_allclose(original.log_score, plain.log_score - plain.observed)
    assert (original["mean"] / original["median"]).mean() == pytest.approx(np.exp(1 / 8), 0.04)
    with pytest.raises(ValueError, match="horizons is empty"):
        result.backtest([], start=48)


@pytest.mark.parametrize(
    "left", ["np.log(y)", "np.log1p(y)", "np.log2(y)", "np.log10(y + 5)", "np.sqrt(y + 1)"]
)
def test_the_mean_in_the_original_units_matches_quadrature(left):
    units = transform_of(f"{left} ~ 1", left, original=True)
    expected = stats.norm(0.4, 0.7).expect(units.back, lb=-9, ub=9, points=[0])
    assert_allclose(units.normal_mean(np.array(0.4), np.array(0.7)), expected, rtol=1e-6)


@slow
@pytest.mark.parametrize(("outcome", "sd"), [("continuous", 1), ("student", 0.25)])
def test_the_fitted_mean_in_the_original_units_is_the_forecasts(outcome, sd):
    frame = {"y": np.exp(3 + sd * NOISE)}
    result = sunjax.infer("np.log(y) ~ 1", frame, outcome=outcome)
    fitted = said(result.fitted, original=True)[0].median()
    drawn = result.simulate(32, original=True)
    # Each side is a median of at least 32 means of 1,000 draws.
    error = 1.25 * frame["y"].std() * (2 / 32_000) ** 0.5
    assert abs(fitted["mean"] - drawn.mean(axis=1).median()) < 4 * error
    assert fitted["median"] < fitted["mean"] and fitted.lower < fitted["mean"] < fitted.upper
    assert abs(np.log(fitted["median"]) - 3 - sd * NOISE.mean()) < sd / N**0.5


@slow
def test_a_zero_under_a_root_is_scored_by_its_probability():
    result = sunjax.infer("np.sqrt(y) ~ 1", {"y": (0.5 + NOISE).clip(0) ** 2})
    plain, original = (result.backtest(1, start=48, original=x) for x in (False, True))
    is_zero = original.observed == 0
    expected = plain.log_score[~is_zero] - np.log(2 * plain.observed[~is_zero])
    assert_allclose(original.log_score[~is_zero], expected)
    # The forecast's own quantile at that probability is 0. It comes from 1,536 draws.
    chance = np.exp(original.log_score[is_zero].iloc[0])
    error = 4 * (chance * (1 - chance) / 1536) ** 0.5
    below, above = (
        result.backtest(1, start=48, level=1 - 2 * x).lower[is_zero].iloc[0]
        for x in (chance - error, chance + error)
    )
    assert below < 0 < above and np.isfinite(original.log_score).all()


@slow
def test_the_probability_up_to_a_floor_follows_students_noise():
    at = emission_at(sunjax.StudentT, 1, {"df": 4.0, "scale": 0.5}, {})
    found = jax.jit(log_probability)(at, NOISE[None], NOISE[None], -1.0, True)
    assert_allclose(np.exp(found), stats.t(4, NOISE, 0.5).cdf(-1).mean(), rtol=1e-4)


def test_an_amount_has_a_density_in_the_original_units():
    y = np.exp(NOISE)
    reader, rows = read("np.sqrt(y) ~ 1", {"y": y}, None, "gamma")
    design = make_design(reader, rows, None)
    assert_allclose(design.log_scale(rows, design.units(original=True)), np.log(2 * y**0.5))
    assert not design.log_scale(rows).any()


@slow
@pytest.mark.parametrize("left", ["np.log(y)", "np.sqrt(y)", "np.log1p(y)", "np.log(y + 5)"])
def test_a_relative_effect_is_in_the_original_units(left):
    y = 1000 * np.exp(NOISE / 50) * np.where(np.arange(N) < 84, 1, 1.2)
    plain, original = (
        sunjax.impact(f"{left} ~ level()", {"y": y}, start=84, original=x) for x in (False, True)
    )
    assert list(plain.summary().index) == ["average", "cumulative"] and "original=True" in repr(
        plain
    )
    table = original.summary()
    assert abs(table["mean"]["relative"] - 0.2) < 3 * table.sd["relative"] < 0.05
    assert_allclose(table.observed[:2], [y[84:].mean(), y[84:].sum()])
    assert_allclose((table.observed - table.forecast)[:2], table["mean"][:2])
    assert len(original.plot()[1].lines[0].get_xdata()) == 84  # The effect before the start.
    plt.close("all")


@slow
def test_a_relative_effect_on_a_total_near_zero_is_flagged():
    lift = 2 * (np.arange(N) >= 84)
    result = sunjax.impact("y ~ level()", {"y": 0.3 + NOISE + lift}, start=84)
    table, message = said(result.summary)
    assert "total may be zero" in message and "total may be zero" in repr(result)
    assert table["mean"].isna().tolist() == [False, False, True]
    assert sunjax.impact("y ~ level()", {"y": 9 + NOISE + lift}, start=84).summary()["mean"].all()


@slow
def test_an_intervention_counts_the_whole_of_its_last_day():
    hours = pd.date_range("2024-02-26", periods=N + 60, freq="h")
    lift = 10 * (hours >= "2024-03-01") * (hours < "2024-03-03")
    frame = pd.DataFrame({"y": 50 + np.r_[NOISE, OTHER[:60]] + lift}, hours)
    result = sunjax.impact("y ~ level()", frame, start="2024-03-01", end="2024-03-02")
    row = result.summary().loc["cumulative"]
    assert abs(row["mean"] - 480) < 3 * row.sd
    assert "48 values from 2024-03-01 00:00:00 to 2024-03-02 23:00:00" in repr(result)


def test_a_mean_that_a_few_draws_make_is_nan():
    e = np.random.default_rng(0).normal(size=(1000, 50))
    for draws in e, 1e9 + e, np.exp(e), e**2, np.exp(e[:25]) ** 0.5, 0 * e:
        assert_allclose(firm_mean(draws), draws.mean(0))
    for draws in np.exp(3 * e), e**-2.0, np.where(e > 2, np.inf, 1):
        assert np.isnan(firm_mean(draws)).all()
    assert np.isfinite(firm_mean(1e-3 * (e > 2.5), negligible=0.1)).all()


@slow
def test_counts_far_ahead_have_a_median_and_no_wild_mean():
    y = np.random.default_rng(1).poisson(3, 36)
    for seed in range(3):
        result = sunjax.infer("y ~ trend()", {"y": y}, outcome="poisson", seed=seed)
        table, message = said(result.forecast, 48)
        assert "Use the median" in message and np.isnan(table["mean"].iloc[-1])
        assert table["mean"].max() < 3 * table["median"].max() < 20
        assert result.forecast(3)["mean"].notna().all()
    assert "median" in result.plot(48)[0].lines[2].get_label()
    plt.close("all")


@slow
def test_censored_draws_equal_their_limit_and_a_rare_amount_has_a_mean():
    x = np.linspace(-2, 2, N)
    frame = pd.DataFrame({"x": x, "y": np.clip(7.3 * (2 * x + NOISE), 0, 19.7)})
    result = sunjax.infer("y ~ x", frame, lower=0, upper=19.7, num_samples=4000)
    ahead = pd.DataFrame({"x": [-1.4, 0, 9]})
    draws, table = result.simulate(ahead).to_numpy(), result.forecast(ahead)
    assert draws.min() == 0 and (draws[2] == 19.7).all() and 0.4 < (draws[1] == 0).mean() < 0.6
    assert 0 < (draws[0] > 0).mean() < 0.02 and 0 < table["mean"].iloc[0] < 0.1


@slow
def test_the_concentration_of_poisson_counts_has_only_a_median():
    y = np.random.default_rng(1).poisson(3, 36)
    result = sunjax.infer("y ~ 1", {"y": y}, outcome="negative_binomial")
    table, message = said(result.summary)
    assert table["mean"].isna().tolist() == [False, True] and table["median"].iloc[1] > 5
    assert "mean of concentration" in message and "mean of concentration" in repr(result)


@slow
def test_a_backtest_from_before_a_covariate_varies_is_flagged():
    law = 1.0 * (np.arange(N) >= 80)
    result = sunjax.infer("y ~ level() + law", {"y": NOISE + law, "law": law})
    assert "origin 70: law is constant" in said(result.backtest, 1, start=70)[1]
    assert len(result.backtest(1, start=85)) == 10


@slow
def test_a_backtests_memory_does_not_grow_with_its_horizon():
    result, peaks = sunjax.infer("y ~ level()", {"y": np.tile(NOISE, 5)}), []
    for horizon in 2, 200:
        tracemalloc.start()
        assert len(result.backtest([horizon], start=90)) == 390 - horizon
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


@slow
def test_a_lag_that_lacks_a_value_gives_its_date():
    days = pd.date_range("2024", periods=N)
    frame = pd.DataFrame({"y": np.where(days == "2024-04-03", np.nan, NOISE)}, days)
    for own in frame, frame.dropna():
        result = sunjax.infer("y ~ level() + lag(7)", own)
        assert len(result.forecast(4)) == 4
        with pytest.raises(ValueError, match=r"lag\(7\) needs the value at 2024-04-03"):
            result.forecast(5)


@slow
def test_the_fixed_covariates_share_a_panel():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 21))).add_prefix("x")
    axes = sunjax.infer("x0 ~ level() + .", frame).plot()
    assert [x.get_title("left") for x in axes] == ["x0", "level()", "20 covariates"]
    plt.close("all")


def test_names_stay_text_in_every_plot():
    name, prob = "$10_$20", np.full((3, 2), 0.5)
    for ax in (
        sunjax.plot.classes(prob, names=[name, "b"], dates=[name, "b", "c"]),
        sunjax.plot.calibration(prob[:, 0], [0, 1, 1], label=name, dates=[name] * 3),
    ):
        ax.figure.canvas.draw()
        assert ax.get_legend().get_texts()[0].get_text() == r"\$10_\$20"
    plt.close("all")
