"""Dates as people hold them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax.analysis.timeline import continued
from sunjax.models.series import check_series
from tests.cases import key


def gaps(times, **options):
    return sunjax.level(1.0, times=times, **options).W.ravel()


def test_dates_without_dashes_are_dates_as_text_and_flagged_as_numbers():
    assert gaps(["20240101", "20240103", "20240201"]).tolist() == [1, 2, 29]
    with pytest.warns(sunjax.SunjaxWarning, match="pass them as text"):
        gaps([20240101, 20240103, 20240201])
    with pytest.raises(ValueError, match="neither a year nor a date"):
        gaps(["202401", "202402"])
    assert gaps(["2023", "2024-02"], unit="month").tolist() == [1, 13]


MONTHS = {
    frequency: pd.date_range("2023-01-01", periods=30, freq=frequency)
    for frequency in ("MS", "ME", "BME", "BMS")
} | {"periods": pd.period_range("2023-01", periods=30, freq="M")}


@pytest.mark.parametrize("kind", MONTHS)
def test_a_season_of_twelve_months_needs_its_unit(kind):
    timed, plain = sunjax.seasonal(12, 6, times=MONTHS[kind], unit="month"), sunjax.seasonal(12, 6)
    assert_allclose(timed.G, np.broadcast_to(plain.G, (30, 11, 11)), atol=2e-7)
    assert_allclose(gaps(MONTHS[kind], unit="year")[1:], 1 / 12, rtol=1e-6)
    with pytest.warns(sunjax.SunjaxWarning, match="under two of the shortest gaps.*month"):
        sunjax.seasonal(12, times=MONTHS[kind])


def test_other_days_are_shares_of_their_own_month_or_year():
    days = ["2024-02-01", "2024-02-15", "2024-03-01"]
    assert_allclose(gaps(days, unit="month")[1:], [14 / 29, 15 / 29], rtol=1e-6)
    assert_allclose(gaps(days, unit="year")[1:], [14 / 366, 15 / 366], rtol=1e-6)
    assert_allclose(gaps(days, unit="week", since="2024-01-25"), [1, 2, 15 / 7], rtol=1e-6)
    with pytest.raises(ValueError, match="unit must be one of"):
        gaps(days, unit="fortnight")


@pytest.mark.parametrize("frequency", ["h", "30min"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_season_follows_the_wall_clock_and_a_drift_the_time_that_passes(frequency, library):
    index = pd.date_range("2024-10-26", "2024-10-28", freq=frequency, tz="Europe/Berlin")
    times = index if library == "pandas" else pl.Series(list(index.to_pydatetime()))
    G = np.asarray(sunjax.seasonal(1, times=times).G)
    turned = np.arctan2(G[:, 0, 1], G[:, 0, 0])[1:].cumsum() / (2 * np.pi)
    wall = index.tz_localize(None)
    assert_allclose(turned, ((wall - wall[0]) / pd.Timedelta(days=1))[1:], atol=1e-5)
    assert_allclose(gaps(times, unit="minute")[1:], 60 if frequency == "h" else 30)


def test_a_daily_index_has_whole_days_across_a_change_of_the_clocks():
    days = pd.date_range("2024-03-08", periods=5, tz="America/New_York")
    assert_allclose(sunjax.ar1(-0.5, 1, times=days).G, -0.5)
    assert gaps(days, unit="hour").min(where=np.arange(5) > 0, initial=99) == 23


def test_since_must_have_a_time_zone_if_the_times_do():
    days = pd.date_range("2024-03-08", periods=3, tz="Asia/Tokyo")
    with pytest.raises(ValueError, match="time zone"):
        gaps(days, since=pd.Timestamp("2024-03-07"))
    assert gaps(days, since=pd.Timestamp("2024-03-05 15:00", tz="UTC"))[0] == 2


def test_a_forecast_or_a_stream_without_since_is_flagged():
    dates, draws, method = pd.date_range("2024-02-04", periods=3), np.zeros((5, 1)), sunjax.EKF()
    model, state = sunjax.level(0.1, times=dates), sunjax.warm_start(method, draws)
    with pytest.warns(sunjax.SunjaxWarning, match="no since="):
        sunjax.forecast(key(), model + sunjax.level(0, P0=0), np.zeros((5, 2)))
    with pytest.warns(sunjax.SunjaxWarning, match="no since="):
        sunjax.run_filter(key(), model.replace(V=2.0), [1, 0, 1], method, state=state)
    assert sunjax.run_filter(key(), model, [1, 0, 1], method).ok
    for known in model.window(1, 3), sunjax.level(0.1, times=dates[1:], since="2024-01-01"):
        assert sunjax.forecast(key(), known, draws).y.shape == (5, 2, 1)


@pytest.mark.parametrize(
    "part", [sunjax.seasonal(7), sunjax.ar1(0.5, 1), sunjax.regression(np.ones(4), W=0.1)]
)
def test_a_moving_part_without_the_uneven_times_is_flagged(part):
    uneven = sunjax.level(0.1, times=[0, 1, 4, 5])
    with pytest.warns(sunjax.SunjaxWarning, match="moves by rows"):
        uneven + part
    assert (uneven + sunjax.regression(np.ones(4), W=0)).num_states == 2
    assert (sunjax.level(0.1, times=MONTHS["MS"][:4]) + part).num_steps == 4


@pytest.mark.slow
def test_fit_W_gives_variances_per_step_or_per_unit_of_time():
    weeks = pd.date_range("2020-01-06", periods=300, freq="7D")
    model = sunjax.level(0.01, times=weeks).replace(outcome=sunjax.Continuous(), V=0.01)
    y = sunjax.simulate(key(), model).y
    by_step, by_day = (sunjax.fit_W(key(), model, y, per_unit_time=x) for x in (False, True))
    assert_allclose(by_day.params, by_day.model.W[5, 0] / 7, rtol=1e-5)
    assert_allclose(by_step.params, by_step.model.W.mean(), rtol=1e-5)
    assert abs(by_day.params - 0.01) < 3 * by_day.stderr < 0.004


def test_plots_take_fine_steps_durations_and_odd_names():
    bands = sunjax.Bands(*np.zeros((4, 3, 1)))
    fine = pd.date_range("2024-01-01", periods=3, freq="100ms", tz="Europe/Berlin")
    for dates in fine, fine.to_series(), list(fine):
        assert (np.diff(continued(dates, 2)) == np.timedelta64(100, "ms")).all()
    durations = pd.to_timedelta([0, 12, 24], "h")
    ax = sunjax.plot.probability(bands, forecast=bands, dates=durations)
    assert_allclose(ax.lines[1].get_xdata(), [1.5, 2, 2.5])
    ax = sunjax.plot.states(bands, sunjax.level(1, name="_cons"), dates=pd.Index(["a", pd.NA, "c"]))
    assert [x.get_text().strip() for x in ax.get_legend().get_texts()] == ["_cons"]
    plt.close("all")


def test_an_index_may_hold_a_missing_label():
    X = pd.DataFrame({"x": [1.0, 2, 3]}, pd.Index([1, pd.NA, 3], dtype="Int64"))
    y = pd.Series([1, 0, 1], pd.Index([4, 5, pd.NA], dtype="Int64"))
    assert check_series(sunjax.regression(X, W=0), y).tolist() == [1, 0, 1]
