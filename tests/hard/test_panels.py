"""Many series and groups that are easy to get wrong."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import sunjax
from sunjax.frames.priors import Parameter, unknown_sd
from sunjax.frames.reading.groupings import groupings_of
from sunjax.frames.reading.rows import read
from sunjax.frames.reading.updates import appended
from sunjax.frames.series import groups
from sunjax.learning.chains import sampler
from tests import cases

slow = pytest.mark.slow
LEVELS = "y ~ (level() | g)"


def shops(shock=0.0, count=21, steps=40):
    """They lie near 20, with a noise of 1 beside any shock that all have in common."""
    random = np.random.default_rng(0)
    y = random.normal(20, 1, (count, 1)) + random.normal(size=(count, steps))
    g, t = np.indices(y.shape).reshape(2, -1)
    shocks = stats.zscore(random.normal(size=steps))
    return pd.DataFrame({"g": g, "t": t, "y": (y + shock * shocks).ravel()})


@functools.cache
def tidy():
    return sunjax.infer(LEVELS, shops(), time="t")


@slow
def test_the_chains_report_their_mixing_and_keep_their_order():
    result = tidy()
    assert result.ok and result.effective_draws >= 100 and result.r_hat <= 1.1
    noise = result.to_arviz().posterior["sd(noise)"].to_numpy()
    assert len(noise) == 4 and np.isclose(noise.mean(), result.summary()["mean"]["sd(noise)"])
    closer = sunjax.infer(LEVELS, shops(), time="t", tolerance=0.06, num_samples=50, seed=1)
    assert closer.ok and closer.effective_draws >= 0.06**-2 and closer.simulate(1).shape == (21, 50)
    error = (closer.summary()["mean"] - result.summary()["mean"]) / closer.summary().sd
    assert (abs(error) < 4 * (1 / 100 + 0.06**2) ** 0.5).all()


@slow
def test_chains_that_do_not_mix_fail_aloud(monkeypatch):
    monkeypatch.setattr(sampler, "_CHEAP", sampler._CHEAP._replace(least=4))
    monkeypatch.setattr(sampler, "_MOST_TURNS_FOR_A_DRAW", 0)
    with pytest.warns(sunjax.SunjaxWarning, match="did not mix: R-hat"):
        result = sunjax.infer(LEVELS, shops(), time="t")
    assert not result.ok and "FAILED" in repr(result)


@slow
@pytest.mark.parametrize("value", [0, 7])
def test_a_constant_shop_is_named_and_forecast_as_flat(value):
    frame = shops().assign(y=lambda x: x.y.where(x.g > 0, value))
    with pytest.warns(sunjax.SunjaxWarning, match="constant for the g 0"):
        result = sunjax.infer(LEVELS, frame, time="t")
    flat, new = result.forecast({"g": [0, 99], "t": [40, 40]}).itertuples()
    assert result.ok and value - 1e-3 < flat.lower < flat.upper < value + 1e-3
    assert 16 < new.lower < 18.5 and 21.5 < new.upper < 24


@slow
def test_one_huge_series_does_not_move_the_law():
    result = sunjax.infer(LEVELS, shops().assign(y=lambda x: x.y * 1e6 ** (x.g == 0)), time="t")
    assert result.ok and abs(result.summary()["median"]["sd(noise)"] - 1) < 0.1


@slow
def test_a_total_has_the_shocks_that_the_series_have_in_common():
    result = sunjax.infer(LEVELS, shops(shock=1.0), time="t")
    drawn, forecast = result.simulate(2), result.forecast(2)
    assert_allclose(drawn.groupby("t").sum().std(axis=1), (21**2 + 21) ** 0.5, rtol=0.15)
    assert_allclose(drawn.quantile(0.95, axis=1), forecast.upper, atol=0.3)
    assert_allclose(tidy().simulate(1).sum().std(), 21**0.5, rtol=0.15)


def steps_of(formula, frame, time, ahead):
    reader, rows = read(formula, frame, time, None)
    future = reader.future(ahead)
    return reader, rows, pd.Series(future.steps, reader.index(future)).sort_index()


@pytest.mark.parametrize(
    ("first", "second", "step"),
    [("2024-01-01", "2024-01-07", "7D"), ("2024-01-01 00:00", "2024-01-01 00:30", "1h")],
)
def test_staggered_series_keep_their_own_step_and_dates(first, second, step):
    times = [pd.date_range(start, periods=42, freq=step) for start in (first, second)]
    frame = shops(count=2).assign(t=np.concatenate([x[:40] for x in times]))
    _, rows, ahead = steps_of("y ~ season(4) + (level() | g)", frame, "t", 2)
    for g, own in enumerate(times):
        assert list(ahead[g].index) == list(own[40:])
        assert_allclose(np.diff(np.r_[rows.steps[rows.series == g], ahead[g]]), 1)


def test_without_times_each_series_goes_on_from_its_own_last_row():
    frame = shops(count=2, steps=54).query("g == 0 or t < 36").drop(columns="t")
    formula = "y ~ season(12) + (level() | g)"
    reader, rows, ahead = steps_of(formula, frame, None, 2)
    assert ahead.index.tolist() == [(0, 54), (0, 55), (1, 36), (1, 37)]
    both = appended(reader, rows, {"g": [1, 1], "y": [20.0, 21]})[1]
    assert both.steps[both.series == 1].tolist() == list(range(38))


@slow
def test_update_takes_late_rows_and_a_new_series_with_a_history():
    frame, formula = shops(count=4), "y ~ season(4) + (level() | g)"
    is_late = ((frame.g == 0) & (frame.t > 37)) | (frame.g == 3)
    first = sunjax.infer(formula, frame[~is_late & (frame.t > 0)], time="t")
    later = first.update(frame[is_late])
    whole = sunjax.infer(formula, frame[is_late | (frame.t > 0)], time="t")
    assert later.ok and later.fitted().index.equals(whole.fitted().index)
    assert_allclose(later.forecast(4)["mean"], whole.forecast(4)["mean"], atol=0.1)
    assert first.residuals(frame[is_late][:2]).index.tolist() == [(0, 38), (0, 39)]
    with pytest.raises(ValueError, match="the g 1 already has a row at 39"):
        first.update({"g": [1], "t": [39], "y": [20.0]})


@slow
def test_a_backtest_revises_a_shared_slope():
    frame = shops(count=8, steps=90)
    trend = 0.05 * np.random.default_rng(1).normal(size=90).cumsum().cumsum()
    result = sunjax.infer(
        "y ~ trend() + (level() | g)", frame.assign(y=frame.y + trend[frame.t]), time="t"
    )
    last = result.backtest([1], start=29).query("origin >= 60")
    # The noise alone gives 1, and a Kalman filter adds about 0.1. The sd of their mean is 0.1.
    assert ((last["mean"] - last.observed) ** 2).mean() < 1.4


def data(name):
    return pd.read_csv(cases.reference_dir() / "data" / f"{name}.csv")


@slow
def test_correlated_slopes_do_not_depend_on_the_origin():
    frame = data("sleepstudy")
    near, far = (
        sunjax.infer("Reaction ~ x + (x | Subject)", frame.assign(x=frame.Days + origin))
        for origin in (0, 2015)
    )
    rows = ["x", "sd(x|Subject)", "sd(noise)"]
    assert_allclose(near.summary().loc[rows, "mean"], far.summary().loc[rows, "mean"], rtol=0.01)
    table = near.summary()
    lme4 = {"x": 10.47, "sd(x|Subject)": 5.92, "sd(1|Subject)": 24.74, "cor(1,x|Subject)": 0.07}
    assert ((table["median"] - pd.Series(lme4)).abs() / table.sd).max() < 1
    assert far.summary()["median"]["cor(1,x|Subject)"] < -0.999
    priors = {"sd(1|Subject)": (10, 0.1)}
    held = sunjax.infer("Reaction ~ Days + (Days | Subject)", frame, priors=priors).summary()
    assert abs(held["mean"]["sd(1|Subject)"] - 10) < 0.05


@slow
def test_nested_groups_and_a_logit_with_trials_match_lme4():
    table = sunjax.infer("strength ~ (1 | batch/cask)", data("pastes")).summary()
    assert abs(table["median"]["sd(noise)"] - 0.82) < 0.04 and "sd(1|batch:cask)" in table.index
    formula = "incidence ~ C(period) + (1 | herd)"
    table = (
        sunjax.infer(formula, data("cbpp"), outcome="logit", trials="size")
        .summary()
        .iloc[[0, 1, 4]]
    )
    assert (abs(table["median"] - [-1.40, -0.99, 0.64]) < 0.4 * table.sd).all()


@slow
def test_binary_pairs_have_the_posterior_of_quadrature():
    random, count = np.random.default_rng(0), 3000
    y = random.normal(-1, 2, (count, 1)) + random.normal(size=(count, 2)) > 0
    result = sunjax.infer("y ~ (1 | g)", {"y": y.ravel(), "g": np.repeat(np.arange(count), 2)})
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    grid = np.stack(np.meshgrid(np.linspace(-1.5, -0.6, 90), np.linspace(1.4, 2.8, 90))).reshape(
        2, -1
    )
    p = special.ndtr(grid[0] + grid[1] * nodes[:, None])
    chances = [weights @ (p**k * (1 - p) ** (2 - k)) for k in range(3)]
    log_density = np.bincount(y.sum(1)) @ np.log(chances) - grid[1]
    mean = np.average(grid, 1, special.softmax(log_density))
    sd = np.average((grid.T - mean) ** 2, 0, special.softmax(log_density)) ** 0.5
    table = result.summary()
    assert result.ok and (abs(table["mean"] - mean) < 4 * sd / result.effective_draws**0.5).all()
    assert_allclose(table.sd, sd, rtol=4 / (2 * result.effective_draws) ** 0.5)


@slow
def test_groups_that_chains_draw_keep_their_draws_and_their_evidence(monkeypatch):
    random = np.random.default_rng(0)
    g, h, x = random.integers(12, size=200), random.integers(5, size=200), random.normal(5, 1, 200)
    y = random.normal(size=12)[g] * x + random.normal(size=5)[h] + random.normal(size=200)
    given = "y ~ x + (x | g) + (1 | h)", {"y": y, "x": x, "g": g, "h": h}
    monkeypatch.setattr(groups, "_TO_START_CHAINS", -np.inf)
    by_chains, independent = sunjax.infer(*given), sunjax.infer(*given, tolerance=0.05)
    assert np.isnan(by_chains.distance) and independent.distance <= 0.05
    assert independent.effective_draws == 1000
    room = 4 * (1 / by_chains.effective_draws + 1 / 1000) ** 0.5
    ours, theirs = by_chains.draws.samples[:, 0], independent.draws.samples[:, 0]
    assert (abs(ours.mean(0) - theirs.mean(0)) < room * theirs.std(0)).all()
    table = independent.summary()
    assert (abs(by_chains.summary()["median"] - table["median"]) < room * table.sd).all()
    assert abs(by_chains.log_evidence.value - independent.log_evidence.value) < 0.2
    assert by_chains.build(by_chains.draws.params[0]).num_states == ours.shape[1]


def ragged():
    """Series "a" ends at 8, and "b" at 10. x is the time, plus 100 in "b"."""
    frame = pd.DataFrame({"g": ["a"] * 9 + ["b"] * 11, "t": [*range(9), *range(11)]})
    y = np.random.default_rng(0).normal(size=20)
    return frame.assign(x=frame.t + 100.0 * (frame.g == "b"), y=y)


def test_a_lagged_covariate_reaches_each_series_own_last_row():
    reader, _ = read("y ~ lag(x, 1) + (level() | g)", ragged(), "t", None)
    future = reader.future(pd.DataFrame({"g": ["a", "b"], "t": [9, 11], "x": 0.0}))
    assert {8.0, 110.0} <= set(future.X.ravel())
    reader, _ = read("y ~ (level() + lag(x, 1) | g)", ragged().query("t < 9"), "t", None)
    assert {8.0, 108.0} <= set(reader.future(1).X.ravel())


def test_a_pair_of_labels_is_known_however_its_numbers_are_spelt():
    frame = ragged().assign(dose=[0.5, 1.0] * 10)
    (grouping,) = groupings_of(read("y ~ (1 | g:dose)", frame, None, None)[0].terms).values()
    whole = frame[frame.dose == 1]
    assert grouping.widened(whole).labels.equals(grouping.labels)
    assert set(grouping.labels[grouping.positions(whole)]) == {"a:1.0", "b:1.0"}


def test_a_trend_over_a_million_steps_keeps_its_default_prior():
    mean = 3.46 / 1e6**1.5
    slope = Parameter.of(unknown_sd("sd(slope)", mean))
    assert slope.value(np.array(slope.start)) == pytest.approx(mean * np.log(2), rel=0.01)


@pytest.mark.slow
def test_a_series_own_lag_has_its_share_of_the_signal():
    random = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.7], random.normal(size=(6, 36)))
    g, t = np.indices(y.shape).reshape(2, -1)
    result = sunjax.infer("y ~ (lag(1) | g)", {"y": y.ravel(), "g": g, "t": t}, time="t")
    shares = result.components().xs("mean", axis=1, level=1).dropna().sum(axis=1)
    assert (shares - result.fitted()["mean"]).abs().max() < 0.1
