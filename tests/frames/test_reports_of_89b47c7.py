"""Results that 89b47c7 pickled still give the answers that they gave then."""

import functools
import lzma
import pickle
from pathlib import Path

import holidays
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.stored import write

FOLDER = Path(write.__file__).parent / "89b47c7"
CASES = write.cases_of_89b47c7()


@functools.cache
def stored(name):
    return pickle.loads(lzma.decompress((FOLDER / f"{name}.pickle.xz").read_bytes()))


@pytest.fixture(autouse=True)
def calendars_of_that_time(monkeypatch):
    """These results know holidays by their labels, which any new version may change."""

    def country_holidays(country, subdiv, years, **options):
        labels = stored("calendars")[country, subdiv]
        calendar = holidays.HolidayBase()
        calendar.update({day: label for day, label in labels.items() if day.year in years})
        return calendar

    monkeypatch.setattr(holidays, "country_holidays", country_holidays)


def assert_table(table, old):
    """A table has the old columns first, with the old values."""
    columns, values = table
    old_columns, old_values = old
    assert columns[: len(old_columns)] == old_columns
    assert_allclose(values[:, : old_values.shape[1]], old_values, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_a_report_gives_its_summary_and_can_be_pickled_again(name):
    old = stored("reports")[name]
    for result in old["result"], pickle.loads(pickle.dumps(old["result"])):
        assert list(result.summary().index) == old["rows"]
        assert_table(write.as_arrays(result.summary()), old["summary"])
        assert "Intervals hold 90%" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_report_gives_its_tables_and_its_forecast(name):
    old = stored("reports")[name]
    result = pickle.loads(pickle.dumps(old["result"]))
    for method, table in write.tables_of(result, CASES[name]).items():
        assert_table(table, old[method])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series", "groups", "sparse", "weekly"])
def test_a_report_plots_its_fitted_values(name):
    old = stored("reports")[name]
    axes = np.ravel(old["result"].plot(CASES[name].later))
    drawn = np.concatenate([line.get_ydata() for ax in axes for line in ax.lines]).astype(float)
    plt.close("all")
    if name == "groups":  # Its line leaves the groups out.
        means = old["result"].fitted(groups=False)["mean"].to_numpy()
    else:
        means = old["fitted"][1][:, 0]
    assert np.isclose(means[:, None], drawn, rtol=1e-4).any(axis=1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series", "groups"])
def test_a_report_with_a_bar_takes_new_rows_and_is_backtested(name):
    old, case = stored("reports")[name], CASES[name]
    updated = old["result"].update(case.later)
    assert list(updated.summary().index) == old["rows"]
    assert len(updated.fitted()) == len(case.frame)
    before, after = old["result"].summary().loc["x"], updated.summary().loc["x"]
    assert before["lower"] < after["mean"] < before["upper"]
    tested = old["result"].backtest(1, start="2023-01-01")
    # Of twelve honest 90% intervals, fewer than eight cover with a probability of 0.004.
    assert len(tested) == 12
    assert tested.observed.between(tested.lower, tested.upper).sum() >= 8


@pytest.mark.slow
def test_sundays_still_begin_their_weeks_in_an_update_and_a_backtest():
    old = stored("reports")["weekly"]
    updated = old["result"].update(CASES["weekly"].later)
    tested = updated.backtest(1, start="2022-11-01")
    # These are new fits of 32 draws. A mean's standard error is its sd / √32, and a 90% interval is
    # 3.3 sds wide. The difference of two means may be 4.5 of its own standard errors.
    share_of_width = 4.5 * (2 / 32) ** 0.5 / 3.3
    for table, (columns, values) in (updated.fitted(), old["updated"]), (tested, old["backtest"]):
        numbers = [x for x in columns if x not in ("origin", "time")]
        then = dict(zip(numbers, values.T, strict=True))
        room = share_of_width * (then["upper"] - then["lower"])
        assert (abs(table["mean"].to_numpy() - then["mean"]) < room).all()
        assert then["mean"].max() > 125  # The week of Thanksgiving.


def test_an_impact_gives_its_effects_in_the_original_units():
    old = stored("reports")["impact"]
    for result in old["result"], pickle.loads(pickle.dumps(old["result"])):
        assert_table(write.as_arrays(result.summary()), old["summary"])
        assert_table(write.as_arrays(result.effects()), old["effects"])


@pytest.mark.slow
def test_ratings_of_margins_and_uneven_sides_give_their_table_and_predictions():
    old = stored("reports")["ratings"]
    for result in old["result"], pickle.loads(pickle.dumps(old["result"])):
        assert_table(write.as_arrays(result.table()), old["table"])
        margin = np.asarray(result.predict([("A", "B")], ["C"], times=[41]))
        assert_allclose(margin, old["predict"], rtol=1e-4)
