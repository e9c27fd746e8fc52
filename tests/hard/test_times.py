"""Times that could be misread. Any warning that a test does not expect fails it."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax.frames.design import doubts, make_design
from sunjax.frames.reading.rows import read
from sunjax.frames.reading.times import is_from, is_until
from sunjax.ratings.records import read_record
from tests.cases import said

MONTHS, DAYS = (pd.date_range("2020", periods=n, freq=x) for n, x in [(48, "MS"), (140, "D")])
HOURS = pd.date_range("2020-01-30", periods=24 * 28, freq="h")


def read_with(times, right="level()"):
    """The reader, the rows and the report's notes."""
    y = np.random.default_rng(0).normal(size=len(times))
    reader, rows = read(f"y ~ {right}", pd.DataFrame({"t": times, "y": y}), "t", None)
    return reader, rows, " ".join(doubts(make_design(reader, rows, None), rows))


def assert_in_turn(times, right, following=None):
    """Each row is one step, and so are the next ones."""
    reader, rows, notes = read_with(times, right)
    assert (rows.steps == np.arange(len(times))).all() and not notes
    if following is not None:
        future = reader.future(len(following))
        assert list(future.times) == list(following)
        assert (future.steps == len(times) + np.arange(len(following))).all()


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize(
    ("dates", "form"), [(MONTHS, "%Y%m"), (DAYS, "%Y%m%d"), (HOURS, "%Y%m%d%H")]
)
def test_dates_as_digits_are_dates_in_infer_and_rate(dates, form, kind):
    digits = dates.strftime(form).astype(kind)
    assert_in_turn(digits[:-2], "season(12)", dates[-2:])
    reader = read_with(digits[:-2])[0]
    assert list(reader.future(pd.DataFrame({"t": digits[-1:]})).times) == list(dates[-1:])
    assert is_from(reader.clock.times, int(float(digits[3]))).argmax() == 3
    record = read_record(["a"] * len(dates), ["b"] * len(dates), digits, "day", None)
    assert_allclose(record.when(), (dates - dates[0]) / pd.Timedelta(days=1))
    assert record.when(record.read_times("time", [digits[5]])) == record.when()[5]


@pytest.mark.parametrize(
    "numbers",
    [
        pd.date_range("2020", periods=110, freq="W").strftime("%G%V").astype(int),
        MONTHS[::3].year * 10 + MONTHS[::3].quarter,
        MONTHS[::3].year * 100 + MONTHS[::3].quarter,
        MONTHS.year + MONTHS.month / 100,
        MONTHS.strftime("%y%m").astype(int),
        DAYS.strftime("%y%m%d").astype(int),
        DAYS.strftime("%d%m%Y").astype(int),
        pd.date_range("2020-11", periods=99).strftime("%Y%j").astype(int),
    ],
)
def test_other_packed_numbers_are_refused(numbers):
    with pytest.raises(ValueError, match=r"column 't'.*pandas.to_datetime"):
        read_with(numbers)
    with pytest.raises(ValueError, match=r"pandas.to_datetime"):
        read_record(["a"] * len(numbers), ["b"] * len(numbers), numbers, "day", None)


@pytest.mark.parametrize(
    ("first", "step"), [(0, 1), (1871, 1), (202001, 1), (18262, 7), (1801008000, 3600), (2e5, 100)]
)
def test_plain_numbers_stay_numbers(first, step):
    numbers = first + step * np.arange(152)
    assert_in_turn(numbers[:-2], "season(12) + lag(1)", numbers[-2:])


def test_rounded_years_are_on_their_grid():
    years = (2020 + np.arange(54) / 12).round(2)
    assert_in_turn(years[:48], "season(12)")
    assert_allclose(read_with(years[:48])[0].future(6).times, years[48:], atol=1e-9)
    assert read_with(np.delete(years, range(9, 25)))[1].steps[-1] == 53


@pytest.mark.parametrize("frequency", ["SMS", "WOM-3FRI"])
def test_dates_that_are_nearly_even_are_whole_steps(frequency):
    dates = pd.date_range("2020", periods=60, freq=frequency)
    assert_in_turn(dates[:56], "season(12) + lag(1)")
    future, message = said(read_with(dates[:56])[0].future, 4)
    assert "rough" in message and future.steps.tolist() == [56, 57, 58, 59]


def test_counting_steps_on_uneven_times_is_flagged():
    times = np.cumsum(np.random.default_rng(0).exponential(size=60))
    assert "not whole steps apart" in read_with(times, "season(12)")[2]
    with pytest.raises(ValueError, match="To count rows"):
        read_with(times, "lag(1)")
    assert not read_with(times, "level() + ar1()")[2]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
