"""A holiday is found on its days, whatever its label and however the rows are dated."""

import datetime
import lzma
import pickle
import re
from pathlib import Path

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sunjax
from sunjax.frames.design import make_design
from sunjax.frames.reading.holiday_dates import Calendar, Holiday, KnownHolidays
from sunjax.frames.reading.rows import read
from tests.stored import write

THANKSGIVING = "Thanksgiving Day (US)"
MEAN = "mean(holidays('US'))"
OTHER = "other(holidays('US'))"


def sales(first, last, freq="D", days=(), effect=0):
    """100 with a noise of 1, and `effect` more on these days."""
    times = pd.date_range(first, last, freq=freq)
    noise = np.random.default_rng(0).normal(size=len(times))
    y = 100 + effect * times.isin(pd.to_datetime(list(days))) + noise
    return pd.DataFrame({"day": times, "y": y})


def on(*days):
    return pd.DataFrame({"day": pd.to_datetime(list(days))})


def table_of(reader, rows):
    names = [name for term in reader.terms for name in term.names]
    return pd.DataFrame(rows.X, rows.times, names)


def reader_of(term, frame):
    return read(f"y ~ 0 + {term}", frame, "day", None)[0]


def columns(term, frame):
    return table_of(*read(f"y ~ 0 + {term}", frame, "day", None))


def dates_with(table, name):
    return list(table.index[table[name] > 0].astype(str))


def kinds_on(reader, day):
    """The columns that count a future day, but for that of the mean."""
    row = table_of(reader, reader.future(on(day))).iloc[0]
    assert row.max() <= 1
    return [name for name in row.index[row > 0] if not name.startswith("mean(")]


def relabel(monkeypatch, change):
    """Stand in for another version of the package, which gives `change(day, label)` instead."""
    real = holidays.country_holidays

    def country_holidays(*arguments, **options):
        calendar = real(*arguments, **options)
        entries = [change(day, x) for day in list(calendar) for x in calendar.get_list(day)]
        calendar.clear()
        calendar.expand = False
        for day, label in filter(None, entries):
            calendar[day] = label
        return calendar

    monkeypatch.setattr(holidays, "country_holidays", country_holidays)


# The days of a row.


@pytest.mark.parametrize(
    ("freq", "dated", "date"),
    [
        ("W-SUN", "end", "2021-11-28"),
        ("W-SUN", "start", "2021-11-21"),
        ("W-THU", "end", "2021-11-25"),
        ("W-THU", "start", "2021-11-25"),
        ("W-FRI", "start", "2021-11-19"),
        ("W-MON", "end", "2021-11-29"),
        ("W-MON", None, "2021-11-22"),
        ("2W-SAT", "end", "2021-12-04"),
        ("D", "end", "2021-11-25"),
        ("MS", "end", "2021-11-01"),
        ("QS-DEC", "end", "2021-12-01"),
        ("QE", None, "2021-12-31"),
    ],
)
def test_a_date_starts_or_ends_its_period(freq, dated, date):
    table = columns(f"holidays('US', dated={dated!r})", sales("2021-01-01", "2022-06-30", freq))
    assert dates_with(table, THANKSGIVING) == [date]


@pytest.mark.parametrize("freq", ["W-SUN", "W-TUE", "W-SAT", "2W-SUN", "4W-FRI"])
def test_weeks_that_are_not_dated_by_mondays_are_refused_until_the_user_says(freq):
    frame = sales("2021-01-01", "2022-06-30", freq)
    weekday = frame.day[0].day_name()
    remedy = re.escape("holidays('US', after=1, dated='end')")
    zoned = frame.assign(day=frame.day.dt.tz_localize("Asia/Tokyo"))
    for data in frame, zoned, pl.DataFrame({"day": list(frame.day.dt.date), "y": list(frame.y)}):
        with pytest.raises(ValueError, match=f"column 'day'.*{weekday}.*{remedy}"):
            sunjax.infer("y ~ holidays('US', after=1)", data, time="day")
        assert columns("holidays('US', after=1, dated='end')", data)[THANKSGIVING].sum() == 1


@pytest.mark.parametrize("term", ["holidays('US')", "holidays('US', dated='end')"])
@pytest.mark.parametrize(
    ("freq", "week"), [("W-SUN", "2021-11-22/2021-11-28"), ("W-WED", "2021-11-25/2021-12-01")]
)
def test_periods_need_no_answer(term, freq, week):
    frame = sales("2021-01-01", "2022-06-30", freq)
    table = columns(term, frame.assign(day=frame.day.dt.to_period(freq)))
    assert dates_with(table, THANKSGIVING) == [week]


def test_future_weeks_are_dated_as_the_data_is():
    reader = reader_of("holidays('US', dated='end')", sales("2021-01-01", "2022-06-30", "W"))
    assert dates_with(table_of(reader, reader.future(30)), THANKSGIVING) == ["2022-11-27"]
    assert kinds_on(reader, "2022-11-27") == [THANKSGIVING]
    with pytest.raises(ValueError, match=r"Sundays, but the column 'day' now has 2022-11-21"):
        reader.future(on("2022-11-21"))


def test_a_week_that_is_dated_by_its_first_working_day_keeps_its_holiday():
    frame = sales("2021-01-04", "2021-12-31", "W-MON")
    frame.loc[frame.day == "2021-05-31", "day"] = pd.Timestamp("2021-06-01")
    assert dates_with(columns("holidays('US')", frame), "Memorial Day (US)") == ["2021-06-01"]


# Which holiday a day has.


@pytest.mark.parametrize(
    ("country", "day", "kinds"),
    [
        ("AE", "2027-03-09", ["Eid al-Fitr"]),
        ("AE", "2036-11-19", ["Eid al-Fitr"]),
        ("CN", "2025-10-07", ["Day off (substituted)"]),
        ("HU", "2025-05-02", ["Day off (substituted)"]),
        ("US", "2026-07-03", ["Independence Day", "Independence Day (observed)"]),
        ("KR", "2025-10-08", ["Alternative holiday for Chuseok", "Chuseok"]),
        ("TH", "2025-04-07", ["Chakri Memorial Day", "Chakri Memorial Day (in lieu)"]),
        ("CO", "2026-01-12", ["Epiphany"]),
        ("DE", "2026-01-12", []),
    ],
)
def test_a_holiday_is_the_same_whatever_its_label_adds(country, day, kinds):
    reader = reader_of(f"holidays('{country}')", sales("2023-01-01", "2024-12-31"))
    assert kinds_on(reader, day) == [f"{x} ({country})" for x in kinds]


def test_in_every_country_names_hold_for_all_years_and_each_holiday_is_found_again():
    years = range(2024, 2029)
    for country in holidays.list_supported_countries(include_aliases=False):
        calendar = Calendar(country)
        found = calendar.holidays(years)
        known = KnownHolidays(tuple(found), years, datetime.date(2025, 6, 30))
        assert {day for x in found for day in x.days} == set(calendar.opened(years))
        for holiday in found:
            assert not re.search(r"estimated|\d/\d", holiday.name), country
            assert holiday.stands_for or "observed" not in holiday.name, country
            assert known.names_of(holiday) == [holiday.name], country


def test_sundays_are_not_holidays_in_sweden():
    reader = reader_of("holidays('SE')", sales("2023-01-01", "2023-12-31"))
    assert kinds_on(reader, "2024-02-04") == []
    assert kinds_on(reader, "2024-06-06") == ["National Day (SE)"]


def test_the_locale_plays_no_part(monkeypatch):
    frame = sales("2026-01-01", "2027-12-31")
    terms = "holidays('AE') + holidays('CN') + holidays('DE', subdiv='BY')"
    expected = columns(terms, frame)
    monkeypatch.setenv("LANGUAGE", "ar:zh_TW:uk")
    assert "New Year's Day" not in holidays.country_holidays("DE", years=2026).values()
    pd.testing.assert_frame_equal(columns(terms, frame), expected)


def test_a_day_with_two_holidays_takes_the_mean_once():
    day = columns("holidays('KR')", sales("2025-01-01", "2025-12-31")).loc["2025-05-05"]
    assert day["Children's Day (KR)"] == day["Buddha's Birthday (KR)"] == 1
    assert day["mean(holidays('KR'))"] == 1


def test_a_week_has_its_holiday_once_beside_a_day_in_lieu():
    week = columns("holidays('US')", sales("2021-01-04", "2021-12-31", "W-MON")).loc["2021-12-20"]
    assert week["Christmas Day (US)"] == week["Christmas Day (observed) (US)"] == 1
    assert week[MEAN] == 2