def test_text_with_changing_offsets_keeps_its_wall_clock(zone):
    days = pd.date_range("2021-02-01", periods=402, tz=zone)
    text, wall = days.astype(str), days.tz_localize(None)
    parsed = pd.Series(map(datetime.datetime.fromisoformat, text), dtype=object)
    for given in text, parsed:
        assert_in_turn(given[:400], "lag(1)", wall[400:])
    reader, rows, _ = read_with(text[:400])
    assert rows.times.tz is None and (rows.times == wall[:400]).all()
    assert (is_from(rows.times, text[99]) == (np.arange(400) >= 99)).all()
    assert (reader.future({"t": text[400:]}).times == wall[400:]).all()

    record = read_record(["a"] * 402, ["b"] * 402, text, "day", None)
    assert (record.when() == np.arange(402)).all()
    assert [record.when(record.read_times("time", [text[i]]))[0] for i in (5, 150)] == [5, 150]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London"])
def test_days_stay_days_when_the_offset_changes_after_the_data(zone):
    text = pd.date_range("2021-02-01", periods=90, tz=zone).astype(str)
    reader = read_with(text[:40])[0]
    for first in 40, 80:
        assert (reader.future({"t": text[first:]}).steps == np.arange(first, 90)).all()


def test_later_hours_are_taken_to_the_datas_zone():
    hours = pd.date_range("2021-10-29", periods=96, freq="h", tz="Europe/Berlin")
    for given in hours[:40], hours[:40].astype(str):
        future = read_with(given)[0].future({"t": hours[40:].astype(str)})
        assert (future.steps == np.arange(40, 96)).all()


def test_an_hour_that_the_text_shows_twice_is_flagged():
    autumn = pd.date_range("2021-11-05", periods=96, freq="h", tz="America/New_York")
    (_, rows, _), message = said(read_with, autumn.astype(str))
    assert (rows.times == autumn.tz_localize(None)).all()
    assert "column 't'" in message and "2021-11-07 01:00" in message and "tz_convert" in message
    (_, rows, _), message = said(read_with, autumn.astype(str), "lag(1)")
    assert (rows.times == autumn).all() and (rows.steps == np.arange(96)).all()
    assert "UTC-05:00" in message and "tz_convert" in message
    assert_in_turn(pd.to_datetime(autumn.astype(str), utc=True).tz_convert(autumn.tz), "lag(1)")
    spring = pd.date_range("2021-03-12", periods=96, freq="h", tz="America/New_York")
    assert (read_with(spring.astype(str), "lag(1)")[1].times == spring.tz_localize(None)).all()


def test_local_days_in_utc_are_flagged():
    days = pd.date_range("2021-02-01", periods=90, tz="Europe/Berlin")
    assert "taken to UTC" in read_with(days.tz_convert("UTC"))[2]
    assert not read_with(days.tz_localize(None).tz_localize("UTC"))[2]


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.tz_localize("Asia/Tokyo"), "period"])
@pytest.mark.parametrize(
    ("end", "last"),
    [
        ("2020-02-02", "2020-02-02 23:00"),
        (datetime.date(2020, 2, 2), "2020-02-02 23:00"),
        (20200202, "2020-02-02 23:00"),
        ("2020-01", "2020-01-31 23:00"),
        (pd.Period("2020-01"), "2020-01-31 23:00"),
        ("2020-02-02 05:00", "2020-02-02 05:00"),
        (pd.Timestamp("2020-02-02"), "2020-02-02 00:00"),
    ],
)
def test_an_end_counts_as_in_a_slice_of_pandas(form, end, last):
    times = HOURS.to_period() if form == "period" else form(HOURS)
    assert (is_until(times, end) == (pd.Timestamp(last) >= HOURS)).all()


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (DAYS[DAYS.day_of_week < 6], 6),
        (DAYS[DAYS.day_of_week != 0], 6),
        (DAYS[DAYS.day_of_week.isin([0, 2, 4])], 3),
        (DAYS[~DAYS.day_of_week.isin([4, 5])].to_period("D"), 5),
        (HOURS[HOURS.hour.isin(range(9, 18))], 9),
        (HOURS[HOURS.hour.isin([9, 10, 11, 14, 15]) & (HOURS.day_of_week < 5)], 25),
        (HOURS[HOURS.hour.isin(range(8, 20))].shift(45, "D").tz_localize("Europe/Paris"), "'day'"),
    ],
)
def test_steps_count_the_days_and_hours_that_occur(times, period):
    assert_in_turn(times[:-9], f"season({period}) + lag(1)", times[-9:])


def test_a_term_that_counts_the_calendars_week_gets_it():
    days = DAYS[DAYS.day_of_week < 6]
    assert (read_with(days, "lag(7)")[1].steps == (days - days[0]).days).all()
    with_a_sunday = days.union(DAYS[DAYS.day_of_week == 6][:1])
    assert "6 of every 7 steps" in read_with(with_a_sunday, "season(6)")[2]
    assert "5 of every 12 steps" in read_with(MONTHS[MONTHS.month < 6], "season(5)")[2]
    sunday = pd.DataFrame({"t": [pd.Timestamp("2020-05-24")]})
    assert "no time like 2020-05-24" in said(read_with(days, "season(6)")[0].future, sunday)[1]