def test_a_holiday_that_the_fit_never_heard_of_takes_the_law_of_the_others():
    reader = reader_of("holidays('US')", sales("2010-01-01", "2010-12-31"))
    row = table_of(reader, reader.future(on("2023-06-19"))).iloc[0]
    assert list(row.index[row > 0]) == [OTHER, MEAN]


def test_the_listed_effect_is_that_of_the_day():
    reader, rows = read(
        "y ~ 0 + holidays('US', before=1)", sales("2021-01-01", "2021-12-31"), "day", None
    )
    (term,) = reader.terms
    coefficients = np.random.default_rng(0).normal(size=len(term.names))
    signal = table_of(reader, rows) @ coefficients
    effects = dict(zip(term.names, term.effects(coefficients), strict=True))
    assert_allclose(effects[THANKSGIVING], signal["2021-11-25"])
    assert_allclose(effects[f"{THANKSGIVING} -1"], signal["2021-11-24"])
    assert_allclose(effects["Independence Day (observed) (US)"], signal["2021-07-05"])


def test_the_mean_takes_a_prior_and_a_holiday_does_not():
    reader, rows = read("y ~ holidays('US')", sales("2021-01-01", "2021-12-31"), "day", None)
    assert make_design(reader, rows, {MEAN: (-80, 5)}).labels[MEAN] == "Normal(-80, 5)"
    with pytest.raises(ValueError, match="shares its prior"):
        make_design(reader, rows, {THANKSGIVING: (-80, 5)})


# The arguments.


@pytest.mark.parametrize(
    ("arguments", "days"),
    [
        ("", ["2021-07-04", "2021-07-05"]),
        ("observed=False", ["2021-07-04"]),
        ("categories='unofficial'", ["2021-10-31"]),
        ("categories=('public', 'unofficial')", ["2021-07-04", "2021-07-05", "2021-10-31"]),
        ("categories=['public', 'unofficial'], observed=False", ["2021-07-04", "2021-10-31"]),
    ],
)
def test_categories_and_observed_choose_the_days(arguments, days):
    table = columns(f"holidays('US', {arguments})", sales("2021-01-01", "2021-12-31"))
    candidates = table.loc[pd.to_datetime(["2021-07-04", "2021-07-05", "2021-10-31"])]
    assert dates_with(candidates, table.columns[-1]) == days


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("holidays('US', categories='banks')", r"categories of holidays\(.*among.*'unofficial'"),
        ("holidays('US', dated='last')", '"start" or "end"'),
        ("holidays('US', observed='no')", "True or False"),
        ("holidays('US', language='de')", "read: got an unexpected keyword argument 'language'"),
        ("holidays()", "read: missing a required argument: 'country'"),
        ("season(7, drifts=True)", "read: got an unexpected keyword argument 'drifts'"),
    ],
)
def test_a_wrong_argument_is_named(term, message):
    with pytest.raises(ValueError, match=message):
        reader_of(term, sales("2021-01-01", "2021-03-01"))


# Other versions of the package.


@pytest.mark.parametrize("country", ["US", "AE", "CN", "TH"])
def test_a_pickle_keeps_its_holidays_when_all_are_renamed(country, monkeypatch):
    reader = reader_of(f"holidays('{country}', after=1)", sales("2023-01-01", "2024-12-31"))
    expected = reader.future(1500).X
    stored = pickle.dumps(reader)
    assert b"sunjax.frames" not in stored
    relabel(monkeypatch, lambda day, label: (day, re.sub(r"\b[A-Z]", r"X\g<0>", label)))
    assert_array_equal(pickle.loads(stored).future(1500).X, expected)


def test_dates_count_for_more_than_names(monkeypatch):
    reader = reader_of("holidays('US')", sales("2023-01-01", "2024-12-31"))
    swapped = {"Labor Day": "Memorial Day", "Memorial Day": "Labor Day"}
    relabel(monkeypatch, lambda day, label: (day, swapped.get(label, label)))
    assert kinds_on(reader, "2025-05-26") == ["Memorial Day (US)"]


def test_a_guessed_date_that_is_corrected_takes_its_holiday_along(monkeypatch):
    reader = reader_of("holidays('AE')", sales("2025-01-01", "2025-12-31"))

    def a_day_later(day, label):
        return day + datetime.timedelta(days=day.year > 2025), label.replace("Eid", "Feast of")

    relabel(monkeypatch, a_day_later)
    assert kinds_on(reader, "2026-03-21") == ["Eid al-Fitr (AE)"]