@pytest.mark.parametrize("share", [0.9, 0.5, 0.25])
@pytest.mark.parametrize(
    "times", [DAYS, HOURS[:120], pd.date_range("2020", "2020-01-04", freq="min")]
)
def test_rows_that_lack_by_chance_change_no_step(times, share):
    for seed in range(5):
        kept = np.flatnonzero(np.random.default_rng(seed).random(len(times)) < share)
        assert (read_with(times[kept])[1].steps == kept - kept[0]).all()


def summers():
    random, days = np.random.default_rng(0), pd.date_range("2020-05-01", "2022-09-30")
    y = random.normal(size=len(days))
    for t in range(7, len(y)):
        y[t] += 0.8 * y[t - 7]
    kept = days.month.isin(range(5, 10)) & (random.random(len(y)) > 0.1)
    return pd.DataFrame({"y": y}, days)[kept]


def test_a_lag_counts_steps_however_few_have_rows():
    frame = summers()
    expected = frame.y.reindex(frame.index - pd.Timedelta(days=7))
    assert_allclose(read("y ~ lag(7)", frame, None, None)[1].X[:, 1], expected)


@pytest.mark.slow
def test_a_shop_that_opens_in_summer():
    result = sunjax.infer("y ~ lag(7)", summers())
    row = result.summary().loc["lag(7)"]
    assert abs(row["mean"] - 0.8) < 3 * row.sd
    tested = result.backtest([1, 7, 9], start="2022-07-01").dropna()
    assert ((tested.time - tested.origin).dt.days == tested.horizon).all() and len(tested) > 150
    # Nine days ahead, the lag is itself a forecast.
    widths = (tested.upper - tested.lower).groupby(tested.horizon).mean()
    assert_allclose(widths / widths[1], [1, 1, np.hypot(1, row["mean"])], rtol=0.03)


def test_the_futures_dates_are_found_or_refused():
    frame = pd.DataFrame({"y": np.sin(np.arange(140)), "x": 1.0 * DAYS.day}, DAYS.rename("day"))
    reader, later = read("y ~ x", frame, None, None)[0], pd.date_range("2021", periods=2)
    for ahead in {"day": later, "x": 1.0}, pd.DataFrame({"x": 1.0}, later):
        assert (reader.future(ahead).times == later).all()
    for dates in later, later.astype(str):
        with pytest.raises(ValueError, match=r"'date' holds dates.*Rename it to 'day'"):
            reader.future({"date": dates, "x": 1.0})


@pytest.mark.parametrize("frequency", ["2M", "M", "Q", "2W", "3D", "6h", "Y"])
def test_periods_go_on(frequency):
    periods = pd.period_range("2000-01-01", periods=33, freq=frequency)
    assert_in_turn(periods[:30], "lag(1)", periods[30:])


@pytest.mark.parametrize("until", [-4, -40])
def test_a_change_of_the_clocks_at_midnight(until):
    days = pd.bdate_range("2023-02-01", "2023-05-03")
    days = days.tz_localize("Africa/Cairo", nonexistent="shift_forward")
    assert_in_turn(days[:until], "season(5) + lag(1)", days[until:])
    assert_in_turn(days, "season(5) + lag(1)")


def forms_of(frame):
    zoned = frame.assign(t=frame.t.dt.tz_localize("Europe/Berlin"))
    return {
        "text": frame.assign(t=frame.t.astype(str)),
        "periods": frame.assign(t=frame.t.dt.to_period("D")),
        "zoned": zoned,
        "zoned text": zoned.assign(t=zoned.t.astype(str)),
        "index": frame.set_index("t"),
        "polars": pl.read_csv(io.StringIO(frame.to_csv(index=False)), try_parse_dates=True),
        "zoned polars": pl.DataFrame(zoned.to_dict("list")),
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_report_does_not_depend_on_the_form_of_the_table(seed):
    random = np.random.default_rng(seed)
    days = pd.date_range("2021-02-15", periods=90, freq=["D", "B", "2D"][seed])
    x, noise = random.normal(size=(2, 90)).round(3)
    frame = pd.DataFrame({"t": days, "x": x, "g": random.choice(list("ab"), 90)})
    gone = random.choice(np.arange(1, 85), 15, replace=False)
    frame["y"] = pd.Series(x + noise + np.arange(90) / 20).round(3).mask(frame.index.isin(gone))

    def report(frame):
        result = sunjax.infer("y ~ level() + season(4) + lag(1) + x + g", frame, time="t")
        return result.summary()["mean"], result.forecast({"x": [0.0, 1], "g": "a"})

    (summary, forecast), fewer = report(frame), frame.drop(gone[: 5 * seed + 5])
    expected = report(fewer)
    assert_allclose(expected[0], summary, rtol=1e-6)
    # With fewer rows the paths use other random numbers.
    error = (forecast.upper - forecast.lower).to_numpy() / 3.29 * (2 / 1000) ** 0.5
    assert (abs(expected[1]["mean"] - forecast["mean"]) < 4 * error).all()
    for name, other in forms_of(fewer.sample(frac=1, random_state=seed)).items():
        for found, wanted in zip(report(other), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-6, err_msg=name)