def test_a_holiday_that_is_split_or_whose_past_is_corrected_is_found():
    def march(name, *days):
        return Holiday(name, frozenset(datetime.date(2024, 3, x) for x in days))

    both = march("Feast", 1, 2, 3), march("Fast", 20)
    known = KnownHolidays(both, range(2024, 2025), datetime.date(2024, 12, 31))
    assert known.names_of(march("Eve of the Feast", 1)) == ["Feast"]
    assert known.names_of(march("Fast", 21)) == ["Fast"]
    assert known.names_of(march("Fair", 3, 4)) == []


def test_a_holiday_that_the_package_has_dropped_is_named(monkeypatch):
    reader = reader_of("holidays('US')", sales("2023-01-01", "2024-12-31"))
    assert kinds_on(reader, "2025-09-01") == ["Labor Day (US)"]
    relabel(monkeypatch, lambda day, label: None if label == "Labor Day" else (day, label))
    with pytest.warns(sunjax.SunjaxWarning, match=r"fitted with \['Labor Day'\]"):
        assert kinds_on(reader, "2025-09-01") == []


def test_a_report_that_has_only_labels_warns_of_those_that_it_cannot_find():
    path = Path(write.__file__).parent / "89b47c7" / "renamed.pickle.xz"
    result = pickle.loads(lzma.decompress(path.read_bytes()))["result"]
    with pytest.warns(sunjax.SunjaxWarning, match=r"fitted with \['Whit Monday'\].*infer again"):
        assert "Ascension Day (DE)" in kinds_on(result._fit.design.reader, "2024-05-09")


# Whole fits. An effect that was seen k times has a standard error of about noise / √k.


@pytest.mark.slow
def test_weekly_sums_give_the_effect_of_thanksgiving():
    days = sales("2018-01-01", "2021-01-03", "D", ["2018-11-22", "2019-11-28", "2020-11-26"], 300)
    weeks = days.set_index("day").resample("W").sum()
    result = sunjax.infer("y ~ holidays('US', dated='end')", weeks)
    assert result.ok
    assert abs(result.summary()["mean"][THANKSGIVING] - 300) < 4 * (7 / 3) ** 0.5
    assert abs(result.forecast(52)["mean"]["2021-11-28"] - 1000) < 4 * (7 / 3) ** 0.5


@pytest.mark.slow
def test_next_years_eid_is_forecast_as_eid():
    calendar = holidays.country_holidays("AE", years=range(2022, 2027), language="en_US")
    frame = sales("2022-01-01", "2026-12-31", "D", calendar.get_named("Eid"), -60)
    result = sunjax.infer("y ~ holidays('AE')", frame, time="day")
    forecast = result.forecast(on("2027-03-09", "2027-03-16", "2027-12-02"))
    assert result.ok
    assert_allclose(forecast["mean"], [40, 100, 100], atol=4 / 5**0.5)


@pytest.mark.slow
def test_a_day_in_lieu_and_a_new_holiday_are_forecast_as_the_others_were():
    days = holidays.country_holidays("US", years=range(2017, 2020))
    frame = sales("2017-01-01", "2019-12-31", "B", days, -80)
    result = sunjax.infer("y ~ holidays('US')", frame, time="day")
    forecast = result.forecast(on("2020-07-03", "2023-06-19", "2020-07-06"))
    assert result.ok
    assert_allclose(forecast["mean"], [20, 20, 100], atol=4 / 3**0.5)
    effects = result.summary()["mean"][[MEAN, OTHER, THANKSGIVING]]
    assert_allclose(effects, -80, atol=4 / 3**0.5)


@pytest.mark.slow
def test_each_group_has_its_own_mean():
    days = holidays.country_holidays("US", years=2019)
    closed = sales("2019-01-01", "2019-12-31", "B", days, -80).assign(shop="closed")
    busy = sales("2019-01-01", "2019-12-31", "B", days, 30).assign(shop="busy")
    result = sunjax.infer("y ~ (0 + holidays('US') | shop)", pd.concat([closed, busy]), time="day")
    assert result.ok
    assert_allclose(result.groups("shop")[THANKSGIVING, "mean"], [30, -80], atol=4)
    juneteenth = on("2023-06-19", "2023-06-19").assign(shop=["busy", "closed"])
    assert_allclose(result.forecast(juneteenth)["mean"], [130, 20], atol=4)
